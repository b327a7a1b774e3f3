"""The one place that picks kernels: what it records, and what it does when a kernel cannot be used."""

import copy
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchpandora as tp
from torchpandora import backends
from torchpandora_kernels import cuda
from torchpandora_kernels.records import Totals

TRITON = pytest.mark.parametrize("backend", ["triton"], indirect=True)
VALUES = tp.streams.correlated(19, 5, instances=2, dtype=torch.float64)


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(backends, "_verdicts", {})
    monkeypatch.setattr(backends, "_warned", set())


def test_no_other_code_tests_the_name_of_a_back_end():
    names = r"""["'](torch|numba|triton)["']"""
    for path in Path(tp.__file__).parent.rglob("*.py"):
        if path.name != "backends.py":
            assert not re.search(
                rf"([=!]= *|\bin [(\[{{]|case ){names}|{names} *([=!]=|in\b)",
                path.read_text().replace("for name in", ""),
            ), path


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "numba"),
        ({"policy": "paper", "select": 2, "feedback": "bandit"}, "numba"),
        ({"select": tp.OracleMatroid(5, lambda boxes: len(boxes) <= 2), "policy": "greedy"}, "torch"),
        ({"against": "non-adaptive"}, "numba"),
        ({"against": "non-adaptive", "solver": "ellipsoid"}, "torch"),
        ({"backend": "torch"}, "torch"),
    ],
    ids=str,
)
def test_the_result_says_what_ran(options, expected):
    result = tp.simulate(tp.streams.correlated(5, 6), **options)
    assert result.backend == expected
    assert ("torch" in result.operations.values()) == (expected == "torch")


def kernels_with(name):
    return pytest.importorskip(f"torchpandora_kernels.cuda.{cuda.MODULES[name]}")


def sabotage(monkeypatch, name, spoil):
    kernels = kernels_with(name)
    honest = getattr(kernels, name)
    monkeypatch.setattr(kernels, name, functools.wraps(honest)(lambda *args: spoil(honest(*args))))


@pytest.mark.slow
@TRITON
@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("follow_leader", lambda out: out._replace(played=Totals(out.played.packed + 1))),
        ("follow_leader", lambda out: out._replace(cumulative=out.cumulative.flip(-1))),
        ("mix", lambda picks: 0 * picks),
        ("compare_stops", lambda out: out._replace(ceiling=out.ceiling + 1)),
        ("play", lambda out: 1 / 0),
        ("fit_greedy", lambda out: out.flip(-1)),
        ("fit_weitzman", lambda out: (out[0], 2 * out[1])),
        ("follow_recent", lambda out: out.roll(1, -1)),
        ("survey", lambda out: out._replace(useful=~out.useful)),
    ],
)
def test_a_wrong_kernel_is_replaced_by_torch(backend, device, compiled, untried, monkeypatch, name, spoil):
    sabotage(monkeypatch, name, spoil)
    with pytest.warns(RuntimeWarning, match=f"plain torch in place of the kernel {name}"):
        result = tp.simulate(VALUES.tensor().to(device), backend=backend, tol=1e-10)
    assert {op for op, used in result.operations.items() if used == "torch"} == {name}
    assert torch.allclose(result.cost.cpu(), tp.simulate(VALUES.tensor(), backend="torch", tol=1e-10).cost)


@pytest.mark.slow
@TRITON
@pytest.mark.parametrize("name", ["follow_leader", "mix", "compare_stops", "follow_recent"])
def test_a_kernel_that_leaves_no_state_is_replaced_by_torch(backend, device, compiled, untried, monkeypatch, name):
    kernels = kernels_with(name)
    honest = getattr(kernels, name)
    monkeypatch.setattr(
        kernels, name, functools.wraps(honest)(lambda state, *rest: honest(copy.deepcopy(state), *rest))
    )
    with pytest.warns(RuntimeWarning, match=f"in place of the kernel {name}"):
        assert tp.simulate(VALUES.tensor().to(device), backend=backend).operations[name] == "torch"


