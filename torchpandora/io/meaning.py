"""From a file's entries to values: missing cells, set cover, and maximising."""

import numpy as np

from .settings import Settings
from .table import Entries


def _first(entries: Entries, mask: np.ndarray) -> tuple[str, float] | None:
    if not mask.any():
        return None
    row, box = np.unravel_index(mask.argmax(), mask.shape)
    return entries.where(int(row), int(box)), float(entries.numbers[row, box])


def to_values(entries: Entries, settings: Settings, notes: list[str]) -> np.ndarray:
    """Values [rounds, boxes]. The entries are overwritten."""
    numbers, absent = entries.numbers, np.isnan(entries.numbers)
    if (gap := _first(entries, absent)) and settings.missing is None:
        raise ValueError(
            f"{gap[0]} is empty or NaN ({absent.sum():,} in all); use --missing inf if such a box cannot be selected, "
            "--missing skip to leave those rounds out, or --missing NUMBER"
        )
    fill = np.inf if settings.missing in (None, "skip") else float(settings.missing)  # type: ignore[arg-type]
    if gap:
        notes.append(
            f"{absent.sum():,} missing cells taken as {fill:g}"
            if settings.missing != "skip"
            else f"{absent.any(1).sum():,} rounds with missing cells skipped"
        )
    if np.isfinite(fill):
        numbers[absent] = fill
    binary = bool(((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all() and (numbers == 1).any())
    if binary and settings.cover is None and not settings.maximize:
        raise ValueError(
            "every cell is 0 or 1 (or false or true), which is ambiguous: use --cover if 1 marks a useful box, "
            "or --no-cover if they are values to minimise"
        )

    if settings.best_possible is not None:
        if above := _first(entries, np.isfinite(numbers) & (numbers > settings.best_possible)):
            raise ValueError(f"{above[0]} is {above[1]:g}, above --best-possible {settings.best_possible:g}")
        np.abs(np.subtract(settings.best_possible, numbers, out=numbers), out=numbers)
        notes.append(f"value = {settings.best_possible:g} - entry")
    elif negative := _first(entries, numbers < 0):
        raise ValueError(
            f"{negative[0]} is negative ({negative[1]:g}); values need a floor of 0, so shift them, "
            "or use --maximize with --best-possible if higher is better"
        )
    if settings.cover:
        failures = bool(np.isinf(numbers).any())
        notes.append(f"set cover, where {'a finite' if failures else 'a non-zero'} entry marks a useful box")
        numbers = np.where(np.isfinite(numbers) if failures else numbers > 0, 0.0, np.inf)
    numbers[np.isnan(numbers)] = np.inf
    if gap and settings.missing == "skip":
        numbers = numbers[~absent.any(1)]
        if len(numbers) == 0:
            raise ValueError("every round has a missing cell, so --missing skip leaves none")
    return numbers
