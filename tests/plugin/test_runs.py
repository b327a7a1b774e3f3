"""`pytest --pandora`, in real runs of pytest."""

import json
import re
import shutil
from pathlib import Path

import pytest
from suites import SUITE, failures, order_of, run, start, to_the_first_failure

import torchpandora as tp
from torchpandora import build_history
from torchpandora.build_history import History, Outcome
from torchpandora.plugin import HISTORY
from torchpandora.plugin.order import Case, learned_order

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
    history.add("", {name: Outcome(False, 1 + place * 7 % 11, 0) for place, name in enumerate(names)})
    (tmp_path / HISTORY).write_bytes(history.dump())
    output, reports = run(tmp_path, "-s", "--pandora")
    assert order_of(reports) != names and sorted(order_of(reports)) == sorted(names)
    assert sorted(re.findall("SETUP.*", output)) == sorted(re.findall("SETUP.*", usual)) != []


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-30], lambda data: data.replace(b"false", b"true", 1), lambda _: b"\xff"]
)
def test_a_damaged_history_keeps_the_usual_order_and_is_put_aside(suite, damage):
    history = History()
    history.add("", {FRAGILE: Outcome(True, 0.1, 0), "other": Outcome(False, 1, 0)})
    (suite / HISTORY).write_bytes(data := damage(history.dump()))
    output, reports = run(suite, "--pandora")
    assert "is damaged" in output and "11 passed" in output and order_of(reports)[9] == FRAGILE
    assert [path.read_bytes() for path in suite.glob("*.damaged-*")] == [data] and len(stored(suite).builds()) == 1


def test_a_history_of_a_later_release_is_left_alone(suite):
    (suite / HISTORY).write_bytes(data := History().dump().replace(b'"format":1', b'"format":2'))
    assert "has format 2" in run(suite, "--pandora")[0] and (suite / HISTORY).read_bytes() == data


def test_runs_at_once_lose_nothing(suite):
    runs = [
        start(suite, "--pandora", "-p", "no:cacheprovider", failing=[f"unit {j} [x]"], witness=f"w{j}")
        for j in range(4)
    ]
    assert all("1 failed, 10 passed" in process.communicate(timeout=300)[0] for process in runs)
    assert len({build.failed[0] for build in stored(suite).builds()}) == 4


def test_the_order_by_hand():
    history = History()
    for failed in ("ab", "", "a", "", "b", ""):
        times = {"a": 10, "b": 1, "c": 0.001, "d": 5}
        history.add(
            "", {name: Outcome(name in failed, seconds, 0) for name, seconds in times.items()} | {"skipped": None}
        )
    # Chances over seconds: a 0.19 / 10, b 0.28 / 1, c 0.013 / 0.04, d 0.013 / 5, and the skipped one 0.2 / 4.
    names = ["skipped", *"abcd", "new"]
    assert [names[place] for place in learned_order([*map(Case, names)], history)] == [
        "new",
        "c",
        "b",
        "skipped",
        "a",
        "d",
    ]


def test_old_builds_are_forgotten_with_the_tests_that_are_gone(monkeypatch):
    monkeypatch.setattr(build_history, "KEPT", 3)
    history = History()
    for build in range(6):
        history.add(str(build), {f"only {build}": Outcome(False, 1, 0), "always": Outcome(True, build, 0)})
    history = History.parse(history.dump())
    assert [[list(history.tests)[test] for test in own.ran] for own in history.builds()] == [
        [f"only {b}", "always"] for b in (3, 4, 5)
    ]
    assert (len(history.tests), history.tests["always"].runs) == (4, 6)


def test_the_stored_format_opens(command):
    answer = json.loads(command("run", Path(__file__).parents[1] / "fixtures" / "history-v1.jsonl", "--json")[1])
    assert (answer["rounds"], answer["recommended"]["order"][0], answer["recommended"]["cost"]) == (
        3,
        "t.py::b[x y]",
        0.5,
    )
