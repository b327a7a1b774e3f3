"""A study's folder: study.json, one file for each finished shard, and at the end the merged results."""

import importlib.metadata
import itertools
import json
import logging
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa

from .. import __version__
from ..files import TEMPORARY, write_atomically
from ..io.export import write_table
from .cells import Unit, arranged, conflicts, units_of
from .results import FORMAT, MANIFEST, RESULTS, Study, read_manifest, read_rows, stored_rows

_log = logging.getLogger("torchpandora")


def as_begun(path: Path, config: dict[str, Any]) -> dict[str, Any]:
    """`config`, with every position kept if the folder was begun in format 1, which knew no other way."""
    try:
        old = (stored := json.loads((path / MANIFEST).read_bytes()))["format"] == 1 or stored.get("begun_in") == 1
    except (OSError, ValueError, KeyError, TypeError):  # `Folder.claim` says what is wrong
        old = False
    return config | {"slots": "all"} if old and config["slots"] == "auto" else config


class Folder:
    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.manifest = path, path / MANIFEST
        versions = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "numba", "scipy", "pyarrow")}
        versions |= {"torchpandora": __version__, "python": platform.python_version()}
        self.config: dict[str, Any] = json.loads(json.dumps(config))
        self.about: dict[str, Any] = {
            "kind": "study",
            "format": FORMAT,
            "config": self.config,
            "versions": versions,
        }
        # The system drops this lock when its holder dies, however it dies.
        self.lock = filelock.FileLock(path / ".lock", timeout=0)

    def shard(self, index: int) -> Path:
        return self.path / "shards" / f"{index:06d}.parquet"

    def claim(self) -> None:
        """Take the lock, and make sure that the folder is new or holds this study, or a part of it."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"another run is writing to {self.path}; wait for it to end, or choose another folder"
            ) from None
        for leftover in (*self.path.glob(f".*{TEMPORARY}"), *self.path.glob(f"shards/.*{TEMPORARY}")):
            leftover.unlink(missing_ok=True)
        if self.manifest.exists():
            self._check_manifest()
        elif any((self.path / name).exists() for name in ("shards", RESULTS, "summary.parquet")):
            raise ValueError(
                f"{self.path} holds results but no study.json, so they may be another study's; choose another folder"
            )
        else:
            write_atomically(self.manifest, json.dumps(self.about, indent=1).encode())
        (self.path / "shards").mkdir(exist_ok=True)

    def _check_manifest(self) -> None:
        stored = read_manifest(self.path)
        if changes := conflicts(stored["config"], self.about["config"]):
            raise ValueError(f"{self.path} holds a different study ({'; '.join(changes[:3])}); choose another folder")
        if changes := [f"{k} {v}" for k, v in stored["versions"].items() if self.about["versions"].get(k) != v]:
            _log.warning("this study began under other versions (%s); each shard records its own", ", ".join(changes))
        if conflicts(self.about["config"], stored["config"]):
            raw = json.loads(self.manifest.read_bytes())
            grown = self.about | {"begun_in": raw.get("begun_in", raw["format"])}
            write_atomically(self.manifest, json.dumps(grown, indent=1).encode())

    def stored(self) -> list[pa.Table]:
        """The rows of each file. One that does not read back whole is set aside."""
        tables = []
        for path, rows in stored_rows(self.path, self.config).items():
            if isinstance(rows, ValueError):
                _log.warning("%s; it is kept as .damaged and computed again", rows)
                path.replace(path.with_suffix(".damaged"))
            else:
                tables.append(rows)
        return tables

    def finished(self) -> bool:
        """Whether the merged results are whole, and of all of this study, in which case shards no longer matter."""
        try:
            return not conflicts(self.config, read_rows(self.path / RESULTS)[1]["config"])
        except ValueError:
            return False

    def free_numbers(self) -> Iterator[int]:
        return (index for index in itertools.count() if not self.shard(index).exists())

    def store(self, index: int, rows: pa.Table) -> None:
        write_table(rows, self.shard(index), self.about | {"shard": index})

    def merge(self, wanted: set[Unit]) -> None:
        tables = [rows for rows in stored_rows(self.path, self.config).values() if isinstance(rows, pa.Table)]
        if not tables or wanted - set(units_of(rows := arranged(tables, self.config))):
            raise ValueError(f"some shards are missing; every rank must see the same {self.path}")
        write_table(Study(rows, self.config, {}).summary, self.path / "summary.parquet", self.about)
        write_table(rows, self.path / RESULTS, self.about)
