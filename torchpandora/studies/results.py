"""A study: its rows, and their summary."""

import dataclasses
import functools
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..io.export import METADATA_KEY
from ..simulation.statistics import exponent, half_width
from .cells import CELL, arranged, conflicts, option_sets, varying
from .theory import Regret, is_relaxed

FORMAT = 4
RESULTS = "results.parquet"
MANIFEST = "study.json"
Cell = tuple[dict[str, Any], dict[str, np.ndarray]]  # its settings, and its other columns as [seeds, checkpoints]


def current(about: Any, path: Path) -> dict[str, Any]:
    """A stored study's metadata, in the present format.

    Format 1 kept every position, and before 4 nothing was `playable`.
    """
    if not isinstance(about, dict) or about.get("kind") != "study":
        raise ValueError(f"{path} is not from a torchpandora study")
    if about.get("format") == 1:
        about = about | {"format": 2, "config": about["config"] | {"slots": "all"}}
    if about.get("format") not in (2, 3, FORMAT):
        raise ValueError(
            f"{path} is in format {about.get('format')}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    return about | {"format": FORMAT, "config": {"playable": False} | about["config"]}


def read_rows(path: Path) -> tuple[pa.Table, dict[str, Any]]:
    """A shard or the merged results, and its metadata."""
    try:
        with open(path, "rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
        about = json.loads((table.schema.metadata or {}).get(METADATA_KEY, "null"))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is truncated or damaged ({getattr(error, 'strerror', None) or error})") from None
    about = current(about, path)
    if "options" not in table.column_names:  # before format 3, an entry had one set of options
        own = {entry["name"]: next(option_sets(about["config"], entry)) for entry in about["config"]["data"]}
        table = table.append_column("options", pa.array([own[name] for name in table["data"].to_pylist()]))
    return table.replace_schema_metadata(), about


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The results of a study.

    Attributes:
        rows: one for each cell, seed and checkpoint. Costs in it are means over the rounds so far.
        config, versions: the grid with its defaults filled in, and the libraries that ran it.
        complete: False if it is still running, or was stopped.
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
        regret = Regret(paid) if isinstance(paid, str) else paid
        seeds = min(len(columns["seed"]) for _, columns in family)
        regrets = [regret.of(columns)[:seeds, -1] for _, columns in family]
        return np.array([cell["horizon"] for cell, _ in family]), np.stack(regrets, 1)

    def _rate(self, family: list[Cell], regret: Regret) -> tuple[float, float]:
        """Over the final regrets of the horizons or, with one horizon, its checkpoints from T^(1/2) on."""
        if len(family) > 1:
            return exponent(*self.final_regrets(family, regret))
        cell, columns = family[0]
        late = columns["round"][0] >= math.sqrt(cell["horizon"])
        return exponent(columns["round"][0, late], regret.of(columns)[:, late])

    @functools.cached_property
    def summary(self) -> pa.Table:
        """One row for each cell at its last round: means over seeds, each with half its 95% interval (`_ci`)."""
        rows, playable = [], self.config["playable"]
        figures = (
            "cost",
            "opened",
            "regret",
            "regret_vs_lower",
            "alpha_regret",
            "ratio",
            *["playable_regret"] * playable,
        )
        regrets = {"exponent": Regret("cost"), "relaxed_exponent": Regret("relaxed_cost")}
        regrets |= {"playable_exponent": Regret("cost", "playable")} if playable else {}
        for family in self.families():
            rates = {}
            for name, regret in regrets.items():
                known = regret.paid == "cost" or (is_relaxed(family) and family[0][0]["feedback"] == "full")
                rates[name], rates[f"{name}_ci"] = self._rate(family, regret) if known else (math.nan, math.nan)
            for cell, columns in family:
                last = {name: column[:, -1] for name, column in columns.items()}
                last["regret_vs_lower"] = last["cost"] - last["hindsight_lower"]
                last["ratio"] = last["cost"] / last["benchmark"]
                row = {name: cell[name] for name in self.axes} | {"seeds": len(last["cost"])}
                for name in figures:
                    row[name], row[f"{name}_ci"] = float(last[name].mean()), float(half_width(last[name]))
                rows.append(row | rates | {"hindsight_exact": bool(last["hindsight_exact"].all())})
        return pa.Table.from_pylist(rows)

    def __repr__(self) -> str:
        return f"Study(cells={sum(map(len, self.families()))}, rows={self.rows.num_rows})"


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        stored = json.loads((folder / MANIFEST).read_bytes())
    except ValueError:
        raise ValueError(f"{folder / MANIFEST} is damaged; restore it, or choose another folder") from None
    return current(stored, folder / MANIFEST)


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
    """Open the results that `study` wrote to `folder`, or those so far if it is still running or was stopped."""
    place, path = Path(folder), Path(folder) / RESULTS if Path(folder).is_dir() else Path(folder)
    begun = read_manifest(place) if (place / MANIFEST).is_file() else None
    if path.is_file():
        rows, about = read_rows(path)
        if begun is None or not conflicts(begun["config"], about["config"]):
            return Study(arranged([rows], about["config"]), about["config"], about["versions"])
    tables = (
        [rows for rows in stored_rows(place, begun["config"]).values() if isinstance(rows, pa.Table)] if begun else []
    )
    if not begun or not tables:
        raise ValueError(f"{folder} holds no results of a study yet")
    return Study(arranged(tables, begun["config"]), begun["config"], begun["versions"], complete=False)
