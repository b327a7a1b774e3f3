"""A round's relaxation, and those of many rounds at one x."""

from numba.extending import register_jitable
from torch import Tensor

from ..arguments import Quotas, Stretch, offer
from ..constants import TIME
from .compiler import helper, kernel
from .one_box import relax_one_box
from .quota import relax_quota
from .rows import INF, SORT_VECTORS, fill, transpose
from .runtime import Array, launch, padded
from .selection import has_quotas
from .simd import LANES, Pointer, at, fma, load, load_within, pointer, store
from .workspace import Times, Work, lay_out, reset_scalings, work_size


@register_jitable
def _band_cells(slots: int, size: int, plain: bool) -> int:
    """The most cells in one band of the one-box relaxation. On a plain timeline each box has one."""
    return size if plain else slots * size


def spare_size(stretch: Stretch) -> int:
    """What a relaxation or a rounding needs beside the gain."""
    (n, slots), quotas = stretch.timeline.shape, stretch.quotas
    if quotas is not None and quotas.one_box:
        return 10 * padded(n) + (3 + SORT_VECTORS) * _band_cells(slots, padded(n), stretch.timeline.plain)
    return padded(n) * (10 + 3 * slots)


def many(stretch: Stretch) -> Quotas | None:
    """The quotas, or None for one box, which spares Numba the compiling of their solver."""
    return None if stretch.quotas is None or stretch.quotas.one_box else stretch.quotas


@helper
def relax(
    work: Work,
    times: Times,
    quotas: Quotas | None,
    here: int,
    values: Pointer,
    gap: float,
    budget: int,
    gain: Pointer,
    spare: Pointer,
) -> tuple[float, float, int]:
    """(value, gap, rows) of round `here`, with minus the subgradient in the first rows of `gain`."""
    n, clock, row, rest = work.n, at(pointer(times.slots), TIME * work.slots), spare, at(spare, work.size)
    if quotas is None:
        for i in range(0, n, LANES):
            store(row, i, load_within(values, i, n, INF) + load_within(pointer(times.delays), i, n, 0))
        return relax_one_box(work, clock, row, _band_cells(work.slots, work.size, times.plain), gain, rest)
    parts, k = pointer(quotas.parts), at(pointer(quotas.k), here * quotas.stride)
    return relax_quota(work, clock, times.total + 1, values, gain, rest, parts, k, quotas.groups, gap, budget)


@kernel
def _relax(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    values: Array,
    weight: Array,
    times: Times,
    quotas: Quotas | None,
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
            bounds[b, r, 0], bounds[b, r, 1], rows = relax(
                work, times, quotas, b * rounds + r, row, gap, budget, gain, spare
            )
            for cell in range(0, rows * size, LANES):
                store(total, cell, fma(load(gain, cell), -weight[b, r], load(total, cell)))
        transpose(at(pointer(subgradient), b * n * slots), slots, total, size, n, slots)


@offer(lambda x, stretch, *_: has_quotas(stretch))
def relax_rounds(x: Tensor, stretch: Stretch, gap: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    (instances, n, slots), rounds, quotas = x.shape, stretch.values.shape[1], many(stretch)
    bounds, subgradient = x.new_empty(instances, rounds, 2), x.new_empty(x.shape)
    inputs = x.contiguous(), stretch.values.contiguous(), stretch.weight.contiguous(), Times.of(stretch.timeline)
    work = rounds * slots * padded(n) * (20 if quotas else 1)
    scratch = work_size(slots, n) + slots * padded(n) + spare_size(stretch)
    launch(_relax, instances, work, scratch, *inputs, quotas, gap, budget, bounds, subgradient)
    return bounds[..., 0], subgradient, bounds[..., 1]
