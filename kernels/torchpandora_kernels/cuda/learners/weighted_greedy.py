"""Twin of `torchpandora.learners.experts.fitted.weighted_greedy`, one fit to a program and one box to a lane."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Serving, WeightedRounds, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import FALLBACK, SPENT
from ..support.launch import ROW, launch, row_shape, row_variant
from ..support.vectors import append


class Sizes(NamedTuple):
    fits: tl.int32
    length: tl.int32
    n: tl.int32
    priors: tl.int32  # of an instance


@triton.jit
def _moves(
    rows: tl.tensor,
    costs: tl.tensor,
    weights: tl.tensor,
    moved: tl.tensor,
    pairs: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
) -> Any:
    """What the rounds that are listed as `moved` add to the gains and the costs. `pairs` has their two levels."""
    box = tl.arange(0, BLOCK)
    gains, spent = tl.zeros([BLOCK], rows.dtype.element_ty), tl.zeros([BLOCK], rows.dtype.element_ty)
    tl.debug_barrier()
    for entry in range(count):
        row, before, after = tl.load(moved + entry), tl.load(pairs + 2 * entry), tl.load(pairs + 2 * entry + 1)
        values, weight = tl.load(rows + row * n + box, box < n, 1.0), tl.load(weights + row)
        gains += weight * (tl.maximum(after - values, 0.0) - tl.maximum(before - values, 0.0))
        spent += weight * (after - before) * tl.load(costs + row * n + box, box < n, 0.0)
    tl.debug_barrier()
    return gains, spent


@kernel
def weighted_kernel(
    past: WeightedRounds,
    serving: Serving,
    sizes: Sizes,
    orders: kinds.Ints,
    scratch: kinds.Reals,
    lists: kinds.Ints,
    BLOCK: tl.constexpr,
) -> None:
    fit, index, n, length = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), sizes.n, sizes.length
    instance = fit // sizes.fits
    rows, costs = past.rows + instance * length * n, past.costs + instance * length * n
    weights, levels, alive = past.weights + fit * length, scratch + fit * 3 * length, lists + fit * 2 * length
    pairs, moved, going = levels + length, alive + length, tl.zeros([], tl.int32)
    prior = tl.load(past.prior + tl.where(sizes.priors > 1, fit, instance) * n + index, index < n, 1.0)
    for start in range(0, length, BLOCK):
        counted = tl.load(weights + start + index, start + index < length, 0.0) > 0
        entry, going = append(counted, going)
        tl.store(alive + entry, start + index, counted)
        tl.store(levels + entry, 1.0, counted)
        tl.store(pairs + 2 * entry, 0.0, counted)
        tl.store(pairs + 2 * entry + 1, 1.0, counted)
    gains, spent = _moves(rows, costs, weights, alive, pairs, going, n, BLOCK)
    bonus, places = tl.where(index < n, gains * FALLBACK + tl.full([], serving.novelty, gains.dtype), 0.0), index

    for place in range(n):
        rate = (tl.maximum(gains, 0.0) + bonus) / (tl.maximum(spent, 0.0) + prior)
        box = tl.argmax(tl.where(bonus > 0, rate, -1.0), 0)
        places, bonus = tl.where(index == box, place, places), tl.where(index == box, 0.0, bonus)
        if place < serving.depth:
            count = tl.zeros([], tl.int32)
            for start in range(0, going, BLOCK):
                there = start + index < going
                row, level = tl.load(alive + start + index, there, 0), tl.load(levels + start + index, there, 0.0)
                fall = level - tl.load(rows + row * n + box, level > SPENT, 1.0)
                after = level - tl.full([], serving.share, level.dtype) * fall
                entry, count = append(fall > 0, count)
                tl.store(levels + start + index, after, fall > 0)
                tl.store(moved + entry, row, fall > 0)
                tl.store(pairs + 2 * entry, level, fall > 0)
                tl.store(pairs + 2 * entry + 1, after, fall > 0)
            more_gains, more_spent = _moves(rows, costs, weights, moved, pairs, count, n, BLOCK)
            gains, spent = gains + more_gains, spent + more_spent
    tl.store(orders + fit * n + places, index, index < n)


@offer(lambda past, _: past.rows.shape[2] <= ROW, lambda past, _: row_variant(past.rows))
def weighted_greedy(past: WeightedRounds, serving: Serving) -> Tensor:
    (instances, fits, length), (_, priors, n) = past.weights.shape, past.prior.shape
    orders = past.rows.new_empty(instances, fits, n, dtype=torch.int32)
    room = past.rows.new_empty(instances, fits, 3, length), orders.new_empty(instances, fits, 2, length)
    launch(
        weighted_kernel, instances * fits, row_shape(n), past, serving, Sizes(fits, length, n, priors), orders, *room
    )
    return orders
