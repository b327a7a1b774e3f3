"""Searches side by side, one to a lane, for k from each part.

Their shelf has a vector for each place in a selection: `kept` holds the values, rising within each part, and `boxes`
whose they are. A lane that selects fewer boxes than the rank starts with its first places taken, at the value 0.
"""

from ...arguments import Quotas
from ...constants import COST, OPENED, SCENARIO_AWARE, SPENT_ON_OPENINGS, TOTALS
from ..support.compiler import inlined
from ..support.rows import INF
from ..support.simd import LANES, Lanes, Pointer, load, splat, store, where


@inlined
def needs_of(quotas: Quotas, here: int) -> int:
    return int(quotas.k[here]) if quotas.stride else quotas.rank


@inlined
def clear_lanes(kept: Pointer, boxes: Pointer, rank: int, needs: Lanes) -> None:
    for place in range(rank):
        store(kept, place * LANES, where(needs < rank - place, splat(kept, 0), INF))
        store(boxes, place * LANES, splat(kept, -1))


@inlined
def shelve_lanes(
    kept: Pointer, boxes: Pointer, quotas: Quotas, value: Lanes, box: Lanes, part: Lanes, noted: Lanes
) -> Lanes:
    """The price once this box is open too. `boxes` changes only in the lanes that are `noted`."""
    price, place = splat(kept, 0), 0
    for p in range(quotas.groups):
        moving, mover = where(part == p, value, INF), box
        for _ in range(quotas.rank if quotas.uniform else quotas.k[p]):
            held, holder = load(kept, place), load(boxes, place)
            before = (moving < held) | ((moving == held) & (mover < holder))
            stays, swapped = where(before, moving, held), before & noted
            store(kept, place, stays)
            store(boxes, place, where(swapped, mover, holder))
            moving, mover = where(before, held, moving), where(swapped, holder, mover)
            price, place = price + stays, place + LANES
    return price


@inlined
def store_totals(
    out: Pointer, stride: int, lanes: int, spare: Pointer, cost: Lanes, opened: Lanes, aware: Lanes, spent: Lanes
) -> None:
    """Lane l goes to out[l × stride]. `spare` is room for TOTALS vectors."""
    store(spare, COST * LANES, cost)
    store(spare, OPENED * LANES, opened)
    store(spare, SCENARIO_AWARE * LANES, aware)
    store(spare, SPENT_ON_OPENINGS * LANES, spent)
    for lane in range(lanes):
        for column in range(TOTALS):
            out[lane * stride + column] = spare[column * LANES + lane]
