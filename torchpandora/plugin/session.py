"""What `pytest --pandora` does: order the tests that were collected, and record the run.

Under xdist the controller reads and writes the history, and hands it to the workers, which must all find one order.
"""

import contextlib
import dataclasses
import datetime
import shlex
import warnings
from typing import Any

import pytest

from ..build_history import History, Run, changed_files
from ..files import write_atomically
from .changes import checksums
from .constraints import Reader, reason_to_stay, shuffler, were_moved
from .order import learned_order
from .recorder import Recorder, Stopwatch
from .store import Store

_MOVED = "another plugin or a conftest.py has put them in an order of its own"


class Pandora:
    def __init__(self, config: Any) -> None:
        self.config, self.is_worker = config, hasattr(config, "workerinput")
        given = config.getoption("pandora_history")
        path = config.invocation_params.dir / given if given else config.rootpath / config.getini("pandora_history")
        self.store, self.recorder = Store(path, self._warn), Recorder()
        self.started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self.collected: dict[pytest.Item, int] = {}
        self.sharing: set[str] = set()  # the tests after which a wide fixture may be torn down
        self.usual: list[str] = []  # the order that they would have had
        self.said: list[str] = []
        if self.is_worker:
            stored, self.changed = config.workerinput["pandora"]
            self.history = stored and History.parse(stored)
        else:
            self.history, self.files = self.store.read(), checksums(config.rootpath)
            self.changed = changed_files(self.history.files, self.files) if self.history else []
            config.pluginmanager.register(self.recorder, "torchpandora-recorder")
        config.pluginmanager.register(Stopwatch(lambda item: item.nodeid in self.sharing), "torchpandora-stopwatch")

    def _warn(self, message: str) -> None:
        """In the summary, whatever the filters: a missing history must not fail a build that makes warnings errors."""
        warning = warnings.WarningMessage(
            pytest.PytestWarning(f"--pandora: {message}"), pytest.PytestWarning, str(self.store.path), 0
        )
        recorded = {"warning_message": warning, "when": "config", "nodeid": "", "location": None}
        self.config.hook.pytest_warning_recorded.call_historic(kwargs=recorded)

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        handed = self.history and dataclasses.replace(self.history, lines=[], files={}).dump()
        node.workerinput["pandora"] = handed, self.changed
        if self.history and not reason_to_stay(self.config):
            self.config.option.loadscopereorder = False  # or xdist would start with the largest module

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        self.usual, self.said = getattr(node, "workeroutput", {}).get("pandora", (self.usual, self.said))

    def pytest_itemcollected(self, item: pytest.Item) -> None:
        self.collected.setdefault(item, len(self.collected))

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_finish(self, session: pytest.Session) -> None:
        """Every other plugin has now chosen, split and ordered the tests, in whatever order the plugins were loaded."""
        items, reader = session.items, Reader(self.config)
        cases, shuffled = list(map(reader.case, items)), shuffler(self.config)
        self.usual, self.sharing = (
            [case.name for case in cases],
            {case.name for case in cases if case.uses and case.sharing},
        )
        moved = not shuffled and were_moved(cases, [self.collected.get(item, -1) for item in items])
        if self.history and (why := reason_to_stay(self.config) or (moved and _MOVED)):
            self.said = [f"pandora: the tests keep their usual order, because {why}"]
        elif self.history and (order := learned_order(cases, self.history, self.changed)) != sorted(order):
            items[:] = [items[place] for place in order]
            self.said = [f"pandora: reordered {len(items):,} tests{self._how_to_replay(items)}"]
            self.said += [f"pandora: that replaces the shuffle of {shuffled}, but not its seeds"] * bool(shuffled)
        if self.is_worker:
            self.config.workeroutput["pandora"] = self.usual, self.said
        elif items and not self.config.getoption("collectonly"):
            self.recorder.journal = self.store.journal(self.started, self.files)

    def _how_to_replay(self, items: list[pytest.Item]) -> str:
        path = self.store.beside("order")
        with contextlib.suppress(OSError):
            write_atomically(path, "".join(f"{item.nodeid}\n" for item in items).encode(errors="surrogateescape"))
            return f"; to run them in this order again, add {shlex.quote(f'--pandora-replay={path}')}"
        return ""

    def pytest_report_header(self) -> list[str]:
        """Workers collect after the header, so under xdist the rest is said at the end."""
        spread = self.config.pluginmanager.has_plugin("dsession") and self.history
        return ["pandora: the workers may reorder the tests; the summary says how to replay that"] * bool(spread)

    def pytest_report_collectionfinish(self) -> list[str]:
        said, self.said = self.said, []
        return said

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        for line in self.said:
            terminalreporter.write_line(line)

    def pytest_sessionfinish(self) -> None:
        if any(self.recorder.outcomes.values()):
            self.store.record(Run(self.started, self.recorder.outcomes, self.files, self.usual))
        if self.recorder.journal:
            self.recorder.journal.discard()


class Replay:
    """`--pandora-replay` runs the tests in the order of a file, and records nothing. Any that it lacks go last."""

    def __init__(self, config: Any) -> None:
        path = config.invocation_params.dir / config.getoption("pandora_replay")
        try:
            names = path.read_text("utf-8-sig", errors="surrogateescape").split("\n")
        except OSError as error:
            raise pytest.UsageError(f"--pandora-replay cannot read {path}: {error.strerror}") from None
        self.places = {name: place for place, name in enumerate(names)}

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_finish(self, session: pytest.Session) -> None:
        session.items.sort(key=lambda item: self.places.get(item.nodeid, len(self.places)))
