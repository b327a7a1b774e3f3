"""Twin of `torchpandora.offline.lower.levels`. The lanes run across rounds."""

from torch import Tensor

from ...arguments import offer
from ...constants import BLOCK_ROUNDS, LEVEL_RANGE
from ...hindsight import Demands, Levels, LevelStep
from ..support.compiler import helper, inlined, kernel
from ..support.rows import fill
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    fma,
    hsum,
    load,
    pointer,
    splat,
    store,
    vexp,
    vlog,
    vmax,
    vmin,
    where,
)

# A loop over slots ends where the processor does not foresee it, so each takes four vectors at once.
_FOUR = 4 * LANES
Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def _four(table: Pointer, r: int) -> Four:
    return load(table, r), load(table, r + LANES), load(table, r + 2 * LANES), load(table, r + 3 * LANES)


@inlined
def _room(values: Pointer, levels: Pointer, r: int) -> tuple[Four, Lanes]:
    """How far values are below their levels, and in each lane the most of the four."""
    above, below = _four(levels, r), _four(values, r)
    room = above[0] - below[0], above[1] - below[1], above[2] - below[2], above[3] - below[3]
    return room, vmax(vmax(room[0], room[1]), vmax(room[2], room[3]))


@helper
def _add_mass(values: Pointer, levels: Pointer, times: Pointer, x: Pointer, slots: int, mass: Pointer) -> None:
    """One box's mass below the level of each round."""
    for r in range(0, BLOCK_ROUNDS, _FOUR):
        (room, most), (a, b, c, d), s = _room(values, levels, r), _four(mass, r), 0
        while s < slots and bits(most > times[s]):
            a = where(room[0] > times[s], a + x[s], a)
            b = where(room[1] > times[s], b + x[s], b)
            c = where(room[2] > times[s], c + x[s], c)
            d = where(room[3] > times[s], d + x[s], d)
            s += 1
        store(mass, r, a)
        store(mass, r + LANES, b)
        store(mass, r + 2 * LANES, c)
        store(mass, r + 3 * LANES, d)


@helper
def _add_gains(
    values: Pointer, levels: Pointer, weight: Pointer, times: Pointer, slots: int, sums: Pointer, gains: Pointer
) -> None:
    """One box's gain in each slot, over a block. `sums` is [slots, LANES], and is 0 before and after."""
    deepest = 0
    for r in range(0, BLOCK_ROUNDS, _FOUR):
        (room, most), weights, s = _room(values, levels, r), _four(weight, r), 0
        while s < slots and bits(most > times[s]):
            total = fma(vmax(room[0] - times[s], 0), weights[0], load(sums, s * LANES))
            total = fma(vmax(room[1] - times[s], 0), weights[1], total)
            total = fma(vmax(room[2] - times[s], 0), weights[2], total)
            store(sums, s * LANES, fma(vmax(room[3] - times[s], 0), weights[3], total))
            s += 1
        deepest = max(deepest, s)
    for s in range(deepest):
        gains[s] += hsum(load(sums, s * LANES))
        store(sums, s * LANES, splat(sums, 0))


@kernel
def _step(
    first: int, last: int, scratch: Array, x: Array, demands: Demands, levels: Levels, step: LevelStep, gains: Array
) -> None:
    (_, n, slots), (_, blocks, groups, _) = x.shape, demands.quotas.shape
    size, times = groups * BLOCK_ROUNDS, pointer(demands.times)
    mass, sums = pointer(scratch), at(pointer(scratch), size)
    for block in range(first * blocks, last * blocks):
        b = block // blocks
        values, quotas = (
            at(pointer(demands.values), block * n * BLOCK_ROUNDS),
            at(pointer(demands.quotas), block * size),
        )
        latest, mean = at(pointer(levels.latest), block * size), at(pointer(levels.mean), block * size)
        if step.rate > 0:
            fill(mass, size, 0.0)
            for box in range(n):
                part, own = demands.parts[box] * BLOCK_ROUNDS, at(pointer(x), (b * n + box) * slots)
                _add_mass(at(values, box * BLOCK_ROUNDS), at(latest, part), times, own, slots, at(mass, part))
            for r in range(0, size, LANES):
                filled = vmin(vmax(load(mass, r) / load(quotas, r), 1 / LEVEL_RANGE), LEVEL_RANGE)
                level = load(latest, r) * vexp(vlog(filled) * -step.rate)
                store(latest, r, level)
                store(mean, r, fma(level - load(mean, r), step.share, load(mean, r)))
        weight = at(pointer(demands.weight), block * BLOCK_ROUNDS)
        for box in range(n):
            own_levels, out = at(latest, demands.parts[box] * BLOCK_ROUNDS), at(pointer(gains), (b * n + box) * slots)
            _add_gains(at(values, box * BLOCK_ROUNDS), own_levels, weight, times, slots, sums, out)


@offer()
def step_levels(demands: Demands, levels: Levels, x: Tensor, step: LevelStep, gains: Tensor) -> Tensor:
    scratch = demands.quotas.shape[2] * BLOCK_ROUNDS + LANES * x.shape[2]
    launch(_step, len(x), 2 * demands.values[0].numel(), scratch, x.contiguous(), demands, levels, step, gains)
    return gains
