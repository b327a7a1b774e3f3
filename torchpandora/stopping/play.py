"""Playing an order against its limits."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, expected_by_round
from torchpandora_kernels.records import Totals

from ..backends import operation
from ..problem import host
from ..problem.randomness import keys_of_samples, uniform
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from .break_even import look_ahead
from .lines import line_limits
from .ski_rental import ski_rental


def openings(like: Tensor) -> Tensor:
    """1..n for the last dimension of `like`."""
    return torch.arange(1, like.shape[-1] + 1, device=like.device, dtype=like.dtype)


def paid_for(order: Tensor, charges: Tensor) -> Tensor:
    """What the openings have cost after each."""
    return in_order(charges, order).clamp(min=0).cumsum(-1)


def settle(prices: Tensor, limits: Tensor, charges: Tensor) -> Totals:
    """What searches [...] come to, from the price, the limit and the charge of each opening [..., n]."""
    steps = openings(prices)
    paid = charges.clamp(min=0).cumsum(-1)
    stop = ((prices <= limits) & (prices < math.inf)) | (steps == prices.shape[-1])
    last = steps.where(stop, torch.inf).amin(-1, keepdim=True).long() - 1

    costs = paid + prices

    def at_the_stop(path: Tensor) -> Tensor:
        return path.expand(stop.shape).gather(-1, last)[..., 0]

    return Totals.of(
        cost=at_the_stop(costs),
        opened=at_the_stop((charges >= 0).cumsum(-1).to(paid)),
        scenario_aware=costs.amin(-1),
        spent=at_the_stop(paid),
    )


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
    return plan._replace(
        order=plan.order[:, rows], limits=None if plan.limits is None else plan.limits[:, rows], rows=None
    )


def guarded(plan: Plan, stretch: Stretch) -> Plan:
    """With the stretch's guard, unless it has indices of its own. Stopping so is never dearer than going on."""
    return plan if plan.indices is not None or stretch.guard is None else plan._replace(indices=stretch.guard)


def limits_of(plan: Plan, stretch: Stretch) -> Tensor:
    """The limits of a plan that has an entry for every round, however it stops."""
    limits = plan.limits
    if plan.keys is not None:
        order = plan.order.expand(*plan.keys.shape, stretch.samples, -1)
        prices = stretch.constraint.prices(stretch.values[:, :, None], order.long())
        draws = uniform(keys_of_samples(plan.keys, stretch.samples), prices.shape[-1], prices.dtype)
        limits = ski_rental(prices, draws, paid_for(order, stretch.costs), in_order(expected_by_round(stretch), order))
    elif limits is None:
        paid = paid_for(plan.order, stretch.costs)
        if plan.line is None:
            limits = paid + look_ahead(in_order(expected_by_round(stretch), plan.order))
        else:
            limits = line_limits(plan.line[:, :, None], paid)
    limits = limits if plan.ceiling is None else limits.minimum(plan.ceiling[..., None, None])
    return limits if plan.indices is None else limits.maximum(of_the_next(plan.indices, plan.order))


def of_the_next(table: Tensor, order: Tensor) -> Tensor:
    """For each place of the order, the entry of the box that follows. The last box follows itself."""
    return in_order(table, torch.cat([order[..., 1:], order[..., -1:]], -1))


@operation()
def first_limits(stretch: Stretch, plan: Plan) -> Tensor:
    """The limits [instances, rounds, boxes] at which `play` would stop the first sample of this plan."""
    return limits_of(by_round(plan), stretch)[:, :, 0].expand(stretch.values.shape)


def _picked(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, part: Callable[[Plan], Tensor]) -> Tensor:
    """That `part` [instances, rounds, samples, boxes] of the plan that each sample follows, unless it was played."""
    found = None
    for index, plan in enumerate(plans):
        if picks is None or plan.totals is None:
            own = part(by_round(plan))
            found = own if found is None or picks is None else own.where((picks == index)[..., None], found)
    assert found is not None
    return found.expand(*stretch.values.shape[:2], stretch.samples, stretch.values.shape[-1])


def order_followed(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None) -> Tensor:
    return _picked(stretch, plans, picks, lambda plan: plan.order).long()


def limits_followed(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None) -> Tensor:
    return _picked(stretch, plans, picks, lambda plan: limits_of(plan, stretch))


def followed(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None) -> tuple[Tensor, Tensor]:
    """The order and the limits of the plan that each sample follows."""
    return order_followed(stretch, plans, picks), limits_followed(stretch, plans, picks)


def _played(stretch: Stretch, order: Tensor, limits: Tensor) -> Totals:
    prices = stretch.constraint.prices(stretch.values[:, :, None], order.long())
    return settle(prices, limits, in_order(stretch.costs, order))


def _selected(stretch: Stretch, order: Tensor, totals: Totals) -> Tensor:
    """[instances, rounds, samples, rank]: the cheapest selection among the boxes opened, and −1 for none."""
    within = (in_order(stretch.costs, order) >= 0).cumsum(-1) <= totals.opened[..., None]
    seen = stretch.values[:, :, None].where(torch.zeros_like(within).scatter(-1, order, within), math.inf)
    chosen = stretch.constraint.basis(seen) & (totals.cost < math.inf)[..., None]
    return torch.arange(order.shape[-1], device=order.device).where(chosen, -1).topk(stretch.rank).values.int()


@operation()
def play(
    stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None, selecting: bool = False
) -> Outcome:
    """Play the plan that each sample `picks`, or the only one. A round whose `explored` is above 0 opens every box.

    A PLAYED plan has no order, so it cannot be traced, explored or asked what it is `selecting`.
    """
    order, limits = followed(stretch, plans, picks)
    if explored is not None:
        limits = limits.where(explored[:, :, None, None] == 0, -math.inf)
    totals = _played(stretch, order, limits)
    for index, plan in enumerate(plans):
        if plan.totals is not None and picks is not None:
            totals = plan.totals.where(picks == index, totals)
    traced = order[:, :, 0, : order.shape[-1] * stretch.trace].int()
    return Outcome(totals, traced, _selected(stretch, order, totals) if selecting else None)


def capped_loss(totals: Totals, cheapest: Tensor, headroom: float) -> Tensor:
    """The cost above the `cheapest` price, with a selection counted as at most `headroom` above it."""
    return (totals.cost - cheapest).minimum(totals.spent + headroom)


def losses_of(stretch: Stretch, plans: Sequence[Plan], headroom: float) -> Tensor:
    """The `capped_loss` of each plan's first sample, [instances, rounds, plans]."""
    losses = {}
    for key, plan in {id(plan): plan for plan in plans}.items():  # candidates may share a plan
        plan = by_round(plan)
        totals = plan.totals or _played(stretch, plan.order[:, :, :1], limits_of(plan, stretch)[:, :, :1])
        losses[key] = capped_loss(totals[:, :, 0], stretch.survey.cheapest, headroom)
    return torch.stack([losses[id(plan)] for plan in plans], -1)


def opened_boxes(outcome: Outcome) -> Tensor:
    """[instances, rounds, boxes]: which boxes the first sample opened."""
    order = outcome.order.long()
    within = torch.arange(order.shape[-1], device=order.device) < outcome.totals.opened[:, :, :1]
    return torch.zeros_like(within).scatter(-1, order, within)
