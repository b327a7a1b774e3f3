"""Playing an order against its limits."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Choice, Outcome, Plan
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED, OWN, PLAYED, TOTALS

from ..backends import Trial, operation
from ..problem import host
from ..problem.stretch import Stretch, made_up
from ..problem.timeline import in_order
from .lines import line_limits


def openings(like: Tensor) -> Tensor:
    """1..n for the last dimension of `like`."""
    return torch.arange(1, like.shape[-1] + 1, device=like.device, dtype=like.dtype)


def paid_for(order: Tensor, charges: Tensor) -> Tensor:
    """What the openings have cost after each. As limits, this is the break-even rule."""
    return in_order(charges, order).clamp(min=0).cumsum(-1)


def settle(prices: Tensor, limits: Tensor, charges: Tensor) -> Tensor:
    """The prices after each opening, and the charges for each, [..., n] -> the totals [..., TOTALS]."""
    steps, paid = openings(prices), charges.clamp(min=0).cumsum(-1)
    stop = ((prices <= limits) & (prices < math.inf)) | (steps == prices.shape[-1])
    last = steps.where(stop, torch.inf).amin(-1, keepdim=True).long() - 1
    cost, opened, spent = (
        part.expand(stop.shape).gather(-1, last) for part in (paid + prices, (charges >= 0).cumsum(-1).to(paid), paid)
    )
    return torch.cat([cost, opened, (paid + prices).amin(-1, keepdim=True).expand(last.shape), spent], -1)


def absent_last(order: Tensor, available: Tensor | None) -> Tensor:
    """Orders [instances, rounds, ..., boxes] with the boxes that are not there moved to the end."""
    if available is None:
        return order
    places = in_order(~available, order).to(torch.uint8).argsort(dim=-1, stable=True)
    return order.expand(places.shape).gather(-1, places)


def by_round(plan: Plan) -> Plan:
    """The same plan with an entry for every round."""
    if plan.rows is None or plan.order.shape[1] == len(plan.rows) == 1:
        return plan._replace(rows=None)
    rows = host.send(plan.rows, plan.order.device)
    return Plan(plan.order[:, rows], None if plan.limits is None else plan.limits[:, rows], plan.stop)


def limits_of(plan: Plan, line: Tensor | None, charges: Tensor) -> Tensor:
    """Its limits, however it stops. `line` [..., 2] is the learned stop for orders [..., samples, boxes]."""
    if plan.limits is not None:
        return plan.limits
    paid = paid_for(plan.order, charges)
    return paid if plan.stop == BREAK_EVEN or line is None else line_limits(line[..., None, :], paid)


def followed(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None) -> tuple[Tensor, Tensor]:
    """The order and the limits [instances, rounds, samples, boxes] of the plan that each sample follows."""
    shape = *stretch.values.shape[:2], stretch.samples, stretch.values.shape[-1]
    order, limits = torch.arange(shape[-1], device=stretch.values.device), stretch.values.new_zeros(())
    for index, plan in enumerate(map(by_round, plans)):
        if choice is None:
            order, limits = plan.order.long(), limits_of(plan, None, stretch.charges)
        elif plan.stop != PLAYED:
            mine = (choice.picks == index)[..., None]
            order = plan.order.where(mine, order)
            limits = limits_of(plan, choice.line, stretch.charges).where(mine, limits)
    return order.expand(shape), limits.expand(shape)


def made_up_plans(stretch: Stretch) -> list[Plan]:
    """One plan for each way to stop, for the trial of a kernel."""
    shape = *stretch.values.shape[:2], stretch.samples, stretch.values.shape[-1]
    order = made_up(stretch.values, *shape, seed=1).argsort(-1).int()
    limits, totals = 3 * made_up(stretch.values, *shape, seed=2), 9 * made_up(stretch.values, *shape[:-1], TOTALS)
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
    totals = settle(prices, limits, in_order(stretch.charges, order))
    for index, plan in enumerate(plans):
        if plan.stop == PLAYED and plan.limits is not None and choice is not None:
            totals = plan.limits.where((choice.picks == index)[..., None], totals)
    return Outcome(totals, order[:, :, 0, : order.shape[-1] * stretch.trace].int())


def opened_boxes(outcome: Outcome) -> Tensor:
    """[instances, rounds, boxes]: which boxes the first sample opened."""
    order = outcome.order.long()
    within = torch.arange(order.shape[-1], device=order.device) < outcome.totals[:, :, 0, 1:2]
    return torch.zeros_like(within).scatter(-1, order, within)
