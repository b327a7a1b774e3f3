"""The one place that chooses between plain torch and the kernels."""

import functools
import importlib
import importlib.util
import os
import warnings
from typing import Any

import torch

from .arguments import one_of

NAMES = ("auto", "torch", "numba", "triton")
_PACKAGES = {"numba": "cpu", "triton": "cuda"}


def kernels(backend: str, module: str) -> Any:
    """A kernel module of a back end, imported on first use."""
    return importlib.import_module(f"torchpandora_kernels.{_PACKAGES[backend]}.{module}")


def fits(backend: str, n: int) -> bool:
    """Whether a back end's fused kernels take n boxes."""
    return backend == "numba" or (backend == "triton" and n <= kernels(backend, "launch").ON_CHIP)


@functools.cache
def _triton_trusted(device: torch.device, dtype: torch.dtype) -> bool:
    """Compare the kernels with torch once for each GPU and type."""
    try:
        importlib.import_module("torchpandora.simulation.self_check").compare_with_torch("triton", device, dtype)
    except Exception as error:  # a compiler or driver can fail in any way, and torch still works
        warnings.warn(f"torchpandora is using plain torch on {device}: {error}", RuntimeWarning, stacklevel=2)
        return False
    return True


def choose(backend: str, device: torch.device, dtype: torch.dtype) -> str:
    """The fastest back end for `device` if `backend` is "auto"; else `backend`, if it can run there."""
    if one_of(backend, NAMES, "backend") == "auto":
        if device.type == "cuda" and importlib.util.find_spec("triton") and _triton_trusted(device, dtype):
            return "triton"
        return "numba" if device.type == "cpu" else "torch"
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, but the data is on {device}")
    if backend == "triton" and not importlib.util.find_spec("triton"):
        raise ValueError("backend='triton' needs the triton package, which comes with CUDA builds of torch")
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' needs data on a CUDA device, not {device} (or TRITON_INTERPRET=1)")
    return backend
