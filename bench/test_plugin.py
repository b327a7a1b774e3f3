"""The pytest plugin: how soon it finds a failure, and what it adds before the first test."""

import random
import re
import time

from suites import SUITE, failures, run, to_the_first_failure

from torchpandora.build_history import KEPT, History, Outcome
from torchpandora.plugin import HISTORY

MANY = """
import os, time, pytest
@pytest.mark.parametrize("case", range(100))
def test_it(case):
    pytest.exit(f"first test at {time.time() - float(os.environ['BEGUN'])}")
"""


def test_time_to_the_first_failure_over_30_builds(benchmark, row, tmp_path):
    def waited(way):
        (folder := tmp_path / way.strip("-")).mkdir()
        (folder / "test_app.py").write_text(SUITE)
        builds = [(failing, run(folder, way, failing=failing)[1]) for failing in failures(30)]
        return sum(to_the_first_failure(reports) for failing, reports in builds if failing)

    ours, failed_first, usual = benchmark.pedantic(lambda: [*map(waited, ("--pandora", "--ff", "--color=no"))])
    row(over_file_order=ours / usual, over_ff=ours / failed_first)


def test_seconds_before_the_first_of_10000_tests(benchmark, row, tmp_path, monkeypatch):
    rng, history = random.Random(0), History()
    for module in range(100):
        (tmp_path / f"test_{module}.py").write_text(MANY)
    names = [f"test_{module}.py::test_it[{case}]" for module in range(100) for case in range(100)]
    history.add("", {name: Outcome(rng.random() < 0.01, rng.random(), 0) for name in names})
    history.lines *= KEPT
    (tmp_path / HISTORY).write_bytes(history.dump())

    def seconds(*options):
        monkeypatch.setenv("BEGUN", str(time.time()))
        return float(re.search(r"first test at ([\d.]+)", run(tmp_path, *options)[0])[1])

    pairs = benchmark.pedantic(lambda: [(seconds("--pandora"), seconds()) for _ in range(4)])
    ours, usual = map(min, zip(*pairs, strict=True))
    row(added=ours - usual, time_ratio=ours / usual)
