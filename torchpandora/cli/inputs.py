"""From the command's options to data and a learner's options. torch is imported only once the file is accepted."""

import dataclasses
import os
import sys
from importlib import resources
from pathlib import Path
from typing import Any

from ..arguments import whole
from ..files import check_writable
from ..io.settings import Settings
from .terminal import say

EXAMPLE_OPENING_COST = 4.0  # bytes that one more try must save
_LEARNER = (
    "feedback",
    "policy",
    "opening_cost",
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


def check_outputs(args: Any) -> None:
    """Refuse a bad output path before any work is done."""
    inputs = [getattr(args, name, None) for name in ("file", "matroid")]
    taken = {os.path.realpath(path) for path in inputs if path}
    for name in ("save", "report", "export"):
        if (path := getattr(args, name, None)) is not None:
            if os.path.realpath(path) in taken:
                raise ValueError(f"--{name} {path} would overwrite another file of this command")
            check_writable(path)
            taken.add(os.path.realpath(path))
        if getattr(args, "resume", None):  # only --save may replace it
            taken.add(os.path.realpath(args.resume))


def device_of(args: Any) -> Any:
    import torch

    from ..studies.ranks import own_device

    try:
        torch.ones(1, device=(device := own_device(args.device))).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {args.device} cannot be used: {str(error).splitlines()[0][:200]}") from None
    return device


@dataclasses.dataclass
class Inputs:
    source: Any
    names: list[str]
    title: str
    how_read: str
    cover: bool
    options: dict[str, Any]  # the learner's options that were given, with `select`


def load_inputs(args: Any, names: list[str] | None = None, dtype: Any = None) -> Inputs:
    """Read the file and say how. With `names`, its boxes are put in that order."""
    from ..io.reader import read

    if args.select is not None and args.matroid:
        raise ValueError("give --select or --matroid, but not both")
    path = input_path(args, "compressors.csv")
    table = read(path, **{field.name: getattr(args, field.name) for field in dataclasses.fields(Settings)})
    how_read = table.description.replace(str(path), "the bundled example") if args.example else table.description
    say(how_read, sys.stderr)

    import torch

    from ..io.matroid_file import read_matroid
    from ..problem.checks import check_dtype, wide
    from ..problem.intake import take
    from ..problem.sources import Rows

    device = device_of(args)
    usual = wide(device) if table.values.dtype == torch.float64 else table.values.dtype
    values = table.values.to(device, check_dtype(dtype or getattr(torch, args.dtype or "", usual), device))
    cover = not isinstance(values, torch.Tensor) or bool(((values == 0) | values.isinf()).all())
    source = take(dataclasses.replace(table, values=values), names=names).source
    if args.rounds is not None:
        source = Rows(source, torch.arange(whole(args.rounds, "--rounds"), device=device) % source.shape[0])
    options = {name: value for name in _LEARNER if (value := getattr(args, name, None)) is not None}
    if args.example:
        options.setdefault("opening_cost", EXAMPLE_OPENING_COST)
    if args.matroid or args.select is not None:
        options["select"] = read_matroid(args.matroid, names or table.names) if args.matroid else args.select
    title = "standard input" if path == "-" else Path(str(path)).name
    return Inputs(source, names or table.names, title, how_read, cover, options)
