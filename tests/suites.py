"""A small suite whose tests fail on a schedule, and real runs of pytest on it."""

import json
import os
import random
import subprocess
import sys

SUITE = """
import json, os, time, pytest
FAILING = json.loads(os.environ.get("FAILING", "[]"))

@pytest.mark.parametrize("case", ["very slow", "slow one", "slow two"])
def test_system(case):
    time.sleep(0.04)
    assert case not in FAILING

@pytest.mark.parametrize("case", [f"unit {j} [x]" for j in range(8)])
def test_unit(case):
    time.sleep(0.002)
    assert case not in FAILING
"""
# It writes down each report as pytest made it, apart from the plugin.
WITNESS = """
import json, os, sys
def pytest_runtest_logreport(report):
    assert "torch" not in sys.modules
    if "PYTEST_XDIST_WORKER" not in os.environ:
        with open(os.environ["WITNESS"], "a") as file:
            print(json.dumps([report.nodeid, report.failed, report.duration]), file=file)
"""


def start(folder, *options, failing=(), witness="witness", plugins=("torchpandora", "xdist")):
    (folder / "conftest.py").write_text(WITNESS) if not (folder / "conftest.py").exists() else None
    (folder / witness).write_text("")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment |= {
        "FAILING": json.dumps(list(failing)),
        "WITNESS": str(folder / witness),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    line = [sys.executable, "-m", "pytest", "-q", "--tb=no", *(f"-p{name}" for name in plugins), *options]
    return subprocess.Popen(
        line, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def run(folder, *options, **given):
    """pytest's output, and its reports as (node id, failed, seconds)."""
    output = start(folder, *options, **given).communicate(timeout=300)[0]
    return output, [json.loads(line) for line in (folder / "witness").read_text().splitlines()]


def order_of(reports):
    return list(dict.fromkeys(name for name, _, _ in reports))


def to_the_first_failure(reports):
    first = next(place for place, (_, failed, _) in enumerate(reports) if failed)
    return sum(seconds for _, _, seconds in reports[: first + 1])


def failures(builds, seed=0):
    """Some tests are fragile, and a failure lasts into the next build half the time."""
    rng, failing = random.Random(seed), set()
    chances = {"slow two": 0.15, "unit 3 [x]": 0.25, "unit 6 [x]": 0.35, "unit 7 [x]": 0.1}
    for _ in range(builds):
        failing = {case for case, chance in chances.items() if rng.random() < (0.5 if case in failing else chance)}
        yield sorted(failing)
