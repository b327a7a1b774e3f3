"""Batches of small instances, which share a vector or a warp."""

import pytest
import torch
from counting import count

import torchpandora as tp
from torchpandora.learners.drivers import pacing
from torchpandora.learners.options import Options
from torchpandora.learners.strategy import Strategy
from torchpandora.problem.constraints import as_constraint

ROUNDS = 4096
# The most warp instructions, and the most sectors, for an instance and round.
MOST = {
    "poisson": {8: (300, 200), 16: (800, 500), 32: (3578, 1400), 128: (21_728, 6200)},
    "auto": {8: (1200, 650), 16: (2000, 1000), 32: (5500, 1900), 128: (34_000, 8300)},
}
TIMED = """
import time
torch.set_num_threads(1)
times = []
for _ in range(4):
    start = time.process_time()
    tp.simulate(values, policy=policy)
    times.append(time.process_time() - start)
answer = min(times)
"""


@pytest.mark.parametrize("n", [8, 16, 32, 128])
@pytest.mark.parametrize("policy", MOST)
def test_warp_instructions_and_sectors_for_an_instance_and_round(benchmark, row, ptxsim, policy, n):
    """On the correlated stream. From 128 boxes on no program has two instances, so two stand for many."""
    values = tp.streams.correlated(n, ROUNDS, instances=32 if n <= 32 else 2).tensor()
    tp.simulate(values[:, :2], policy=policy, backend="triton")
    ptxsim.reset()
    benchmark.pedantic(lambda: tp.simulate(values, policy=policy, backend="triton"))
    each = len(values) * ROUNDS
    instructions, sectors = round(ptxsim.by_kernel.total() / each), round(ptxsim.sectors.total() / each)
    row(**{name.removesuffix("_kernel"): round(own / each) for name, own in sorted(ptxsim.by_kernel.items())})
    row(instructions=instructions, sectors=sectors)
    assert instructions <= MOST[policy][n][0] and sectors <= MOST[policy][n][1]


@pytest.mark.parametrize(
    ("policy", "n", "alone"),
    [
        *((policy, n, False) for policy in ("poisson", "auto") for n in (8, 16, 32, 128)),
        ("paper", 32, False),
        *((policy, n, True) for policy in ("poisson", "auto") for n in (8, 32)),
    ],
)
def test_speed_on_one_thread_over_the_last_release(benchmark, row, last_release, policy, n, alone):
    """4,096 / n instances or one, and 2,000 rounds. Each side is run twice, in turn."""
    given = {"values": tp.streams.correlated(n, 2000, instances=1 if alone else 4096 // n).tensor(), "policy": policy}

    def ours():
        threads = torch.get_num_threads()
        exec(TIMED, names := given | {"torch": torch, "tp": tp})
        torch.set_num_threads(threads)
        return names["answer"]

    now, before = map(
        min, zip(*benchmark.pedantic(lambda: [(ours(), last_release(TIMED, **given)) for _ in "ab"]), strict=True)
    )
    row(speedup=before / now)


@pytest.mark.parametrize(
    ("n", "rounds", "options", "most"), [(32, ROUNDS, {"feedback": "bandit"}, 0.5), (1024, 1024, {}, 2)]
)
def test_launches_a_round(benchmark, row, ptxsim, n, rounds, options, most):
    """After the kernels' checks, the last of which bandit play makes after 256 rounds."""

    def run(rounds):
        return tp.simulate(tp.streams.correlated(n, rounds), backend="triton", **options)

    run(300 if options else 2)
    launches, _, result = benchmark.pedantic(count, (lambda: run(rounds),))
    row(launches=launches.total() / rounds, longest_program=f"{max(ptxsim.longest.values()):.2g}")
    assert max(ptxsim.longest.values()) <= 10**8
    assert launches.total() <= most * rounds and result.backend == "triton"


def test_warp_instructions_that_32_features_add(benchmark, row, ptxsim):
    """Of the Triton kernels, at n = 32. The neighbours' other work is torch's, and is not counted."""
    values, features = tp.streams.correlated(32, ROUNDS).tensor(), torch.randn(ROUNDS, 32)

    def instructions(**given):
        ptxsim.reset()
        tp.simulate(values, backend="triton", **given)
        return ptxsim.by_kernel.total() / ROUNDS

    added = benchmark.pedantic(lambda: instructions(features=features) - instructions())
    row(added=round(added))
    assert added <= 10_000


@pytest.mark.parametrize(("n", "select"), [(8, 1), (16, 1), (32, 1), (32, 3), (128, 1)])
def test_the_longest_program_and_the_largest_launch(benchmark, row, ptxsim, monkeypatch, n, select):
    """One program's instances, in the stretches that they would have alone and in the largest group."""
    instances = max(1, 128 // n) if n <= 32 else 1
    values = tp.streams.correlated(n, 17_000 if n <= 32 else ROUNDS, instances=instances).tensor()
    probe = Strategy(Options(), as_constraint(select, n), torch.arange(1), values.dtype, "triton")
    programs = pacing.most_instances(probe, 1) // instances

    def counted(launch):
        monkeypatch.setattr(pacing, "LAUNCH", launch)
        ptxsim.reset()
        tp.simulate(values, select=select, backend="triton", memory=1e10)
        return max(ptxsim.longest.values()), max(ptxsim.largest.values())

    bound = pacing.LAUNCH
    program, launch = benchmark.pedantic(lambda: (counted(bound)[0], counted(bound / programs)[1] * programs))
    row(program=f"{program:.2g}", launch=f"{launch:.2g}")
    assert program <= 10**8 and launch <= 2 * 10**10
