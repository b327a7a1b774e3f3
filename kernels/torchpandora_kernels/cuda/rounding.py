"""Roundings of an on-chip x [boxes, positions]. Twins of `torchpandora.rounding`.

Nothing is sorted: a box's rank is the number of boxes that arrive before it.
"""

from typing import Any

import triton
import triton.language as tl


@triton.jit
def derive(key: tl.tensor, counter: tl.tensor) -> Any:
    z = key + (counter + 1).to(tl.uint64) * 0x9E3779B97F4A7C15
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


@triton.jit
def integrated_rate(x: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Half of each box's integrated Poisson rate, at the end of each position."""
    starts = tl.arange(0, BLOCK).to(x.dtype)[None, :]
    spans = tl.where(starts > 0, tl.log(1.0 + 1.0 / tl.maximum(starts, 1.0)), 0.0)
    return tl.cumsum((tl.cumsum(x, 1) - x) * spans + x * (1.0 - starts * spans), 1)


@triton.jit
def arrival_times(x: tl.tensor, rate: tl.tensor, key: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    index = tl.arange(0, BLOCK)
    draws = ((derive(key, index) >> 41).to(tl.int32).to(x.dtype) + 0.5) / 8388608.0
    target = -0.5 * tl.log(draws)
    passed = (rate < target[:, None]) & (index[None, :] < n)
    segment = tl.sum(passed.to(tl.int32), 1)
    rest = target - tl.max(tl.where(passed, rate, 0.0), 1)
    before = tl.sum(tl.where(passed, x, 0.0), 1)
    cell = tl.sum(tl.where(index[None, :] == segment[:, None], x, 0.0), 1)
    curve = cell * segment.to(x.dtype)
    y = tl.minimum(2.0 * rest / tl.maximum(before + tl.sqrt(before * before + 2.0 * curve * rest), 1e-30), 0.7)
    for _ in tl.static_range(2):
        grown = tl.exp(y) - 1.0
        miss = curve * (grown - y) + before * y - rest
        y = tl.minimum(tl.maximum(y - miss / tl.maximum(curve * grown + before, 1e-30), 0.0), 0.7)
    time = segment.to(x.dtype) * tl.exp(tl.where(segment < n, y, rest))
    return tl.where(index < n, 2.0 * tl.where(segment > 0, time, rest / tl.maximum(cell, 1e-30)), float("inf"))


@triton.jit
def store_cumulative(x: tl.tensor, out: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> None:
    index = tl.arange(0, BLOCK)
    mass = tl.where(index < n, -1e-7 * index.to(x.dtype), float("-inf"))
    t = tl.zeros([], tl.int32)
    while t < n:
        mass += tl.sum(tl.where(index[None, :] == t, x, 0.0), 1)
        box = tl.argmax(mass, 0)
        tl.store(out + t, box)
        mass = tl.where(index == box, float("-inf"), mass)
        t += 1
