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
from .cells import Unit, conflicts, units_of
from .digests import UNCOMPARABLE
from .results import (
    FORMAT,
    MANIFEST,
    RESULTS,
    SUMMARY,
    Study,
    read_manifest,
    read_rows,
    read_table,
    stored_rows,
    whole_rows,
)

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
        elif any((self.path / name).exists() for name in ("shards", RESULTS, SUMMARY)):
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
        self._check_comparable(stored["config"])
        if self.config != stored["config"]:
            raw = json.loads(self.manifest.read_bytes())
            grown = self.about | {"begun_in": raw.get("begun_in", raw["format"])}
            write_atomically(self.manifest, json.dumps(grown, indent=1).encode())

    def _check_comparable(self, stored: dict[str, Any]) -> None:
        """Refuse what may have changed unseen. Formats before 5 recorded less, and are trusted for the rest."""
        entries = {entry["name"]: entry for entry in self.config["data"]}
        for before in stored["data"]:
            contents = entries[before["name"]]["contents"]
            for name, digest in before["contents"].items():
                if digest.startswith(UNCOMPARABLE):
                    raise ValueError(
                        f"{name} {digest}, so the rows in {self.path} may be stale; open them with load_study, or "
                        "choose another folder"
                    )
            if unknown := [name for name in before["sha256"] if name in contents and name not in before["contents"]]:
                _log.warning("the study has no record of all that %s held, and takes it to be unchanged", unknown[0])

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
        """Whether the merged results and the summary are whole and of this study, so that shards no longer matter."""
        try:
            stored = read_rows(self.path / RESULTS)[1], read_table(self.path / SUMMARY)[1]
        except ValueError:
            return False
        return all(about["config"] == self.config for about in stored)

    def free_numbers(self) -> Iterator[int]:
        return (index for index in itertools.count() if not self.shard(index).exists())

    def store(self, index: int, rows: pa.Table) -> None:
        write_table(rows, self.shard(index), self.about | {"shard": index})

    def merge(self, wanted: set[Unit]) -> None:
        tables = [rows for rows in stored_rows(self.path, self.config).values() if isinstance(rows, pa.Table)]
        if not tables or wanted - set(units_of(rows := whole_rows(tables, self.config))):
            raise ValueError(f"some shards are missing; every rank must see the same {self.path}")
        write_table(Study(rows, self.config, {}).summary, self.path / SUMMARY, self.about)
        write_table(rows, self.path / RESULTS, self.about)
