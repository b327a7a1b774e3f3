"""Benchmarks: `pytest bench [--data DIR] [--device cuda]`. Each adds rows to a Markdown table."""

import functools
import importlib.metadata
import platform
import time
from pathlib import Path

import pytest
import release
import stand_in
import torch

import torchpandora as tp

ROWS = []


def pytest_addoption(parser):
    stand_in.add_options(parser)
    parser.addoption("--data", type=Path, help="folder with the real data sets; benchmarks that need it skip without")
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")


def pytest_configure(config):
    stand_in.start(config)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def data(request):
    return request.config.getoption("--data") or pytest.skip("needs --data")


@pytest.fixture
def ptxsim():
    if not stand_in.running.startswith("the simulator"):
        pytest.skip("needs the simulator: add --sm 80")
    return pytest.importorskip("ptxsim")


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    return release.unpacked(tmp_path_factory.mktemp("release"), release.EVERY_ROUND)


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    return release.unpacked(tmp_path_factory.mktemp("release"), release.LAST)


@pytest.fixture
def race(benchmark, device):
    """race(ours, *peers) -> the best time of each, and their last results. They run in turn, so drift hits all."""

    def run(ours, *peers, rounds=5, clock=time.perf_counter):
        def timed(function):
            start = clock()
            result = function()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            return clock() - start, result

        runs = [[timed(function)] for function in (ours, *peers)]

        def before():
            for history, peer in zip(runs[1:], peers, strict=True):
                history.append(timed(peer))

        benchmark.pedantic(lambda: runs[0].append(timed(ours)), setup=before, rounds=rounds)
        return [min(seconds for seconds, _ in history) for history in runs], [history[-1][1] for history in runs]

    return run


@pytest.fixture
def race_on_one_thread(race):
    """The same in processor time, on the CPU."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield functools.partial(race, clock=time.process_time)
    torch.set_num_threads(before)


@pytest.fixture
def row(request, benchmark):
    def add(**figures):
        shown = {name: f"{value:.4g}" if isinstance(value, float) else value for name, value in figures.items()}
        benchmark.extra_info.update(shown)
        ROWS.append((request.node.name.removeprefix("test_"), shown))

    return add


def pytest_terminal_summary(terminalreporter, config):
    device = torch.device(config.getoption("--device"))
    processor = f"{platform.machine()} with {torch.get_num_threads()} threads"
    machine = (
        f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, beside " if device.type == "cuda" else ""
    )
    installed = {found.name.lower(): found.version for found in importlib.metadata.distributions()}
    installed["torchpandora"] = tp.__version__
    versions = ", ".join(
        f"{name} {installed[name]}" for name in ("torchpandora", "torch", "triton", "numba") if name in installed
    )
    terminalreporter.section("figures")
    terminalreporter.line(f"Timed on {machine}{processor}; {versions}. Triton kernels ran on {stand_in.running}.")
    heading = None
    for name, figures in sorted(ROWS, key=lambda row: (row[0].partition("[")[0], *row[1])):
        title, _, case = name.removesuffix("]").partition("[")
        if heading != (heading := (title, *figures)):
            terminalreporter.line(f"\n| {' | '.join(heading).replace('_', ' ')} |\n{'|---' * len(heading)}|")
        terminalreporter.line(f"| {' | '.join(map(str, (case, *figures.values())))} |")
