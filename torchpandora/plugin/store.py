"""The history on disk: read, added to under a lock, and mended after a run that died."""

import contextlib
import glob
import json
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from ..build_history import History, Newer, Outcome, Run
from ..files import write_atomically

_PATIENCE = 120  # seconds to wait for another run's lock


def _try_to_lock(file: IO[bytes]) -> bool:
    """The system drops the lock when the file is closed, or its holder dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


class Journal:
    """A line for each test as it starts and as it ends. One that is left behind tells which test ended its run."""

    def __init__(self, path: Path, started: str, files: dict[str, int]) -> None:
        self.path = path
        self.file = open(path, "wb", buffering=0)  # noqa: SIM115  (it stays open for the whole run)
        _try_to_lock(self.file)
        self.note(started, files)

    def note(self, *fields: Any, spell: Callable[[Any], str] = json.dumps) -> None:
        """A test may patch `json`, or close the file."""
        with contextlib.suppress(OSError, ValueError):
            self.file.write(spell(fields).encode() + b"\n")

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()
        self.path.unlink(missing_ok=True)


def _run_in(journal: bytes) -> Run | None:
    """A test that started and did not end has failed."""
    try:
        (started, files), *lines = map(json.loads, journal.rpartition(b"\n")[0].split(b"\n"))
        outcomes = {name: Outcome(True, 0, 0) if not end else end[0] and Outcome(*end[0]) for name, *end in lines}
    except (ValueError, TypeError):
        return None
    return Run(started, outcomes, files) if any(outcomes.values()) else None


class Store:
    """`warn` is told what went wrong, since no fault of the history may fail a build."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path, self.warn = path, warn

    def beside(self, ending: str) -> Path:
        return Path(f"{self.path}.{ending}")

    def read(self) -> History | None:
        self._recover()
        try:
            return History.parse(self.path.read_bytes())
        except FileNotFoundError:
            self.warn("there is no history yet, so the tests keep their usual order")
        except (OSError, ValueError) as error:
            self.warn(f"{error}, so the tests keep their usual order")
        return None

    def journal(self, started: str, files: dict[str, int]) -> Journal | None:
        with contextlib.suppress(OSError), self._locked():  # so that nobody takes it for a dead run's
            return Journal(self.beside(f"running-{uuid.uuid4().hex[:8]}"), started, files)
        return None

    def record(self, run: Run) -> None:
        try:
            with self._locked():
                self._add(run)
        except (OSError, ValueError) as error:
            self.warn(f"this run was not recorded: {error}")

    def _recover(self) -> None:
        for name in sorted(glob.glob(f"{glob.escape(str(self.path))}.running-*")):
            with contextlib.suppress(OSError, ValueError), self._locked():
                with open(name, "rb") as file:
                    if not _try_to_lock(file):
                        continue
                    run = _run_in(file.read())
                if run:
                    self._add(run)
                os.unlink(name)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with open(f"{self.path.resolve()}.lock", "ab") as file:
            for _ in range(20 * _PATIENCE):
                if _try_to_lock(file):
                    break
                time.sleep(0.05)
            else:
                raise TimeoutError(f"another run has held {file.name} for {_PATIENCE} s")
            yield

    def _add(self, run: Run) -> None:
        """To the file as it is now, since another run may have added to it. One that cannot be used is put aside."""
        try:
            history = History.parse(self.path.read_bytes())
        except FileNotFoundError:
            history = History()
        except Newer:
            raise
        except ValueError:
            aside, history = self.path.rename(self.beside(f"damaged-{uuid.uuid4().hex[:6]}")), History()
            self.warn(f"a new history was begun, and the old file is now {aside.name}")
        history.add(run)
        write_atomically(self.path, history.dump())
