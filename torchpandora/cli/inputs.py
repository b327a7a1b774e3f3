"""From the command's options to data and a learner's options. torch is imported only once the file is accepted."""

import dataclasses
import math
import os
import sys
from importlib import resources
from pathlib import Path
from typing import Any

from ..arguments import whole
from ..files import check_writable
from ..io.settings import COMPANIONS, Settings
from ..problem.table import Table
from .devices import device_of, suits_float32
from .terminal import say

_LEARNER = (
    "feedback",
    "policy",
    "step_size",
    "tol",
    "against",
    "interval",
    "update",
    "solver",
    "slots",
)


def input_path(args: Any, example: str) -> Any:
    if args.example == (args.file is not None):
        raise ValueError("give a file, or --example, but not both")
    return resources.files("torchpandora").joinpath("examples", example) if args.example else args.file


def source_of(args: Any) -> Any:
    """The file of rounds, or a list of them."""
    path = input_path(args, "compressors.csv")
    return [path, *args.more] if args.more else path


def check_outputs(args: Any) -> None:
    """Refuse a bad output path before any work is done."""
    inputs = [getattr(args, name, None) for name in ("file", "matroid", "new_features", *COMPANIONS)]
    inputs += getattr(args, "more", [])
    if getattr(args, "new_features", None) and not (args.features and args.plan):
        raise ValueError("--new-features needs --features to learn from, and --plan for the plans that it writes")
    if getattr(args, "names", False) and args.json:
        raise ValueError("give --names or --json, but not both")
    for name, suffixes in (("plan", (".csv", ".parquet")), ("summary", (".csv", ".tex", ".parquet"))):
        if (path := getattr(args, name, None)) and Path(path).suffix.lower() not in suffixes:
            raise ValueError(f"--{name} {path}: the name must end in {' or '.join(suffixes)}")
    taken = {os.path.realpath(path) for path in inputs if path}
    for name in ("save", "report", "export", "plan", "summary"):
        if (path := getattr(args, name, None)) is not None:
            if os.path.realpath(path) in taken:
                raise ValueError(f"--{name} {path} would overwrite another file of this command")
            check_writable(path)
            taken.add(os.path.realpath(path))
        if getattr(args, "resume", None):  # only --save may replace it
            taken.add(os.path.realpath(args.resume))


@dataclasses.dataclass
class Inputs:
    data: Any
    names: list[str]
    title: str
    how_read: str
    cover: bool
    rounds: int  # in the file, which --rounds may repeat
    meaning: dict[str, Any] | None
    options: dict[str, Any]  # the learner's options that were given
    table: Table  # as it was read


def reading_options(args: Any) -> dict[str, Any]:
    return {field.name: getattr(args, field.name) for field in dataclasses.fields(Settings)}


def read_table(args: Any) -> Table:
    """Read the file and say how."""
    from ..io.reader import as_table, contents_of

    if args.select is not None and args.matroid:
        raise ValueError("give --select or --matroid, but not both")
    path = source_of(args)
    given = reading_options(args)
    if args.opening_cost is not None and (args.costs or args.cost_column or args.cost_columns):
        raise ValueError("give --opening-cost, --costs, --cost-column or --cost-columns, but only one")
    if args.example and args.opening_cost is None and not args.schedule and not getattr(args, "resume", None):
        given["costs"] = args.costs or input_path(args, "compressor_costs.csv")
    if args.example and args.maximize is None:
        given["maximize"] = False
    if args.penalty is not None and (args.matroid or args.select not in (None, 1)):
        raise ValueError("--penalty prices a round that ends without its one box, so it does not go with several")
    if args.schedule and (args.opening_cost is not None or args.matroid or args.select not in (None, 1)):
        raise ValueError(
            "--schedule charges each solver its time until one solves: leave out the costs and the selection"
        )
    table = as_table(contents_of(path, Settings(**given)))
    how_read = table.description.replace(str(path), "the bundled example") if args.example else table.description
    say(how_read, sys.stderr)
    return dataclasses.replace(table, description=how_read)


def selection(args: Any, names: list[str]) -> Any:
    from ..io.values.matroid_file import read_matroid

    return read_matroid(args.matroid, names) if args.matroid else 1 if args.select is None else args.select


def as_inputs(args: Any, table: Table, dtype: Any = None) -> Inputs:
    import torch

    from ..algorithms.loading import policy_named
    from ..problem.checks import check_dtype, wide
    from ..problem.extras import Extras
    from ..problem.intake import check_range, take, widened

    device = device_of(args)
    usual = wide(device) if table.values.dtype == torch.float64 else table.values.dtype
    if (
        device.type == "cuda"
        and not (dtype or args.dtype)
        and suits_float32(table, args.opening_cost, getattr(args, "tol", None))
    ):
        usual = torch.float32
    values = table.values.to(device, check_dtype(dtype or getattr(torch, args.dtype or "", usual), device))
    cover = not isinstance(values, torch.Tensor) or bool(((values == 0) | (values >= (args.penalty or math.inf))).all())
    data = take(dataclasses.replace(table, values=values), selection(args, table.names), Extras(args.opening_cost))
    if dtype:
        check_range(data, dtype)
    data = widened(data)
    data = data if args.rounds is None else data.repeated(whole(args.rounds, "--rounds"))
    options = {name: value for name in _LEARNER if (value := getattr(args, name, None)) is not None}
    options |= {"policy": policy_named(options["policy"], ".")} if "policy" in options else {}
    options |= {} if data.opening_cost is None else {"opening_cost": data.opening_cost}
    title = "standard input" if args.file == "-" else Path(args.file or "compressors.csv").name
    about = table.names, title, table.description, cover, table.values.shape[0], table.meaning
    return Inputs(data, *about, options, table)
