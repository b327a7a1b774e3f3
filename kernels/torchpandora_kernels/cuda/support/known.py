"""The shared constants, in the form that a Triton kernel may read.

In arithmetic with a tensor, put the constant on the right: Triton's interpreter cannot do it the other way round.
"""

import enum
from typing import Any

import triton.language as tl

from ... import constants

_VALUES = vars(constants) | {purpose.name: purpose for purpose in constants.Purpose} | {"INF": float("inf")}


def __getattr__(name: str) -> Any:
    if not name.isupper() or name not in _VALUES:
        raise AttributeError(name)
    value = _VALUES[name]
    return tl.constexpr(int(value) if isinstance(value, enum.IntEnum) else value)
