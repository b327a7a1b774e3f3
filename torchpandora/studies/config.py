"""A study's configuration: read, checked, and put in one canonical form."""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from torch.distributions import Distribution, Transform

from ..algorithms.base import OwnPolicy
from ..algorithms.calling import name_of
from ..algorithms.loading import imported, policy_named
from ..arguments import one_of, positive, whole
from ..io.formats.text import marked_encoding
from ..io.settings import COMPANIONS, Settings
from ..learners.policies import Policy, check_policy
from ..problem.matroids import Matroid, describe
from ..problem.plan import Plan
from ..problem.timeline import SLOTS
from ..simulation import streams
from .cells import OPTIONS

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


@dataclasses.dataclass(frozen=True)
class NamedPlan:
    """A plan as plain lists. It may call the boxes by name, so it is checked against each data set."""

    plan: Plan

    @classmethod
    def of(cls, plan: Plan) -> "NamedPlan":
        return cls(Plan(*(part.tolist() if hasattr(part, "tolist") else part for part in plan)))

    def __str__(self) -> str:
        return f"plan {hashlib.sha256(repr(tuple(self.plan)).encode()).hexdigest()[:8]}"


def _listed(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) and not isinstance(value, Plan) else [value]
    values = [NamedPlan.of(item) if isinstance(item, Plan) else item for item in values]
    if not values or any(values.count(item) > 1 for item in values):
        raise ValueError(f"{name} must list at least one value, and none twice")
    return values


def _option(value: Any, name: str) -> Any:
    """One value, or a list of them for an axis."""
    values = [_CHECKS.get(name, lambda same: same)(item) for item in _listed(value, name)]
    if name in ("cover", "shuffle") and not all(isinstance(item, bool) for item in values):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return values if len(values) > 1 or isinstance(values[0], list) else values[0]


def _named(thing: Any, base: Path, objects: dict[str, Any], digests: dict[str, str]) -> Any:
    """A policy, a matroid, a distribution or an adversary is stored as a name, with a hash of what it is made of."""
    if isinstance(thing, str):
        name = thing
        thing = Policy(*name.split("+", 1)) if "+" in name and ":" not in name else policy_named(name, base)
    elif isinstance(thing, Matroid | Distribution):
        name = f"{type(thing).__name__} {hashlib.sha256(str(_made_of(thing)).encode()).hexdigest()[:6]}"
    else:
        name = str(thing) if isinstance(thing, Policy | OwnPolicy | NamedPlan) else name_of(thing)
    return name if isinstance(thing, str) else _kept(name, thing, objects, digests)


def _kept(name: str, thing: Any, objects: dict[str, Any], digests: dict[str, str]) -> str:
    made = _made_of(thing)
    if objects.setdefault(name, thing) != thing and not isinstance(thing, Matroid | Distribution):
        kind = "policies" if isinstance(thing, Policy | OwnPolicy) else "functions"
        raise ValueError(f"two {kind} are called {name!r}; give their functions different names")
    digests |= {name: hashlib.sha256(str(made).encode()).hexdigest()} if made else {}
    return name


def _made_of(thing: Any) -> list[Any]:
    if isinstance(thing, Policy):
        return [_source(part) for part in (thing.rounding, thing.stopping) if callable(part)]
    if isinstance(thing, Matroid):
        return [json.dumps(describe(thing)), _source(getattr(thing, "independent", ""))]
    if isinstance(thing, OwnPolicy):
        return list(map(_made_of, thing.algorithms))
    if isinstance(thing, functools.partial):
        return list(map(_made_of, (thing.func, *thing.args, *thing.keywords.values())))
    if isinstance(thing, Distribution):
        parts = (*thing.arg_constraints, "base_dist", "mixture_distribution", "component_distribution", "transforms")
        return [type(thing).__name__, *(_made_of(getattr(thing, part, None)) for part in parts)]
    if isinstance(thing, list):
        return list(map(_made_of, thing))
    if isinstance(thing, Transform):
        return [type(thing).__name__, *(_made_of(own) for key, own in sorted(vars(thing).items()) if key[0] != "_")]
    if hasattr(thing, "tolist"):
        return [thing.tolist()]
    return [_source(thing) if callable(thing) else thing if isinstance(thing, str | float | int | tuple) else None]


def _code(given: Any, base: Path, objects: dict[str, Any], digests: dict[str, str]) -> Any:
    """The name of a stream's `draw` or `adversary`, or of each in a list."""
    if isinstance(given, list | tuple):
        return [_code(own, base, objects, digests) for own in given]
    return (
        _kept(given, imported(given, base), objects, digests)
        if isinstance(given, str)
        else _named(given, base, objects, digests)
    )


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):  # typed at a prompt, or not a function
        return ""


def fingerprint(path: Path) -> str:
    """A hash of a file or a folder's files, so that changed data counts as a changed configuration."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    digest = hashlib.sha256()
    for file in sorted(item for item in path.rglob("*") if item.is_file()) if path.is_dir() else [path]:
        with open(file, "rb") as handle:
            digest.update(hashlib.file_digest(handle, "sha256").digest())
    return digest.hexdigest()


def _data_entry(entry: Any, top: dict[str, Any], base: Path, objects: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError("each entry of data must be a table, written [[data]]")
    common = [*AXES, *OPTIONS, "name", "stream", "file"]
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
    digests: dict[str, str] = {}
    axes["policy"] = [
        _named(p if isinstance(p, str | NamedPlan) else check_policy(p), base, objects, digests) for p in axes["policy"]
    ]
    entry = entry | {key: _code(entry[key], base, objects, digests) for key in CODE if key in entry}
    axes["select"] = [_named(s, base, objects, digests) if isinstance(s, Matroid) else s for s in axes["select"]]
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
        "sha256": {str(name): fingerprint(base / name) for name in files} | digests,
        **axes,
    }


def _decoded(data: bytes) -> str:
    try:
        return data.decode(marked_encoding(data[:4096]) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8, but perhaps Windows-1252; save the file as UTF-8") from None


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
        one_of(key, [*AXES, *OPTIONS, *_SCALARS, "playable", "data"], "key")
    if not config.get("data"):
        raise ValueError('a study needs at least one [[data]] entry, such as stream = "planted"')
    if not isinstance(playable := config.get("playable", False), bool):
        raise ValueError(f"playable must be true or false, not {playable!r}")
    given = {key: config.get(key, default) for key, default in _SCALARS.items()}
    seeds = (
        _listed(given["seeds"], "seeds") if isinstance(given["seeds"], list) else range(whole(given["seeds"], "seeds"))
    )
    data = [_data_entry(entry, config, base, objects) for entry in _listed(config["data"], "data")]
    names = [entry["name"] for entry in data]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two [[data]] entries are called {twice[0]!r}; give each its own name")
    if max(whole(seed, "each seed", 0) for seed in seeds) >= 2**31:
        raise ValueError("each seed must be below 2**31")
    return (
        {
            "seeds": list(seeds),
            "checkpoints": whole(given["checkpoints"], "checkpoints"),
            "alpha": positive(given["alpha"], "alpha"),
            "batch": whole(given["batch"], "batch"),
            "playable": playable,
            **{
                key: _option(config.get(key, default), key)
                for key, default in OPTIONS.items()
                if key in ("tol", "dtype", "slots") or (key in config and key != "opening_cost")
            },
            "data": data,
        },
        base,
        objects,
    )
