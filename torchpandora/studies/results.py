"""A study: its rows, and their summary."""

import dataclasses
import functools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..io.export import METADATA_KEY
from .cells import CELL, arranged, conflicts, option_sets, varying
from .columns import computed, with_derived
from .summary import final_regrets, summarise
from .theory import Regret

FORMAT = 5
RESULTS = "results.parquet"
SUMMARY = "summary.parquet"
MANIFEST = "study.json"
_MALFORMED = KeyError, TypeError, AttributeError  # what data of another shape than it should have raises
Cell = tuple[dict[str, Any], dict[str, np.ndarray]]  # its settings, and its other columns as [seeds, checkpoints]


def current(about: Any, path: Path) -> dict[str, Any]:
    """A stored study's metadata, in the present format.

    Format 1 kept every position, and before 4 nothing was `playable`. Before 5 nothing was `switching`, and the
    `contents` of a user's objects had no digests.
    """
    if not isinstance(about, dict) or about.get("kind") != "study":
        raise ValueError(f"{path} is not from a torchpandora study")
    about = about | {"stored_in": about.get("format")}
    if about.get("format") == 1:
        about = about | {"format": 2, "config": about["config"] | {"slots": "all"}}
    if about.get("format") not in (2, 3, 4, FORMAT):
        raise ValueError(
            f"{path} is in format {about.get('format')}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    config = {"playable": False, "switching": False} | about["config"]
    config["data"] = [{"contents": {}} | entry for entry in config["data"]]
    conflicts(config, config)  # which reads all that a configuration must have
    return about | {"format": FORMAT, "config": config, "versions": dict(about["versions"])}


def read_table(path: Path) -> tuple[pa.Table, dict[str, Any]]:
    """One of a study's Parquet files, and its metadata."""
    try:
        with open(path, "rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
        table.validate(full=True)
        about = json.loads((table.schema.metadata or {}).get(METADATA_KEY, "null"))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is truncated or damaged ({getattr(error, 'strerror', None) or error})") from None
    try:
        return table.replace_schema_metadata(), current(about, path)
    except _MALFORMED as error:
        raise ValueError(f"{path} is damaged (its configuration fails at {error})") from None


def read_rows(path: Path) -> tuple[pa.Table, dict[str, Any]]:
    """The computed columns of a shard or of the merged results, and its metadata."""
    table, about = read_table(path)
    try:
        if about["stored_in"] < 3:  # an entry had one set of options
            own = {entry["name"]: next(option_sets(about["config"], entry)) for entry in about["config"]["data"]}
            table = table.append_column("options", pa.array([own[name] for name in table["data"].to_pylist()]))
        return computed(table, about["config"]), about
    except (*_MALFORMED, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error})") from None


def whole_rows(tables: list[pa.Table], config: dict[str, Any]) -> pa.Table:
    """The rows of all the tables, as a `Study` has them."""
    return with_derived(arranged(tables, config), config)


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The results of a study, as Arrow tables. A cell is one combination of the grid's values.

    Attributes:
        rows: A row for each cell, seed and checkpoint. The costs in it are means over the rounds so far.
        config: The grid, with its defaults filled in.
        versions: The versions of the libraries that ran it.
        complete: False if it is still running, or was stopped.

    Examples:
        >>> study = tp.study({"n": 8, "horizon": [50, 100], "data": [{"stream": "planted"}]}, "results")
        >>> study.summary["horizon"].to_pylist()
        [50, 100]
    """

    rows: pa.Table
    config: dict[str, Any]
    versions: dict[str, str]
    complete: bool = True

    @property
    def axes(self) -> tuple[str, ...]:
        """The columns that tell one cell from another. The horizon is last."""
        return *CELL[:-1], *varying(self.config), CELL[-1]

    def families(self) -> list[list[Cell]]:
        """The cells that differ only in their horizon, by rising horizon."""
        members: dict[tuple[Any, ...], list[int]] = {}
        keys = (*self.axes[:-1], "options", "horizon")
        for index, cell in enumerate(zip(*(self.rows[name].to_pylist() for name in keys), strict=True)):
            members.setdefault(cell, []).append(index)
        columns = {name: self.rows[name].to_numpy() for name in self.rows.column_names if name not in keys}
        found: dict[tuple[Any, ...], list[Cell]] = {}
        for cell, places in members.items():
            seeds = len(set(columns["seed"][places].tolist()))
            own = {name: column[places].reshape(seeds, -1) for name, column in columns.items()}
            found.setdefault(cell[:-1], []).append((dict(zip(keys, cell, strict=True)), own))
        return list(found.values())

    @staticmethod
    def final_regrets(family: list[Cell], paid: str | Regret) -> tuple[np.ndarray, np.ndarray]:
        """The horizons of a `family`, and [seeds, horizons]: the column `paid` above the benchmark's.

        It has as many seeds as all the horizons have.
        """
        return final_regrets(family, Regret(paid) if isinstance(paid, str) else paid)

    @functools.cached_property
    def summary(self) -> pa.Table:
        """One row for each cell at its last round: means over seeds, each with half its 95% interval (`_ci`).

        It also has quantiles over the seeds, and the exponents of regret in the horizon and in n.
        """
        return summarise(self.families(), self.axes)

    def __repr__(self) -> str:
        return f"Study(cells={sum(map(len, self.families()))}, rows={self.rows.num_rows})"


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        return current(json.loads((folder / MANIFEST).read_bytes()), folder / MANIFEST)
    except (json.JSONDecodeError, UnicodeDecodeError, *_MALFORMED):
        raise ValueError(f"{folder / MANIFEST} is damaged; restore it, or choose another folder") from None


def stored_rows(folder: Path, config: dict[str, Any]) -> dict[Path, pa.Table | ValueError]:
    """The rows in the merged results and in each shard, or why they cannot be used."""
    found: dict[Path, pa.Table | ValueError] = {}
    for path in (*folder.glob(RESULTS), *sorted(folder.glob("shards/*.parquet"))):
        try:
            rows, about = read_rows(path)
            found[path] = ValueError(f"{path} is not from this study") if conflicts(about["config"], config) else rows
        except ValueError as error:
            found[path] = error
    return found


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open the results of a study, or those so far if it is still running or was stopped. It imports none of your code.

    Args:
        folder: The folder that `study` wrote to.

    Returns:
        The results.

    Examples:
        >>> _ = tp.study({"n": 8, "horizon": 50, "data": [{"stream": "planted"}]}, "results")
        >>> tp.load_study("results").complete
        True
    """
    place, path = Path(folder), Path(folder) / RESULTS if Path(folder).is_dir() else Path(folder)
    begun = read_manifest(place) if (place / MANIFEST).is_file() else None
    if path.is_file():
        rows, about = read_rows(path)
        if begun is None or not conflicts(begun["config"], about["config"]):
            return Study(whole_rows([rows], about["config"]), about["config"], about["versions"])
    tables = (
        [rows for rows in stored_rows(place, begun["config"]).values() if isinstance(rows, pa.Table)] if begun else []
    )
    if not begun or not tables:
        raise ValueError(f"{folder} holds no results of a study yet")
    return Study(whole_rows(tables, begun["config"]), begun["config"], begun["versions"], complete=False)
