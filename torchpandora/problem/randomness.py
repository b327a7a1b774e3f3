"""Counter-based random numbers: a draw is a hash of (seed, instance, purpose, round, sample, index).

The hash is SplitMix64 (Steele, Lea and Flood 2014) in wrapping int64 arithmetic. The kernels repeat it bit
for bit, so every back end sees the same draws.
"""

import enum
import math

import torch
from torch import Tensor


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


class Purpose(enum.IntEnum):
    """Stored learners depend on these numbers: add, never renumber."""

    ROUNDING = 1
    STOPPING = 2
    MIXTURE = 3
    EXPLORATION = 4
    SHUFFLE = 5
    STREAM = 6
    ORDER = 7


def derive(keys: Tensor, counter: Tensor | int) -> Tensor:
    """The `counter`-th output of the generators seeded with `keys`; the two broadcast."""
    step = (counter + 1) * _signed(0x9E3779B97F4A7C15)
    z = keys + (_signed(step) if isinstance(step, int) else step)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        # The mask makes torch's signed shift a logical one.
        z ^= (z >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if factor > 1:
            z *= _signed(factor)
    return z


def instance_keys(seed: int, instances: Tensor) -> Tensor:
    return derive(derive(torch.full_like(instances, _signed(seed)), 0), instances)


def unit(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """A uniform number in (0, 1) from each key's top 23 bits: exact in float32, so types agree."""
    return (keys >> 41).bitwise_and_(2**23 - 1).to(dtype).add_(0.5).mul_(2.0**-23)


def uniform(keys: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """[...] keys -> [..., count] uniform draws."""
    return unit(derive(keys[..., None], torch.arange(count, device=keys.device)), dtype)


def normal(keys: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    return math.sqrt(2) * torch.erfinv(2 * uniform(keys, count, dtype) - 1)


def permutation(keys: Tensor, count: int) -> Tensor:
    """[...] keys -> [..., count], a uniformly random order each."""
    return derive(keys[..., None], torch.arange(count, device=keys.device)).argsort(-1)
