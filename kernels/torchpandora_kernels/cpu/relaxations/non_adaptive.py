"""LP-NA by the interior-point method, for k from each part. Twin of `torchpandora.relaxations.non_adaptive`.

It follows `torchpandora.relaxations.covering` step by step, with every block forced. All is in float64.
"""

from typing import Any

import torch
from torch import Tensor

from ...arguments import Quotas, offer
from ...constants import INTERIOR_STEPS, pool_size
from ..support.compiler import helper, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from .covering import DX, DZ, Space, X, Z, add, advance, dot, mix, newton, set_all

_MOST_BOXES = 32  # a step takes n³ for each scenario, and beyond this torch's linear algebra is faster
_CELLS = 2**22  # of work space, which bounds the instances solved at once


@helper
def _of(spaces: Space, b: int) -> Space:
    return Space(
        spaces.mixture[b], spaces.under_cap[b], spaces.under_w[b], spaces.w[b], spaces.headroom[b], spaces.pool[b],
        spaces.allowed[b], spaces.bases[b], spaces.inverses[b], spaces.by_scenario[b], spaces.scalars[b],
        spaces.by_box[b], spaces.by_place[b],
    )  # fmt: skip


@helper
def _basis(weights: Array, quotas: Quotas, chosen: Array) -> float:
    """Mark a cheapest basis, the first among equals, and return its weight."""
    set_all(chosen, 0.0)
    total = 0.0
    for part in range(quotas.groups):
        for _ in range(quotas.k[part]):
            best, least = 0, INF
            for i in range(len(weights)):
                if quotas.parts[i] == part and not chosen[i] and weights[i] < least:
                    best, least = i, weights[i]
            chosen[best], total = 1, total + least
    return total


@helper
def _write_tariff(space: Space, cost: Array, s: int, tariff: Array) -> None:
    """Scenario s's, with 0 as the cost of a box that it cannot use."""
    for i in range(len(tariff)):
        tariff[i] = (cost[s, i] if cost[s, i] < INF else 0) + space.under_cap[Z, s, i] + space.under_w[Z, s, i]


@helper
def _lower_bound(space: Space, fee: Array, cost: Array, quotas: Quotas) -> float:
    """It also leaves in `bases` each scenario's cheapest under its whole tariff."""
    bound, weights = 0.0, space.by_box[0]
    for s in range(len(cost)):
        for i in range(len(fee)):
            weights[i] = cost[s, i] + space.under_w[Z, s, i]
        bound += _basis(weights, quotas, space.bases[s])
        for i in range(len(fee)):
            weights[i] = cost[s, i] + space.under_cap[Z, s, i] + space.under_w[Z, s, i]
        _basis(weights, quotas, space.bases[s])
    for i in range(len(fee)):
        left = fee[i]
        for s in range(len(cost)):
            left -= space.under_w[Z, s, i]
        bound += min(left, 0.0)
    return bound


@helper
def _upper_bound(space: Space, fee: Array, cost: Array) -> float:
    """The value of a feasible point near the mixtures. Its w is left in by_box[1]."""
    value, used, w = 0.0, space.by_box[0], space.by_box[1]
    set_all(w, 0.0)
    for s in range(len(cost)):
        mix(space.mixture[X, s], space.pool, used)
        total = dot(space.mixture[X, s], space.allowed[s])
        for i in range(len(fee)):
            w[i] = max(w[i], used[i] / total)
            value += cost[s, i] * used[i] / total if cost[s, i] < INF else 0
    return value + dot(fee, w)


@helper
def _admit(space: Space, cost: Array, rank: int, new: Array) -> None:
    """Put the bases that are new in the least used places of the pool, and mark those places in `new`."""
    (scenarios, size), use = space.allowed.shape, space.by_place[0]
    for p in range(size):
        use[p], new[p] = 0 if p else INF, 0
        for s in range(scenarios):
            use[p] = max(use[p], INF if dot(space.bases[s], space.pool[p]) == rank else space.mixture[X, s, p])
    for s in range(scenarios):
        place, known = 0, False
        for p in range(size):
            known |= dot(space.bases[s], space.pool[p]) == rank
            place = p if use[p] < use[place] else place
        if known:
            continue
        set_all(space.pool[place], 0.0)
        add(space.pool[place], 1.0, space.bases[s])
        use[place], new[place] = INF, 1
        for other in range(scenarios):
            space.allowed[other, place] = 1
            for i in range(cost.shape[1]):
                space.allowed[other, place] *= cost[other, i] < INF or not space.bases[s, i]


