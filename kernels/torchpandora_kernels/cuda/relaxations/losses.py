"""Twins of `torchpandora.relaxations.one_box` and `.quota`. Each gives a value, a gap and minus a subgradient."""

from typing import Any

import triton
import triton.language as tl

from ..projection.solver import cells
from ..support.groups import across, next_turn, only
from ..support.known import BISECTIONS, FEW_BISECTIONS, INF, LOOSE, SHORT32, SHORT64
from ..support.vectors import count_within


@triton.jit
def _nearly_one(dtype: tl.constexpr) -> Any:
    return 1.0 - tl.full([], SHORT32 if dtype == tl.float32 else SHORT64, dtype)


@triton.jit
def one_box_level(
    mass: tl.tensor,
    times: tl.tensor,
    excess: tl.tensor,
    plain: tl.tensor,
    slots: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> Any:
    """The least λ at which the cells with time + excess <= λ hold mass 1. Each trial moves an end onto a cell."""
    low, high = tl.load(times), tl.load(times + slots - 1)
    rows, turn = mass - 1 + across(BOXES, mass) * SLOTS, next_turn(0, low < high)
    while turn > 0:
        middle = tl.sqrt(low * high)
        going = low < high  # a member that is done looks at no cell
        middle = only(going, tl.where((middle >= low) & (middle < high), middle, low), 0.0)
        if plain != 0:
            # The times are 1, 2, 3 and so on. The test is the one that the search makes, so rounding cannot differ.
            nearest = tl.floor(middle + 0.5 - excess)
            last = tl.maximum(tl.where(excess + nearest > middle, nearest - 1, nearest), 0.0)
            count, following = last.to(tl.int32), last + 1
        else:
            count = count_within(times, excess, middle, SLOTS)
            last, following = tl.load(times - 1 + count, count > 0), tl.load(times + count, count < slots, INF)
        there = count > 0
        enough = tl.sum(tl.load(rows + count, there, 0.0), 0) >= _nearly_one(excess.dtype)
        if len(enough.shape) > 0:
            # Either end is the extreme of some cells, and the greatest is the least of their negatives.
            ends = tl.where(enough, tl.where(there, -excess - last, -low), excess + following)
            end = tl.min(ends, 0)
            low, high = tl.where(going & ~enough, tl.minimum(end, high), low), tl.where(going & enough, -end, high)
        elif enough:
            high = tl.max(tl.where(there, excess + last, low), 0)
        else:
            low = tl.minimum(tl.min(excess + following, 0), high)
        turn = next_turn(turn, low < high)
    return high


@triton.jit
def _cuts(capacity: tl.tensor, parts: tl.tensor, k: tl.tensor, groups: tl.tensor, SLOTS: tl.constexpr) -> Any:
    """y [slots], and the α of a tight cut, by Newton's method from above: at most k passes for each part."""
    y = tl.full([SLOTS], 1, capacity.dtype)
    threshold, share, tight = y, 0 * y, tl.zeros([SLOTS], tl.int32)
    for part in range(groups):
        inside, quota = tl.where(parts[:, None] == part, capacity, 0.0), tl.load(k + part)
        passes = quota + 1
        while passes > 0:
            small = inside < y[None, :]
            room = quota.to(y.dtype) - tl.sum(tl.where(small, 0.0, 1.0), 0)
            following = tl.sum(tl.where(small, inside, 0.0), 0) / tl.maximum(room, 1.0)
            lower = (room > 0) & (following < y * _nearly_one(y.dtype))
            threshold, share = tl.where(lower, y, threshold), tl.where(lower, 1 / tl.maximum(room, 1.0), share)
            y, tight = tl.where(lower, following, y), tl.where(lower, part, tight)
            passes = tl.where(tl.max(lower.to(tl.int32), 0) > 0, passes - 1, 0)
    return y, tl.where((capacity < threshold[None, :]) & (parts[:, None] == tight[None, :]), share[None, :], 0.0)


@triton.jit
def _reply(x: tl.tensor, worth: tl.tensor, quota: tl.tensor, floor: tl.tensor, gap: tl.tensor) -> Any:
    """The fractional knapsack on x, which is 0 outside one part: its w, and its level in [floor, 0]."""
    low, high = floor, 0 * floor
    for _ in range(tl.where(floor < 0, tl.where(gap < LOOSE, BISECTIONS, FEW_BISECTIONS), 0)):
        middle = (low + high) / 2
        enough = tl.sum(tl.where(worth >= -middle, x, 0.0)) >= quota * _nearly_one(x.dtype)
        low, high = tl.where(enough, low, middle), tl.where(enough, middle, high)
    sure, most = tl.sum(tl.where(worth >= -low, x, 0.0), 1), tl.sum(tl.where(worth >= -high, x, 0.0), 1)
    share = (quota - tl.sum(sure, 0)) / tl.maximum(tl.sum(most - sure, 0), 1e-12)
    return sure + (most - sure) * tl.minimum(tl.maximum(share, 0.0), 1.0), high


@triton.jit
def relax_quota(
    x: tl.tensor,
    mass: tl.tensor,
    gain: tl.tensor,
    cuts: tl.tensor,
    times: tl.tensor,
    values: tl.tensor,
    chosen: tl.tensor,
    dearest: tl.tensor,
    parts: tl.tensor,
    k: tl.tensor,
    groups: tl.tensor,
    far: tl.tensor,
    gap: tl.tensor,
    budget: tl.tensor,
    slots: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> Any:
    """The value above the cheapest price, and its gap. The first four are matrices in scratch memory."""
    slot, grid = tl.arange(0, SLOTS), cells(BOXES, SLOTS, x)
    waits = tl.load(times + slot + 1, slot + 1 < slots, 0.0) - tl.load(times + slot, slot + 1 < slots, 0.0)
    cost = tl.where(parts >= 0, tl.minimum(tl.maximum(values - dearest, -far), far), far)
    start = tl.load(times + slots - 1) - tl.sum(tl.where(chosen, cost, 0.0), 0)
    w = (chosen | ((values == 0) & (parts >= 0))).to(cost.dtype)
    rank, horizon = 0 * far, tl.load(times + slots - 1)
    for part in range(groups):
        rank += tl.load(k + part).to(cost.dtype)
    for part in range(groups):
        inside, delay = parts == part, 1 / tl.sqrt(rank)
        if tl.max(tl.where(inside, dearest, 0.0), 0) > 0:
            first = (delay * (horizon - tl.load(times + slot, slot < slots, 0.0)))[None, :] - cost[:, None]
            held = tl.where(inside[:, None], tl.load(x + grid), 0.0)
            w = tl.where(inside, _reply(held, first, tl.load(k + part).to(cost.dtype), -delay * horizon, gap)[0], w)
    beta, upper, lower = 0 * far, far + INF, far - INF
    step = tl.zeros([], tl.int32)
    while step < budget:
        rate = 4 / (step + 4).to(cost.dtype)
        y, cut = _cuts(tl.minimum(tl.load(mass + grid), w[:, None]), parts, k, groups, SLOTS)
        alpha = tl.load(cuts + grid, step > 0, 0.0)
        alpha += rate * (cut * waits[None, :] - alpha)
        tl.store(cuts + grid, alpha)
        beta += rate * (tl.sum(tl.where(y >= 1, waits, 0.0), 0) - beta)
        worth = tl.cumsum(alpha, 1, reverse=True) - cost[:, None]
        value, bound = start - tl.sum(y * waits, 0) + tl.sum(cost * w, 0), start - beta
        reply, levels = 0 * w, 0 * w
        for part in range(groups):
            inside, quota = parts == part, tl.load(k + part).to(cost.dtype)
            surcharge = tl.minimum(tl.max(tl.where(inside, dearest, 0.0), 0), far)
            own, level = _reply(tl.where(inside[:, None], tl.load(x + grid), 0.0), worth, quota, -surcharge, gap)
            value += surcharge * tl.maximum(tl.sum(tl.where(inside, w, 0.0), 0) - quota, 0.0)
            reply, levels, bound = reply + own, tl.where(inside, level, levels), bound + quota * level
        worth = tl.maximum(worth + levels[:, None], 0.0)
        upper, bound = tl.minimum(upper, value), bound - tl.sum(tl.load(x + grid) * worth)
        if bound > lower:
            lower = bound
            tl.store(gain + grid, worth)
        tl.debug_barrier()
        w += (reply - w) * (4 / (step + 5).to(cost.dtype))
        step = tl.where(upper - lower <= gap * upper, budget, step + 1)
    return upper, tl.maximum(upper - lower, 0.0)
