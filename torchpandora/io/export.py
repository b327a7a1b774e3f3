"""Writing tables: Parquet with its format version, and CSV that a spreadsheet will not run."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import __version__
from ..files import write_atomically

FORMAT = 1
METADATA_KEY = b"torchpandora"
_FIELDS = (
    "cost",
    "cost_stderr",
    "opened",
    "scenario_aware_cost",
    "relaxed_cost",
    "solvable",
    "explored",
    "mistakes",
)


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet"):
        raise ValueError(f"cannot export to {path}: the name must end in .csv or .parquet")
    return suffix


def write_table(table: pa.Table, path: str | os.PathLike[str], about: dict[str, Any]) -> None:
    """Write atomically. In Parquet, `about` goes into the file's metadata."""
    import pyarrow.csv
    import pyarrow.parquet

    sink = pa.BufferOutputStream()
    if check_suffix(path) == ".parquet":
        table = table.replace_schema_metadata({METADATA_KEY: json.dumps(about)})
        pyarrow.parquet.write_table(table, sink, write_page_checksum=True)
    else:
        for j, column in enumerate(table.columns):
            if pa.types.is_string(column.type):
                # A leading apostrophe keeps a spreadsheet from taking the text for a formula.
                safe = pc.replace_substring_regex(column, r"^([=+\-@\t\r])", r"'\1")
                table = table.set_column(j, table.column_names[j], safe)
        sink.write(b"\xef\xbb\xbf")  # without this mark, Excel takes UTF-8 for a legacy code page
        pyarrow.csv.write_csv(table, sink)
    write_atomically(path, memoryview(sink.getvalue()))


def export_rounds(result: Any, path: str | os.PathLike[str], names: list[str] | None) -> None:
    """One row for each instance and recorded round."""
    instances, length = math.prod(result.cost.shape[:-1]), result.cost.shape[-1]
    columns = {
        "instance": np.repeat(np.arange(instances), length),
        "round": np.tile(result.rounds.cpu().numpy(), instances),
    }
    columns |= {name: pa.array(getattr(result, name).flatten().cpu().numpy(), from_pandas=True) for name in _FIELDS}
    columns["candidate"] = pa.array(result.candidates).take(result.candidate.flatten().cpu().numpy())
    if result.selected is not None:
        selected = result.selected.flatten(0, -2).cpu().numpy()
        labels = pa.array(names or [str(box) for box in range(selected.shape[1])])
        lists = pa.ListArray.from_arrays(
            np.r_[0, selected.sum(1).cumsum()].astype(np.int32), labels.take(selected.nonzero()[1])
        )
        columns["first_opened"] = labels.take(result.orders[..., 0].flatten().cpu().numpy())
        columns["selected"] = pc.binary_join(lists, " | ")
    write_table(pa.table(columns), path, {"format": FORMAT, "kind": "rounds", "version": __version__})
