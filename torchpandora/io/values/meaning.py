"""From a file's entries to values: missing cells, cut-offs, set cover, and maximising."""

import itertools
from typing import NamedTuple

import numpy as np

from ..doubt import Doubt, Reading, Warn, counted, flag
from ..settings import Settings
from ..table import Entries

_HEAD = 20_000  # the cells that hints are taken from


class Values(NamedTuple):
    values: np.ndarray  # [rounds, boxes]
    available: np.ndarray | None
    kept: np.ndarray | None  # the rounds, if some are skipped


def score_options(top: float) -> list[str]:
    """For scores that reach `top`."""
    return ["--maximize", "--best-possible", "1" if top <= 1 else "100" if top <= 100 else repr(top)]


def _first(entries: Entries, mask: np.ndarray) -> tuple[str, float]:
    row, box = np.unravel_index(mask.argmax(), mask.shape)
    return entries.where(int(row), int(box)), float(entries.numbers[row, box])


def _only_flags(numbers: np.ndarray) -> bool:
    """Whether the finite entries are 0 and 1, with some 1."""

    def fits(part: np.ndarray) -> bool:
        return bool(((part == 0) | (part == 1) | ~np.isfinite(part)).all())

    return fits(numbers.ravel()[:_HEAD]) and fits(numbers) and bool((numbers == 1).any())


def _failure_mark(numbers: np.ndarray) -> float | None:
    """The one negative number among them, if it is a whole one, as −1 and −999 are."""
    marks = np.unique(numbers[numbers < 0])
    return float(marks[0]) if len(marks) == 1 and np.isfinite(marks[0]) and marks[0] % 1 == 0 else None


def _doubts(entries: Entries, settings: Settings, gaps: np.ndarray | None, head: np.ndarray) -> list[Doubt]:
    numbers, doubts = entries.numbers, []
    if gaps is not None and settings.missing is None:
        kinds = {"absent": "boxes that were not there", "inf": "boxes that cannot be selected"}
        kinds |= {} if gaps.any(1).all() else {"skip": "leaving those rounds out"}
        cause = f"{_first(entries, gaps)[0]} is empty or NaN ({gaps.sum():,} in all; --missing also takes a number)"
        doubts.append(Doubt(cause, [Reading(gives, ["--missing", way]) for way, gives in kinds.items()]))
    if settings.maximize:
        return doubts

    def scores() -> Reading:
        return Reading("higher is better", score_options(float(numbers.max(initial=0, where=np.isfinite(numbers)))))

    if np.fmin.reduce(numbers, None) < 0:
        place, value = _first(entries, numbers < 0)
        if (mark := _failure_mark(numbers)) is not None:
            ways = [Reading("runs that failed", flag("failed", ",".join([*(settings.failed or ()), f"{mark:.15g}"])))]
            doubts.append(Doubt(f"{place} is negative ({value:g}), and no other negative number is in it", ways))
        else:
            cause = f"{place} is negative ({value:g}), but values need a floor of 0: shift them, unless they are scores"
            doubts.append(Doubt(cause, [scores()] * bool(entries.higher)))
    elif settings.schedule:
        pass
    elif settings.cover is None and _only_flags(numbers):
        readings = Reading("1 as a useful box", ["--cover"]), Reading("values to minimise", ["--no-cover"])
        doubts.append(Doubt("every cell is 0 or 1 (or false or true)", readings))
    elif settings.maximize is None and not settings.cover and not _only_flags(numbers):
        shares = len(head) >= 12 and np.median(head) >= 0.65 and head.max() <= 1 and np.nanmax(numbers) <= 1
        if why := entries.higher or (entries.higher is None and shares and "entries that are all just below 1"):
            doubts.append(
                Doubt(f"by {why}, higher is better", [scores(), Reading("lower is better", ["--no-maximize"])])
            )
    elif settings.cover and settings.useful is None and not entries.marked and settings.cutoff is None:
        counts = len(head) and (head == head.round()).all() and 0.2 <= (head == 0).mean() < 1
        if counts and np.isinf(numbers).any() and not _only_flags(numbers):
            kinds = {"nonzero": "only a count above 0", "finite": "any finite entry"}
            ways = [Reading(f"{gives} as useful", ["--useful", way]) for way, gives in kinds.items()]
            doubts.append(Doubt("it has both zeros and infinite entries", ways))
    return doubts


