"""The measured column of docs/guarantees.md: the worst ratios that a seeded search finds, and the fitted rates."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from factors import exact_ski_rental_cost, hard_cases, search_worst, search_worst_with_costs
from oracles import constraint, non_adaptive_lp, random_x

import torchpandora as tp
from torchpandora.simulation.statistics import exponent
from torchpandora.stopping.play import settle
from torchpandora.stopping.ski_rental import ski_rental
from torchpandora.studies.summary import final_regrets
from torchpandora.studies.theory import rate_of

SKI_RENTAL = math.e / (math.e - 1)
ONE_BOX_RULE, K_BOX_RULE = 3 + 2 * math.sqrt(2), 123.25
# The factor that is claimed, and the arguments of the search. A matroid's O(log k) has no constant, so it is held to
# that of k boxes times ln k.
ROUNDINGS = {
    "poisson": (4, ("poisson", 96, 1, False)),
    "poisson-slots": (4.5, ("poisson", 256, 1, False, "auto")),
    "kernel-k-slots": (4.642 * 9 / 8, ("kernel", 96, 3, True, "auto")),
    "paper-one-box": (9.22, ("paper", 96, 1, False)),
    "paper-set-cover": (4, ("paper", 96, 1, True)),
    "paper-k": (K_BOX_RULE * SKI_RENTAL, ("paper", 24, 3, True)),
    "paper-matroid": (K_BOX_RULE * math.log(3), ("paper", 24, tp.PartitionMatroid([0, 1, 2] * 8), True)),
    "kernel-k": (4.642, ("kernel", 64, 3, True)),
}
# For the bundled study: the most for its cost over the benchmark's, or for its theorem's exponent.
STUDIED = {
    ("full-information rate", "poisson", "exponent"): -0.45,
    ("bandit rate", "cumulative", "exponent"): -0.3,
    ("one box", "paper", "ratio"): 9.22,
    ("one box", "poisson", "ratio"): 4,
    ("one box", "auto", "ratio"): 4,
    ("set cover", "paper", "ratio"): 4,
    ("set cover", "poisson", "ratio"): 4,
    ("set cover", "auto", "ratio"): 4,
    ("k boxes", "kernel", "ratio"): 4.642,
    ("non-adaptive", "paper", "ratio"): 2 * SKI_RENTAL,
}


@pytest.mark.parametrize("name", ROUNDINGS)
def test_worst_ratio_of_a_rounding(benchmark, row, name):
    factor, search = ROUNDINGS[name]
    row(ratio=(ratio := benchmark.pedantic(search_worst, search, {"generations": 20})))
    assert ratio <= factor


@pytest.mark.parametrize(("rounding", "select"), [("poisson", 1), ("paper", 1), ("paper", 3)])
def test_worst_ratio_with_costs_that_differ_by_1000_times(benchmark, row, rounding, select):
    searches = [(n, seed) for n in (8, 24) for seed in (0, 1)]
    found = benchmark.pedantic(
        lambda: [search_worst_with_costs(rounding, n, 1000, select, seed=s) for n, s in searches]
    )
    row(ratio=max(found))
    if rounding == "poisson":  # nothing is claimed for the paper's
        assert max(found) <= 4.5


def test_worst_ratio_of_ski_rental(benchmark, row):
    def ratio(price, wait):
        """The price stands still and then falls to 0. So one draw decides, and a fine grid gives its mean."""
        prices = torch.tensor([price] * wait + [0.0]).double().expand(4000, -1)
        draws = ((torch.arange(4000) + 0.5) / 4000)[:, None].expand_as(prices)
        costs = torch.ones_like(prices)
        mean = float(settle(prices, ski_rental(prices, draws, costs.cumsum(-1), costs), costs).cost.mean())
        assert mean == pytest.approx(exact_ski_rental_cost(prices[0].tolist()), abs=price / 4000)  # the grid's error
        return mean / min(1 + price, wait + 1)

    worst = benchmark.pedantic(lambda: max(ratio(p, wait) for p in (5, 50, 500) for wait in (1, p // 2, p, 3 * p)))
    row(ratio=worst)
    assert worst <= SKI_RENTAL


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_worst_ratio_of_the_papers_selection_rules(benchmark, row, kind):
    (select, rank_of), rng = constraint(kind, 7), np.random.default_rng(0)
    cases = [(random_x(rng, 7), 30 * rng.random(7) ** 4) for _ in range(6)]
    cases += list(zip(*(part[::7].numpy() for part in hard_cases(7, 3)), strict=True))

    def adaptive(x, values):
        return tp.reference.selection_cost(x, values, select, samples=100) / float(tp.relaxed_cost(x, values, select))

    def fixed(values):
        x = rng.uniform(0.2, 1, 7)
        relaxed = non_adaptive_lp(values[None], rank_of, fixed=x)
        return tp.reference.set_selection_cost(x, values, select, samples=100) / relaxed if relaxed < math.inf else 0

    order, chosen = benchmark.pedantic(lambda: np.nanmax([(adaptive(*case), fixed(case[1])) for case in cases], 0))
    row(partially_adaptive=float(order), non_adaptive=float(chosen))
    # Each is a mean of 100 samples, so the factor of 1 for one box gets a tenth for their noise.
    assert order <= (ONE_BOX_RULE if kind == "one" else K_BOX_RULE)
    assert chosen <= {"one": 1.1, "k": ONE_BOX_RULE, "graphic": ONE_BOX_RULE * math.log(7)}[kind]


def test_the_bundled_study(benchmark, row, tmp_path):
    study = benchmark.pedantic(tp.study, (Path(tp.__file__).parent / "examples" / "paper.toml", tmp_path))
    measured = {(cell["data"], cell["policy"], "ratio"): cell["ratio"] for cell in study.summary.to_pylist()}
    for family in study.families():
        if len(family) > 1 and (rate := rate_of(family, study.config)):
            cell = family[0][0]
            measured[cell["data"], cell["policy"], "exponent"] = exponent(*final_regrets(family, rate.regret))[0]
    for data, policy, figure in STUDIED:
        row(data=data, policy=policy, figure=figure, measured=measured[data, policy, figure])
    assert [key for key, most in STUDIED.items() if not measured[key] <= most] == []
