"""Handing several plans to a kernel. It gets their addresses: stacking them would copy more than it computes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...arguments import Plan
from ...constants import COEFFICIENTS, CURVED, FLOOR, SKI_RENTAL, STRAIGHT, TOTALS
from ..support.compiler import inlined
from ..support.rows import INF
from ..support.runtime import Array
from ..support.simd import Pointer, as_whole, at, pointer, pointer_like, real
from ..support.tape import recording

# The columns of an entry: how the plan stops, its sizes, each tensor's address or 0, and the strides of the indices.
_COLUMNS = 11
_STOP, _ROWS, _SAMPLES, _ORDER, _LIMITS, _LINE, _CEILING, _TOTALS, _INDICES, _BY_INSTANCE, _BY_ROUND = range(_COLUMNS)


class Book(NamedTuple):
    entries: Array  # [plans, columns]
    rows: Array  # [plans, rounds]: the entry of the second dimension that each round follows


class Stop(NamedTuple):
    """One round's stop. Its `kind` says which of the rest are read, beside the ceiling and the indices."""

    kind: int
    limits: Pointer
    expected: Pointer
    floor: float
    straight: float
    curved: float
    ceiling: float
    key: int  # of ski rental's draws
    indices: Pointer
    has_indices: bool


def book_of(plans: Sequence[Plan], rounds: int) -> tuple[Book, list[Tensor]]:
    """The book, and the tensors that must outlive the kernel."""
    entries, rows, held = [], np.empty((len(plans), rounds), np.int64), []
    for index, plan in enumerate(plans):
        rows[index] = plan.entries(rounds)
        line, totals = (None if record is None else record.packed for record in (plan.line, plan.totals))
        parts = plan.order, plan.limits, line, plan.ceiling, totals, plan.indices
        addresses = [0] * len(parts)
        for column, part in enumerate(parts):
            if part is not None:
                held.append(part.contiguous())
                addresses[column] = held[-1].data_ptr()
        sizes = (plan.order if totals is None else totals).shape[1:3]
        instances, entered, n = (1, 1, 0) if plan.indices is None else plan.indices.shape
        strides = entered * n * (instances > 1), n * (entered > 1)
        entries.append([plan.stop, *sizes, *addresses, *strides])
    if (tape := recording.get()) is not None:
        tape.held += held
    return Book(np.array(entries, np.int64).reshape(-1, _COLUMNS), rows), held


@inlined
def _place(book: Book, c: int, b: int, r: int, sample: int) -> int:
    entry = at(pointer(book.entries), _COLUMNS * c)
    return (b * entry[_ROWS] + book.rows[c, r]) * entry[_SAMPLES] + min(sample, entry[_SAMPLES] - 1)


@inlined
def has_samples(book: Book, c: int) -> bool:
    """Whether plan c differs from sample to sample."""
    return book.entries[c, _SAMPLES] > 1 or book.entries[c, _STOP] == SKI_RENTAL


@inlined
def order_of(book: Book, c: int, b: int, r: int, sample: int, n: int, like: Pointer) -> Pointer:
    """Of plan c, for instance b in round r."""
    return at(as_whole(pointer_like(like, book.entries[c, _ORDER])), _place(book, c, b, r, sample) * n)


@inlined
def totals_of(book: Book, c: int, b: int, r: int, sample: int, like: Pointer) -> Pointer:
    return at(pointer_like(like, book.entries[c, _TOTALS]), _place(book, c, b, r, sample) * TOTALS)


@inlined
def stop_of(
    book: Book, c: int, b: int, r: int, sample: int, n: int, expected: Pointer, explores: bool, key: int
) -> Stop:
    """A round that `explores` never stops."""
    entry, here = at(pointer(book.entries), _COLUMNS * c), b * book.rows.shape[1] + r
    floor = straight = curved = real(expected, 0)
    if entry[_LINE]:
        line = at(pointer_like(expected, entry[_LINE]), COEFFICIENTS * here)
        floor, straight, curved = line[FLOOR], line[STRAIGHT], line[CURVED]
    ceiling = pointer_like(expected, entry[_CEILING])[here] if entry[_CEILING] else real(expected, INF)
    limits = at(pointer_like(expected, entry[_LIMITS]), _place(book, c, b, r, sample) * n)
    ceiling = real(expected, -1) if explores else ceiling
    indices = at(pointer_like(expected, entry[_INDICES]), b * entry[_BY_INSTANCE] + r * entry[_BY_ROUND])
    has_indices = entry[_INDICES] != 0 and not explores
    return Stop(entry[_STOP], limits, expected, floor, straight, curved, ceiling, key, indices, has_indices)


@inlined
def next_index(stop: Stop, order: Pointer, j: int, n: int) -> float:
    """That of the box after place j, or −inf if the plan has none."""
    return stop.indices[order[min(j + 1, n - 1)]] if stop.has_indices else real(stop.expected, -INF)
