"""The opening costs that a learner plans with, and the unit that it works in.

The unit is their mean once they are `tamed`. What a box costs above the sum of those is its surcharge.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import ABSENT

from ..problem import host
from ..problem.costs import Fixed, for_planning, tamed, unit_of
from ..problem.extras import Chunk
from ..problem.timeline import timeline_above, timeline_for, timeline_of_costs
from .damage import require
from .renewal import Renewal
from .state import Stateful, running, sums

LEAST_COST = 0.01  # that a box is planned at, as a share of the mean: real durations are often 0
_ROUNDS_TO_FIND_A_UNIT = 64  # they are played one at a time. After that many of only 0 and inf, the unit stays as given


def _surcharge(usual: Tensor) -> Tensor:
    return (usual - usual.shape[-1]).clamp(min=0)


class FixedCosts(NamedTuple):
    """The costs in a learner's options."""

    timeline: Timeline
    given: Tensor  # [boxes], in the user's units
    unit: float
    usual: Tensor | None = None  # [1, boxes] in that unit, if they are unequal
    surcharge: Tensor | None = None  # the same shape, if any box was tamed
    mean: float = 1.0  # in that unit

    @classmethod
    def of(cls, costs: Fixed, n: int, slots: str, like: Tensor, dear: float) -> "FixedCosts":
        dtype, device = like.dtype, like.device
        with torch.inference_mode(False):
            given = host.send(np.full(n, costs), device, dtype)
            if not isinstance(costs, tuple):
                return cls(timeline_for(n, slots, dtype, device), given, costs)
            exact = torch.tensor([costs], dtype=torch.float64, device="cpu")
            modest = tamed(exact, dear)
            unit = unit_of(tuple(modest[0].tolist()))
            timeline = timeline_of_costs(costs, slots, dtype, device, unit)
            usual = host.send((exact / unit).numpy(), device, dtype)
            if unit == unit_of(costs):
                return cls(timeline, given, unit, usual)
            truer = host.send((for_planning(modest, modest >= 0).maximum(exact) / unit).numpy(), device, dtype)
            timeline = dataclasses.replace(timeline, truer=truer)
            return cls(timeline, given, unit, usual, _surcharge(usual), unit_of(costs) / unit)

    @property
    def expected(self) -> Tensor:
        return self.timeline.table if self.usual is None else self.usual

    def in_units(self, chunk: Chunk) -> Chunk:
        return chunk if self.unit == 1 else chunk._replace(values=chunk.values / self.unit)


