"""The paper's convex programs in cvxpy, as differentiable cvxpylayers."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.checks import as_real
from ..problem.constraints import Constraint, as_constraint

_SOLVER = {"solve_method": "Clarabel", "n_jobs_forward": 1}


class Solution(NamedTuple):
    value: Tensor
    z: Tensor  # [..., boxes, positions]: how much of each box is selected at each time
    y: Tensor  # [..., positions]: how much of the search has ended by each time


def _layer(objective: Any, constraints: list[Any], parameters: list[Any], variables: list[Any]) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective), constraints), parameters, variables)
    return lambda *inputs: layer(*(part.cpu().double() for part in inputs), solver_args=dict(_SOLVER))


def _doubly_stochastic(n: int) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    x = cp.Variable((n, n))
    # The last column's sum follows from the rest; stating it would make the derivative's system singular.
    return x, [cp.sum(x, axis=1) == 1, *[cp.sum(x[:, :-1], axis=0) == 1] * (n > 1)]


def _relaxation(
    x: Any, weight: Any, cost: Any, allowed: Any, constraint: Constraint
) -> tuple[Any, list[Any], Any, Any]:
    """weight × the round's objective, given cost = weight × values; its constraints; z and y."""
    import cvxpy as cp

    n = x.shape[0]
    z, y, steps = cp.Variable((n, n), nonneg=True), cp.Variable(n), np.triu(np.ones((n, n)))
    constraints = [z <= x, cp.sum(z, axis=1) <= allowed, y[-1] == 1]
    if constraint.one_box:
        constraints.append(y == cp.sum(z, axis=0) @ steps)
    else:
        flats, ranks = (part.double().numpy() for part in constraint.flats())
        short = (constraint.rank - ranks)[ranks < constraint.rank, None] @ cp.reshape(y, (1, n), order="C")
        constraints += [(1 - flats[ranks < constraint.rank]) @ z @ steps >= short, y[:-1] <= 1]
    return weight * (1 + n - cp.sum(y)) + cost @ cp.sum(z, axis=1), constraints, z, y


def _allowed(values: Tensor) -> Tensor:
    """A cap on each box's total selection: 0 if it is infinite, and otherwise too high to bind."""
    return 2 * values.isfinite().double()


@functools.lru_cache(maxsize=8)
def _sinkhorn(n: int) -> Any:
    import cvxpy as cp

    logits, (x, constraints) = cp.Parameter((n, n)), _doubly_stochastic(n)
    return _layer(-cp.sum(cp.multiply(logits, x)) - cp.sum(cp.entr(x)), constraints, [logits], [x])


def sinkhorn_layer(logits: Any) -> Tensor:
    """What `sinkhorn` computes, solved as a convex program by cvxpylayers:

        argmax Σ logits_it x_it − Σ x_it ln x_it   over doubly stochastic x

    Args:
        logits: Finite scores, `[n, n]` or `[N, n, n]`.

    Returns:
        x, with the shape of `logits`. It is differentiable.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Lemma A.1.

    Examples:
        >>> logits = torch.tensor([[9.0, 1.0], [1.0, 1.0]]).log()
        >>> torch.allclose(tp.reference.sinkhorn_layer(logits), tp.sinkhorn(logits), atol=1e-3)
        True
    """
    logits = as_real(logits, "logits")
    return _sinkhorn(logits.shape[-1])(logits)[0].to(logits)


def relaxation_layer(x: Any, values: Any, select: Any = 1) -> Solution:
    """What `relaxed_cost` computes, solved as a linear program by cvxpylayers.

    Let z_it be how much of box i is selected at the time t, and y_t how much of the search has ended by then. It is

        min 1 + Σ_t (1 − y_t) + Σ c_i z_it   over   0 ≤ z ≤ x,  y ≤ 1,  y_n = 1

    By each time t, the boxes outside each flat A must give (rank − rank of A) × y_t of z. A flat is a set of boxes to
    which none can be added without raising its rank.

    Args:
        x: One fractional order, `[n, n]`.
        values: What the boxes hold, `[n]`.
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.

    Returns:
        `(value, z, y)`, of shapes `[]`, `[n, n]` and `[n]`. The value is differentiable in x and in the values.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Appendix C, with
        the repairs that the manual lists.

    Examples:
        >>> solution = tp.reference.relaxation_layer(torch.full((2, 2), 0.5), torch.tensor([0.0, torch.inf]))
        >>> round(solution.value.item(), 3)
        1.5
    """
    import cvxpy as cp

    x, values = as_real(x, "x"), as_real(values, "values")
    n = len(values)
    parameters = [cp.Parameter((n, n)), cp.Parameter(n), cp.Parameter(n)]
    objective, constraints, *variables = _relaxation(
        parameters[0], 1, parameters[1], parameters[2], as_constraint(select, n)
    )
    cost = values.where(values.isfinite(), 0)
    # A trace of slack keeps the program feasible when x's sums are 1 only to rounding.
    z, y = (
        part.to(x) for part in _layer(objective, constraints, parameters, variables)(x + 1e-9, cost, _allowed(values))
    )
    return Solution(1 + n - y.sum() + cost @ z.sum(-1), z, y)


@functools.lru_cache(maxsize=8)
def _leader(n: int, count: int, constraint: Constraint) -> Any:
    import cvxpy as cp

    x, constraints = _doubly_stochastic(n)
    weights, costs, allowed = cp.Parameter(count), cp.Parameter((count, n)), cp.Parameter((count, n))
    objective = -cp.sum(cp.entr(x))
    for s in range(count):
        loss, rows, _, _ = _relaxation(x + 1e-9, weights[s], costs[s], allowed[s], constraint)
        objective, constraints = objective + loss, constraints + rows
    return _layer(objective, constraints, [weights, costs, allowed], [x])


def exact_leader(scenarios: Tensor, weights: Tensor, constraint: Constraint) -> Tensor:
    """argmin Σ weight_s g_s(x) + Σ x ln x over doubly stochastic x, for solvable scenarios [S, n]."""
    # Scenarios repeat, sharing their weight, up to a power of two: a program is compiled once for each size.
    index = torch.arange(1 << (len(scenarios) - 1).bit_length()) % len(scenarios)
    scenarios, weights = scenarios.cpu()[index], weights.cpu()[index] / index.bincount()[index]
    costs = scenarios.nan_to_num(0, 0) * weights[:, None]
    return _leader(scenarios.shape[1], len(index), constraint)(weights, costs, _allowed(scenarios))[0]
