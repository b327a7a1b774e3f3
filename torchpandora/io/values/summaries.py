"""Rows and columns that only sum up the others: a total, a mean, a virtual best. They are found by arithmetic."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from .. import vocabulary
from ..doubt import Warn, listed
from ..table import Entries

_KINDS: dict[str, Callable[..., np.ndarray]] = {
    "least": np.nanmin,
    "greatest": np.nanmax,
    "sum": np.nansum,
    "mean": np.nanmean,
    "median": np.nanmedian,
}
_AT_AN_EDGE = 4  # summaries that may stand together
_MANY = 50_000  # among more, only one at each edge is tried
_DIGITS = 3.5  # that must agree beyond chance, unless the name says that it is a summary


def _last_digit(numbers: np.ndarray) -> float:
    """The unit to which they are written."""
    return next((10.0**-d for d in range(9) if np.allclose(numbers, numbers.round(d), 0, 1e-11)), 1e-9)


def _digits_agreed(own: np.ndarray, others: np.ndarray, kind: str, unit: float) -> float | None:
    """None unless `own` [cases] is that summary of `others` [cases, items]. Failures count for nothing in one."""
    finite = np.where(np.isinf(others), np.nan, others)
    expected = _KINDS[kind](finite, axis=1)
    known, picked = np.isfinite(own), kind in ("least", "greatest")
    # It may fail only where another does, and the least only where all do. It may be blank only where they all are.
    excused = np.isinf(own) & np.isinf(others).any(1) & (kind != "least")
    if not (known | excused | np.isnan(finite).all(1)).all():
        return None
    slack = 1e-9 * np.abs(own) + (0 if picked else 0.51 * unit)
    if not (np.abs(own - expected) <= slack)[known].all():
        return None
    ties = np.abs(finite - own[:, None]) <= slack[:, None]
    if ties[known].all(0).any() or (
        2 * known.sum() < len(own) and kind != "least"
    ):  # a twin, or a box that seldom ends
        return 0
    spread = np.abs(own) if kind == "sum" else np.minimum(np.abs(own), np.nanmax(finite, 1) - np.nanmin(finite, 1))
    chances = np.minimum(spread / unit, len(np.unique(finite[:64, :1000])) if picked or kind == "median" else np.inf)
    digits = np.log10(chances[known & (ties.sum(1) <= 1) & (chances > 1)])
    return float(digits.sum()) if len(digits) > 1 else 0


def _kind_of(table: np.ndarray, item: int, group: list[int], name: Callable[[int], str]) -> str | None:
    """How one item of `table` [cases, items] sums up those outside its `group`, if it does."""
    kinds = list(_KINDS)[: 4 if table.shape[1] > _MANY else None]
    unit, digits = _last_digit((own := table[:, item])[np.isfinite(own)][:256]), {}
    for cases in (1, 16, None):
        others = np.delete(table[:cases], group, 1)
        digits = {kind: _digits_agreed(table[:cases, item], others, kind, unit) for kind in kinds}
        if not (kinds := [kind for kind, agreed in digits.items() if agreed is not None]):
            return None
    needed = 0 if vocabulary.words_in(name(item)) & vocabulary.SUMMARY else _DIGITS + math.log10(len(group))
    return next((kind for kind in kinds if (digits[kind] or 0) > needed), None)


def _groups(table: np.ndarray, anywhere: bool) -> Iterator[list[int]]:
    """The items that could be summaries together."""
    n = table.shape[1]
    for size in reversed(range(1, 1 + min(1 if n > _MANY else _AT_AN_EDGE, n - 2))):
        yield from (list(range(n - size, n)), list(range(size)))
    if anywhere and n > 2:
        some = np.where(np.isinf(table[:16]), np.nan, table[:16])
        sums = np.nansum(some, 1)
        marks = np.nanmin(some, 1), np.nanmax(some, 1), sums / 2, np.nanmean(some, 1)
        near = [(~(np.abs(some - mark[:, None]) > 0.05 * np.abs(mark[:, None]))).all(0) for mark in marks]
        yield from ([int(item)] for item in np.flatnonzero(np.any(near, 0))[:8])


def _found(table: np.ndarray, anywhere: bool, name: Callable[[int], str]) -> dict[int, str]:
    for group in _groups(table, anywhere):
        kinds = {}
        for item in group:
            if (kind := _kind_of(table, item, group, name)) is None:
                break
            kinds[item] = kind
        else:
            return kinds
    return {}


def _without(entries: Entries, of_boxes: bool, notes: list[str]) -> Entries:
    """Without some boxes, or some rounds. Rounds can be summaries only at the start or the end."""
    name = entries.names.__getitem__ if of_boxes else entries.round_name
    if not (found := _found(entries.numbers if of_boxes else entries.numbers.T, of_boxes, name)):
        return entries
    for item, kind in found.items():
        what = f"{'box' if of_boxes else 'round'} {name(item)!r}"
        notes.append(Warn(f"{what} is the {kind} of the others, so it was left out; --keep-summaries keeps it"))
    kept = np.delete(np.arange(entries.numbers.shape[of_boxes]), list(found))
    return entries.of_boxes(kept) if of_boxes else entries.of_rounds(kept)


def _best_of_some(entries: Entries, notes: list[str]) -> Entries:
    """A virtual best may be older than some boxes. So may a box that is simply never beaten, unless its name tells."""
    head = entries.numbers[:16]
    ranked = np.sort(head, 1)
    tied = [
        np.isin(row, own[1:][own[1:] == own[:-1]]) | ~np.isfinite(row) for row, own in zip(head, ranked, strict=True)
    ]
    for item in np.flatnonzero(np.all(tied, 0) & np.isfinite(head).any(0))[:8]:
        own, name = entries.numbers[:2000, item], entries.names[item]
        for kind, beats in (("least", np.less), ("greatest", np.greater)):
            others = entries.numbers[:2000]
            some = np.setdiff1d(np.flatnonzero(~(beats(others, own[:, None]) & np.isfinite(others)).any(0)), item)
            digits = len(some) > 1 and _digits_agreed(own, others[:, some], kind, _last_digit(own[np.isfinite(own)]))
            cause = f"box {name!r} is the {kind} of {listed([entries.names[box] for box in some], 3)}"
            if digits and vocabulary.words_in(name) & vocabulary.SUMMARY:
                notes.append(Warn(f"{cause}, so it was left out; --keep-summaries keeps it"))
                return entries.of_boxes(np.delete(np.arange(len(entries.names)), item))
            if digits and digits > 2 * _DIGITS:
                notes.append(Warn(f"{cause}; if it is no box of its own, leave it out with --drop"))
    return entries


def without_summaries(entries: Entries, boxes_too: bool, notes: list[str]) -> Entries:
    """One summary can hide another, so it looks again after each."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows that are all NaN
        for _ in range(_AT_AN_EDGE):
            before, entries = entries, _without(entries, False, notes)
            entries = _without(entries, True, notes) if boxes_too else entries
            if entries is before and (not boxes_too or (entries := _best_of_some(entries, notes)) is before):
                break
    return entries
