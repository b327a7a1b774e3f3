"""`pytest --pandora`, in real runs of pytest."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from suites import SUITE, failures, order_of, run, start, to_the_first_failure

import torchpandora as tp
from torchpandora import build_history
from torchpandora.build_history import History, Outcome, Run
from torchpandora.plugin import HISTORY
from torchpandora.plugin.order import Case, learned_order

FIXTURES = Path(__file__).parents[1] / "fixtures"
FRAGILE = "test_app.py::test_unit[unit 6 [x]]"


@pytest.fixture
def suite(tmp_path):
    (tmp_path / "test_app.py").write_text(SUITE)
    (tmp_path / "pytest.ini").write_text("[pytest]\nfilterwarnings = error\n")
    return tmp_path


def stored(folder):
    return History.parse((folder / HISTORY).read_bytes())


@pytest.mark.slow
def test_over_30_builds_the_first_failure_comes_sooner_than_in_file_order_or_with_ff(suite, tmp_path_factory, command):
    rivals = {way: shutil.copytree(suite, tmp_path_factory.mktemp("rival") / "suite") for way in ("--ff", "--color=no")}
    waited = dict.fromkeys([*rivals, "--pandora"], 0)
    for build, failing in enumerate(failures(30)):
        parallel = build % 10 == 4  # these teach it too, but have no one order to time
        for way, folder in (rivals | {"--pandora": suite}).items():
            reports = run(folder, way, *["-n", "2"] * (parallel and folder == suite), failing=failing)[1]
            assert len(order_of(reports)) == 11
            waited[way] += to_the_first_failure(reports) if failing and not parallel else 0
    assert waited["--pandora"] < waited["--ff"] < waited["--color=no"]

    table = tp.read(suite / HISTORY)
    assert [
        sorted(re.search(r"\[(.*)\]", table.names[box])[1] for box in row.nonzero())
        for row in table.values.tensor() == 0
    ] == [*failures(30)]
    assert table.opening_cost.max(1).values.min() > 0.04
    (suite / "order.txt").write_text(names := command("run", suite / HISTORY, "--names")[1])
    assert order_of(run(suite, "@order.txt")[1]) == names.splitlines()


def test_it_learns_puts_new_tests_first_and_respects_the_usual_options(suite):
    assert "11 passed" in run(suite)[0] and not (suite / HISTORY).exists()
    output, reports = run(suite, "--pandora", failing=["unit 6 [x]"])
    assert "there is no history yet" in output and order_of(reports)[0].endswith("[very slow]")
    assert order_of(run(suite, "--pandora", "-x", failing=["unit 6 [x]"])[1]) == [FRAGILE]
    assert [len(build.ran) for build in stored(suite).builds()] == [11, 1]

    assert len(order_of(run(suite, "--pandora", "-k", "slow", failing=["slow two"])[1])) == 3
    (suite / "test_new.py").write_text("def test_new(): pass\n")
    order = order_of(run(suite, "--pandora", "--ff", "-n", "1")[1])
    assert order[:3] == [FRAGILE, "test_app.py::test_system[slow two]", "test_new.py::test_new"] and len(order) == 12
    assert len(stored(suite).builds()[-1].ran) == 12


SHARING = """
import pytest
@pytest.fixture(scope="module", params=[1, 2])
def database(request): print("\\nSETUP database", request.param, __name__)
@pytest.fixture(scope="class")
def client(request): print("\\nSETUP client", request.node.nodeid)
@pytest.mark.parametrize("case", range(3))
def test_query(database, case): pass
@pytest.mark.parametrize("case", range(2))
def test_alone(case): pass
@pytest.mark.usefixtures("client")
class TestPages:
    def test_one(self): pass
    def test_two(self): pass
