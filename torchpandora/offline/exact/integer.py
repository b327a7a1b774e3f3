"""The benchmarks as mixed-integer programs, for HiGHS."""

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .scenarios import Scenarios


class _Model:
    """Variables in [0, 1] and sparse rows, added in blocks."""

    def __init__(self) -> None:
        self.costs: list[Any] = []
        self.whole: list[Any] = []
        self.blocks: list[tuple[Any, ...]] = []

    def variables(self, cost: Any, whole: bool) -> Any:
        first = sum(map(len, self.costs))
        self.costs.append(np.ravel(cost))
        self.whole.append(np.full(np.size(cost), whole))
        return first + np.arange(np.size(cost)).reshape(np.shape(cost))

    def rows(self, columns: Any, weights: Any, low: Any, high: Any) -> None:
        """One row for each row of `columns` [rows, terms]; a column of −1 is no term."""
        self.blocks.append((columns, np.broadcast_to(weights, columns.shape), low, high))

    def solve(self, seconds: float, relaxed: bool) -> tuple[Any, float]:
        """The best point found or None, and a lower bound."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_array

        costs, constraints = np.concatenate(self.costs), []
        for columns, weights, low, high in self.blocks:
            kept = columns >= 0  # HiGHS takes only 32-bit indices, and SciPy before 1.15 does not convert them
            matrix = csr_array(
                (weights[kept].astype(float), (kept.nonzero()[0].astype(np.int32), columns[kept].astype(np.int32))),
                (len(columns), len(costs)),
            )
            constraints.append(LinearConstraint(matrix, low, high))
        whole = np.concatenate(self.whole) & (not relaxed)
        options = {"mip_rel_gap": 0} | ({"time_limit": seconds} if math.isfinite(seconds) else {})
        out = milp(costs, integrality=whole, bounds=Bounds(0, 1), constraints=constraints, options=options)  # type: ignore[arg-type]
        bound = out.fun if out.status == 0 else out.mip_dual_bound
        return out.x, -math.inf if bound is None else bound


def _selections(model: _Model, scenarios: Scenarios, whole: bool) -> tuple[Any, float]:
    """Variables [S, n] (−1 where the value is inf) that select a basis, and the constant taken out of their cost.

    Rank constraints beyond the quotas are added lazily, by `_solve`.
    """
    values, constraint = scenarios.values, scenarios.constraint
    needed, finite = constraint.needed(scenarios.shares), values.isfinite().numpy()
    shift = scenarios.cheapest / needed
    chosen = np.full(values.shape, -1)
    chosen[finite] = model.variables(((values - shift[:, None]) * scenarios.shares[:, None]).numpy()[finite], whole)
    model.rows(chosen, 1, needed.numpy(), needed.numpy())
    for boxes, quota in () if constraint.uniform else constraint.groups:
        model.rows(chosen[:, boxes], 1, quota, quota)
    return chosen, scenarios.floor


def _solve(model: _Model, scenarios: Scenarios, chosen: Any, seconds: float, relaxed: bool) -> tuple[Any, float]:
    """Solve, cut off selections that break the matroid's rank, and solve again."""
    deadline, best, bound = time.monotonic() + seconds, None, -math.inf
    for _ in range(10 if relaxed else 1000):
        point, new_bound = model.solve(max(0.01, deadline - time.monotonic()), relaxed)
        best, bound = best if point is None else point, max(bound, new_bound)
        if point is None or scenarios.constraint.groups or time.monotonic() > deadline:
            break
        amounts, order = torch.from_numpy(np.where(chosen >= 0, point[chosen], 0)).sort(dim=-1, descending=True)
        ranks = scenarios.constraint.greedy(order, torch.ones_like(order, dtype=torch.bool)).cumsum(-1)
        excess, last = (amounts.cumsum(-1) - ranks).max(-1)
        if len(broken := (excess > 1e-6).nonzero()[:, 0]) == 0:
            break
        # The cut holds for the whole span of the prefix, and in every scenario.
        prefixes = (order.argsort(-1) <= last[:, None])[broken].unique(dim=0)
        rank = scenarios.constraint.ranks(prefixes)
        wider = (prefixes[:, None] | torch.eye(scenarios.n, dtype=torch.bool)).flatten(0, 1)
        spans = scenarios.constraint.ranks(wider).view(len(prefixes), -1) == rank[:, None]
        for span, most in zip(spans.numpy(), rank.tolist(), strict=True):
            model.rows(chosen[:, span], 1, -np.inf, most)
    return best, bound


