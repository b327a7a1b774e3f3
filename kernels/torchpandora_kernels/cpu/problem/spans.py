"""Graphic and linear matroids: their greedy algorithm, and their shelf. See `constraints`."""

import math
from typing import NamedTuple

from numba.extending import register_jitable

from ...arguments import Span
from ...constants import DEPENDENT
from ..support.compiler import helper, inlined
from ..support.rows import INF
from ..support.runtime import padded
from ..support.simd import Pointer, as_double, as_whole, at, pointer, real


class Rack(NamedTuple):
    """The cheapest independent set among the boxes seen, by rising value. boxes[-1] holds its size."""

    kept: Pointer
    boxes: Pointer
    spare: Pointer  # doubles
    ends: Pointer
    vectors: Pointer
    graphic: bool
    width: int  # vertices, or dimensions
    rank: int


@register_jitable
def rack_size(span: Span) -> int:
    return 2 * padded(span.rank + 2) + 2 * padded(span.width * (1 if len(span.ends) else span.rank + 1))


def rack_for(span: Span, here: int, memory: Pointer) -> Rack:
    room = padded(span.rank + 2)
    boxes, spare = as_whole(at(memory, room + 1)), as_double(at(memory, 2 * room))
    return Rack(
        memory, boxes, spare, pointer(span.ends), pointer(span.vectors), len(span.ends) > 0, span.width, span.rank
    )


@inlined
def _root(parents: Pointer, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@inlined
def begin(rack: Rack) -> None:
    """Start the greedy algorithm on the empty set."""
    for vertex in range(rack.width if rack.graphic else 0):
        as_whole(rack.spare)[vertex] = vertex


@helper
def _extends_span(rack: Rack, box: int, taken: int) -> bool:
    d = rack.width
    rest, length = at(rack.spare, taken * d), 0.0
    for i in range(d):
        rest[i] = rack.vectors[box * d + i]
    for j in range(taken):
        along = 0.0
        for i in range(d):
            along += rest[i] * rack.spare[j * d + i]
        for i in range(d):
            rest[i] -= along * rack.spare[j * d + i]
    for i in range(d):
        length += rest[i] * rest[i]
    length = math.sqrt(length)
    for i in range(d):
        rest[i] /= length
    return length > DEPENDENT


@inlined
def extends(rack: Rack, box: int, taken: int) -> bool:
    """Take the box if it is independent of the `taken` ones, which must be fewer than the rank."""
    if not rack.graphic:
        return _extends_span(rack, box, taken)
    parents = as_whole(rack.spare)
    a, b = _root(parents, rack.ends[2 * box]), _root(parents, rack.ends[2 * box + 1])
    parents[a] = b
    return a != b


def clear(rack: Rack) -> None:
    rack.boxes[-1] = 0


def shelve(rack: Rack, box: int, value: float, price: float) -> float:
    """A box that the greedy algorithm has passed over stays passed over, so only the rack needs another look."""
    kept, boxes, size = rack.kept, rack.boxes, rack.boxes[-1]
    if not value < INF or (size == rack.rank and value > kept[size - 1]):
        return price
    j = size
    while j and (kept[j - 1] > value or (kept[j - 1] == value and boxes[j - 1] > box)):
        kept[j], boxes[j], j = kept[j - 1], boxes[j - 1], j - 1
    kept[j], boxes[j], taken, total = value, box, 0, real(kept, 0)
    begin(rack)
    for j in range(size + 1):
        if taken < rack.rank and extends(rack, boxes[j], taken):
            kept[taken], boxes[taken], taken, total = kept[j], boxes[j], taken + 1, total + kept[j]
    boxes[-1] = taken
    return total if taken == rack.rank else real(kept, INF)


def take(rack: Rack, values: Pointer, n: int, price: float, chosen: Pointer) -> int:
    for j in range(rack.rank):
        chosen[j] = rack.boxes[j]
    return rack.rank


def bar(rack: Rack) -> float:
    return real(rack.kept, -1)
