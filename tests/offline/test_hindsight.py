import itertools
import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from oracles import KINDS, constraint, price, random_values, subsets

import torchpandora as tp
from torchpandora.offline import benchmarks, best_order, best_set, certificate
from torchpandora.offline.covers import Covers
from torchpandora.offline.scenarios import Scenarios
from torchpandora.problem.intake import take


def brute_force(values, rank_of, against, charges=1):
    n = values.shape[1]
    pairs = zip(values, np.broadcast_to(charges, values.shape), strict=True)
    rows = [(row, costs) for row, costs in pairs if price(row, range(n), rank_of) < math.inf]
    total = {s: np.array([costs[list(s)].sum() + price(row, s, rank_of) for row, costs in rows]) for s in subsets(n)}

    def order_cost(order):
        return np.min([total[tuple(sorted(order[:j]))] for j in range(1, n + 1)], 0).mean()

    if against == "non-adaptive":
        return min(cost.mean() for cost in total.values()), lambda boxes: total[tuple(sorted(boxes))].mean()
    return min(map(order_cost, itertools.permutations(range(n)))), order_cost


@pytest.mark.parametrize("against", ["partially-adaptive", "non-adaptive"])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_agrees_with_brute_force(kind, cover, against, monkeypatch):
    n = 7 if kind == "one" else 5
    (select, rank_of), values = (
        constraint(kind, n),
        random_values(np.random.default_rng(1), (9, n), cover, 0.6 if kind == "one" else 0.3),
    )
    best, cost_of = brute_force(values, rank_of, against)

    def solved(time_limit):
        found = tp.hindsight(3 * values, select, against=against, opening_cost=3, time_limit=time_limit)
        assert float(found.upper) == pytest.approx(3 * cost_of(found.order[: found.size].tolist()))
        assert found.lower - 1e-6 <= 3 * best <= found.upper + 1e-6
        return found

    assert solved(0).exact
    monkeypatch.setattr(best_order, "exact_order", lambda scenarios: None)
    monkeypatch.setattr(best_set, "_WORK", 0)
    assert solved(0).lower >= 0.75 * 3 * best
    by_highs = solved(60)
    assert by_highs.exact
    assert float(by_highs.upper) == pytest.approx(3 * best)


@pytest.mark.parametrize("against", ["partially-adaptive", "non-adaptive"])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("costs", ["fixed", "absent", "varying"])
@pytest.mark.parametrize(
    "kind", ["one", "partition", *(pytest.param(k, marks=pytest.mark.slow) for k in ("k", "graphic"))]
)
def test_unequal_costs_and_absent_boxes_agree_with_brute_force(kind, costs, cover, against, monkeypatch):
    n, rng = 7 if kind == "one" else 5, np.random.default_rng(2)
    (select, rank_of), values = constraint(kind, n), random_values(rng, (12, n), cover, 0.6 if kind == "one" else 0.2)
    charges = 10 ** rng.uniform(-2, 1, n) * (np.arange(n) != 3) * (rng.random((12, n)) if costs == "varying" else 1)
    there = rng.random((12, n)) < (1 if costs == "fixed" else 0.85)
    best, cost_of = brute_force(np.where(there, values, math.inf), rank_of, against, charges * there)
    options = {"against": against, "opening_cost": charges, "available": None if costs == "fixed" else there}

    def solved(time_limit):
        found = tp.hindsight(values, select, time_limit=time_limit, **options)
        assert float(found.upper) == pytest.approx(cost_of(found.order[: found.size].tolist()))
        assert found.lower - 1e-6 <= best <= found.upper + 1e-6
        return found

    assert solved(0).exact
    benchmark = tp.simulate(values, select=select, policy="paper", **options)
    assert float(benchmark.mean_cost - benchmark.regret()[-1]) == pytest.approx(best)
    monkeypatch.setattr(best_order, "exact_order", lambda scenarios: None)
    monkeypatch.setattr(best_set, "_WORK", 0)
    assert solved(0).lower >= (0.5 if costs == "fixed" else 0.3) * best
    assert float(solved(60).lower) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("cover", [False, True])
def test_the_bounds_are_close_for_many_boxes_of_unequal_cost(cover):
    values, costs = tp.streams.correlated(40, 300, cover=cover), 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, 40)
    found = tp.hindsight(values, opening_cost=costs, time_limit=0)
    assert 0.8 * found.upper < found.lower < found.upper


