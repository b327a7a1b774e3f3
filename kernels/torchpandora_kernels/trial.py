"""Checking a kernel before it is trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Trial(NamedTuple):
    """How a kernel is compared with its definition before it is trusted."""

    arguments: Callable[..., tuple[Any, ...]]  # from real arguments to small ones that need the same specialisation
    compared: Callable[[Any], Any] = lambda out: out  # the part of the result that must agree
    state: Callable[..., Any] = lambda *_: ()  # from the arguments, what a call must leave for the next


def made_up(like: Tensor, *shape: int, seed: int = 0) -> Tensor:
    """Uniform numbers for a trial, the same each time, which leave torch's own generator alone."""
    draws = torch.rand(shape, generator=torch.Generator("cpu").manual_seed(seed), device="cpu", dtype=like.dtype)
    return draws.to(like.device, non_blocking=like.is_cuda)