def _pairs(first: Any, second: Any) -> Any:
    both = np.stack(np.broadcast_arrays(first, second), -1).reshape(-1, 2)
    return both[both[:, 0] >= 0]


def _by_precedence(scenarios: Scenarios, seconds: float) -> tuple[Tensor | None, float]:
    """With unequal charges there are no positions. A round opens each box that is not after one that it selects."""
    n, model = scenarios.n, _Model()
    before, (i, j, k) = model.variables(np.zeros((n, n)), True), np.indices((n, n, n)).reshape(3, -1)
    model.rows(np.stack([before, before.T], -1)[np.triu_indices(n, 1)], 1, 1, 1)
    model.rows(before.diagonal()[:, None], 1, 1, 1)
    model.rows(np.stack([before[i, j], before[j, k], before[k, i]], -1)[(i < j) & (i < k) & (j != k)], 1, -np.inf, 2)
    chosen, constant = _selections(model, scenarios, True)
    opened = model.variables((scenarios.shares[:, None] * scenarios.charges).numpy(), False)
    terms = np.stack(np.broadcast_arrays(chosen[:, None], before, opened[..., None]), -1).reshape(-1, 3)
    model.rows(terms[terms[:, 0] >= 0], [1, 1, -1], -np.inf, 1)
    point, bound = _solve(model, scenarios, chosen, seconds, False)
    return None if point is None else torch.from_numpy(point[before].sum(0).argsort()), bound + constant


def order_program(scenarios: Scenarios, seconds: float) -> tuple[Tensor | None, float]:
    """The best order that HiGHS finds, if any, and its lower bound."""
    if not scenarios.even:
        return _by_precedence(scenarios, seconds)
    n, model, shares = scenarios.n, _Model(), scenarios.shares.numpy()
    placed = model.variables(np.zeros((n, n)), True)
    model.rows(np.concatenate([placed, placed.T]), 1, 1, 1)
    if scenarios.constraint.one_box:
        levels = (scenarios.values - scenarios.cheapest[:, None]).numpy()[..., None] + np.arange(1, n + 1)
        chosen, useful, constant = np.full(levels.shape, -1), levels <= n, scenarios.floor
        chosen[useful] = model.variables((levels * shares[:, None, None])[useful], False)
        model.rows(chosen.reshape(len(chosen), -1), 1, 1, 1)
        model.rows(_pairs(chosen, placed), [1, -1], -np.inf, 0)
    else:
        # A round is still searching at step t if it selects a box that is not among the first t − 1.
        chosen, constant = _selections(model, scenarios, True)
        searching = model.variables(np.repeat(shares[:, None], n, 1), False)
        before = model.variables(np.zeros((n, n)), False)
        earlier = np.where(np.arange(n) < np.arange(n)[:, None], placed[:, None], -1)
        model.rows(np.concatenate([before[..., None], earlier], -1).reshape(n * n, -1), [-1] + [1] * n, 0, 0)
        terms = np.stack(np.broadcast_arrays(chosen[..., None], searching[:, None], before), -1).reshape(-1, 3)
        model.rows(terms[terms[:, 0] >= 0], [1, -1, -1], -np.inf, 0)
    point, bound = _solve(model, scenarios, chosen, seconds, False)
    return None if point is None else torch.from_numpy(point[placed].argmax(0)), bound + constant


def set_program(scenarios: Scenarios, seconds: float, relaxed: bool) -> tuple[Tensor | None, float]:
    """How much of each box the best set found holds, and a lower bound. `relaxed` solves LP-NA instead."""
    model = _Model()
    opened = model.variables(scenarios.mean_charges.numpy(), True)
    if scenarios.cover and scenarios.constraint.uniform:
        chosen, constant = np.where(scenarios.values.isfinite(), opened, -1), 0.0
        model.rows(chosen, 1, scenarios.constraint.needed(scenarios.shares).numpy(), np.inf)
    else:
        chosen, constant = _selections(model, scenarios, False)
        model.rows(_pairs(chosen, opened), [1, -1], -np.inf, 0)
    point, bound = _solve(model, scenarios, chosen, seconds, relaxed)
    return None if point is None else torch.from_numpy(point[opened]), bound + constant