"""


def test_wide_fixtures_are_set_up_no_more_often_than_usual(tmp_path):
    for name in "ab":
        (tmp_path / f"test_{name}.py").write_text(SHARING)
    usual, reports = run(tmp_path, "-s")
    history, names = History(), order_of(reports)
    history.add(Run("", {name: Outcome(False, 1 + place * 7 % 11, 0) for place, name in enumerate(names)}))
    (tmp_path / HISTORY).write_bytes(history.dump())
    output, reports = run(tmp_path, "-s", "--pandora")
    assert order_of(reports) != names and sorted(order_of(reports)) == sorted(names)
    assert sorted(re.findall("SETUP.*", output)) == sorted(re.findall("SETUP.*", usual)) != []


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-30], lambda data: data.replace(b"false", b"true", 1), lambda _: b"\xff"]
)
def test_a_damaged_history_keeps_the_usual_order_and_is_put_aside(suite, damage):
    history = History()
    history.add(Run("", {FRAGILE: Outcome(True, 0.1, 0), "other": Outcome(False, 1, 0)}))
    (suite / HISTORY).write_bytes(data := damage(history.dump()))
    output, reports = run(suite, "--pandora")
    assert "is damaged" in output and "11 passed" in output and order_of(reports)[9] == FRAGILE
    assert [path.read_bytes() for path in suite.glob("*.damaged-*")] == [data] and len(stored(suite).builds()) == 1


def test_a_history_of_a_later_release_is_left_alone(suite):
    (suite / HISTORY).write_bytes(data := History().dump().replace(b'"format":2', b'"format":3'))
    assert "has format 3" in run(suite, "--pandora")[0] and (suite / HISTORY).read_bytes() == data


def test_runs_at_once_lose_nothing(suite):
    runs = [
        start(suite, "--pandora", "-p", "no:cacheprovider", failing=[f"unit {j} [x]"], witness=f"w{j}")
        for j in range(4)
    ]
    assert all("1 failed, 10 passed" in process.communicate(timeout=300)[0] for process in runs)
    assert len({build.failed[0] for build in stored(suite).builds()}) == 4


def ordered(names, history, changed=()):
    return [names[place] for place in learned_order([*map(Case, names)], history, changed)]


def learned(builds, seconds):
    """Each build is (the files that changed, the tests that failed). One in which all pass follows it."""
    history, files = History(), {"app/x.py": 0, "app/y.py": 0}
    for changed, failed in (own for build in [([], ""), *builds] for own in (build, ([], ""))):
        files = files | {file: files[file] + 1 for file in changed}
        history.add(Run("", {name: Outcome(name in failed, own, 0) for name, own in seconds.items()}, files))
    return history


def test_a_known_failure_goes_first_then_new_tests_then_chance_over_time():
    seconds = {"a": 10, "b": 1, "c": 1, "d": 50}
    history = learned([([], "ab"), ([], "a"), ([], "b")], seconds)
    assert ordered([*"abcd", "new"], history) == ["new", "b", "c", "a", "d"]
    history.add(Run("", {"d": Outcome(True, 50, 0)}))
    assert ordered([*"abcd", "new"], history)[:2] == ["d", "new"]


def test_it_learns_which_tests_fail_when_a_file_changes_and_does_not_try_their_twins_first():
    history = learned([(["app/x.py"], "ab"), (["app/y.py"], "c")] * 3, dict.fromkeys("dabc", 1))
    assert ordered([*"dabc"], history, ["app/x.py"])[0] == "a"
    assert ordered([*"dabc"], history, ["app/y.py"])[0] == "c"
    assert ordered([*"dabc"], history)[-1] == "d" and "c" in ordered([*"dabc"], history)[:2]


def test_a_test_that_was_edited_or_is_named_like_a_changed_file_goes_early(tmp_path):
    for name in ("cart", "shelf", "till"):
        (tmp_path / f"test_{name}.py").write_text("import time\ndef test_it(): time.sleep(0.05)\n")
        (tmp_path / f"{name}.py").write_text("")
    run(tmp_path, "--pandora")
    for edited, first in (("till.py", "test_till.py"), ("test_shelf.py", "test_shelf.py")):
        (tmp_path / edited).write_text((tmp_path / edited).read_text() + "# changed\n")
        assert order_of(run(tmp_path, "--pandora")[1])[0].startswith(first)


def test_the_command_says_what_the_order_saved(command, tmp_path):
    history, seconds = History(), {"a": 5, "b": 3, "c": 1}
    for ran in ("abc", "c", "cab"):
        history.add(Run("", {name: Outcome(name == "c", seconds[name], 0) for name in ran}, usual="abc"))
    (tmp_path / HISTORY).write_bytes(history.dump())
    saved = json.loads(command("run", tmp_path / HISTORY, "--json")[1])["saved"]
    assert saved == {"failing_builds": 3, "mean_wait": pytest.approx(11 / 3), "usual_mean_wait": 9}
    assert "has saved 16 s in all" in command("run", tmp_path / HISTORY)[1]


def test_the_plugin_needs_only_pytest():
    program = (
        "import sys, pytest; old = {*sys.modules}; import torchpandora.plugin.session; print(*{*sys.modules} - old)"
    )
    imported = {
        name.partition(".")[0] for name in subprocess.check_output([sys.executable, "-c", program], text=True).split()
    }
    assert imported - sys.stdlib_module_names == {"torchpandora"}
    sources = (path.read_text() for path in Path(tp.__file__).parent.glob("plugin/*.py"))
    assert {
        name for text in sources for name in re.findall(r"^ +(?:import|from) (\w+)", text, re.M)
    } <= sys.stdlib_module_names


def test_old_builds_are_forgotten_with_the_tests_that_are_gone(monkeypatch):
    monkeypatch.setattr(build_history, "KEPT", 3)
    history = History()
    for build in range(6):
        history.add(Run(str(build), {f"only {build}": Outcome(False, 1, 0), "always": Outcome(True, build, 0)}))
    history = History.parse(history.dump())
    assert [[list(history.tests)[test] for test in own.ran] for own in history.builds()] == [
        [f"only {b}", "always"] for b in (3, 4, 5)
    ]
    assert (len(history.tests), history.tests["always"].runs) == (4, 6)


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("history-v*.jsonl")), ids=lambda path: path.stem)
def test_every_stored_format_opens_whole_and_takes_another_build(stored, command):
    answer = json.loads(command("run", stored, "--json")[1])
    assert (answer["rounds"], answer["recommended"]["order"][0], answer["recommended"]["cost"]) == (
        3,
        "t.py::b[x y]",
        0.5,
    )
    history = History.parse(stored.read_bytes())
    before, records = history.builds(), dict(history.tests)
    assert [sorted(fault.failed) for fault in history.faults] == [["t.py::a", "t.py::b[x y]"]]
    history.add(Run("", {"new": Outcome(True, 1, 0)}, {"a.py": 1}))
    history = History.parse(history.dump())
    assert history.builds()[:-1] == before and records.items() < history.tests.items()
