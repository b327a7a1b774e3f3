"""The plan that the command prints for each public file, replayed on that file as pandas reads it."""

import json
import math

import pandas as pd
import pytest
from inputs import AS_HISTORY
from processes import command
from replay import as_printed, printed_cost, replayed


def baskets(path, separator):
    lines = [{item.strip() for item in line.split(separator)} for line in path.read_text().splitlines()]
    nothing = dict.fromkeys(set().union(*lines), math.inf)
    return [nothing | dict.fromkeys(line, 0) for line in lines]


def table(path):
    return pd.read_csv(path, index_col=0).replace("timeout", math.inf).astype(float).to_dict("records")


def runs(path):
    rows = {}
    for line in path.read_text().lower().partition("@data")[2].split():
        instance, _, solver, seconds, status = line.split(",")
        rows.setdefault(instance, {})[solver] = float(seconds) if status == "ok" else math.inf
    return rows.values()


def history(path):
    """Each row also holds the durations, under None."""
    frame = pd.read_csv(path, sep=";", dtype={"Name": str})
    nobody, tests = (
        dict.fromkeys(frame.Name),
        frame.groupby(["Cycle", "Name"]).agg({"Verdict": "max", "Duration": "mean"}),
    )
    for _, build in tests.groupby("Cycle"):
        build = build.droplevel(0)
        yield nobody | build.Verdict.map({0: math.inf, 1: 0}).to_dict() | {None: build.Duration.to_dict()}


CASES = {
    "groceries.csv": (lambda path: baskets(path, ","), "", 1),
    "gzip-branches.txt": (lambda path: baskets(path, None), "", 1),
    "weka-accuracy.csv": (table, "--maximize --best-possible 1 --opening-cost 0.01", 0.01),
    "sat12-runtime.csv": (table, "--opening-cost 10", 10),
    "sat11-hand-runs.arff": (runs, "--opening-cost 10", 10),
    "dune-tests.csv": (history, AS_HISTORY, None),
    "iofrol-tests.csv": (history, AS_HISTORY, None),
}


def test_a_schedule_beside_the_best_single_solver(benchmark, row, data):
    done = benchmark.pedantic(command, ("run", data / "sat11-hand-runs.arff", "--schedule", "--json"))
    found = json.loads(done.stdout)["schedule"]
    for kind in ("held_out", "best_single_solver", "virtual_best"):
        row(of=kind, mean_time=found[kind]["mean_time"], solved=found[kind]["solved"], steps=len(found["steps"]))
    assert found["held_out"]["mean_time"] < found["best_single_solver"]["mean_time"]


def test_a_schedule_for_each_round_beside_the_single_one(benchmark, row, data, tmp_path):
    """Held-out mean times on sat12."""
    features = data / "sat12-features.csv"
    line = "run", data / "sat12-runtime.csv", "--schedule", "--cutoff", "1200", "--features", features, "--json"
    done = benchmark.pedantic(command, (*line, "--new-features", features, "--plan", tmp_path / "plans.csv"))
    found, plans = json.loads(done.stdout)["schedule"], pd.read_csv(tmp_path / "plans.csv")
    times = {kind: found[kind]["mean_time"] for kind in ("by_features", "held_out", "virtual_best")}
    row(**times, most_steps=int(plans.step.max()))
    assert times["by_features"] < times["held_out"]
    assert plans.groupby((plans.step == 1).cumsum()).limit.sum().to_numpy() == pytest.approx(1200)  # some ids recur


@pytest.mark.parametrize("name", CASES)
def test_replayed_plan(benchmark, row, data, name):
    read, options, unit = CASES[name]
    output = benchmark.pedantic(command, ("run", data / name, *options.split())).stdout
    rows, top = list(read(data / name)), 1 if "maximize" in options else None
    paid = {id(one): one.pop(None, None) for one in rows}
    cost = replayed(
        output.lower() if read is runs else output, rows, 1, lambda box, one: unit or paid[id(one)][box], top
    )
    row(printed=printed_cost(output), replayed=f"{cost:.8g}")
    assert as_printed(cost, output)
