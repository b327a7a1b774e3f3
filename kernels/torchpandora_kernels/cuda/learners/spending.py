"""Twin of `torchpandora.learners.experts.thompson.spending`, one instance to a program and one place to a lane."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Ints, Outcome, Stretch, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import ABSENT, FOUND, INF, LATER, OPENED, PAID, TOTALS, TRIES
from ..support.launch import ROW, launch, row_shape, row_variant


class Searches(NamedTuple):
    cells: Tensor  # the values
    charges: Tensor
    needs: Ints
    rounds: int
    samples: int
    n: int


@triton.jit
def _add(sums: tl.tensor, n: tl.tensor, finite: tl.tensor, charges: tl.tensor, where: tl.tensor) -> None:
    tl.store(sums + n * TRIES, tl.load(sums + n * TRIES, where) + 1, where)
    tl.store(sums + n * FOUND, tl.load(sums + n * FOUND, where) + finite, where)
    tl.store(sums + n * PAID, tl.load(sums + n * PAID, where) + charges, where)


@kernel
def spending_kernel(
    searches: Searches,
    outcome: Outcome,
    expected: kinds.Reals,
    record: kinds.Doubles,
    eased: kinds.Reals,
    BLOCK: tl.constexpr,
) -> None:
    instance, index, n = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), searches.n
    for r in range(searches.rounds):
        here = instance * searches.rounds + r
        opened = index < tl.load(outcome.totals + here * searches.samples * TOTALS + OPENED).to(tl.int32)
        boxes = tl.load(outcome.order + here * n + index, index < n, 0)
        finite = (tl.load(searches.cells + here * n + boxes, opened, INF) < INF).to(tl.int32)
        charges = tl.load(searches.charges + here * n + boxes, opened, 0.0)
        # Each lane reads the place before its own, so that a large cost is never subtracted from a sum.
        before = tl.load(outcome.order + here * n + index - 1, opened & (index > 0), 0)
        paid = tl.cumsum(tl.load(searches.charges + here * n + before, opened & (index > 0), 0.0), 0)
        usual = tl.cumsum(tl.load(expected + instance * n + before, opened & (index > 0), 0.0), 0)
        own = tl.where(paid > usual, charges * usual / tl.where(paid > usual, paid, 1.0), charges)
        tl.store(eased + here * n + boxes, tl.where(opened, own, ABSENT), index < n)
        later = tl.cumsum(finite, 0) - finite < tl.minimum(index, tl.load(searches.needs + here))
        sums = record + instance * n * 2 * LATER + boxes
        _add(sums, n, finite, own, opened)
        _add(sums + n * LATER, n, finite, charges, opened & later)
        tl.debug_barrier()


@offer(lambda record, *_: record.shape[-1] <= ROW, lambda _, stretch, *rest: row_variant(stretch.values))
def count_spending(record: Tensor, stretch: Stretch, outcome: Outcome, expected: Tensor) -> Tensor:
    values = stretch.values.contiguous()
    charges, eased = stretch.costs.expand(values.shape).contiguous(), values.new_empty(values.shape)
    instances, rounds, n = values.shape
    searches = Searches(values, charges, stretch.needs, rounds, outcome.totals.packed.shape[2], n)
    launch(spending_kernel, instances, row_shape(n), searches, outcome, expected, record, eased)
    return eased
