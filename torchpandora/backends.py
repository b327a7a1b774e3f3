"""The one place that chooses between an operation's torch definition and its kernels, and records what ran."""

import copy
import dataclasses
import functools
import importlib
import importlib.util
import os
import re
import shutil
import sysconfig
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels import cpu, cuda
from torchpandora_kernels.records import Record

from .arguments import one_of

NAMES = ("auto", "torch", "numba", "triton")
OLDEST_TRITON = (3, 5, 1)  # 3.2 aborts the process while compiling the kernels; 3.3 and 3.4 fail
HOST_MEMORY = 2**29
_NO_KERNEL = (
    "torchpandora has no GPU kernel for {} on this problem, so torch runs it a step at a time, which is far slower. "
    "The GPU kernels take up to 1,024 boxes, or 512 for k boxes and partitions, and no other matroid. "
    "The CPU kernels take any size, and may be faster here: try it with the data on the CPU"
)
_SWEPT = ("project", "project_near")  # their definitions still sweep on a kernel
_PACKAGES = {"numba": cpu, "triton": cuda}
_P = ParamSpec("_P")
_Out = TypeVar("_Out")

# Whether each specialisation of a kernel agreed with its definition, by (operation, variant).
_verdicts: dict[tuple[str, Hashable], bool] = {}
_warned: set[str] = set()


@dataclasses.dataclass(frozen=True)
class Operation(Generic[_P, _Out]):
    """A torch definition that kernels of the same name and signature may stand in for. Call it to get the former."""

    definition: Callable[_P, _Out]
    stepwise: bool  # the definition loops in Python, so it sets the pace of any run that needs it
    for_gpus: bool = False  # on a CPU the definition is as good as a kernel, so none is missed there

    @property
    def name(self) -> str:
        return self.definition.__name__

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _Out:
        return self.definition(*args, **kwargs)


def operation(*, stepwise: bool = False, for_gpus: bool = False) -> Callable[[Callable[_P, _Out]], Operation[_P, _Out]]:
    return lambda definition: Operation(definition, stepwise, for_gpus)


@functools.cache
def _module(backend: str, name: str) -> Any:
    package = _PACKAGES.get(backend)
    if package is None or name not in package.MODULES:
        return None
    return importlib.import_module(f"{package.__name__}.{package.MODULES[name]}")


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _tensors(result: Any) -> Iterator[Tensor]:
    if isinstance(result, Tensor):
        yield result
    elif isinstance(result, Record):
        yield result.packed
    elif isinstance(result, tuple | list):
        for part in result:
            yield from _tensors(part)


def _agree(found: list[Tensor], expected: list[Tensor]) -> tuple[Tensor, ...]:
    """Where each pair does. All the reals are compared at once, which saves launches."""
    if [part.shape for part in found] != [part.shape for part in expected]:
        raise RuntimeError("its results have other shapes than torch's")
    pairs = [(a.flatten(), b.flatten()) for a, b in zip(found, expected, strict=True) if b.numel()]
    whole = tuple(a == b for a, b in pairs if not b.is_floating_point())
    if not (reals := [pair for pair in pairs if pair[1].is_floating_point()]):
        return whole
    ours, theirs = (torch.cat(side).nan_to_num(-1e20, 1e30, -1e30) for side in zip(*reals, strict=True))
    return whole + ((ours - theirs).abs().sub(theirs.abs(), alpha=5e-3) <= 1e-4).split([len(b) for _, b in reals])


def _compare(op: Operation[..., Any], kernel: Callable[..., Any], args: tuple[Any, ...]) -> None:
    """Raise unless each output of the kernel matches. A few entries may differ, since near ties can swap."""
    from torchpandora_kernels.cuda.trials import TRIALS

    trial = TRIALS[op.name]
    ours = trial.arguments(*args)
    frozen = {id(part): part for part in ours if dataclasses.is_dataclass(part)}
    theirs = copy.deepcopy(ours, frozen | {id(part): part.clone() for part in _tensors(ours)})
    found = [*_tensors((trial.compared(kernel(*ours)), trial.state(*ours)))]
    expected = [*_tensors((trial.compared(op.definition(*theirs)), trial.state(*theirs)))]
    agreeing = _agree(found, expected)
    on_the_host = np.split(
        torch.cat(agreeing).cpu().numpy(), np.cumsum([len(same) for same in agreeing[:-1]], dtype=int)
    )
    if min(same.mean() for same in on_the_host) < 0.9:
        raise RuntimeError("it disagrees with torch")


def _trusted(op: Operation[..., Any], kernel: Any, args: tuple[Any, ...]) -> bool:
    key = op.name, kernel.variant(*args)
    if key not in _verdicts:
        try:
            with torch.no_grad():
                _compare(op, kernel, args)
            _verdicts[key] = True
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a driver or a device's limits can fail in any way
            _verdicts[key] = False
            message = f"torchpandora is using plain torch in place of the kernel {op.name} {key[1]}: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _verdicts[key]


def _was_refused(op: Operation[..., Any]) -> bool:
    return any(name == op.name and not trusted for (name, _), trusted in _verdicts.items())


