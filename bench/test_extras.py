"""What the default policy pays with costs, absent boxes, features, advice and bandit feedback, over 8 seeds."""

import dataclasses
import json
import math

import numpy as np
import plain_rules
import pytest
import short
import torch
from inputs import AS_HISTORY, FILES, HISTORY
from processes import command

import torchpandora as tp

FEATURES = {"sat12-runtime.csv": "sat12-features.csv", "sat11-hand-runs.arff": "sat11-hand-features.arff"}


def mean_cost(values, replicas=8, **options):
    return float(tp.simulate(values, replicas=replicas, **options).mean_cost.mean())


def problem(data, name, cover, **more):
    """A table and its opening cost. As set cover, any finite value is useful."""
    opening_cost, options = FILES[name]
    table = tp.read(data / name, **options, **more)
    if cover and torch.is_tensor(table.values):
        return dataclasses.replace(
            table, values=torch.zeros_like(table.values).where(table.values.isfinite(), math.inf)
        ), 1
    return table, opening_cost


@pytest.mark.parametrize("name", ["dune-tests.csv", "iofrol-tests.csv"])
def test_time_to_the_first_failure(benchmark, row, data, name):
    done = benchmark.pedantic(command, ("run", data / name, *AS_HISTORY.split(), "--replicas", 8, "--json"))
    answer = json.loads(done.stdout)
    table = tp.read(data / name, **HISTORY)
    failed, present = (table.values == 0).numpy(), table.available.numpy()
    paid = plain_rules.rules_of_a_test_suite(failed, table.opening_cost.numpy(), present)
    rules = {rule: float(own[(failed & present).any(-1)].mean()) for rule, own in paid.items()}
    row(
        auto=answer["mean_cost"],
        random=answer["random_order_cost"],
        **{k: answer["hindsight"][k] for k in ("lower", "upper")},
        **rules,
    )
    assert answer["mean_cost"] <= min(rules.values())


@pytest.mark.parametrize("cover", [True, False], ids=["cover", "values"])
@pytest.mark.parametrize("name", FEATURES)
def test_features(benchmark, row, data, name, cover):
    table, unit = problem(data, name, cover, features=data / FEATURES[name])
    tables = {"with_them": table, "without": dataclasses.replace(table, features=None)}
    costs = benchmark.pedantic(lambda: {key: mean_cost(one, opening_cost=unit) / unit for key, one in tables.items()})
    row(**costs)
    assert costs["with_them"] < costs["without"]


@pytest.mark.parametrize("cover", [True, False], ids=["cover", "values"])
def test_useless_and_perfect_extras(benchmark, row, cover):
    values = tp.streams.correlated(32, 2000, cover=cover).tensor()
    noise, scores = torch.randn(2000, 20, generator=torch.Generator().manual_seed(0)), -values.clamp(max=1e9)
    plain, followed = benchmark.pedantic(lambda: (mean_cost(values), mean_cost(values, advice=scores, policy="advice")))
    ratios = {
        "noise_over_none": mean_cost(values, features=noise) / plain,
        "worst_advice_over_none": mean_cost(values, advice=-scores) / plain,
        "perfect_advice_over_following_it": mean_cost(values, advice=scores) / followed,
    }
    row(**ratios)
    assert max(ratios.values()) <= 1.02


@pytest.mark.parametrize(("name", "cover"), [*((name, False) for name in FILES), *((name, True) for name in FEATURES)])
def test_bandit_feedback(benchmark, row, data, name, cover):
    table, unit = problem(data, name, cover)

    def run():
        policies = "auto", "poisson", "random"
        replicas = 256 if table.values.shape[0] < 300 else 8  # a short file's cost varies much with the seed
        return {p: mean_cost(table, replicas, opening_cost=unit, feedback="bandit", policy=p) / unit for p in policies}

    row(**(costs := benchmark.pedantic(run)))
    assert costs["auto"] == min(costs.values())


def test_short_files(benchmark, row, data):
    """`auto` over the best named policy, on resamples and column subsets of the files."""

    def ratio(values):
        return mean_cost(values) / min(
            mean_cost(values, policy=p) for p in tp.POLICIES[1:] if p not in ("ogd", "neighbours", "advice")
        )

    cases = [values for seed in (2, 3) for _, values in short.cases(data, 8, seed)]
    ratios, long = np.array(benchmark.pedantic(lambda: [*map(ratio, cases)])), np.array([len(v) >= 200 for v in cases])
    for rounds, some in (("under 200", ratios[~long]), ("200 to 1,000", ratios[long])):
        row(rounds=rounds, cases=len(some), mean=some.mean(), ninth_decile=np.quantile(some, 0.9), worst=some.max())
        assert some.mean() <= 1.02 and some.max() <= 1.25
