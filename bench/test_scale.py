"""Time and memory as the work grows, and the command's start-up. Memory is a fresh process's peak."""

import json
import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from inputs import sparse_baskets

import torchpandora as tp

MEASURE = """
import json, time
import torchpandora as tp
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
{setup}
before, start = peak(), time.perf_counter()
{work}
print(json.dumps([time.perf_counter() - start, peak(), peak() - before]))
"""


def measure(work, setup=""):
    """Seconds, peak MiB, and MiB that the work added to the peak."""
    program = MEASURE.format(setup=setup, work=work).encode()
    done = subprocess.run([sys.executable, "-"], input=program, check=True, capture_output=True)
    return json.loads(done.stdout)


def simulation(instances, rounds, n, policy):
    call = "tp.simulate(tp.streams.correlated({}, {}, instances={}, cover=True), policy={!r}, checkpoints=10)"
    return measure(call.format(n, rounds, instances, policy), call.format(4, 4, 2, policy))


def command(*args, **environment):
    line = [sys.executable, "-m", "torchpandora", *map(str, args)]
    return subprocess.run(line, check=True, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.parametrize("policy", ["poisson", "auto"])
def test_ten_times_the_work(race, row, device, policy):
    def run(instances, rounds):
        stream = tp.streams.correlated(32, rounds, instances=instances, cover=True, device=device)
        return lambda: tp.simulate(stream, policy=policy, checkpoints=10)

    (base, longer, wider), _ = race(run(128, 1000), run(128, 10_000), run(1280, 1000), rounds=2)
    row(rounds_ratio=longer / base, instances_ratio=wider / base)


@pytest.mark.parametrize("policy", ["poisson", "auto"])
def test_memory_as_rounds_grow(benchmark, row, policy):
    short, long = benchmark.pedantic(lambda: [simulation(16, rounds, 32, policy) for rounds in (30_000, 300_000)])
    row(peak_ratio=long[1] / short[1], peak_mib=long[1])


@pytest.mark.parametrize("policy", ["poisson", "auto"])
@pytest.mark.parametrize(("instances", "rounds", "n"), [(10_000, 1000, 32), (1, 2000, 1000)])
def test_memory_of_large_runs(benchmark, row, instances, rounds, n, policy):
    seconds, peak, _ = benchmark.pedantic(simulation, (instances, rounds, n, policy))
    row(peak_mib=peak, seconds=seconds)


@pytest.mark.parametrize("field", ["order", "hindsight"])
@pytest.mark.parametrize("kind", ["values", "baskets"])
def test_ten_times_the_boxes(benchmark, row, kind, field):
    """The default policy on 200 rounds, up to this field. Hindsight's capped work hides the rounds' growth."""

    def run(n):
        made = f"tp.streams.correlated({n}, 200)" if kind == "values" else f"tp.Baskets({sparse_baskets(n, 200)}, {n})"
        use = "result = tp.simulate({}); result.order, result." + field
        return measure(use.format("values"), f"values = {made}; " + use.format("tp.streams.correlated(300, 4)"))

    small, large = benchmark.pedantic(lambda: [run(1000), run(10_000)])
    row(time_ratio=large[0] / small[0], peak_ratio=large[1] / small[1], added_memory_ratio=large[2] / small[2])


@pytest.mark.parametrize(("n", "power"), [(2000, 0.8), (5000, 0), (20_000, 0.8)])
def test_the_command_on_sparse_baskets(benchmark, row, tmp_path, n, power):
    file, out = tmp_path / "baskets.csv", tmp_path / "answer.json"
    file.write_text(
        "".join(",".join(f"item{box}" for box in one) + "\n" for one in sparse_baskets(n, 2000, power=power))
    )
    call = f"main(['run', {str(file)!r}, '--format', 'baskets', '--json'])"
    work = f"with open({str(out)!r}, 'w') as out, contextlib.redirect_stdout(out): {call}"
    seconds, peak, _ = benchmark.pedantic(measure, (work, "import contextlib; from torchpandora.cli import main"))
    answer = json.loads(out.read_text())
    row(
        boxes=answer["boxes"],
        seconds=seconds,
        peak_mib=peak,
        lower=answer["hindsight"]["lower"],
        upper=answer["hindsight"]["upper"],
    )


def test_reading_a_million_rounds(benchmark, row, tmp_path):
    def load(rounds):
        path, numbers = (
            tmp_path / f"{rounds}.csv",
            np.random.default_rng(0).uniform(0, 1000, (30, rounds)).round(3),
        )
        pyarrow.csv.write_csv(pa.table({f"box{j}": column for j, column in enumerate(numbers)}), path)
        ours = measure(f"tp.read({str(path)!r})", "tp.read, tp.Baskets; import pandas")
        return (
            *ours,
            measure(f"pandas.read_csv({str(path)!r})", "import pandas")[0],
            path.stat().st_size / 2**20,
        )

    small, large = benchmark.pedantic(lambda: [load(100_000), load(1_000_000)])
    row(time_ratio=large[0] / small[0], memory_ratio=large[2] / small[2], against_pandas=large[0] / large[3])
    row(seconds=large[0], added_mib=large[2], file_mib=large[4])


def test_help(race, row):
    (seconds,), _ = race(lambda: command("--help"))
    row(seconds=seconds)


def test_first_run(race, row, tmp_path):
    folders = (str(tmp_path / str(run)) for run in range(9))
    (cold, warm), _ = race(
        lambda: command("run", "--example", NUMBA_CACHE_DIR=next(folders)),
        lambda: command("run", "--example"),
        rounds=1,
    )
    row(compile_seconds=cold - warm, run_seconds=warm)


@pytest.mark.parametrize(
    "line",
    [
        "groceries.csv --policy poisson",
        "groceries.csv --select 2",
        "sat12-runtime.csv --select 3 --opening-cost 10",
    ],
)
def test_command_on_real_data(race, row, data, line):
    name, *options = line.split()
    (seconds,), (done,) = race(lambda: command("run", data / name, "--json", *options), rounds=1)
    answer = json.loads(done.stdout)
    row(
        seconds=seconds,
        mean_cost=answer["mean_cost"],
        lower=answer["hindsight"]["lower"],
        upper=answer["hindsight"]["upper"],
    )
