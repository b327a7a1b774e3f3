import math

import numpy as np
import pytest
import torch
from factors import exact_ski_rental_cost, hard_cases, ratios, search_worst, search_worst_with_costs
from hypothesis import given
from hypothesis import strategies as st
from oracles import constraint, non_adaptive_lp, random_x
from scipy.integrate import quad

import torchpandora as tp
from torchpandora.problem.randomness import instance_keys
from torchpandora.problem.timeline import positions_of
from torchpandora.rounding import paper
from torchpandora.rounding.poisson import arrival_times
from torchpandora.stopping.play import openings, settle
from torchpandora.stopping.ski_rental import ski_rental


@pytest.mark.parametrize(
    ("rounding", "select", "cover", "factor"),
    [("poisson", 1, False, 4), ("paper", 1, False, 9.22), ("paper", 1, True, 4), ("kernel", 3, True, 4.642)],
)
def test_expected_cost_is_within_the_factor_on_hard_cases(rounding, select, cover, factor):
    found = ratios(rounding, *hard_cases(48, select, cover), select, samples=1000)
    assert 1.2 < found.max() <= factor


@pytest.mark.parametrize("kind", ["k", "partition"])
def test_the_papers_roundings_for_many_boxes_beat_a_random_order(kind):
    # Their proved factors exceed any n that a test can afford, so this asks for more: a random order pays 32.
    select = 2 if kind == "k" else tp.PartitionMatroid([box % 2 for box in range(48)])
    values = torch.zeros(1, 48).double().where(torch.arange(48) < 2, math.inf)
    assert ratios("paper", 0.9 * torch.eye(48).double()[None] + 0.1 / 48, values, select) <= 2


def test_a_search_finds_no_ratio_above_4_for_poisson():
    assert 2 < max(search_worst("poisson", n) for n in (8, 40)) <= 4


@pytest.mark.parametrize("seed", [0, 1])
def test_a_search_finds_no_ratio_above_the_factor_for_costs_that_differ_by_1000_times(seed):
    assert 1.5 < search_worst_with_costs("poisson", 8, 1000, generations=6, seed=seed) <= 4.5


def test_arrival_times_invert_the_integrated_rate():
    rng = np.random.default_rng(0)
    x, draws = random_x(rng, 6), rng.random((20, 6)) ** 3
    times = arrival_times(torch.tensor(x), torch.tensor(draws), positions_of(torch.tensor(x))).numpy()
    for (sample, box), time in np.ndenumerate(times):
        mass = np.r_[0, x[box].cumsum()]
        rate = lambda tau, mass=mass: np.interp(tau / 2, range(7), mass) / (tau / 2)  # noqa: E731
        integral = quad(rate, 0, time, points=[p for p in range(2, 13, 2) if p < time], limit=200)[0]
        assert integral == pytest.approx(-math.log(draws[sample, box]), rel=1e-4)


def test_the_papers_first_box_is_drawn_from_the_first_column():
    x = torch.tensor(random_x(np.random.default_rng(3), 5))
    first = paper.one_box(x, instance_keys(0, torch.arange(20_000))).order[:, 0]
    assert (first.bincount(minlength=5) / 20_000).tolist() == pytest.approx(x[:, 0].tolist(), abs=0.012)


@given(st.lists(st.tuples(st.floats(0, 60), st.integers(1, 25)), min_size=1, max_size=6))
def test_ski_rental_is_within_e_over_e_minus_1_by_exact_expectation(plateaus):
    prices = [p for p, length in sorted(plateaus, reverse=True) for _ in range(length)]
    exact = exact_ski_rental_cost(prices)
    assert exact <= math.e / (math.e - 1) * min(j + 1 + p for j, p in enumerate(prices)) + 1e-9
    table = torch.tensor(prices, dtype=torch.float64).expand(4000, -1)
    paid = openings(table).expand(table.shape)
    draws = torch.rand(table.shape, generator=torch.Generator().manual_seed(0), dtype=table.dtype)
    played = settle(table, ski_rental(table, draws, paid, torch.ones_like(paid)), torch.ones_like(paid)).cost
    assert float(played.mean()) == pytest.approx(exact, abs=4.5 * float(played.std()) / 4000**0.5 + 0.02)


@pytest.mark.parametrize(("kind", "factor"), [("one", 3 + 2 * 2**0.5), ("k", 123.25), ("graphic", 64)])
def test_the_papers_selection_rules_keep_their_lemmas(kind, factor):
    rng, select = np.random.default_rng(1), constraint(kind, 6).select
    x, values = random_x(rng, 6), 100 * rng.random(6) ** 6
    relaxed = float(tp.relaxed_cost(x, values, select))
    assert (
        float(tp.hindsight(values[None], select).upper)
        <= tp.reference.selection_cost(x, values, select, samples=200)
        <= factor * relaxed
    )


@pytest.mark.parametrize(("kind", "factor"), [("one", 1.05), ("k", 3 + 2 * 2**0.5), ("graphic", 3 + 2 * 2**0.5)])
def test_the_non_adaptive_selection_rules_keep_their_lemmas(kind, factor):
    (select, rank_of), x = constraint(kind, 6), np.array([0.9, 0.8, 0.7, 0.7, 0.3, 0.3])
    values = np.array([50, 3, 20, 1, 0, 2.0])
    paid = tp.reference.set_selection_cost(x, values, select, samples=600)
    assert 1 < paid <= factor * non_adaptive_lp(values[None], rank_of, fixed=x)
