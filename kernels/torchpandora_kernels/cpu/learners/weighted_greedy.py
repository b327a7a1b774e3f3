"""Twin of `torchpandora.learners.experts.fitted.weighted_greedy`. Scores are negated, so that the least is the best."""

from torch import Tensor, int32

from ...arguments import Serving, WeightedRounds, offer
from ...constants import FALLBACK, SPENT
from ..support.compiler import helper, inlined, kernel
from ..support.rows import INF, SORT_VECTORS, argsort, copy, fill, first_at_most, smallest
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, Pointer, as_whole, at, fma, load, load_within, pointer, real, store, vmax, where


@inlined
def _move(row: Pointer, costs: Pointer, n: int, weight: float, before: float, after: float, sums: Pointer) -> None:
    """Bring the gains and the costs in `sums` up to date with one round's new level."""
    spent = at(sums, padded(n))
    for i in range(0, n, LANES):
        values = load_within(row, i, n, 1)
        store(sums, i, fma(vmax(after - values, 0) - vmax(before - values, 0), weight, load(sums, i)))
        store(spent, i, fma(load_within(costs, i, n, 0), weight * (after - before), load(spent, i)))


@helper
def _fit(
    rows: Pointer,
    costs: Pointer,
    weights: Pointer,
    prior: Pointer,
    shape: tuple[int, int],
    serving: Serving,
    spare: Pointer,
    order: Pointer,
) -> None:
    (length, n), size, going = shape, padded(shape[1]), 0
    gains, spent, bonus, scores = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)
    levels = at(spare, (4 + SORT_VECTORS) * size)
    alive, depth = as_whole(at(levels, length)), min(serving.depth, n - 1)
    fill(gains, 2 * size, 0.0)
    for s in range(length):
        if weights[s] > 0:
            alive[going], levels[going], going = s, 1, going + 1
            _move(at(rows, s * n), at(costs, s * n), n, weights[s], real(rows, 0), real(rows, 1), gains)
    for i in range(size):
        bonus[i] = FALLBACK * gains[i] + serving.novelty if i < n else 0

    place = 0
    while True:
        for i in range(0, size, LANES):
            rate = (vmax(load(gains, i), 0) + load(bonus, i)) / (vmax(load(spent, i), 0) + load_within(prior, i, n, 1))
            store(scores, i, where(load(bonus, i) > 0, 0 - rate, INF))
        if place == depth or not going:
            break
        box, kept = first_at_most(scores, size, smallest(scores, size)), 0
        order[place], bonus[box], place = box, 0, place + 1
        for j in range(going):
            s, level = alive[j], levels[j]
            if rows[s * n + box] < level:
                after = level - real(rows, serving.share) * (level - rows[s * n + box])
                _move(at(rows, s * n), at(costs, s * n), n, weights[s], level, after, gains)
                level = after
            alive[kept], levels[kept] = s, level
            kept += level > SPENT
        going = kept
    argsort(scores, n, at(spare, 4 * size), as_whole(gains))
    copy(at(order, place), as_whole(gains), n - place)


@kernel
def _fit_all(
    first: int, last: int, scratch: Array, weights: Array, past: WeightedRounds, serving: Serving, orders: Array
) -> None:
    (_, fits, length), (_, priors, n) = weights.shape, past.prior.shape
    for fit in range(first, last):
        b = fit // fits
        rows, costs = at(pointer(past.rows), b * length * n), at(pointer(past.costs), b * length * n)
        prior, own = at(pointer(past.prior), (fit if priors > 1 else b) * n), at(pointer(weights), fit * length)
        _fit(rows, costs, own, prior, (length, n), serving, pointer(scratch), at(pointer(orders), fit * n))


@offer()
def weighted_greedy(past: WeightedRounds, serving: Serving) -> Tensor:
    (instances, fits, length), n = past.weights.shape, past.rows.shape[2]
    orders = past.rows.new_empty(instances, fits, n, dtype=int32)
    scratch = (4 + SORT_VECTORS) * padded(n) + 2 * length
    launch(_fit_all, instances * fits, length * padded(n) // 2, scratch, past.weights, past, serving, orders)
    return orders
