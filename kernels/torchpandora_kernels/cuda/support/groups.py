"""Several instances or rounds in one program, so that few boxes still fill a warp.

Such a group is the last axis of every tensor: a number is [group], a vector [boxes, group] and a matrix
[boxes, slots, group]. A group of one has no such axis, so the same source serves both. Members take a branch together
if `anyone` needs it, and the others keep what they had. No member's result depends on its neighbours.
"""

# ruff: noqa: SIM108  (the branches have different shapes, and Triton drops only an `if` statement's other branch)

from typing import Any

import triton
import triton.language as tl


@triton.jit
def members(GROUP: tl.constexpr) -> Any:
    """The numbers of this program's members. In the last program, some may be past the end."""
    if GROUP > 1:
        numbers = tl.program_id(0).to(tl.int64) * GROUP + tl.arange(0, GROUP)
    else:
        numbers = tl.program_id(0).to(tl.int64)
    return numbers


@triton.jit
def along(SIZE: tl.constexpr, number: tl.tensor) -> Any:
    """The indices of a vector, for the group that this `number` belongs to."""
    if len(number.shape) > 0:
        index = tl.arange(0, SIZE)[:, None]
    else:
        index = tl.arange(0, SIZE)
    return index


@triton.jit
def across(SIZE: tl.constexpr, number: tl.tensor) -> Any:
    """`along`, but Triton is not told that the indices are adjacent.

    It then gives the lanes to the members first, so that most of a reduction or a scan stays within a thread.
    """
    if len(number.shape) > 0:
        index = tl.max_contiguous(tl.arange(0, SIZE)[:, None], [1, 1])
    else:
        index = tl.arange(0, SIZE)
    return index


@triton.jit
def anyone(flags: tl.tensor) -> Any:
    if len(flags.shape) > 0:
        found = tl.max(flags.to(tl.int32), 0) > 0
    else:
        found = flags
    return found


@triton.jit
def next_turn(turn: tl.tensor, flags: tl.tensor) -> Any:
    """Count the turns of a loop that goes on `while turn > 0`, for as long as anyone needs it.

    Triton's compiler can crash on a reduction in the test of a `while`, and on a variable that only the test reads.
    """
    return tl.where(anyone(flags), turn + 1, 0)


@triton.jit
def most(counts: tl.tensor) -> Any:
    if len(counts.shape) > 0:
        found = tl.max(counts, 0)
    else:
        found = counts
    return found


@triton.jit
def only(flags: tl.tensor, new: tl.tensor, old: tl.tensor) -> Any:
    """`tl.where`, under a test of `anyone(flags)`. A group of one has passed that test, and has nothing to choose."""
    if len(flags.shape) > 0:
        chosen = tl.where(flags, new, old)
    else:
        chosen = new
    return chosen


@triton.jit
def store_record(place: tl.tensor, columns: tl.constexpr, fields: tl.tuple, wanted: tl.tensor) -> None:
    """Write up to four numbers into these `columns` at once, so that their sector of memory is touched once."""
    column = along(4, place)
    record = tl.where(column == columns[0], fields[0], fields[1])
    for field in tl.static_range(2, len(fields)):
        record = tl.where(column == columns[field], fields[field], record)
    tl.store(place + column, record, wanted & (column < len(fields)))


@triton.jit
def store_only(flags: tl.tensor, places: tl.tensor, new: tl.tensor) -> None:
    """`tl.store`, under such a test."""
    if len(flags.shape) > 0:
        tl.store(places, new, flags & tl.full(places.shape, 1, tl.int1))
    else:
        tl.store(places, new)
