"""Every kind of data, constraint and feedback."""

import math

import pytest
import torch
from oracles import constraint, price

import torchpandora as tp

MODES = {"full": {}, "bandit": {"feedback": "bandit"}, "non-adaptive": {"against": "non-adaptive"}}


def learnable(n, rounds, instances, cover):
    """The last three boxes are good, and the rest almost never."""
    draws = torch.rand(instances, rounds, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    good = (torch.arange(n) >= n - 3) | (draws < 0.02)
    return torch.zeros_like(draws).where(good, math.inf) if cover else draws + 30 * ~good


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["one", "k", "partition", "graphic", "linear", "oracle"])
@pytest.mark.parametrize("cover", [True, False])
def test_selections_are_feasible_and_costs_replay(cover, kind, mode):
    select, rank_of = constraint(kind, 6)
    values = tp.streams.independent(6, 7, instances=2, dtype=torch.float64).tensor()
    values = (values * (not cover)).where(values < 40, math.inf)
    values[:, 3] = math.inf
    result = tp.simulate(values, select=select, opening_cost=2, policy="paper", trace=True, **MODES[mode])
    fields = values, result.orders, result.opened, result.selected, result.cost, result.explored
    for row, order, opened, selected, cost, explored in zip(*(f.flatten(0, 1).tolist() for f in fields), strict=True):
        chosen, seen = [box for box in range(6) if selected[box]], order[: int(opened)]
        assert sorted(order) == list(range(6))
        assert cost == pytest.approx(2 * opened + price(row, seen, rank_of))
        assert math.isfinite(cost) == math.isfinite(price(row, range(6), rank_of))
        assert opened == 6 or (math.isfinite(cost) and not explored)
        if math.isfinite(cost):
            assert set(chosen) <= set(seen)
            assert rank_of(chosen) == len(chosen) == rank_of(range(6))
            assert cost == pytest.approx(2 * opened + sum(row[box] for box in chosen))
    assert (result.unsolvable_rounds >= 1).all()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["one", "k", "matroid"])
@pytest.mark.parametrize("cover", [True, False])
def test_regret_falls_where_not_learning_would_not(cover, kind, mode):
    n = 12
    select = {"one": 1, "k": 2, "matroid": tp.PartitionMatroid([box % 2 for box in range(n)])}[kind]
    short, long = (4, 100) if mode == "full" else (16, 400)

    def regret(rounds, **options):
        # The scenario-aware cost leaves out the stop's constant factor, but not the price of exploring.
        result = tp.simulate(learnable(n, rounds, 3, cover), select=select, **options)
        paid = result.cost.where(result.explored | result.mistakes, result.scenario_aware_cost)
        return float((paid.mean(-1) - result.hindsight.upper).mean())

    options = MODES[mode] | ({} if mode == "non-adaptive" else {"policy": "cumulative"})
    early, late = regret(short, **options), regret(long, **options)
    assert late < 0.55 * early
    if mode == "full":
        assert regret(long, policy="random") > 0.55 * regret(short, policy="random") > late


def test_k_may_vary_by_round():
    values, k = learnable(8, 60, 2, False), torch.arange(60) % 3 + 1
    for policy in ("auto", "paper"):
        result = tp.simulate(values, select=k, policy=policy, trace=True)
        assert torch.equal(result.selected.sum(-1), k.expand(2, -1))
        assert torch.allclose(result.cost, result.opened + (values * result.selected).sum(-1))
        assert result.opened[:, 30:].mean() < 4


def test_the_papers_bandit_explores_once_an_interval_and_pays_for_it():
    result = tp.simulate(learnable(8, 120, 4, True), policy="poisson", feedback="bandit", interval=10)
    assert (result.explored.view(4, 12, 10).sum(-1) == 1).all()
    assert (result.cost[result.explored] == 8).all()
    assert result.relaxed_cost[~result.explored].isnan().all()


@pytest.mark.parametrize("solver", ["interior", pytest.param("ellipsoid", marks=pytest.mark.slow)])
def test_mistakes_are_counted_and_die_out(solver):
    values = tp.streams.planted(6, 400, size=2, noise=0, instances=2).tensor()
    result = tp.simulate(values, against="non-adaptive", solver=solver)
    assert result.mistakes[:, :200].sum() > 0
    assert result.mistakes[:, 300:].sum() == 0
    assert result.opened[:, 300:][~result.explored[:, 300:]].max() == 2
    assert 0.02 < result.explored.float().mean() < 0.08


@pytest.mark.parametrize("kind", ["one", "k"])
def test_the_exact_update_minimises_losses_plus_entropy(kind):
    select, values = constraint(kind, 5).select, learnable(5, 3, 1, False)[0]
    x = tp.simulate(values, select=select, policy="poisson", update="exact", step_size=0.5, tol=1e-8).x
    linearised = tp.simulate(values, select=select, policy="poisson", step_size=0.5, tol=1e-8).x

    def objective(y):
        return float(0.5 * tp.relaxed_cost(y, values, select, gap=1e-5).sum() + torch.xlogy(y, y).sum())

    nearby = tp.sinkhorn(x.log() + 0.2 * torch.randn(20, 5, 5, generator=torch.Generator().manual_seed(0)))
    assert objective(x) < min(objective(linearised), *map(objective, nearby))