def _has_timeouts(numbers: np.ndarray, settings: Settings) -> bool:
    """Those say that lower is better. Other words for failure do not."""
    return settings.cutoff is not None or (not settings.failed and bool(np.isinf(numbers.ravel()[:_HEAD]).any()))


def _as_cover(entries: Entries, settings: Settings, notes: list[str]) -> np.ndarray:
    numbers = entries.numbers
    failures = entries.marked or settings.cutoff is not None or (np.isinf(numbers).any() and not _only_flags(numbers))
    finite = settings.useful == "finite" or (settings.useful is None and failures)
    notes.append(f"set cover, where {'a finite' if finite else 'a non-zero'} entry marks a useful box")
    return np.where(np.isfinite(numbers) & (finite | (numbers > 0)), 0.0, np.inf)


def to_values(entries: Entries, settings: Settings, notes: list[str]) -> Values:
    """The entries are overwritten. All that is in doubt is asked at once."""
    numbers = entries.numbers
    gaps = np.isnan(numbers) if np.isnan(numbers.min()) else None
    if gaps is not None and settings.missing is not None:
        if (fill := settings.filler) is not None:
            numbers[gaps] = fill
        skipped = f"{counted(int(gaps.any(1).sum()), 'round')} with missing cells skipped"
        cells = f"{counted(int(gaps.sum()), 'missing cell')} taken as {settings.missing}"
        notes.append(skipped if settings.missing == "skip" else cells)
    head = (cells := numbers.ravel()[:_HEAD])[np.isfinite(cells)]  # type: ignore[assignment, index]
    if doubts := _doubts(entries, settings, gaps, head):
        choices = itertools.product(*(doubt.readings for doubt in doubts))
        joined = (Reading(" and ".join(r.gives for r in way), [o for r in way for o in r.options]) for way in choices)
        raise Doubt(", and ".join(doubt.cause for doubt in doubts), joined)

    if settings.cutoff is not None:
        late = np.isfinite(numbers) & (numbers >= settings.cutoff)
        numbers[late] = np.inf
        if late.any() or not settings.schedule:
            notes.append(f"{counted(int(late.sum()), 'cell')} at or above {settings.cutoff:g} taken as infinite")
    elif (
        not settings.maximize
        and len(head) >= 8
        and (head == head.max()).sum() >= max(3, len(head) / 10)
        and head.max() > 2 * head.min()
        and len(np.unique(head)) > 4
    ):
        top = f"{head.max():g}"
        notes.append(Warn(f"many entries are exactly {top} (if that marks a timeout, add --cutoff {top})"))
    if settings.best_possible is not None:
        if (above := np.isfinite(numbers) & (numbers > settings.best_possible)).any():
            place, value = _first(entries, above)
            raise ValueError(f"{place} is {value:g}, above --best-possible {settings.best_possible:g}")
        if np.count_nonzero(numbers < 0) > 1 and (mark := _failure_mark(numbers)) is not None:
            notes.append(Warn(f"every negative entry is {mark:g} (if that marks a failure, add --failed {mark:g})"))
        np.abs(np.subtract(settings.best_possible, numbers, out=numbers), out=numbers)
        notes.append(f"higher is better, so a value is {settings.best_possible:g} - entry")
    elif settings.cover:
        numbers = _as_cover(entries, settings, notes)
    else:
        notes.append("lower is better" if head.any() else "set cover")
        unsaid = entries.higher is None and settings.maximize is None and not settings.schedule and head.any()
        ways = "add --maximize and --best-possible V if higher is, or --no-maximize"
        if unsaid and entries.measure.lower() not in ("", "value", "values") and not _only_flags(numbers):
            notes.append(Warn(f"the name {entries.measure!r} does not say that lower is better, as was taken; {ways}"))
        elif unsaid and entries.unstated and settings.cover is None and not _has_timeouts(numbers, settings):
            notes.append(Warn(f"nothing says that lower is better, as was taken; {ways}"))
    there = None if entries.absent is None or not entries.absent.any() else ~entries.absent
    if gaps is None:
        return Values(numbers, there, None)
    numbers[np.isnan(numbers)] = np.inf
    if settings.missing == "skip" and gaps.any(1).all():
        raise ValueError("every round has a missing cell, so --missing skip leaves none")
    if settings.missing == "absent":
        there = ~gaps if there is None else there & ~gaps
    return Values(numbers, there, ~gaps.any(1) if settings.missing == "skip" else None)
