"""Handing several plans to a kernel: their orders in one tensor, their numbers in another, and a book of places."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...arguments import Plan, Plans
from ...constants import COEFFICIENTS
from ..support import kinds

# The columns of a place: how the plan stops, and where each of its tensors starts. No ceiling or indices is −1.
_COLUMNS = _STOP, _ORDER, _ORDER_STRIDE, _LIMITS, _LIMITS_STRIDE, _LINE, _CEILING, _INDICES = range(8)
STOP, ORDER, ORDER_STRIDE, LIMITS, LIMITS_STRIDE, LINE, CEILING, INDICES = map(tl.constexpr, _COLUMNS)
COLUMNS = tl.constexpr(len(_COLUMNS))
_KEPT_PLACES = 2**15


class Book(NamedTuple):
    orders: kinds.Ints  # [instances, all the plans' orders]
    numbers: kinds.Reals  # [instances, all their limits, totals, lines, ceilings and indices]
    places: kinds.Longs  # [rounds, plans, columns]. The strides are from sample to sample; totals stand in for limits
    orders_stride: tl.int64
    numbers_stride: tl.int64
    places_stride: tl.int32  # from round to round; 0 if all the rounds have the same plans
    plans: tl.int32


class _Joined:
    """Tensors [instances, ...] side by side. One that several plans share is there once."""

    def __init__(self, like: Tensor, dtype: torch.dtype) -> None:
        self.like, self.dtype, self.parts, self.starts = like, dtype, list[Tensor](), dict[int, int]()

    def start_of(self, part: Tensor) -> int:
        if id(part) not in self.starts:
            self.starts[id(part)] = sum(other.numel() for other in self.parts) // len(self.like)
            self.parts.append(part if len(part) == len(self.like) else part.expand(len(self.like), *part.shape[1:]))
        return self.starts[id(part)]

    def places_of(self, part: Tensor, rows: np.ndarray) -> tuple[np.ndarray, int]:
        """Of [instances, entries, samples, width]: where each round starts, and the stride of the samples."""
        _, _, samples, width = part.shape
        start = self.start_of(part[:, rows[0] : rows[-1] + 1])
        return start + (rows - rows[0]) * samples * width, width * (samples > 1)

    def flat(self) -> list[Tensor]:
        return [part.flatten(1) for part in self.parts] or [self.like.new_empty(len(self.like), 1, dtype=self.dtype)]


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, 1)


def _side_by_side(orders: list[Tensor], numbers: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Where each instance's row of either kind starts. If both need joining, they are joined as words in one launch."""
    if len(orders) == 1 or len(numbers) == 1 or any(part.stride(1) != 1 for part in numbers):
        return _joined(orders), _joined(numbers)
    words, length = [part.view(torch.int32) for part in numbers], sum(part.shape[1] for part in orders)
    joined = torch.cat([*words, *orders, orders[0][:, : length % 2]], 1)  # a row holds whole doubles
    return joined[:, sum(part.shape[1] for part in words) :], joined.view(numbers[0].dtype)


@functools.lru_cache(maxsize=64)
def _sent(places: bytes, device: torch.device) -> Tensor:
    """Blocks of the same length have the same places, so few tables are sent."""
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(places), dtype=torch.int64).to(device, non_blocking=True)


def book_of(plans: Sequence[Plan], values: Tensor) -> Book:
    if not isinstance(plans, Plans):
        return _book_of(plans, values)
    plans.book = plans.book or _book_of(plans, values)
    return plans.book


def _book_of(plans: Sequence[Plan], values: Tensor) -> Book:
    fixed = all(plan.order.shape[1] == 1 and plan.line is plan.ceiling is plan.totals is None for plan in plans)
    fixed = fixed and all(plan.indices is None or plan.indices.shape[1] == 1 for plan in plans)
    rounds = np.arange(1 if fixed else values.shape[1])
    places = np.zeros((len(plans), len(_COLUMNS), len(rounds)), np.int64)
    orders, numbers = _Joined(values, torch.int32), _Joined(values, values.dtype)
    for place, plan in zip(places, plans, strict=True):
        rows = plan.entries(len(rounds))[: len(rounds)]
        place[_STOP] = plan.stop
        place[_CEILING] = -1 if plan.ceiling is None else numbers.start_of(plan.ceiling) + rounds
        place[_INDICES] = -1
        if plan.indices is not None:
            _, entries, n = plan.indices.shape
            place[_INDICES] = numbers.start_of(plan.indices) + rounds * n * (entries > 1)
        if plan.order.numel():
            place[_ORDER], place[_ORDER_STRIDE] = orders.places_of(plan.order, rows)
        if (limits := plan.totals.packed if plan.totals else plan.limits) is not None:
            place[_LIMITS], place[_LIMITS_STRIDE] = numbers.places_of(limits, rows)
        if plan.line:
            place[_LINE] = numbers.start_of(plan.line.packed) + COEFFICIENTS * rounds
    send = _sent if places.size <= _KEPT_PLACES else _sent.__wrapped__
    sent = send(places.transpose(2, 0, 1).tobytes() or bytes(8), values.device)
    all_orders, all_numbers = _side_by_side(orders.flat(), numbers.flat())
    strides = all_orders.stride(0), all_numbers.stride(0), 0 if fixed else len(plans) * len(_COLUMNS)
    return Book(all_orders, all_numbers, sent, *strides, len(plans))
