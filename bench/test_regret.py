"""The whole job, from values to regret. Times are processor time on one thread."""

import itertools
import json
import time

import numpy as np
import pytest
import torch
from inputs import FILES, HISTORY
from peers import pot_learner, residual
from processes import command

import torchpandora as tp

STREAMS = {
    "8-16-10000": (8, 16, 10_000, False, 1),
    "16-32-1000": (16, 32, 1000, False, 1),
    "8-32-10000-cover": (8, 32, 10_000, True, 1),
    "2-128-10000": (2, 128, 10_000, False, 1),
    "2-32-4000-select=3": (2, 32, 4000, False, 3),
}
BOUNDS = "found = tp.hindsight(**arguments, time_limit=0); answer = found.lower, found.upper"


def stream_of(case):
    instances, n, rounds, cover, select = STREAMS[case]
    return tp.streams.correlated(n, rounds, instances=instances, cover=cover), select


@pytest.mark.parametrize("case", STREAMS)
def test_regret_over_the_rounds(race_on_one_thread, row, case):
    (stream, select), results = stream_of(case), []
    (upper, rounds, _, both), _ = race_on_one_thread(
        lambda: (results or [tp.simulate(stream, select=select)]).pop().regret("upper"),
        lambda: results.append(tp.simulate(stream, select=select)),
        lambda: results.append(tp.simulate(stream, select=select)),
        lambda: [result.regret(bound) for result in [results.pop()] for bound in ("upper", "lower")],
    )
    row(upper=upper / rounds, both_bounds=both / rounds, seconds_of_the_rounds=rounds)


@pytest.mark.parametrize(("instances", "n"), [(32, 16), (16, 64), (8, 128)])
@pytest.mark.parametrize("kind", ["planted", "correlated"])
def test_values_to_regret_curves_against_pot(race_on_one_thread, row, kind, instances, n):
    """2,000 rounds with every option at its default, against POT's projections alone."""
    values = getattr(tp.streams, kind)(n, 2000, instances=instances).tensor()
    (whole, rounds, pot, alike), (_, _, *projected) = race_on_one_thread(
        lambda: tp.simulate(values).regret(),
        lambda: tp.simulate(values),
        pot_learner(values, 1e-3, time.process_time),
        pot_learner(values, 1e-3, time.process_time, "auto", blocks=True),
        rounds=3,
    )
    row(speedup=pot / whole, like_for_like=alike / whole, rounds_like_for_like=alike / rounds, seconds=whole)
    assert max(map(residual, projected)) <= 1.01e-3


def test_a_study_over_its_longest_rounds(race_on_one_thread, row, tmp_path):
    config = {"seeds": 16, "n": 16, "horizon": [1000, 2000, 4000], "policy": ["auto", "poisson"]}
    config, folders = config | {"data": [{"stream": "correlated"}]}, map(str, itertools.count())
    stream = tp.streams.correlated(16, 4000, instances=16)
    (study, watched, rounds), _ = race_on_one_thread(
        lambda: tp.study(config, tmp_path / next(folders)),
        lambda: tp.study(config, tmp_path / next(folders), progress=lambda done, total: None),
        lambda: [tp.simulate(stream, policy=policy) for policy in config["policy"]],
    )
    row(time_ratio=study / rounds, with_a_progress_bar=watched / rounds)


@pytest.fixture
def host_solver(released):
    return lambda arguments: released(BOUNDS, arguments=arguments)


def compare_bounds(benchmark, row, host_solver, problems):
    """The worst instance of all the problems."""
    found = benchmark.pedantic(lambda: [tp.hindsight(**arguments, time_limit=0) for arguments in problems])
    pairs = list(zip(found, map(host_solver, problems), strict=True))
    row(
        upper_ratio=f"{max(float((ours.upper / upper).max()) for ours, (_, upper) in pairs):.4f}",
        lower_ratio=min(float((ours.lower / lower).min()) for ours, (lower, _) in pairs),
        lower_over_upper=min(float((ours.lower / ours.upper).min()) for ours in found),
    )


@pytest.mark.parametrize("case", STREAMS)
def test_bounds_over_the_host_solvers(benchmark, row, host_solver, case):
    stream, select = stream_of(case)
    compare_bounds(benchmark, row, host_solver, [{"values": stream.tensor(), "select": select}])


@pytest.mark.parametrize("how", ["one box", "select=3", "set"])
@pytest.mark.parametrize("name", [*FILES, "dune-tests.csv", "iofrol-tests.csv"])
def test_bounds_on_files_over_the_host_solvers(benchmark, row, host_solver, data, name, how):
    opening_cost, options = FILES.get(name, (None, HISTORY))
    table = tp.read(data / name, **options)
    problem = {
        "values": table.values if torch.is_tensor(table.values) else table.values.tensor(),
        "select": 3 if how == "select=3" else 1,
        "against": "non-adaptive" if how == "set" else "partially-adaptive",
        "opening_cost": opening_cost or table.opening_cost,
        "available": table.available,
    }
    compare_bounds(benchmark, row, host_solver, [problem])


def test_bounds_on_the_corpus_over_the_host_solvers(benchmark, row, host_solver, data):
    cases = map(np.load, sorted(data.glob("corpus/*.npz")) or pytest.skip("needs the corpus"))
    problems = [
        {"values": torch.tensor(np.where(case["useful"], 0, np.inf)), "opening_cost": torch.tensor(case["costs"])}
        for case in cases
    ]
    compare_bounds(benchmark, row, host_solver, problems)


@pytest.mark.parametrize("name", ["groceries.csv", "sat12-runtime.csv"])
def test_what_the_command_runs_on(race, row, data, name):
    (seconds,), (done,) = race(
        lambda: command("run", data / name, "--opening-cost", FILES[name][0], "--json"), rounds=1
    )
    operations = json.loads(done.stdout)["operations"]
    row(seconds=seconds, operations=len(operations), on=",".join(sorted(set(operations.values()))))
