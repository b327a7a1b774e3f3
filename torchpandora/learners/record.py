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
    """What happened in each round, as tensors `[..., rounds]`. A call of a `Learner` returns it.

    Costs are in your units, and are `inf` where nothing could be selected.

    Attributes:
        cost: What the policy paid. This and the next three are means over the samples.
        spent: The part of `cost` that went on openings.
        opened: How many boxes were opened.
        scenario_aware_cost: The cost of the same order, stopped by someone who sees every value. Nobody can pay it.
        cost_stderr: The standard error of `cost` over the samples. It is NaN with one sample.
        relaxed_cost: FTRL's loss. It is NaN where the policy keeps no x, or was not shown the round.
        gap: The certified error of `relaxed_cost`.
        sweeps: How many Sinkhorn sweeps the projection took. It is 0 where x was not moved.
        residual: The projection's largest error in a row or column sum. It is 0 where x was not moved.
        solvable: Whether the round had a selection with finite values.
        explored: Whether every box was opened in order to learn.
        mistakes: Against the non-adaptive benchmark, whether the set that was played held no selection.
        candidate: Which of the policy's `candidates` was followed, as an index.
        orders: With `trace=True`, the first sample's order, `[..., rounds, boxes]`.
        selected: With `trace=True`, which boxes the first sample selected, `[..., rounds, boxes]`.

    Examples:
        >>> rounds = tp.Learner(2)([[1.0, 2.0], [torch.inf, torch.inf]])
        >>> rounds.solvable.tolist(), rounds.cost[1].item()
        ([True, False], inf)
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
