"""Twin of `torchpandora.learners.experts.fitted.history`."""

from torch import Tensor, int32

from ...arguments import Stretch, offer
from ..support.compiler import inlined, kernel
from ..support.rows import INF, copy
from ..support.runtime import Array, launch
from ..support.simd import at, pointer


@inlined
def repeats(filled: Array, fit: int) -> int:
    """How many fits from the flat index `fit` on have the same rows; 0 if the one before has them too."""
    fits, counts, same = filled.shape[1], pointer(filled), 1
    if fit % fits and counts[fit - 1] == counts[fit]:
        return 0
    while (fit + same) % fits and counts[fit + same] == counts[fit]:
        same += 1
    return same


@kernel
def _remember(
    first: int,
    last: int,
    scratch: Array,
    cheapest: Array,
    ring: tuple[Array, Array, Array],
    fresh: Array,
    needed: Array,
) -> None:
    (rows, needs, count), (_, rounds, width) = ring, fresh.shape
    capacity = rows.shape[1] - 1
    for b in range(first, last):
        place = count[b] % capacity
        for r in range(rounds):
            if cheapest[b, r] < INF:
                copy(
                    at(pointer(rows), (b * (capacity + 1) + place) * width),
                    at(pointer(fresh), (b * rounds + r) * width),
                    width,
                )
                needs[b, place], place = needed[b, r], place + 1 if place + 1 < capacity else 0


@offer()
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Stretch) -> None:
    # Rows are only copied, so as words they all need the same compiled code.
    ring, fresh = (rows.view(int32), needs, count), fresh.contiguous().view(int32)
    launch(_remember, len(rows), fresh[0].numel(), 0, stretch.survey.cheapest.contiguous(), ring, fresh, stretch.needs)
