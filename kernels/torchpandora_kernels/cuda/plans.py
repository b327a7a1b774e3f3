"""Handing several plans to a kernel: their orders in one tensor, their limits in another, and a book of places."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..arguments import Plan


class Book(NamedTuple):
    orders: Tensor  # [instances, all the plans' entries]
    limits: Tensor
    places: Tensor  # [rounds, plans, 5] int64: the stop; then the start and the samples' stride in each of the two
    orders_stride: int
    limits_stride: int


def _joined(parts: list[Tensor], like: Tensor, dtype: torch.dtype) -> Tensor:
    if len(parts) > 1:
        return torch.cat([part.flatten(1) for part in parts], 1)
    return parts[0].contiguous().flatten(1) if parts else like.new_empty(len(like), 1, dtype=dtype)


def book_of(plans: Sequence[Plan], values: Tensor) -> Book:
    places, kept = np.zeros((values.shape[1], len(plans), 5), np.int64), ([], [])  # type: ignore[var-annotated]
    for place, plan in zip(places.swapaxes(0, 1), plans, strict=True):
        place[:, 0], rows = plan.stop, np.arange(values.shape[1]) if plan.rows is None else plan.rows
        for column, part, earlier in zip((1, 3), (plan.order, plan.limits), kept, strict=True):
            if part is not None and part.numel():
                part, (_, _, samples, width) = part[:, rows[0] : rows[-1] + 1], part.shape
                start = sum(other.numel() for other in earlier) // len(values)
                place[:, column], place[:, column + 1] = (
                    start + (rows - rows[0]) * samples * width,
                    width * (samples > 1),
                )
                earlier.append(part)
    orders, limits = _joined(kept[0], values, torch.int32), _joined(kept[1], values, values.dtype)
    return Book(
        orders, limits, torch.from_numpy(places).to(values.device, non_blocking=True), orders.shape[1], limits.shape[1]
    )


@triton.jit
def look_up(orders: tl.tensor, limits: tl.tensor, place: tl.tensor, sample: tl.tensor) -> Any:
    """How a plan stops, and where its order and its limits are. For a PLAYED plan, the last is its outcome."""
    order = orders + tl.load(place + 1) + sample * tl.load(place + 2)
    return tl.load(place), order, limits + tl.load(place + 3) + sample * tl.load(place + 4)