@pytest.mark.parametrize("cover", [False, True])
def test_the_certificate_comes_close_to_the_relaxations_optimum(cover):
    n, values = 22, tp.streams.correlated(22, 40, cover=cover, dtype=torch.float64).tensor().numpy()
    rows, x = values[np.isfinite(values).any(1)], cp.Variable((n, n), nonneg=True)
    picks = [cp.Variable((int(np.isfinite(row).sum()), n), nonneg=True) for row in rows]
    cost, constraints = 0, [x.sum(0) == 1, x.sum(1) == 1]
    for row, z in zip(rows, picks, strict=True):
        cost += cp.sum(cp.multiply(row[np.isfinite(row), None] + np.arange(1, n + 1), z)) / len(rows)
        constraints += [z <= x[np.isfinite(row)], z.sum() == 1]
    optimum, found = (
        cp.Problem(cp.Minimize(cost), constraints).solve("SCIPY"),
        tp.hindsight(values, time_limit=0),
    )
    assert 0.97 * optimum < found.lower <= optimum + 1e-7 <= found.upper + 2e-7


def test_batches_varying_k_and_rounds_with_no_selection():
    values = torch.tensor([[[0, 5, 9.0], [9, 0, 0]], [[math.inf] * 3] * 2])
    found = tp.hindsight(values, select=[1, 2])
    assert found.upper[0] == 2
    assert found.order[0, 0] == 0
    assert found.upper[1].isnan()
    assert not found.exact[1]


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_the_bound_on_a_few_marks_stays_below_every_order(kind, cover, monkeypatch):
    monkeypatch.setattr(best_order, "exact_order", lambda scenarios: None)
    monkeypatch.setattr(certificate, "EVERY_POSITION", 0)
    monkeypatch.setattr(certificate, "_GROWTH", 3)
    assert certificate.marks(7).times.tolist() == [1, 3, 7]
    select, rank_of = constraint(kind, 7)
    for seed in range(2):
        values = random_values(np.random.default_rng(seed), (9, 7), cover, 0.7 if kind == "one" else 0.3)
        best = brute_force(values, rank_of, "partially-adaptive")[0]
        assert 0.6 * best < tp.hindsight(values, select, time_limit=0).lower <= best + 1e-9


def test_the_dual_value_of_the_assignment_is_valid_and_close():
    rng, timeline = np.random.default_rng(0), certificate.marks(400)
    levels = np.exp(rng.uniform(0, 6, (400, 3, 1)))
    slopes = -(rng.random((400, 3, 1)) * np.maximum(levels - timeline.times.numpy(), 0)).sum(1)
    exact = ot.emd2(np.ones(400), timeline.widths.numpy(), slopes - slopes.min()) + 400 * slopes.min()
    assert 1.002 * exact < certificate.least_total(torch.tensor(slopes), timeline) <= exact + 1e-6


def sparse_baskets(n, rounds, size, seed=0):
    rng = np.random.default_rng(seed)
    chances = 1 / np.arange(1, n + 1) ** 0.6
    return tp.Baskets([rng.choice(n, 1 + rng.poisson(size), p=chances / chances.sum()) for _ in range(rounds)], n)


@pytest.mark.parametrize("select", [1, 2, [1, 2, 3] * 20], ids=["one", "k", "varying"])
def test_sparse_rounds_give_what_dense_ones_do(select):
    data = take(sparse_baskets(90, 60, 4), select)
    sparse, dense = Covers.of(data.source, 0, data.constraint), Scenarios.of(data, 0)[0]
    order = torch.randperm(sparse.n, generator=torch.Generator().manual_seed(0))
    whole = sparse.whole_order(order, 90)
    assert sparse.order_cost(order) == pytest.approx(dense.order_cost(whole))
    for place in (0, 7, sparse.n - 1):
        costs = [
            s.insertion_costs(o[o != o[place]], o[place : place + 1]) for s, o in ((sparse, order), (dense, whole))
        ]
        assert torch.allclose(costs[0], costs[1][: sparse.n])


def test_thousands_of_boxes_get_close_bounds_and_no_dense_table(monkeypatch):
    baskets = sparse_baskets(3000, 300, 5)
    monkeypatch.setattr(benchmarks, "Scenarios", None)
    found = tp.hindsight(baskets)
    assert found.lower <= found.upper <= 1.5 * found.lower
    assert float(found.upper) == pytest.approx(float(1 + baskets.tensor()[:, found.order].argmin(-1).double().mean()))
