import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from oracles import KINDS, brute_force, constraint, order_costs, random_values

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.offline import benchmarks
from torchpandora.offline.lower import fractional
from torchpandora.offline.lower.assignment import most_gained
from torchpandora.offline.lower.covers import Covers
from torchpandora.problem.intake import take


@pytest.mark.parametrize("against", ["partially-adaptive", "non-adaptive"])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_agrees_with_brute_force(kind, cover, against, never_enumerate):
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
    never_enumerate()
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
def test_unequal_costs_and_absent_boxes_agree_with_brute_force(kind, costs, cover, against, never_enumerate):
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
    never_enumerate()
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
def test_the_bound_on_a_few_marks_stays_below_every_order(kind, cover, monkeypatch, never_enumerate):
    never_enumerate()
    monkeypatch.setattr(fractional, "MARKS", 3)
    assert fractional.position_marks(7, torch.device("cpu")).times.tolist() == [1, 3, 7]
    select, rank_of = constraint(kind, 7)
    for seed in range(2):
        values = random_values(np.random.default_rng(seed), (9, 7), cover, 0.7 if kind == "one" else 0.3)
        best = brute_force(values, rank_of, "partially-adaptive")[0]
        assert 0.6 * best < tp.hindsight(values, select, time_limit=0).lower <= best + 1e-9


def test_the_dual_value_of_the_assignment_is_valid_and_close(backend, device, compiled):
    rng, timeline = np.random.default_rng(0), fractional.position_marks(400, torch.device("cpu"))
    levels = np.exp(rng.uniform(0, 6, (400, 3, 1)))
    slopes = -(rng.random((400, 3, 1)) * np.maximum(levels - timeline.times.numpy(), 0)).sum(1)
    exact = ot.emd2(np.ones(400), timeline.widths.numpy(), slopes - slopes.min()) + 400 * slopes.min()
    given = -torch.tensor(slopes)[None], torch.ones(1, 400).double(), timeline.widths, torch.tensor([-exact / 10])
    assert 1.002 * exact < -float(most_gained(*(part.to(device) for part in given), Backend(backend))) <= exact + 1e-6


def sparse_baskets(n, rounds, size, seed=0):
    rng = np.random.default_rng(seed)
    chances = 1 / np.arange(1, n + 1) ** 0.6
    return tp.Baskets([rng.choice(n, 1 + rng.poisson(size), p=chances / chances.sum()) for _ in range(rounds)], n)


@pytest.mark.parametrize("select", [1, 2, [1, 2, 3] * 20], ids=["one", "k", "varying"])
def test_sparse_rounds_score_every_place_of_a_box_as_playing_the_order_does(select):
    baskets = sparse_baskets(90, 60, 4)
    data, values = take(baskets, select), baskets.tensor().numpy()
    sparse = Covers.of(data.source, 0, data.constraint)
    order = np.random.default_rng(0).permutation(sparse.n)
    for place in (0, 7, sparse.n - 1):
        rest = np.delete(order, place)
        orders = [sparse.used[np.insert(rest, to, order[place])] for to in range(sparse.n)]
        expected = [order_costs(values, own, np.broadcast_to(select, 60)) for own in orders]
        found = sparse.insertion_costs(torch.tensor(rest), torch.tensor(order[place : place + 1]))
        assert found.tolist() == pytest.approx([costs[np.isfinite(costs)].mean() for costs in expected])


def test_thousands_of_boxes_get_close_bounds_and_no_dense_table(monkeypatch):
    baskets = sparse_baskets(3000, 300, 5)
    monkeypatch.setattr(benchmarks, "improve", None)
    monkeypatch.setattr(benchmarks, "certify", None)
    found = tp.hindsight(baskets)
    assert found.lower <= found.upper <= 1.5 * found.lower
    assert float(found.upper) == pytest.approx(float(1 + baskets.tensor()[:, found.order].argmin(-1).double().mean()))
