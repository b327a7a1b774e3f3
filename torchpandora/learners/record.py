"""What happened in each round."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome
from torchpandora_kernels.records import Report, Totals

from ..problem.stretch import Stretch
from ..stopping.play import opened_boxes

COSTS = ("cost", "cost_stderr", "spent", "scenario_aware_cost", "relaxed_cost", "gap")


@dataclasses.dataclass(frozen=True, repr=False)
class Rounds:
    """What happened in each round, as tensors of shape [..., rounds].

    Costs are in the user's units, and inf where nothing could be selected.

    Attributes:
        cost: what the played policy paid. It and the next three are means over the samples.
        spent: the part of `cost` that went on openings.
        opened: how many boxes were opened.
        scenario_aware_cost: of the same order, stopped by someone who sees every value. Nobody can pay it.
        cost_stderr: of the mean over the samples; NaN with one.
        relaxed_cost, gap: FTRL's loss and its certified error. NaN where it keeps no x, or was not shown the round.
        sweeps, residual: the projection's work and its error. 0 where x was not moved.
        solvable, explored, mistakes: whether the round had a selection, opened every box to learn, or defeated the set.
        candidate: the index into `candidates` of the one followed.
        orders, selected: [..., rounds, boxes] with trace=True: the first sample's order, and what it selected.
    """

    cost: Tensor
    cost_stderr: Tensor
    opened: Tensor
    scenario_aware_cost: Tensor
    relaxed_cost: Tensor
    gap: Tensor
    sweeps: Tensor
    residual: Tensor
    solvable: Tensor
    explored: Tensor
    mistakes: Tensor
    candidate: Tensor
    orders: Tensor | None
    selected: Tensor | None
    spent: Tensor

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self.cost.shape)})"


class Played(NamedTuple):
    """What an algorithm returns for a stretch."""

    outcome: Outcome
    picks: Tensor | None = None  # [instances, rounds]: the first sample's candidate, if there is a choice
    report: Report | None = None
    explored: Tensor | None = None
    mistakes: Tensor | None = None


def _standard_error(samples: Tensor) -> Tensor:
    """Of the mean over the last dimension. It is exactly 0 if all are equal, and several times quicker than `std`."""
    above, count = samples - samples[..., :1], samples.shape[-1]
    return above.sub_(above.mean(-1, keepdim=True)).square_().sum(-1).div_(count * (count - 1)).sqrt_()


def summarise(played: Played, stretch: Stretch, trace: bool) -> dict[str, Tensor]:
    """The fields of `Rounds`, as [instances, rounds] and in the user's units."""
    assert stretch.given is not None
    unit = stretch.given.unit
    totals, several = played.outcome.totals, stretch.samples > 1
    mean = Totals(totals.packed.mean(2)) if several else totals[:, :, 0]
    solvable = mean.cost < math.inf
    unknown, zero, never = torch.full_like(mean.cost, math.nan), torch.zeros_like(mean.cost), torch.zeros_like(solvable)
    report = played.report or Report.of(relaxed_cost=unknown, gap=zero, sweeps=zero, residual=zero)
    relaxed = report.relaxed_cost if played.explored is None else report.relaxed_cost.where(played.explored, unknown)
    fields = {
        "cost": mean.cost * unit,
        "cost_stderr": _standard_error(totals.cost) * unit if several else unknown,
        "opened": mean.opened,
        "spent": mean.spent * unit,
        "scenario_aware_cost": mean.scenario_aware * unit,
        "relaxed_cost": relaxed * unit,
        "gap": report.gap * unit,
        "sweeps": report.sweeps,
        "residual": report.residual,
        "solvable": solvable,
        "explored": never if played.explored is None else played.explored,
        "mistakes": never if played.mistakes is None else played.mistakes,
        "candidate": never.to(torch.int8) if played.picks is None else played.picks,
    }
    if trace:
        seen = stretch.values.where(opened_boxes(played.outcome), math.inf)
        fields["orders"] = played.outcome.order.long()
        fields["selected"] = stretch.constraint.basis(seen) & solvable[..., None]
    return fields
