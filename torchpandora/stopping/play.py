"""Playing an order against its limits."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Choice, Outcome, Plan, Timeline
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED, OWN, PLAYED

from ..backends import Trial, operation
from ..problem import host
from ..problem.stretch import Stretch, made_up
from .lines import line_limits


def openings(like: Tensor) -> Tensor:
    """1..n for the last dimension of `like`."""
    return torch.arange(1, like.shape[-1] + 1, device=like.device, dtype=like.dtype)


def paid_for(order: Tensor, timeline: Timeline) -> Tensor:
    """What the openings have cost after each. As limits, this is the break-even rule."""
    return openings(timeline.costs).expand(order.shape) if timeline.plain else timeline.costs[order].cumsum(-1)


def settle(prices: Tensor, limits: Tensor, paid: Tensor) -> Tensor:
    """[..., n] prices after each opening -> [..., 3]: cost, boxes opened, and scenario-aware cost."""
    steps = openings(prices)
    stop = ((prices <= limits) & prices.isfinite()) | (steps == prices.shape[-1])
    opened = steps.where(stop, torch.inf).amin(-1, keepdim=True)
    totals = (paid + prices).expand(stop.shape)
    return torch.cat([totals.gather(-1, opened.long() - 1), opened, totals.amin(-1, keepdim=True)], -1)


def by_round(plan: Plan) -> Plan:
    """The same plan with an entry for every round."""
    if plan.rows is None:
        return plan
    rows = host.send(plan.rows, plan.order.device)
    return Plan(plan.order[:, rows], None if plan.limits is None else plan.limits[:, rows], plan.stop)


def limits_of(plan: Plan, line: Tensor | None, timeline: Timeline) -> Tensor:
    """Its limits, however it stops. `line` [..., 2] is the learned stop for orders [..., samples, boxes]."""
    if plan.limits is not None:
        return plan.limits
    paid = paid_for(plan.order, timeline)
    return paid if plan.stop == BREAK_EVEN or line is None else line_limits(line[..., None, :], paid)


def followed(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None) -> tuple[Tensor, Tensor]:
    """The order and the limits [instances, rounds, samples, boxes] of the plan that each sample follows."""
    shape = *stretch.values.shape[:2], stretch.samples, stretch.values.shape[-1]
    order, limits = torch.arange(shape[-1], device=stretch.values.device), stretch.timeline.costs
    for index, plan in enumerate(map(by_round, plans)):
        if choice is None:
            order, limits = plan.order.long(), limits_of(plan, None, stretch.timeline)
        elif plan.stop != PLAYED:
            mine = (choice.picks == index)[..., None]
            order = plan.order.where(mine, order)
            limits = limits_of(plan, choice.line, stretch.timeline).where(mine, limits)
    return order.expand(shape), limits.expand(shape)


def made_up_plans(stretch: Stretch) -> list[Plan]:
    """One plan for each way to stop, for the trial of a kernel."""
    shape = *stretch.values.shape[:2], stretch.samples, stretch.values.shape[-1]
    order = made_up(stretch.values, *shape, seed=1).argsort(-1).int()
    limits, totals = 3 * made_up(stretch.values, *shape, seed=2), 9 * made_up(stretch.values, *shape[:-1], 3)
    plans = [Plan(order, limits, OWN), Plan(order.flip(-1), None, LEARNED), Plan(order[:, :, 1:], None, BREAK_EVEN)]
    return plans if stretch.trace else [*plans, Plan(order[:, :, :0], totals, PLAYED)]


def _trial(stretch: Stretch, *_: object) -> tuple[object, ...]:
    small = dataclasses.replace(stretch.miniature(), trace=stretch.trace)
    plans, draws = made_up_plans(small), made_up(small.values, *small.values.shape[:2], 2)
    return (
        small,
        plans,
        Choice((len(plans) * draws).to(torch.int8), draws),
        draws[..., 0] > 0.8 if small.trace else None,
    )


@operation(trial=Trial(_trial))
def play(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None) -> Outcome:
    """Play the chosen plan, or the only one, on the values. A round that is `explored` opens every box.

    A PLAYED plan has no order, so it cannot be traced or explored.
    """
    order, limits = followed(stretch, plans, choice)
    if explored is not None:
        limits = limits.where(~explored[:, :, None, None], -math.inf)
    prices = stretch.constraint.prices(stretch.values[:, :, None], order)
    totals = settle(prices, limits, paid_for(order, stretch.timeline))
    for index, plan in enumerate(plans):
        if plan.stop == PLAYED and plan.limits is not None and choice is not None:
            totals = plan.limits.where((choice.picks == index)[..., None], totals)
    return Outcome(totals, order[:, :, 0, : order.shape[-1] * stretch.trace].int())


def opened_boxes(outcome: Outcome) -> Tensor:
    """[instances, rounds, boxes]: which boxes the first sample opened."""
    order = outcome.order.long()
    within = torch.arange(order.shape[-1], device=order.device) < outcome.totals[:, :, 0, 1:2]
    return torch.zeros_like(within).scatter(-1, order, within)
