"""Handing several plans to a kernel. It gets their addresses: stacking them would copy more than it computes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import Plan
from ..constants import PLAYED, TOTALS
from .compiler import inlined
from .runtime import Array
from .simd import Pointer, as_whole, at, pointer, pointer_like
from .tape import recording

STOP, _ORDER, _LIMITS, _SAMPLES = 0, 1, 3, 5


class Book(NamedTuple):
    entries: Array  # [plans, 6]: how it stops; the address and the instances' stride of its order, and of its limits
    rows: Array  # [plans, rounds]: the entry of the second dimension that each round follows


def book_of(plans: Sequence[Plan], rounds: int) -> tuple[Book, list[Tensor]]:
    """The book, and the tensors that must outlive the kernel."""
    entries, rows, held = [], np.empty((len(plans), rounds), np.int64), []
    rows[:] = np.arange(rounds)
    for index, (order, limits, stop, own_rows) in enumerate(plans):
        if own_rows is not None:
            rows[index] = own_rows
        entry = [stop]
        for part in (order,) if limits is None else (order, limits):
            held.append(part.contiguous())
            _, count, samples, width = part.shape
            entry += held[-1].data_ptr(), count * samples * width
        entries.append([*entry, *[0, 0] * (limits is None), samples])
    if (tape := recording.get()) is not None:
        tape.held += held
    return Book(np.array(entries, np.int64), rows), held


@inlined
def look_up(book: Book, c: int, b: int, r: int, sample: int, n: int, like: Pointer) -> tuple[Pointer, Pointer]:
    """The order and the limits of plan c, for instance b in round r. For a PLAYED plan, the second is its outcome."""
    entry = at(pointer(book.entries), 6 * c)
    place = book.rows[c, r] * entry[_SAMPLES] + min(sample, entry[_SAMPLES] - 1)
    order = at(as_whole(pointer_like(like, entry[_ORDER])), b * entry[_ORDER + 1] + place * n)
    width = TOTALS if entry[STOP] == PLAYED else n
    return order, at(pointer_like(like, entry[_LIMITS]), b * entry[_LIMITS + 1] + place * width)
