"""Benchmarks: `pytest bench [--data DIR] [--device cuda] [--record]`. Each adds rows to a Markdown table."""

import collections
import functools
import time
from pathlib import Path

import pytest
import release
import results
import stand_in
import torch
from peers import OwnWork

ROWS = collections.defaultdict(list)  # by the name of the benchmark


def pytest_addoption(parser):
    stand_in.add_options(parser)
    parser.addoption("--data", type=Path, help="folder with the real data sets; benchmarks that need it skip without")
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.addoption("--record", action="store_true", help="keep the results in bench/results, for `make figures`")


def pytest_configure(config):
    stand_in.start(config)
    config.addinivalue_line("markers", "release: compares with an earlier release, which no page does")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"released", "last_release"} & set(item.fixturenames):
            item.add_marker("release")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A benchmark that fails is recorded too, so that its last good result cannot stay on a page."""
    report = yield
    wanted = item.config.getoption("--record") and not item.get_closest_marker("release")
    if wanted and call.when == "call" and not report.skipped:
        device, name = torch.device(item.config.getoption("--device")), item.name.removeprefix("test_")
        entry = {"rows": ROWS[name], "passed": report.passed, "file": item.path.name}
        results.record(device.type, name, entry | results.machine(device))
    return report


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
            return result if isinstance(result, OwnWork) else (clock() - start, result)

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
        kept = {name: float(f"{value:.6g}") if isinstance(value, float) else value for name, value in figures.items()}
        benchmark.extra_info.update(kept)
        ROWS[request.node.name.removeprefix("test_")].append(kept)

    return add


def pytest_terminal_summary(terminalreporter, config):
    machine = results.machine(torch.device(config.getoption("--device")))
    terminalreporter.section("figures")
    terminalreporter.line("Run on {processor}, with {versions}.".format(**machine))
    terminalreporter.line(f"Triton kernels ran on {stand_in.running}.")
    heading, rows = None, [(name, figures) for name, own in ROWS.items() for figures in own]
    for name, figures in sorted(rows, key=lambda row: (row[0].partition("[")[0], *row[1])):
        title, _, case = name.removesuffix("]").partition("[")
        if heading != (heading := (title, *figures)):
            terminalreporter.line(f"\n| {' | '.join(heading).replace('_', ' ')} |\n{'|---' * len(heading)}|")
        cells = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in figures.values())
        terminalreporter.line(f"| {' | '.join((case, *cells))} |")
