"""The pytest plugin: how soon it finds a failure, and what it adds before the first test."""

import random
import re
import time

import faults
import numpy as np
from suites import run

from torchpandora.build_history import KEPT, History, Outcome, Run
from torchpandora.plugin import HISTORY

MANY = """
import os, time, pytest
@pytest.mark.parametrize("case", range(100))
def test_it(case):
    pytest.exit(f"first test at {time.time() - float(os.environ['BEGUN'])}")
"""


def test_time_to_the_first_failure_over_30_builds_with_planted_faults(benchmark, row, tmp_path_factory):
    """The readers' tests meet each fault once. Real pytest then orders those outcomes under each tool.

    The same 20 faults make three histories. The plugin's constants were chosen on other faults, those of seed 0.
    """
    sound, found = benchmark.pedantic(faults.planted, (faults.copied(tmp_path_factory.mktemp("project")), 20, 1))
    histories = [faults.history_of(sound, random.Random(seed).sample(found, 20), seed)[:31] for seed in range(3)]

    def waited(options, settings):
        folders = (tmp_path_factory.mktemp("replay") for _ in histories)
        return [sum(faults.replayed(*own, *options, **settings)) for own in zip(folders, histories, strict=True)]

    ours, *others = (np.array(waited(*tool)) for tool in faults.TOOLS.values())
    for name, theirs in zip(list(faults.TOOLS)[1:], others, strict=True):
        row(over=name, tests=len(sound), time_ratio=ours.sum() / theirs.sum(), worst_history=(ours / theirs).max())
    assert ours.sum() <= min(theirs.sum() for theirs in others)


def test_seconds_before_the_first_of_10000_tests(benchmark, row, tmp_path, monkeypatch):
    rng, history = random.Random(0), History()
    for module in range(100):
        (tmp_path / f"test_{module}.py").write_text(MANY)
    names = [f"test_{module}.py::test_it[{case}]" for module in range(100) for case in range(100)]
    history.add(Run("", {name: Outcome(rng.random() < 0.01, rng.random(), 0) for name in names}))
    history.lines *= KEPT
    (tmp_path / HISTORY).write_bytes(history.dump())

    def seconds(*options):
        monkeypatch.setenv("BEGUN", str(time.time()))
        return float(re.search(r"first test at ([\d.]+)", run(tmp_path, *options)[0])[1])

    pairs = benchmark.pedantic(lambda: [(seconds("--pandora"), seconds()) for _ in range(4)])
    ours, usual = map(min, zip(*pairs, strict=True))
    row(added=ours - usual, time_ratio=ours / usual)
