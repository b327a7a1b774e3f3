"""Shapes and launches that the Triton kernels share."""

import contextlib
from typing import Any

import torch

ON_CHIP = 128  # the largest n whose matrix a program keeps in registers
BLOCKS = (16, 32, 64, 128)


def block_for(n: int) -> int:
    return next(block for block in BLOCKS if block >= n)


def options_for(block: int) -> dict[str, Any]:
    """Enough threads that each holds at most 32 cells of a matrix, and all the registers that they may have."""
    warps = {16: 1, 32: 4, 64: 8, 128: 16}[block]
    return {"num_warps": warps, "maxnreg": min(255, 2048 // warps), "enable_fp_fusion": True}


def pad_logits(logits: torch.Tensor) -> torch.Tensor:
    """[instances, n, n] grown to the block size by an identity block, so that no operation needs a mask."""
    instances, n, _ = logits.shape
    block = block_for(n)
    padded = logits.new_full((instances, block, block), -torch.inf)
    padded.diagonal(dim1=1, dim2=2).zero_()
    padded[:, :n, :n] = logits
    return padded


def on_device(tensor: torch.Tensor) -> Any:
    """Triton launches on the current GPU, which need not be the tensor's."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext()
