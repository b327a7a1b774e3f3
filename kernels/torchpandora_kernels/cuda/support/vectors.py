"""Operations on one vector of boxes. Threads exchange entries through scratch memory, between barriers."""

from typing import Any

import triton
import triton.language as tl

from ...constants import MIXERS
from .groups import across, anyone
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
def block_length(number: tl.tensor, longest: tl.tensor) -> Any:
    """Twin of `constants.block_length`. A float without its mantissa is the power of two below it."""
    most = tl.minimum(number // BLOCK_GROWTH + 1, longest).to(tl.float32)
    return (most.to(tl.int32, bitcast=True) & 0x7F800000).to(tl.float32, bitcast=True).to(tl.int32)


@triton.jit
def ranks(keys: tl.tensor, scratch: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Each of the first n keys' place in the stable ascending order: the number of keys that go before it."""
    index = across(BLOCK, scratch)
    tl.debug_barrier()
    tl.store(scratch + index, tl.where(index < n, keys, INF))
    tl.debug_barrier()
    if len(scratch.shape) > 0:
        place = tl.zeros(keys.shape, tl.int32)
        for offset in tl.static_range(BLOCK):
            place += tl.where(tl.load(scratch + offset) < keys, 1, 0)
    else:
        # Each thread reads four at once. Its own is read back, so that this layout does not spread to their making.
        others, own = scratch + tl.arange(0, 4)[None, :] + 0 * index[:, None], tl.load(scratch + index)[:, None]
        ahead = tl.zeros([BLOCK, 4], tl.int32)
        for _ in range(0, n, 32):
            for offset in tl.static_range(0, 32 if BLOCK > 32 else BLOCK, 4):
                ahead += tl.where(tl.load(others + offset) < own, 1, 0)
            others += 32
        place = tl.sum(ahead, 1)
    # Equal keys share a place, which shows in the sum.
    if anyone(2 * tl.sum(tl.where(index < n, place, 0), 0) != n * (n - 1)):
        for other in range(n):
            place += tl.where((tl.load(scratch + other) == keys) & (other < index), 1, 0)
    return place


@triton.jit
def first_largest(keys: tl.tensor) -> Any:
    """`tl.argmax`. A warp reduces integers in one instruction, and floats sort as these do, −0 apart."""
    if len(keys.shape) == 1 and keys.dtype == tl.float32:
        bits = keys.to(tl.int32, bitcast=True)
        bits ^= bits >> 31 & 0x7FFFFFFF
        first = tl.min(tl.where(bits == tl.max(bits, 0), tl.arange(0, keys.shape[0]), keys.shape[0]), 0)
    else:
        first = tl.argmax(keys, 0)
    return first


@triton.jit
def count_within(table: tl.tensor, shift: tl.tensor, bound: tl.tensor, SIZE: tl.constexpr) -> Any:
    """How many of a rising table's SIZE entries have entry + shift <= bound, by bisection in each lane."""
    count = tl.zeros((shift + bound).shape, tl.int32)
    inside = tl.load(table + count + (SIZE - 1)) + shift > bound
    for level in tl.static_range(1, 11):
        if SIZE >> level:
            entry = tl.load(table + count + ((SIZE >> level) - 1), inside, 0.0)
            count += tl.where(entry + shift <= bound, SIZE >> level, 0)
    return tl.where(inside, count, SIZE)


@triton.jit
def append(kept: tl.tensor, count: tl.tensor) -> Any:
    """Where the `kept` lanes go in a list that holds `count` entries, and its new length."""
    flags = kept.to(tl.int32)
    return count + tl.cumsum(flags, 0) - flags, count + tl.sum(flags, 0)
