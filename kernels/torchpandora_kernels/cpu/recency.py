"""Twin of `torchpandora.learners.orders.recency`."""

from typing import Any

from .rows import copy
from .runtime import Array, kernel, launch
from .simd import at, pointer, real


@kernel
def _follow(
    first: int,
    last: int,
    scratch: Array,
    scores: Array,
    order: Array,
    useful: Array,
    quota: Array,
    usable: Array,
    fade: float,
    keep: float,
    out: Array,
) -> None:
    _, rounds, n = useful.shape
    places = pointer(scratch)
    for b in range(first, last):
        score, boxes = at(pointer(scores), b * n), at(pointer(order), b * n)
        for r in range(rounds):
            here = (b * rounds + r) * n
            copy(at(pointer(out), here), boxes, n)
            if not usable[b, r]:
                continue
            for j in range(n):
                faded = real(score, fade) * score[j]
                score[j] = faded if faded > real(score, 1e-20) else real(score, 0)
            row, found = at(pointer(useful), here), 0
            for j in range(n):
                places[found] = j
                found += row[boxes[j]]
            # Fading keeps the order, so only the boxes that gain have to move, and only forwards.
            gain = real(score, 1)
            for hit in range(found):
                gain *= real(score, keep if hit >= quota[b, r] else 1.0)
                if gain <= 1e-20:
                    break
                j = int(places[hit])
                box, raised = boxes[j], score[j] + gain
                while j > 0 and score[j - 1] < raised:
                    score[j], boxes[j] = score[j - 1], boxes[j - 1]
                    j -= 1
                score[j], boxes[j] = raised, box


def follow(*args: Any) -> None:
    """The arguments of `_follow` from `scores` on."""
    instances, rounds, n = args[2].shape
    launch(_follow, instances, 4 * rounds * n, n + 1, *args)
