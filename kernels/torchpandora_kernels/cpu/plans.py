"""Handing several plans to a kernel. It gets their addresses: stacking them would copy more than it computes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import Plan
from ..constants import PLAYED
from .compiler import inlined
from .runtime import Array
from .simd import Pointer, as_whole, at, pointer, pointer_like

STOP, _ORDER, _LIMITS, _SAMPLES = 0, 1, 3, 5


class Book(NamedTuple):
    entries: Array  # [plans, 6]: how it stops; the address and the instances' stride of its order, and of its limits
    rows: Array  # [plans, rounds]: the entry of the second dimension that each round follows


def book_of(plans: Sequence[Plan], rounds: int) -> tuple[Book, list[Tensor]]:
    """The book, and the tensors that must outlive the kernel."""
    book, held = Book(np.zeros((len(plans), 6), np.int64), np.empty((len(plans), rounds), np.int64)), []
    for entry, rows, plan in zip(*book, plans, strict=True):
        rows[:] = np.arange(rounds) if plan.rows is None else plan.rows
        entry[STOP] = plan.stop
        for column, part in ((_ORDER, plan.order), (_LIMITS, plan.limits)):
            if part is not None and part.numel():
                held.append(part if part[0].is_contiguous() else part.contiguous())
                entry[column], entry[column + 1], entry[_SAMPLES] = (
                    held[-1].data_ptr(),
                    held[-1].stride(0),
                    part.shape[2],
                )
    return book, held


@inlined
def look_up(book: Book, c: int, b: int, r: int, sample: int, n: int, like: Pointer) -> tuple[Pointer, Pointer]:
    """The order and the limits of plan c, for instance b in round r. For a PLAYED plan, the second is its outcome."""
    entry = at(pointer(book.entries), 6 * c)
    place = book.rows[c, r] * entry[_SAMPLES] + min(sample, entry[_SAMPLES] - 1)
    order = at(as_whole(pointer_like(like, entry[_ORDER])), b * entry[_ORDER + 1] + place * n)
    width = 3 if entry[STOP] == PLAYED else n
    return order, at(pointer_like(like, entry[_LIMITS]), b * entry[_LIMITS + 1] + place * width)
