"""Time and memory as the work grows, and the command's start-up. Memory is a fresh process's peak."""

import json

import pytest
from inputs import sparse_baskets
from processes import command, measure

import torchpandora as tp


def simulation(instances, rounds, n, policy):
    call = "tp.simulate(tp.streams.correlated({}, {}, instances={}, cover=True), policy={!r}, checkpoints=10)"
    return measure(call.format(n, rounds, instances, policy), call.format(4, 4, 2, policy))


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


@pytest.mark.parametrize("field", ["order", "hindsight.lower"])
@pytest.mark.parametrize("kind", ["values", "baskets"])
def test_ten_times_the_boxes(benchmark, row, kind, field):
    """The default policy on 200 rounds, up to this field."""

    def made(n):
        return f"tp.streams.correlated({n}, 200)" if kind == "values" else f"tp.Baskets({sparse_baskets(n, 200)}, {n})"

    def run(n):
        use = "result = tp.simulate({}); result.order, result." + field
        return measure(use.format("values"), f"values = {made(n)}; {use.format(made(300))}; reset_peak()")

    run(1000)  # A process that compiles kernels holds far more memory than one that loads them.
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
