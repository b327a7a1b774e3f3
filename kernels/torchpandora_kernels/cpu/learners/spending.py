"""Twin of `torchpandora.learners.experts.thompson.spending`."""

from torch import Tensor

from ...arguments import Outcome, Stretch, offer
from ...constants import ABSENT, FOUND, LATER, OPENED, PAID, TRIES
from ..support.compiler import kernel
from ..support.rows import INF
from ..support.runtime import Array, Arrays, launch


@kernel
def _count(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    charges: Array,
    needs: Array,
    outcome: Arrays,
    expected: Array,
    record: Array,
    eased: Array,
) -> None:
    for b in range(first, last):
        eased[b] = ABSENT
        for r in range(values.shape[1]):
            found, paid, usual = 0, 0.0, 0.0
            for j in range(int(outcome.totals[b, r, 0, OPENED])):
                box = outcome.order[b, r, j]
                charge, finite = charges[b, r, box], values[b, r, box] < INF
                eased[b, r, box] = charge * usual / paid if paid > usual else charge
                record[b, TRIES, box] += 1
                record[b, FOUND, box] += finite
                record[b, PAID, box] += eased[b, r, box]
                if found < min(j, needs[b, r]):
                    record[b, LATER + TRIES, box] += 1
                    record[b, LATER + FOUND, box] += finite
                    record[b, LATER + PAID, box] += charge
                found, paid, usual = found + finite, paid + charge, usual + expected[b, box]


@offer()
def count_spending(record: Tensor, stretch: Stretch, outcome: Outcome, expected: Tensor) -> Tensor:
    values = stretch.values.contiguous()
    charges, eased = stretch.costs.expand(values.shape).contiguous(), values.new_empty(values.shape)
    launch(_count, len(values), values[0].numel(), 0, values, charges, stretch.needs, outcome, expected, record, eased)
    return eased
