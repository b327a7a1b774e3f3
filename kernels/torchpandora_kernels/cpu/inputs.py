"""A stretch, as the kernels take it."""

from typing import NamedTuple

from numba.extending import register_jitable

from ..arguments import Stretch
from ..constants import block_length
from .compiler import inlined
from .runtime import Array
from .simd import Pointer, at, pointer

register_jitable(block_length)


class Shown(NamedTuple):
    weight: Array
    keys: Array
    start: int

    @classmethod
    def of(cls, stretch: Stretch) -> "Shown":
        return cls(stretch.weight.contiguous(), stretch.keys, stretch.start)


class Charges(NamedTuple):
    """Both are [instances or 1, rounds or 1, boxes]."""

    actual: Array
    foreseen: Array

    @classmethod
    def of(cls, stretch: Stretch) -> "Charges":
        return cls(*(table[(None,) * (3 - table.ndim)].contiguous() for table in (stretch.charges, stretch.foreseen)))


@inlined
def in_round(table: Array, b: int, r: int) -> Pointer:
    """The row of one of `Charges` for instance b in round r."""
    instances, rounds, n = table.shape
    return at(pointer(table), (min(b, instances - 1) * rounds + min(r, rounds - 1)) * n)
