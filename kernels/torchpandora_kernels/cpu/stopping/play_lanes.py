"""`play` for a plan that all the rounds share, a round to a lane.

Where each round has a plan of its own, lanes would gather the order and the limits too, which is no quicker than
one search at a time.
"""

from ...arguments import Outcome, Plan, Quotas, Stretch
from ...constants import OWN, TOTALS
from ..problem.inputs import Table, in_round
from ..support.compiler import inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_whole,
    at,
    bits,
    gather,
    load,
    pointer,
    prefetch,
    splat,
    store,
    vmax,
    vmin,
    where,
)
from .lanes import clear_lanes, needs_of, shelve_lanes, store_totals

_MOST_FETCHED = 128  # boxes. A search reads only a small part of a longer row
_MOST_RANK = 8  # a step passes over the whole shelf, and one search at a time seldom needs to


@inlined
def _column(table: Table, row: Pointer, box: int, offsets: Pointer, lanes: int) -> Lanes:
    return gather(at(row, box), offsets, lanes, 0) if table.round_stride else splat(row, row[box])


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    limits: Array,
    orders: Array,
    values: Table,
    charges: Table,
    quotas: Quotas,
    totals: Array,
    selected: Array,
) -> None:
    (_, rounds, samples, _), n, rank = totals.shape, orders.shape[3], quotas.rank
    spare, tiles = pointer(scratch), -(-rounds // LANES)
    to_values, to_charges = as_whole(at(spare, TOTALS * LANES)), as_whole(at(spare, (TOTALS + 1) * LANES))
    kept, zero = at(spare, (TOTALS + 2) * LANES), splat(spare, 0)
    boxes = at(kept, rank * LANES)
    for lane in range(LANES):
        to_values[lane], to_charges[lane] = lane * values.round_stride, lane * charges.round_stride
    for item in range(first, last):
        b, r = item // tiles, item % tiles * LANES
        here, lanes = b * rounds + r, min(LANES, rounds - r)
        row, actual, needs = in_round(values, b, r), in_round(charges, b, r), zero + rank
        if n <= _MOST_FETCHED:  # the next rounds' values arrive while these are played
            for lane in range(LANES, 2 * LANES):
                for i in range(0, n, LANES):
                    prefetch(at(row, lane * values.round_stride + i))
        if quotas.stride:
            for lane in range(lanes):
                spare[lane] = needs_of(quotas, here + lane)
            needs = load(spare, 0)
        for s in range(samples):
            own = min(s, orders.shape[2] - 1)
            clear_lanes(kept, boxes, rank, needs)
            paid, opened, spent, cost, aware, going = zero, zero, zero, zero, zero + INF, zero == zero
            for j in range(n):
                box = orders[b, 0, own, j]
                charge = _column(charges, actual, box, to_charges, lanes)
                value = where(charge >= 0, _column(values, row, box, to_values, lanes), INF)
                price = shelve_lanes(kept, boxes, quotas, value, zero + box, zero + quotas.parts[box], going)
                paid, opened = paid + vmax(charge, 0), where(going & (charge >= 0), opened + 1, opened)
                spent, cost, aware = (
                    where(going, paid, spent),
                    where(going, paid + price, cost),
                    vmin(aware, paid + price),
                )
                going = going & ((price > limits[b, 0, own, j]) | (price == INF))
                if not bits(going | (paid < aware)) & (1 << lanes) - 1:
                    break
            out = at(pointer(totals), TOTALS * (here * samples + s))
            store_totals(out, TOTALS * samples, lanes, spare, cost, opened, aware, spent)
            for place in range(selected.shape[3]):
                store(spare, 0, where(cost < INF, load(boxes, place * LANES), -1))
                for lane in range(lanes):
                    selected[b, r + lane, s, place] = spare[lane]


def suits_lanes(stretch: Stretch, plan: Plan) -> bool:
    plain = plan.stop == OWN and plan.ceiling is None and plan.indices is None
    shared = plain and plan.order.shape[1] == 1 and stretch.values.shape[1] >= LANES
    if not shared or stretch.trace or stretch.quotas is None or stretch.rank > _MOST_RANK:
        return False
    return LANES * max(*stretch.values.stride()[1:], *stretch.costs.stride()[-2:]) < 2**31  # a gather's reach


def play_in_lanes(stretch: Stretch, plan: Plan, out: Outcome) -> None:
    assert plan.limits is not None
    instances, rounds, n = stretch.values.shape
    tables = plan.limits.contiguous(), plan.order.contiguous(), Table.of(stretch.values), Table.of(stretch.costs)
    items, scratch = instances * -(-rounds // LANES), (TOTALS + 2 + 2 * stretch.rank) * LANES
    launch(_play, items, stretch.samples * (100 + 10 * n), scratch, *tables, stretch.quotas, out.totals, out.selected)
