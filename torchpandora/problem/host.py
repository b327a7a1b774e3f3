"""Between the host and the device. The round loop waits for the device only here, so that waits can be counted."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor


def which(mask: Tensor) -> Tensor:
    """The indices at which a vector is true."""
    return mask.nonzero()[:, 0]


def pending(mask: Tensor) -> bool:
    return bool(mask.any())


def on_the_cpu() -> Any:
    """A context in which new tensors are on the CPU, whatever `torch.set_default_device` says."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def send(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A small table from the host. A plain copy to a GPU would wait for all the work queued there."""
    return torch.from_numpy(array).to(dtype=dtype).to(device, non_blocking=device.type == "cuda")
