"""Validation of tensors, with messages that name the cause."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import positive

WITHOUT_FLOAT64 = {"mps"}
HALVES = (torch.float16, torch.bfloat16)


def as_tensor(data: Any, name: str, missing: bool = False) -> Tensor:
    """`data` as a tensor of its own type. Masked entries are NaN if some may be `missing`, and else are refused."""
    if isinstance(data, Tensor):
        return data
    if isinstance(data, (list, tuple)) and any(isinstance(row, np.ma.MaskedArray) for row in data):
        data = np.ma.array(data)
    if np.ma.is_masked(data):
        if not missing:
            raise ValueError(
                f"{name} has masked entries; say what they mean: .filled(np.inf) for a box that cannot be selected, "
                "and available=~mask as well for one that is not there"
            )
        data = data.astype(float).filled(np.nan)
    if _mixes_booleans(data) and not missing:
        raise ValueError(f"{name} mixes True or False with numbers; for set cover give 0 for a useful box, else inf")
    try:
        array = np.asarray(data)
        if array.dtype == object and hasattr(data, "iloc"):  # pandas' own types, which have NA
            flags = np.asarray(data.dtypes).ravel()
            plain = bool if all(kind.kind == "b" for kind in flags) and not data.isna().to_numpy().any() else float
            array = data.astype(plain).to_numpy()
        # torch shares only writable, native-order memory with forward strides.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None


def _kinds(data: Any) -> set[bool]:
    """Whether the entries of nested lists, or the columns of a frame, are booleans."""
    if isinstance(data, (list, tuple)):
        types = set(map(type, data))
        if types <= {float, int, bool}:
            return {kind is bool for kind in types}
        return set().union(*map(_kinds, data))
    if hasattr(data, "iloc") and data.ndim == 2:
        return {kind.kind == "b" for kind in data.dtypes}
    if hasattr(data, "iloc") and data.dtype == object:
        return _kinds(data.tolist())
    return {isinstance(data, bool) or str(getattr(data, "dtype", "")) in ("bool", "torch.bool")}


def _mixes_booleans(data: Any) -> bool:
    return len(_kinds(data)) > 1


def as_real(data: Any, name: str) -> Tensor:
    """`data` as a float32 or float64 tensor. Integers become float64, half precision float32."""
    data = as_tensor(data, name)
    if data.dtype == torch.bool:
        raise ValueError(f"{name} is boolean; for set cover give 0 for a useful box and inf for the others")
    if data.is_complex():
        raise ValueError(f"{name} must be real, not {data.dtype}")
    if not data.is_floating_point():
        return data.double()
    return data if data.dtype == torch.float64 else data.float()


def check_values(values: Tensor, available: Tensor | None = None) -> None:
    """Refuse NaN and negative values, naming the first. Whatever stands at an absent box is ignored."""
    if values.numel() == 0 or bool(values.min() >= 0):
        return
    if available is not None:
        return check_values(values.where(available, 0))
    index = tuple((~(values >= 0)).nonzero()[0].tolist())
    place, value = ", ".join(map(str, index)), float(values[index].detach())
    if math.isnan(value):
        raise ValueError(f"values[{place}] is NaN; use inf for a box that cannot be selected")
    raise ValueError(f"values[{place}] is negative ({value:g}); shift the values so that their floor is 0")


def refuse_first(bad: Tensor, data: Tensor, name: str, rule: str) -> None:
    if bool(bad.any()):
        index = tuple(bad.nonzero()[0].tolist())
        found = float(data.detach().expand(bad.shape)[index])
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {found:g}, but {rule}")


def as_flags(available: Tensor) -> Tensor:
    if available.dtype != torch.bool:
        refuse_first((available != 0) & (available != 1), available, "available", "must be True or False")
    return available.bool()


def check_costs(costs: Tensor, available: Tensor | None = None) -> None:
    """Whatever stands at an absent box is ignored."""
    bad = ~((costs >= 0) & (costs < math.inf))
    if bool(bad.any()):
        refuse_first(
            bad if available is None else bad & available, costs, "opening_cost", "must be finite and at least 0"
        )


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
