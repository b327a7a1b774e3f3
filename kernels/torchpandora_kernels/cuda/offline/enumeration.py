"""Twin of `torchpandora.offline.exact.enumeration`."""

import functools

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF
from ..support.launch import Shape, launch

SHAPE = Shape((), 8)
_TILE = tl.constexpr(32)
_SUBSETS = tl.constexpr(256)


@kernel
def orders_kernel(
    totals: kinds.Doubles,
    weight: kinds.Doubles,
    chains: kinds.Ints,
    costs: kinds.Doubles,
    blocks: tl.int32,
    length: tl.int32,
    orders: tl.int32,
    n: tl.int32,
) -> None:
    """A program takes a tile of one instance's orders. `length` is a multiple of the tile."""
    program, tiles, lane = tl.program_id(0).to(tl.int64), tl.cdiv(orders, _TILE), tl.arange(0, _TILE)
    instance, order = program // tiles, tl.program_id(0) % tiles * _TILE + lane
    cost = tl.load(costs + instance * orders + order, order < orders, 0.0)
    for number in range(blocks):
        block, paid = instance * blocks + number, tl.zeros([_TILE, _TILE], tl.float64)
        for start in range(0, length, _TILE):
            best = tl.full([_TILE, _TILE], INF, tl.float64)
            for step in range(n):
                subset = tl.load(chains + order[:, None] * n + step, order[:, None] < orders, 0)
                best = tl.minimum(
                    best, tl.load(totals + (block << n) * length + (subset * length + start + lane[None, :]))
                )
            paid += best * tl.load(weight + block * length + start + lane[None, :])
        cost += tl.sum(paid, 1)
    tl.debug_barrier()
    tl.store(costs + instance * orders + order, cost, order < orders)


@offer(variant=lambda totals, *_: str(totals.device))
def order_costs(totals: Tensor, weight: Tensor, chains: Tensor, costs: Tensor) -> Tensor:
    (instances, blocks, length), (orders, n) = weight.shape, chains.shape
    programs = instances * triton.cdiv(orders, _TILE.value)
    launch(orders_kernel, programs, SHAPE, totals, weight, chains, costs, blocks, length, orders, n)
    return costs


@kernel
def chain_kernel(
    unserved: kinds.Doubles,
    charges: kinds.Doubles,
    by_size: kinds.Ints,
    remaining: kinds.Doubles,
    orders: kinds.Longs,
    summed: tl.int32,
    tables: tl.int32,
    n: tl.int32,
) -> None:
    """A program takes one instance. `by_size` lists the subsets, the largest first."""
    instance, lane, subsets = tl.program_id(0).to(tl.int64), tl.arange(0, _SUBSETS), 1 << n
    table, left = unserved + instance * tables * subsets, remaining + instance * subsets
    stride, pairs = tl.where(tables > 1, subsets, 0), tables * subsets // 2
    for box in range(tl.where(summed != 0, 0, n)):
        for start in range(0, pairs, _SUBSETS):
            pair = start + lane
            without = table + pair + (pair >> box << box)
            tl.store(
                without, tl.load(without, pair < pairs) + tl.load(without + (1 << box), pair < pairs), pair < pairs
            )
        tl.debug_barrier()
    tl.store(left + subsets - 1, 0.0)
    first, count = tl.full([], 1, tl.int32), tl.full([], 1, tl.int32)
    for closed in range(1, n + 1):
        count = count * (n + 1 - closed) // closed
        tl.debug_barrier()
        for start in range(0, count, _SUBSETS):
            there = start + lane < count
            subset, least = (
                tl.load(by_size + first + start + lane, there, subsets - 1),
                tl.full([_SUBSETS], INF, tl.float64),
            )
            for box in range(n):
                outside = (subset >> box & 1) == 0
                paid = tl.load(table + box * stride + subset, outside, 0.0) * tl.load(charges + box)
                least = tl.minimum(least, paid + tl.load(left + subset + (1 << box), outside, INF))
            tl.store(left + subset, least, there)
        first += count
    tl.debug_barrier()
    boxes, opened = tl.arange(0, _TILE), tl.zeros([], tl.int32)
    for place in range(n):
        possible = (boxes < n) & ((opened >> boxes & 1) == 0)
        cost = tl.load(table + boxes * stride + opened, possible, 0.0) * tl.load(charges + boxes, possible, 0.0)
        cost += tl.load(left + opened + (1 << boxes), possible, INF)
        best = tl.min(tl.where(cost == tl.min(cost, 0), boxes, n), 0)
        tl.store(orders + instance * n + place, best.to(tl.int64))
        opened += 1 << best


@functools.lru_cache(maxsize=2)
def _by_size(n: int) -> np.ndarray:
    subsets = np.arange(2**n, dtype=np.int32)
    return np.argsort(-sum(subsets >> box & 1 for box in range(n)), kind="stable").astype(np.int32)


@offer(variant=lambda unserved, _, summed: (str(unserved.device), summed))
def cheapest_chain(unserved: Tensor, charges: Tensor, summed: bool) -> Tensor:
    (instances, tables, subsets), n = unserved.shape, len(charges)
    by_size = torch.from_numpy(_by_size(n)).to(unserved.device, non_blocking=True)
    remaining, orders = unserved.new_empty(instances, subsets), unserved.new_empty(instances, n, dtype=torch.int64)
    launch(chain_kernel, instances, SHAPE, unserved, charges, by_size, remaining, orders, int(summed), tables, n)
    return orders
