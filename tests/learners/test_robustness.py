"""Outliers, units and shifts change no best order, and must not change what a policy pays."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpandora as tp


def with_one_penalty(n, penalty):
    """Only box 0 is finite, but in round 999 it holds the penalty and every other box holds 0."""
    values = torch.full((20_000, n), math.inf, dtype=torch.float64)
    values[:, 0] = 20 * torch.rand(20_000, generator=torch.Generator().manual_seed(n)) ** 4
    values[999], values[999, 0] = 0, penalty
    return values


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "penalty"), [(16, 1e6), (16, 1e9), (4, 1e12), (50, 1e12)])
def test_one_large_value_does_not_ruin_the_default(n, penalty, dtype):
    values = with_one_penalty(n, penalty).to(dtype)
    assert tp.simulate(values).mean_cost <= 1.05 * tp.simulate(values, policy="poisson").mean_cost < 9


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("extra", ["advice", "features", None])
def test_nor_does_it_with_extras_or_bandit_feedback(extra, feedback):
    values = with_one_penalty(16, 1e9)
    given = {extra: -torch.arange(16.0).expand(values.shape)} if extra else {}
    result = tp.simulate(values, feedback=feedback, **given)
    assert result.cost[999] < 20 and result.mean_cost < 6


def test_a_floor_that_rises_for_good_is_followed():
    values = tp.streams.correlated(12, 6000, instances=4, dtype=torch.float64).tensor()
    level = tp.simulate(values).cost[:, 3500:].mean()
    values[:, 2000:] += 1000
    assert tp.simulate(values).cost[:, 3500:].mean() - 1000 < 1.1 * level


def mean_in_units(unit, policy, feedback, costs):
    rng = np.random.default_rng(0)
    values, charges = tp.streams.correlated(7, 150, dtype=torch.float64).tensor(), rng.uniform(0.3, 3, 7)
    options = {"opening_cost": {"equal": 0.7, "unequal": charges}.get(costs, charges * rng.exponential(1, (150, 7)))}
    options["opening_cost"] = options["opening_cost"] * unit
    options |= {"available": rng.random((150, 7)) < 0.8} if costs == "absent" else {}
    return tp.simulate(values * unit, policy=policy, feedback=feedback, replicas=8, **options).mean_cost / unit


@given(
    st.floats(-6, 6),
    st.sampled_from([policy for policy in tp.POLICIES if policy != "auto"] + ["auto"] * 5),
    st.sampled_from(["full", "bandit"]),
    st.sampled_from(["equal", "unequal", "varying", "absent"]),
)
def test_the_unit_changes_no_policys_mean_cost_by_more_than_seed_noise(power, policy, feedback, costs):
    plain, scaled = (mean_in_units(unit, policy, feedback, costs) for unit in (1, 10**power))
    assert abs(scaled.mean() - plain.mean()) <= plain.std() / 8**0.5 + 1e-6 * plain.mean()


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("select", [1, 2])
def test_a_shift_of_every_value_changes_nothing_above_it(feedback, select):
    values = tp.streams.correlated(12, 2000, instances=16).tensor()
    plain, shifted = (tp.simulate(values + shift, feedback=feedback, select=select).mean_cost for shift in (0, 100))
    assert (shifted - 100 * select).mean() < 1.03 * plain.mean()
    assert (shifted - 100 * select < 1.2 * plain).all()


def test_a_dear_first_round_never_makes_bandit_play_dearer_than_opening_every_box():
    values = tp.streams.correlated(12, 500, instances=4096).tensor()
    assert (tp.simulate(values, feedback="bandit").mean_cost < 12 + values.amin(-1).mean(-1)).all()
