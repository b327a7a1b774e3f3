"""The best fixed order: the partially adaptive benchmark."""

from torch import Tensor

from .certificate import EVERY_POSITION, certify
from .covers import Covers
from .enumeration import exact_order
from .integer import order_program
from .local_search import improve
from .scenarios import Scenarios

# HiGHS is tried on programs of up to this many terms for each second allowed; larger ones gain nothing.
_TERMS_PER_SECOND = 4000


def is_large(n: int, time_limit: float) -> bool:
    """Whether neither enumeration nor HiGHS would be tried, whatever the rounds."""
    return n > EVERY_POSITION and n * n > _TERMS_PER_SECOND * time_limit


def bracket(scenarios: Scenarios | Covers) -> tuple[Tensor, float]:
    """A good order, and a lower bound."""
    order = scenarios.greedy_order()
    lower, suggested = certify(scenarios, order, scenarios.order_cost(order))
    return improve(scenarios, min(order, suggested, key=scenarios.order_cost)), lower


def best_order(scenarios: Scenarios, time_limit: float) -> tuple[Tensor, float, float, int]:
    """(order, lower bound, its cost, 0)."""
    if (order := exact_order(scenarios)) is not None:
        cost = scenarios.order_cost(order)
        return order, cost, cost, 0
    order, lower = bracket(scenarios)
    terms = (int(scenarios.values.isfinite().sum()) + scenarios.n ** (1 if scenarios.even else 2)) * scenarios.n
    if terms <= _TERMS_PER_SECOND * time_limit and lower < scenarios.order_cost(order) - 1e-9:
        found, bound = order_program(scenarios, time_limit)
        order, lower = (
            order if found is None else min(order, found, key=scenarios.order_cost),
            max(lower, bound),
        )
    return order, lower, scenarios.order_cost(order), 0
