"""Costs that vary by round: the experts that use them, features that foretell them, and forgetting."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.learners.experts.contextual.linear import LinearModel, LinearTuning
from torchpandora.learners.experts.fitted.weighted_greedy import weighted_greedy
from torchpandora.learners.experts.thompson.hit_rates import by_rate
from torchpandora.learners.experts.thompson.spending import Spending
from torchpandora.learners.protocol import blank
from torchpandora.problem.extras import Extras
from torchpandora_kernels.arguments import Outcome, Serving, WeightedRounds
from torchpandora_kernels.constants import FALLBACK
from torchpandora_kernels.records import Totals


def as_values(useful):
    return np.where(useful, 0, np.inf)


def mean(values, **options):
    return float(tp.simulate(values, **options).mean_cost.mean())


@pytest.mark.parametrize("name", ["torch", "numba"])
@given(seed=st.integers(0, 999), n=st.integers(1, 20))
@example(seed=0, n=14)
def test_greedy_ranks_by_hits_over_cost_on_the_rounds_that_are_left(name, seed, n):
    """A box also keeps a trace of its hits in all the rounds, which decides if it is cheap enough."""
    rng = np.random.default_rng(seed)
    useful, costs, weights = rng.random((30, n)) < 0.2, rng.lognormal(0, 2, (30, n)), rng.random(30)
    parts = 1.0 - useful, costs, weights[None], np.full((1, n), 1e-9)
    past = WeightedRounds(*(torch.tensor(part)[None] for part in parts))
    order = Backend(name).run(weighted_greedy, past, Serving(1.0, n, 1e-12))[0, 0].tolist()
    assert sorted(order) == list(range(n))
    left = np.ones(30, bool)
    for place, box in enumerate(order):
        if useful[left].any():
            rates = (weights[left] @ useful[left] + FALLBACK * weights @ useful) / (weights[left] @ costs[left])
            assert rates[box] == pytest.approx(rates[order[place:]].max(), rel=1e-6)
        left &= ~useful[:, box]


def easy_and_hard(rounds):
    """Box 0 solves the easy rounds at once. Box 1 has the lower mean cost, but box 2 is quicker on the hard ones."""
    rng = np.random.default_rng(0)
    hard = rng.random((rounds, 1)) < 0.1
    costs = np.where(hard, [0.1, 100, 20], [0.1, 1, 20]) * rng.uniform(0.9, 1.1, (rounds, 3))
    return as_values(np.where(hard, [0, 1, 1], 1)), costs


@pytest.mark.parametrize("policy", ["auto", "greedy", "weitzman-conditional"])
def test_a_box_is_judged_by_its_cost_on_the_rounds_that_are_still_searching(policy):
    values, costs = easy_and_hard(600)
    result = tp.simulate(values, opening_cost=costs, policy=policy)
    assert result.order.tolist() == [0, 2, 1]
    assert result.cost[100:].mean() < 3  # by mean costs it would be 10


def test_with_bandit_feedback_a_box_is_not_blamed_for_the_hard_rounds_that_reach_it():
    """Both solve the easy rounds, and box 1 a little more quickly. It alone solves the hard ones, which are slow."""
    hard = np.random.default_rng(0).random((1000, 1)) < 0.05
    values, costs = as_values(np.where(hard, [0, 1], 1)), np.where(hard, [1000, 500], [1.5, 1])
    result = tp.simulate(values, opening_cost=costs, feedback="bandit", replicas=32)
    assert (result.order[:, 0] == 1).all()
    assert result.mean_cost.mean() < 1.25 * costs[:, 1].mean()


@pytest.mark.parametrize("name", ["torch", "numba"])
def test_what_follows_a_miss_by_hand(name):
    """Box 0 misses at ten times its usual cost, box 1 misses too, and box 2 serves. Box 3 is not opened."""
    values, costs = torch.tensor([[[math.inf, math.inf, 0, 0]], [[10, 2, 6, 1]]]).double()[:, None]
    stretch = blank(tp.Learner(4, backend=name, dtype=torch.float64).strategy)
    stretch = dataclasses.replace(stretch, values=values, extras=Extras(costs))
    outcome = Outcome(Totals(torch.full((1, 1, 1, 4), 3.0).double()), torch.arange(4).int()[None, None])
    spending, usual = Spending(values[0], 0.0), torch.ones_like(values[0])
    assert spending.count(stretch, outcome, usual).tolist() == [[[10, 2 / 10, 6 * 2 / 12, -1]]]
    assert spending.costs(usual).tolist() == [[10, 0.2, 1, 1]]
    # Boxes 1 and 2 have the rates 0.2 and 0.6. Together they found and cost these multiples of what was expected.
    found, paid = (1 + 1) / (0.2 + 0.6 + 1), (2 + 6 + 1) / (1 + 1 + 1)
    expected = [found / paid, found / (paid + 2), (found + 1 / 0.6) / (paid + 6), found / paid]
    assert spending.after_a_miss(usual, prior_hits=0.5)[0].tolist() == pytest.approx(expected)
    assert by_rate(torch.tensor([[[[1.0, 4, 3, 2]]]]), torch.tensor([[9, 0.1, 1, 1]])).tolist() == [[[[1, 0, 2, 3]]]]


def quick_by_kind(rounds):
    """Every box always finishes, and each is quick on one kind of round."""
    rng = np.random.default_rng(0)
    kinds = np.eye(4)[rng.integers(4, size=rounds)]
    return np.zeros((rounds, 4)), np.where(kinds, 1, 10) * rng.uniform(0.8, 1.2, (rounds, 4)), kinds


@pytest.mark.parametrize(("feedback", "most"), [("full", 1.2), ("bandit", 2)])
def test_features_foretell_costs_and_give_each_round_its_plan(feedback, most):
    values, costs, kinds = quick_by_kind(3000)
    learner = tp.Learner(list("abcd"), feedback=feedback)
    assert learner(values, opening_cost=costs, features=kinds).cost[1500:].mean() < most  # one order pays 7.75
    before = learner.state_dict()
    assert learner.plan(features=np.eye(4))[0][:, 0].tolist() == [0, 1, 2, 3]
    assert learner.plan(names=True, features=[0, 0, 1, 0])[0][0] == "c"
    assert learner.plan(features=np.tile(np.eye(4), (100, 1)))[0][:, 0].tolist() == [0, 1, 2, 3] * 100
    torch.testing.assert_close(
        *({k: v for k, v in s.items() if torch.is_tensor(v)} for s in (before, learner.state_dict()))
    )


def test_a_plan_for_features_is_refused_if_they_are_not_the_learners():
    values, _, kinds = quick_by_kind(20)
    learner = tp.Learner(4, batch_shape=(2,))
    with pytest.raises(ValueError, match="has not learned from features"):
        learner.plan(features=kinds[0])
    learner(np.stack([values] * 2), features=kinds)
    assert learner.plan(features=kinds)[1].shape == learner.plan(features=np.stack([kinds] * 2))[0].shape == (2, 20, 4)
    with pytest.raises(ValueError, match=r"shape \[4\] or \[2, rows, 4\]"):
        learner.plan(features=kinds[:, :3])
    with pytest.raises(ValueError, match="must be finite"):
        learner.plan(features=[0, 0, 0, math.inf])


def test_the_linear_model_is_a_ridge_regression_on_the_cells_that_were_seen():
    rng = np.random.default_rng(0)
    features, seen, hits = rng.normal(size=(50, 3)), rng.random((50, 2)) < 0.6, rng.random((50, 2)).round()
    model = LinearModel(torch.zeros(1, 2, dtype=torch.float64), 3, LinearTuning(10.0, 32, 0.1))
    model.fit(*(torch.tensor(part)[None] for part in (features, seen, hits)), None)
    for box in range(2):
        inputs, targets = np.c_[np.ones(50), features][seen[:, box]], hits[seen[:, box], box]
        stacked = np.r_[inputs, 10**0.5 * np.eye(4)], np.r_[targets - targets.mean(), np.zeros(4)]
        assert model.weights[0, 0, :, box].tolist() == pytest.approx(np.linalg.lstsq(*stacked, rcond=None)[0])


def test_the_linear_model_overtakes_the_neighbours_where_it_is_better():
    """A box's cost follows one direction among 30 features, which neighbours cannot find."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1500, 30))
    costs = np.exp(features @ rng.normal(size=(30, 5)) / 4)
    result = tp.simulate(np.zeros(costs.shape), opening_cost=costs, features=features)
    assert (result.candidate[500:] == result.candidates.index("linear")).float().mean() > 0.95
    assert result.cost[500:].mean() < 1.15 * costs[500:].min(1).mean()


