"""Counter-based random numbers: a draw is a hash of (seed, instance, purpose, round, sample, index).

The hash is SplitMix64 (Steele, Lea and Flood 2014) in wrapping int64 arithmetic. The kernels repeat it bit
for bit, so every back end sees the same draws.
"""

import math

import torch
from torch import Tensor

from torchpandora_kernels.constants import GOLDEN, MIXERS
from torchpandora_kernels.constants import Purpose as Purpose

_STEPS = (30, MIXERS[0]), (27, MIXERS[1]), (31, 1)


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def derive(keys: Tensor, counter: Tensor | int) -> Tensor:
    """The `counter`-th output of the generators seeded with `keys`; the two broadcast."""
    step = (counter + 1) * _signed(GOLDEN)
    z = keys + (_signed(step) if isinstance(step, int) else step)
    for shift, factor in _STEPS:
        # The mask makes torch's signed shift a logical one.
        z ^= (z >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if factor > 1:
            z *= _signed(factor)
    return z


def derive_one(key: int, counter: int) -> int:
    """`derive`, on the host."""
    z = (key + (counter + 1) * GOLDEN) % 2**64
    for shift, factor in _STEPS:
        z = (z ^ z >> shift) * factor % 2**64
    return _signed(z)


def seed_key(seed: int) -> int:
    return derive_one(seed, 0)


def unit_one(key: int) -> float:
    """`unit`, on the host."""
    return ((key >> 41 & 2**23 - 1) + 0.5) * 2.0**-23


def instance_keys(seed: int, instances: Tensor) -> Tensor:
    return derive(torch.full_like(instances, seed_key(seed)), instances)


def keys_of_samples(keys: Tensor, samples: int) -> Tensor:
    """[...] -> [..., samples]."""
    return derive(keys[..., None], torch.arange(samples, device=keys.device))


def skipped(keys: Tensor, count: int) -> Tensor:
    """The same generators, after `count` outputs."""
    return keys + _signed(count * GOLDEN)


def unit(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """A uniform number in (0, 1) from each key's top 23 bits: exact in float32, so types agree."""
    return (keys >> 41).bitwise_and_(2**23 - 1).to(dtype).add_(0.5).mul_(2.0**-23)


def uniform(keys: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """[...] keys -> [..., count] uniform draws."""
    return unit(derive(keys[..., None], torch.arange(count, device=keys.device)), dtype)


def as_normal(draws: Tensor) -> Tensor:
    return math.sqrt(2) * torch.erfinv(2 * draws - 1)


def normal(keys: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    return as_normal(uniform(keys, count, dtype))


def permutation(keys: Tensor, count: int) -> Tensor:
    """[...] keys -> [..., count], a uniformly random order each."""
    return derive(keys[..., None], torch.arange(count, device=keys.device)).argsort(-1)
