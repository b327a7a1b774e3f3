import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import constraint, price, random_values

import torchpandora as tp
from torchpandora.offline.upper.best_stop import fit_limits
from torchpandora.simulation.result import origin


def benchmark_of(result):
    return result.mean_cost - result.regret("playable")[..., -1]


def played(values, order, limits, rank_of, charges):
    """The mean cost of the solvable rounds, when each search sees only what it opens."""
    costs = []
    for row, own in zip(values, np.broadcast_to(charges, values.shape), strict=True):
        ends = (j for j in range(1, len(order)) if price(row, order[:j], rank_of) <= min(limits[j - 1], 1e300))
        opened = order[: next(ends, len(order))]
        costs.append(own[opened].sum() + price(row, opened, rank_of))
    return np.mean([cost for cost in costs if cost < math.inf])


@given(st.integers(0, 999), st.sampled_from(["one", "k", "partition", "graphic"]), st.sampled_from([(), (6,), (40, 6)]))
def test_the_benchmark_is_what_an_order_with_limits_pays(seed, kind, shape):
    rng, (select, rank_of) = np.random.default_rng(seed), constraint(kind, 6)
    values, charges = 3 * random_values(rng, (40, 6), infinite=0.1), rng.uniform(0.2, 2, shape).tolist()
    result = tp.simulate(values, select=select, opening_cost=charges, policy="random")
    order, _, limits = origin(result).benchmark.playable
    expected = played(values, order[0].tolist(), limits[0].tolist(), rank_of, np.array(charges))
    assert float(benchmark_of(result)) == pytest.approx(expected)
    assert expected >= result.hindsight.lower - 1e-9


def test_it_is_near_the_best_of_all_orders_and_limits():
    ratios = []
    for seed in range(12):
        values = np.random.default_rng(seed).choice([0, 2, 4, 7.0], (25, 3), p=[0.2, 0.3, 0.2, 0.3])
        plans = itertools.product(itertools.permutations(range(3)), itertools.product([-1, 0, 2, 4, 7], repeat=2))
        best = min(played(values, list(order), limits, lambda s: min(1, len(s)), 1) for order, limits in plans)
        ratios.append(float(benchmark_of(tp.simulate(values, policy="random"))) / best)
    assert min(ratios) == pytest.approx(1) and np.mean(ratios) < 1.01


@pytest.mark.parametrize("seed", range(5))
def test_no_single_limit_can_be_improved_though_a_poor_box_hides_a_good_one(seed):
    values = np.random.default_rng(seed).uniform(0, 1, (60, 4)) * [20, 200, 200, 4]
    prices = torch.tensor(np.minimum.accumulate(values, 1).T[None])
    limits = fit_limits(prices, prices + torch.arange(1, 5)[:, None], torch.ones(1, 60, dtype=torch.bool))[0].tolist()

    def cost(limits):
        return played(values, [0, 1, 2, 3], limits, lambda boxes: min(1, len(boxes)), 1)

    for step in range(3):
        others = ([*limits[:step], limit, *limits[step + 1 :]] for limit in prices[0, step].tolist())
        assert cost(limits) <= min(map(cost, others)) + 1e-9


def test_on_independent_boxes_it_is_weitzmans_optimum():
    """Values uniform on (0, 50) have the reservation value 10, and the best search pays E max(10, least value)."""
    result = tp.simulate(tp.streams.custom(6, 40_000, torch.distributions.Uniform(0, 50)), policy="random")
    assert float(benchmark_of(result)) == pytest.approx(10 + 50 * 0.8**7 / 7, rel=0.01)
    assert result.hindsight.upper < 0.95 * benchmark_of(result)


def test_it_is_never_worse_than_the_upper_bounds_order_with_a_fitted_stop():
    values = tp.streams.correlated(12, 40, instances=64, dtype=torch.float64).tensor()
    result = tp.simulate(values, policy="random")
    plan = tp.fit_plan(values, order=result.hindsight.order)
    assert (result.regret("playable")[:, -1] >= result.regret(plan)[:, -1] - 1e-9).all()


def test_in_set_cover_and_for_a_set_it_is_the_upper_bound():
    cover = tp.simulate(tp.streams.planted(10, 200, instances=2))
    fixed = tp.simulate(tp.streams.correlated(6, 200), against="non-adaptive")
    for result in cover, fixed:
        assert torch.equal(result.regret("playable"), result.regret("upper"))


def test_an_instances_benchmark_does_not_depend_on_its_batch_or_the_back_end(backend, device):
    values = tp.streams.correlated(9, 150, instances=3, dtype=torch.float64).tensor()
    values[1] = torch.zeros_like(values[1]).where(values[1] < 5, math.inf)
    together = benchmark_of(tp.simulate(values.to(device), policy="random", backend=backend, checkpoints=3))
    alone = [float(benchmark_of(tp.simulate(own, policy="random"))) for own in values]
    assert together.tolist() == pytest.approx(alone, rel=0.01 if backend == "triton" else 1e-9)


@pytest.mark.parametrize("stream", ["independent", "correlated"])
def test_the_default_policys_playable_regret_falls_to_0_where_its_regret_cannot(stream):
    short, long = (tp.simulate(getattr(tp.streams, stream)(8, rounds, instances=8)) for rounds in (1000, 16000))
    regrets = [float(result.regret("playable")[:, -1].mean()) for result in (short, long)]
    assert 0 < regrets[1] < 16**-0.4 * regrets[0]
    assert long.regret()[:, -1].mean() > 5 * regrets[1]
