"""Partitioned folders, whose subfolders are named column=value, as Arrow, Spark and DuckDB write them."""

import os
from pathlib import Path

import pyarrow as pa


def partition_columns(paths: list[Path], top: Path) -> dict[str, pa.Array]:
    """The columns that the folders below `top` stand for, with a cell for each file. All are text, as names are."""
    below = [Path(os.path.relpath(path, top)) for path in paths]
    named = [[part.partition("=")[0] for part in path.parent.parts if "=" in part[1:]] for path in below]
    if not all(named):
        return {}
    import pyarrow.dataset as ds

    schema = pa.schema([(name, pa.string()) for name in dict.fromkeys(name for own in named for name in own)])
    layout = ds.partitioning(schema, flavor="hive")
    keys = [ds.get_partition_keys(layout.parse(f"/{path.as_posix()}")) for path in below]
    return {name: pa.array([own.get(name) for own in keys], pa.string()) for name in schema.names}
