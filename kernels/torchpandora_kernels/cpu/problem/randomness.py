"""Twin of `torchpandora.problem.randomness`."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...constants import GOLDEN, MIXERS
from ..support.compiler import inlined
from ..support.simd import LANES, Vector, broadcast, constant_like, load_vector

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)
_GOLDEN, _MIX_1, _MIX_2 = (np.uint64(word) for word in (GOLDEN, *MIXERS))


@inlined
def derive(key: int, counter: int) -> int:
    z = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@inlined
def unit(key: int) -> float:
    return (np.float32(np.int32((key >> 41) & 0x7FFFFF)) + np.float32(0.5)) * np.float32(2.0**-23)  # type: ignore[return-value]


def _uniform(builder: Any, keys: Any, counters: Any, real: Any) -> Any:
    """`unit(derive(key, counter))` in each lane."""

    def each(word: int) -> Any:
        return ir.Constant(_WORDS, [word] * LANES)

    z = builder.add(keys, builder.mul(builder.add(counters, each(1)), each(GOLDEN)))
    for shift, factor in zip((30, 27), MIXERS, strict=True):
        z = builder.mul(builder.xor(z, builder.lshr(z, each(shift))), each(factor))
    # The last step of the hash leaves the top 31 bits alone, and only 23 are used.
    top = builder.trunc(builder.lshr(z, each(41)), ir.VectorType(ir.IntType(32), LANES))
    draws = builder.sitofp(top, ir.VectorType(real, LANES))
    return builder.fmul(builder.fadd(draws, constant_like(draws, 0.5)), constant_like(draws, 2.0**-23))


@intrinsic
def uniform_lanes(_: Any, like: Any, key: Any, first: Any) -> Any:
    """Draws `first` to `first` + 15 of one key, in the element type of the pointer `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counters = builder.add(broadcast(builder, args[2]), ir.Constant(_WORDS, list(range(LANES))))
        return _uniform(builder, broadcast(builder, args[1]), counters, context.get_value_type(like.dtype))

    return Vector(like.dtype)(like, types.int64, types.int64), emit


@intrinsic
def uniform_of_each(_: Any, like: Any, keys: Any, counter: Any) -> Any:
    """Draw number `counter` of each of the 16 keys at a pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        each = load_vector(builder, args[1], _WORD(0), _WORD)
        return _uniform(builder, each, broadcast(builder, args[2]), context.get_value_type(like.dtype))

    return Vector(like.dtype)(like, keys, types.int64), emit
