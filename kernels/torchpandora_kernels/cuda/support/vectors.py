"""Operations on one vector of boxes. Threads exchange entries through scratch memory, between barriers."""

from typing import Any

import triton
import triton.language as tl

from ...constants import MIXERS
from .known import BLOCK_GROWTH, GOLDEN, INF

_MIX_1, _MIX_2 = (tl.constexpr(word) for word in MIXERS)


@triton.jit
def derive(key: tl.tensor, counter: tl.tensor) -> Any:
    """Twin of `torchpandora.problem.randomness.derive`."""
    z = key.to(tl.uint64) + tl.cast(counter + 1, tl.int64).to(tl.uint64) * GOLDEN
    z = (z ^ (z >> 30)) * _MIX_1
    z = (z ^ (z >> 27)) * _MIX_2
    return z ^ (z >> 31)


@triton.jit
def unit(key: tl.tensor, dtype: tl.constexpr) -> Any:
    return ((key >> 41).to(tl.int32).to(dtype) + 0.5) * (1.0 / 8388608.0)


@triton.jit
def log_of_draw(draw: tl.tensor) -> Any:
    """The logarithm. A draw is a normal number, so in float32 half of the library's instructions are not needed."""
    if draw.dtype == tl.float32:
        bits = draw.to(tl.int32, bitcast=True)
        exponent = (bits - 0x3F3504F3) >> 23  # which leaves a factor between 1 / √2 and √2
        factor = (bits - (exponent << 23)).to(tl.float32, bitcast=True)
        ratio = (factor - 1.0) / (factor + 1.0)  # the logarithm is twice the atanh of this
        square = ratio * ratio
        series = ((square * 0.29787109 + 0.39980521) * square + 0.66666754) * square + 2.0
        log = exponent.to(tl.float32) * 0.6931471805599453 + ratio * series
    else:
        log = tl.log(draw)
    return log


@triton.jit
def any_lane(flags: tl.tensor) -> Any:
    """Keep it out of the test of a `while`, where Triton's compiler fails on it."""
    return tl.max(flags.to(tl.int32), 0) > 0


@triton.jit
def block_length(number: tl.tensor, longest: tl.tensor) -> Any:
    """Twin of `constants.block_length`."""
    length, most = tl.full([], 1, tl.int32), tl.minimum(number // BLOCK_GROWTH + 1, longest).to(tl.int32)
    while 2 * length <= most:
        length *= 2
    return length


@triton.jit
def ranks(keys: tl.tensor, scratch: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Each of the first n keys' place in the stable ascending order: the number of keys that go before it."""
    index = tl.arange(0, BLOCK)
    tl.debug_barrier()
    tl.store(scratch + index, tl.where(index < n, keys, INF))
    tl.debug_barrier()
    TILE: tl.constexpr = 16 if BLOCK == 16 else 32
    ahead, others = tl.zeros([BLOCK, TILE], tl.int32), scratch + tl.arange(0, TILE)[None, :] + 0 * index[:, None]
    # Read back, so that the layout of the tile does not spread to the work that made the keys.
    own = tl.load(scratch + index)[:, None]
    for start in range(0, n, TILE):
        ahead += tl.where(tl.load(others + start) < own, 1, 0)
    place = tl.sum(ahead, 1)
    # Equal keys share a place, which shows in the sum.
    if 2 * tl.sum(tl.where(index < n, place, 0), 0) != n * (n - 1):
        for other in range(n):
            place += tl.where((tl.load(scratch + other) == keys) & (other < index), 1, 0)
    return place


@triton.jit
def count_within(table: tl.tensor, shift: tl.tensor, bound: tl.tensor, SIZE: tl.constexpr) -> Any:
    """How many of a rising table's SIZE entries have entry + shift <= bound, by bisection in each lane."""
    count = tl.zeros((shift + bound).shape, tl.int32)
    for level in tl.static_range(1, 11):
        if SIZE >> level:
            count += tl.where(tl.load(table + count + ((SIZE >> level) - 1)) + shift <= bound, SIZE >> level, 0)
    return count + tl.where(tl.load(table + count) + shift <= bound, 1, 0)


@triton.jit
def append(kept: tl.tensor, count: tl.tensor) -> Any:
    """Where the `kept` lanes go in a list that holds `count` entries, and its new length."""
    flags = kept.to(tl.int32)
    return count + tl.cumsum(flags, 0) - flags, count + tl.sum(flags, 0)
