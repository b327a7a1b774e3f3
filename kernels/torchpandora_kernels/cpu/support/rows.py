"""Small operations on padded rows."""

from .compiler import helper, inlined
from .runtime import Array
from .simd import LANES, Pointer, as_whole, at, bits, hmin, load, lowest_bit, pointer, real, splat, store, vmin, where

INF = float("inf")
SORT_VECTORS = 3
_RUN = 64


@inlined
def row_of(table: Array, index: int) -> Pointer:
    """A row of a table, which may have one row for all."""
    return at(pointer(table), (index if len(table) > 1 else 0) * table.shape[1])


@helper
def fill(target: Pointer, size: int, value: float) -> None:
    for i in range(0, size, LANES):
        store(target, i, splat(target, value))


@helper
def copy(target: Pointer, source: Pointer, n: int) -> None:
    whole = n - n % LANES
    for i in range(0, whole, LANES):
        store(target, i, load(source, i))
    for i in range(whole, n):
        target[i] = source[i]


@helper
def transpose(target: Pointer, target_stride: int, source: Pointer, source_stride: int, rows: int, n: int) -> None:
    """`target` gets `rows` rows of n."""
    for i in range(rows):
        for j in range(n):
            target[i * target_stride + j] = source[j * source_stride + i]


@helper
def smallest(row: Pointer, size: int) -> float:
    low = load(row, 0)
    for i in range(LANES, size, LANES):
        low = vmin(low, load(row, i))
    return hmin(low)


@helper
def first_at_most(row: Pointer, size: int, bound: float) -> int:
    for i in range(0, size, LANES):
        word = bits(load(row, i) <= bound)
        if word:
            return i + lowest_bit(word)
    return 0


@inlined
def keep_smallest(kept: Pointer, k: int, value: float) -> float:
    """Put `value` in place of the largest of the k ascending entries of `kept`, and return their sum."""
    j = k - 1
    while j > 0 and kept[j - 1] > value:
        kept[j] = kept[j - 1]
        j -= 1
    kept[j], total = value, real(kept, 0)
    for j in range(k):
        total += kept[j]
    return total


@helper
def _by_counting(keys: Pointer, n: int, ranks: Pointer, order: Pointer) -> None:
    """n²/16 comparisons without a branch beat a sort of a few hundred."""
    zero, one = splat(keys, 0), splat(keys, 1)
    for lane in range(LANES):
        ranks[lane] = lane
    lanes = load(ranks, 0)
    for block in range(0, n, LANES):
        mine, rank, other = load(keys, block), zero, zero
        for j in range(0, block, 2):
            rank = where(mine >= keys[j], rank + one, rank)
            other = where(mine >= keys[j + 1], other + one, other)
        beyond = min(block + LANES, n)
        later = lanes
        for j in range(block, beyond):
            rank += where((mine > keys[j]) | ((mine >= keys[j]) & (later > zero)), one, zero)
            later -= one
        for j in range(beyond, n - 1, 2):
            rank = where(mine > keys[j], rank + one, rank)
            other = where(mine > keys[j + 1], other + one, other)
        if (n - beyond) % 2:
            rank = where(mine > keys[n - 1], rank + one, rank)
        store(ranks, block, rank + other)
    for i in range(n):  # keys that are NaN share a rank, and must leave no place without a box
        order[i] = i
    for i in range(n):
        order[int(ranks[i])] = i


@helper
def argsort(keys: Pointer, n: int, spare: Pointer, order: Pointer) -> None:
    """The stable ascending order. `spare` holds SORT_VECTORS vectors of n, padded."""
    if n <= 6 * _RUN:
        _by_counting(keys, n, spare, order)
        return
    ranked, merged, boxes, moved = spare, at(spare, n), order, as_whole(at(spare, 2 * n))
    for start in range(0, n, _RUN):
        _by_counting(at(keys, start), min(_RUN, n - start), merged, at(order, start))
        for j in range(start, min(start + _RUN, n)):
            order[j] += start
            ranked[j] = keys[order[j]]
    run, swapped = _RUN, False
    while run < n:
        for start in range(0, n, 2 * run):
            middle, end = min(start + run, n), min(start + 2 * run, n)
            a, b = start, middle
            for j in range(start, end):
                right = (a >= middle) | ((b < end) & (ranked[b] < ranked[a]))
                source = b if right else a
                merged[j], moved[j] = ranked[source], boxes[source]
                a, b = a + (not right), b + right
        ranked, merged, boxes, moved, run, swapped = merged, ranked, moved, boxes, 2 * run, not swapped
    if swapped:
        copy(order, boxes, n)