@helper
def _make_room(space: Space, cost: Array, new: Array, first: bool) -> None:
    """Lower each scenario's level until the new bases are dual feasible, and give those some weight."""
    (scenarios, size), levels, prices, typical = space.allowed.shape, space.scalars[0], space.by_place[0], 0.0
    for s in range(scenarios):
        typical += dot(space.under_w[X, s], space.under_w[Z, s]) / cost.size
    for s in range(scenarios):
        tariff, least = space.by_box[0], INF
        _write_tariff(space, cost, s, tariff)
        for p in range(size):
            prices[p] = dot(tariff, space.pool[p]) if space.allowed[s, p] else INF
            least = min(least, prices[p]) if new[p] else least
        levels[s] = least - 1 if first else min(levels[s], least - max(levels[s] - least, 0.0) / 2 - typical)
        for p in range(size):
            space.mixture[Z, s, p] = max(prices[p] - levels[s], 1e-14) if space.allowed[s, p] else 1
            entry = min(typical / space.mixture[Z, s, p], 1 if first else 0.1 / scenarios)
            space.mixture[X, s, p] = (entry if new[p] else space.mixture[X, s, p]) * space.allowed[s, p]


@kernel
def _solve(
    first: int, last: int, _: Array, fees: Array, costs: Array, quotas: Quotas, spaces: Space, gap: float, out: Any
) -> None:
    best, bounds = out
    for b in range(first, last):
        space, fee, cost, base, upper, lower = _of(spaces, b), fees[b], costs[b], 0.0, INF, -INF
        for s in range(len(cost)):
            base += _basis(cost[s], quotas, space.bases[s])
        for step in range(INTERIOR_STEPS + 1):
            lower = max(lower, _lower_bound(space, fee, cost, quotas))
            value = _upper_bound(space, fee, cost) if step else INF
            if value < upper:
                upper = value
                set_all(best[b], 0.0)
                add(best[b], 1.0, space.by_box[1])
            if step and (step == INTERIOR_STEPS or not upper - lower > gap * (upper - base)):
                break
            _admit(space, cost, quotas.rank, space.by_place[1])
            _make_room(space, cost, space.by_place[1], step == 0)
            newton(space)
            advance(space, X, DX)
            advance(space, Z, DZ)
            for s in range(len(cost)):
                tariff, level = space.by_box[0], INF
                _write_tariff(space, cost, s, tariff)
                for p in range(len(space.pool)):
                    if space.allowed[s, p]:
                        level = min(level, dot(tariff, space.pool[p]) - space.mixture[Z, s, p])
                space.scalars[0, s] = level
        bounds[b, 0], bounds[b, 1] = upper, lower


def _first_point(fees: Tensor, scenarios: int, size: int) -> Space:
    count, n = fees.shape
    sides = [(4, scenarios, size), *[(4, scenarios, n)] * 2, *[(4, 1, n)] * 2]
    rest = (size, n), (scenarios, size), (scenarios, n), (scenarios + 1, n, n), (4, scenarios, n), (3, scenarios)
    space = Space(*(fees.new_zeros(count, *shape) for shape in (*sides, *rest, (2, n), (2, size))))
    space.mixture[:, Z] = space.w[:, X] = space.w[:, Z] = space.headroom[:, X] = 1
    space.under_cap[:, X] = space.under_w[:, X] = 0.5
    space.under_cap[:, Z] = 1 / n
    space.under_w[:, Z] = fees[:, None] / scenarios + 1 / n
    space.headroom[:, Z] = 1 + scenarios / n
    return space


@offer(lambda costs, fees, constraint, gap: bool(constraint.groups) and costs.shape[2] <= _MOST_BOXES)
def solve_lp_na(costs: Tensor, fees: Tensor, constraint: Any, gap: float) -> tuple[Tensor, Tensor, Tensor]:
    (count, scenarios, n), quotas = costs.shape, constraint.quotas(costs.device)
    size = pool_size(quotas.rank, scenarios, n)
    best, bounds = (costs.new_empty(count, width, dtype=torch.float64) for width in (n, 2))
    cells = scenarios * (5 * size + n * n)
    for start in range(0, count, piece := max(1, _CELLS // cells)):
        some = slice(start, start + piece)
        own = fees[some].double().contiguous(), costs[some].double().contiguous()
        space, out = _first_point(own[0], scenarios, size), (best[some], bounds[some])
        launch(_solve, len(own[0]), 20 * cells * n, 0, *own, quotas, space, gap, out)
    return best.to(costs.dtype), *bounds.to(costs.dtype).unbind(1)  # type: ignore[return-value]
