"""Improving an order by moving one box at a time to its best place, until no move helps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.constants import HELPS32, HELPS64
from torchpandora_kernels.hindsight import Descent, Scenarios

from ...backends import Backend, operation
from ...problem import host
from ...problem.stretch import Stretch
from ...stopping.play import paid_for
from ..batch import Batch, Pages, sum_of_rounds

MANY_BOXES = 512  # above this, the work of the search is capped
_HELD_CELLS = 2**24  # boxes are moved in turn on a sample of this size, which a default budget holds
_LEAST_SAMPLE = 2**14
# Counts of cells, so that results do not depend on speed. A kernel reads few cells of each round.
_CAP_ON_KERNELS, _CAP_ON_PASSES = 2e11, 2e8
_MOST_TURNS = 64  # of each box. A search that needs more is going round in circles, on rounding errors
_CELLS_A_CALL = 2e9  # Python hears Ctrl-C, and reports progress, between calls
_RESTART_ROUNDS = 3072  # an instance gets a restart for each time that its rounds fit in this many
_HEAD = 16  # the places that a restart works on
# (start, stop, reverse): the places that a restart sends to the back of those, or reverses.
_SHAKES = (0, 2, False), (1, 6, False), (0, 8, True), (2, 4, False), (0, 1, False), (0, 4, True)


def _moved(order: Tensor, place: Tensor, target: Tensor) -> Tensor:
    """Orders [N, boxes] with the box at `place` [N, 1] moved to `target`."""
    places = torch.arange(order.shape[1], device=order.device)
    others = places - (places > target).long()
    return order.gather(1, (others + (others >= place)).where(places != target, place))


def _excess(stretch: Stretch, order: Tensor) -> Tensor:
    """[N, rounds, boxes]: the cost of stopping after each box, above the cheapest selection."""
    prices = stretch.constraint.prices(stretch.values, order[:, None].expand(stretch.values.shape))
    return paid_for(order[:, None], stretch.costs) + (prices - stretch.survey.cheapest[..., None]).clamp(min=0)


@operation()
def insertion_costs(scenarios: Scenarios, order: Tensor, places: Tensor, costs: Tensor) -> Tensor:
    """Add to `costs` [N, P, boxes + 1] what the rounds pay with the box at each of `places` [N, P] put elsewhere.

    Entry p is what they pay with the box at place p, less what they pay with it last. The last entry is the latter,
    above their cheapest selections. A search either stops before the box, or with the box among those opened.
    """
    stretch, n = scenarios.stretch, order.shape[1]
    for index, place in enumerate(places.long().split(1, 1)):
        last, first = (_moved(order.long(), place, torch.full_like(place, end)) for end in (n - 1, 0))
        before = torch.nn.functional.pad(_excess(stretch, last)[..., :-1].cummin(-1).values, (1, 0), value=math.inf)
        after = _excess(stretch, first).flip(-1).cummin(-1).values.flip(-1)
        paid = torch.minimum(before, after).where(stretch.usable[..., None], 0)
        costs[:, index] = sum_of_rounds(torch.cat([paid - paid[..., -1:], paid[..., -1:]], -1), costs[:, index])
    return costs


def _best_moves(costs: Tensor, places: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """From `insertion_costs`, each [N, P]: the best place, what moving there saves or 0, and the present cost."""
    least, targets = costs[..., :-1].min(-1)
    present = costs.gather(-1, places.long()[..., None])[..., 0]
    total = present + costs[..., -1]
    helps = present - least > (HELPS32 if dtype == torch.float32 else HELPS64) * total
    return targets, (present - least).where(helps, 0), total


def _descend(score: Callable[[Tensor, Tensor], Tensor], state: Descent, tries: int, dtype: torch.dtype) -> Descent:
    """Try the boxes in turn. `score` gives the `insertion_costs` of orders and places."""
    order, place, settled, reach = state
    for attempt in range(tries):
        if attempt % 4 == 0 and not host.pending(settled < reach):
            break
        going = settled < reach
        target, saved, _ = _best_moves(score(order, place[:, None]), place[:, None], dtype)
        moves = going & (saved[:, 0] > 0)
        order.copy_(_moved(order, place[:, None].long(), target).where(moves[:, None], order))
        settled.copy_((settled + going).where(~moves, 0))
        place.copy_((place + going) % reach)
    return state


def _start(order: Tensor, reach: int) -> Descent:
    place, settled = order.new_zeros(2, len(order))
    return Descent(order.clone(), place, settled, reach)


def _no_costs(order: Tensor, places: Tensor) -> Tensor:
    return order.new_zeros(*places.shape, order.shape[1] + 1, dtype=torch.float64)


@operation(stepwise=True)
def improve_order(scenarios: Scenarios, state: Descent, tries: int) -> Descent:
    """Move up to `tries` boxes, each in turn, to the place where these rounds pay least."""

    def score(order: Tensor, places: Tensor) -> Tensor:
        return insertion_costs(scenarios, order, places, _no_costs(order, places))

    return _descend(score, state, tries, scenarios.stretch.values.dtype)


def _scorer(pages: Pages[Scenarios], backend: Backend) -> Callable[[Tensor, Tensor], Tensor]:
    """`insertion_costs`, summed over pages."""

    def score(order: Tensor, places: Tensor) -> Tensor:
        costs = _no_costs(order, places)
        for scenarios in pages:
            backend.run(insertion_costs, scenarios, order, places, costs)
        return costs

    return score


def _shaken(order: Tensor, restart: int) -> Tensor:
    """Orders to start again from. The first places decide which local optimum is reached, so they are upset."""
    start, stop, reverse = _SHAKES[restart]
    before, some, after = order[:, :start], order[:, start:stop], order[:, stop:_HEAD]
    head = [before, some.flip(1), after] if reverse else [before, after, some]
    return torch.cat([*head, order[:, _HEAD:]], 1)


def _in_turn(batch: Batch, order: Tensor, per_cell: float, by_kernel: bool) -> Tensor:
    """Descend from `order`, and again from shaken copies of the best found.

    Beside a very dear box, float32 cannot tell which moves help. A search that does not end goes on in float64.
    """
    n, cells, held = batch.n, batch.rounds * batch.n, batch.fits(per_cell)
    cap = math.inf if n <= MANY_BOXES else (_CAP_ON_KERNELS if held and by_kernel else _CAP_ON_PASSES) // cells
    most, circling = min(cap, _MOST_TURNS * n), torch.zeros_like(order[:, 0], dtype=torch.bool)
    tries = max(1, int(min(most, max(4 * n, _CELLS_A_CALL // cells))))
    # Few rounds, and costs that vary, make many local optima.
    restarts = len(_SHAKES) if batch.data.extras.varies else min(len(_SHAKES), _RESTART_ROUNDS // batch.rounds)
    restarts *= n <= MANY_BOXES and (bool(batch.data.constraint.groups) or by_kernel)
    slices = [slice(None)] if held else batch.slices(per_cell)
    pages = Pages(slices, lambda some, guide=order: Scenarios(batch.read(some), guide), held)  # type: ignore[misc]
    score, first = _scorer(pages, batch.backend), torch.zeros_like(order[:, :1])

    def descended(state: Descent) -> tuple[Tensor, Tensor]:
        """The order at which the search ends, and its cost [N, 1]."""
        tried = 0
        while tried < most and host.pending(state.settled < state.reach):
            if pages.kept:
                batch.backend.run(improve_order, pages.kept[0], state, tries)
            else:
                _descend(score, state, tries, batch.dtype)
            tried += tries
        circling.logical_or_(state.settled < state.reach)
        return state.order, _best_moves(score(state.order, first), first, batch.dtype)[2]

    order, least = descended(_start(order, n))
    batch.advance(len(batch) / 2)
    settled = torch.full_like(first, n)
    for restart in range(restarts):
        found, cost = descended(_start(_shaken(order, restart), min(n, _HEAD)))
        order, settled, least = found.where(cost < least, order), settled.where(cost >= least, 0), cost.minimum(least)
    if restarts:
        order, _ = descended(_start(order, n)._replace(settled=settled[:, 0]))
    for index, some in batch.where(circling) if batch.dtype == torch.float32 and most < cap else ():
        order[index] = _in_turn(some.exactly().part_of_the_work(0), order[index], 2 * per_cell, by_kernel)
    batch.advance(len(batch) / 2)
    return order


def _side_by_side(batch: Batch, order: Tensor, per_cell: float) -> Tensor:
    """The same search in few passes: each scores every box, and makes the moves that no better one crosses.

    Such moves can still spoil each other. They are then taken back, and the best one is made alone.
    """
    pages = batch.pages(lambda stretch, guide=order: Scenarios(stretch, guide), per_cell, per_cell)  # type: ignore[misc]
    score, n = _scorer(pages, batch.backend), batch.n
    places = torch.arange(n, dtype=torch.int32, device=batch.device).expand(len(batch), n).contiguous()
    fallback, promised = order, torch.full((len(batch), 1), math.inf, dtype=torch.float64, device=batch.device)
    for _ in range(_MOST_TURNS * n):
        targets, saved, total = _best_moves(score(order, places), places, batch.dtype)
        spoiled = total[:, :1] > promised
        if not host.pending(spoiled | (saved > 0)):
            break
        low, high = torch.minimum(places, targets), torch.maximum(places, targets)
        ranks = saved.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        crosses = (low[:, :, None] <= high[:, None]) & (high[:, :, None] >= low[:, None])
        made = (saved > 0) & ~(crosses & (ranks[:, None] < ranks[:, :, None])).any(-1)

        def after(moves: Tensor, order: Tensor = order, targets: Tensor = targets) -> Tensor:
            keys = (2 * targets + (targets - places).sign()).where(moves, 2 * places)
            return order.gather(1, keys.argsort(dim=-1, stable=True))

        several = (made.sum(-1, keepdim=True) > 1) & ~spoiled
        promised = (total[:, :1] - saved.amax(-1, keepdim=True) / 2).where(several, math.inf)
        order, fallback = fallback.where(spoiled, after(made)), after(made & (ranks == 0))
    return order


def improve(batch: Batch, order: Tensor) -> Tensor:
    """From orders [N, boxes] to ones that no move of one box improves."""
    order = order.int()
    probe = Scenarios(batch.at(slice(1)).read(slice(1)), order[:1])
    by_kernel = batch.backend.kernel(improve_order, probe, _start(order[:1], batch.n), 1) is not None
    per_cell = batch.itemsize * (3 if by_kernel else 24) + 48 / batch.n
    sample, found = batch.sample(max(_HELD_CELLS // batch.n, _LEAST_SAMPLE)), []
    goes_on = sample.rounds < batch.rounds and batch.n <= MANY_BOXES
    for some in sample.groups(per_cell, 32 * batch.n**2 * goes_on):
        found.append(_in_turn(sample.at(some), order[some], per_cell, by_kernel))
        if goes_on:
            found[-1] = _side_by_side(batch.at(some), found[-1], per_cell)
    return torch.cat(found).long()
