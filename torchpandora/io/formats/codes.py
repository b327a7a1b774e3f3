"""A column as codes into its distinct cells, in order of first appearance. Most of reading a long table is this."""

from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Column: TypeAlias = pa.Array | pa.ChunkedArray
_SAMPLE = 400
_LONGEST = 256  # bytes of a name that is fingerprinted
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)
_ODD = np.uint64(0x9E3779B97F4A7C15)


def chunks_of(column: Column) -> list[pa.Array]:
    return column.chunks if isinstance(column, pa.ChunkedArray) else [column]


def encoded(column: Column) -> tuple[np.ndarray, pa.Array]:
    """Codes and distinct cells. Comparing is quicker than hashing, and a long table's labels come in runs or cycles."""
    rows = len(column)
    if rows > 4 * _SAMPLE and not column.null_count:
        middle = column[rows // 2 : rows // 2 + _SAMPLE]
        if (
            all(4 * pc.count_distinct(own).as_py() <= _SAMPLE for own in (column[:_SAMPLE], middle))
            and column[0] == column[1]
        ):
            changes = np.asarray(pc.not_equal(column[1:], column[:-1]))
            starts = np.r_[0, np.flatnonzero(changes) + 1]
            codes, distinct = hashed(column.filter(pa.array(np.r_[True, changes])))
            return codes.repeat(np.diff(starts, append=rows)), distinct
        period = pc.index(column[1 : rows // 4], column[0]).as_py() + 1
        if period and all(column[period : period + size].equals(column[:size]) for size in (_SAMPLE, rows - period)):
            codes, distinct = hashed(column[:period])
            return np.tile(codes, -(-rows // period))[:rows], distinct
        if 2 * pc.count_distinct(middle).as_py() > _SAMPLE and (found := _counted(column) or _fingerprinted(column)):
            return found
    return hashed(column)


def hashed(column: Column) -> tuple[np.ndarray, pa.Array]:
    coded = pc.dictionary_encode(column, null_encoding="encode")
    coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    return coded.indices.to_numpy(), coded.dictionary


def _counted(column: Column) -> tuple[np.ndarray, pa.Array] | None:
    """The same for names that are one stem and a small number, which can index an array that stays in the cache."""
    numbers = column
    if not pa.types.is_integer(column.type):
        if not isinstance(first := column[0].as_py(), str) or not (stem := first.rstrip("0123456789")).isascii():
            return None
        if stem and not pc.all(pc.starts_with(column, stem)).as_py():
            return None
        digits = pc.binary_slice(column.cast(pa.binary()), len(stem), 2**30).cast(pa.string()) if stem else column
        lengths = pc.min_max(sizes := pc.binary_length(digits)).as_py()
        if not pc.all(pc.ascii_is_decimal(digits)).as_py() or lengths["max"] > 9:
            return None
        # Numbers of one width, or with no zero in front, have one spelling each.
        padded = (
            lengths["min"] < lengths["max"]
            and pc.any(pc.and_(pc.starts_with(digits, "0"), pc.greater(sizes, 1))).as_py()
        )
        if padded:
            return None
        numbers = pc.cast(digits, pa.int32())
    plain = np.asarray(numbers)
    if not 0 <= plain.min() <= (top := int(plain.max())) < 4 * len(plain):
        return None
    firsts = np.full(top + 1, len(plain), np.int32)
    np.minimum.at(firsts, plain, np.arange(len(plain), dtype=np.int32))
    firsts = np.sort(firsts[firsts < len(plain)])
    code = np.empty(top + 1, np.int32)
    code[plain[firsts]] = np.arange(len(firsts), dtype=np.int32)
    distinct = column.filter(pa.array(np.bincount(firsts, minlength=len(plain)).astype(bool)))
    return code[plain], pa.concat_arrays(chunks_of(distinct))


def _fingerprints(names: pa.Array, longest: int) -> np.ndarray:
    """A number for each name, from eight of its bytes at a time."""
    bounds = np.frombuffer(names.buffers()[1], np.int32)[names.offset : names.offset + len(names) + 1].astype(np.intp)
    data = np.concatenate([np.frombuffer(names.buffers()[2], np.uint8), np.zeros(longest + 8, np.uint8)])
    lengths = np.diff(bounds)
    prints = lengths.astype(np.uint64)
    for start in range(0, longest, 8):
        words = np.ndarray(len(data) - 7 - start, np.uint64, data, start, (1,))[bounds[:-1]]
        prints ^= words & _MASKS[(lengths - start).clip(0, 8)]
        prints *= _ODD
        prints ^= prints >> np.uint64(29)
    return prints


def _fingerprinted(column: Column) -> tuple[np.ndarray, pa.Array] | None:
    """The same for any names. Numbers hash several times faster than text, and each name is then checked."""
    if column.type != pa.string() or (longest := pc.max(pc.binary_length(column)).as_py()) > _LONGEST:
        return None
    chunks = [chunk for chunk in chunks_of(column) if len(chunk)]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        codes = hashed(pa.chunked_array(list(pool.map(lambda chunk: _fingerprints(chunk, longest), chunks))))[0]
        highest = np.maximum.accumulate(codes)
        distinct = pa.concat_arrays(chunks_of(column.filter(pa.array(np.r_[True, highest[1:] > highest[:-1]]))))
        parts = np.split(codes, np.cumsum([len(chunk) for chunk in chunks[:-1]], dtype=np.intp))
        exact = all(pool.map(lambda chunk, own: distinct.take(own).equals(chunk), chunks, parts))
    return (codes, distinct) if exact else None
