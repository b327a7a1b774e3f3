"""A learner in a service: many searches at once, and boxes that change."""

import copy
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import torchpandora as tp

NAMES, INF = list("abcdefgh"), math.inf
FEEDBACK = pytest.mark.parametrize("feedback", ["full", "bandit"])


def rows(rounds, n=8, cover=False, seed=0):
    return tp.streams.correlated(n, rounds, cover=cover, seed=seed).tensor()


def run(search, row):
    while (name := search.next_box()) is not None:
        search.report(name, row[name])
    for name in search.unopened:
        search.report(name, row[name])
    return search


def by_name(values, names=NAMES):
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


@pytest.mark.parametrize(
    "options", [{}, {"feedback": "bandit"}, {"select": 2}, {"opening_cost": np.arange(8.0)}], ids=str
)
def test_hundreds_of_live_rounds_pay_what_simulate_does_and_leave_the_same_learner(options):
    values, live, batch = rows(400), tp.Learner(NAMES, **options), tp.Learner(NAMES, **options)
    assert [live.search(row.get).cost for row in by_name(values)] == pytest.approx(
        batch(values).cost.tolist(), rel=1e-6
    )
    assert torch.equal(live(values[:50]).cost, batch(values[:50]).cost)


@FEEDBACK
def test_live_extras_pay_what_simulate_does(feedback):
    values, (there, advice, features) = (
        rows(80).double(),
        torch.rand(3, 80, 8, generator=torch.Generator().manual_seed(0)),
    )
    given = {"available": there < 0.8, "features": features, "advice": advice}
    expected = tp.simulate(values, opening_cost=2 * there, feedback=feedback, **given)
    learner = tp.Learner(8, feedback=feedback, dtype=torch.float64)
    for r, row in enumerate(values):
        search = learner.search(
            lambda box, r=r, row=row: (row[box], 2 * there[r, box]), **{name: part[r] for name, part in given.items()}
        )
        assert search.cost == pytest.approx(float(expected.cost[r]))


