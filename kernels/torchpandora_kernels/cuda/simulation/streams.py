"""Twin of `torchpandora.simulation.streams`, a few rounds of one instance to a program."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Recipe, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF, QUALITY_FLOOR, QUALITY_RANGE, STREAM, VALUE_MEAN
from ..support.launch import Shape, launch
from ..support.vectors import derive, unit

SHAPE = Shape((8, 32), 1)


@triton.jit
def _quality(keys: tl.tensor, boxes: tl.tensor, dtype: tl.constexpr) -> Any:
    trait = unit(derive(keys[:, None], boxes[None, :]), dtype)
    return trait * trait * (trait * trait) * QUALITY_RANGE + QUALITY_FLOOR


@kernel
def generate_kernel(
    out: kinds.Reals,
    instances: kinds.Longs,
    numbers: kinds.Longs,
    listed: tl.int32,
    stride: tl.int64,
    start: tl.int64,
    rounds: tl.int32,
    key: tl.int64,
    recipe: Recipe,
    ROUNDS: tl.constexpr,
    BOXES: tl.constexpr,
) -> None:
    dtype: tl.constexpr = out.dtype.element_ty
    n, cover, choices, period, glide, noise = recipe
    tiles = tl.cdiv(rounds, ROUNDS)
    instance, r = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * ROUNDS + tl.arange(0, ROUNDS)
    number = tl.where(listed != 0, tl.load(numbers + instance * stride + r, (r < rounds) & (listed != 0), 0), start + r)
    own = derive(derive(tl.cast(key, tl.int64), tl.load(instances + instance)), STREAM)
    fixed, fresh, background = derive(own, 0), derive(derive(own, 1), number), tl.full([], noise, dtype)

    whole, ladder, label = tl.zeros([], dtype), tl.zeros([], dtype), tl.zeros([ROUNDS], tl.int64)
    for j in range(choices):
        whole += 1 / tl.cast(j + 1, dtype)
    target = unit(derive(fresh, -1), dtype) * whole
    for j in range(choices - 1):
        ladder += 1 / tl.cast(j + 1, dtype)
        label += (target > ladder).to(tl.int64)
    length = tl.maximum(period, 1)
    label, progress = tl.where(period > 0, number // length, label), (number % length).to(dtype) / length.to(dtype)
    traits, planted = derive(fixed, label), tl.zeros([ROUNDS], tl.int32)
    for first in range(0, tl.where(background >= 0, n, 0), BOXES):
        boxes = first + tl.arange(0, BOXES)
        earlier = derive(fixed, boxes).to(tl.int64)[None, :] < traits.to(tl.int64)[:, None]
        planted += tl.sum((earlier & (boxes < n)[None, :]).to(tl.int32), 1)

    for first in range(0, n, BOXES):
        boxes = first + tl.arange(0, BOXES)
        if background >= 0:
            quality = tl.where(planted[:, None] == boxes[None, :], 1.0, background)
        else:
            quality = _quality(traits, boxes, dtype)
        if glide != 0:
            quality += progress[:, None] * (_quality(derive(fixed, label + 1), boxes, dtype) - quality)
        draws = unit(derive(fresh[:, None], boxes[None, :]), dtype)
        if cover != 0:
            values = tl.where(draws < quality, tl.zeros_like(draws), INF)
        else:
            values = -tl.log(draws) * VALUE_MEAN / quality
        cells = out + (instance * rounds + r[:, None]) * n + boxes[None, :]
        tl.store(cells, values, (r < rounds)[:, None] & (boxes < n)[None, :])


@offer(
    lambda recipe, key, instances, rounds, dtype: dtype in (torch.float32, torch.float64),
    lambda recipe, key, instances, rounds, dtype: (
        str(instances.device),
        dtype,
        *map(bool, recipe[1:5]),
        recipe.noise < 0,
    ),
)
def generate(recipe: Recipe, key: int, instances: Tensor, rounds: Tensor | range, dtype: torch.dtype) -> Tensor:
    if isinstance(rounds, range):
        count, numbers = len(rounds), (instances, 0, 0, rounds.start)
    else:
        count, numbers = rounds.shape[1], (rounds.contiguous(), 1, rounds.shape[1] * (len(rounds) > 1), 0)
    out = instances.new_empty(len(instances), count, recipe.n, dtype=dtype)
    programs = len(instances) * triton.cdiv(count, SHAPE.sizes[0])
    launch(generate_kernel, programs, SHAPE, out, instances.contiguous(), *numbers, count, key, recipe)
    return out
