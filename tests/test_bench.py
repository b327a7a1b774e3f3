"""The pages show the recorded results and nothing else, and the benchmarks' peers are what they are said to be."""

import copy
import itertools
import re

import figures
import numpy as np
import ot
import peers
import plain_rules
import pytest
import results
import torch
from tables import TABLES
from tables.numbers import number, percent

import torchpandora as tp

RECORDED = figures.recorded_results()
PERFORMANCE = (figures.ROOT / "docs" / "performance.md").read_text()


@pytest.mark.parametrize("page", figures.PAGES, ids=lambda page: page.name)
def test_a_page_has_the_tables_that_the_results_give(page):
    assert figures.filled(page.read_text(), RECORDED) == page.read_text(), "run `make figures`"


def test_every_table_is_on_one_page_and_names_its_processor():
    places = [place for page in figures.PAGES for place in figures.PLACE.finditer(page.read_text())]
    assert sorted(place[2] for place in places) == sorted(TABLES)
    processors = {entry["processor"] for kind in RECORDED.values() for entry in kind.values()}
    assert all(any(processor in place[0] for processor in processors) for place in places)


def test_the_only_tables_of_performance_that_are_typed_describe_the_data_and_the_rules():
    headers = re.findall(r"^\| (\w+) .*\n\|---", figures.PLACE.sub("", PERFORMANCE), re.M)
    assert headers == ["name", "rule"]


def test_every_recorded_benchmark_passed_and_still_exists():
    for name, entry in itertools.chain(*(kind.items() for kind in RECORDED.values())):
        assert entry["passed"], name
        assert f"def test_{name.partition('[')[0]}(" in (figures.ROOT / "bench" / entry["file"]).read_text()


def test_the_readme_and_the_manual_change_together_with_a_result():
    changed = copy.deepcopy(RECORDED)
    changed["cpu"]["values_to_regret_curves_against_pot[planted-32-16]"]["rows"][0]["like_for_like"] = 987.0
    assert all("990" in figures.table(name, changed) for name in ("headlines", "whole_job"))


@pytest.mark.parametrize(("damage", "cause"), [({"passed": False}, "failed"), (None, "no cpu result")])
def test_no_table_is_written_from_a_benchmark_that_failed_or_never_ran(damage, cause):
    name = "worst_ratio_of_ski_rental"
    cpu = RECORDED["cpu"] | {name: damage and RECORDED["cpu"][name] | damage}
    with pytest.raises(ValueError, match=f"test_{name}.*{cause}"):
        figures.table("guarantees", RECORDED | {"cpu": cpu})


def test_recording_a_benchmark_replaces_its_entry_and_keeps_the_others(tmp_path):
    for name, entry in ("a", 1), ("b", 2), ("a", 3):
        results.record("cpu", name, entry, tmp_path)
    assert results.load("cpu", tmp_path) == {"a": 3, "b": 2} and results.load("cuda", tmp_path) == {}


def test_figures_are_rounded_as_a_reader_would():
    assert [number(own) for own in (9.96, 1234, 0.01449, -0.5, 0)] == ["10", "1,200", "0.014", "−0.50", "0"]
    assert [percent(own) for own in (1.011, 0.9, 0.99999)] == ["+1.1%", "−10.0%", "+0.0%"]


def solvers(seed, rounds=40, n=5):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rounds, 3))
    return rng.random((rounds, n)) < 0.35, rng.uniform(0.5, 3, (rounds, n)), features


def cost_of(order, useful, costs):
    last = next((place for place, box in enumerate(order) if useful[box]), len(order))
    return sum(costs[box] for box in order[: last + 1])


