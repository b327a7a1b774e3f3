"""Validation of tensors, with messages that name the cause."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import positive

WITHOUT_FLOAT64 = {"mps"}


def as_real(data: Any, name: str) -> Tensor:
    """`data` as a float32 or float64 tensor. Integers become float64, half precision float32."""
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
            # torch shares only writable, native-order memory with forward strides.
            data = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None
    if data.dtype == torch.bool:
        raise ValueError(f"{name} is boolean; for set cover give 0 for a useful box and inf for the others")
    if data.is_complex():
        raise ValueError(f"{name} must be real, not {data.dtype}")
    if not data.is_floating_point():
        return data.double()
    return data if data.dtype == torch.float64 else data.float()


def check_values(values: Tensor) -> None:
    """Refuse NaN and negative values, naming the first."""
    if values.numel() == 0 or bool(values.min() >= 0):
        return
    index = tuple((~(values >= 0)).nonzero()[0].tolist())
    place, value = ", ".join(map(str, index)), float(values[index].detach())
    if math.isnan(value):
        raise ValueError(f"values[{place}] is NaN; use inf for a box that cannot be selected")
    raise ValueError(f"values[{place}] is negative ({value:g}); shift the values so that their floor is 0")


def check_square(matrix: Tensor, name: str) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., n, n] with n >= 1, not {list(matrix.shape)}")


def check_tol(tol: Any, dtype: torch.dtype) -> float:
    least = 1e-6 if dtype == torch.float32 else 1e-14
    if not least <= positive(tol, "tol") < 1:
        hint = "; use float64 for a smaller one" if dtype == torch.float32 and tol < 1 else ""
        raise ValueError(f"tol must be at least {least:g} and below 1 in {dtype}, not {tol!r}{hint}")
    return float(tol)


def check_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype == torch.float64 != wide(device):
        raise ValueError(f"the device {device} has no float64; use float32")
    return dtype


def wide(device: torch.device) -> torch.dtype:
    """The widest float of a device. Products in float64 are untouched by TF32 and autocast."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64
