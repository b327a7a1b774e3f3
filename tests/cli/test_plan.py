"""The plan that the command recommends, replayed in plain Python."""

import csv
import json
import math
import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from replay import as_printed, printed_cost, replayed

import torchpandora as tp

CASES = Path(__file__).parents[1] / "fixtures" / "cases"


@pytest.mark.parametrize("k", [1, 2])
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


def test_held_out_rounds_are_set_against_their_own_cheapest_selection(command, tmp_path):
    lowest = [1000 if r % 4 == 2 else 10 for r in range(40)]
    pd.DataFrame({"a": [v + 0.5 for v in lowest], "b": [v + 50.5 for v in lowest]}).to_csv(
        tmp_path / "runs.csv", index=False
    )
    # A stop fitted to the cheap rounds opens both boxes in the dear ones, and then takes the cheapest.
    assert re.search(r"held out +1,002.50 +2.00\n", command("run", tmp_path / "runs.csv")[1])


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
