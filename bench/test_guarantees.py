"""The measured column of docs/guarantees.md: the worst ratios that a seeded search finds, and the fitted rates."""

import math
from pathlib import Path

import numpy as np
import pytest
from factors import exact_ski_rental_cost, hard_cases, search_worst, search_worst_with_costs
from oracles import constraint, non_adaptive_lp, random_x

import torchpandora as tp

ROUNDINGS = {
    "poisson": ("poisson", 96, 1, False),
    "poisson-slots": ("poisson", 256, 1, False, "auto"),
    "kernel-k-slots": ("kernel", 96, 3, True, "auto"),
    "paper-one-box": ("paper", 96, 1, False),
    "paper-set-cover": ("paper", 96, 1, True),
    "paper-k": ("paper", 24, 3, True),
    "paper-matroid": ("paper", 24, tp.PartitionMatroid([box % 3 for box in range(24)]), True),
    "kernel-k": ("kernel", 64, 3, True),
}


@pytest.mark.parametrize("name", ROUNDINGS)
def test_worst_ratio_of_a_rounding(benchmark, row, name):
    row(ratio=benchmark.pedantic(search_worst, ROUNDINGS[name], {"generations": 20}))


@pytest.mark.parametrize(("rounding", "select"), [("poisson", 1), ("paper", 1), ("paper", 3)])
def test_worst_ratio_with_costs_that_differ_by_1000_times(benchmark, row, rounding, select):
    searches = [(n, seed) for n in (8, 24) for seed in (0, 1)]
    found = benchmark.pedantic(
        lambda: [search_worst_with_costs(rounding, n, 1000, select, seed=s) for n, s in searches]
    )
    row(ratio=max(found))


def test_worst_ratio_of_ski_rental(benchmark, row):
    def ratio(price, wait):
        return exact_ski_rental_cost([price] * wait + [0]) / min(1 + price, wait + 1)

    row(ratio=benchmark.pedantic(lambda: max(ratio(p, wait) for p in (5, 50, 500) for wait in (1, p // 2, p, 3 * p))))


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


def test_the_bundled_study(benchmark, row, tmp_path):
    study = benchmark.pedantic(tp.study, (Path(tp.__file__).parent / "examples" / "paper.toml", tmp_path))
    for cell in {(cell["data"], cell["policy"]): cell for cell in study.summary.to_pylist()}.values():
        row(**{name: cell[name] for name in ("data", "policy", "ratio", "exponent", "relaxed_exponent")})
