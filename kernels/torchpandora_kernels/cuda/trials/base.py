"""What a trial is, and the made-up numbers and rounds that it runs on."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constants import ABSENT


class Trial(NamedTuple):
    """How a kernel is compared with its definition before it is trusted."""

    arguments: Callable[..., tuple[Any, ...]]  # from real arguments to small ones that need the same specialisation
    compared: Callable[[Any], Any] = lambda out: out  # the part of the result that must agree
    state: Callable[..., Any] = lambda *_: ()  # from the arguments, what a call must leave for the next


def made_up(like: Tensor, *shape: int, seed: int = 0) -> Tensor:
    """Uniform numbers for a trial, the same each time, which leave torch's own generator alone."""
    draws = torch.rand(shape, generator=torch.Generator("cpu").manual_seed(seed), device="cpu", dtype=like.dtype)
    return draws.to(like.device, non_blocking=like.is_cuda)


def without_kernels(backend: Any) -> Any:
    """A back end that runs every definition."""
    return type(backend)()


def miniature(stretch: Any, rounds: int = 3, start: int = 5) -> Any:
    """Two instances of made-up rounds, with the boxes and the constraint of this stretch."""
    values = 12 * made_up(stretch.values, 2, rounds, stretch.values.shape[-1])
    values[0].masked_fill_(values[0] > 11, math.inf)
    constraint = stretch.constraint.map(lambda k: k.new_full((2, rounds), stretch.rank))
    keys = torch.arange(2, device=values.device)
    small = stretch.unplayed(values, constraint, stretch.timeline.at(0 * keys), without_kernels(stretch.backend))
    small = dataclasses.replace(small, keys=keys, start=start, samples=2)
    if stretch.extras.costs is None:
        return small
    costs = (2 * made_up(values, *values.shape, seed=4)).masked_fill(values.isinf(), ABSENT)
    return dataclasses.replace(small, extras=small.extras._replace(costs=costs))
