"""The best fixed set: the non-adaptive benchmark."""

import dataclasses
import math

import torch
from torch import Tensor

from .integer import set_program
from .scenarios import Scenarios, all_subsets

_WORK = 1e8
_LP_TERMS = 60_000


def _costs(scenarios: Scenarios, sets: Tensor) -> Tensor:
    return (sets * scenarios.mean_charges).sum(-1) + scenarios.mean(scenarios.set_prices(sets))


def _best_prefix(scenarios: Scenarios, order: Tensor) -> Tensor:
    size = int((scenarios.mean_charges[order].cumsum(0) + scenarios.mean(scenarios.prices(order))).argmin()) + 1
    return order.argsort() < size


def _improve(scenarios: Scenarios, chosen: Tensor) -> Tensor:
    """Add or drop the one box that helps most, while one does and the work allows."""
    for _ in range(int(_WORK // (scenarios.values.numel() * scenarios.n))):
        flips = torch.eye(scenarios.n + 1, scenarios.n, dtype=torch.bool).roll(1, 0)
        if (best := int(_costs(scenarios, chosen ^ flips).argmin())) == 0:
            break
        chosen = chosen ^ flips[best]
    return chosen


def best_set(scenarios: Scenarios, time_limit: float) -> tuple[Tensor, float, float, int]:
    """(an order with the set first, lower bound, the set's cost, its size)."""
    n = scenarios.n
    if n <= 20 and 2**n * scenarios.values.numel() <= _WORK / 3:
        sets, lower = all_subsets(n), math.inf
    else:
        found = [_best_prefix(scenarios, scenarios.greedy_order())]
        # Scenarios that the program has no room for count at their cheapest selection.
        heaviest = scenarios.shares.argsort(descending=True, stable=True)
        count = max(1, int((scenarios.values[heaviest].isfinite().sum(-1).cumsum(0) <= _LP_TERMS).sum()))
        solved, rest = scenarios.subset(heaviest[:count]), scenarios.subset(heaviest[count:])
        solved, lower = dataclasses.replace(solved, charges=scenarios.mean_charges), scenarios.least_cost()
        for seconds, relaxed in [(math.inf, True)] + [(time_limit, False)] * (time_limit > 0):
            amounts, bound = set_program(solved, seconds, relaxed)
            lower = max(lower, bound + (rest.floor if len(rest.values) else 0))
            if amounts is not None:
                found.append(_best_prefix(scenarios, amounts.argsort(descending=True, stable=True)))
        sets = torch.stack(found)
        sets = _improve(scenarios, sets[_costs(scenarios, sets).argmin()])[None]
    upper, best = _costs(scenarios, sets).min(0)
    return (
        (~sets[best]).int().argsort(stable=True),
        min(lower, float(upper)),
        float(upper),
        int(sets[best].sum()),
    )
