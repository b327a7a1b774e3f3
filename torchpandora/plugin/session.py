"""What `pytest --pandora` does: order the tests that were collected, and record how each went.

Under xdist the controller reads and writes the history, and hands it to the workers, which must all find one order.
"""

import datetime
import time
import uuid
import warnings
from collections.abc import Generator, Hashable
from pathlib import Path
from typing import Any

import pytest

from ..build_history import History, Newer, Outcome
from ..files import write_atomically
from .order import Case, learned_order

_SCOPES: dict[str, Any] = {
    "session": pytest.Session,
    "package": pytest.Package,
    "module": pytest.Module,
    "class": pytest.Class,
}
_PATIENCE = 120  # seconds to wait for another run's lock


def _sharing(item: pytest.Item) -> tuple[Hashable, ...]:
    """For each scope in which it uses a fixture: that package, module or class, and then the fixtures' parameters."""
    fixtures = getattr(getattr(item, "_fixtureinfo", None), "name2fixturedefs", {})
    indices = getattr(getattr(item, "callspec", None), "indices", {})
    wide = [(own[-1].scope, name) for name, own in fixtures.items() if own and own[-1].scope != "function"]
    sharing: list[Hashable] = []
    for scope, kind in _SCOPES.items() if wide else ():
        names = sorted(name for own, name in wide if own == scope)
        if names and scope != "session" and (node := item.getparent(kind)) is not None:
            sharing.append(node.nodeid)
        sharing += [(name, indices[name]) for name in names if name in indices]
    return tuple(sharing)


class Pandora:
    def __init__(self, config: pytest.Config) -> None:
        self.config = config
        given = config.getoption("pandora_history")
        self.path = (
            config.invocation_params.dir / given if given else config.rootpath / config.getini("pandora_history")
        )
        self.started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self.outcomes: dict[str, Outcome] = {}
        self.ran: set[str] = set()
        self.skipped: set[str] = set()
        self.shared = 0.0  # the seconds that wide fixtures have taken since the last report
        self.is_worker = hasattr(config, "workerinput")
        if self.is_worker:
            handed = config.workerinput["pandora"]  # type: ignore[attr-defined]
            self.history = None if handed is None else History.parse(handed)
        else:
            self.history = self._read()

    def _warn(self, message: str) -> None:
        """In the summary, whatever the filters: a missing history must not fail a build that makes warnings errors."""
        warning = warnings.WarningMessage(
            pytest.PytestWarning(f"--pandora: {message}"), pytest.PytestWarning, str(self.path), 0
        )
        recorded = {"warning_message": warning, "when": "config", "nodeid": "", "location": None}
        self.config.hook.pytest_warning_recorded.call_historic(kwargs=recorded)

    def _read(self) -> History | None:
        try:
            return History.parse(self.path.read_bytes())
        except FileNotFoundError:
            self._warn("there is no history yet, so the tests keep their usual order")
        except (OSError, ValueError) as error:
            self._warn(f"{error}, so the tests keep their usual order")
        return None

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput["pandora"] = self.history and History(self.history.tests, self.history.again).dump()

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        """After -k and -m have chosen, and before --ff and --nf move some to the front."""
        if self.history is not None:
            order = learned_order([Case(item.nodeid, _sharing(item)) for item in items], self.history)
            items[:] = [items[place] for place in order]

    @pytest.hookimpl(hookwrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Generator[None, Any, None]:
        start = time.perf_counter()
        yield
        self.shared += (time.perf_counter() - start) * (fixturedef.scope != "function")

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: Any) -> Generator[None, Any, None]:
        report = (yield).get_result()
        torn_down = call.when == "teardown" and _sharing(item)
        report.pandora_shared, self.shared = report.duration if torn_down else min(self.shared, report.duration), 0.0

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        name, before = report.nodeid, self.outcomes.get(report.nodeid, Outcome(False, 0, 0))
        seconds = 0 if hasattr(report, "context") else max(0, report.duration)  # a subtest's time is in its test's
        shared = before.shared + getattr(report, "pandora_shared", 0)
        self.outcomes[name] = Outcome(before.failed or report.failed, before.seconds + seconds, shared)
        if report.skipped and not hasattr(report, "wasxfail"):
            self.skipped.add(name)
        elif report.failed or report.when == "call":
            self.ran.add(name)

    def pytest_sessionfinish(self) -> None:
        if self.is_worker or not self.ran:
            return
        from filelock import FileLock

        outcomes = {
            name: own if name in self.ran else None
            for name, own in self.outcomes.items()
            if name in self.ran or name in self.skipped
        }
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{self.path.resolve()}.lock", _PATIENCE):
                history = self._latest()  # another run may have added to it
                history.add(self.started, outcomes)
                write_atomically(self.path, history.dump())
        except (OSError, ValueError) as error:
            self._warn(f"this run was not recorded: {error}")

    def _latest(self) -> History:
        """A file that cannot be used is put aside, and never overwritten."""
        try:
            return History.parse(self.path.read_bytes())
        except FileNotFoundError:
            return History()
        except Newer:
            raise
        except ValueError:
            aside = self.path.rename(Path(f"{self.path}.damaged-{uuid.uuid4().hex[:6]}"))
            self._warn(f"a new history was begun, and the old file is now {aside.name}")
            return History()
