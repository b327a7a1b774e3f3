"""A finished study: its rows, and their summary."""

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

FORMAT = 2
RESULTS = "results.parquet"
# The columns that tell one cell of the grid from another.
CELL = ("data", "n", "select", "against", "feedback", "policy", "step_size", "horizon")


def current(about: Any, path: Path) -> dict[str, Any]:
    """A stored study's metadata, in the present format. Format 1 had no `slots`, and kept every position."""
    if not isinstance(about, dict) or about.get("kind") != "study":
        raise ValueError(f"{path} is not from a torchpandora study")
    if about.get("format") == 1:
        return about | {"format": 2, "config": about["config"] | {"slots": "all"}}
    if about.get("format") != FORMAT:
        raise ValueError(
            f"{path} is in format {about.get('format')}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    return about


def read_rows(path: Path) -> tuple[pa.Table, dict[str, Any]]:
    """A shard or the merged results, and its metadata."""
    try:
        with open(path, "rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
        about = json.loads((table.schema.metadata or {}).get(METADATA_KEY, "null"))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is truncated or damaged ({getattr(error, 'strerror', None) or error})") from None
    return table.replace_schema_metadata(), current(about, path)


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """`rows` has one row for each cell, seed and checkpoint; costs in it are means over the rounds so far."""

    rows: pa.Table
    config: dict[str, Any]
    versions: dict[str, str]

    @functools.cached_property
    def _cells(self) -> dict[tuple[Any, ...], dict[str, np.ndarray]]:
        """Each cell's other columns, as [seeds, checkpoints]."""
        rows = self.rows.sort_by([(name, "ascending") for name in (*CELL, "seed", "round")])
        members: dict[tuple[Any, ...], list[int]] = {}
        for index, cell in enumerate(zip(*(rows[name].to_pylist() for name in CELL), strict=True)):
            members.setdefault(cell, []).append(index)
        columns = {name: rows[name].to_numpy() for name in rows.column_names if name not in CELL}
        seeds = len(self.config["seeds"])
        return {
            cell: {name: column[index].reshape(seeds, -1) for name, column in columns.items()}
            for cell, index in members.items()
        }

    def _rate(self, cell: tuple[Any, ...], paid: str) -> tuple[float, float]:
        """Over the final regrets of the cell's horizons, or with one horizon, its checkpoints from T^(1/2) on."""
        family = [columns for other, columns in self._cells.items() if other[:-1] == cell[:-1]]
        rounds, regrets = (
            np.concatenate(
                [
                    part(c)[:, -1:] if len(family) > 1 else part(c)[:, c["round"][0] >= math.sqrt(cell[-1])]
                    for c in family
                ],
                1,
            )
            for part in (lambda c: c["round"], lambda c: c[paid] - c["benchmark"])
        )
        return exponent(rounds[0], regrets)

    @functools.cached_property
    def summary(self) -> pa.Table:
        """One row for each cell at its last round: means over seeds, each with half its 95% interval (`_ci`)."""
        rows = []
        for cell, columns in self._cells.items():
            last = {name: column[:, -1] for name, column in columns.items()}
            last |= {
                "regret_vs_lower": last["cost"] - last["hindsight_lower"],
                "ratio": last["cost"] / last["benchmark"],
            }
            row = dict(zip(CELL, cell, strict=True)) | {"seeds": len(last["cost"])}
            for name in ("cost", "opened", "regret", "regret_vs_lower", "alpha_regret", "ratio"):
                row[name], row[f"{name}_ci"] = float(last[name].mean()), float(half_width(last[name]))
            for name, paid in (("exponent", "cost"), ("relaxed_exponent", "relaxed_cost")):
                row[name], row[f"{name}_ci"] = self._rate(cell, paid)
            rows.append(row | {"hindsight_exact": bool(last["hindsight_exact"].all())})
        return pa.Table.from_pylist(rows)

    def __repr__(self) -> str:
        return f"Study(cells={len(self._cells)}, rows={self.rows.num_rows})"


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open the results that `study` wrote to `folder`."""
    path = Path(folder) / RESULTS if Path(folder).is_dir() else Path(folder)
    if not path.is_file():
        raise ValueError(f"{folder} holds no finished study; run the study there to finish it")
    rows, about = read_rows(path)
    return Study(rows, about["config"], about["versions"])
