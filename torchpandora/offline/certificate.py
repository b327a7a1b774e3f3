"""A certified lower bound on every order's cost, from the relaxation."""

import math

import torch
from torch import Tensor

from ..backends import Backend
from ..problem.stretch import Stretch
from ..problem.timeline import positions_of
from ..projection.solver import exp_flushed, project_warm, unit_marginals
from ..relaxations.dispatch import ITERATIONS, relax_rounds
from ..rounding.cumulative import cumulative
from .scenarios import Scenarios

_PIECES = 4  # the kernel's threads share the scenarios; a fixed split keeps the sums the same
_STEPS = 81
_CLOSE = 0.01  # of the cost above the cheapest selections: bounds this close are left alone


def _total(terms: Tensor) -> float:
    """A sum that does not depend on the thread count."""
    return float(terms.numpy().sum())


def _effort(scenarios: Scenarios) -> tuple[int, int]:
    """(scenarios to solve, steps of descent) that take a few seconds at most."""
    n, count = scenarios.n, len(scenarios.values)
    if scenarios.constraint.one_box:
        each = n * n / 16 + 20 * n
    elif scenarios.constraint.groups:
        each = n * n * (1 if scenarios.cover else 30) * len(scenarios.constraint.groups)
    else:
        each = 100 * n**4 + 2e8 / count  # the interior-point solver has a large fixed cost
    steps = int(min(_STEPS, 3e9 / (each * count + 2 * n**3)))
    return (count, steps) if steps >= 3 else (max(1, int(1e9 / each)), 3)


def _minorant(x: Tensor, scenarios: Scenarios) -> tuple[float, Tensor]:
    """(a, G) with Σ share g(y) >= a + <G, y> for every doubly stochastic y, tight near x."""
    count = len(scenarios.values)
    index = torch.arange(-(-count // _PIECES) * _PIECES).view(_PIECES, -1)
    shares, index = scenarios.shares[index % count] * (index < count), index % count
    rounds = Stretch.unplayed(
        scenarios.values[index], scenarios.constraint.at(index), positions_of(x), Backend("numba"), shares
    )
    value, slope, gap = rounds.backend.run(relax_rounds, x.expand(_PIECES, -1, -1), rounds, 0.01, ITERATIONS)
    return _total(shares * (value - gap)) - _total(slope * x), slope.sum(0)


def certify(scenarios: Scenarios, start: Tensor, upper: float) -> tuple[float, Tensor]:
    """A lower bound, and the order that the relaxation suggests.

    Mirror descent from near the order `start` collects linear minorants of the mean relaxation. Any average
    of them is a minorant too, and its least value over permutations is an assignment problem. Scenarios
    beyond the effort allowed count at their cheapest selection plus the openings that it takes.
    """
    from scipy.optimize import linear_sum_assignment

    n, (count, steps) = scenarios.n, _effort(scenarios)
    least = scenarios.shares * (scenarios.cheapest + scenarios.constraint.needed(scenarios.shares))
    heaviest = scenarios.shares.argsort(descending=True, stable=True)
    solved, rest = scenarios.subset(heaviest[:count]), _total(least[heaviest[count:]])

    places = torch.arange(1, n + 1, dtype=torch.float64).log()
    logits = -2 * (places[start.argsort()][:, None] - places) ** 2
    lower, constant, slopes, energy = _total(least), 0.0, torch.zeros_like(logits), 0.0
    for step in range(steps):
        # A minorant is valid whatever x is, so a rough projection serves.
        logits = project_warm(logits[None], unit_marginals(logits), 1e-3, 10_000, Backend()).log_x[0]
        x = exp_flushed(logits)
        a, slope = _minorant(x, solved)
        constant, slopes = constant + 4 / (step + 4) * (a - constant), slopes.lerp(slope, 4 / (step + 4))
        if step % 4 == 0 or step == steps - 1:
            lower = max(lower, rest + constant + float(slopes[linear_sum_assignment(slopes.numpy())].sum()))
            if upper - lower <= _CLOSE * (upper - scenarios.floor):
                break
        energy += _total(x * slope**2)
        logits = logits - slope * 7 * math.sqrt(n / max(energy, 1e-30))
    return lower, cumulative(x, None, positions_of(x)).order[0].long()
