"""A round's relaxation, and those of many rounds at one x."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from torch import Tensor

from ...arguments import Quotas, Span, Stretch, offer
from ...constants import TIME
from ..problem.constraints import Rule, has_rule, rule_of
from ..projection.workspace import Times, Work, lay_out, reset_scalings, times_of, work_size
from ..support.compiler import by_kind, kernel
from ..support.rows import INF, SORT_VECTORS, fill, smallest, transpose
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, Lanes, Pointer, at, fma, hsum, load, load_within, pointer, splat, store, vmax
from .configuration import configuration_size, relax_configurations
from .one_box import one_box_level
from .quota import relax_quota


@register_jitable
def _band_cells(slots: int, size: int, plain: bool) -> int:
    """The most cells in one band of the one-box relaxation. On a plain timeline each box has one."""
    return size if plain else slots * size


def spare_size(stretch: Stretch) -> int:
    """What a relaxation or a rounding needs beside the gain."""
    (n, slots), rule = stretch.timeline.shape, rule_of(stretch)
    if rule is None:
        return (
            10 * padded(n) + LANES * slots + (3 + SORT_VECTORS) * _band_cells(slots, padded(n), stretch.timeline.plain)
        )
    return configuration_size(rule, n, slots) if isinstance(rule, Span) else padded(n) * (14 + LANES + 4 * slots)


class Round(NamedTuple):
    """What a relaxation is asked, and the memory that it works in."""

    here: int  # the flat index of the round
    values: Pointer
    gap: float
    budget: int
    gain: Pointer
    spare: Pointer


def _one_box(rule: None, work: Work, times: Times, task: Round) -> tuple[float, float, int]:
    n, clock, row = work.n, at(pointer(times.slots), TIME * work.slots), task.spare
    for i in range(0, n, LANES):
        store(row, i, load_within(task.values, i, n, INF) + load_within(pointer(times.delays), i, n, 0))
    best, rows = smallest(row, work.size), 0
    if best == INF:
        return INF, 0.0, 0
    level = one_box_level(work, clock, row, best, _band_cells(work.slots, work.size, times.plain), at(row, work.size))
    for i in range(0, n, LANES):
        store(task.gain, i, level - (load(row, i) - best))
    while clock[rows] < level:
        rows += 1
    return np.float64(best) + level, 0.0, rows


def _quotas(rule: Quotas, work: Work, times: Times, task: Round) -> tuple[float, float, int]:
    clock, k = at(pointer(times.slots), TIME * work.slots), at(pointer(rule.k), task.here * rule.stride)
    far, parts = times.total + 1, pointer(rule.parts)
    return relax_quota(
        work, clock, far, task.values, task.gain, task.spare, parts, k, rule.groups, task.gap, task.budget
    )


def _span(rule: Span, work: Work, times: Times, task: Round) -> tuple[float, float, int]:
    clock = at(pointer(times.slots), TIME * work.slots)
    return relax_configurations(rule, work, clock, task.values, task.gap, task.budget, task.gain, task.spare)


def _stored_gain(rule: Rule, gain: Pointer, clock: Pointer, size: int, t: int, i: int) -> Lanes:
    return load(gain, t * size + i)


def _gain_by_room(rule: Rule, gain: Pointer, clock: Pointer, size: int, t: int, i: int) -> Lanes:
    return vmax(load(gain, i) - clock[t], 0)


# -> (value, gap, rows). Minus the subgradient is then `gain_at` in the first rows, and 0 after them. For one box no
# matrix is written: the gain holds λ less each box's excess, and <x, gain> must still be taken from the value.
relax = by_kind({None: _one_box, Quotas: _quotas, Span: _span})
gain_at = by_kind({None: _gain_by_room, Quotas: _stored_gain, Span: _stored_gain})


@kernel
def _relax(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    values: Array,
    weight: Array,
    timeline: Times,
    rule: Rule,
    gap: float,
    budget: int,
    bounds: Array,
    subgradient: Array,
) -> None:
    (_, n, slots), rounds = x.shape, values.shape[1]
    work = lay_out(pointer(scratch), slots, n)
    size, gain, total = work.size, at(work.logits, work_size(slots, n)), work.logits
    reset_scalings(work)
    fill(work.share, size, 1.0)
    for b in range(first, last):
        times = times_of(timeline, b, n)
        fill(total, slots * size, 0.0)
        transpose(work.matrix, size, at(pointer(x), b * n * slots), slots, slots, n)
        for r in range(rounds):
            row, spare = at(pointer(values), (b * rounds + r) * n), at(gain, slots * size)
            task = Round(b * rounds + r, row, gap, budget, gain, spare)
            (value, error, rows), saved = relax(rule, work, times, task), splat(gain, 0)
            for t in range(rows):
                for i in range(0, size, LANES):
                    cell = gain_at(rule, gain, at(pointer(times.slots), TIME * slots), size, t, i)
                    store(total, t * size + i, fma(cell, -weight[b, r], load(total, t * size + i)))
                    saved = fma(cell, load(work.matrix, t * size + i), saved)
            bounds[b, r, 0], bounds[b, r, 1] = value - hsum(saved) if rule is None else value, error
        transpose(at(pointer(subgradient), b * n * slots), slots, total, size, n, slots)


@offer(lambda x, stretch, *_: has_rule(stretch))
def relax_rounds(x: Tensor, stretch: Stretch, gap: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    (instances, n, slots), rounds, rule = x.shape, stretch.values.shape[1], rule_of(stretch)
    bounds, subgradient = x.new_empty(instances, rounds, 2), x.new_empty(x.shape)
    inputs = x.contiguous(), stretch.values.contiguous(), stretch.weight.contiguous(), Times.of(stretch.timeline)
    work = rounds * slots * padded(n) * (20 if rule else 1)
    scratch = work_size(slots, n) + slots * padded(n) + spare_size(stretch)
    launch(_relax, instances, work, scratch, *inputs, rule, gap, budget, bounds, subgradient)
    return bounds[..., 0], subgradient, bounds[..., 1]
