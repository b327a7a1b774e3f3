"""The exact cost of Weitzman's rule with noisy indices."""

import math

import numpy as np
import pytest
import torch
from counting import peak_bytes
from hypothesis import given
from hypothesis import strategies as st
from oracles import noise, random_values

import torchpandora as tp

inf = math.inf


def by_sampling(indices, values, costs, there, temperature, samples=100_000):
    """The rule, step by step in NumPy: (mean, standard error)."""
    indices, values, costs = (np.asarray(part, float)[there] for part in (indices, values, costs))
    noisy = indices * np.random.default_rng(1).exponential(size=(samples, len(indices))) ** temperature
    order = noisy.argsort(1, kind="stable")
    prices, following = np.minimum.accumulate(values[order], 1), np.c_[np.sort(noisy)[:, 1:], np.full(samples, inf)]
    last = ((prices <= following) & (prices < inf)).argmax(1)
    paid = (costs[order].cumsum(1) + prices)[np.arange(samples), last]
    return paid.mean(), paid.std() / samples**0.5


@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([0.02, 0.25, 1.0, 2.0]), st.booleans(), st.booleans())
def test_it_equals_a_monte_carlo_mean_with_ties_zeros_and_infinities(seed, n, temperature, cover, odd_indices):
    rng = np.random.default_rng(seed)
    values, costs, there = random_values(rng, n, cover), rng.integers(0, 4, n) / 2, rng.random(n) < 0.85
    indices = random_values(rng, n) if odd_indices else rng.choice([0.7, 2, 2, 4.5], n)
    there[0], values[0] = True, min(values[0], 3 * (not cover))
    mean, error = by_sampling(indices, values, costs, there, temperature)
    found = tp.index_cost(indices, values, temperature, opening_cost=costs, available=there)
    assert float(found) == pytest.approx(mean, abs=4.5 * error + 3e-4)


def test_set_cover_by_hand():
    """A box is opened with the chance w / W if it is useful, and w / (w + W) if not."""
    found = tp.index_cost([1, 1 / 2, 1 / 3], [0, inf, 0], 1.0, opening_cost=[1, 10, 100])
    assert float(found) == pytest.approx(1 / 4 + 10 * 2 / 6 + 100 * 3 / 4)


def test_as_the_temperature_falls_it_becomes_what_the_plan_pays():
    indices, values = 4 * noise(50, 6).abs(), 5 * noise(50, 6, seed=1).abs()
    torch.testing.assert_close(tp.index_cost(indices, values, 1e-5), tp.play(tp.index_plan(indices), values).cost)


def test_gradcheck():
    indices, values, costs = ((0.3 + 2 * noise(3, 5, seed=seed).abs()).requires_grad_() for seed in range(3))

    def cost(indices, values, costs):
        return tp.index_cost(indices, values, 0.4, opening_cost=costs)

    assert torch.autograd.gradcheck(cost, (indices, values, costs), check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(cost, (indices, values, costs))
    odd = torch.tensor([[0, 0, 2, 2, inf], [inf, inf, 0, inf, 0], [1, 1, 1, 1, 1]]).double()
    assert torch.autograd.gradcheck(lambda a, p: cost(a, odd, p), (indices, costs))
    assert torch.autograd.gradgradcheck(lambda a, p: cost(a, odd, p), (indices, costs))


@pytest.mark.parametrize("temperature", [0.02, 0.1, 0.5, 2.0])
@pytest.mark.parametrize("unit", [1e-6, 1e-2, 1e3, 1e6])
def test_in_float32_it_and_its_gradients_are_finite_and_right_in_any_unit(temperature, unit):
    values = torch.tensor(random_values(np.random.default_rng(0), (60, 9)))
    values[:, 0], indices = values[:, 0].clamp(max=1e3), (3 * noise(60, 9)).exp()
    scaled = [(unit * part).float().requires_grad_() for part in (indices, values)]
    found = tp.index_cost(*scaled, temperature, opening_cost=unit)
    assert found.dtype == torch.float32
    torch.testing.assert_close(found.double() / unit, tp.index_cost(indices, values, temperature), rtol=1e-4, atol=0)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(found.sum(), scaled))


def test_a_round_with_no_selection_costs_inf_and_has_no_gradient():
    indices = torch.ones(3, 2, requires_grad=True)
    cost = tp.index_cost(indices, [[inf, inf], [0, inf], [1, 1]], available=[[1, 1], [1, 1], [0, 0]])
    (gradient,) = torch.autograd.grad(cost.sum(), indices)
    assert cost.tolist() == [inf, 1.5, inf]
    assert gradient.tolist() == [[0, 0], pytest.approx([1, -1]), [0, 0]]


def test_set_cover_takes_memory_in_proportion_to_the_boxes():
    values = torch.zeros(4, 3000).where(noise(4, 3000) > 1, inf)
    assert peak_bytes(lambda: tp.index_cost(torch.ones(3000), values)) < 100 * 8 * values.numel()
