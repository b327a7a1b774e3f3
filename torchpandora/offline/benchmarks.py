"""The benchmarks that regret is measured against."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..arguments import one_of, positive
from ..problem.costs import Fixed, unit_of
from ..problem.extras import Chunk, Extras
from ..problem.host import on_the_cpu
from ..problem.intake import Data, take
from ..stopping.play import paid_for
from .best_order import best_order, bracket, is_large
from .best_set import best_set
from .covers import Covers
from .scenarios import Scenarios, charges_of


@dataclasses.dataclass(frozen=True)
class Hindsight:
    """lower <= the least mean cost of any fixed order (or set) <= upper, in the user's units.

    Means leave out rounds with no feasible selection; with no other rounds, both bounds are NaN.
    """

    order: Tensor  # [..., boxes]: the best found, which pays `upper`
    lower: Tensor
    upper: Tensor
    exact: Tensor  # whether `order` is proved optimal
    size: Tensor | None  # against the non-adaptive benchmark, the set is order[:size]


def benchmark_cost(chunk: Chunk, opening_cost: Fixed, order: Tensor, size: Tensor | None) -> Tensor:
    """[N, rounds]: what orders [N, n] pay with the scenario-aware stop, or their first `size` boxes as a set."""
    values, constraint, charges = *chunk[:2], charges_of(chunk, opening_cost)
    if size is not None:
        inside = (order.argsort(-1) < size[:, None])[:, None]
        return (charges * inside).sum(-1) + constraint.price(values.where(inside, math.inf))
    return (paid_for(order[:, None], charges) + constraint.prices(values, order[:, None].expand(values.shape))).amin(-1)


def _solve(data: Data, instance: int, against: str, time_limit: float) -> tuple[list[int], float, float, bool, int]:
    """The fields of one instance's `Hindsight`."""
    n, fixed_set, unit = data.source.shape[-1], against == "non-adaptive", unit_of(data.opening_cost or 1.0)
    if (
        data.even
        and not fixed_set
        and is_large(n, time_limit)
        and (covers := Covers.of(data.source, instance, data.constraint))
    ):
        order, lower = bracket(covers)
        order, upper, size, floor = covers.whole_order(order, n), covers.order_cost(order), 0, covers.floor
    else:
        scenarios, unit = Scenarios.of(data, instance)
        if len(scenarios.values) == 0:
            return list(range(n)), math.nan, math.nan, False, 0
        (order, lower, upper, size), floor = (
            (best_set if fixed_set else best_order)(scenarios, time_limit),
            scenarios.floor,
        )
    exact = upper - lower <= 1e-7 * (upper - floor) + 1e-14 * upper
    return order.tolist(), (upper if exact else lower) * unit, upper * unit, exact, size


def best_in_hindsight(data: Data, against: str, time_limit: float) -> Hindsight:
    """`hindsight` on checked input. A k that varies is [instances, rounds]."""
    source = data.source
    batch, n = source.shape[:-2], source.shape[-1]
    with on_the_cpu():
        rows = [_solve(data, one, against, time_limit) for one in range(math.prod(batch))]
    kinds = torch.int64, source.dtype, source.dtype, torch.bool, torch.int64
    order, *rest = (
        torch.tensor(c, dtype=k, device=source.device) for c, k in zip(zip(*rows, strict=True), kinds, strict=True)
    )
    low, high, proved, sizes = (part.reshape(batch) for part in rest)
    return Hindsight(order.reshape(*batch, n), low, high, proved, sizes if against == "non-adaptive" else None)


def hindsight(
    values: Any,
    select: Any = 1,
    *,
    against: str = "partially-adaptive",
    opening_cost: Any = None,
    available: Any = None,
    time_limit: float = 5.0,
) -> Hindsight:
    """Bounds on the best that could have been done on values [..., rounds, boxes], knowing them all.

    The partially adaptive benchmark is min over orders of mean_rounds min_j (cost paid + price, after j openings).
    The non-adaptive one is min over sets S of mean_rounds (cost of opening S + its price).
    `opening_cost` and `available` are as in `simulate`: an absent box is skipped for free. Small cases are solved by
    enumeration, and moderate ones by HiGHS for up to `time_limit` seconds an instance (0 skips it). Otherwise
    the upper bound comes from local search and the lower from a dual certificate of the relaxation.
    The work is done on the CPU, in float64.
    """
    data = take(values, select, Extras(opening_cost, available))
    one_of(against, ("partially-adaptive", "non-adaptive"), "against")
    seconds = 0 if time_limit == 0 else positive(time_limit, "time_limit")
    return best_in_hindsight(data, against, seconds)
