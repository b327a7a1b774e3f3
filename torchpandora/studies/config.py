"""A study's configuration: read, checked, and put in one canonical form."""

import dataclasses
import inspect
import math
import os
import tomllib
from pathlib import Path
from typing import Any

from ..arguments import one_of, positive, whole
from ..io.formats.text import marked_encoding
from ..io.settings import COMPANIONS, Settings
from ..problem.matroids import Matroid
from ..problem.plan import Plan
from ..problem.timeline import SLOTS
from ..simulation import streams
from .cells import OPTIMUM, OPTIONS, option_axes
from .columns import BENCHMARKS
from .digests import of_file
from .own import NamedPlan, Namer

# Each of these may be a list, at the top or inside a [[data]] entry. The study is their product.
AXES: dict[str, Any] = {
    "n": None,
    "horizon": None,
    "select": 1,
    "against": "partially-adaptive",
    "feedback": "full",
    "policy": "auto",
    "step_size": "anytime",
}
# A kernel plays an instance on one warp or a few, and a large GPU holds about `batch` warps at once.
_SCALARS: dict[str, Any] = {"seeds": 8, "checkpoints": 16, "alpha": 1.0, "batch": 8192}
_CHECKS: dict[str, Any] = {
    "tol": lambda value: positive(value, "tol"),
    "dtype": lambda value: one_of(value, ("float32", "float64"), "dtype"),
    "slots": lambda value: one_of(value, SLOTS, "slots"),
    "samples": lambda value: whole(value, "samples"),
    "opening_cost": lambda value: value if isinstance(value, list | dict) else positive(value, "opening_cost"),
}
CODE = ("draw", "adversary")  # the options of streams that are a user's code
_SWITCHES = ("cover", "maximize", "skip_bad", "transpose", "schedule", "keep_summaries")
_READ_OPTIONS = [field.name for field in dataclasses.fields(Settings)]
MOST_RUNS, MOST_ROWS = 5_000_000, 100_000_000  # the results are held in memory


def _listed(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) and not isinstance(value, Plan) else [value]
    values = [NamedPlan.of(item) if isinstance(item, Plan) else item for item in values]
    whole_numbers = all(type(item) is int for item in values)  # of which there may be very many
    if not values or (len(set(values)) < len(values) if whole_numbers else any(values.count(v) > 1 for v in values)):
        raise ValueError(f"{name} must list at least one value, and none twice")
    return values


def _option(value: Any, name: str) -> Any:
    """One value, or a list of them for an axis."""
    values = [_CHECKS.get(name, lambda same: same)(item) for item in _listed(value, name)]
    if name in ("cover", "shuffle") and not all(isinstance(item, bool) for item in values):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return values if len(values) > 1 or isinstance(values[0], list) else values[0]


def _policies(listed: list[Any], reference: Any, namer: Namer) -> dict[str, Any]:
    """The names of an entry's policies and of its `reference`, which is one of them or the optimum."""
    names = _listed([name for given in listed for name in namer.policies(given)], "policy")
    if reference is None:
        return {"policy": names}
    if not isinstance(reference, str):
        reference, *more = namer.policies(NamedPlan.of(reference) if isinstance(reference, Plan) else reference)
        if more:
            raise ValueError("reference must be one policy, not a sweep")
    one_of(reference, dict.fromkeys([*names, OPTIMUM]), "reference")
    return {"policy": list(dict.fromkeys([*names, reference])), "reference": reference}


