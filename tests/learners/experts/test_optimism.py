"""Optimistic indices, against bisection on the values themselves, and what the policies pay against the optimum."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import independent_boxes

import torchpandora as tp
from torchpandora import backends
from torchpandora.learners.experts.optimism.histogram import Histogram, Optimism, count_values, fit_indices
from torchpandora_kernels.arguments import Bins, Hope


def binned(values, order, opened, backend="torch"):
    like = values[:, 0]
    bins = Histogram(like, 1.0, Optimism(0, 0, 0)).as_tuple(Bins)
    return backends.choose(backend, like.device).run(
        count_values, bins, values, order.int(), opened.to(like), opened.to(like)
    )


def by_bisection(seen, costs, kappa, imagined):
    """`seen` lists each box's values."""
    indices = []
    for own, cost in zip(seen, costs, strict=True):
        low, high = 0.0, 1e6
        for _ in range(60):
            middle = (low + high) / 2
            gains = [np.maximum(middle - values, 0) for values in (own, *seen)]
            total = gains[0].sum() + imagined * np.mean([gain.mean() for gain in gains[1:] if len(gain)])
            reached = total + kappa * math.sqrt(middle * total) >= (len(own) + imagined) * cost
            low, high = (low, middle) if reached else (middle, high)
        indices.append(high)
    return indices


def searches(seed, n, rounds, levels):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 1, 3, 10, 40, math.inf], (rounds, n)) if levels else rng.exponential(20, (rounds, n))
    order, opened = rng.random((rounds, n)).argsort(-1), rng.integers(0, n + 1, rounds)
    values[0], opened[0] = 3, max(1, n - 1)
    seen = [values[order.argsort(-1)[:, box] < opened, box] for box in range(n)]
    return [torch.tensor(own)[None] for own in (values, order, opened)], seen, rng.uniform(0.2, 3, n)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 60), st.booleans(), st.sampled_from([0, 0.3, 1]))
def test_an_index_is_the_root_that_bisection_finds(seed, n, rounds, levels, kappa):
    """Exactly, where no two different values share a bin."""
    played, seen, costs = searches(seed, n, rounds, levels)
    found = fit_indices.definition(binned(*played), torch.tensor(costs)[None], torch.tensor([1e9]), Hope(kappa, 1.5))
    assert found[0].tolist() == pytest.approx(by_bisection(seen, costs, kappa, 1.5), rel=1e-9 if levels else 0.1)


@pytest.mark.parametrize("n", [3, 37])
def test_every_back_end_counts_what_was_opened_and_fades_it(backend, device, n):
    played, seen, costs = searches(0, n, 50, True)
    bins = binned(*(own.to(device) for own in played), backend)
    assert bins.tries[0].tolist() == [len(own) for own in seen]
    assert bins.sums.sum(1)[0].tolist() == [own[own < math.inf].sum() for own in seen]
    run, costs = backends.choose(backend, bins.tries.device).run, torch.tensor(costs, device=device)[None]
    found = run(fit_indices, bins, costs, costs.new_tensor([99]), Hope(0.5, 2.0))
    assert found[0].tolist() == pytest.approx(by_bisection(seen, costs[0].tolist(), 0.5, 2.0))
    run(fit_indices, bins, costs, costs.new_tensor([4]), Hope(0.5, 2.0))
    assert bins.counts.sum(1)[0].tolist() == pytest.approx([4 * np.mean(own < math.inf) for own in seen])


@pytest.mark.parametrize("kind", ["exponential", "uniform", "lognormal"])
@pytest.mark.parametrize("policy", ["auto", "optimistic-weitzman"])
def test_bandit_play_comes_close_to_the_optimum(kind, policy):
    values, optimum = independent_boxes(kind, 8, 8000, 8)
    excess = tp.simulate(values, policy=policy, feedback="bandit").cost - optimum
    assert -0.01 < excess[:, 4000:].mean() < 0.05


def test_a_box_that_began_badly_is_tried_again():
    values = torch.tensor([[20.0, 0.0]]).repeat(3000, 1)
    values[:5, 1] = 500
    played = tp.simulate(values, policy="optimistic-weitzman", feedback="bandit")
    assert not played.explored.any() and (played.cost[-1000:] == 1).all()


def test_the_default_follows_values_that_are_far_from_zero_and_then_move():
    values, optimum = independent_boxes("exponential", 8, 6000, 4)
    shift = torch.where(torch.arange(6000) < 500, 3000.0, 1000.0)[:, None]
    paid = tp.simulate(values.double() + shift, feedback="bandit").cost - shift[:, 0]
    assert (paid - optimum)[:, 4000:].mean() < 0.3


@pytest.mark.parametrize("select", [3, tp.PartitionMatroid([0, 0, 0, 1, 1, 1, 1, 1], [1, 2])], ids=["k", "parts"])
def test_with_more_boxes_and_unequal_costs_it_nearly_matches_full_feedback(select):
    values, options = independent_boxes("exponential", 8, 3000, 4)[0], {"opening_cost": np.linspace(0.3, 3, 8)}
    ours = tp.simulate(values, select=select, policy="optimistic-weitzman", feedback="bandit", **options)
    assert ours.mean_cost.mean() < 1.15 * tp.simulate(values, select=select, **options).mean_cost.mean()


def test_one_round_of_far_lower_values_does_not_blur_the_indices():
    values, optimum = independent_boxes("exponential", 8, 6000, 4)
    values = values.double() + 1000
    values[:, 700] = 0
    assert (tp.simulate(values, feedback="bandit").cost - 1000 - optimum)[:, 4000:].mean() < 0.3
