"""Schedules of solvers: their boxes, and their figures against plain arithmetic."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest

import torchpandora as tp

# `sprinter` solves the even rounds in 1 s, and `plodder` the first 14 of the 16 in 30 s.
RUNS = pd.DataFrame({"sprinter": [1, "timeout"] * 8, "plodder": [30] * 14 + ["timeout"] * 2})
RUNS.index = pd.Index([f"i{r}" for r in range(16)], name="instance")


def as_arff(path, ended=100, solved=60):
    head = "".join(f"@ATTRIBUTE {name} STRING\n" for name in ("instance_id", "algorithm", "runtime", "runstatus"))
    rows = (
        f"i0,a,{solved},ok\ni0,b,{ended},timeout\ni1,a,{ended},timeout\ni1,b,3,crash\ni2,a,{ended},timeout\ni2,b,4,ok\n"
    )
    path.write_text(f"@RELATION runs\n{head}@DATA\n{rows}")
    return path


def test_the_figures_of_a_small_table(command, tmp_path):
    RUNS.to_csv(path := tmp_path / "runs.csv")
    line = "run", path, "--schedule", "--cutoff", 100
    found = json.loads(command(*line, "--json")[1])["schedule"]
    assert found["steps"] == [{"solver": "sprinter", "limit": 1}, {"solver": "plodder", "limit": 99}]
    assert found["fitted"] == found["held_out"] == {"mean_time": (8 * 1 + 7 * 31 + 100) / 16, "solved": 15 / 16}
    assert found["best_single_solver"] == {"solver": "plodder", "mean_time": (14 * 30 + 200) / 16, "solved": 14 / 16}
    assert found["virtual_best"] == {"mean_time": (8 * 1 + 7 * 30 + 100) / 16, "solved": 15 / 16}

    output = command(*line, "--plan", tmp_path / "plan.csv", "--report", tmp_path / "page.html")[1]
    assert re.search(r"1 +sprinter +1\n +2 +plodder +99\n", output)
    assert re.search(r"held-out rounds +20.31 +93.8%", output)
    assert pd.read_csv(tmp_path / "plan.csv").values.tolist() == [[1, "sprinter", 1], [2, "plodder", 99]]
    assert "The virtual best" in (tmp_path / "page.html").read_text()
    assert command(*line, "--names")[1] == "sprinter for 1\nplodder for 99\n"


def test_the_best_single_solver_has_the_least_mean_time_though_another_solves_more(command, tmp_path):
    RUNS.assign(plodder=[90] * 16).to_csv(path := tmp_path / "runs.csv")
    found = json.loads(command("run", path, "--schedule", "--cutoff", 100, "--json")[1])["schedule"]
    assert found["best_single_solver"] == {"solver": "sprinter", "mean_time": 50.5, "solved": 0.5}


def test_a_held_out_round_does_not_help_its_own_schedule(command, tmp_path):
    runs = RUNS.assign(oddity=["timeout"] * 15 + [2])
    runs.to_csv(path := tmp_path / "runs.csv")
    found = json.loads(command("run", path, "--schedule", "--cutoff", 100, "--json")[1])["schedule"]
    assert (found["fitted"]["solved"], found["held_out"]["solved"]) == (1, 15 / 16)


@pytest.mark.parametrize("seed", range(4))
def test_a_schedule_ends_at_the_cutoff_and_pays_what_it_says(command, tmp_path, seed):
    times = np.random.default_rng(seed).lognormal(2, 3, (60, 4)).round(2) + 0.01
    pd.DataFrame(times, columns=list("abcd")).to_csv(path := tmp_path / "runs.csv", index=False)
    found = json.loads(command("run", path, "--schedule", "--cutoff", 37.5, "--json")[1])["schedule"]

    def time_of(row):
        spent = 0
        for step in found["steps"]:
            if (own := row["abcd".index(step["solver"])]) <= step["limit"]:
                return spent + own
            spent += step["limit"]
        return 37.5

    assert sum(step["limit"] for step in found["steps"]) == pytest.approx(37.5)
    assert found["fitted"]["mean_time"] == pytest.approx(np.mean([*map(time_of, times)]))
    assert found["virtual_best"]["mean_time"] == pytest.approx(times.min(1).clip(max=37.5).mean())
    assert found["virtual_best"]["mean_time"] < found["fitted"]["mean_time"] < found["best_single_solver"]["mean_time"]


def test_a_box_costs_the_lesser_of_the_runtime_and_its_limit(tmp_path):
    table = tp.read(as_arff(tmp_path / "runs.arff"), schedule=True)
    assert table.names == [f"{solver} for {limit}" for solver in "ab" for limit in (5, 10, 20, 50, 100)]
    assert table.opening_cost.tolist() == [
        [5, 10, 20, 50, 60, 5, 10, 20, 50, 100],
        [5, 10, 20, 50, 100, 3, 3, 3, 3, 3],
        [5, 10, 20, 50, 100, 4, 4, 4, 4, 4],
    ]
    assert (table.values == 0).nonzero().tolist() == [[0, 4], [2, 5], [2, 6], [2, 7], [2, 8], [2, 9]]
    assert math.isfinite(tp.simulate(table).mean_cost)


def test_a_solver_that_is_absent_is_absent_at_every_limit():
    table = tp.read({"a": [1.5, None, 9.5], "b": [2.5, 3.5, 4.5]}, schedule=True, cutoff=10, missing="absent")
    assert table.available.tolist() == [[True] * 6, [False] * 3 + [True] * 3, [True] * 6]


def test_a_cutoff_is_taken_only_if_it_is_sure(tmp_path):
    with pytest.raises(ValueError, match="needs the time limit of the runs, as --cutoff V"):
        tp.read(as_arff(tmp_path / "runs.arff", ended=1000), schedule=True)
    (tmp_path / "description.txt").write_text("algorithm_cutoff_time: 100\n")
    assert tp.read(tmp_path / "runs.arff", schedule=True).runs.limits[-1] == 100
    with pytest.raises(ValueError, match="add `--cutoff 30`"):
        tp.read(RUNS, schedule=True)


@pytest.mark.parametrize("option", [["--cover"], ["--select", 2], ["--opening-cost", 2], ["--cost-column", "x"]])
def test_options_that_a_schedule_cannot_honour_are_refused(command, tmp_path, option):
    RUNS.to_csv(path := tmp_path / "runs.csv")
    status, _, error = command("run", path, "--schedule", "--cutoff", 100, *option)
    assert status == 2 and "--schedule" in error


def test_a_saved_learner_goes_on_with_the_same_boxes(command, tmp_path):
    RUNS.to_csv(path := tmp_path / "runs.csv")
    command("run", path, "--schedule", "--cutoff", 100, "--save", tmp_path / "learner.pt")
    assert (
        json.loads(command("run", path, "--resume", tmp_path / "learner.pt", "--json")[1])["schedule"]["cutoff"] == 100
    )
