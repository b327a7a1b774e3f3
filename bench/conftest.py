"""Benchmarks: `pytest bench [--data DIR] [--device cuda]`. Each adds rows to a table printed at the end."""

import time
from pathlib import Path

import pytest
import stand_in
import torch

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
def race(benchmark, device):
    """race(ours, *peers) -> the best time of each, and their last results. They run in turn, so drift hits all."""

    def timed(function):
        start = time.perf_counter()
        result = function()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start, result

    def run(ours, *peers, rounds=5):
        runs = [[timed(function)] for function in (ours, *peers)]

        def before():
            for history, peer in zip(runs[1:], peers, strict=True):
                history.append(timed(peer))

        benchmark.pedantic(lambda: runs[0].append(timed(ours)), setup=before, rounds=rounds)
        return [min(seconds for seconds, _ in history) for history in runs], [history[-1][1] for history in runs]

    return run


@pytest.fixture
def row(request, benchmark):
    def add(**figures):
        shown = {name: f"{value:.4g}" if isinstance(value, float) else value for name, value in figures.items()}
        benchmark.extra_info.update(shown)
        ROWS.append((request.node.name.removeprefix("test_"), shown))

    return add


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"ratios, on {torch.get_num_threads()} threads")
    for name, figures in ROWS:
        terminalreporter.line(f"{name}: " + ", ".join(f"{key} {value}" for key, value in figures.items()))
