"""Twin of `torchpandora.offline.exact.enumeration`."""

import torch
from torch import Tensor

from ...arguments import offer
from ..support.compiler import helper, inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch, padded
from ..support.simd import (
    LANES,
    Pointer,
    at,
    fma,
    hsum,
    lanes_of,
    load,
    load_within,
    lowest_bit,
    pointer,
    splat,
    store,
    store_within,
    vmin,
    where,
)

_LOW = 4  # the boxes whose subsets lie within one vector


@kernel
def _order_costs(
    first: int, last: int, scratch: Array, totals: Array, weight: Array, chains: Array, costs: Array
) -> None:
    (_, blocks, subsets, length), (orders, n) = totals.shape, chains.shape
    best = pointer(scratch)  # [n + 1, length]: each round's best stop within the first 0, 1, ... boxes
    for r in range(0, length, LANES):
        store(best, r, splat(best, INF))
    for block in range(first * blocks, last * blocks):
        table, shares = at(pointer(totals), block * subsets * length), at(pointer(weight), block * length)
        for order in range(orders):
            shared = 0
            while order and chains[order, shared] == chains[order - 1, shared]:
                shared += 1
            for j in range(shared, n):
                stop = at(table, chains[order, j] * length)
                for r in range(0, length, LANES):
                    store(best, (j + 1) * length + r, vmin(load(best, j * length + r), load(stop, r)))
            total = splat(best, 0)
            for r in range(0, length, LANES):
                total = fma(load(best, n * length + r), load(shares, r), total)
            costs[block // blocks, order] += hsum(total)


@offer()
def order_costs(totals: Tensor, weight: Tensor, chains: Tensor, costs: Tensor) -> Tensor:
    scratch = (chains.shape[1] + 1) * totals.shape[3]
    launch(_order_costs, len(totals), len(chains) * weight[0].numel(), scratch, totals, weight, chains, costs)
    return costs


@helper
def _add_supersets(table: Pointer, size: int, n: int) -> None:
    for box in range(n):
        step = 1 << box
        if box >= _LOW:
            for start in range(0, size, 2 * step):
                for s in range(start, start + step, LANES):
                    store(table, s, load(table, s) + load(table, s + step))
            continue
        without = 0
        for lane in range(LANES):
            without |= (not lane & step) << lane
        for s in range(0, size, LANES):
            added = where(lanes_of(without), load_within(table, s + step, size, 0), 0)
            store_within(table, s, size, load_within(table, s, size, 0) + added)


@inlined
def _within_a_vector(table: Pointer, stride: int, charges: Pointer, left: Pointer, boxes: int) -> None:
    """Let the subsets of the first `boxes` boxes go on by one of those. A constant `boxes` unrolls the loops."""
    for s in range((1 << boxes) - 2, -1, -1):
        cost = left[s]
        for box in range(boxes):
            if not s >> box & 1:
                cost = min(cost, table[box * stride + s] * charges[box] + left[s + (1 << box)])
        left[s] = cost


@kernel
def _cheapest_chain(
    first: int, last: int, scratch: Array, unserved: Array, charges: Array, summed: bool, orders: Array
) -> None:
    (_, tables, subsets), n = unserved.shape, orders.shape[1]
    left, stride = pointer(scratch), subsets * (tables > 1)  # what is left to pay after each subset
    for b in range(first, last):
        table = at(pointer(unserved), b * tables * subsets)
        if not summed:
            _add_supersets(table, tables * subsets, n)
        for start in range(padded(subsets) - LANES, -1, -LANES):
            least, closed = splat(left, INF), (subsets - 1 - start) >> _LOW
            while closed:
                box, closed = _LOW + lowest_bit(closed), closed & (closed - 1)
                least = vmin(least, load(table, box * stride + start) * charges[box] + load(left, start + (1 << box)))
            store(left, start, least)
            left[subsets - 1] = 0
            if n >= _LOW:
                _within_a_vector(at(table, start), stride, pointer(charges), at(left, start), _LOW)
            else:
                _within_a_vector(table, stride, pointer(charges), left, n)
        s = 0
        for place in range(n):
            cheapest = INF
            for box in range(n):
                cost = INF if s >> box & 1 else table[box * stride + s] * charges[box] + left[s + (1 << box)]
                if cost < cheapest:
                    cheapest, orders[b, place] = cost, box
            s += 1 << orders[b, place]


@offer()
def cheapest_chain(unserved: Tensor, charges: Tensor, summed: bool) -> Tensor:
    orders = unserved.new_empty(len(unserved), len(charges), dtype=torch.int64)
    work = unserved[0].numel() * len(charges)
    launch(_cheapest_chain, len(unserved), work, padded(unserved.shape[2]), unserved, charges, summed, orders)
    return orders
