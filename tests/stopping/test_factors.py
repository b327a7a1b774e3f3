"""The stopping rules keep their factors."""

import math

import numpy as np
import pytest
import torch
from factors import exact_ski_rental_cost
from hypothesis import given
from hypothesis import strategies as st

import torchpandora as tp
from torchpandora.stopping.play import openings, settle
from torchpandora.stopping.ski_rental import ski_rental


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