def _data_entry(entry: Any, top: dict[str, Any], base: Path, objects: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError("each entry of data must be a table, written [[data]]")
    common = [*AXES, *OPTIONS, "name", "stream", "file", "reference"]
    if ("stream" in entry) == ("file" in entry):
        for key in entry:
            one_of(key, [*common, *_READ_OPTIONS], "key in [[data]]")
        raise ValueError("each [[data]] entry needs either stream = NAME or file = PATH")
    kind = "stream" if "stream" in entry else "file"
    if kind == "stream":
        parameters = inspect.signature(getattr(streams, one_of(entry["stream"], streams.__all__, "stream"))).parameters
        own = [
            name for name, p in parameters.items() if p.kind != p.VAR_KEYWORD and name not in (*AXES, "rounds", "slots")
        ]
        for key in (key for key in CODE if key in own and key not in entry):
            raise ValueError(f'the {entry["stream"]} stream needs {key} = "module:name"')
        own += ["slots"] * ("slots" in parameters)
    else:
        own = ["shuffle", *_READ_OPTIONS]
    for key in entry:
        one_of(key, [*common, *own], "key in [[data]]")
        if kind == "file" and key in _SWITCHES and not isinstance(entry[key], bool):
            raise ValueError(f"{key} must be true or false, not {entry[key]!r}")

    axes = {axis: _listed(entry.get(axis, top.get(axis, default)), axis) for axis, default in AXES.items()}
    if kind == "file":
        if "n" in entry:
            raise ValueError("n is set by the file, so leave it out of a [[data]] entry with file")
        axes["n"] = [None]
    for axis in ("n", "horizon"):
        if kind == "stream" or axes[axis] != [None]:
            axes[axis] = [whole(value, axis) for value in axes[axis]]
    files = [
        name
        for name in (entry.get("file"), *map(entry.get, COMPANIONS), *axes["select"])
        if isinstance(name, str | os.PathLike)
    ]
    namer = Namer(base, objects)
    axes |= _policies(axes["policy"], entry.get("reference", top.get("reference")), namer)
    entry = entry | {key: namer.code(entry[key]) for key in CODE if key in entry}
    axes["select"] = [namer.name(s) if isinstance(s, Matroid) else s for s in axes["select"]]
    options = {key: _option(entry[key], key) for key in OPTIONS if key in entry and key not in (*own, "opening_cost")}
    if kind == "file" and not isinstance(entry["file"], str | os.PathLike):
        raise ValueError(f"file must be a path, not {entry['file']!r}")
    return {
        "name": str(entry.get("name", entry[kind] if kind == "stream" else Path(entry[kind]).stem)),
        kind: str(entry[kind]),
        "parameters": {
            key: _option(entry[key], key)
            if kind == "stream" or key == "shuffle"
            else os.fspath(entry[key])
            if key in COMPANIONS and not isinstance(entry[key], dict)
            else entry[key]
            for key in own
            if key in entry
        },
        "opening_cost": _option(entry.get("opening_cost", top.get("opening_cost", 1.0)), "opening_cost"),
        **({"options": options} if options else {}),
        "sha256": {str(name): of_file(base / name) for name in files} | namer.outlines,
        "contents": namer.contents,
        **axes,
    }


def _decoded(data: bytes) -> str:
    try:
        return data.decode(marked_encoding(data[:4096]) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8, but perhaps Windows-1252; save the file as UTF-8") from None


def _check_size(config: dict[str, Any], seeds: int) -> None:
    axes = ([*(entry[axis] for axis in AXES), *option_axes(config, entry).values()] for entry in config["data"])
    cells = sum(math.prod(map(len, own)) for own in axes)
    if (runs := cells * seeds) > MOST_RUNS or runs * config["checkpoints"] > MOST_ROWS:
        raise ValueError(
            f"the grid has {cells:,} cells of {seeds:,} seeds, with {config['checkpoints']:,} checkpoints each; "
            f"a study holds at most {MOST_RUNS:,} runs and {MOST_ROWS:,} rows, so split it into several"
        )


def load_config(config: Any) -> tuple[dict[str, Any], Path, dict[str, Any]]:
    """From a TOML file or a dict: the canonical configuration, where its paths start, and its objects by name."""
    base, objects = Path(), dict[str, Any]()
    if not isinstance(config, dict):
        path, base = Path(config), Path(config).parent
        try:
            config = tomllib.loads(_decoded(path.read_bytes()))
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot read the study in {path}: {getattr(error, 'strerror', None) or error}") from None
    for key in config:
        one_of(key, [*AXES, *OPTIONS, *_SCALARS, *BENCHMARKS, "reference", "data"], "key")
    if not config.get("data"):
        raise ValueError('a study needs at least one [[data]] entry, such as stream = "planted"')
    for key in (key for key in BENCHMARKS if not isinstance(config.get(key, False), bool)):
        raise ValueError(f"{key} must be true or false, not {config[key]!r}")
    given = {key: config.get(key, default) for key, default in _SCALARS.items()}
    data = [_data_entry(entry, config, base, objects) for entry in _listed(config["data"], "data")]
    names = [entry["name"] for entry in data]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two [[data]] entries are called {twice[0]!r}; give each its own name")
    settled = {
        "checkpoints": whole(given["checkpoints"], "checkpoints"),
        "alpha": positive(given["alpha"], "alpha"),
        "batch": whole(given["batch"], "batch"),
        **{key: config.get(key, False) for key in BENCHMARKS},
        **{
            key: _option(config.get(key, default), key)
            for key, default in OPTIONS.items()
            if key in ("tol", "dtype", "slots") or (key in config and key != "opening_cost")
        },
        "data": data,
    }
    listed = isinstance(given["seeds"], list)
    _check_size(settled, count := len(given["seeds"]) if listed else whole(given["seeds"], "seeds"))
    seeds = _listed(given["seeds"], "seeds") if listed else list(range(count))
    if max(whole(seed, "each seed", 0) for seed in seeds) >= 2**31:
        raise ValueError("each seed must be below 2**31")
    return {"seeds": seeds} | settled, base, objects
