"""A round's relaxation, and those of many rounds at one x."""

from typing import NamedTuple

from numba.extending import register_jitable
from torch import Tensor

from ..arguments import Quotas, Span, Stretch, offer
from ..constants import TIME
from .compiler import by_kind, kernel
from .configuration import configuration_size, relax_configurations
from .one_box import relax_one_box
from .quota import relax_quota
from .rows import INF, SORT_VECTORS, fill, transpose
from .runtime import Array, launch, padded
from .selection import Rule, has_rule, rule_of
from .simd import LANES, Pointer, at, fma, load, load_within, pointer, store
from .workspace import Times, Work, lay_out, reset_scalings, work_size


@register_jitable
def _band_cells(slots: int, size: int, plain: bool) -> int:
    """The most cells in one band of the one-box relaxation. On a plain timeline each box has one."""
    return size if plain else slots * size


def spare_size(stretch: Stretch) -> int:
    """What a relaxation or a rounding needs beside the gain."""
    (n, slots), rule = stretch.timeline.shape, rule_of(stretch)
    if rule is None:
        return 10 * padded(n) + (3 + SORT_VECTORS) * _band_cells(slots, padded(n), stretch.timeline.plain)
    return configuration_size(rule, n, slots) if isinstance(rule, Span) else padded(n) * (10 + 3 * slots)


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
    return relax_one_box(
        work, clock, row, _band_cells(work.slots, work.size, times.plain), task.gain, at(row, work.size)
    )


def _quotas(rule: Quotas, work: Work, times: Times, task: Round) -> tuple[float, float, int]:
    clock, k = at(pointer(times.slots), TIME * work.slots), at(pointer(rule.k), task.here * rule.stride)
    far, parts = times.total + 1, pointer(rule.parts)
    return relax_quota(
        work, clock, far, task.values, task.gain, task.spare, parts, k, rule.groups, task.gap, task.budget
    )


def _span(rule: Span, work: Work, times: Times, task: Round) -> tuple[float, float, int]:
    clock = at(pointer(times.slots), TIME * work.slots)
    return relax_configurations(rule, work, clock, task.values, task.gap, task.budget, task.gain, task.spare)


# -> (value, gap, rows), with minus the subgradient in the first rows of the gain
relax = by_kind({None: _one_box, Quotas: _quotas, Span: _span})


@kernel
def _relax(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    values: Array,
    weight: Array,
    times: Times,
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
        fill(total, slots * size, 0.0)
        transpose(work.matrix, size, at(pointer(x), b * n * slots), slots, slots, n)
        for r in range(rounds):
            row, spare = at(pointer(values), (b * rounds + r) * n), at(gain, slots * size)
            task = Round(b * rounds + r, row, gap, budget, gain, spare)
            bounds[b, r, 0], bounds[b, r, 1], rows = relax(rule, work, times, task)
            for cell in range(0, rows * size, LANES):
                store(total, cell, fma(load(gain, cell), -weight[b, r], load(total, cell)))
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
