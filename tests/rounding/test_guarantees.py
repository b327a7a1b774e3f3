import math

import numpy as np
import pytest
import torch
from factors import exact_ski_rental_cost, hard_cases, ratios, search_worst, search_worst_with_costs
from hypothesis import given
from hypothesis import strategies as st
from oracles import aware_cost, constraint, non_adaptive_lp, random_x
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


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_selection_rule_for_one_box_pays_its_exact_expectation_and_keeps_its_lemma(seed):
    rng, factor = np.random.default_rng(seed), 3 + 2 * 2**0.5
    x, values = random_x(rng, 7), np.array([0.3, 1, 2.5, 6, 11, 25, 60])
    if seed == 3:  # the expected value is 4, and others lie just inside and outside the threshold
        x, values = np.full((7, 7), 1 / 7), np.array([4, 4, 23, 23, 23, 24, 24])
    left, expected_value = 1.0, 0.0
    for box, place in sorted(np.ndindex(7, 7), key=lambda cell: values[cell[0]] + cell[1]):
        taken = min(left, x[box, place])
        left, expected_value = left - taken, expected_value + taken * values[box]
    cheap = values <= factor * expected_value

    # Draws 2t − 1 and 2t are by the mass up to position t. Each dear box is paid for when it is first drawn.
    exact, going, unseen = 0.0, 1.0, np.ones(7)
    for draw in range(400):
        chances = x[:, : draw // 2 + 1].sum(1) / min(7, draw // 2 + 1)
        exact += going * (chances * (1 + values))[cheap].sum() + (unseen * chances)[~cheap].sum()
        going, unseen = going * (1 - chances[cheap].sum()), unseen * (1 - chances[cheap].sum() - chances)
    assert 0 < cheap.sum() < 7
    assert tp.reference.selection_cost(x, values, samples=4000) == pytest.approx(exact, rel=0.04)
    assert exact <= factor * float(tp.relaxed_cost(x, values))


def test_the_papers_selection_rule_for_k_boxes_pays_its_exact_expectation():
    """Boxes 1 and 2 are needed. Phase t = 2, 4 opens a box with 8 times its mass so far, which for a late one is εt."""
    leak, values = 0.05, np.array([math.inf, 5, 1, *[math.inf] * 5])
    first, second = 2 * leak, 4 * leak
    opened = first * (3 + 5 * first) + (1 - first) * (4 + 4 * (1 - (1 - first) * (1 - second)))
    paid = tp.reference.selection_cost((1 - leak) * np.eye(8) + leak / 8, values, 2, samples=3000)
    assert paid == pytest.approx(opened + 6, abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_selection_rule_for_a_matroid_loses_nothing_at_a_permutation_in_set_cover(seed):
    order, (select, rank_of) = np.random.default_rng(seed).permutation(7), constraint("graphic", 7)
    values = np.array([0, math.inf, 0, 0, 0, math.inf, 0])
    paid = tp.reference.selection_cost(np.eye(7)[:, order], values, select, samples=20)
    assert paid == aware_cost(values, order.tolist(), rank_of) < 7


def as_listed(x, draws):
    return torch.arange(x.shape[-1], device=x.device).expand(draws.shape)


def test_break_even_looks_at_the_cost_of_the_next_box(backend, device):
    policy, values = tp.Policy(as_listed, "break-even"), torch.tensor([[1.5, 1.5, math.inf]], device=device)
    result = tp.simulate(values, select=2, opening_cost=[1, 1, 1000], policy=policy, backend=backend)
    assert result.cost.tolist() == pytest.approx([5])


@pytest.mark.parametrize(
    ("stopping", "samples", "factor"), [("break-even", 1, 2), ("ski-rental", 3000, math.e / (math.e - 1) + 0.04)]
)
def test_a_search_over_costs_values_and_k_finds_no_stop_past_its_factor(stopping, samples, factor):
    rng, worst, policy = np.random.default_rng(0), 0, tp.Policy(as_listed, stopping)
    for case in range(24):
        costs = 10 ** rng.uniform(-(case % 4), 0, 6) * (rng.random(6) > 0.2 * (case % 3 == 0))
        # The hard values are near what some beginning of the order costs.
        values = rng.choice(costs.cumsum(), (40, 6)) * rng.lognormal(0, 0.3, (40, 6)) / (k := 1 + case // 8)
        values = np.select([rng.random((40, 6)) < 0.3, rng.random((40, 6)) < 0.3], [math.inf, 0], values)
        for _ in range(3):
            result = tp.simulate(values, select=k, opening_cost=costs, policy=policy, samples=samples)
            found = (result.cost / result.scenario_aware_cost).nan_to_num(0, math.inf)
            worst, values = max(worst, float(found.max())), values[found.topk(5).indices.repeat(8)]
            values = values * rng.lognormal(0, 0.1, values.shape)
    assert 0.9 * factor < worst <= factor + 1e-9


def test_with_free_boxes_the_factor_holds_for_the_costs_that_are_planned_with():
    """The best order pays nothing here, so no factor alone could hold."""
    costs, values = np.array([1, 0, 3, 0, 4]), np.tile([math.inf, 0, math.inf, math.inf, 0], (3000, 1))
    result = tp.simulate(values, opening_cost=costs, policy="poisson", samples=50)
    assert float(result.hindsight.upper) == 0 < result.cost[:100].mean() <= 4.5 * result.relaxed_cost[:100].mean()
    assert result.cost[2000:].mean() <= 4.5 / 16  # each is planned at half of an eighth


@pytest.mark.parametrize(("kind", "factor"), [("one", 1.05), ("k", 3 + 2 * 2**0.5), ("graphic", 3 + 2 * 2**0.5)])
def test_the_non_adaptive_selection_rules_keep_their_lemmas(kind, factor):
    (select, rank_of), x = constraint(kind, 6), np.array([0.9, 0.8, 0.7, 0.7, 0.3, 0.3])
    values = np.array([50, 3, 20, 1, 0, 2.0])
    paid = tp.reference.set_selection_cost(x, values, select, samples=600)
    assert 1 < paid <= factor * non_adaptive_lp(values[None], rank_of, fixed=x)
