"""What a GPU would be asked to do: how often, and for how many instances at once."""

import pytest
import torch
from counting import costs_and_features, count, every_extra, peak_bytes
from own_code import Perturbed

import torchpandora as tp
from torchpandora import backends
from torchpandora.learners.options import Options
from torchpandora.learners.strategy import Strategy
from torchpandora.problem.intake import take
from torchpandora.simulation import run
from torchpandora.simulation.problem import Problem

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", ["triton"], indirect=True)]


@pytest.mark.parametrize(
    ("options", "launches", "waits"),
    [({}, 1, 0.05), ({"select": 3}, 2, 0.05), ({"feedback": "bandit"}, 4, 0.2)],
    ids=["auto", "k", "bandit"],
)
@pytest.mark.parametrize("extras", [False, True])
def test_launches_and_waits_a_round(backend, device, compiled, monkeypatch, options, launches, waits, extras):
    monkeypatch.setattr(backends, "_verdicts", {})  # the first-use checks count too
    stream = tp.streams.correlated(32, 4096, cover="select" in options, device=device)
    options = options | (every_extra(32, 4096, device) if extras else {})
    made, waited, result = count(lambda: tp.simulate(stream, backend=backend, **options))
    assert result.backend == "triton"
    assert made["ftrl_kernel"] > 0 < waited
    assert made.total() <= launches * 4096
    assert waited <= waits * 4096


@pytest.mark.parametrize(("feedback", "launches"), [("full", 1), ("bandit", 5)])
def test_launches_with_costs_that_vary_and_32_features(backend, device, compiled, feedback, launches):
    """After the kernels' checks."""

    def counted(rounds):
        stream, given = tp.streams.correlated(32, rounds, device=device), costs_and_features(32, rounds, device)
        return count(lambda: tp.simulate(stream, backend=backend, feedback=feedback, **given))

    counted(2)
    made, waited, result = counted(4096)
    assert result.backend == "triton"
    assert made.total() <= launches * 4096
    assert waited <= 40


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_users_algorithm_waits_for_the_host_no_more_as_the_rounds_grow(backend, device, compiled, feedback):
    def waits(rounds):
        stream = tp.streams.correlated(16, rounds, instances=2, device=device)
        return count(lambda: tp.simulate(stream, policy=Perturbed, feedback=feedback, backend=backend))[1]

    waits(2)
    assert 0 < waits(20) == waits(200)


def test_bandit_play_takes_a_launch_in_two_rounds(backend, device, compiled):
    """After the kernels' checks."""

    def counted(rounds):
        stream = tp.streams.correlated(32, rounds, device=device)
        return count(lambda: tp.simulate(stream, backend=backend, feedback="bandit"))[0].total()

    counted(300)
    assert counted(4096) <= 2048


def test_a_chunk_of_a_stream_is_one_launch(backend, device, compiled):
    stream, some = tp.streams.drifting(40, 100, instances=3, device=device), torch.arange(3, device=device)
    stream.chunk(some, slice(0, 1), backends.Backend(backend))
    assert count(lambda: stream.chunk(some, slice(10, 90), backends.Backend(backend)))[:2] == (
        {"generate_kernel": 1},
        0,
    )


def test_40_gb_hold_8192_instances_at_once(backend, device):
    problem = Problem.of(take(tp.streams.correlated(32, 10_000, instances=10**5, device=device)))
    probe = Strategy(Options(), problem.largest, problem.group(0, 1).keys, torch.float32, backend)
    assert run.group_size(probe, problem, run.Run(backend), 40e9) >= 8192


@pytest.mark.parametrize("options", [{}, {"feedback": "bandit"}, {"policy": "paper", "samples": 4}], ids=str)
def test_a_run_stays_within_its_memory_and_uses_much_of_it(backend, device, compiled, options):
    stream, memory = tp.streams.correlated(32, 600, instances=4, cover=True, device=device), 1_500_000
    tp.simulate(tp.streams.correlated(32, 2, cover=True, device=device), backend=backend, **options)
    peak = peak_bytes(lambda: tp.simulate(stream, backend=backend, memory=memory, checkpoints=2, **options))
    assert memory / 5 < peak <= memory


def test_the_default_memory_follows_what_is_free(backend, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (30e9 * (1 + device.index), 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 12e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2e9)
    assert [backends.free_memory(torch.device("cuda", index)) for index in (0, 1)] == [32e9, 56e9]


def test_both_bounds_take_few_launches_and_no_more_for_more_instances(backend, device, compiled, monkeypatch):
    def counted(instances):
        stream = tp.streams.correlated(20, 300, instances=instances, device=device)
        launches, waits, _ = count(lambda: tp.hindsight(stream, time_limit=0, backend=backend))
        assert launches["gains_kernel"] > 0
        return launches.total(), waits

    monkeypatch.setattr(backends, "_verdicts", {})
    with_first_use_checks, few, more = counted(1), counted(2), counted(5)
    assert max(with_first_use_checks) < 3000
    assert more == few


def test_a_batch_of_sets_takes_the_launches_of_its_slowest_instance(backend, device, compiled):
    values = tp.streams.correlated(20, 300, device=device).tensor()

    def counted(instances):
        batch = values.expand(instances, -1, -1)
        launches, waits, _ = count(lambda: tp.hindsight(batch, against="non-adaptive", time_limit=0, backend=backend))
        return launches.total(), waits

    counted(1)
    assert counted(2) == counted(5)
