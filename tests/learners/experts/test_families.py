"""Rounds whose features are equal pool all their past."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpandora as tp
from torchpandora.learners import auto
from torchpandora.learners.experts.contextual.families import Families, hashed


@given(st.integers(0, 999), st.integers(1, 9))
def test_a_family_sums_its_rounds_and_the_largest_outlast_a_flood_of_others(seed, block):
    rng = np.random.default_rng(seed)
    kinds = np.array([[0, 1], [1, 0], [math.nan, 1], [-0.0, 1]])
    features = np.concatenate([kinds, kinds, kinds[rng.integers(0, 4, 20)], rng.normal(size=(30, 2))])
    seen, hits, costs = rng.random((58, 3)) < 0.7, rng.random((58, 3)) < 0.5, rng.random((58, 3))
    table = Families(torch.zeros(1, 3, dtype=torch.float64), auto.FAMILIES._replace(most=5))
    for first in range(0, 58, block):
        parts = hashed(torch.tensor(features)).numpy(), np.ones(58, bool), seen, hits, costs
        table.append(*(torch.tensor(part[None, first : first + block]) for part in parts))
        table.pool()
    for kind in kinds:
        mine = np.isclose(features, kind, equal_nan=True).all(-1)
        (row,) = (table.hashes[0] == hashed(torch.tensor(kind))).nonzero()[0]
        assert table.counts[0, row].tolist() == [mine.sum(), seen[mine].sum()]
        np.testing.assert_allclose(table.record[0, row], [(hits & seen)[mine].sum(0), (costs * seen)[mine].sum(0)])
    assert table.hashes.shape == (1, 5) and hashed(torch.tensor(features[-1])) in table.hashes


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("timed", [False, True])
def test_a_family_is_remembered_long_after_it_has_left_the_window(feedback, timed):
    family = torch.arange(4000) % 2
    family[[20, 40, 70, 100, 3999]] = 2
    useful = torch.eye(6, dtype=torch.bool)[torch.tensor([0, 1, 5])[family]]
    costs = torch.where(useful, 1.0, 100.0) if timed else 1.0
    played = tp.simulate(useful.log().abs(), opening_cost=costs, features=torch.eye(3)[family], feedback=feedback)
    assert played.cost[-1] == 1


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_run_with_families_and_values_does_not_depend_on_where_it_is_cut_or_stored(feedback, tmp_path):
    values = tp.streams.switching(5, 2300, dtype=torch.float64).tensor()
    features = torch.eye(9)[values.argmin(-1) + 4 * (torch.arange(2300) % 700 == 0)]
    whole, learner = (tp.Learner(5, feedback=feedback, dtype=values.dtype) for _ in range(2))
    costs = []
    for some in torch.arange(2300).split(333):
        costs.append(learner(values[some], features=features[some]).cost)
        learner.save(tmp_path / "learner.pt")
        learner = tp.Learner.load(tmp_path / "learner.pt")
    assert torch.equal(torch.cat(costs), whole(values, features=features).cost)
