"""A study's folder: study.json, one file for each finished shard, and at the end the merged results."""

import importlib.metadata
import json
import logging
import platform
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa

from .. import __version__
from ..files import TEMPORARY, write_atomically
from ..io.export import write_table
from .results import FORMAT, RESULTS, Study, current, read_rows

_log = logging.getLogger("torchpandora")


def _differences(old: Any, new: Any, path: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            line for key in old | new for line in _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
        ]
    if path == "data" and len(old) == len(new):
        return [line for a, b in zip(old, new, strict=True) for line in _differences(a, b, f"data[{a['name']}]")]
    if old == new:
        return []
    return [f"{path} changed" if path == "data" or "sha256" in path else f"{path} was {old!r} and is now {new!r}"]


def as_begun(path: Path, config: dict[str, Any]) -> dict[str, Any]:
    """`config`, with every position kept if the folder was begun in format 1, which knew no other way."""
    try:
        old = json.loads((path / "study.json").read_bytes())["format"] == 1
    except (OSError, ValueError, KeyError, TypeError):  # `Folder.claim` says what is wrong
        old = False
    return config | {"slots": "all"} if old else config


class Folder:
    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.manifest = path, path / "study.json"
        versions = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "numba", "scipy", "pyarrow")}
        versions |= {"torchpandora": __version__, "python": platform.python_version()}
        self.about = {
            "kind": "study",
            "format": FORMAT,
            "config": json.loads(json.dumps(config)),
            "versions": versions,
        }
        # The system drops this lock when its holder dies, however it dies.
        self.lock = filelock.FileLock(path / ".lock", timeout=0)

    def shard(self, index: int) -> Path:
        return self.path / "shards" / f"{index:06d}.parquet"

    def claim(self) -> None:
        """Take the lock, and make sure that the folder is new or holds this very study."""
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
        try:
            stored = json.loads(self.manifest.read_bytes())
        except ValueError:
            raise ValueError(f"{self.manifest} is damaged; restore it, or choose another folder") from None
        stored = current(stored, self.manifest)
        if changes := _differences(stored["config"], self.about["config"]):
            raise ValueError(f"{self.path} holds a different study ({'; '.join(changes[:3])}); choose another folder")
        if changes := _differences(stored["versions"], self.about["versions"]):
            _log.warning("this study began under other versions (%s); each shard records its own", "; ".join(changes))

    def unfinished(self, row_counts: list[int]) -> list[int]:
        """The shards still to compute. One that does not read back whole is set aside, and computed again."""
        missing = []
        for index, count in enumerate(row_counts):
            if (path := self.shard(index)).exists():
                try:
                    table, about = read_rows(path)
                    if (about["config"], about.get("shard"), table.num_rows) == (
                        self.about["config"],
                        index,
                        count,
                    ):
                        continue
                    raise ValueError(f"{path} is not shard {index} of this study")
                except ValueError as error:
                    _log.warning("%s; it is kept as .damaged and computed again", error)
                    path.replace(path.with_suffix(".damaged"))
            missing.append(index)
        return missing

    def finished(self) -> bool:
        """Whether the merged results are whole, in which case shards no longer matter."""
        try:
            return read_rows(self.path / RESULTS)[1]["config"] == self.about["config"]
        except ValueError:
            return False

    def store(self, index: int, rows: pa.Table) -> None:
        write_table(rows, self.shard(index), self.about | {"shard": index})

    def merge(self, shards: int) -> None:
        if lost := [index for index in range(shards) if not self.shard(index).exists()]:
            raise ValueError(f"{self.shard(lost[0])} is missing; every rank must see the same {self.path}")
        rows = pa.concat_tables(read_rows(self.shard(index))[0] for index in range(shards))
        write_table(Study(rows, self.about["config"], {}).summary, self.path / "summary.parquet", self.about)  # type: ignore[arg-type]
        write_table(rows, self.path / RESULTS, self.about)
