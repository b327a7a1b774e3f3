"""A good fixed set, against the non-adaptive benchmark: the best start of a good order, then local search."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.constants import BLOCK_ROUNDS, HELPS64
from torchpandora_kernels.hindsight import in_blocks

from ...problem import host
from ...problem.stretch import Stretch
from ...stopping.play import paid_for
from ..batch import Batch, sum_in_order, sum_of_rounds
from ..greedy_order import greedy_order, mean_charges
from ..lower.certificate import SECTION
from ..lower.relaxed_set import relax_sets
from ..solution import as_solution, mean_cost

_BYTES = 128
_MOST_SWAPPED = 512  # with more boxes, none is exchanged for another
_WORK = 2e9  # cells that the search may read where it is capped. A count, so that results do not depend on speed
_INFEASIBLE = 1e200  # stands in for inf, which a matrix product would turn into NaN


def best_prefix(batch: Batch, order: Tensor) -> Tensor:
    """The cheapest sets [N, boxes] that the orders begin with."""

    def costs(stretch: Stretch, some: slice) -> Tensor:
        orders = order[some, None]
        prices = stretch.constraint.prices(stretch.values, orders.expand(stretch.values.shape))
        return paid_for(orders, stretch.costs) + (prices - stretch.survey.cheapest[..., None])

    return order.argsort(1) <= batch.total(costs, _BYTES).argmin(1, keepdim=True)


def _by_quotas(stretch: Stretch, chosen: Tensor, swaps: bool) -> tuple[Tensor, Tensor | None]:
    """How each round's price changes if a box joins or leaves the set, and what a swap adds to those two changes.

    They are [N, rounds, boxes], and [N, blocks, joining, leaving].
    """
    constraint, values = stretch.constraint, stretch.values.where(stretch.usable[..., None], 0)
    held = values.where(chosen[:, None], math.inf)
    selected = constraint.basis(held)
    dearest, following = torch.zeros_like(values), torch.zeros_like(values)
    for inside in (parts := constraint.members(values.device)):
        dearest = held.where(selected & inside, 0).amax(-1, keepdim=True).where(inside, dearest)
        following = held.where(~selected & inside, _INFEASIBLE).amin(-1, keepdim=True).where(inside, following)
    following, useful = following.clamp(max=_INFEASIBLE), parts.any(0)
    joined = (values - dearest).clamp(max=0).where(useful & ~chosen[:, None], 0)
    flips = joined + (following - values).where(selected, 0)
    if not swaps:
        return flips, None

    def product(joining: Tensor, leaving: Tensor) -> Tensor:
        length = min(BLOCK_ROUNDS, stretch.rounds)
        return in_blocks(joining, 0, length).mT @ in_blocks(leaving, 0, length)

    # Where the box that leaves was selected, the cheaper of the new box and the next one takes its place.
    replaced = product(values.minimum(following) - dearest - joined, selected.double())
    lost = in_blocks((dearest - values).where(selected, 0), 0, min(BLOCK_ROUNDS, stretch.rounds)).sum(2)
    return flips, replaced + lost[:, :, None]


def _by_trying(stretch: Stretch, chosen: Tensor) -> Tensor:
    """The first of those, for any matroid."""
    sets = chosen[:, None] ^ torch.eye(chosen.shape[1], dtype=torch.bool, device=chosen.device)

    def price(sets: Tensor) -> Tensor:
        return stretch.constraint.price(stretch.values.where(sets[:, None], math.inf))

    changes = torch.stack([price(one) for one in sets.unbind(1)], -1) - price(chosen)[..., None]
    return changes.where(stretch.usable[..., None], 0)


def _improve(batch: Batch, chosen: Tensor) -> Tensor:
    """Add, drop or exchange the one box that helps most, until none does."""
    n, constraint = batch.n, batch.data.constraint
    swaps, cells = bool(constraint.groups) and n <= _MOST_SWAPPED, batch.rounds * n
    moves = math.inf if swaps else _WORK // (cells if constraint.groups else 20 * cells * n)
    pages = batch.pages(lambda stretch: stretch, _BYTES, 2 * batch.itemsize)
    rounds = batch.total(lambda stretch, _: stretch.usable, _BYTES)
    costs, boxes = mean_charges(batch) * rounds[:, None], torch.arange(n, device=batch.device)
    while (moves := moves - 1) >= 0:
        flips, added = costs.where(~chosen, -costs), costs.new_zeros(len(batch), n * swaps, n)
        for stretch in pages:
            changes, both = (
                _by_quotas(stretch, chosen, swaps) if constraint.groups else (_by_trying(stretch, chosen), None)
            )
            flips, added = sum_of_rounds(changes, flips), added if both is None else sum_in_order(both, added)
        options = flips[:, None]
        if swaps:
            parts = constraint.members(batch.device)
            same_part = (parts[:, :, None] & parts[:, None]).any(0)
            allowed = same_part & ~chosen[:, :, None] & chosen[:, None]
            options = torch.cat([(flips[:, :, None] + added - costs[:, None]).where(allowed, math.inf), options], 1)
        # Rounded to float32, a change is the same in whatever order a device has added it up.
        change, best = options.flatten(1).float().min(1, keepdim=True)
        helps = change < -HELPS64 * sum_in_order(costs)[:, None]
        if not host.pending(helps):
            break
        chosen = chosen ^ (helps & ((boxes == best % n) | (swaps & (boxes == best // n))))
    return chosen


def good_sets(batch: Batch) -> Tensor:
    """Masks [N, boxes]: the better of the sets that the greedy order and the relaxation's ranking lead to."""
    found = []
    for some in batch.groups(_BYTES, 64 * min(batch.n, _MOST_SWAPPED) ** 2):
        group = batch.at(some).held()
        exact = group.exactly()
        greedy = _improve(exact, best_prefix(exact, greedy_order(group)))
        scores = relax_sets(group.sample(SECTION), as_solution(greedy))[1]
        rounded = _improve(exact, best_prefix(exact, scores.argsort(dim=-1, descending=True, stable=True)))
        better = mean_cost(exact, as_solution(rounded)) < mean_cost(exact, as_solution(greedy))
        found.append(rounded.where(better[:, None], greedy))
    return torch.cat(found)
