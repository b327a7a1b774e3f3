"""The plan that the command recommends, replayed in plain Python."""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from replay import as_printed, printed_cost, replayed

import torchpandora as tp
from torchpandora.simulation import held_out

CASES = Path(__file__).parents[1] / "fixtures" / "cases"


@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["values", "cover", "scores", "costs"])
def test_the_printed_plan_pays_the_printed_cost(command, tmp_path, kind, k):
    values = tp.streams.correlated(9, 200, cover=kind == "cover", dtype=torch.float64).tensor()
    values, names, top = values.where(values < 150, math.inf).round(decimals=1), list("abcdefghi"), None
    frame, costs, options = pd.DataFrame(values.numpy(), columns=names), dict.fromkeys(names, 1), ["--select", k]
    if kind == "scores":
        frame, costs, top = (1 - frame.clip(upper=90) / 100).round(3), dict.fromkeys(names, 0.01), 1
        options += ["--maximize", "--best-possible", 1, "--opening-cost", 0.01]
    if kind == "costs":
        costs, frame = (
            {name: place / 2 for place, name in enumerate(names)},
            frame.mask(frame.iloc[::-1].to_numpy() < 4),
        )
        pd.Series(costs).to_csv(tmp_path / "costs.csv", header=False)
        options += ["--costs", tmp_path / "costs.csv", "--missing", "absent"]
    frame.to_csv(tmp_path / "runs.csv", index=False)
    status, output, error = command("run", tmp_path / "runs.csv", "--plan", tmp_path / "plan.csv", *options)
    assert status == 0, error
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    cost = replayed(output, rows, k, lambda box, _: costs[box], top)
    assert as_printed(cost, output)
    assert not re.search("and so on|at least -|drifts|sorted", output)

    plan = json.loads(command("run", tmp_path / "runs.csv", "--json", *options)[1])["recommended"]
    assert plan["cost"] == pytest.approx(cost)
    assert 0.7 * cost < plan["held_out_cost"] < 1.4 * cost
    with open(tmp_path / "plan.csv", encoding="utf-8-sig") as file:
        written = [row["box"] for row in csv.DictReader(file)]
    assert command("run", tmp_path / "runs.csv", "--names", *options)[1].splitlines() == written == plan["order"]
    assert sorted(written) == names


@pytest.mark.parametrize("most", [2**17, 0], ids=["every fold", "one fold"])
def test_the_held_out_cost_is_for_the_rounds_of_the_whole_file(command, tmp_path, monkeypatch, most):
    monkeypatch.setattr(held_out, "_ALL_FOLDS", most)
    lowest = [1000 if r % 4 == 2 else 10 for r in range(40)]
    pd.DataFrame({"a": [v + 0.5 for v in lowest], "b": [v + 50.5 for v in lowest]}).to_csv(
        tmp_path / "runs.csv", index_label="instance"
    )
    # A stop fitted to the cheap rounds opens both boxes in the dear ones, which are a quarter of all.
    plan = json.loads(command("run", tmp_path / "runs.csv", "--json")[1])["recommended"]
    assert (plan["floor"], plan["held_out_floor"], plan["cost"]) == (258, 258, 259)
    assert plan["held_out_cost"] == pytest.approx(259.25 if most else 260)


def test_with_costs_that_vary_no_lower_bound_is_shown_unless_it_is_exact(command, tmp_path):
    for n, loose in (24, True), (5, False):
        draws = torch.rand(2, 30 * n, generator=torch.Generator().manual_seed(0)).numpy()
        rows = {"build": np.arange(30 * n) // n, "test": np.arange(30 * n) % n, "failed": draws[0] < 0.2, "s": draws[1]}
        pd.DataFrame(rows).to_csv(tmp_path / "ci.csv", index=False)
        line = "run", tmp_path / "ci.csv", "--columns", "build,test,failed", "--cover", "--cost-column", "s"
        output, best = command(*line)[1], json.loads(command(*line, "--json")[1])["hindsight"]
        assert (best["loose"], best["exact"], "No lower bound is shown" in output) == (loose, not loose, loose)
        assert re.search(r"when to stop +[\d.]+\n", output)


@pytest.mark.parametrize("replicas", [1, 2])
def test_new_features_get_a_plan_each(command, tmp_path, replicas):
    kinds = [["text", "image", "sound"][r * r % 7 % 3] for r in range(200)]
    runs = pd.DataFrame({f"for {own}": [0 if kind == own else math.inf for kind in kinds] for own in set(kinds)})
    runs.to_csv(tmp_path / "runs.csv", index=False)
    pd.DataFrame({"size": range(200), "kind": kinds}).to_csv(tmp_path / "features.csv", index=False)
    (tmp_path / "new.csv").write_text("id,kind,other,size\n=x,sound,1,7\ny,image,1,\nz,video,1,3\n")
    line = "run", tmp_path / "runs.csv", "--features", tmp_path / "features.csv", "--new-features", tmp_path / "new.csv"
    status, output, error = command(*line, "--plan", tmp_path / "plans.csv", "--replicas", replicas)
    assert status == 0 and "followed features" in output, error
    plans = pd.read_csv(tmp_path / "plans.csv").groupby("round", sort=False).box.agg(list)
    assert list(plans.index) == ["'=x", "y", "z"] and all(sorted(plan) == sorted(runs) for plan in plans)
    assert [plan[0] for plan in plans[:2]] == ["for sound", "for image"]

    assert "--new-features needs" in command(*line)[2]
    (tmp_path / "new.csv").write_text("id,size\nx,7\n")
    assert "no column for the feature 'kind'" in command(*line, "--plan", tmp_path / "plans.csv")[2]


def test_rows_grouped_by_box_get_the_best_order_and_a_warning(command):
    output = command("run", CASES / "rows_grouped_by_box.csv", "--format", "long")[1]
    assert (printed_cost(output), "rows look sorted" in output) == ("1.82", True)


def test_drift_and_sorted_rounds_are_named(command, tmp_path):
    def pattern(values):
        pd.DataFrame(values.numpy(), columns=list("abcdef")).to_csv(tmp_path / "runs.csv", index=False)
        return json.loads(command("run", tmp_path / "runs.csv", "--json")[1])["recommended"]["pattern"]

    steady, switching = tp.streams.independent(6, 900).tensor(), tp.streams.switching(6, 900, period=150).tensor()
    assert [pattern(values) for values in (steady, switching)] == [None, "drifts"]
    assert pattern(torch.eye(6)[torch.arange(120) // 20].log().abs()) == "sorted"
