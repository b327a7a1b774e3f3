"""Twin of `torchpandora.learners.experts.thompson.hit_rates`."""

import math

from torch import Tensor, int32

from ...arguments import Beliefs, Counts, Outcome, Stretch, offer
from ...constants import CERTAIN, ERFINV_CENTRE, ERFINV_TAIL, LOG_STEPS, OPENED, Purpose
from ...records import Totals
from ..problem.constraints import Rule, clear, has_rule, rule_of, shelf_for, shelf_size, shelve, take
from ..problem.inputs import Shown, Table, in_round
from ..problem.randomness import derive, uniform_lanes
from ..support.compiler import inlined, kernel
from ..support.rows import INF, SORT_VECTORS, argsort, fill, first_at_most, smallest
from ..support.runtime import Array, Arrays, launch, padded
from ..support.simd import LANES, Lanes, as_whole, at, fma, load, load_within, pointer, real, store, vlog, vsqrt, where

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
def _draw(
    first: int, last: int, scratch: Array, shapes: Array, means: Table, later: Array, shown: Shown, out: Array
) -> None:
    _, rounds, samples, n = out.shape
    size, centres = padded(n), pointer(scratch)
    spreads, rates = at(centres, size), at(centres, 2 * size)
    for b in range(first, last):
        fixed = means.round_stride == 0
        for i in range(n):
            centres[i], spreads[i] = 1 - 1 / (9 * shapes[b, i]), 1 / (3 * math.sqrt(shapes[b, i]))
            fixed &= shapes[b, i] >= CERTAIN
        for r in range(rounds):
            for s in range(samples):
                if fixed and r + s:
                    for i in range(n):
                        out[b, r, s, i] = out[b, 0, 0, i]
                    continue
                key = derive(derive(derive(shown.keys[b], _ORDER), shown.start + r), s)
                for i in range(0, size, LANES):
                    root = fma(_normal(uniform_lanes(rates, key, i)), load(spreads, i), load(centres, i))
                    store(rates, i, 0 - root * root * root * load_within(in_round(means, b, r), i, n, 0))
                if len(later):
                    fill(at(rates, n), size - n, INF)
                    best = first_at_most(rates, size, smallest(rates, size))
                    for i in range(n):
                        rates[i] *= later[b, i]
                    rates[best] = -INF
                argsort(rates, n, at(rates, size), at(pointer(out), ((b * rounds + r) * samples + s) * n))


@offer()
def draw_orders(beliefs: Beliefs, stretch: Stretch) -> Tensor:
    instances, rounds, n = stretch.values.shape
    out = beliefs.mean.new_empty(instances, rounds, stretch.samples, n, dtype=int32)
    work, scratch = rounds * stretch.samples * 10 * n, (3 + SORT_VECTORS) * padded(n)
    inputs = beliefs.gamma_shape, Table.of(beliefs.mean), beliefs.later, Shown.of(stretch)
    launch(_draw, instances, work, scratch, *inputs, out)
    return out


@kernel
def _count(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    rule: Rule,
    outcome: Arrays,
    floor: Array,
    before: Arrays,
    counts: Arrays,
) -> None:
    _, rounds, n = values.shape
    seen = pointer(scratch)
    chosen = as_whole(at(seen, padded(n)))
    for b in range(first, last):
        selections = total = 0
        for i in range(n):
            selections, total = selections + before.selected[b, i], total + before.log_values[b, i]
        for r in range(rounds):
            shelf, traced = shelf_for(rule, b * rounds + r, at(seen, 2 * padded(n))), len(outcome.order) > 0
            clear(shelf)
            price, opened = real(seen, INF), int(outcome.totals[b, r, 0, OPENED]) if traced else n
            fill(seen, padded(n), INF)
            for j in range(opened):
                box = outcome.order[b, r, j] if traced else j
                seen[box] = values[b, r, box]
                price = shelve(shelf, box, seen[box], price)
            if price < INF:
                for j in range(opened):
                    counts.opened[b, outcome.order[b, r, j] if traced else j] += 1
                for j in range(take(shelf, seen, n, price, chosen)):
                    size = int(real(seen, LOG_STEPS) * math.log1p(max(seen[chosen[j]] - floor[b], real(seen, 0))))
                    counts.hits[b, chosen[j]] += size * selections <= total
                    counts.selected[b, chosen[j]] += 1
                    counts.log_values[b, chosen[j]] += size


@offer(lambda counts, stretch, *_: has_rule(stretch))
def count_hits(counts: Counts, stretch: Stretch, outcome: Outcome | None, before: Counts, floor: Tensor) -> Counts:
    values, rule = stretch.values.contiguous(), rule_of(stretch)
    instances, rounds, n = values.shape
    outcome = outcome or Outcome(Totals.empty(values, 0, 0, 0), values.new_empty(0, 0, 0, dtype=int32))
    scratch = shelf_size(rule) + 2 * padded(n)
    launch(_count, instances, 4 * rounds * n, scratch, values, rule, outcome, floor, before, counts)
    return counts
