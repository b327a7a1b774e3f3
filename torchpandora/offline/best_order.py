"""The best fixed order: the partially adaptive benchmark."""

from torch import Tensor

from .certificate import certify
from .enumeration import exact_order
from .integer import order_program
from .local_search import greedy_order, improve
from .scenarios import Scenarios

# HiGHS is tried on programs of up to this many terms for each second allowed; larger ones gain nothing.
_TERMS_PER_SECOND = 4000


def best_order(scenarios: Scenarios, time_limit: float) -> tuple[Tensor, float, float, int]:
    """(order, lower bound, its cost, 0)."""
    if (order := exact_order(scenarios)) is not None:
        cost = scenarios.order_cost(order)
        return order, cost, cost, 0
    order = greedy_order(scenarios)
    lower, suggested = certify(scenarios, order, scenarios.order_cost(order))
    order = improve(scenarios, min(order, suggested, key=scenarios.order_cost))
    terms = (int(scenarios.values.isfinite().sum()) + scenarios.n) * scenarios.n
    if terms <= _TERMS_PER_SECOND * time_limit and lower < scenarios.order_cost(order) - 1e-9:
        found, bound = order_program(scenarios, time_limit)
        order, lower = (
            order if found is None else min(order, found, key=scenarios.order_cost),
            max(lower, bound),
        )
    return order, lower, scenarios.order_cost(order), 0
