"""The command prints what its user will pay."""

import itertools
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CASES = Path(__file__).parents[1] / "fixtures" / "cases"
MONEY = "--round-column task --box-column model --value-column solved --cover --cost-column cost"


@pytest.fixture
def answer(command):
    return lambda *arguments: json.loads(command("run", *arguments, "--json")[1])


def by_hand(rows, order, limits, penalty=math.inf):
    """Each row maps a box to its value and its cost. A round that ends with nothing pays any penalty."""
    costs = []
    for row in rows:
        paid, price = 0, penalty
        for box, limit in zip(order, limits, strict=True):
            paid, price = paid + row[box][1], min(price, row[box][0])
            if price < math.inf and (limit is None or price <= limit):
                break
        costs.append(paid + (price if price < math.inf else 0))
    return np.mean(costs)


def test_rounds_that_nothing_solves_are_paid_for_too(command, answer):
    frame = pd.read_csv(path := CASES / "unsolved_cost_money.csv")
    rows = [
        {r.model: (0 if r.solved else math.inf, r.cost) for r in own.itertuples()} for _, own in frame.groupby("task")
    ]
    plan = answer(path, *MONEY.split())["recommended"]
    assert plan["cost_of_all_rounds"] == pytest.approx(by_hand(rows, plan["order"], plan["limits"]))
    assert re.search(r"whole file +0.142\n.*nothing solves +0.359\n", command("run", path, *MONEY.split())[1])


@pytest.mark.parametrize("penalty", [0.05, 1.5, 6, 100])
def test_with_a_penalty_the_plan_gives_up_where_that_pays_least(command, answer, tmp_path, penalty):
    rng, prices = np.random.default_rng(0), {"small": 0.01, "medium": 0.3, "large": 1.0}
    skills = rng.random(200)[:, None] < [0.4, 0.7, 0.8]
    pd.DataFrame(skills.astype(int), columns=list(prices)).to_csv(path := tmp_path / "a.csv", index_label="task")
    pd.Series(prices, name="cost").to_csv(tmp_path / "costs.csv", index_label="box")
    line = path, "--cover", "--costs", tmp_path / "costs.csv", "--penalty", penalty
    rows = [{box: (0 if ok else math.inf, prices[box]) for box, ok in zip(prices, own, strict=True)} for own in skills]
    plan = answer(*line)["recommended"]
    best = min(
        by_hand(rows, order[:steps], [0] * (steps - 1) + [None], penalty)
        for order in itertools.permutations(prices)
        for steps in (1, 2, 3)
    )
    assert plan["cost"] == pytest.approx(by_hand(rows, plan["order"], plan["limits"], penalty)) == pytest.approx(best)
    assert re.search(rf"^  {plan['steps']} +\w+ +useful, or else give up$", command("run", *line)[1], re.M)


def test_a_penalty_applies_to_values_and_to_baskets_and_is_kept_by_a_saved_learner(answer, command, tmp_path):
    (path := tmp_path / "a.csv").write_text("task,a,b\nx,inf,inf\ny,2.5,50\nz,inf,0.5\n")
    plan = answer(path, "--penalty", 4, "--save", tmp_path / "l.pt")["recommended"]
    rows = [{"a": (a, 1), "b": (b, 1)} for a, b in ((math.inf, math.inf), (2.5, 50), (math.inf, 0.5))]
    assert plan["cost"] == plan["cost_of_all_rounds"] == pytest.approx(by_hand(rows, plan["order"], plan["limits"], 4))
    assert answer(path, "--resume", tmp_path / "l.pt")["penalty"] == 4
    (baskets := tmp_path / "b.txt").write_text("tea milk\ntea\nrice\ntea bread\n")
    assert answer(baskets, "--penalty", 0.5)["recommended"]["cost"] == pytest.approx(1 + 0.5 / 4)
    assert "does not go with several" in command("run", baskets, "--penalty", 1, "--select", 2)[2]


def test_an_opening_cost_that_was_not_given_and_decides_comes_first(command, answer, tmp_path):
    runtimes, scores = (
        CASES / "runtimes_no_schedule.csv",
        (CASES / "scores_cost_one.csv", "--maximize", "--best-possible", 1),
    )
    assert re.match(r"Warning: no --opening-cost .* takes 700 a round: use --schedule", command("run", runtimes)[1])
    assert answer(runtimes, "--schedule", "--cutoff", 1000)["schedule"]["fitted"]["mean_time"] == pytest.approx(
        56.1, abs=0.05
    )
    assert re.match(r"Warning: no --opening-cost .* decides the answer", command("run", *scores)[1])
    assert answer(*scores, "--opening-cost", 1)["warnings"] == []
    pd.DataFrame({"a": np.arange(30) % 7 / 10, "b": np.arange(30) % 11 + 20.5}).to_csv(tmp_path / "a.csv", index=False)
    assert answer(tmp_path / "a.csv", "--no-maximize", "--columns", "a,b")["warnings"] == []


