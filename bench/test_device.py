"""The Triton path. Counts are the same on any device; timings are taken only on a real one."""

import itertools

import pytest
import stand_in
import torch
from counting import costs_and_features, count, every_extra
from inputs import FILES

import torchpandora as tp
from torchpandora.learners.options import Options
from torchpandora.learners.strategy import Strategy
from torchpandora.problem.intake import take
from torchpandora.simulation.problem import Problem
from torchpandora.simulation.run import Run, group_size

CASES = {"auto": {}, "select=3": {"select": 3}, "bandit": {"feedback": "bandit"}, "poisson": {"policy": "poisson"}}
ROUND_BY_ROUND = {
    f"{name}_kernel" for name in ("ftrl", "recency", "stops", "mix", "count", "values", "greedy", "weitzman")
}  # in one program
EXTRAS = {
    "plain": lambda *_: {},
    "varying costs, absences and advice": every_extra,
    "varying costs and 32 features": costs_and_features,
}


@pytest.fixture
def place(device):
    """Where the Triton kernels' data goes."""
    if stand_in.running in ("nothing", "the interpreter"):
        pytest.skip("needs a GPU, or Triton and gcc")
    return stand_in.device() if device.type != "cuda" else device


@pytest.mark.parametrize("extras", EXTRAS)
@pytest.mark.parametrize("case", CASES)
def test_per_round_with_32_boxes_and_4096_rounds(benchmark, row, place, case, extras):
    """After the kernels' checks, which are made once in a process."""

    def runner(rounds):
        options = CASES[case] | EXTRAS[extras](32, rounds, place)
        if case == "poisson":
            options = {name: part for name, part in options.items() if name not in ("advice", "features")}
        return lambda: tp.simulate(tp.streams.correlated(32, rounds, device=place), backend="triton", **options)

    runner(300)()
    launches, waits, result = benchmark.pedantic(count, (runner(4096),))
    kernels = sum(number for name, number in launches.items() if name.endswith("_kernel"))
    row(launches=launches.total() / 4096, of_them_kernels=kernels / 4096, waits=waits / 4096, backend=result.backend)


@pytest.mark.parametrize("case", CASES)
def test_instances_at_once_in_40_gb(benchmark, row, place, case):
    options = dict(CASES[case])
    stream = tp.streams.correlated(32, 10_000, instances=10**6, device=place)
    problem = Problem.of(take(stream, options.pop("select", 1)))
    probe = Strategy(Options(**options), problem.largest, problem.group(0, 1).keys, torch.float32, "triton")
    row(instances=benchmark.pedantic(group_size, (probe, problem, Run("triton"), 40e9)))


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("case", [*CASES, "paper", "expected_cost", "its gradient", "sample_plans"])
def test_warp_instructions_of_4096_samples_of_16_boxes(benchmark, row, ptxsim, case, cover):
    """All of a job's, over its samples."""
    rounds = 32
    values = tp.streams.correlated(16, rounds, cover=cover).tensor()
    x, options = tp.simulate(values, policy="poisson").x.requires_grad_(), {"samples": 4096, "backend": "triton"}
    run = {
        "expected_cost": lambda: tp.expected_cost(x, values, **options),
        "its gradient": lambda: tp.expected_cost(x, values, **options).sum().backward(),
        "sample_plans": lambda: tp.sample_plans(x.expand(rounds, 16, 16), **options),
    }.get(case, lambda: tp.simulate(values, **CASES.get(case, {"policy": case}), **options))
    run()
    ptxsim.reset()
    benchmark.pedantic(run)
    by_round = [count / rounds if name in ROUND_BY_ROUND else count for name, count in ptxsim.longest.items()]
    row(a_sample=ptxsim.by_kernel.total() / rounds / 4096, most_of_a_program_in_a_round=round(max(by_round)))


