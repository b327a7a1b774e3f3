"""How each test went, timed by a clock that no test can mock."""

import time
from collections.abc import Callable, Generator
from typing import Any

import pytest

from ..build_history import Outcome
from .store import Journal


class Stopwatch:
    """It runs where the tests do, and puts each phase's seconds on its report.

    pytest's own durations come from a clock that freezegun stops.
    """

    def __init__(self, shares_fixtures: Callable[[pytest.Item], bool]) -> None:
        self.clock = time.perf_counter  # tools that mock time look for it in modules, and not here
        self.shares_fixtures = shares_fixtures
        self.phase = self.shared = 0.0  # the seconds of the last phase, and of the wide fixtures in it

    def _timed(self) -> Generator[None, Any, None]:
        start = self.clock()
        yield
        self.phase = self.clock() - start

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_setup(self) -> Generator[None, Any, None]:
        yield from self._timed()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_call(self) -> Generator[None, Any, None]:
        yield from self._timed()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_teardown(self) -> Generator[None, Any, None]:
        yield from self._timed()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Generator[None, Any, None]:
        start = self.clock()
        yield
        self.shared += (self.clock() - start) * (fixturedef.scope != "function")

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: Any) -> Generator[None, Any, None]:
        report = (yield).get_result()
        torn_down = call.when == "teardown" and self.shares_fixtures(item)
        report.pandora_seconds = self.phase
        report.pandora_shared = self.phase if torn_down else min(self.shared, self.phase)
        self.phase = self.shared = 0.0


class Recorder:
    """It runs where the reports arrive. A test that was skipped has no outcome."""

    def __init__(self) -> None:
        self.journal: Journal | None = None
        self._totals: dict[str, Outcome] = {}
        self.outcomes: dict[str, Outcome | None] = {}

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        if self.journal:
            self.journal.note(nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        name, before = report.nodeid, self._totals.get(report.nodeid, Outcome(False, 0, 0))
        # A subtest's time is in its test's.
        seconds = 0 if hasattr(report, "context") else max(0, getattr(report, "pandora_seconds", report.duration))
        shared = before.shared + getattr(report, "pandora_shared", 0)
        self._totals[name] = Outcome(before.failed or report.failed, before.seconds + seconds, shared)
        skipped = report.skipped and not hasattr(report, "wasxfail")
        if self.outcomes.get(name) or (not skipped and (report.failed or report.when == "call")):
            self.outcomes[name] = self._totals[name]
        elif skipped:
            self.outcomes[name] = None

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        if self.journal:
            self.journal.note(nodeid, self.outcomes.get(nodeid))
