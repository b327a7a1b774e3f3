"""The plan that the command recommends, replayed in plain Python."""

import csv
import json
import math
import re
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchpandora as tp

CASES = Path(__file__).parents[1] / "fixtures" / "cases"


def printed_cost(output):
    return re.search(r"whole file\s+([\d.,]+)", output)[1].replace(",", "")


def replayed(output, rows, k, cost_of, top=None):
    """The mean cost of the printed table, on rows of the file's own entries. None is a box that is absent."""
    steps, costs = re.findall(r"^  \d+ +(\S+) *(.*)$", output, re.M), []
    for row in (row for row in rows if sum(entry is not None and math.isfinite(entry) for entry in row.values()) >= k):
        paid, seen = 0, []
        for box, condition in steps:
            if row[box] is not None:
                paid, seen = paid + cost_of(box), seen + [row[box]] * math.isfinite(row[box])
            best, words = sorted(seen, reverse=top is not None)[:k], condition.split()
            if len(best) == k and (len(words) == 1 or (sum(best) - float(words[2])) * (1 if top else -1) >= 0):
                break
        else:
            pytest.fail("a round went past the end of the table")
        costs.append(paid + (sum(best) if top is None else k * top - sum(best)))
    return sum(costs) / len(costs)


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
    cost = replayed(output, frame.astype(object).where(frame.notna(), None).to_dict("records"), k, costs.get, top)
    half_a_digit = 0.5 * 10 ** -len(printed_cost(output).partition(".")[2])  # a tie may be rounded either way
    assert abs(cost - float(printed_cost(output))) <= half_a_digit + 1e-12
    assert not re.search("and so on|at least -|drifts|sorted", output)

    plan = json.loads(command("run", tmp_path / "runs.csv", "--json", *options)[1])["recommended"]
    assert plan["cost"] == pytest.approx(cost)
    assert 0.7 * cost < plan["held_out_cost"] < 1.4 * cost
    with open(tmp_path / "plan.csv", encoding="utf-8-sig") as file:
        written = [row["box"] for row in csv.DictReader(file)]
    assert command("run", tmp_path / "runs.csv", "--names", *options)[1].splitlines() == written == plan["order"]
    assert sorted(written) == names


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
