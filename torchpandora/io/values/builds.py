"""Builds of a test suite: a build is a round, and a test that failed in it is a useful box."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ... import build_history
from ...arguments import one_of
from ..doubt import counted, listed
from ..formats.columns import Columns
from ..formats.labels import Labels
from ..settings import Settings
from ..table import Sets
from .tables import note_twins

PASSED, FAILED, SKIPPED, FLAKY = OUTCOMES = "passed", "failed", "skipped", "flaky"
_BUILD, _TEST, _OUTCOME, _TIME = range(4)


class Builds(Columns):
    """A row for each try of a test. `builds` lists them all, in order of time, since one may have no row."""

    waits: Sequence[tuple[float, float]] = ()  # see `Table`

    def __init__(self, kind: str, builds: list[str], columns: Sequence[pa.Array], timed: bool = False) -> None:
        """With `timed`, the times are the costs unless the options say otherwise."""
        super().__init__(["build", "test", "outcome", "time"], (len(columns[0]), 4), columns.__getitem__, (1).__add__)
        self.format, self.builds, self.timed = kind, builds, timed


def from_history(data: bytes, settings: Settings) -> Builds:
    """The file that the pytest plugin keeps."""
    history = build_history.History.parse(data)
    builds = history.builds()
    settings.admit("cells", len(builds) * len(history.tests))
    names = [f"{number} ({build.started})" for number, build in enumerate(builds, 1)]
    tests = pa.array([test.encode(errors="backslashreplace").decode() for test in history.tests])
    ran = np.array([test for build in builds for test in build.ran], np.int64)
    failed = np.concatenate([np.isin(build.ran, build.failed) for build in builds] or [np.zeros(0, bool)])
    columns = [
        pa.array(names, pa.string()).take(np.arange(len(builds)).repeat([len(build.ran) for build in builds])),
        tests.take(ran),
        pa.array(OUTCOMES).take(failed.astype(np.int8)),
        pa.array([seconds for build in builds for seconds in build.seconds], pa.float64()),
    ]
    table = Builds("a pytest history", names, columns, timed=True)
    table.waits = [build.waits() for build in builds if build.failed]
    return table


def _seconds(table: Builds, rows: np.ndarray, decimal: str | None) -> np.ndarray:
    if pa.types.is_floating((column := table.column(_TIME).take(rows)).type):
        return column.to_numpy()

    def parsed(row: int, cell: str | None) -> float:
        text = (cell or "").strip()
        commas = decimal == "," or (decimal is None and "." not in text)
        try:
            seconds = float(text.replace(".", "").replace(",", ".") if commas else text.replace(",", ""))
        except ValueError:
            seconds = math.nan
        if not 0 <= seconds < math.inf:
            test, build = (table.column(j)[row].as_py() for j in (_TEST, _BUILD))
            raise ValueError(
                f"test {test!r} in {build} has the time {cell!r}, but a cost must be a number of at least 0"
            )
        return seconds

    return np.array([*map(parsed, rows.tolist(), column.to_pylist())], float)


def _failures(cells: np.ndarray, failed: np.ndarray, tries: np.ndarray, how: str) -> np.ndarray:
    """A flat table of the tests that count as failing, where some were tried several times."""
    if how in ("max", "min"):
        failures = np.bincount(cells, failed, len(tries))
        return (failures > 0) & ((failures == tries) | (how == "max"))
    step, table = 1 if how == "first" else -1, np.zeros(len(tries), bool)
    places, chosen = np.unique(cells[::step], return_index=True)
    table[places] = failed[::step][chosen]
    return table


def chosen_names(names: Sequence[str], settings: Settings) -> list[str]:
    """Sorted, as --columns and --drop leave them. Numbering boxes as they first appear would tell which come next."""
    for name in set(settings.columns or ()) - set(names):
        one_of(name, names[:200], "box")
    return sorted(set(settings.columns or names) - set(settings.drop or ()))


def as_sets(table: Builds, settings: Settings, notes: list[str]) -> Sets:
    if settings.cost_column is not None and settings.cost_column.lower() != "time":
        raise ValueError(f"builds have no {settings.cost_column!r}; for their durations use --cost-column time")
    if settings.repeats == "mean" or settings.filler is not None:
        raise ValueError("a test fails or does not, so --repeats mean and a number for --missing do not apply")
    if not table.rows:
        raise ValueError("it holds no test that was run")
    place = {name: number for number, name in enumerate(table.builds)}
    own = table.column(_BUILD).dictionary_encode()
    rounds = np.array([place[name] for name in own.dictionary.to_pylist()])[own.indices.to_numpy()]
    tests, outcomes = Labels.of(table.column(_TEST)).apart_within(rounds), table.labels(_OUTCOME)
    number = {name: box for box, name in enumerate(chosen_names(tests.names, settings))}
    settings.admit("boxes", n := len(number))
    settings.admit("cells", size := len(place) * n)
    note_twins(list(number), notes)
    boxes = np.array([number.get(name, -1) for name in tests.names])[tests.codes]
    outcome = np.array([*map(OUTCOMES.index, outcomes.names)])[outcomes.codes]
    rows = np.flatnonzero((boxes >= 0) & (outcome != OUTCOMES.index(SKIPPED)))
    cells, how = rounds[rows] * n + boxes[rows], settings.repeats or "max"
    tries, flaky = np.bincount(cells, minlength=size), outcome[rows] == OUTCOMES.index(FLAKY)
    # The runner's own rerun is a failure and then a pass. Unless --repeats says otherwise, the runner is believed.
    failed = (outcome[rows] == OUTCOMES.index(FAILED)) | (flaky & (settings.repeats in ("max", "first")))
    useful, there = _failures(cells, failed, tries, how).reshape(-1, n), tries.reshape(-1, n) > 0

    notes.append("a failing test is a useful box")
    missing = settings.missing or "absent"
    if gaps := size - int(there.sum()):
        notes.append(f"{counted(gaps, 'result')} skipped or missing, and taken as {missing}")
    if rerun := int((tries > 1).sum()):
        which = {"max": "any try", "min": "every try"}.get(how, f"the {how} try")
        notes.append(f"{counted(rerun, 'test')} rerun within a run, and counted as failing if {which} failed")
    if (excused := flaky & ~failed).any():
        names = sorted({tests.names[code] for code in tests.codes[rows[excused]][:100]})
        notes.append(f"marked flaky by the runner, and counted as passing: {listed(names, 3)}")
    costs = None
    if settings.cost_column or (table.timed and settings.costs is None):
        total = np.bincount(cells, _seconds(table, rows, settings.decimal), size)
        costs = np.divide(total, tries, out=np.full(size, np.nan), where=tries > 0).reshape(-1, n)
        notes.append("costs from each test's time")
    kept = np.flatnonzero(there.all(1) | (missing != "skip"))
    if not len(kept):
        raise ValueError("every build lacks a test, so --missing skip leaves none")
    useful, ids = useful[kept], pa.array(table.builds).take(kept)
    costs, available = None if costs is None else costs[kept], there if gaps and missing == "absent" else None
    return Sets(
        useful.nonzero()[1].copy(), np.r_[0, useful.sum(1).cumsum()], list(number), lambda: ids, "", costs, available
    )
