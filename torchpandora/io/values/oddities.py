"""Columns that are unlike the other boxes, and so may describe the round instead. They are named, and kept."""

import shlex

import numpy as np

from ..doubt import Warn, listed
from ..table import Entries

_HEAD = 2000  # the rounds that are looked at
_FEWEST = 8
_APART = 50  # times above or below all that the other boxes hold


def _unlike(numbers: np.ndarray) -> np.ndarray:
    """[boxes]: unlike most of the others, its entries all recur, or are whole, or are on another scale."""
    columns = [own[np.isfinite(own)] for own in numbers.T]
    known = np.array([len(own) >= _FEWEST for own in columns])
    if known.sum() < 3:
        return np.zeros(len(columns), bool)
    tallies = [np.unique(own, return_counts=True)[1] for own in columns]
    varied = known & [2 * len(own) > own.sum() for own in tallies]
    recurs = [len(own) > 1 and own.min() > 1 and 3 * len(own) <= own.sum() for own in tallies]
    whole = np.array([(own == own.round()).all() for own in columns])
    lows, highs = (np.array([pick(own) if len(own) else np.nan for own in columns]) for pick in (np.min, np.max))
    apart = (_APART * highs < np.median(lows[known])) | (lows > _APART * np.median(highs[known]))
    most = known.sum() / 2
    return known & (
        (recurs & (varied.sum() >= most)) | (whole & varied & ((known & ~whole).sum() > most)) | (apart & varied)
    )


def note_unlike(entries: Entries, dropped: list[str], notes: list[str]) -> None:
    """For a wide table whose boxes nobody named. `dropped` are the columns that are left out already."""
    odd = np.flatnonzero(_unlike(entries.numbers[:_HEAD, :_HEAD]))
    if 0 < len(odd) <= min(12, len(entries.names) / 2):
        names = [entries.names[box] for box in odd]
        option = shlex.join(["--drop", ",".join([*dropped, *names])])
        cause = f"{listed(names)} {'is' if len(odd) == 1 else 'are'} unlike the other boxes"
        notes.append(Warn(f"{cause}; to leave out what only describes a round, add {option}"))
