"""Estimating what boxes cost, when that changes from round to round or boxes come and go."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..problem.timeline import timeline_above
from .buffers import Part, require, running, sums

FLOOR = 0.01  # of the mean cost: real durations are often 0


class Renewal(NamedTuple):
    """How often something is made again: as the rounds grow 2^doublings-fold, and after the `longest` gap."""

    doublings: int
    longest: int

    def next(self, since: int, start: int) -> int:
        """The first such round after `start`, with rounds counted from `since`."""
        age = start - since
        grown = 1 << -(-age.bit_length() // self.doublings) * self.doublings
        return since + min(grown, (age // self.longest + 1) * self.longest)


OFTEN, SELDOM = Renewal(1, 1024), Renewal(3, 4096)


class Ledger(Part):
    """The costs that were seen, and the estimates in force.

    An absent box is one that finds nothing and costs nothing. So a box is planned at its mean cost times the share
    of the rounds in which it was there, and absence changes nothing about what it finds for its cost.
    """

    by_box = (("totals", 0), ("costs", 1), ("usual", 1))
    totals: Tensor  # [instances, 4 (costs seen, their number, rounds there, rounds), boxes], in the user's units
    unit: Tensor  # [instances, 1]: the mean planned cost
    costs: Tensor  # [instances, boxes]: the planned costs in that unit
    usual: Tensor  # and the mean costs of boxes that are there

    def __init__(self, given: Tensor, instances: int) -> None:
        super().__init__()
        like = given.expand(instances, -1)
        self.register_buffer("totals", sums(like, 4, len(given)))
        self.register_buffer("unit", like.mean(-1, keepdim=True))
        self.register_buffer("costs", FLOOR + (1 - FLOOR) * like / self.unit)
        self.register_buffer("usual", self.costs.clone())

    def check(self) -> None:
        super().check()
        require((self.costs >= 0.99 * FLOOR) & (self.usual > 0) & (self.unit > 0), "a cost is too low")
        require((self.costs.mean(-1) - 1).abs() < 1e-3, "the costs do not have a mean of 1")

    def timeline(self, slots: str) -> Timeline:
        shared = timeline_above(FLOOR, self.costs.shape[1], slots, self.costs.dtype, self.costs.device)
        return dataclasses.replace(shared, costs=self.costs, delays=(self.costs - FLOOR) / 2)

    def add(self, costs: Tensor, seen: Tensor, available: Tensor) -> None:
        """All three are [instances, rounds, boxes]."""
        self.totals[:, 0] = running(self.totals[:, 0], costs.where(seen, 0))[:, -1]
        self.totals[:, 1:3] += torch.stack([seen.sum(1), available.sum(1)], 1)
        self.totals[:, 3] += seen.shape[1]

    def estimate(self, given: Tensor | None) -> Tensor:
        """Put new estimates in force, and return the old unit over the new, [instances].

        A box whose cost was never seen has the one `given` [boxes], or else the mean of the others.
        """
        paid, seen, there, rounds = self.totals.unbind(1)
        means, met = paid / seen.clamp(min=1), seen > 0
        typical = means.sum(-1, keepdim=True) / met.sum(-1, keepdim=True).clamp(min=1) if given is None else given
        means = means.where(met, typical)
        sums_there, sums_rounds = self.totals[:, 2:].sum(-1, keepdim=True).unbind(1)
        planned = means * there.addcdiv(sums_there, sums_rounds.clamp(min=1)) / (rounds + 1)
        both, before = torch.stack([planned, means]), self.unit
        centres = both.mean(-1, keepdim=True)
        known, (unit, _) = centres[0] > 0, centres
        costs, usual = (both.lerp(centres, FLOOR) / unit).to(before.dtype)
        self.costs, self.usual = costs.where(known, 1), usual.where(known, self.usual)
        self.unit = unit.to(before.dtype).where(known, before)
        return (before / self.unit)[:, 0]
