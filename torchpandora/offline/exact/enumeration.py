"""The best order or set by enumeration, in float64, where that is cheap. Subset s holds the boxes of its bits."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.constants import BLOCK_ROUNDS
from torchpandora_kernels.hindsight import in_blocks

from ...backends import operation
from ...problem import host
from ...problem.stretch import Stretch
from ..batch import Batch, sum_in_order, sum_of_rounds
from ..greedy_order import mean_charges
from .distinct import distinct

_WORK = 3e7  # subsets × boxes × distinct rounds; ten times as much for orders, which share their first boxes
_CROWD = 16  # so many instances get that work each, and more share theirs
_WORK_A_CELL = 64  # is always allowed, since the search would take as long
_MOST_BOXES = 20
_MOST_ORDERED = 8
# Up to this many boxes, a round's orders, or its subsets, take about as long to enumerate as the round does to play.
_ALWAYS_ORDERED, _ALWAYS_SUBSETS = 7, 9
_MOST_DISTINCT = 4096

Found = Iterator[tuple[Tensor, Tensor]]  # the places of some instances, and their answers


def members(subsets: Tensor, n: int) -> Tensor:
    """[...] -> [..., n] booleans."""
    return (subsets[..., None] >> torch.arange(n, device=subsets.device)) & 1 > 0


def _subset_prices(stretch: Stretch) -> Tensor:
    """[N, rounds, 2^n]. Each box doubles the table, so a subset costs a few steps and not one for each box."""
    values, constraint, n = stretch.values, stretch.constraint, stretch.values.shape[-1]
    if not constraint.groups:
        sets = members(torch.arange(2**n, device=values.device), n).split(max(1, 2**22 // values.numel()))
        return torch.cat([constraint.price(values[:, :, None].where(some, math.inf)) for some in sets], -1)
    prices = values.new_zeros(())
    for boxes, quota in constraint.groups:
        # The cheapest values of the part, ascending. A round that selects fewer starts with some of value 0.
        unused = (constraint.rank - stretch.needs)[..., None]
        shelf = [torch.zeros_like(values[..., :1]).where(unused > entry, math.inf) for entry in range(quota)]
        for box in range(n):
            value = values[..., box, None] if box in boxes else values.new_full((), math.inf)
            for entry, kept in enumerate(shelf):
                shelf[entry] = torch.cat([kept, kept.minimum(value)], -1)
                value = kept.maximum(value) if entry < quota - 1 else value
        prices = sum(shelf, prices)
    return prices


def _subset_sums(terms: Tensor) -> Tensor:
    """[..., n] -> [..., 2^n]."""
    sums = torch.zeros_like(terms[..., :1])
    for term in terms.split(1, -1):
        sums = torch.cat([sums, sums + term], -1)
    return sums


def _subset_costs(stretch: Stretch) -> Tensor:
    """[N, rounds, 2^n]: the cost of opening each subset, above the cheapest selection. 0 in an unsolvable round."""
    above = _subset_prices(stretch) - stretch.survey.cheapest[..., None]
    return (above + _subset_sums(stretch.costs)).where(stretch.usable[..., None], 0)


@operation()
def order_costs(totals: Tensor, weight: Tensor, chains: Tensor, costs: Tensor) -> Tensor:
    """Add to `costs` [N, orders] what each order pays with the scenario-aware stop.

    `totals` [N, blocks, subsets, rounds] is the cost of stopping with each subset open, and `weight` is
    [N, blocks, rounds]. `chains` [orders, n] lists the subsets that an order passes through.
    """
    piece = max(1, 2**22 // weight.numel())
    for some, out in zip(chains.long().split(piece), costs.split(piece, 1), strict=True):
        paid = functools.reduce(torch.minimum, (totals[:, :, step] for step in some.unbind(1)))
        out.copy_(sum_in_order(sum_in_order((paid * weight[:, :, None]).movedim(-1, 1)), out))
    return costs


@operation()
def cheapest_chain(unserved: Tensor, charges: Tensor, summed: bool) -> Tensor:
    """The best orders [N, n] for set cover, as a shortest path through the subsets.

    After subset s, box i costs unserved[:, i or 0, s] × charges[i]. If the table is not yet `summed`, it holds each
    round at its set of useless boxes. The round is unserved by exactly the subsets of that, and is added to them here.
    """
    n, device = len(charges), unserved.device
    for box in range(0 if summed else n):
        halves = unserved.view(-1, 2, 2**box)
        halves[:, 0] += halves[:, 1]
    sizes, bits = _subset_sums(torch.ones(n, dtype=torch.int64, device=device)), 2 ** torch.arange(n, device=device)
    layers = sizes.argsort(stable=True).split([math.comb(n, size) for size in range(n + 1)])
    left, best = torch.full_like(unserved[:, 0], math.inf), torch.zeros_like(unserved[:, 0], dtype=torch.int64)
    left[:, -1] = 0
    for layer in reversed(layers[:-1]):
        # Adding a box that is there already leads to this layer, which is still inf.
        left[:, layer], best[:, layer] = (unserved[..., layer].mT * charges + left[:, layer[:, None] | bits]).min(-1)
    order, subset = [], torch.zeros_like(best[:, :1])
    for _ in range(n):
        order.append(best.gather(1, subset))
        subset = subset + bits[order[-1]]
    return torch.cat(order, 1)


def _work(batch: Batch) -> float:
    """What enumeration may spend on each instance."""
    return min(_WORK, max(_WORK * _CROWD / batch.crowd, _WORK_A_CELL * batch.rounds * batch.n))


def _per_cell(n: int, tables: float) -> float:
    return 8 * tables * 2**n / n + 32


def _by_subsets(batch: Batch, by_histogram: bool) -> Tensor:
    """Set cover: a box is paid for in the rounds that those before it leave unserved."""
    n, varies = batch.n, batch.data.extras.varies
    tables = n if varies else 1
    charges = batch.instances.new_ones(n, dtype=torch.float64) if varies else mean_charges(batch)[0]
    per_cell = 6 * batch.itemsize if by_histogram else _per_cell(n, 2 + batch.data.constraint.rank + 2 * tables)
    groups = batch.groups(per_cell, 8 * (tables + 2) * 2**n)
    # Both are made once: small results between large tables would keep the allocator from reusing those.
    orders = batch.instances.new_empty(len(batch), n)
    room = charges.new_empty(len(batch.at(groups[0])), tables, 2**n)
    for some in groups:
        group = batch.at(some)
        unserved = room[: len(group)].zero_()
        for stretch in group.stretches(per_cell):
            terms = (stretch.weight * stretch.usable).double()[:, None] * (stretch.costs.mT if varies else 1)
            if by_histogram:
                useless = 2**n - 1 - stretch.survey.useful[..., 0].long()
                unserved.scatter_add_(2, useless[:, None].expand(terms.shape), terms)
            else:
                unserved = sum_of_rounds(terms.mT[..., None] * _subset_prices(stretch).isinf()[:, :, None], unserved)
        orders[some] = batch.backend.run(cheapest_chain, unserved.contiguous(), charges, not by_histogram)
    return orders


def _by_permutations(batch: Batch) -> Tensor:
    batch, n, best = batch.exactly(), batch.n, []
    orders = host.send(_permutations(n), batch.device)
    chains, per_cell = (2**orders).cumsum(-1).int(), _per_cell(n, 4 + batch.data.constraint.rank)
    length = min(BLOCK_ROUNDS, 32 * math.ceil(batch.rounds / 32))
    for group in map(batch.at, batch.groups(per_cell, 8 * len(orders))):
        costs = orders.new_zeros(len(group), len(orders), dtype=torch.float64)
        for stretch in group.stretches(per_cell):
            totals = in_blocks(_subset_costs(stretch), 0, length).mT.contiguous()
            batch.backend.run(order_costs, totals, in_blocks(stretch.weight, 0, length).contiguous(), chains, costs)
        best.append(costs.argmin(1))
    return orders[torch.cat(best)]


@functools.cache
def _permutations(n: int) -> np.ndarray:
    return np.array(list(itertools.permutations(range(n))))


def _by_every_set(batch: Batch) -> Tensor:
    def costs(stretch: Stretch, _: slice) -> Tensor:
        return _subset_costs(stretch) * stretch.weight[..., None]

    per_cell = _per_cell(batch.n, 5 + batch.data.constraint.rank)
    groups = map(batch.exactly().at, batch.groups(per_cell))
    return members(torch.cat([group.total(costs, per_cell).argmin(1) for group in groups]), batch.n)


def _if_cheap(batch: Batch, most: float, always: int, solve: Callable[[Batch], Tensor]) -> Found:
    """`solve` on the instances with at most `most` distinct rounds, or on all if there are `always` boxes or fewer."""
    everyone = batch.rounds <= most or (batch.n <= always and bool(batch.data.constraint.groups))
    # Where all can be solved as they are, rounds are merged only if that leaves far fewer.
    most = int(min(most, _MOST_DISTINCT, batch.rounds // 8 if everyone else math.inf))
    left = torch.ones(len(batch), dtype=torch.bool, device=batch.device)
    short = dataclasses.replace(batch, data=batch.data.repeated(3 * most + 1))
    for some in short.groups(128) if most > 16 * everyone else ():
        few, merged = distinct(batch.at(some), most)
        left[some] = ~few
        for index, part in merged.where(few):
            yield index + some.start, solve(part)
    for index, part in batch.where(left) if everyone else ():
        yield index, solve(part)


def exact_orders(batch: Batch) -> Found:
    """Optimal orders, for the instances that are small enough."""
    n, work, varies = batch.n, _work(batch), batch.data.extras.varies
    if n > _MOST_BOXES:
        return
    by_histogram = batch.data.constraint.one_box and (n <= _ALWAYS_SUBSETS or n * 2**n * (n / 2) ** varies <= work)
    for index, covers in batch.where(batch.is_cover):
        if by_histogram:
            yield index, _by_subsets(covers, True)
        else:
            found = _if_cheap(covers, work / (n * 2**n), _ALWAYS_SUBSETS, lambda some: _by_subsets(some, False))
            yield from ((index[some], orders) for some, orders in found)
    for index, others in batch.where(~batch.is_cover) if n <= _MOST_ORDERED else ():
        found = _if_cheap(others, 10 * work / (n * math.factorial(n)), _ALWAYS_ORDERED, _by_permutations)
        yield from ((index[some], orders) for some, orders in found)


def exact_sets(batch: Batch) -> Found:
    """Optimal sets, as masks [N, boxes], for the instances that are small enough."""
    if batch.n <= _MOST_BOXES:
        yield from _if_cheap(batch, 10 / 9 * _work(batch) / (batch.n * 2**batch.n), _ALWAYS_SUBSETS, _by_every_set)
