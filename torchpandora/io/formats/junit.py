"""JUnit XML reports, as a table of builds."""

import codecs
import collections
import io
import re
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from ...text import look
from ..doubt import Doubt, Reading, Warn, counted
from ..settings import Settings
from ..values.builds import FAILED, FLAKY, PASSED, SKIPPED, Builds
from .several import natural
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


def _runs(files: dict[Path, str], settings: Settings, notes: list[str]) -> dict[str, list[_Case]]:
    settings.admit("bytes", sum(path.stat().st_size for path in files))
    runs: dict[str, list[_Case]] = {}
    bad = []
    for path, run in files.items():
        try:
            if (cases := _cases(path, settings)) is not None:
                runs.setdefault(run, []).extend(cases)
        except ValueError as error:
            if not settings.skip_bad:
                raise Doubt(str(error), [Reading("the other reports alone", ["--skip-bad"])]) from None
            bad.append(str(path))
    if bad:
        notes.append(Warn(f"skipped {counted(len(bad), 'unreadable report')}: {', '.join(bad)}"))
    tests = [{(case.suite, case.name) for case in cases} for cases in runs.values()]
    if len(runs) > 1 and sum(map(len, tests)) == len(set().union(*tests)) and _no_name_recurs(runs):
        notes.append(Warn("no test repeats, so the reports are taken as one run; put each run in a folder of its own"))
        return {"all": [case for cases in runs.values() for case in cases]}
    return {name: runs[name] for name in sorted(runs, key=natural)}


def _no_name_recurs(runs: dict[str, list[_Case]]) -> bool:
    names = [{case.name for case in cases} for cases in runs.values()]
    return sum(map(len, names)) == len(set().union(*names))


def _outcome(case: _Case) -> str:
    return FAILED if case.failed else SKIPPED if not case.ran else FLAKY if case.flaky else PASSED


def read_junit(files: dict[Path, str], settings: Settings, notes: list[str]) -> Builds | None:
    """From reports, each with the name of its run. None if they hold no test.

    A name that one run has in several suites gets its suite in front. Other names stay as they are, since some runners
    put the date in a suite's name.
    """
    runs, shared = _runs(files, settings, notes), set[str]()
    for cases in runs.values():
        suites = collections.Counter(name for _, name in {(look(case.suite), look(case.name)) for case in cases})
        shared |= {name for name, count in suites.items() if count > 1}
    names = [run.encode(errors="backslashreplace").decode() for run in runs]
    rows = [
        (run, f"{case.suite}: {case.name}" if look(case.name) in shared else case.name, _outcome(case), case.seconds)
        for run, cases in zip(names, runs.values(), strict=True)
        for case in cases
    ]
    if not rows:
        return None
    notes.append("runs in order of name")
    return Builds("JUnit reports", names, [pa.array(column, pa.string()) for column in zip(*rows, strict=True)])
