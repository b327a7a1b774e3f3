"""A user's `Algorithm` as an expert. It is handed copies of one round at a time, in the user's units."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ...algorithms.base import asks
from ...algorithms.calling import Random, checked, handed, name_of
from ...problem import host
from ...problem.randomness import Purpose, derive
from ...problem.stretch import Stretch
from ...stopping.play import opened_boxes
from ..learned_stop import LearnedStop, tried_limits
from ..state.buffers import BoxChange
from .base import Context, Expert, Observation, Proposal
from .history import History

_NEVER = 2**62


class AlgorithmExpert(Expert):
    def __init__(self, context: Context, maker: Any) -> None:
        super().__init__()
        self.name = name_of(maker)
        self.asks = asks(maker)
        self.learns_from_play = context.bandit
        self.algorithm = maker(context.like.clone())
        self.stop = None if "limits" in self.asks else LearnedStop(context.like, context.stop)
        self._order = context.like  # the latest that it gave
        self._faults: dict[str, Tensor] = {}  # for each kind, the first round at which each instance had one

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        shape = stretch.values[:, 0].shape
        orders = torch.empty_like(stretch.values, dtype=torch.int32)
        limits = torch.empty_like(stretch.values) if self.stop is None else None
        for r in range(stretch.rounds):
            self._order = checked(self._call("order", stretch, r), shape, f"the order of {self.name}", whole=True)
            orders[:, r] = self._order if self._order.itemsize <= 4 else self._order.clamp(-1, shape[1])
            if limits is not None:
                limits[:, r] = checked(
                    self._call("limits", stretch, r, self._order), shape, f"the limits of {self.name}"
                )
            if not stretch.peek and not self.learns_from_play:
                self._update(stretch, r, stretch.extras.available)
        # No kernel may see a bad order. It is replaced here, and reported when the host next waits anyway.
        placed = orders.new_zeros(*orders.shape[:2], shape[1] + 1, dtype=torch.bool)
        whole = placed.scatter_(-1, orders.long().clamp_(-1, shape[1]).remainder_(shape[1] + 1), True)[..., :-1].all(-1)
        self._note("an order that does not hold every box once", ~whole, stretch)
        plan = Plan(orders.where(whole[..., None], torch.arange(shape[1], device=orders.device).int())[:, :, None])
        if limits is not None:
            self._note("a limit that is NaN", limits.isnan().any(-1), stretch)
            return Proposal([plan._replace(limits=(limits / _unit(stretch)[..., None])[:, :, None], stop=OWN)])
        assert self.stop is not None
        if not self.learns_from_play:
            return Proposal([plan._replace(**self.stop.learn(stretch, [plan])._asdict())])
        line, ceiling = self.stop.leader(stretch)
        draws = stretch.draws(Purpose.STOPPING, 1)[:, :, 0, 0]
        limits = tried_limits(line, plan.order, draws, stretch, stretch.start, self.stop.tuning)
        return Proposal([Plan(plan.order, limits, OWN, ceiling=ceiling)])

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        self._update(stretch, 0, stretch.extras.available if seen.revealed else opened_boxes(seen.outcome))
        if self.stop is not None:
            self.stop.observe(stretch, seen.outcome, followed, seen.revealed)

    def block_end(self, start: int) -> float:
        return start + 1 if self.learns_from_play else math.inf

    def _update(self, stretch: Stretch, r: int, shown: Tensor | None) -> None:
        assert stretch.given is not None

        def seen(table: Tensor) -> Tensor:
            row = table.expand(stretch.values.shape)[:, r].to(stretch.values.dtype)
            return row.clone() if shown is None else row.where(shown[:, r], math.nan)

        costs = stretch.given.costs
        self._call(
            "update", stretch, r, seen(stretch.given.values), costs=lambda: seen(costs), order=lambda: self._order
        )

    def _call(self, method: str, stretch: Stretch, r: int, *leading: Tensor, **sources: Any) -> Any:
        def copied(table: Tensor | None) -> Tensor | None:
            return None if table is None else table[:, r].clone()

        def random() -> Random:
            keys = derive(derive(stretch.keys, Purpose.OWN_CODE), stretch.start + r)
            return Random(derive(keys, list(self.asks).index(method)), stretch.values.dtype)

        like, available = stretch.values[:, r], stretch.extras.available
        before = {
            "costs": lambda: (stretch.expected * _known_unit(stretch)).expand(like.shape).clone(),
            "available": lambda: torch.ones_like(like, dtype=torch.bool) if available is None else copied(available),
            "features": lambda: copied(stretch.extras.features),
            "advice": lambda: copied(stretch.extras.advice),
            "random": random,
        }
        return getattr(self.algorithm, method)(*leading, **handed(self.asks[method], before | sources, self.name))

    def _note(self, fault: str, where: Tensor, stretch: Stretch) -> None:
        first = (where.byte().argmax(1) + stretch.start).where(where.any(1), _NEVER)
        self._faults[fault] = first.minimum(self._faults.get(fault, first))

    def raise_faults(self, first_instance: int) -> None:
        faults, self._faults = self._faults, {}
        for fault, rounds in faults.items():
            if host.pending(rounds < _NEVER):
                t, instance = int(rounds.min()) + 1, first_instance + int(rounds.argmin())
                raise ValueError(f"{self.name} gave {fault}, in round {t} (counted from 1) of instance {instance}")

    def inherit(self, old: Any, change: BoxChange) -> None:
        raise ValueError(f"{self.name} cannot gain or lose boxes; make it with all of them, and use available=")

    def cells_per_round(self, blank: Stretch) -> int:
        return 4 * blank.values.shape[-1]


def _unit(stretch: Stretch) -> Tensor:
    """[instances or 1, 1]."""
    assert stretch.given is not None
    return stretch.values.new_ones(1, 1) * stretch.given.unit


def _known_unit(stretch: Stretch) -> Tensor:
    """1 where the unit comes from this very round's costs, which it must not give away."""
    return _unit(stretch) if stretch.unitless is None else _unit(stretch).where(~stretch.unitless[:, None], 1)
