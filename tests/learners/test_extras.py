"""Costs for each box, absent boxes, features and advice."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import constraint

import torchpandora as tp

N = 7


def drawn(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def problem(rounds=60, instances=2, cover=False):
    values = tp.streams.correlated(N, rounds, instances=instances, cover=cover, dtype=torch.float64).tensor()
    costs = 4 * drawn(*values.shape, seed=1) * drawn(N, seed=2)
    return values, {"opening_cost": costs * (costs > 0.1), "available": drawn(*values.shape, seed=3) < 0.8}


def informed(values):
    return {"features": drawn(*values.shape[:-1], 3, seed=4), "advice": drawn(*values.shape, seed=5)}


def mean(values, **options):
    return float(tp.simulate(values, **options).mean_cost.mean())


SETTINGS = [{"policy": policy} for policy in tp.POLICIES] + [
    {"feedback": "bandit"},
    {"feedback": "bandit", "policy": "paper"},
    {"against": "non-adaptive"},
    {"against": "non-adaptive", "solver": "ellipsoid"},
    {"select": 2},
    {"select": 2, "feedback": "bandit"},
    {"select": constraint("graphic", N).select},
    {"select": constraint("partition", N).select, "feedback": "bandit"},
    {"policy": tp.Policy(lambda x, draws: x[..., 0].argsort(-1, descending=True), lambda prices: prices[..., -1] < 9)},
]


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("options", SETTINGS, ids=lambda options: " ".join(map(str, options.values())))
def test_a_round_pays_for_the_boxes_that_it_opened_and_selected(options, varying):
    values, given = problem(6 if "solver" in options else 40)
    given = given if varying else {"opening_cost": torch.tensor([0, 0.01, 1, 1, 2, 5, 10.0]).double()}
    result, there = tp.simulate(values, trace=True, **given, **options), given.get("available", values >= 0)
    opened = result.orders.argsort(-1) < result.opened[..., None]
    assert not (opened & ~there).any()
    assert not (result.selected & ~opened).any()
    assert torch.allclose(result.spent, (given["opening_cost"] * opened).sum(-1))
    paid = result.spent + values.where(result.selected, 0).sum(-1)
    assert torch.allclose(result.cost[result.solvable], paid[result.solvable])
    assert torch.equal(opened[~result.solvable], there[~result.solvable])
    assert torch.equal(tp.simulate(values, **given, **options).cost, result.cost)


@pytest.mark.parametrize("options", [{}, {"feedback": "bandit"}, {"policy": "paper", "select": 2}], ids=str)
def test_equal_costs_in_any_form_play_as_the_number_does(options):
    frame = pd.DataFrame(problem()[0][0].numpy(), columns=list("abcdefg"))
    expected = tp.simulate(frame, opening_cost=0.7, **options)
    for costs in ([0.7] * N, np.full(N, 0.7), dict.fromkeys("gfedcba", 0.7), np.array(0.7)):
        result = tp.simulate(frame, opening_cost=costs, **options)
        assert torch.equal(result.cost, expected.cost)
        assert result.opening_cost == 0.7


def test_labelled_input_is_matched_by_name():
    (values, given), names, others = problem(), list("abcdefg"), list("cgadbfe")
    costs, frame = 1 + drawn(N), pd.DataFrame(values[0].numpy(), columns=names)
    extras = {"available": given["available"][0], "advice": informed(values)["advice"][0]}
    expected = tp.simulate(values[0], opening_cost=costs, **extras).cost
    labelled = {name: pd.DataFrame(part.numpy(), columns=names)[others] for name, part in extras.items()}
    for named in (pd.Series(costs.numpy(), names)[others], dict(zip(names, costs.tolist(), strict=True))):
        assert torch.equal(tp.simulate(frame, opening_cost=named, **labelled).cost, expected)
        assert torch.allclose(
            tp.Learner(names, opening_cost=named, dtype=torch.float64)(frame, **labelled).cost, expected
        )
    # Input with no labels lines up with the columns beside it.
    places = [names.index(name) for name in others]
    first, second = (tp.Learner(names, dtype=torch.float64) for _ in range(2))
    moved = {name: part[:, places] for name, part in extras.items()}
    assert torch.equal(first(frame[others], **moved).cost, second(frame, **extras).cost)


@pytest.mark.parametrize("policy", [policy for policy in tp.POLICIES if policy != "random"])
@pytest.mark.parametrize("varying", [False, True])
def test_every_policy_tries_the_cheap_box_before_a_slightly_better_dear_one(policy, varying):
    useful = drawn(600, 3) < torch.tensor([0.9, 0.7, 0.05])
    values, costs = torch.zeros(600, 3).where(useful, math.inf), torch.tensor([24.0, 1.0, 30.0])
    result = tp.simulate(
        values, policy=policy, opening_cost=costs * (0.5 + drawn(600, 3, seed=1)) if varying else costs
    )
    assert result.order[0] == 1
    assert result.mean_cost < 13  # the dear box first pays 24


@pytest.mark.parametrize(
    "options", [{}, {"policy": "greedy"}, {"policy": "cumulative"}, {"feedback": "bandit"}], ids=str
)
def test_absence_is_no_evidence_against_a_box(options):
    useful = drawn(3000, 4) < torch.tensor([0.5, 0.4, 0.3, 0.95])
    available = drawn(3000, 4, seed=1) < torch.tensor([1, 1, 1, 0.1])
    result = tp.simulate(torch.zeros(3000, 4).where(useful, math.inf), available=available, trace=True, **options)
    assert (result.orders[1500:, 0] == 3)[available[1500:, 3]].float().mean() > 0.9


def test_what_stands_at_an_absent_box_is_ignored():
    values, given = problem()
    advice, there = informed(values)["advice"], given["available"]
    blanked = {"opening_cost": given["opening_cost"].where(there, math.nan), "advice": advice.where(there, math.nan)}
    found = tp.simulate(values.where(there, math.nan), available=there, **blanked)
    assert torch.equal(found.cost, tp.simulate(values, advice=advice, **given).cost)


@pytest.mark.parametrize(
    "options",
    [{}, {"select": 2}, {"policy": "paper"}, {"policy": "weitzman"}, {"against": "non-adaptive"}],
    ids=str,
)
def test_bandit_play_is_unchanged_by_the_values_and_costs_of_unopened_boxes(options):
    values, given = problem(150)
    options = (
        options | {"feedback": "bandit", "trace": True} | ({} if options.keys() - {"select"} else informed(values))
    )
    played = tp.simulate(values, **given, **options)
    unopened = played.orders.argsort(-1) >= played.opened[..., None]
    assert unopened.float().mean() > 0.2
    changed = given | {"opening_cost": given["opening_cost"].masked_fill(unopened, 1e3)}
    again = tp.simulate(values.masked_fill(unopened, 0), **changed, **options)
    assert torch.equal(again.orders, played.orders)
    assert torch.equal(again.cost, played.cost)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("last", [0, 16, 37])
def test_a_round_is_unchanged_by_its_unopened_boxes_and_by_later_rounds(feedback, last):
    values, given = problem()
    given |= informed(values) | {"values": values}
    played = tp.simulate(feedback=feedback, trace=True, **given)
    changed = {
        name: torch.cat([part[:, : last + 1], part[:, last + 1 :].flip(0, 2)], 1) for name, part in given.items()
    }
    unopened = played.orders[:, last].argsort(-1) >= played.opened[:, last, None]
    changed["values"][:, last][unopened], changed["opening_cost"][:, last][unopened] = 0, 50
    again = tp.simulate(feedback=feedback, trace=True, **changed)
    assert torch.equal(again.cost[:, : last + 1], played.cost[:, : last + 1])
    assert not torch.equal(again.cost, played.cost)


@pytest.mark.parametrize("last", [1, 5, 30])
def test_no_candidate_that_is_followed_sees_its_own_rounds_values_or_costs(last):
    draws = torch.rand(4, 400, last + 1, 6, generator=torch.Generator().manual_seed(0))
    values, costs, there = torch.where(draws[0] < 0.3, 0, torch.inf), draws[1] * 5, draws[2] < 0.8
    played = tp.simulate(values, opening_cost=costs, available=there, trace=True)
    values[:, last], costs[:, last] = values[:, last].roll(1, -1), 1000 ** draws[3, :, last]
    again = tp.simulate(values, opening_cost=costs, available=there, trace=True)
    assert played.candidates.index("rate") in played.candidate[:, last]
    assert torch.equal(again.orders, played.orders)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_run_does_not_depend_on_its_batch_its_stretches_or_being_saved(feedback, tmp_path):
    values, given = problem(150)
    given |= informed(values)
    whole = tp.simulate(values, feedback=feedback, **given).cost
    assert torch.equal(tp.simulate(values, feedback=feedback, memory=2e6, **given).cost, whole)
    learner, costs = tp.Learner(N, feedback=feedback, dtype=torch.float64), []
    for some in (0, slice(1, 21), slice(21, 70), slice(70, None)):
        costs.append(learner(values[0, some], **{name: part[0, some] for name, part in given.items()}).cost)
        learner.save(tmp_path / "learner.pt")
        learner = tp.Learner.load(tmp_path / "learner.pt")
    assert torch.allclose(torch.cat(costs), whole[0])


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_extras_may_begin_late_and_be_left_out_again(feedback):
    values = tp.streams.correlated(20, 900, cover=True).tensor()
    learner = tp.Learner(20, feedback=feedback).fit(values[:300])
    advised = learner(values[300:600], advice=-values[300:600], available=torch.ones(20, dtype=torch.bool))
    assert advised.cost[100:][advised.solvable[100:]].mean() < 1.2
    assert (values[:, learner.plan()[0][0]] == 0).sum() > 0.8 * (values == 0).sum(0).max()
    plain = learner(values[600:])
    assert plain.cost[plain.solvable].mean() < 1.15 * mean(values, feedback=feedback)


def kinds_of_round(rounds, cover):
    """Each of six kinds has its own good box, and one of the features tells the kind."""
    kind = (6 * drawn(rounds)).long()
    good = (kind[:, None] == torch.arange(12)) | (drawn(rounds, 12, seed=1) < 0.05)
    features = torch.stack([10.0**kind * (1 + drawn(rounds, seed=2)), drawn(rounds, seed=3)], -1)
    values = (3 * drawn(rounds, 12, seed=4) * (not cover)).where(good, math.inf if cover else 60)
    return values, features.where(drawn(rounds, 2, seed=5) > 0.03, math.nan)


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize(("feedback", "share"), [("full", 0.7), ("bandit", 0.85)])
def test_features_that_tell_are_used(cover, feedback, share):
    values, features = kinds_of_round(1500, cover)
    assert mean(values, features=features, feedback=feedback) < share * mean(values, feedback=feedback)


@pytest.mark.parametrize("cover", [False, True])
def test_noise_and_bad_advice_cost_little_and_good_advice_is_followed(cover):
    values = tp.streams.correlated(24, 2000, cover=cover, seed=7).tensor()
    plain, following = mean(values), float(1 + values.amin(-1)[values.isfinite().any(-1)].mean())
    assert mean(values, features=drawn(2000, 5)) < 1.03 * plain
    assert mean(values, advice=values) < 1.03 * plain
    assert mean(values, advice=-values) < 1.05 * following
    bandit = {"feedback": "bandit", "replicas": 8}
    assert mean(values, advice=values, **bandit) < 1.03 * mean(values, **bandit)
    assert mean(values, advice=-values, **bandit) < 1.05 * following


def test_compare_gives_each_extra_to_the_policies_that_use_it():
    values, features = kinds_of_round(200, False)
    ranked = tp.compare(values, features=features, advice=-values, opening_cost=1 + drawn(12), replicas=1)
    assert {standing.policy for standing in ranked[:3]} == {"auto", "advice", "neighbours"}
    assert all(standing.opening == pytest.approx(float(standing.result.spent.mean())) for standing in ranked)


def test_x_is_doubly_stochastic_with_unequal_costs_and_puts_the_cheap_useful_box_first():
    values = torch.zeros(300, 5).where(drawn(300, 5) < 0.5, math.inf)
    x = tp.simulate(values, opening_cost=[100, 30, 0.1, 10, 3], tol=1e-5).x
    assert torch.allclose(torch.stack([x.sum(0), x.sum(1)]), torch.ones(2, 5), atol=1e-3)
    assert x.argmax(0).tolist() == [2, 4, 3, 1, 0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"opening_cost": [1, -1, 1]}, r"opening_cost\[1\] must be"),
        ({"opening_cost": [1, math.nan, 1]}, r"opening_cost\[1\] must be"),
        ({"opening_cost": [0, 0, 0]}, "at least one box"),
        ({"opening_cost": [1, 1]}, r"shape \[3\]"),
        ({"opening_cost": np.ones((5, 3))}, r"opening_cost must have shape \[4, 3\]"),
        ({"opening_cost": -np.ones((4, 3))}, r"opening_cost\[0, 0\] is -1"),
        ({"opening_cost": np.full((4, 3), math.inf)}, "finite"),
        ({"opening_cost": {"a": 1, "b": 1}}, "no entry for box 'c'"),
        ({"opening_cost": dict.fromkeys("abcd", 1)}, "'d' that does not exist"),
        ({"available": np.ones((4, 2), bool)}, "available must have shape"),
        ({"available": np.full((4, 3), 0.5)}, "True or False"),
        ({"features": np.ones((3, 2))}, r"features must have shape \[4, d\]"),
        ({"features": np.full((4, 2), math.inf)}, "NaN if it is missing"),
        ({"advice": np.full((4, 3), math.nan)}, "advice"),
        ({"features": np.ones((4, 2)), "against": "non-adaptive"}, "non-adaptive.*features"),
        ({"advice": np.ones((4, 3)), "policy": "poisson"}, "'poisson' does not use advice"),
        ({"update": "exact", "opening_cost": [1, 2, 3]}, "exact"),
        ({"update": "exact", "available": np.ones((4, 3), bool)}, "exact"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_extras_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(pd.DataFrame(np.ones((4, 3)), columns=list("abc")), **options)


@pytest.mark.parametrize(("policy", "extra"), [("neighbours", "features"), ("advice", "advice")])
def test_a_policy_without_its_extra_warns_and_takes_it_up_when_it_comes(policy, extra):
    hints = torch.eye(4)[torch.arange(200) % 4]
    learner, values = tp.Learner(4, policy=policy), hints.log().abs()
    with pytest.warns(UserWarning, match=f"needs {extra}"):
        assert learner(values[:20]).cost.mean() >= 2.5
    assert learner(values, **{extra: hints}).cost[100:].mean() == 1
    assert policy not in [standing.policy for standing in tp.compare(values[:20], replicas=1)]