@TRITON
def test_each_output_is_checked_when_it_is_first_used(backend, device, untried, monkeypatch):
    sabotage(monkeypatch, "follow_leader", lambda out: out._replace(limits=out.limits + 1))
    values = VALUES.tensor().to(device)
    assert tp.simulate(values, policy="poisson", backend=backend).backend == "triton"
    with pytest.warns(RuntimeWarning, match="disagrees"):
        assert tp.simulate(values, policy="poisson", backend=backend, trace=True).backend == "torch"


@pytest.mark.slow
def test_a_kernel_that_needs_too_much_shared_memory_is_replaced_by_torch(simulator, untried, monkeypatch):
    values = tp.streams.correlated(70, 3, dtype=torch.float64).tensor()
    monkeypatch.setattr(simulator.machine, "shared_bytes", 16)
    with pytest.warns(RuntimeWarning, match="shared memory"):
        result = tp.simulate(values, policy="poisson", backend="triton")
    assert result.backend == "torch"
    assert torch.equal(result.cost, tp.simulate(values, policy="poisson", backend="torch").cost)


@pytest.mark.slow
def test_float64_with_every_position_of_128_boxes_fits_a_t4(simulator, monkeypatch):
    monkeypatch.setattr(simulator.machine, "architecture", 75)
    values = tp.streams.correlated(128, 4, dtype=torch.float64).tensor()
    ours, theirs = (tp.simulate(values, slots="all", backend=name, tol=1e-10) for name in ("triton", "numba"))
    assert ours.backend == "triton"
    assert torch.allclose(ours.cost, theirs.cost)


@TRITON
@pytest.mark.parametrize("version", ["3.2.0", "3.4.0+git1a2b3c", "3.5.0"])
def test_an_old_triton_is_never_asked_to_compile(backend, device, untried, monkeypatch, version):
    monkeypatch.setattr(backends, "_triton_version", lambda: version)
    with pytest.warns(RuntimeWarning, match="need Triton 3.5.1"):
        assert backends.choose("auto", torch.device("cuda")).name == "torch"
    backends._warned.clear()
    with pytest.warns(RuntimeWarning, match=re.escape(version)):
        assert set(tp.simulate(VALUES.tensor().to(device), backend=backend).operations.values()) == {"torch"}


@pytest.mark.parametrize("architecture", [80, 120])
def test_one_kernel_compiles_ahead_of_time(simulator, architecture):
    from torchpandora_kernels.cuda import ahead_of_time
    from torchpandora_kernels.cuda.learners import history

    compiled = ahead_of_time.compiled_for(history.remember_kernel, "fp32", history.SHAPE, architecture)
    registers, spills, _ = ahead_of_time.resources(compiled, architecture)
    assert registers > 0 == spills


@pytest.mark.slow
def test_every_kernel_compiles_ahead_of_time_and_keeps_to_its_registers_in_float32(request):
    pytest.importorskip("triton")
    architectures = request.config.getoption("--ahead-of-time").split(",")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    line = [sys.executable, "-m", "torchpandora_kernels.cuda.ahead_of_time", "16", "fp32", *architectures]
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    rows = [row.split("|") for row in done.stdout.splitlines()[2:]]
    folder = Path(sys.modules["torchpandora_kernels.cuda"].__file__).parent
    written = {name for path in folder.rglob("*.py") for name in re.findall(r"def (\w+)_kernel\(", path.read_text())}
    assert {row[1].strip() for row in rows} == written
    spills = [(row[1].strip(), int(cell.split(",")[1])) for row in rows for cell in row[5:-1]]
    assert len(spills) == len(rows) * len(architectures)
    # The round kernel alone trades a few spills for more instances on a processor.
    assert all(size <= (768 if name == "ftrl" else 0) for name, size in spills), spills
    assert re.findall(r"sm_\d+", done.stdout) == architectures
