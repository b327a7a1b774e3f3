import math

import numpy as np
import pytest
import torch
from factors import hard_cases, ratios, search_worst, search_worst_with_costs
from oracles import random_x
from scipy.integrate import quad

import torchpandora as tp
from torchpandora.problem.randomness import instance_keys
from torchpandora.problem.timeline import positions_of
from torchpandora.rounding import paper
from torchpandora.rounding.poisson import arrival_times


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
