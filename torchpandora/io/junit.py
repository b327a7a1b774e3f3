"""A folder of JUnit XML reports: a run is a round, and a test that failed in it is a useful box."""

import codecs
import collections
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..text import look, tidy
from .doubt import Doubt, Reading, counted, listed
from .settings import Settings
from .table import Sets
from .text import marked_encoding

# XML forbids these, but test runners copy them from a terminal into their messages.
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|&#(x0*[01]?[0-9a-fA-F]|0*[12]?[0-9]|0*3[01]);")


class _Case(NamedTuple):
    suite: str
    name: str
    ran: bool
    failed: bool
    flaky: bool  # it failed, then passed on a rerun that the runner made itself
    seconds: str | None


def _natural(name: str) -> list[Any]:
    """Puts run-2 before run-10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def _decoded(path: Path, settings: Settings) -> str:
    data = path.read_bytes()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data)
    encoding = marked_encoding(data[:4096]) or settings.encoding or (declared[1].decode() if declared else "utf-8")
    if declared and codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
        encoding = "utf-8"  # the declaration could not have been read in either
    return _FORBIDDEN.sub(" ", re.sub(r"^\s*<\?xml[^>]*\?>", "", data.decode(encoding, "replace")))


def _cases(path: Path, settings: Settings) -> list[_Case] | None:
    """None for XML of another kind."""
    from defusedxml import DefusedXmlException, ElementTree

    cases, suites, is_report = [], [""], False
    try:
        for event, element in ElementTree.iterparse(io.StringIO(_decoded(path, settings)), ("start", "end")):
            tag = element.tag.rpartition("}")[2]
            is_report |= tag in ("testsuites", "testsuite", "testcase")
            if tag == "testsuite":
                suites = [*suites, element.get("name", "")] if event == "start" else suites[:-1]
            elif tag == "testcase" and event == "end":
                name = ".".join(filter(None, (element.get("classname"), element.get("name")))) or "unnamed"
                marks = {child.tag.rpartition("}")[2] for child in element}
                failed, idle = (
                    bool(marks & {"failure", "error"}),
                    element.get("status") in ("notrun", "disabled", "skipped"),
                )
                ran, flaky = failed or not (idle or "skipped" in marks), bool(marks & {"flakyFailure", "flakyError"})
                cases.append(_Case("/".join(filter(None, suites)), name, ran, failed, flaky, element.get("time")))
                element.clear()
    except DefusedXmlException:
        raise ValueError(f"{path} declares XML entities, which are never expanded") from None
    except (ElementTree.ParseError, LookupError, OSError) as error:
        raise ValueError(f"{path} is not well-formed XML ({error})") from None
    return cases if is_report else None


def _runs(folder: Path, settings: Settings, notes: list[str]) -> dict[str, list[_Case]]:
    """Each report directly in `folder` is a run, and so is each subfolder, with all the reports below it."""
    files = [path for path in folder.rglob("*") if path.suffix.lower() == ".xml" and path.is_file()]
    files, bad = [path for path in files if not path.name.startswith(".")], []
    settings.admit("bytes", sum(path.stat().st_size for path in files))
    runs: dict[str, list[_Case]] = {}
    for path in sorted(files):
        try:
            if (cases := _cases(path, settings)) is not None:
                runs.setdefault(path.relative_to(folder).parts[0], []).extend(cases)
        except ValueError as error:
            if not settings.skip_bad:
                raise Doubt(str(error), [Reading("the other reports alone", ["--skip-bad"])]) from None
            bad.append(str(path))
    if bad:
        notes.append(f"skipped {counted(len(bad), 'unreadable report')}: {', '.join(bad)}")
    tests = [{(case.suite, case.name) for case in cases} for cases in runs.values()]
    if len(runs) > 1 and sum(map(len, tests)) == len(set().union(*tests)) and _no_name_recurs(runs):
        notes.append("no test repeats, so the reports are taken as one run; put each run in a folder of its own")
        return {folder.name: [case for cases in runs.values() for case in cases]}
    return {name: runs[name] for name in sorted(runs, key=_natural)}


def _no_name_recurs(runs: dict[str, list[_Case]]) -> bool:
    names = [{case.name for case in cases} for cases in runs.values()]
    return sum(map(len, names)) == len(set().union(*names))


def _identified(runs: dict[str, list[_Case]]) -> Iterator[tuple[int, str, _Case]]:
    """(round, box, case). A name that one run has in several suites gets its suite in front.

    Other names stay as they are, since some runners put the date in a suite's name.
    """
    shared: set[str] = set()
    for cases in runs.values():
        suites = collections.Counter(name for _, name in {(look(case.suite), look(case.name)) for case in cases})
        shared |= {name for name, count in suites.items() if count > 1}
    spellings: dict[str, str] = {}
    for index, cases in enumerate(runs.values()):
        for case in cases:
            name = f"{case.suite}: {case.name}" if look(case.name) in shared else case.name
            yield index, spellings.setdefault(look(name), tidy(name)), case


def _seconds(case: _Case, run: str) -> float:
    text = (case.seconds or "").strip()
    try:
        seconds = float(text.replace(",", "" if "." in text else "."))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise ValueError(
            f"test {case.name!r} in {run} has the time {case.seconds!r}, but a cost must be a number of at least 0"
        )
    return seconds


def read_junit(folder: Path, settings: Settings, notes: list[str]) -> Sets:
    if settings.cost_column not in (None, "time"):
        raise ValueError(f"JUnit reports have no {settings.cost_column!r}; for their durations use --cost-column time")
    runs = _runs(folder, settings, notes)
    found = [entry for entry in _identified(runs) if entry[1] not in (settings.drop or ())]
    if not found:
        raise ValueError("it is a folder, but holds no JUnit XML report with a test case")
    number, ids = {name: box for box, name in enumerate(sorted({name for _, name, _ in found}))}, list(runs)
    settings.admit("boxes", len(number))
    settings.admit("cells", len(runs) * len(number))
    ran = [(index, number[name], case) for index, name, case in found if case.ran]
    cells, size = np.array([index * len(number) + box for index, box, _ in ran], np.int64), len(runs) * len(number)
    times, failures = (np.bincount(cells, w, size).reshape(len(runs), -1) for w in (None, [c.failed for *_, c in ran]))
    notes.append("runs in order of name, where a failing test is a useful box")
    if absent := int((times == 0).sum()):
        notes.append(f"{counted(absent, 'result')} skipped or missing, and taken as absent")
    if rerun := int((times > 1).sum()):
        notes.append(f"{counted(rerun, 'test')} rerun within a run, and counted as failing if any try failed")
    if flaky := [name for _, name, case in found if case.flaky and not case.failed]:
        notes.append(f"marked flaky by the runner, and counted as passing: {listed(sorted(set(flaky)), 3)}")
    costs = None
    if settings.cost_column:
        total = np.bincount(cells, [_seconds(case, ids[index]) for index, _, case in ran], size).reshape(times.shape)
        costs = total / np.maximum(times, 1)
        notes.append("costs from each test's time")
    starts = np.r_[0, (failures > 0).sum(1).cumsum()]
    return Sets(
        failures.nonzero()[1].copy(), starts, list(number), lambda: ids, "", costs, times > 0 if absent else None
    )
