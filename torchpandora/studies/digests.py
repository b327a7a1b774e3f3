"""Hashes of a study's code and data, by which a stored study notices that its rows no longer belong to it."""

import functools
import hashlib
import inspect
import io
import json
import os
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Transform
from torch.distributions.utils import lazy_property

from ..algorithms.base import OwnPolicy
from ..learners.policies import Policy
from ..problem.matroids import Matroid, describe

UNCOMPARABLE = "cannot be compared, since it holds "  # begins the digest of such a thing
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), os.PathLike)
_NAMED = (torch.dtype, torch.device, np.dtype)
_EMPTY = (type(threading.Lock()), type(threading.RLock()))  # they hold nothing that a result could depend on


def of_file(path: Path) -> str:
    """Of a file, or of a folder's files."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    digest = hashlib.sha256()
    for file in sorted(item for item in path.rglob("*") if item.is_file()) if path.is_dir() else [path]:
        with open(file, "rb") as handle:
            digest.update(hashlib.file_digest(handle, "sha256").digest())
    return digest.hexdigest()


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):  # typed at a prompt, or not a function
        return ""


def _outline(thing: Any) -> list[Any]:
    if isinstance(thing, Policy):
        return [_source(part) for part in (thing.rounding, thing.stopping) if callable(part)]
    if isinstance(thing, Matroid):
        return [json.dumps(describe(thing)), _source(getattr(thing, "independent", ""))]
    if isinstance(thing, OwnPolicy):
        return list(map(_outline, thing.algorithms))
    if isinstance(thing, functools.partial):
        return list(map(_outline, (thing.func, *thing.args, *thing.keywords.values())))
    if isinstance(thing, Distribution):
        parts = (*thing.arg_constraints, "base_dist", "mixture_distribution", "component_distribution", "transforms")
        return [type(thing).__name__, *(_outline(getattr(thing, part, None)) for part in parts)]
    if isinstance(thing, list):
        return list(map(_outline, thing))
    if isinstance(thing, Transform):
        return [type(thing).__name__, *(_outline(own) for key, own in sorted(vars(thing).items()) if key[0] != "_")]
    if hasattr(thing, "tolist"):
        return [thing.tolist()]
    return [_source(thing) if callable(thing) else thing if isinstance(thing, str | float | int | tuple) else None]


def of_outline(thing: Any) -> str | None:
    """Of its own source text and plainest parameters. Every stored format has this, so it must never change."""
    return hashlib.sha256(str(outline).encode()).hexdigest() if (outline := _outline(thing)) else None


@functools.cache
def _library_folders() -> tuple[str, ...]:
    installed = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    folders = (*installed, *site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1]))
    return tuple(os.path.join(folder, "") for folder in folders)


def _in_a_library(module: str | None) -> bool:
    """Such code counts by its name, so that an upgrade does not shut a user out of a study."""
    if (module or "builtins").partition(".")[0] in (*sys.stdlib_module_names, "torch", "torchpandora_kernels"):
        return True
    return (getattr(sys.modules.get(module or ""), "__file__", None) or "").startswith(_library_folders())


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Walk:
    """Feeds all that a thing holds or refers to into two hashes: one of values, and one of compiled code."""

    def __init__(self) -> None:
        self.values, self.code = hashlib.sha256(), hashlib.sha256()
        self.seen: dict[int, tuple[int, Any]] = {}  # each thing is kept, so that no other gets its id

    def note(self, *words: Any) -> None:
        self.values.update(repr(words).encode(errors="backslashreplace"))

    def add(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN + _NAMED):
            self.note(thing)
        elif isinstance(thing, torch.Tensor):
            dense = thing.detach().cpu().to_dense().resolve_conj().contiguous()
            self.note(dense.dtype, dense.shape)
            self.values.update(dense.reshape(-1).view(torch.uint8).numpy().data)
        elif isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            self.note(thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest())
        elif type(thing) is tuple:
            self.each(thing)
        elif isinstance(thing, set | frozenset):
            self.note(sorted(str(of_contents("", member)) for member in thing))
        elif id(thing) in self.seen:
            self.note("again", self.seen[id(thing)][0])
        elif not (isinstance(thing, _EMPTY) or (isinstance(thing, io.IOBase) and not _is_read(thing))):
            self.seen[id(thing)] = len(self.seen), thing
            self._parts_of(thing)

    def each(self, things: Any) -> None:
        self.note("(")
        for thing in things:
            self.add(thing)
        self.note(")")

    def _parts_of(self, thing: Any) -> None:
        if type(thing) in (list, dict):
            self.each(thing.items() if isinstance(thing, dict) else thing)
        elif isinstance(thing, types.ModuleType):
            self.note(thing.__name__)
        elif isinstance(thing, type):
            self._class(thing)
        elif isinstance(thing, types.FunctionType):
            self._function(thing)
        elif isinstance(thing, types.MethodType):
            self.each((thing.__func__, thing.__self__))
        elif isinstance(thing, property):
            self.add(thing.fget)
        elif isinstance(thing, functools.cached_property):
            self.add(thing.func)
        elif "__wrapped__" in dir(thing) and _in_a_library(type(thing).__module__):
            self.add(thing.__wrapped__)
        elif isinstance(thing, Mapping) and _in_a_library(type(thing).__module__):
            self.each(thing.items())
        else:
            self._instance(thing)

    def _class(self, kind: type) -> None:
        self.note(kind.__qualname__)
        if not _in_a_library(kind.__module__):
            self.each(kind.__bases__)
            for name, member in vars(kind).items():
                if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_")):
                    self.each((name, None if inspect.ismemberdescriptor(member) else member))

    def _function(self, function: types.FunctionType) -> None:
        foreign = _in_a_library(function.__globals__.get("__name__"))
        if foreign and hasattr(function, "__wrapped__"):
            return self.add(function.__wrapped__)
        self.note(function.__qualname__)
        codes = [] if foreign else list(_codes(function.__code__))
        for code in codes:
            constants = [own for own in code.co_consts if not isinstance(own, types.CodeType)]
            self.code.update(repr((code.co_code, code.co_names, of_contents("", constants))).encode())
        names = sorted({name for code in codes for name in code.co_names})
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        self.each((function.__defaults__, function.__kwdefaults__, *cells))
        if not foreign:
            self.add(vars(function))
        self._used(function.__globals__, names, cells, set())

    def _used(self, scope: dict[str, Any], names: list[str], held: list[Any], entered: set[int]) -> None:
        """The `names` in a `scope`, and in the user's modules among them and among what else is `held`."""
        used = {name: scope[name] for name in names if name in scope and not name.startswith("__")}
        self.each(used.items())
        for own in (*used.values(), *held):
            if isinstance(own, types.ModuleType) and not _in_a_library(own.__name__) and id(own) not in entered:
                self._used(vars(own), names, [], entered | {id(own)})

    def _instance(self, thing: Any) -> None:
        """As pickle would take it apart, less what it has worked out for itself."""
        try:
            pieces: Any = thing.__reduce_ex__(4)
        except Exception:  # a class may refuse in any way
            raise TypeError(f"a {type(thing).__name__}") from None
        if isinstance(pieces, str):
            return self.note(pieces)
        maker, arguments, state, members = pieces[0], pieces[1], pieces[2] if pieces[2:] else None, pieces[3:5]
        if isinstance(state, dict):
            lazy = functools.cached_property, lazy_property
            state = tuple(item for item in state.items() if not isinstance(getattr(type(thing), item[0], None), lazy))
        self.note(getattr(maker, "__name__", None))
        self.each((type(thing), arguments, state, *(tuple(own) for own in members if own is not None)))


def _is_read(file: io.IOBase) -> bool:
    return not file.closed and file.readable() and not file.writable()


def of_contents(name: str, thing: Any) -> dict[str, str]:
    """Of all that it holds: fields, closures, and the user's functions, classes and constants that its code names.

    Compiled code differs between versions of Python, so its digest has a key that names the version.
    """
    walk = _Walk()
    try:
        walk.add(thing)
    except (TypeError, RuntimeError) as error:
        return {name: UNCOMPARABLE + ("objects nested too deeply" if isinstance(error, RecursionError) else str(error))}
    code = f"the code of {name} under Python {sys.version_info.major}.{sys.version_info.minor}"
    return {name: walk.values.hexdigest(), code: walk.code.hexdigest()}