def test_no_expert_keeps_a_lead_that_it_does_not_earn():
    """`rate` leads where boxes come and go, but goes by mean costs."""
    values, costs = easy_and_hard(400)
    result = tp.simulate(values, opening_cost=costs, available=np.ones(values.shape, bool))
    assert result.candidates[result.candidate[0]] == "rate"
    assert result.cost[200:].mean() < 3


def test_features_that_are_noise_are_not_followed_though_costs_are_skewed():
    rng = np.random.default_rng(0)
    times = rng.lognormal(rng.normal(size=6), 2.5, (8, 500, 6))
    given = {"values": as_values(times < 100), "opening_cost": times.clip(max=100)}
    assert mean(**given, features=rng.normal(size=(8, 500, 8))) < 1.02 * mean(**given)


def test_a_new_test_goes_before_old_ones_that_never_fail():
    there = np.ones((60, 20), bool)
    there[:-1, -1] = False
    result = tp.simulate(np.full((60, 20), np.inf), available=there, opening_cost=np.ones((60, 20)), trace=True)
    assert result.orders[-1, 0] == 19


@pytest.mark.parametrize("varying", [False, True])
def test_bandit_play_follows_a_change(varying):
    rng, chances = np.random.default_rng(0), np.full((8, 13_000, 10), 0.1)
    chances[:, :8000, 3] = chances[:, 8000:, 8] = 0.9
    values = np.where(rng.random(chances.shape) < chances, 0, 5.0)
    costs = np.arange(1, 11) / 10 * (rng.uniform(0.5, 1.5, values.shape) if varying else 1)
    bandit, full = (tp.simulate(values, opening_cost=costs, feedback=f).cost[:, 9000:] for f in ("bandit", "full"))
    assert bandit.mean() < 1.15 * full.mean()


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_costs_may_begin_after_features_and_boxes_may_change(feedback, tmp_path):
    values, costs, kinds = quick_by_kind(3000)
    learner = tp.Learner(list("abcz"), feedback=feedback)
    learner(values[:40], features=kinds[:40])
    learner(values[40:100], opening_cost=costs[40:100], features=kinds[40:100])
    learner.remove_boxes(["z"]).add_boxes(["d"]).save(tmp_path / "learner.pt")
    given = {"opening_cost": costs[100:], "features": kinds[100:]}
    first, second = (own(values[100:], **given).cost for own in (learner, tp.Learner.load(tmp_path / "learner.pt")))
    assert torch.equal(first, second)
    assert first[1500:].mean() < 2


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_live_search_with_costs_and_features_pays_what_a_simulation_does(feedback):
    values, costs, kinds = quick_by_kind(70)
    learner, paid = tp.Learner(4, feedback=feedback, dtype=torch.float64), []
    learner(values[:1], opening_cost=costs[:1], features=kinds[:1])
    for own, kind in zip(costs[1:], kinds[1:], strict=True):
        paid.append(learner.search(lambda box, own=own: (0.0, own[box]), features=kind).cost)
    assert paid == pytest.approx(tp.simulate(values, opening_cost=costs, features=kinds, feedback=feedback).cost[1:])