class CostEstimator(Stateful):
    """Estimates of what boxes cost, when that changes from round to round or boxes come and go.

    An absent box is one that finds nothing and costs nothing. So a box is planned at its mean cost times the share of
    the rounds in which it was there. The estimates are renewed now and then, counting from the round `since`.
    Each renewal fades a box's record to at most `memory` rounds.
    """

    per_box = {"paid": 0, "seen": 0, "present": 0, "rounds": 0, "planned": 1, "usual": 1}
    paid: Tensor  # [instances, boxes], as are the next five: the costs that were seen, in the user's units
    seen: Tensor  # their number
    present: Tensor  # the rounds in which the box was there
    rounds: Tensor  # and those since it was added
    planned: Tensor  # the estimates in force, in the unit
    usual: Tensor  # and what a box costs when it is there
    unit: Tensor  # [instances, 1]
    has_unit: Tensor  # [instances]: whether it was measured. Costs that vary from the start can be on any scale

    def __init__(
        self, fixed: FixedCosts, instances: int, slots: str, since: int, renewal: Renewal, memory: float, dear: float
    ) -> None:
        super().__init__()
        self.memory = memory
        self.slots = slots
        self.since = since
        self.renewal = renewal
        self.dear = dear
        self._made: tuple[Timeline, Tensor | None] | None = None
        self.given_by_box = fixed.usual is not None
        like = fixed.given.expand(instances, -1)
        modest = tamed(like, dear) if self.given_by_box else like
        unit = modest.mean(-1, keepdim=True)
        planned, usual = (LEAST_COST + (1 - LEAST_COST) * costs / unit for costs in (modest, like))
        self.keep(False, given=fixed.given)
        self.keep(**{name: sums(like, like.shape[1]) for name in ("paid", "seen", "present", "rounds")})
        self.keep(planned=planned, usual=usual, unit=unit)
        has_unit = since > 0 or (self.given_by_box and dear < math.inf)
        self.keep(has_unit=like.new_full((instances,), has_unit, dtype=torch.bool))

    def _derived(self) -> tuple[Timeline, Tensor | None]:
        """The timeline and the surcharges. They are kept until the estimates are replaced, or loaded."""
        planned = self.planned
        if self._made is None or self._made[0].costs is not planned:
            surcharge = _surcharge(self.usual) if self.dear < math.inf else None
            shared = timeline_above(LEAST_COST, planned.shape[1], self.slots, planned.dtype, planned.device)
            own = {"delays": (planned - LEAST_COST) / 2, "truer": None if surcharge is None else planned + surcharge}
            self._made = dataclasses.replace(shared, costs=planned, **own), surcharge  # type: ignore[arg-type]
        return self._made

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._made = None
        super()._load_from_state_dict(*args, **kwargs)

    @property
    def timeline(self) -> Timeline:
        return self._derived()[0]

    @property
    def surcharge(self) -> Tensor | None:
        return self._derived()[1]

    @property
    def expected(self) -> Tensor:
        return self.usual

    def in_units(self, chunk: Chunk) -> Chunk:
        values, _, extras = chunk
        unit = self.unit[..., None]
        costs = self._costs(chunk) / unit
        costs = costs if extras.available is None else costs.where(extras.available, ABSENT)
        return chunk._replace(values=values / unit, extras=extras._replace(costs=costs.contiguous()))

    def _costs(self, chunk: Chunk) -> Tensor:
        costs = self.given if chunk.extras.costs is None else chunk.extras.costs
        return costs.to(chunk.values.dtype).expand(chunk.values.shape)

    def _present(self, chunk: Chunk) -> Tensor:
        available = chunk.extras.available
        return torch.ones_like(chunk.values, dtype=torch.bool) if available is None else available

    def unitless(self, start: int) -> Tensor | None:
        """The instances that have no unit yet, if there are any."""
        return ~self.has_unit if start < _ROUNDS_TO_FIND_A_UNIT and host.pending(~self.has_unit) else None

    def find_unit(self, chunk: Chunk, opened: Tensor | None) -> None:
        """Give them a unit, from one round: by the costs of the boxes `opened`, or else their least value."""
        opened = (self._present(chunk) if opened is None else opened)[:, 0]
        by_cost = tamed(self._costs(chunk)[:, 0].where(opened, 0), self.dear).sum(-1) / (self.usual * opened).sum(-1)
        by_value = chunk.values[:, 0].where(opened & (chunk.values[:, 0] > 0), torch.inf).amin(-1)
        unit = by_cost.where(by_cost > 0, by_value)
        found = ~self.has_unit & unit.isfinite()
        self.unit = unit[:, None].where(found[:, None], self.unit)
        self.has_unit = self.has_unit | found

    def pause(self, start: int) -> float:
        return self.renewal.next(self.since, start) if self.unitless(start) is None else start + 1

    def observe(self, chunk: Chunk, opened: Tensor | None) -> None:
        """Note the costs of the boxes `opened` [instances, rounds, boxes], or else of all that were there."""
        present = self._present(chunk)
        opened = present if opened is None else opened
        self.paid.copy_(running(self.paid, self._costs(chunk).where(opened, 0))[:, -1])
        self.seen += opened.sum(1)
        self.present += present.sum(1)
        self.rounds += opened.shape[1]

    def renew(self) -> Tensor:
        """Put new estimates in force, and return the old unit over the new, [instances].

        A box whose cost was never seen has the one given for it, or else the mean of the others.
        """
        for total, count in (self.paid, self.seen), (self.present, self.rounds):
            if self.memory < math.inf:
                total *= (self.memory / count).clamp(max=1)
                count.clamp_(max=self.memory)
        met = self.seen > 0
        means = self.paid / self.seen.clamp(min=1)
        typical = means.sum(-1, keepdim=True) / met.sum(-1, keepdim=True).clamp(min=1)
        means = means.where(met, self.given if self.given_by_box else typical)
        # One imagined round, in which the box is there as often as the others, keeps a new box's share above 0.
        overall = self.present.sum(-1, keepdim=True) / self.rounds.sum(-1, keepdim=True).clamp(min=1)
        modest = tamed(torch.stack([means * (self.present + overall) / (self.rounds + 1), means]), self.dear)
        estimates, centres = torch.stack([modest[0], means]), modest.mean(-1, keepdim=True)
        unit, before = centres[0], self.unit
        planned, usual = (estimates.lerp(centres, LEAST_COST) / unit).to(before.dtype)
        self.planned = planned.where(unit > 0, 1)
        self.usual = usual.where(unit > 0, self.usual)
        self.unit = unit.to(before.dtype).where(unit > 0, before)
        return (before / self.unit)[:, 0]

    def check(self) -> None:
        super().check()
        require((self.planned >= 0.99 * LEAST_COST) & (self.usual > 0) & (self.unit > 0), "a cost is too low")
        require((self.planned.mean(-1) - 1).abs() < 1e-3, "the costs do not have a mean of 1")
