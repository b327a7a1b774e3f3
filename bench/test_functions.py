"""Rounding, stopping and paid cost as functions. Times are processor time on one thread."""

import math

import numpy as np
import pytest
import torch
from inputs import CORPUS, corpus_case
from own_code import OptimisticFTRL
from processes import measure

import torchpandora as tp
from torchpandora.examples.learn_from_features import train

SAMPLES = 4096
TIMED = """
import time
torch.set_num_threads(1)
times = []
for _ in range(6):
    start = time.process_time()
    tp.simulate(values, **options)
    times.append(time.process_time() - start)
answer = min(times)
"""


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize(("n", "select"), [(16, 1), (16, 3), (64, 1), (256, 1)])
def test_time_of_a_sample_over_that_of_the_last_release(race_on_one_thread, row, last_release, n, select, cover):
    """4,096 samples a round. The functions are set against the release's `poisson`."""
    values = tp.streams.correlated(n, 6400 // n, instances=2, cover=cover).tensor()
    options = [{"policy": policy, "select": select, "samples": SAMPLES} for policy in ("poisson", "auto")]
    x = tp.simulate(values, policy="poisson", select=select).x[:, None]
    (poisson, auto, expected), _ = race_on_one_thread(
        *(lambda own=own: tp.simulate(values, **own) for own in options),
        lambda: tp.expected_cost(x, values, select, samples=SAMPLES),
    )
    before = [last_release(TIMED, values=values, options=own) for own in options]
    row(poisson=poisson / before[0], auto=auto / before[1], expected_cost=expected / before[0])


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("policy", ["poisson", "auto"])
def test_time_of_a_sample(race_on_one_thread, row, policy, cover):
    """4,096 samples a round, of 16 boxes."""
    values = tp.streams.correlated(16, 400, instances=2, cover=cover).tensor()
    (seconds,), _ = race_on_one_thread(lambda: tp.simulate(values, policy=policy, samples=SAMPLES))
    row(ns=1e9 * seconds / 800 / SAMPLES)


def by_hand(x, values, samples):
    """The arrivals by the rate at each half position, a sort, and the balanced stop, in plain torch."""
    n = values.shape[-1]
    rates = (x.cumsum(-1) / torch.arange(1, n + 1)).cumsum(-1).mul(2).expand(len(values), n, n).contiguous()
    arrivals = 2 + 2 * torch.searchsorted(rates, torch.empty(len(values), n, samples).exponential_()).mT
    times, order = arrivals.sort(-1)
    prices = values[:, None].expand(order.shape).gather(-1, order).cummin(-1).values
    last = (prices <= torch.nn.functional.pad(times[..., 1:] - 1.0, (0, 1), value=math.inf)).byte().argmax(-1, True)
    return (last + 1 + prices.gather(-1, last)).mean((1, 2))


@pytest.mark.parametrize("n", [16, 64])
def test_expected_cost_against_plain_torch(race_on_one_thread, row, n):
    """The peer rounds the arrivals to whole positions, which saves it their inversion, and has no gradient."""
    values = tp.streams.correlated(n, 64).tensor()
    x = tp.simulate(values, policy="poisson").x.requires_grad_()
    (ours, with_gradient, plans, plain), _ = race_on_one_thread(
        lambda: tp.expected_cost(x.detach(), values, samples=SAMPLES),
        lambda: tp.expected_cost(x, values, samples=SAMPLES).sum().backward(),
        lambda: tp.play(tp.sample_plans(x.detach().expand(64, n, n), SAMPLES), values).cost.mean(0),
        lambda: by_hand(x.detach(), values, SAMPLES),
    )
    row(speedup=plain / ours, with_the_gradient=plain / with_gradient, sample_plans_and_play=plain / plans)


def gather_cummin_argmax(plan, values):
    prices = values[:, plan.order].cummin(-1).values
    last = ((prices <= plan.limits) & (prices < math.inf)).byte().argmax(-1, keepdim=True)
    return (last + 1 + prices.gather(-1, last))[:, 0]


@pytest.mark.parametrize("cover", [False, True])
def test_one_plan_on_a_million_scenarios_of_32_boxes(race_on_one_thread, row, cover):
    setup = f"values = tp.streams.correlated(32, 10**6, cover={cover}).tensor(); plan = tp.fit_plan(values[:2000])"
    exec(setup, names := {"tp": tp})
    plan, values = names["plan"], names["values"]
    (ours, plain), (paid, costs) = race_on_one_thread(
        lambda: tp.play(plan, values), lambda: gather_cummin_argmax(plan, values)
    )
    assert torch.equal(paid.cost, costs)
    added = measure("tp.play(plan, values)", f"{setup}; tp.play(plan, values[:99]); reset_peak()")[2]
    row(speedup=plain / ours, memory_over_the_values=added * 2**20 / values.nbytes)


def test_optimistic_ftrl_over_poisson(race_on_one_thread, row):
    values = tp.streams.correlated(16, 300, instances=1024).tensor()
    (ours, poisson), (optimistic, plain) = race_on_one_thread(
        lambda: tp.simulate(values, policy=OptimisticFTRL), lambda: tp.simulate(values, policy="poisson"), rounds=3
    )
    row(time_ratio=ours / poisson, cost_ratio=float(optimistic.mean_cost.mean() / plain.mean_cost.mean()))


def cases(data):
    for name in CORPUS:
        given = corpus_case(data, name, "features")
        yield name, *(torch.tensor(given[key]).double() for key in ("values", "opening_cost", "features"))
    table = tp.read(data / "sat12-runtime.csv", features=data / "sat12-features.csv")
    yield "sat12", table.values, torch.full_like(table.values, 10), torch.as_tensor(table.features)


def test_the_example_network_over_auto_on_a_held_out_quarter(benchmark, row, data):
    """Each quarter is held out in turn. `auto` is fitted to the rest with its features, and then learns no more."""

    def ratio(values, costs, features):
        paid = np.zeros(2)
        for quarter in range(4):
            held = torch.arange(len(values)) * 4 // len(values) == quarter
            plans = train(features[~held], values[~held], costs[~held], seed=quarter)(features[held])
            fixed = bool((costs == costs[0, 0]).all())
            rest, own = (
                {"features": features[some], "opening_cost": None if fixed else costs[some]} for some in (~held, held)
            )
            auto = tp.Learner(values.shape[1], opening_cost=float(costs[0, 0]) if fixed else 1.0, dtype=torch.float64)
            theirs = auto.fit(values[~held], **rest)(values[held], learn=False, **own).cost
            ours = tp.play(plans, values[held], opening_cost=costs[held]).cost
            paid += [float(cost[theirs.isfinite()].sum()) for cost in (ours, theirs)]
        return float(paid[0] / paid[1])

    ratios = benchmark.pedantic(lambda: {name: ratio(*case) for name, *case in cases(data)})
    for name, found in ratios.items():
        row(case=name, ratio=found)
    row(case="the corpus, geometric mean", ratio=math.exp(np.log([ratios[name] for name in CORPUS]).mean()))
    row(case="all, geometric mean", ratio=(overall := math.exp(np.log(list(ratios.values())).mean())))
    assert overall <= 1