class Backend:
    """A set of kernels, or none, and a record of what has run on it."""

    def __init__(self, name: str = "torch") -> None:
        self.name = name
        self.ran: dict[str, str] = {}  # operation -> back end; "torch" if any call needed the definition
        self._paced_by_torch = False

    @property
    def replayable(self) -> bool:
        """Whether its launches can be recorded and repeated."""
        return self.name == "numba"

    def has_kernel(self, op: Operation[..., Any]) -> bool:
        """Whether it has one for `op`, whatever arguments that accepts."""
        return _module(self.name, op.name) is not None

    def kernel(self, op: Operation[_P, _Out], /, *args: _P.args, **kwargs: _P.kwargs) -> Callable[_P, _Out] | None:
        """The kernel that would run `op` on these arguments, if there is one that accepts them and is trusted."""
        kernel = getattr(_module(self.name, op.name), op.name, None)
        usable = kernel is not None and kernel.accepts(*args) and (not kernel.variant or _trusted(op, kernel, args))
        return kernel if usable else None

    def run(self, op: Operation[_P, _Out], /, *args: _P.args, **kwargs: _P.kwargs) -> _Out:
        if op.for_gpus and self.name == "numba":
            return op.definition(*args, **kwargs)
        kernel = self.kernel(op, *args, **kwargs)
        self.ran[op.name] = self.ran.get(op.name, self.name) if kernel else "torch"
        if op.stepwise and not kernel:
            if self.name == "triton" and not (self._paced_by_torch or op.name in _SWEPT or _was_refused(op)):
                _warn_once(_NO_KERNEL.format(op.name))
            self._paced_by_torch = True
        return (kernel or op.definition)(*args, **kwargs)

    def verdict(self) -> str:
        """This back end's name if its kernels did all the work that goes round by round; else "torch"."""
        return self.name if self.name in self.ran.values() and not self._paced_by_torch else "torch"

    def sized_for_cpu(self, device: torch.device) -> bool:
        """Triton kernels that are given CPU tensors get the stretches that a GPU would."""
        return device.type == "cpu" and self.name != "triton"

    def stretch_limit(self, device: torch.device) -> float:
        """The bytes beyond which a longer stretch gains nothing. On a CPU it would only fault in more pages."""
        return 2**26 if self.sized_for_cpu(device) else float("inf")

    def least_stretch(self, device: torch.device) -> int:
        """The rounds that make a stretch worth its launches."""
        return 64 if self.sized_for_cpu(device) else 512


def free_memory(device: torch.device) -> int:
    """The bytes that a run may plan to use: on a GPU, most of what is free or idle in torch's cache."""
    if device.type != "cuda":
        return HOST_MEMORY
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(0.8 * (torch.cuda.mem_get_info(device)[0] + idle))


@functools.cache
def _triton_version() -> str | None:
    return importlib.import_module("triton").__version__ if importlib.util.find_spec("triton") else None


@functools.cache
def _what_triton_lacks() -> str | None:
    """On first use it builds a launcher in C. If that cannot work, this says what to install."""
    if not _triton_version():
        return "its GPU kernels need Triton: pip install triton"
    if os.name == "nt":  # a build for Windows finds a compiler of its own
        return None
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton needs a C compiler: install gcc or clang, or name one in CC"
    folders = (sysconfig.get_path("include", scheme) for scheme in (sysconfig.get_default_scheme(), "posix_prefix"))
    if not any(os.path.exists(os.path.join(folder, "Python.h")) for folder in folders):
        return "Triton needs Python.h: install Python's headers, such as the package python3-dev"
    return None


def _fastest(device: torch.device) -> str:
    if device.type != "cuda":
        return "numba" if device.type == "cpu" else "torch"
    if lacking := _what_triton_lacks():
        _warn_once(f"torchpandora is using plain torch, which is far slower: {lacking}")
    return "torch" if lacking else "triton"


def choose(name: str, device: torch.device) -> Backend:
    """The fastest back end for `device` if `name` is "auto"; else that one, if it can run there."""
    if one_of(name, NAMES, "backend") == "auto":
        name = _fastest(device)
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the data is on {device}")
    if name == "triton":
        if (version := _triton_version()) is None:
            raise ValueError("backend='triton' needs the triton package, which comes with CUDA builds of torch")
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"backend='triton' needs data on a CUDA device, not {device} (or TRITON_INTERPRET=1)")
        if tuple(map(int, re.findall(r"\d+", version)[:3])) < OLDEST_TRITON:
            oldest = ".".join(map(str, OLDEST_TRITON))
            message = (
                f"torchpandora is using plain torch: its kernels need Triton {oldest} (torch 2.9.1), not {version}"
            )
            _warn_once(message)
            name = "torch"
    return Backend(name)


def is_out_of_memory(error: BaseException) -> bool:
    """torch's allocator for the CPU has no exception of its own."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def if_it_runs(name: str, device: Any) -> str:
    """`name`, or "auto" if that back end cannot run on `device`. None is torch's default device."""
    one_of(name, NAMES, "backend")
    try:
        choose(name, torch.get_default_device() if device is None else torch.device(device))
    except ValueError:
        return "auto"
    return name
