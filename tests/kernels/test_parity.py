"""The back ends agree, with Triton in its interpreter where there is no GPU."""

import math
import os
import subprocess
import sys

import pytest
import torch

import torchpandora as tp
from torchpandora import backends
from torchpandora.simulation import self_check

FIELDS = ("cost", "cost_stderr", "opened", "scenario_aware_cost", "relaxed_cost", "x", "limits")


def assert_same(values, backend, device, **options):
    ours = tp.simulate(values.to(device), backend=backend, tol=1e-10, **options)
    theirs = tp.simulate(values, backend="torch", tol=1e-10, **options)
    assert ours.backend == backend
    assert torch.equal(ours.order.cpu(), theirs.order)
    for field in FIELDS:
        if getattr(theirs, field) is not None:
            torch.testing.assert_close(
                getattr(ours, field).cpu(), getattr(theirs, field), rtol=1e-6, atol=1e-6, equal_nan=True
            )


def data(n, rounds, cover, instances=2):
    values = tp.streams.correlated(n, rounds, instances=instances, cover=cover, dtype=torch.float64).tensor()
    values[:, 2:3] = math.inf
    return values


@pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)
@pytest.mark.parametrize(
    ("n", "cover"), [(1, False), (3, True), (16, False), (23, False), (23, True), (100, True), (130, True)]
)
def test_poisson_rounds_agree_with_torch(backend, device, n, cover):
    assert_same(
        data(n, 30 if backend == "numba" else 2 if n > 128 else 5, cover, 1 if n > 30 else 2),
        backend,
        device,
        policy="poisson",
        samples=3,
    )


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize(
    "options", [{"policy": "paper"}, {"feedback": "bandit"}, {"select": 2, "policy": "poisson"}], ids=str
)
def test_other_policies_on_triton_agree_with_torch(backend, device, options):
    assert_same(data(11, 8, "select" in options), backend, device, **options)


@pytest.mark.parametrize("policy", tp.POLICIES)
@pytest.mark.parametrize(("select", "cover"), [(1, False), (1, True), (3, True)])
def test_every_policy_on_the_cpu_kernels_agrees_with_torch(policy, select, cover):
    assert_same(data(19, 24, cover), "numba", "cpu", policy=policy, select=select, samples=2)


@pytest.mark.parametrize("policy", ["greedy", "weitzman-conditional"])
def test_history_kernels_agree_once_their_window_wraps(policy, monkeypatch):
    from torchpandora.learners.orders import greedy, weitzman

    monkeypatch.setattr(greedy.Greedy, "window", 16)
    monkeypatch.setattr(weitzman.Weitzman, "window", 16)
    assert_same(data(7, 70, False), "numba", "cpu", policy=policy, select=2, memory=20_000)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_the_first_use_check_passes_and_falls_back_on_a_wrong_kernel(backend, device, monkeypatch):
    from torchpandora_kernels.cuda import rounds

    trusted, honest = backends._triton_trusted.__wrapped__, rounds.run_rounds
    assert trusted(torch.device(device), torch.float32)

    def wrong(*args):
        honest(*args)
        args[-1].played.add_(1)

    monkeypatch.setattr(rounds, "run_rounds", wrong)
    with pytest.warns(RuntimeWarning, match="disagree on the cost played"):
        assert not trusted(torch.device(device), torch.float32)
    monkeypatch.setattr(self_check, "project", lambda *args: 1 / 0)
    with pytest.warns(RuntimeWarning, match="plain torch"):
        assert not trusted(torch.device(device), torch.float32)


def test_triton_kernels_compile_for_sm_80_and_sm_90():
    pytest.importorskip("triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    line = [sys.executable, "-m", "torchpandora_kernels.cuda.ahead_of_time", "16", "fp32"]
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert [row.split()[1] for row in done.stdout.splitlines()[2:]] == [
        "project",
        "rounds",
        "normalise",
        "normalise",
    ]


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # Allowing only a cache folder that cannot exist is what a read-only install with no home comes to.
    (tmp_path / "file").touch()
    environment = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
    }
    program = (
        "import torch, torchpandora as tp; print(float(tp.relaxed_cost(torch.eye(2), [3.0, 0.0], backend='numba')))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=os.environ | environment)
    assert done.stdout == "2.0\n", done.stderr
    assert "compiling" in done.stderr
