"""Twin of `torchpandora.learners.experts.recency`."""

from torch import Tensor

from ...arguments import Fading, Stretch, Survey, offer
from ...constants import FORGOTTEN
from ..support.compiler import kernel
from ..support.rows import INF, copy, row_of
from ..support.runtime import Array, launch
from ..support.simd import LANES, as_whole, at, load, load_within, pointer, real, store, store_within, where


@kernel
def _follow(
    first: int,
    last: int,
    scratch: Array,
    scores: Array,
    order: Array,
    survey: Survey,
    needs: Array,
    costs: Array,
    fading: Fading,
    out: Array,
) -> None:
    _, rounds, n = out.shape
    places = as_whole(pointer(scratch))
    for b in range(first, last):
        score, boxes, cost = at(pointer(scores), b * n), at(pointer(order), b * n), row_of(costs, b)
        for r in range(rounds):
            here = (b * rounds + r) * n
            copy(at(pointer(out), here), boxes, n)
            if not survey.cheapest[b, r] < INF:
                continue
            for j in range(0, n, LANES):
                faded = load_within(score, j, n, 0) * fading.fade
                store_within(score, j, n, where(faded > FORGOTTEN, faded, 0))
            useful, found = at(pointer(survey.useful), (b * rounds + r) * survey.useful.shape[2]), 0
            most = needs[b, r] + fading.depth
            for j in range(n):
                places[found] = j
                found += useful[boxes[j] >> 5] >> (boxes[j] & 31) & 1
                if found == most:
                    break
            # Fading keeps the order, so only the boxes that gain have to move, and only forwards.
            gain = real(score, 1)
            for hit in range(found):
                gain *= real(score, fading.keep if hit >= needs[b, r] else 1.0)
                if gain <= FORGOTTEN:
                    break
                j = places[hit]
                box, raised = boxes[j], score[j] + gain / cost[boxes[j]]
                while j >= LANES and score[j - LANES] < raised:
                    store(score, j - LANES + 1, load(score, j - LANES))
                    store(boxes, j - LANES + 1, load(boxes, j - LANES))
                    j -= LANES
                while j > 0 and score[j - 1] < raised:
                    score[j], boxes[j] = score[j - 1], boxes[j - 1]
                    j -= 1
                score[j], boxes[j] = raised, box


@offer()
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    instances, rounds, n = (out := order.new_empty(stretch.values.shape)).shape
    survey = Survey(*(part.contiguous() for part in stretch.survey))
    launch(
        _follow,
        instances,
        4 * rounds * n,
        n + 1,
        scores,
        order,
        survey,
        stretch.needs,
        stretch.timeline.weights,
        fading,
        out,
    )
    return out