@pytest.mark.parametrize("select", [1, 3])
@pytest.mark.parametrize(("name", "rounds"), [("sat12-runtime.csv", None), ("groceries.csv", 1000)])
def test_cost_on_triton_against_the_cpu_kernels(benchmark, row, data, place, name, rounds, select):
    values = tp.read(data / name).values
    values = (values if torch.is_tensor(values) else values.tensor())[:rounds]
    options = {"select": select, "opening_cost": FILES[name][0]}
    ours = benchmark.pedantic(lambda: tp.simulate(values.to(place), backend="triton", **options))
    cost, theirs = float(ours.mean_cost), float(tp.simulate(values, backend="numba", **options).mean_cost)
    row(triton=cost, cpu=theirs, ratio=cost / theirs, backend=ours.backend)
    assert cost == pytest.approx(theirs, rel=0.005)


@pytest.mark.parametrize("case", ["values", "cover", "select=3"])
def test_both_bounds_with_300_rounds(benchmark, row, place, case):
    """After the kernels' checks. Set cover has 21 boxes, since 20 would be enumerated; the others have 20."""

    def bounds(instances, backend="triton", device=place):
        cover, select = case == "cover", 3 if case == "select=3" else 1
        stream = tp.streams.correlated(20 + cover, 300, instances=instances, cover=cover, device=device)
        return tp.hindsight(stream, select, time_limit=0, backend=backend)

    instances = 3 if case == "select=3" else 8
    bounds(1)
    few = count(lambda: bounds(2))
    (launches, waits, ours), theirs = (
        benchmark.pedantic(count, (lambda: bounds(instances),)),
        bounds(instances, "numba", "cpu"),
    )
    row(launches_for_2=few[0].total(), waits_for_2=few[1], instances=instances, launches=launches.total(), waits=waits)
    off = {
        f"{name}_off_the_cpus": float((getattr(ours, name).cpu() / getattr(theirs, name) - 1).abs().max())
        for name in ("upper", "lower")
    }
    row(**off)
    assert max(off.values()) <= 0.002


def test_speed_of_a_whole_study(race, row, device, tmp_path):
    """From the configuration to the stored regrets, with both bounds. Without a GPU it is a rehearsal."""
    seeds, horizons = (2048, [1000, 2000, 4000]) if device.type == "cuda" else (2, [10, 20, 40])
    config = {"n": 16, "horizon": horizons, "policy": ["auto", "poisson"], "data": [{"stream": "correlated"}]}
    folders, stream = (
        map(str, itertools.count()),
        tp.streams.correlated(16, horizons[-1], instances=seeds, device=device),
    )
    (ours, bare, cpu), (study, *_) = race(
        lambda: tp.study(config | {"seeds": seeds}, tmp_path / next(folders), device=device),
        lambda: [tp.simulate(stream, policy=policy, checkpoints=16) for policy in config["policy"]],
        lambda: tp.study(config | {"seeds": min(seeds, 16)}, tmp_path / next(folders)),
        rounds=1,
    )
    row(
        seeds=seeds,
        seconds=ours,
        over_its_longest_rounds=ours / bare,
        speedup_over_the_cpu_kernels=cpu / min(seeds, 16) / (ours / seeds),
        backend=",".join(set(study.rows["backend"].to_pylist())),
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("n", [8, 16, 32, 128])
def test_speed_of_the_device(race, row, device, n, case):
    """Rounds a second over all instances, streams of values included. Each side gets a batch that keeps it busy."""
    sides = [(device, "auto", 8192, 2000), (device, "torch", 1024, 10), ("cpu", "numba", 256, 2000)]
    if device.type != "cuda":  # a rehearsal
        sides = [(where, backend, 4, 4) for where, backend, *_ in sides]

    def runner(where, backend, instances, rounds):
        stream = tp.streams.correlated(n, rounds, instances=instances, device=where)
        return lambda: tp.simulate(stream, backend=backend, checkpoints=4, **CASES[case])

    seconds, (result, *_) = race(*(runner(*side) for side in sides), rounds=2)
    ours, plain, cpu = (
        instances * rounds / taken for (*_, instances, rounds), taken in zip(sides, seconds, strict=True)
    )
    row(
        rounds_a_second=round(ours),
        over_torch_there=ours / plain,
        over_the_cpu_kernels=ours / cpu,
        backend=result.backend,
    )