@pytest.mark.parametrize("seed", range(4))
def test_greedy_pays_what_its_definition_does(seed):
    useful, costs, _ = solvers(seed)
    for t, paid in enumerate(plain_rules.greedy(useful, costs)):
        order, unserved = [], list(range(t))
        while closed := [box for box in range(5) if box not in order]:
            hopeful = [box for box in closed if useful[unserved, box].any()]
            rates = {box: useful[unserved, box].sum() / costs[unserved, box].sum() for box in hopeful}
            order.append(max(rates, key=rates.get) if rates else min(closed, key=lambda box: costs[:t, box].sum()))
            unserved = [past for past in unserved if not useful[past, order[-1]]]
        assert paid == pytest.approx(cost_of(order, useful[t], costs[t]))


@pytest.mark.parametrize("seed", range(4))
def test_ridge_pays_what_regressions_solved_afresh_do(seed):
    useful, costs, features = solvers(seed)
    inputs = np.c_[np.ones(40), plain_rules.standardised(features)]
    paid = plain_rules.ridge(useful[None], costs[None], features[None])[0]
    for t in range(15, 40):
        fit = inputs[t] @ np.linalg.solve(inputs[:t].T @ inputs[:t] + 10 * np.eye(4), inputs[:t].T)
        order = np.argsort(-(fit @ useful[:t]).clip(0.01, 1) / (fit @ costs[:t]))
        assert paid[t] == pytest.approx(cost_of(order, useful[t], costs[t]))


RULES = {
    "greedy": lambda useful, costs, _: plain_rules.greedy(useful, costs),
    "neighbours": plain_rules.neighbours,
    "ridge": lambda *parts: plain_rules.ridge(*(part[None] for part in parts), bandit=True, noise=0.3)[0],
    "thompson": lambda useful, costs, _: plain_rules.thompson(useful[None], costs[None])[0],
    "suite": lambda useful, costs, _: sum(plain_rules.rules_of_a_test_suite(useful, costs, costs > 0.7).values()) / 4,
}


@pytest.mark.parametrize("rule", RULES)
def test_a_plain_rule_sees_no_later_round_and_learns_which_box_is_good(rule):
    useful, costs, features = solvers(0, 200)
    useful[:, 3], costs[:, 3] = True, 0.8
    paid = RULES[rule](useful, costs, features)
    assert paid[100:].mean() < 1
    useful[100:], costs[100:] = ~useful[100:], 5
    assert np.array_equal(RULES[rule](useful, costs, features)[:100], paid[:100])


def test_neighbours_use_the_features():
    kinds = np.arange(200) % 4
    useful, costs = np.eye(4, dtype=bool)[kinds], np.ones((200, 4))
    assert plain_rules.neighbours(useful, costs, np.eye(4)[kinds])[100:].mean() == 1
    assert plain_rules.greedy(useful, costs)[100:].mean() >= 2.5


def test_pot_is_told_the_fewest_sweeps_that_meet_the_tolerance():
    kernel, ones = (2 * torch.randn(4, 8, 8, generator=torch.Generator().manual_seed(0))).exp(), torch.ones(8)
    sweeps = peers.fewest_sweeps(kernel, ones, 1e-3)
    enough, too_few = (peers.pot_project(kernel, ones, own) for own in (sweeps, sweeps - 1))
    assert peers.residual(enough) <= 1e-3 < peers.residual(too_few)
    assert torch.allclose(enough[0], ot.sinkhorn(ones, ones, -kernel[0].log(), 1.0, stopThr=1e-5), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cover", [False, True])
def test_the_pot_learner_learns_what_ours_does_and_only_its_projections_are_timed(cover):
    values = tp.streams.correlated(6, 300, instances=2, cover=cover, dtype=torch.float64).tensor()
    values[..., 0] = values[..., 0].where(values.isfinite().any(-1), 0)
    ticks = itertools.count()
    seconds, x = peers.pot_learner(values, 1e-8, ticks.__next__)()
    ours = tp.simulate(values, policy="poisson", step_size="paper", tol=1e-8, backend="torch")
    assert seconds == 300 and torch.allclose(x, ours.x, atol=1e-3)
    assert peers.pot_learner(values, 1e-8, ticks.__next__, blocks=True)().seconds == 128 + (300 - 128) // 2
