import itertools
import math

import numpy as np
import pytest
import torch
from oracles import KINDS, constraint, price, random_values, subsets

import torchpandora as tp
from torchpandora.offline import best_order, best_set


def brute_force(values, rank_of, against):
    n = values.shape[1]
    rows = [row for row in values if price(row, range(n), rank_of) < math.inf]
    total = {s: np.array([len(s) + price(row, s, rank_of) for row in rows]) for s in subsets(n)}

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
    (select, rank_of), values = constraint(kind, n), random_values(np.random.default_rng(1), (9, n), cover, 0.6 if kind == "one" else 0.3)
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


@pytest.mark.parametrize("cover", [False, True])
def test_bounds_are_close_on_an_instance_too_large_to_solve(cover):
    found = tp.hindsight(tp.streams.correlated(40, 600, cover=cover), time_limit=0)
    assert not found.exact
    assert 0.95 * found.upper < found.lower < found.upper


def test_batches_varying_k_and_rounds_with_no_selection():
    values = torch.tensor([[[0, 5, 9.0], [9, 0, 0]], [[math.inf] * 3] * 2])
    found = tp.hindsight(values, select=[1, 2])
    assert found.upper[0] == 2
    assert found.order[0, 0] == 0
    assert found.upper[1].isnan()
    assert not found.exact[1]
