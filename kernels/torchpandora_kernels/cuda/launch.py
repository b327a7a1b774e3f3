"""Shapes and launches that the Triton kernels share."""

import contextlib
from typing import Any

import torch

ON_CHIP = 128  # the largest n whose matrix a program keeps in registers
BLOCKS = (16, 32, 64, 128)


def block_for(n: int) -> int:
    return next(block for block in BLOCKS if block >= n)


def options_for(block: int) -> dict[str, Any]:
    """Enough threads that each holds at most 32 cells of a matrix."""
    return {"num_warps": {16: 1, 32: 2, 64: 8, 128: 16}[block], "enable_fp_fusion": True}


def on_device(tensor: torch.Tensor) -> Any:
    """Triton launches on the current GPU, which need not be the tensor's."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext()
