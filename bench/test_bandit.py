"""What the default pays with bandit feedback on values, with a very dear box, and with features that repeat."""

import numpy as np
import pytest
import torch
from inputs import CORPUS, FILES, corpus_case, families
from oracles import QUANTILES, independent_boxes
from plain_rules import ridge

import torchpandora as tp

HORIZONS = [1000, 2000, 4000, 8000, 16_000, 32_000]


def mean_cost(values, **options):
    return float(tp.simulate(values, **options).mean_cost.double().mean())


@pytest.mark.parametrize("n", [8, 32])
@pytest.mark.parametrize("kind", QUANTILES)
def test_cost_above_the_optimum_on_independent_boxes(benchmark, row, kind, n):
    """16 instances. The exponent is of that mean excess in the horizon."""
    values, optimum = independent_boxes(kind, n, HORIZONS[-1], 16)

    def excess(policy):
        above = tp.simulate(values, policy=policy, feedback="bandit").cost.double() - optimum
        return [float(above[:, :rounds].mean()) for rounds in HORIZONS]

    auto, named = benchmark.pedantic(lambda: [excess("auto"), excess("optimistic-weitzman")])
    exponent = np.polyfit(np.log(HORIZONS), np.log(named), 1)[0]
    row(auto=auto[-1], optimistic_weitzman=named[-1], its_exponent=exponent)
    assert auto[-1] <= {8: 0.06, 32: 0.12}[n] and exponent <= -0.45


@pytest.mark.parametrize("stream", ["independent", "correlated", "drifting", "switching"])
def test_bandit_over_full_feedback_on_8000_rounds(benchmark, row, stream):
    values = getattr(tp.streams, stream)(16, 8000, instances=16).tensor()
    bandit, full = benchmark.pedantic(lambda: [mean_cost(values, feedback=own) for own in ("bandit", "full")])
    row(ratio=bandit / full)
    assert bandit <= (1.4 if stream in ("drifting", "switching") else 1.02) * full


@pytest.mark.parametrize("name", FILES)
def test_the_default_and_the_published_rivals_with_bandit_feedback(benchmark, row, data, name):
    opening_cost, options = FILES[name]
    table = tp.read(data / name, **options)
    given = {"opening_cost": opening_cost, "feedback": "bandit", "replicas": 256 if table.values.shape[0] < 300 else 8}
    policies = "auto", "optimistic-weitzman", "online-greedy"
    costs = benchmark.pedantic(lambda: {own: mean_cost(table, policy=own, **given) / opening_cost for own in policies})
    row(**costs)
    assert costs["auto"] <= 1.15 * min(costs.values())


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("n", [3, 8, 40])
def test_cost_with_one_very_dear_box_over_that_without(benchmark, row, n, feedback):
    """300 rounds of uniform values under 10."""
    values = 10 * torch.rand(16, 300, 1 + n, generator=torch.Generator().manual_seed(0))
    without = mean_cost(values[..., 1:], feedback=feedback)
    ratios = benchmark.pedantic(
        lambda: {
            f"{cost:.0e}": mean_cost(values, opening_cost=[cost] + [1] * n, feedback=feedback) / without
            for cost in (1e3, 1e6, 1e9)
        }
    )
    row(**ratios)
    assert max(ratios.values()) <= 1.1


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_cases_own_features_over_none(benchmark, row, data, feedback):
    """The mean of 16 random orders of the rounds."""

    def ratio(name):
        given, rng = corpus_case(data, name, "features"), np.random.default_rng(0)
        orders = np.stack([rng.permutation(len(given["values"])) for _ in range(16)])
        given = {key: own[orders] for key, own in given.items()} | {"feedback": feedback}
        return mean_cost(**given) / mean_cost(**given | {"features": None})

    ratios = benchmark.pedantic(lambda: {name: ratio(name) for name in CORPUS})
    row(**ratios)
    assert max(ratios.values()) <= 1.1


@pytest.mark.parametrize(
    "case",
    [
        (4, 6, 2000, 100, 1.5),
        (8, 8, 3000, 1000, 2),
        (12, 12, 3000, 60, 1),
        (6, 5, 6000, 2400, 3),
        (20, 8, 4000, 300, 2),
    ],
    ids=lambda case: "{} families, {} solvers, {} rounds, timeout {}".format(*case),
)
def test_bandit_play_on_families_over_the_ridge_rule(benchmark, row, case):
    """The rule is refitted in every round."""
    useful, costs, features = families(*case)
    given = {"opening_cost": costs, "features": features, "feedback": "bandit"}
    ours = benchmark.pedantic(lambda: mean_cost(np.where(useful, 0, np.inf), **given))
    theirs = {noise: ridge(useful, costs, features, True, noise)[useful.any(-1)].mean() for noise in (0, 0.3, 1)}
    row(**{f"noise {noise}": ours / cost for noise, cost in theirs.items()})
    assert ours <= 1.15 * theirs[0.3]
