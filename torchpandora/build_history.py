"""The file in which the pytest plugin keeps its builds. It needs nothing but the standard library.

It has a line of JSON for each part: a header with the version and a checksum, the tests with what is known of each,
and then each build, oldest first. Ordering needs only the second line, so its time does not grow with the builds.
"""

import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

FORMAT = 1
KIND = "torchpandora test history"
KEPT = 500  # builds. Older ones still count in each test's record


class Newer(ValueError):
    """The file is from a later release."""


class Outcome(NamedTuple):
    """Of one test in one build."""

    failed: bool
    seconds: float
    shared: float  # of those, what went on fixtures that other tests use too


class Record(NamedTuple):
    """Of one test. Its k-th run weighs k, so the later ones count most."""

    runs: int = 0
    failures: float = 0  # with those weights
    seconds: float = 0  # the same, without the shared fixtures
    shared: float = 0  # the most that they have lately taken
    failed_last: bool = False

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


def is_history(head: bytes) -> bool:
    return KIND.encode() in head.partition(b"\n")[0] and head.lstrip(b"\xef\xbb\xbf").startswith(b'{"kind"')


def _line(data: Any) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode()


def _check(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"the test history is damaged: {what}")


@dataclasses.dataclass
class History:
    tests: dict[str, Record] = dataclasses.field(default_factory=dict)  # by node id. A test's number is its place
    again: tuple[int, int] = (0, 0)  # of the runs that followed a failure: those that failed too, and all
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
            (failed, followed), lines = known["again"], lines[2:]
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(f"the test history is damaged: {error}") from None
        return cls(tests, (failed, followed), lines)

    def dump(self) -> bytes:
        body = b"\n".join([_line({"again": self.again, "tests": self.tests}), *self.lines])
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
        except (json.JSONDecodeError, TypeError) as error:
            raise ValueError(f"the test history is damaged: {error}") from None
        return builds

    def add(self, started: str, outcomes: Mapping[str, Outcome | None]) -> None:
        """One more build. A test with no outcome was skipped."""
        ran = {name: outcome for name, outcome in outcomes.items() if outcome is not None}
        for name in outcomes:
            self.tests.setdefault(name, Record())
        followed = [outcome.failed for name, outcome in ran.items() if self.tests[name].failed_last]
        self.again = self.again[0] + sum(followed), self.again[1] + len(followed)
        self.tests |= {name: self.tests[name].after(outcome) for name, outcome in ran.items()}
        number = {name: place for place, name in enumerate(self.tests)}
        seconds, failed = (
            [round(own.seconds, 6) for own in ran.values()],
            [number[name] for name in ran if ran[name].failed],
        )
        self.lines.append(_line(Build(started, [number[name] for name in ran], seconds, failed)._asdict()))
        if len(self.lines) > KEPT + KEPT // 10:
            self._forget(set(outcomes))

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
