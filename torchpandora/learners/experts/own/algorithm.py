"""A user's `Algorithm` as an expert. It is handed copies of one round at a time, in the user's units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ....algorithms.base import asks
from ....algorithms.calling import Random, checked, handed, name_of
from ....problem import host
from ....problem.plan import is_permutation
from ....problem.randomness import Purpose, derive
from ....problem.stretch import Stretch
from ....stopping.play import opened_boxes
from ...learned_stop import LearnedStop, as_expected
from ...state import BoxChange
from ..base import Candidate, Context, Expert, Observation, Proposal
from ..fitted.history import History


class OwnCode(NamedTuple):
    maker: Any  # a subclass of `Algorithm`, or a partial of one
    candidate: Candidate


class AlgorithmExpert(Expert):
    """For one that gives `order`."""

    def __init__(self, context: Context, own: OwnCode) -> None:
        super().__init__()
        maker = own.maker
        self.name = name_of(maker)
        self.asks = asks(maker)
        self.learns_from_play = context.bandit
        self.algorithm = maker(context.like.clone())
        self.stop = LearnedStop(context.like, context.stop) if self._learns_its_stop() else None
        self._order = context.like  # the latest that it gave
        self._random = any("random" in asked for method, asked in self.asks.items() if method != "update")

    def _learns_its_stop(self) -> bool:
        return "limits" not in self.asks

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return self._proposal([self._plan_round(blank, r) for r in range(blank.rounds)], blank)

    def update(self, shown: Stretch, history: History) -> Proposal:
        plans = []
        for r in range(shown.rounds):
            plans.append(self._plan_round(shown, r))
            self._learn_round(shown, r)
        return self._proposal(plans, shown)

    def _learn_round(self, shown: Stretch, r: int) -> None:
        """With bandit feedback that waits until the round has been played."""
        if not self.learns_from_play:
            self._update(shown, r, shown.extras.available)

    def _proposal(self, plans: list[Plan], stretch: Stretch) -> Proposal:
        samples = max(plan.order.shape[1] for plan in plans)
        orders, limits = (
            None if parts[0] is None else torch.stack([part.expand(-1, samples, -1) for part in parts], 1)
            for parts in zip(*(plan[:2] for plan in plans), strict=True)
        )
        assert orders is not None
        return Proposal([self._with_stop(Plan(self._made_safe(orders, stretch)), limits, stretch)])

    def _plan_round(self, stretch: Stretch, r: int) -> Plan:
        """Orders and any limits, [instances, samples or 1, boxes].

        The first sample is learned from, so it is asked for last, in case the algorithm remembers what it gave. One
        that does not ask for `random` may have a generator of its own, which shows when it is asked twice.
        """
        if stretch.samples == 1:
            return self._sample(stretch, r, 0)
        if not self._random:
            other, first = self._sample(stretch, r, 1), self._sample(stretch, r, 0)
            pairs = (other.order, first.order), (other.limits, first.limits)
            self._random = any(host.pending(a.ne(b)) for a, b in pairs if a is not None and b is not None)
            if not self._random:
                return first
        samples = [self._sample(stretch, r, sample) for sample in reversed(range(stretch.samples))][::-1]
        limits = [own.limits for own in samples if own.limits is not None]
        return Plan(torch.cat([own.order for own in samples], 1), torch.cat(limits, 1) if limits else None)

    def _sample(self, stretch: Stretch, r: int, sample: int) -> Plan:
        shape = stretch.values[:, 0].shape
        self._order = checked(self._call("order", stretch, r, sample), shape, f"the order of {self.name}", whole=True)
        order = self._order if self._order.itemsize <= 4 else self._order.clamp(-1, shape[1])
        return Plan(
            order[:, None].to(stretch.values.device, torch.int32, copy=True),
            self._limits(stretch, r, sample, self._order),
        )

    def _limits(self, stretch: Stretch, r: int, sample: int, order: Tensor) -> Tensor | None:
        """[instances, 1, boxes], in the learner's unit, if it gives any."""
        if "limits" not in self.asks:
            return None
        limits = checked(self._call("limits", stretch, r, sample, order), order.shape, f"the limits of {self.name}")
        return (limits.to(stretch.values) / unit_of(stretch))[:, None]

    def _made_safe(self, orders: Tensor, stretch: Stretch) -> Tensor:
        return safe_orders(orders, stretch, self.name)

    def _with_stop(self, plan: Plan, limits: Tensor | None, stretch: Stretch) -> Plan:
        if limits is not None:
            stretch.faults.note(
                f"{self.name} gave a limit that is NaN", limits.isnan().flatten(2).any(-1), stretch.start
            )
            return plan._replace(limits=limits, stop=OWN)
        if self.stop is None:
            return plan
        if not self.learns_from_play:
            return plan._replace(**self.stop.update(stretch, [plan])._asdict())
        line, ceiling = self.stop.tried(stretch, stretch.start)
        return as_expected(line, plan.order, stretch)._replace(ceiling=ceiling)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """Its plan for the next round."""
        return super().typical(blank.with_samples(1), history)

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        self._update(stretch, 0, stretch.extras.available if seen.revealed else opened_boxes(seen.outcome))
        if self.stop is not None:
            self.stop.observe(stretch, seen.outcome, followed, seen.revealed)

    def block_end(self, start: int) -> float:
        return start + 1 if self.learns_from_play else math.inf

    def _update(self, stretch: Stretch, r: int, shown: Tensor | None, **sources: Any) -> None:
        assert stretch.given is not None

        def seen(table: Tensor) -> Tensor:
            row = table.expand(stretch.values.shape)[:, r].to(stretch.values.dtype)
            return row.clone() if shown is None else row.where(shown[:, r], math.nan)

        costs = stretch.given.costs
        sources |= {"costs": lambda: seen(costs), "order": lambda: self._order}
        self._call("update", stretch, r, 0, seen(stretch.given.values), **sources)

    def _call(self, method: str, stretch: Stretch, r: int, sample: int, *leading: Tensor, **sources: Any) -> Any:
        def copied(table: Tensor | None) -> Tensor | None:
            return None if table is None else table[:, r].clone()

        def random() -> Random:
            keys = derive(derive(stretch.keys, Purpose.OWN_CODE), stretch.start + r)
            return Random(derive(keys, list(self.asks).index(method) + 3 * sample), stretch.values.dtype)

        like, available = stretch.values[:, r], stretch.extras.available
        before = {
            "costs": lambda: (stretch.expected * _known_unit(stretch)).expand(like.shape).clone(),
            "available": lambda: torch.ones_like(like, dtype=torch.bool) if available is None else copied(available),
            "features": lambda: copied(stretch.extras.features),
            "advice": lambda: copied(stretch.extras.advice),
            "random": random,
        }
        return getattr(self.algorithm, method)(*leading, **handed(self.asks[method], before | sources, self.name))

    def inherit(self, old: Any, change: BoxChange) -> None:
        raise ValueError(f"{self.name} cannot gain or lose boxes; make it with all of them, and use available=")


def safe_orders(orders: Tensor, stretch: Stretch, who: str) -> Tensor:
    """[instances, rounds, samples, boxes]. No kernel may see a bad order, so it is replaced, and reported later."""
    whole = is_permutation(orders)
    stretch.faults.note(f"{who} gave an order that does not hold every box once", ~whole.all(2), stretch.start)
    return orders.where(whole[..., None], torch.arange(orders.shape[-1], device=orders.device)).int()


def unit_of(stretch: Stretch) -> Tensor:
    """[instances or 1, 1]."""
    assert stretch.given is not None
    return stretch.values.new_ones(1, 1) * stretch.given.unit


def _known_unit(stretch: Stretch) -> Tensor:
    """1 where the unit comes from this very round's costs, which it must not give away."""
    return unit_of(stretch) if stretch.unitless is None else unit_of(stretch).where(~stretch.unitless[:, None], 1)
