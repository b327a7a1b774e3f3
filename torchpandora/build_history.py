"""The file in which the pytest plugin keeps its builds. It needs nothing but the standard library.

It has a line of JSON for each part. The first is a header with the version and a checksum. The second has what is known
of each test, the checksums of the project's files, and the latest faults. Then comes each build, oldest first. Ordering
needs only the second line, so its time does not grow with the builds. Format 1 had no files and no faults, which
are found from its builds, and those had no `usual`.
"""

import dataclasses
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

FORMAT = 2
KIND = "torchpandora test history"
KEPT = 500  # builds. Older ones still count in each test's record
_FAULTS, _TESTS_OF_A_FAULT, _FILES_OF_A_FAULT = 200, 100, 50  # that are kept


class Newer(ValueError):
    """The file is from a later release."""


class Outcome(NamedTuple):
    """Of one test in one build."""

    failed: bool
    seconds: float
    shared: float  # of those, what went on fixtures that other tests use too


class Run(NamedTuple):
    """A build as the plugin saw it."""

    started: str
    outcomes: Mapping[str, Outcome | None]  # in the order in which they ran. A test with none was skipped
    files: Mapping[str, int] = {}  # the checksums of the project's files
    usual: Sequence[str] = ()  # the tests in the order that they would have had


class Fault(NamedTuple):
    """Tests that began to fail in one build, and the files that had changed before it."""

    changed: list[str]
    failed: list[str]


class Record(NamedTuple):
    """Of one test. Its k-th run weighs k, so the later ones count most."""

    runs: int = 0
    failures: float = 0  # with those weights
    seconds: float = 0  # the same, without the shared fixtures
    shared: float = 0  # the most that they have lately taken
    failed_last: bool = False

    @property
    def mean_seconds(self) -> float:
        return self.seconds / (self.runs * (self.runs + 1) / 2 or 1)

    def after(self, outcome: Outcome) -> "Record":
        runs, shared = self.runs + 1, round(max(outcome.shared, 0.9 * self.shared), 6)
        seconds = round(self.seconds + runs * max(0, outcome.seconds - outcome.shared), 6)
        return Record(runs, self.failures + runs * outcome.failed, seconds, shared, outcome.failed)


class Build(NamedTuple):
    """Tests are given by their numbers."""

    started: str
    ran: list[int]
    seconds: list[float]
    failed: list[int]
    usual: float | None = None  # the seconds that the usual order would have taken to reach one of its failures

    def waits(self) -> tuple[float, float]:
        """The seconds to its first failure, and those of the usual order. That is the numbers' if it is not known."""
        failed, timed = set(self.failed), list(zip(self.ran, self.seconds, strict=True))
        first = next(place for place, test in enumerate(self.ran) if test in failed)
        usual = sum(seconds for test, seconds in timed if test <= min(failed)) if self.usual is None else self.usual
        return sum(self.seconds[: first + 1]), usual


def is_history(head: bytes) -> bool:
    return KIND.encode() in head.partition(b"\n")[0] and head.lstrip(b"\xef\xbb\xbf").startswith(b'{"kind"')


def changed_files(before: Mapping[str, int], now: Mapping[str, int]) -> list[str]:
    """Those that are new, gone or different. Nothing has changed if nothing was recorded."""
    return sorted(path for path in before.keys() | now.keys() if before.get(path) != now.get(path)) if before else []


def _line(data: Any) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode()


def _check(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"the test history is damaged: {what}")


