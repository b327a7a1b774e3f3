"""Twin of `torchpandora.learners.mixture`, for one box or k, and up to 16 candidates: one to a lane."""

import math
from typing import Any

import numpy as np
import torch

from .play import play_round
from .rounding import derive, unit
from .rows import INF, copy, fill, first_at_most, keep_smallest, smallest
from .runtime import Array, helper, kernel, launch
from .simd import (
    LANES,
    Pointer,
    at,
    bits,
    hmin,
    hsum,
    load,
    pointer,
    pointer_like,
    real,
    splat,
    store,
    vexp,
    where,
)

_LINES = 2 * LANES


@helper
def _line_costs(
    values: Pointer, order: Pointer, n: int, k: int, grid: Pointer, scale: float, kept: Pointer, out: Pointer
) -> None:
    """What each stop line would pay on this order."""
    price = dearest = real(values, INF)
    low = high = splat(values, INF)
    for j in range(k):
        kept[j] = INF
    for j in range(n):
        value = values[order[j]]
        if k == 1:
            price = min(price, value)
        elif value < dearest:
            price = keep_smallest(kept, k, value)
            dearest = kept[k - 1]
        if price < INF:
            cost = splat(values, real(values, j + 1) + price)
            low = where((load(grid, j * _LINES) * scale >= price) & (low >= INF), cost, low)
            high = where((load(grid, j * _LINES + LANES) * scale >= price) & (high >= INF), cost, high)
            if not bits((low >= INF) | (high >= INF)):
                break
    store(out, 0, where(low < INF, low, real(values, n) + price))
    store(out, LANES, where(high < INF, high, real(values, n) + price))


@kernel
def _mix(
    first: int,
    last: int,
    scratch: Array,
    standings: Array,
    lines: Array,
    tally: Array,
    values: Array,
    weight: Array,
    quota: Array,
    cheapest: Array,
    keys: Array,
    start: int,
    plans: Array,
    grid: Array,
    doubts: Array,
    margin: Array,
    rate: float,
    order: Array,
    limits: Array,
    picks: Array,
) -> None:
    _, rounds, samples, n = order.shape
    candidates, work = len(plans), pointer(scratch)
    standing, doubt, chance, loss = work, at(work, LANES), at(work, 2 * LANES), at(work, 3 * LANES)
    costs, kept = at(work, 4 * LANES), at(work, 4 * LANES + _LINES)
    copy(doubt, pointer(doubts), candidates)
    for b in range(first, last):
        fill(standing, LANES, INF)
        copy(standing, at(pointer(standings), b * candidates), candidates)
        totals = at(pointer(lines), b * _LINES)
        for r in range(rounds):
            here = b * rounds + r
            line, scale = first_at_most(totals, _LINES, smallest(totals, _LINES)), math.exp(tally[b, 1])
            behind = load(standing, 0) + load(doubt, 0) * margin[r]
            behind, eta = behind - hmin(behind), real(work, rate) / tally[b, 0]
            store(chance, 0, where(behind * eta < 60, vexp(behind * -eta), 0))
            total, key = hsum(load(chance, 0)), derive(keys[b], start + r)

            for s in range(samples):
                c, ladder, target = 0, chance[0], unit(derive(key, s)) * total
                while ladder < target and c < candidates - 1:
                    c += 1
                    ladder += chance[c]
                picks[b, r, s] = c
                mine, theirs = (here * samples + s) * n, (here * plans[c, 2] + min(s, plans[c, 2] - 1)) * n
                copy(at(pointer(order), mine), at(pointer_like(pointer(order), plans[c, 0]), theirs), n)
                stops = at(pointer(limits), mine)
                if plans[c, 1]:
                    copy(stops, at(pointer_like(work, plans[c, 1]), theirs), n)
                else:
                    for j in range(n):
                        stops[j] = grid[j, line] * scale
            if not weight[b, r] > 0:
                continue

            row, floor, amount = at(pointer(values), here * n), cheapest[b, r], weight[b, r]
            low = high = splat(work, 0)
            for c in range(candidates):
                theirs = here * plans[c, 2] * n
                boxes = at(pointer_like(pointer(order), plans[c, 0]), theirs)
                if plans[c, 1]:
                    play_round(row, boxes, at(pointer_like(work, plans[c, 1]), theirs), n, quota[b, r], kept, costs)
                    loss[c] = amount * (costs[0] - floor)
                else:
                    _line_costs(row, boxes, n, quota[b, r], pointer(grid), scale, kept, costs)
                    loss[c] = amount * (costs[line] - floor)
                    low, high = low + (load(costs, 0) - floor), high + (load(costs, LANES) - floor)
            low, high = load(totals, 0) + low * amount, load(totals, LANES) + high * amount
            least = min(hmin(low), hmin(high))
            store(totals, 0, low - least)
            store(totals, LANES, high - least)

            after = behind + load(loss, 0)
            best = hmin(after)
            mixed = best - math.log(hsum(vexp((best - after) * eta)) / total) / eta
            tally[b, 0] += max(hsum(load(chance, 0) * load(loss, 0)) / total - mixed, real(work, 0))
            tally[b, 2] += 1
            tally[b, 1] += (math.log1p(floor) - tally[b, 1]) / tally[b, 2]
            after = load(standing, 0) + load(loss, 0)
            store(standing, 0, after - hmin(after))
        copy(at(pointer(standings), b * candidates), standing, candidates)


def mix(state: Any, shown: Any, draws: Any, plans: Any, rule: Any, out: Any) -> None:
    """The arguments of `_mix` in groups. `plans` are (order, limits or None), each [instances, rounds, 1 or S, n].

    The kernel gets the plans' addresses: stacking them would copy more than it computes.
    """
    if len(plans) > LANES:
        raise ValueError(f"the mixture kernel takes at most {LANES} candidates")
    held = [(o.to(torch.int32).contiguous(), None if s is None else s.contiguous()) for o, s in plans]
    table = np.array([(o.data_ptr(), 0 if s is None else s.data_ptr(), o.shape[2]) for o, s in held], np.int64)
    instances, rounds, _, n = out[0].shape
    work = rounds * (300 + 10 * n * len(plans))
    launch(_mix, instances, work, 4 * LANES + _LINES + n, *state, *shown, *draws, table, *rule, *out)
