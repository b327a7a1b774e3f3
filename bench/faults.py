"""Faults planted in this project's own source, what a part of its suite makes of them, and builds that replay that."""

import ast
import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE, PART = "torchpandora/io", ["tests/io/test_cases.py", "tests/io/test_roles.py", "tests/io/test_forms.py"]
OPPOSITES = {ast.Eq: ast.NotEq, ast.NotEq: ast.Eq, ast.Lt: ast.GtE, ast.Gt: ast.LtE, ast.LtE: ast.Gt, ast.GtE: ast.Lt}
OPPOSITES |= {
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.And: ast.Or,
    ast.Or: ast.And,
}
TOOLS = {
    "pandora": (["-p", "torchpandora", "--pandora"], {}),
    "the_usual_order": ([], {}),
    "ff_with_the_shortest_first": (["--ff"], {"SHORTEST_FIRST": "1"}),
    "pytest_ranking": (["-p", "pytest_ranking", "--rank", "--rank-weight=1-1-1"], {}),
}
WITNESS = """
import json
seen = {}
def pytest_runtest_logreport(report):
    failed, seconds = seen.get(report.nodeid, (False, 0))
    seen[report.nodeid] = failed or report.failed, seconds + report.duration
def pytest_sessionfinish():
    json.dump(seen, open("seen.json", "w"))
"""
# The tests of a recorded build, which report what they did then without running.
STAND_IN = """
import json, os, pytest
BUILD = json.load(open("build.json"))
class Recorded(pytest.Item):
    def runtest(self): pass
class Module(pytest.File):
    def collect(self):
        own = (name.partition("::") for name in BUILD)
        return [Recorded.from_parent(self, name=test) for file, _, test in own if file == self.nodeid]
def pytest_collect_file(file_path, parent):
    return Module.from_parent(parent, path=file_path)
def pytest_collection_modifyitems(items):
    if "SHORTEST_FIRST" in os.environ and os.path.exists("seen.json"):
        last = json.load(open("seen.json"))
        items.sort(key=lambda item: last.get(item.nodeid, (0, 0))[1])
def pytest_runtest_protocol(item):
    failed, seconds = BUILD[item.nodeid]
    outcome = "failed" if failed else "passed"
    report = pytest.TestReport(item.nodeid, item.location, {}, outcome, "", "call", duration=seconds)
    item.ihook.pytest_runtest_logreport(report=report)
    return True
"""


def copied(folder):
    for name in ("torchpandora", "kernels", "tests"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "pyproject.toml", folder)
    (folder / "witness.py").write_text(WITNESS)
    return folder


def _pytest(folder, *options, timeout=120, **settings):
    """Each test's failure and seconds, in the order in which they ran."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")} | settings
    line = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-p", "witness", *options]
    subprocess.run(line, cwd=folder, env=environment, capture_output=True, timeout=timeout)
    return json.loads((folder / "seen.json").read_text())


def _run_for_real(folder):
    (folder / "seen.json").unlink(missing_ok=True)
    fixed = "not comes_back and not never_ends"  # a property-based test takes minutes to shrink a failure
    return _pytest(folder, *PART, "-k", fixed, PYTHONPATH=f"{folder}:{folder / 'kernels'}", OMP_NUM_THREADS="1")


def _with_a_fault(source, rng):
    """One comparison or one `and` or `or`, in a function, becomes its opposite."""
    tree = ast.parse(source)
    inside = {node for own in ast.walk(tree) if isinstance(own, ast.FunctionDef) for node in ast.walk(own)}
    sites = [node for node in ast.walk(tree) if node in inside and isinstance(node, ast.Compare | ast.BoolOp)]
    if isinstance(site := rng.choice(sites), ast.Compare):
        site.ops[0] = OPPOSITES[type(site.ops[0])]()
    else:
        site.op = OPPOSITES[type(site.op)]()
    return ast.unparse(tree)


def planted(folder, count, seed):
    """The sound build, and then (file, build) for faults that some test finds. A file is drawn by its length."""
    rng, sound, found = random.Random(seed), _run_for_real(folder), []
    assert sound and not any(failed for failed, _ in sound.values())
    files = [
        path for path in sorted((folder / SOURCE).rglob("*.py")) if " and " in path.read_text().partition("def ")[2]
    ]
    while len(found) < count:
        (path,) = rng.choices(files, [own.stat().st_size for own in files])
        source = path.read_text()
        try:
            path.write_text(_with_a_fault(source, rng))
            build = _run_for_real(folder)
        except (subprocess.TimeoutExpired, FileNotFoundError, IndexError):
            continue
        finally:
            path.write_text(source)
        if build.keys() == sound.keys() and any(failed for failed, _ in build.values()):
            found.append((path.relative_to(folder).as_posix(), build))
    return sound, found


def history_of(sound, faults, seed):
    """Builds as (files edited, outcomes). A fault comes with harmless edits, and the next build mends it half the time.

    An edit is a mark for each file. A fault that stays has the same outcomes again.
    """
    rng, files, builds, mending = random.Random(seed), sorted({file for file, _ in faults}), [([], sound)], []
    for file, outcomes in faults:
        builds.append(([file, *mending, *rng.sample(files, rng.randrange(3))], outcomes))
        mending = [file]
        if rng.random() < 0.25:
            builds.append((rng.sample(files, 1), outcomes))
        if rng.random() < 0.5:
            builds.append((mending, sound))
            mending = []
    return builds


def replayed(folder, builds, *options, **settings):
    """The seconds to the first failure in each build that has one, under real pytest with these options."""
    for path in (*PART, *(file for edited, _ in builds for file in edited)):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).touch()
    (folder / "witness.py").write_text(WITNESS + STAND_IN)
    (folder / "pytest.ini").write_text("[pytest]\n")
    waits, settings = [], settings | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    for number, (edited, outcomes) in enumerate(builds):
        for file in edited:
            (folder / file).write_text(f"# edited in build {number}\n")
        (folder / "build.json").write_text(json.dumps(outcomes))
        seen = list(_pytest(folder, *PART, *options, **settings).values())
        assert len(seen) == len(outcomes)
        if failures := [place for place, (failed, _) in enumerate(seen) if failed]:
            waits.append(sum(seconds for _, seconds in seen[: failures[0] + 1]))
    return waits
