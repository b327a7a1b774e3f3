"""Closing the gap of one moderate instance with HiGHS, on the host."""

import math

from ...problem.host import on_the_cpu
from ..batch import Batch
from ..solution import Solution, as_solution
from ..upper.best_set import best_prefix
from .integer import order_program, set_program
from .scenarios import Scenarios

# HiGHS is tried on programs of up to this many terms for each second allowed; larger ones gain nothing.
_TERMS_PER_SECOND = 4000
_SET_TERMS = 60_000  # the finite values that the program for sets has room for


def _for_order(one: Batch, seconds: float) -> tuple[list[Solution], float]:
    n, room = one.n, _TERMS_PER_SECOND * seconds
    scenarios = Scenarios.of(one, int(min(one.rounds, room / n))) if n * n <= room else None
    if scenarios is None or (int(scenarios.values.isfinite().sum()) + n ** (1 if scenarios.even else 2)) * n > room:
        return [], -math.inf
    order, bound = order_program(scenarios, seconds)
    return [] if order is None else [Solution(order[None].to(one.device))], bound * scenarios.unit


def _for_set(one: Batch, seconds: float) -> tuple[list[Solution], float]:
    scenarios = Scenarios.of(one, min(one.rounds, _SET_TERMS))
    if scenarios is None:
        return [], -math.inf
    # Scenarios that the program has no room for count at their cheapest selection.
    heaviest = scenarios.shares.argsort(descending=True, stable=True)
    count = max(1, int((scenarios.values[heaviest].isfinite().sum(-1).cumsum(0) <= _SET_TERMS).sum()))
    solved, found, lower = scenarios.subset(heaviest[:count]), [], -math.inf
    for limit, relaxed in (math.inf, True), (seconds, False):
        amounts, bound = set_program(solved, limit, relaxed)
        lower = max(lower, bound + scenarios.floor - solved.floor)
        if amounts is not None:
            order = amounts.argsort(descending=True, stable=True)[None].to(one.device)
            found.append(as_solution(best_prefix(one.exactly(), order)))
    return found, lower * scenarios.unit


def refine(one: Batch, as_set: bool, seconds: float) -> tuple[list[Solution], float]:
    """What HiGHS finds for one instance in about this time, and its lower bound or −inf."""
    with on_the_cpu():
        return (_for_set if as_set else _for_order)(one, seconds)
