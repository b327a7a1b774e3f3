"""Twin of `torchpandora.simulation.streams`."""

import numpy as np
import torch
from torch import Tensor

from ...arguments import Recipe, offer
from ...constants import QUALITY_FLOOR, QUALITY_RANGE, VALUE_MEAN, Purpose
from ..problem.randomness import derive, uniform_lanes, unit
from ..support.compiler import helper, kernel
from ..support.rows import INF, fill
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, Pointer, at, fma, load, pointer, real, splat, store, store_within, vlog, where

_STREAM = int(Purpose.STREAM)
_KEPT = 8  # vectors of qualities that are remembered, by label


@helper
def _qualities(recipe: Recipe, fixed: int, label: int, kept: Pointer, labels: Pointer) -> Pointer:
    quality = at(kept, label % _KEPT * padded(recipe.n))
    if labels[label % _KEPT] != label:
        labels[label % _KEPT], key = label, derive(fixed, label)
        if recipe.noise >= 0:
            fill(quality, padded(recipe.n), recipe.noise)
            rank = 0
            for i in range(recipe.n):
                rank += derive(fixed, i) < key
            quality[rank] = 1
        else:
            for i in range(0, recipe.n, LANES):
                trait = uniform_lanes(kept, key, i)
                store(quality, i, trait * trait * (trait * trait) * QUALITY_RANGE + QUALITY_FLOOR)
    return quality


@kernel
def _generate(
    first: int,
    last: int,
    scratch: Array,
    out: Array,
    recipe: Recipe,
    draws: tuple[int, Array, Array],
    ladder: Array,
    labels: Array,
) -> None:
    (_, rounds, n), (key, instances, numbers), kept = out.shape, draws, pointer(scratch)
    for b in range(first, last):
        own, known = derive(derive(key, instances[b]), _STREAM), at(pointer(labels), b * _KEPT)
        fixed, moving = derive(own, 0), derive(own, 1)
        for r in range(rounds):
            number = numbers[min(b, len(numbers) - 1), r]
            fresh, label, row = derive(moving, number), 0, at(pointer(out), (b * rounds + r) * n)
            target = unit(derive(fresh, -1)) * ladder[len(ladder) - 1]
            for j in range(len(ladder) - 1):
                label += target > ladder[j]
            label = number // recipe.period if recipe.period else label
            now = _qualities(recipe, fixed, label, kept, known)
            later = _qualities(recipe, fixed, label + 1, kept, known) if recipe.glide else now
            progress = real(row, number % recipe.period) / real(row, recipe.period) if recipe.glide else real(row, 0)
            for i in range(0, n, LANES):
                quality, noise = (
                    fma(load(later, i) - load(now, i), progress, load(now, i)),
                    uniform_lanes(row, fresh, i),
                )
                if recipe.cover:
                    store_within(row, i, n, where(noise < quality, splat(row, 0), INF))
                else:
                    store_within(row, i, n, vlog(noise) * -VALUE_MEAN / quality)


@offer(lambda recipe, key, instances, rounds, dtype: dtype in (torch.float32, torch.float64))
def generate(recipe: Recipe, key: int, instances: Tensor, rounds: Tensor | range, dtype: torch.dtype) -> Tensor:
    numbers = np.arange(rounds.start, rounds.stop)[None] if isinstance(rounds, range) else rounds.contiguous().numpy()
    out = instances.new_empty(len(instances), numbers.shape[1], recipe.n, dtype=dtype)
    ladder = (1 / torch.arange(1, recipe.kinds + 1, dtype=dtype, device="cpu")).cumsum(0)
    draws, labels = (key, instances.contiguous(), numbers), np.full((len(instances), _KEPT), -1)
    launch(
        _generate,
        len(instances),
        4 * numbers.shape[1] * recipe.n,
        _KEPT * padded(recipe.n),
        out,
        recipe,
        draws,
        ladder,
        labels,
    )
    return out
