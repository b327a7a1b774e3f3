"""Inside an operator: a user's x and opening costs, put on a timeline that the roundings can work with."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..problem import host
from ..problem.costs import for_planning
from ..problem.timeline import timeline_for, timeline_reaching
from ..rounding.slots import from_slots, on_slots

SPREAD_CELLS = 12  # about how many numbers a cell of x takes while it is put on slots


class Placed(NamedTuple):
    """Some instances that share a timeline."""

    rows: Tensor | slice
    given: Tensor  # their x as the user gave it, [N, boxes, columns]
    costs: Tensor  # [N or 1, boxes]: those that they are planned with, in the timeline's unit, and 0 if absent
    unit: Tensor  # [N or 1, 1, 1]
    timeline: Timeline

    @property
    def x(self) -> Tensor:
        """[N, 1, boxes, slots]."""
        return on_slots(self.given, self.costs, self.timeline)[:, None]

    def of(self, tensor: Tensor) -> Tensor:
        """Their part of a tensor [all the instances or 1, ...]."""
        return tensor[self.rows] if len(tensor) > 1 else tensor

    def pulled_back(self, gradient: Tensor) -> Tensor:
        return from_slots(gradient, self.given, self.costs, self.timeline)


def placed(x: Tensor, charges: Tensor) -> Iterator[Placed]:
    """For x [N, boxes, columns] and charges [N or 1, boxes]: the instances with equal costs, and then the others.

    The unit is an instance's least cost, and the slots are the same multiples of it for all. So an instance's plans
    do not depend on its neighbours in the batch.
    """
    n, there = x.shape[1], charges >= 0
    even = ((charges == charges[:, :1]) & there).all(-1)
    for alike in (True, False):
        if not len(rows := host.which(even == alike)):
            continue
        some = slice(None) if len(rows) == len(charges) else rows
        own, present = charges[some].clamp(min=0), there[some]
        if bool((present.any(-1) & ~own.any(-1)).any()):
            raise ValueError(
                "opening_cost must be above 0 for at least one box that is there; if all are free, open them all"
            )
        if alike:
            timeline = timeline_for(n, "all" if x.shape[2] == n else "auto", x.dtype, x.device)
            yield Placed(some, x[some].clamp(min=0), timeline.table, own[:, None, :1], timeline)
            continue
        present = present | ~present.any(-1, keepdim=True)  # with no box there, any plan will do
        planned = for_planning(own.where(own.any(-1, keepdim=True), 1), present)
        unit = planned.where(present, torch.inf).amin(-1, keepdim=True)
        costs = planned * present / unit
        timeline = timeline_reaching(float(costs.sum(-1).max()), n, x.dtype, x.device)
        at_least_1 = costs.clamp(min=1).expand(len(x[some]), n).contiguous()
        timeline = dataclasses.replace(timeline, costs=at_least_1, delays=(at_least_1 - 1) / 2)
        yield Placed(some, x[some].clamp(min=0), costs, unit[..., None], timeline)