@FEEDBACK
def test_eight_threads_of_fifty_searches_add_four_hundred_rounds(feedback):
    learner, data, before = tp.Learner(NAMES, feedback=feedback), by_name(rows(400)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            shares = pool.map(lambda first: [learner.search(row.get) for row in data[first::8]], range(8))
            done = [search for share in shares for search in share]
    finally:
        sys.setswitchinterval(before)
    assert learner.rounds == learner.state_dict()["_extra_state"]["rounds"] == 400
    learned = learner.state_dict()
    if feedback == "full":  # what is remembered does not depend on how the threads took turns
        remembered = learned["strategy.ensemble.history.values.rows"][0, :400]
        assert sorted(remembered.tolist()) == sorted(rows(400).tolist())
    else:
        openings = learned["strategy.ensemble.experts.thompson.running.opened"][0]
        assert openings.tolist() == [sum(name in search.opened for search in done) for name in NAMES]


@pytest.mark.parametrize(
    "options", [{"policy": "poisson"}, {"feedback": "bandit"}, {"against": "non-adaptive"}], ids=str
)
def test_overlapping_searches_draw_apart_and_finish_in_any_order(options):
    learner = tp.Learner(NAMES, **options)
    searches = [learner.start() for _ in range(40)]
    assert len({search.next_box() for search in searches}) > 4
    for search, row in zip(searches[::-1], by_name(rows(40)), strict=True):
        run(search, row).finish()
    assert learner.rounds == 40


def test_what_overlapping_searches_found_is_learned_once():
    values, learner = rows(30), tp.Learner(NAMES)
    for search in [run(learner.start(), row) for row in by_name(values)]:
        search.finish()
    assert torch.allclose(learner.x, tp.Learner(NAMES).fit(values).x)


@FEEDBACK
def test_a_search_can_skip_a_box_or_end_early(feedback):
    learner = tp.Learner(NAMES, feedback=feedback, opening_cost=2)
    search = learner.start(available=["a", "b", "c", "d"])
    search.skip(skipped := search.next_box())
    search.report(tried := search.next_box(), INF, cost=0.5)
    search.report(found := search.next_box(), 1e6)
    search.stop()
    assert (search.next_box(), search.opened, search.selected, search.cost) == (
        None,
        [tried, found],
        [found],
        1e6 + 2.5,
    )
    assert {skipped, tried, found, *search.unopened} == set("abcd")
    search.skip(search.unopened[0])
    assert search.finish() is search
    assert learner.rounds == 1
    nothing = learner.start(available=[])
    assert (nothing.next_box(), nothing.finish().cost) == (None, INF)


@FEEDBACK
def test_reported_costs_are_learned(feedback):
    learner, prices = tp.Learner(["large", "small"], feedback=feedback), {"large": 0.72, "small": 0.03}
    for hard in (np.arange(300) % 4 == 0).tolist():
        learner.search(lambda name, hard=hard: (INF if hard and name == "small" else 0.0, prices[name]))
    assert learner.plan(names=True)[0] == ["small", "large"]


def test_whole_number_names_stay_numbers(tmp_path):
    tp.Learner(np.array([503, 7, 41])).add_boxes([9, "x"]).save(tmp_path / "l.pt")
    learner, asked = tp.Learner.load(tmp_path / "l.pt"), []
    learner.search(lambda box: asked.append(box) or float(box != 41))
    assert set(asked) == set(learner.plan(names=True)[0]) == {503, 7, 41, 9, "x"}


@pytest.mark.parametrize("value", [np.False_, torch.tensor(False), np.array(False), np.ma.masked, pd.NA, None, 1e39])
def test_what_is_not_a_value_is_never_taken_for_one(value):
    with pytest.raises(ValueError, match="must be a number|too large"):
        tp.Learner(3).search(lambda box: value)


POLICIES = [
    {},
    {"feedback": "bandit"},
    *({"policy": policy} for policy in tp.POLICIES if policy not in ("auto", "random", "neighbours", "advice")),
]


@pytest.mark.parametrize("options", POLICIES, ids=str)
def test_a_new_box_gets_a_fair_trial_and_a_useless_one_does_no_harm(options):
    values = rows(3300, cover=True)
    learner = tp.Learner(NAMES, **options).fit(values[:3000])
    untouched = copy.deepcopy(learner)(values[3000:])
    good = copy.deepcopy(learner).add_boxes(["new", "idle"])
    added = torch.tensor([0, INF]).expand(300, 2)
    assert good(torch.cat([values[3000:], added], 1)).cost[200:].mean() < 1.6
    assert good.plan(names=True)[0][0] == "new"
    found = learner.add_boxes("idle")(torch.cat([values[3000:], added[:, 1:]], 1))
    assert found.cost[found.solvable].mean() < 1.2 * untouched.cost[untouched.solvable].mean()


@pytest.mark.parametrize(
    "options", [*POLICIES, {"against": "non-adaptive"}, {"select": 2}, {"opening_cost": np.arange(8.0)}], ids=str
)
def test_removing_a_box_keeps_the_rest_and_can_be_saved(options, tmp_path):
    values = rows(260)
    learner = tp.Learner(NAMES, **options).fit(values[:200])
    order = learner.plan(names=True)[0]
    learner.remove_boxes([order[-1], order[-3]]).save(tmp_path / "l.pt")
    assert learner.plan(names=True)[0][0] in order[:2]
    rest = pd.DataFrame(values[200:].numpy(), columns=NAMES)[learner.names]
    assert torch.equal(tp.Learner.load(tmp_path / "l.pt")(rest).cost, learner(rest).cost)


@FEEDBACK
def test_searches_outlive_a_change_of_boxes(feedback):
    learner, data = tp.Learner(NAMES, feedback=feedback), by_name(rows(6))
    searches = [run(learner.start(advice=row), row) for row in data]
    learner.remove_boxes(["b"]).add_boxes(["x", "y"])
    assert [search.finish().cost for search in searches] == [search.cost for search in searches]
    assert (learner.rounds, learner.n_boxes) == (6, 9)


def test_a_change_of_boxes_that_cannot_be_made_changes_nothing():
    learner = tp.Learner(NAMES, select=tp.PartitionMatroid("xxxxyyyy"), opening_cost=np.arange(8.0))
    for change, cause in [
        (lambda: learner.add_boxes(["a"], opening_cost=1), "named twice"),
        (lambda: learner.add_boxes(["z"]), "opening_cost"),
        (lambda: learner.add_boxes(["z"], opening_cost=0), "select="),
        (lambda: learner.remove_boxes(["q"]), "unknown box"),
        (lambda: tp.Learner(3).add_boxes(["z"]), "by name"),
        (lambda: tp.Learner(["a"]).remove_boxes("a"), "boxes left"),
    ]:
        with pytest.raises(ValueError, match=cause):
            change()
    assert learner.add_boxes(["z"], opening_cost={"z": 0}, select=tp.PartitionMatroid("xxxxyyyyy")).n_boxes == 9
