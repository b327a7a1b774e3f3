"""A study's configuration: read, checked, and put in one canonical form."""

import dataclasses
import hashlib
import inspect
import os
import tomllib
from pathlib import Path
from typing import Any

from ..arguments import one_of, positive, whole
from ..io.settings import COMPANIONS, Settings
from ..problem.timeline import SLOTS
from ..simulation import streams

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
_SCALARS: dict[str, Any] = {
    "seeds": 8,
    "checkpoints": 16,
    "alpha": 1.0,
    "tol": 1e-3,
    "dtype": "float32",
    "batch": 64,
    "slots": "auto",
}
_READ_OPTIONS = [field.name for field in dataclasses.fields(Settings)]


def _listed(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values or any(values.count(item) > 1 for item in values):
        raise ValueError(f"{name} must list at least one value, and none twice")
    return values


def fingerprint(path: Path) -> str:
    """A hash of a file or a folder's files, so that changed data counts as a changed configuration."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    digest = hashlib.sha256()
    for file in sorted(item for item in path.rglob("*") if item.is_file()) if path.is_dir() else [path]:
        with open(file, "rb") as handle:
            digest.update(hashlib.file_digest(handle, "sha256").digest())
    return digest.hexdigest()


def _data_entry(entry: Any, top: dict[str, Any], base: Path) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError("each entry of data must be a table, written [[data]]")
    common = [*AXES, "name", "opening_cost", "stream", "file"]
    if ("stream" in entry) == ("file" in entry):
        for key in entry:
            one_of(key, [*common, "shuffle", *_READ_OPTIONS], "key in [[data]]")
        raise ValueError("each [[data]] entry needs either stream = NAME or file = PATH")
    kind = "stream" if "stream" in entry else "file"
    if kind == "stream":
        parameters = inspect.signature(getattr(streams, one_of(entry["stream"], streams.__all__, "stream"))).parameters
        own = [name for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY and name not in AXES]
    else:
        own = ["shuffle", *_READ_OPTIONS]
    for key in entry:
        one_of(key, [*common, *own], "key in [[data]]")
        if key in ("cover", "shuffle", "maximize", "skip_bad") and not isinstance(entry[key], bool):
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
    if kind == "file" and not isinstance(entry["file"], str | os.PathLike):
        raise ValueError(f"file must be a path, not {entry['file']!r}")
    costs = entry.get("opening_cost", 1.0)
    return {
        "name": str(entry.get("name", entry[kind] if kind == "stream" else Path(entry[kind]).stem)),
        kind: str(entry[kind]),
        "parameters": {key: entry[key] for key in own if key in entry},
        "opening_cost": costs if isinstance(costs, list | dict) else positive(costs, "opening_cost"),
        "sha256": {str(name): fingerprint(base / name) for name in files},
        **axes,
    }


def load_config(config: Any) -> tuple[dict[str, Any], Path]:
    """From a TOML file or a dict: the canonical configuration, and the folder that its paths start from."""
    base = Path()
    if not isinstance(config, dict):
        path, base = Path(config), Path(config).parent
        try:
            config = tomllib.loads(path.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot read the study in {path}: {getattr(error, 'strerror', None) or error}") from None
    for key in config:
        one_of(key, [*AXES, *_SCALARS, "data"], "key")
    if not config.get("data"):
        raise ValueError('a study needs at least one [[data]] entry, such as stream = "planted"')
    given = {key: config.get(key, default) for key, default in _SCALARS.items()}
    seeds = (
        _listed(given["seeds"], "seeds") if isinstance(given["seeds"], list) else range(whole(given["seeds"], "seeds"))
    )
    data = [_data_entry(entry, config, base) for entry in _listed(config["data"], "data")]
    names = [entry["name"] for entry in data]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two [[data]] entries are called {twice[0]!r}; give each its own name")
    if max(whole(seed, "each seed", 0) for seed in seeds) >= 2**31:
        raise ValueError("each seed must be below 2**31")
    return {
        "seeds": list(seeds),
        "checkpoints": whole(given["checkpoints"], "checkpoints"),
        "alpha": positive(given["alpha"], "alpha"),
        "tol": positive(given["tol"], "tol"),
        "dtype": one_of(given["dtype"], ("float32", "float64"), "dtype"),
        "batch": whole(given["batch"], "batch"),
        "slots": one_of(given["slots"], SLOTS, "slots"),
        "data": data,
    }, base
