"""Twin of `torchpandora.problem.randomness`."""

import numpy as np

from ..constants import GOLDEN, MIXERS
from .compiler import inlined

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
