"""Streeter and Golovin's algorithm, against the same written a round at a time."""

import math

import numpy as np
import pytest
import torch

import torchpandora as tp
from torchpandora.learners.protocol import blank
from torchpandora.problem.randomness import Purpose


def by_hand(useful, costs, draws):
    n = len(costs)
    rewards, energy = np.zeros((n, n)), np.zeros(n)
    for row, uniform in zip(useful, draws, strict=True):
        drawn, first = [], rewards[0].copy()
        for position in range(n):
            rate = math.sqrt(8 * math.log(n) / energy[position]) if energy[position] else 0
            weights = np.exp(rate * (rewards[position] - rewards[position].max()))
            gains = row / costs * (not row[drawn].any())
            drawn.append(int(np.searchsorted(weights.cumsum() / weights.sum(), uniform[position])))
            rewards[position] += gains
            energy[position] += gains.max() ** 2
        yield list(dict.fromkeys([*drawn, *np.argsort(-first, kind="stable").tolist()]))


@pytest.mark.parametrize("costs", [[1.0] * 6, [1.0, 2, 4, 0.5, 8, 1]])
def test_it_plays_the_orders_of_one_hedge_for_each_position(costs):
    values = tp.streams.correlated(6, 200, cover=True, dtype=torch.float64).tensor()
    options = {"policy": "online-greedy", "opening_cost": costs}
    draws = blank(tp.Learner(6, **options).strategy, rounds=200).draws(Purpose.ORDER, 6)[0, :, 0]
    played = tp.simulate(values, trace=True, **options)
    assert played.orders.tolist() == [*by_hand(values.numpy() == 0, np.array(costs), draws.numpy())]


def test_it_learns_which_box_adds_to_the_first():
    """Boxes 0 and 1 serve the same 70% of the rounds, and box 2 the rest."""
    common = torch.rand(2000, 1, generator=torch.Generator().manual_seed(0)) < 0.7
    values = torch.cat([common, common, ~common, common & False], 1).log().abs()
    assert tp.simulate(values, policy="online-greedy").cost[1000:].mean() == pytest.approx(1.3, abs=0.05)