def lasting_failures(rng, builds, tests=30):
    """One test is broken, and in each build another is drawn with chance 1/3."""
    broken = [rng.integers(tests)]
    while len(broken) < builds:
        broken.append(rng.integers(tests) if rng.random() < 1 / 3 else broken[-1])
    return np.array(broken)


def test_no_plan_is_said_to_pay_less_than_any_could(answer):
    plan = answer(CASES / "failures_that_last.csv", "--round-column", "build")["recommended"]
    assert plan["held_out_cost"] == plan["latest"]["held_out_cost"] > 2 / 3 + 15.5 / 3


def test_the_held_out_cost_is_that_of_the_same_command_on_the_earlier_rounds(answer, tmp_path):
    broken = lasting_failures(np.random.default_rng(1), 16, 5)

    def plan_after(builds):
        frame = pd.DataFrame(np.eye(5, dtype=int)[broken[:builds]], columns=list("abcde"))
        frame.to_csv(tmp_path / "a.csv", index_label="build")
        return answer(tmp_path / "a.csv", "--cover", "--round-column", "build", "--policy", "greedy")["recommended"]

    paid = [plan_after(build)["order"].index("abcde"[broken[build]]) + 1 for build in range(8, 16)]
    assert plan_after(16)["held_out_cost"] == pytest.approx(np.mean(paid))


@pytest.mark.slow
def test_where_failures_last_the_held_out_cost_is_what_the_next_build_pays(answer, tmp_path):
    rng, errors, widths = np.random.default_rng(0), [], []
    for _ in range(30):
        broken = lasting_failures(rng, 120)
        pd.DataFrame(np.eye(30, dtype=int)[broken]).add_prefix("t").to_csv(tmp_path / "a.csv", index_label="build")
        plan = answer(tmp_path / "a.csv", "--cover", "--round-column", "build")["recommended"]
        errors.append(plan["held_out_cost"] - (2 / 3 * (plan["order"].index(f"t{broken[-1]}") + 1) + 15.5 / 3))
        widths.append(plan["held_out_ci"])
    assert abs(np.mean(errors)) < 2 * np.std(errors, ddof=1) / math.sqrt(30)
    assert np.mean(np.abs(errors) <= widths) >= 0.7


def families(rounds, seed):
    """Each of three solvers is quick on its own kind of round, which the first feature tells."""
    rng = np.random.default_rng(seed)
    kind = rng.integers(3, size=rounds)
    times = np.where(kind[:, None] == np.arange(3), rng.uniform(5, 60, (rounds, 3)), np.inf)
    index = pd.Index([f"i{seed}-{r}" for r in range(rounds)], name="instance")
    features = pd.DataFrame({"size": 10.0**kind * rng.uniform(1, 2, rounds), "noise": rng.random(rounds)}, index)
    return pd.DataFrame(times, index, ["ash", "elm", "oak"]), features


def test_each_new_round_gets_a_schedule_of_its_own_that_ends_at_the_cutoff(answer, tmp_path):
    (runs, features), (coming, new) = families(120, 0), families(200, 1)
    for name, frame in {"runs": runs, "features": features, "new": new}.items():
        frame.to_csv(tmp_path / f"{name}.csv")
    line = tmp_path / "runs.csv", "--schedule", "--cutoff", 100, "--features", tmp_path / "features.csv"
    found = answer(*line, "--new-features", tmp_path / "new.csv", "--plan", tmp_path / "plan.csv")["schedule"]
    plans, times = pd.read_csv(tmp_path / "plan.csv"), []
    assert list(plans) == ["round", "step", "solver", "limit", "held_out_time"]
    assert plans.groupby("round").limit.sum().tolist() == pytest.approx([100] * 200)
    for name, steps in plans.groupby("round"):
        own = coming.loc[name, steps.solver].to_numpy()
        ends = (steps.limit.cumsum() - steps.limit + own)[own <= steps.limit]
        times.append(min([*ends, 100]))
    assert np.mean(times) == pytest.approx(found["by_features"]["mean_time"], rel=0.2)
    assert plans.held_out_time.mean() == pytest.approx(found["by_features"]["mean_time"], rel=0.1)
    assert found["by_features"]["mean_time"] < 0.7 * found["held_out"]["mean_time"]


def test_features_that_say_nothing_cost_a_schedule_little(answer, tmp_path):
    runs, features = families(200, 2)
    runs.to_csv(tmp_path / "runs.csv")
    features[["noise"]].to_csv(tmp_path / "features.csv")
    found = answer(tmp_path / "runs.csv", "--schedule", "--cutoff", 100, "--features", tmp_path / "features.csv")[
        "schedule"
    ]
    assert found["by_features"]["mean_time"] == pytest.approx(found["held_out"]["mean_time"], rel=0.08)