@dataclasses.dataclass
class History:
    tests: dict[str, Record] = dataclasses.field(default_factory=dict)  # by node id. A test's number is its place
    files: dict[str, int] = dataclasses.field(default_factory=dict)  # the checksums at the last build, by path
    faults: list[Fault] = dataclasses.field(default_factory=list)
    lines: list[bytes] = dataclasses.field(default_factory=list)  # the builds, as they are stored

    @classmethod
    def parse(cls, data: bytes) -> "History":
        lines = data.removeprefix(b"\xef\xbb\xbf").rstrip().splitlines()
        _check(len(lines) >= 2 and is_history(lines[0]), "it is cut short, or is another kind of file")
        try:
            header, known = json.loads(lines[0]), json.loads(lines[1])
            if header["format"] > FORMAT:
                raise Newer(f"the test history has format {header['format']}, and this release reads up to {FORMAT}")
            _check(zlib.crc32(b"\n".join(lines[1:])) == header["checksum"], "its checksum does not match")
            tests = {name: Record(*record) for name, record in known["tests"].items()}
            _check(all(0 <= part < math.inf for record in tests.values() for part in record), "a count is out of range")
            known = known | {"files": {}, "faults": []} if header["format"] == 1 else known
            files, faults = dict(known["files"].items()), [Fault(*fault) for fault in known["faults"]]
            _check(
                all(type(name) is str for fault in faults for name in fault.changed + fault.failed),
                "a fault is no list",
            )
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(f"the test history is damaged: {error}") from None
        history = cls(tests, files, faults, lines[2:])
        return dataclasses.replace(history, faults=history._faults_in_builds()) if header["format"] == 1 else history

    def _faults_in_builds(self) -> list[Fault]:
        """Which files had changed is not known."""
        names, failing, faults = list(self.tests), set[int](), []
        for build in self.builds():
            broken = [names[test] for test in build.failed if test not in failing]
            faults += [Fault([], broken[:_TESTS_OF_A_FAULT])] * bool(broken)
            failing = failing.difference(build.ran).union(build.failed)
        return faults[-_FAULTS:]

    def dump(self) -> bytes:
        body = b"\n".join([_line({"tests": self.tests, "files": self.files, "faults": self.faults}), *self.lines])
        return b"\n".join([_line({"kind": KIND, "format": FORMAT, "checksum": zlib.crc32(body)}), body, b""])

    def builds(self) -> list[Build]:
        try:
            builds = [Build(**json.loads(line)) for line in self.lines]
            for build in builds:
                _check(len(build.ran) == len(build.seconds), "a build has a duration too few or too many")
                _check(
                    0 <= min(build.ran, default=0) <= max(build.ran, default=0) < len(self.tests), "a test is unknown"
                )
                _check(all(0 <= seconds < math.inf for seconds in build.seconds), "a duration is out of range")
                _check(set(build.failed) <= set(build.ran), "a test failed that did not run")
        except (json.JSONDecodeError, TypeError) as error:
            raise ValueError(f"the test history is damaged: {error}") from None
        return builds

    def add(self, run: Run) -> None:
        """One more build."""
        ran = {name: outcome for name, outcome in run.outcomes.items() if outcome is not None}
        for name in run.outcomes:
            self.tests.setdefault(name, Record())
        self._add_fault(ran, run.files)
        self.tests |= {name: self.tests[name].after(outcome) for name, outcome in ran.items()}
        number = {name: place for place, name in enumerate(self.tests)}
        seconds, failed = [round(own.seconds, 6) for own in ran.values()], [name for name in ran if ran[name].failed]
        build = Build(run.started, [number[name] for name in ran], seconds, [number[name] for name in failed])
        self.lines.append(_line(build._replace(usual=self._usual_wait(run.usual, ran))._asdict()))
        if len(self.lines) > KEPT + KEPT // 10:
            self._forget(set(run.outcomes))

    def _add_fault(self, ran: dict[str, Outcome], files: Mapping[str, int]) -> None:
        broken = [name for name, outcome in ran.items() if outcome.failed and not self.tests[name].failed_last]
        if quickest := sorted(broken, key=lambda name: ran[name].seconds)[:_TESTS_OF_A_FAULT]:
            changed = changed_files(self.files, files)
            fault = Fault(changed if len(changed) <= _FILES_OF_A_FAULT else [], quickest)
            self.faults = [*self.faults, fault][-_FAULTS:]
        self.files = dict(files)

    def _usual_wait(self, usual: Sequence[str], ran: dict[str, Outcome]) -> float | None:
        """A test that did not run counts at its mean duration, as if it had passed."""
        waited = 0.0
        for name in usual:
            waited += ran[name].seconds if name in ran else self.tests.get(name, Record()).mean_seconds
            if name in ran and ran[name].failed:
                return round(waited, 6)
        return None

    def _forget(self, current: set[str]) -> None:
        """The oldest builds, and the tests that are in no other."""
        self.lines = self.lines[-KEPT:]
        builds, names = self.builds(), list(self.tests)
        alive = {names[test] for build in builds for test in build.ran} | current
        self.tests = {name: record for name, record in self.tests.items() if name in alive}
        place = {name: number for number, name in enumerate(self.tests)}
        moved = (
            build._replace(
                ran=[place[names[test]] for test in build.ran], failed=[place[names[test]] for test in build.failed]
            )
            for build in builds
        )
        self.lines = [_line(build._asdict()) for build in moved]
