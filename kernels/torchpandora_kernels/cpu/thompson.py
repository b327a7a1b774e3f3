"""Twin of `torchpandora.learners.orders.thompson`."""

import math

from torch import Tensor, int32

from ..arguments import Outcome, Stretch, offer
from ..constants import ERFINV_CENTRE, ERFINV_TAIL, LOG_STEPS, Purpose
from .compiler import inlined, kernel
from .draws import derive
from .rows import INF, SORT_VECTORS, argsort, fill
from .runtime import Array, launch, padded
from .selection import Rule, clear, has_rule, rule_of, shelf_for, shelf_size, shelve, take
from .simd import LANES, Lanes, as_whole, at, fma, load, pointer, real, store, uniform_lanes, vlog, vsqrt, where

_ORDER = int(Purpose.ORDER)


@inlined
def _normal(draws: Lanes) -> Lanes:
    w = 0 - vlog(4 * draws * (1 - draws))
    near, far = w - 2.5, vsqrt(where(w > 0, w, 0)) - 3
    centre = tail = 0 * w
    for j in range(len(ERFINV_CENTRE)):
        centre, tail = fma(centre, near, ERFINV_CENTRE[j]), fma(tail, far, ERFINV_TAIL[j])
    return where(w < 5, centre, tail) * (2 * draws - 1) * math.sqrt(2)


@kernel
def _draw(first: int, last: int, scratch: Array, beliefs: Array, keys: Array, start: int, out: Array) -> None:
    _, rounds, samples, n = out.shape
    size, centres = padded(n), pointer(scratch)
    spreads, scales, rates = at(centres, size), at(centres, 2 * size), at(centres, 3 * size)
    for b in range(first, last):
        for i in range(n):
            shape = beliefs[b, 1, i]
            centres[i], spreads[i] = 1 - 1 / (9 * shape), 1 / (3 * math.sqrt(shape))
            scales[i] = -beliefs[b, 0, i]
        for r in range(rounds):
            for s in range(samples):
                key = derive(derive(derive(keys[b], _ORDER), start + r), s)
                for i in range(0, size, LANES):
                    root = fma(_normal(uniform_lanes(rates, key, i)), load(spreads, i), load(centres, i))
                    store(rates, i, root * root * root * load(scales, i))
                argsort(rates, n, at(rates, size), at(pointer(out), ((b * rounds + r) * samples + s) * n))


@offer()
def draw_orders(beliefs: Tensor, stretch: Stretch) -> Tensor:
    instances, rounds, n = stretch.values.shape
    out = beliefs.new_empty(instances, rounds, stretch.samples, n, dtype=int32)
    work, scratch = rounds * stretch.samples * 10 * n, (4 + SORT_VECTORS) * padded(n)
    launch(_draw, instances, work, scratch, beliefs, stretch.keys, stretch.start, out)
    return out


@kernel
def _count(first: int, last: int, scratch: Array, values: Array, rule: Rule, outcome: Outcome, counts: Array) -> None:
    _, rounds, n = values.shape
    seen = pointer(scratch)
    chosen = as_whole(at(seen, padded(n)))
    for b in range(first, last):
        selections = total = 0
        for i in range(n):
            selections, total = selections + counts[b, 0, 2, i], total + counts[b, 0, 3, i]
        for r in range(rounds):
            shelf, traced = shelf_for(rule, b * rounds + r, at(seen, 2 * padded(n))), len(outcome.order) > 0
            clear(shelf)
            price, opened = real(seen, INF), int(outcome.totals[b, r, 0, 1]) if traced else n
            fill(seen, padded(n), INF)
            for j in range(opened):
                box = outcome.order[b, r, j] if traced else j
                seen[box] = values[b, r, box]
                price = shelve(shelf, box, seen[box], price)
            if price < INF:
                for j in range(opened):
                    counts[b, 1, 0, outcome.order[b, r, j] if traced else j] += 1
                for j in range(take(shelf, seen, n, price, chosen)):
                    size = int(real(seen, LOG_STEPS) * math.log1p(seen[chosen[j]]))
                    counts[b, 1, 1, chosen[j]] += size * selections <= total
                    counts[b, 1, 2, chosen[j]] += 1
                    counts[b, 1, 3, chosen[j]] += size


@offer(lambda counts, stretch, outcome: has_rule(stretch))
def count_hits(counts: Tensor, stretch: Stretch, outcome: Outcome | None) -> Tensor:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    outcome = outcome or Outcome(values.new_empty(0, 0, 0, 0), values.new_empty(0, 0, 0, dtype=int32))
    launch(
        _count,
        instances,
        4 * rounds * n,
        shelf_size(rule_of(stretch)) + 2 * padded(n),
        values,
        rule_of(stretch),
        outcome,
        counts,
    )
    return counts
