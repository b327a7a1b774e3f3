import math

import numpy as np
import pytest
import torch
from oracles import KINDS, constraint, random_values, search

import torchpandora as tp

PLAN = tp.Plan([3, 1, 4, 0, 2], [0.5, 2.0, 2.0, 4.0, math.inf])
VALUES = torch.tensor(random_values(np.random.default_rng(0), (3, 40, 5), infinite=0.1))


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("costs", ["one", "by box", "by round"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_pays_what_a_replay_by_hand_does(kind, costs, feedback):
    rng, (select, rank_of) = np.random.default_rng(1), constraint(kind, 5)
    charges = {"one": 0.3, "by box": rng.uniform(0.1, 2, 5), "by round": rng.uniform(0.1, 2, (40, 5))}[costs]
    there = rng.random((40, 5)) < 0.9 if costs == "by round" else None
    terms = {"select": select, "opening_cost": charges, "available": there}
    result = tp.simulate(VALUES[0], policy=PLAN, feedback=feedback, **terms)
    rounds = VALUES[0].tolist(), np.broadcast_to(charges, (40, 5)), np.ones((40, 5)) if there is None else there
    paid = [search(*PLAN, row, rank_of, own, present).cost for row, own, present in zip(*rounds, strict=True)]
    assert result.cost.tolist() == pytest.approx(paid)
    assert result.order.tolist() == PLAN.order and result.limits.tolist() == pytest.approx(PLAN.limits)


@pytest.mark.parametrize("memory", [None, 2e4])
def test_each_instance_may_have_its_own(backend, device, memory):
    values = VALUES.to(device)
    plans = tp.fit_plan(values[:, :6])
    assert len(set(map(tuple, plans.order.tolist()))) > 1
    paid = tp.play(tp.Plan(*(part[:, None] for part in plans)), values).cost
    torch.testing.assert_close(tp.simulate(values, policy=plans, backend=backend, memory=memory).cost, paid)
    again = tp.simulate(values, policy=plans, backend=backend, memory=memory, replicas=2).cost
    torch.testing.assert_close(again, paid.expand(2, -1, -1))


def test_a_learners_plan_is_one_by_number_or_by_name():
    table = tp.read(dict(zip("abcde", VALUES[0].T.tolist(), strict=True)))
    learner = tp.Learner(list("abcde"), opening_cost=0.5, dtype=torch.float64).fit(table)
    paid = tp.play(learner.plan(), table, opening_cost=0.5).cost
    for plan in learner.plan(), learner.plan(names=True):
        assert isinstance(plan, tp.Plan)
        torch.testing.assert_close(tp.simulate(table, policy=plan, opening_cost=0.5).cost.double(), paid.double())


def test_two_plans_are_told_apart_in_a_comparison():
    other = PLAN._replace(order=PLAN.order[::-1])
    standings = tp.compare(VALUES[0], [PLAN, other, "random"])
    found = sorted(standing.mean_cost for standing in standings if standing.policy.startswith("plan "))
    assert found == pytest.approx(sorted(float(tp.play(plan, VALUES[0]).cost.mean()) for plan in (PLAN, other)))
    assert len({standing.policy for standing in standings}) == 3
    with pytest.raises(ValueError, match="takes a list"):
        tp.compare(VALUES[0], PLAN)


def test_a_study_plays_it_by_name_on_each_file_and_resumes(tmp_path):
    rows, plan = VALUES[0].clamp(max=9), PLAN._replace(order=["abcde"[box] for box in PLAN.order])
    np.savetxt(tmp_path / "one.csv", rows, delimiter=",", header="a,b,c,d,e", comments="")
    np.savetxt(tmp_path / "two.csv", rows.flip(1), delimiter=",", header="e,d,c,b,a", comments="")
    config = {"seeds": 2, "policy": plan, "data": [{"file": str(tmp_path / f"{name}.csv")} for name in ("one", "two")]}
    for _ in range(2):
        costs = tp.study(config, tmp_path / "out").summary["cost"].to_pylist()
        assert costs == pytest.approx([float(tp.play(PLAN, rows).cost.mean())] * 2)


def test_a_learner_plays_it_live_and_is_stored_without_it(tmp_path):
    learner = tp.Learner(5, policy=PLAN, feedback="bandit", dtype=torch.float64)
    paid = [learner.search(lambda box, row=row: float(row[box])).cost for row in VALUES[0]]
    assert paid == pytest.approx(tp.play(PLAN, VALUES[0]).cost.tolist())
    learner.save(path := tmp_path / "a.pt")
    assert tp.Learner.load(path, policy=PLAN).rounds == 40
    for options in {}, {"policy": PLAN._replace(order=PLAN.order[::-1])}:
        with pytest.raises(ValueError, match="policy"):
            tp.Learner.load(path, **options)


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        (PLAN._replace(order=[3, 1, 4, 0, 3]), r"policy.order\[:\] is no permutation"),
        (PLAN._replace(limits=[0, math.nan, 0, 0, 0]), "policy.limits"),
        (tp.Plan([1, 0], [0, 0]), "plan for 2 boxes, but there are 5"),
        (PLAN._replace(order=[PLAN.order] * 2), r"does not fit the instances \[3\]"),
        (PLAN._replace(order=list("abcde")), "names its boxes, but the values do not"),
    ],
)
def test_a_plan_that_does_not_fit_is_named(plan, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(VALUES, policy=plan)
