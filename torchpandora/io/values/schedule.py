"""From a table of runtimes to the boxes of a schedule: each solver with each time limit (Streeter and Golovin 2008)."""

import math
from typing import NamedTuple

import numpy as np

from ...problem.table import Runs
from ..doubt import Doubt, Reading
from ..table import Entries

_LIMITS = 12  # at most, for each solver


class Boxes(NamedTuple):
    names: list[str]
    values: np.ndarray  # [rounds, boxes], as are the costs
    costs: np.ndarray


def find_cutoff(entries: Entries, notes: list[str]) -> float:
    """The one that the file states, or the time at which most of its failed runs ended."""
    if entries.cutoff is not None:
        notes.append(f"the cutoff {entries.cutoff:g} from its description.txt")
        return entries.cutoff
    solved = np.isfinite(entries.numbers)
    longest = float(entries.numbers.max(initial=0, where=solved))
    if entries.measured is not None and len(ended := entries.measured[~solved & np.isfinite(entries.measured)]):
        times, counts = np.unique(ended, return_counts=True)
        # A time far above every solved run's may be a penalty, such as ten times the cutoff.
        if 2 * counts.max() > len(ended) and longest < (common := float(times[counts.argmax()])) < 2 * longest:
            notes.append(f"the cutoff {common:g}, at which most failed runs ended")
            return common
    cause = f"a schedule needs the time limit of the runs, as --cutoff V; the longest finite entry is {longest:g}"
    is_common = bool(longest > 0 and np.count_nonzero(entries.numbers == longest) >= 3)
    raise Doubt(cause, [Reading("that as the limit", ["--cutoff", f"{longest:.12g}"])] * is_common)


def limits_up_to(cutoff: float, shortest: float) -> list[float]:
    """1, 2, 5, 10 and so on, then the cutoff. None is below the `shortest` run, or within a fifth of the cutoff."""
    top = math.floor(math.log10(cutoff))
    rounded = [float(f"{digit}e{power}") for power in range(top - _LIMITS, top + 1) for digit in (1, 2, 5)]
    return [*(limit for limit in rounded if shortest <= limit <= 0.8 * cutoff), cutoff][-_LIMITS:]


def as_runs(entries: Entries, values: np.ndarray, available: np.ndarray | None, cutoff: float) -> Runs:
    """`values` are the entries' runtimes, with inf for a run that failed. It ended then if its time is known."""
    solved = np.isfinite(values)
    times = values if entries.measured is None else np.where(entries.measured >= 0, entries.measured, np.inf)
    times = np.where(solved, values, times)
    times = times if available is None else np.where(available, times, 0)
    return Runs(entries.names, limits_up_to(cutoff, float(values.min())), times, solved)


def boxes_of(runs: Runs) -> Boxes:
    """A box is useful if its solver finishes within its limit, and costs the lesser of the runtime and the limit."""
    times, limits, rounds = runs.times[..., None], np.array(runs.limits), len(runs.times)
    names = [f"{solver} for {limit:.12g}" for solver in runs.solvers for limit in runs.limits]
    values = np.where(runs.solved[..., None] & (times <= limits), 0.0, np.inf)
    return Boxes(names, values.reshape(rounds, -1), np.minimum(times, limits).reshape(rounds, -1))
