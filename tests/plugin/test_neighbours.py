"""Beside other plugins, and in awkward suites, the plugin changes the order and nothing else."""

import re
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st
from suites import order_of, run

from torchpandora.build_history import History, Outcome, Run
from torchpandora.plugin import HISTORY
from torchpandora.plugin.order import Case, Use, learned_order

SIX = """
import json, os, pytest
@pytest.mark.parametrize("case", range(6))
def test_it(case):
    assert case not in json.loads(os.environ["FAILING"])
"""


@pytest.fixture(params=["ours first", pytest.param("ours last", marks=pytest.mark.slow)])
def beside(request):
    """The list of plugins to load, given the other one."""
    return lambda *others: ["torchpandora", *others] if request.param == "ours first" else [*others, "torchpandora"]


def write(folder, **modules):
    for name, text in modules.items():
        (folder / f"{name}.py").write_text(textwrap.dedent(text))


def teach(folder, names):
    """A history in which the earlier tests are far slower, so that the plugin would reverse them."""
    history = History()
    history.add(Run("", {name: Outcome(False, 100 * 0.3**place, 0) for place, name in enumerate(names)}))
    (folder / HISTORY).write_bytes(history.dump())


def outcomes(reports):
    return sorted((name, failed) for name, failed, _ in reports)


def both_ways(folder, *options, taught=None, **given):
    """The output and the order with the plugin, once its outcomes are found to be those without it."""
    usual, expected = run(folder, *options, **given)
    teach(folder, taught or order_of(expected))
    output, reports = run(folder, "--pandora", *options, **given)
    assert outcomes(reports) == outcomes(expected) != [], output
    assert sorted(re.findall(r"SETUP.*|\d+ skipped", output)) == sorted(re.findall(r"SETUP.*|\d+ skipped", usual))
    return output, [name.rpartition("::")[2] for name in order_of(reports)]


def test_pytest_split_chooses_first(tmp_path, beside):
    write(tmp_path, test_a=SIX)
    everything = [f"test_a.py::test_it[{case}]" for case in range(6)]
    options = "--splits", "2", "--group", "1"
    output, order = both_ways(tmp_path, *options, taught=everything, failing=[1], plugins=beside("pytest-split"))
    assert order == ["test_it[2]", "test_it[1]", "test_it[0]"] and "1 failed" in output


def test_pytest_dependency_still_runs_a_test_after_what_it_needs(tmp_path, beside):
    first = """
        import pytest
        @pytest.mark.dependency()
        def test_slow(): pass
        @pytest.mark.dependency(depends=["test_slow"])
        def test_quick(): assert False
    """
    second = """
        import pytest
        @pytest.mark.dependency(depends=["test_a.py::test_slow"], scope="session")
        def test_elsewhere(): assert False
    """
    write(tmp_path, test_a=first, test_b="def test_free(): pass", test_c=second)
    output, order = both_ways(tmp_path, plugins=beside("dependency"))
    assert order == ["test_free", "test_slow", "test_quick", "test_elsewhere"] and "2 failed" in output


def test_stepwise_keeps_the_usual_order_and_says_why(tmp_path):
    write(tmp_path, test_a=SIX)
    teach(tmp_path, [f"test_a.py::test_it[{case}]" for case in range(6)])
    run(tmp_path, "--pandora", "--sw", failing=[1, 3])
    output = run(tmp_path, "--pandora", "--sw", failing=[1])[0]
    assert "1 failed" in output and "keep their usual order, because --stepwise" in output


def test_djangos_classes_of_tests_keep_their_order(tmp_path, beside):
    (tmp_path / "shop" / "migrations").mkdir(parents=True)
    write(tmp_path / "shop", __init__="", models="from django.db import models\nclass Item(models.Model): pass")
    migration = """
        from django.db import migrations, models
        class Migration(migrations.Migration):
            operations = [
                migrations.CreateModel("Item", [("id", models.AutoField(primary_key=True))]),
                migrations.RunSQL("INSERT INTO shop_item VALUES (1)"),
            ]
    """
    write(tmp_path / "shop" / "migrations", __init__="", first=migration)
    settings = 'INSTALLED_APPS = ["shop"]\nDATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3"}}'
    tests = """
        import pytest
        from shop.models import Item
        @pytest.mark.django_db
        def test_reads(): assert Item.objects.count() == 1
        def test_reads_too(db): assert Item.objects.count() == 1
        @pytest.mark.django_db(transaction=True)
        def test_empties(): pass
    """
    write(tmp_path, settings=settings, test_a=tests)
    output, order = both_ways(tmp_path, "--ds=settings", plugins=beside("django"))
    assert order == ["test_reads_too", "test_reads", "test_empties"] and "3 passed" in output


def test_a_modules_event_loop_is_made_once(tmp_path, beside):
    tests = """
        import asyncio, pytest
        pytestmark, loops = pytest.mark.asyncio(loop_scope="module"), []
        @pytest.mark.parametrize("case", range(2))
        async def test_it(case):
            loops.append(asyncio.get_running_loop())
            assert loops[0] is loops[-1]
    """
    write(tmp_path, test_a=tests, test_b=tests)
    interleaved = [f"test_{module}.py::test_it[{case}]" for case in range(2) for module in "ab"]
    output, order = both_ways(tmp_path, taught=interleaved, plugins=beside("asyncio"))
    assert order == ["test_it[1]", "test_it[0]"] * 2 and "4 passed" in output


def test_the_marks_of_pytest_order_hold(tmp_path, beside):
    tests = """
        import pytest
        @pytest.mark.order(1)
        def test_slow(): pass
        @pytest.mark.order(2)
        def test_quick(): pass
        def test_one(): pass
        def test_two(): pass
        @pytest.mark.order(after="test_one")
        def test_after(): pass
    """
    write(tmp_path, test_a=tests)
    order = both_ways(tmp_path, plugins=beside("pytest_order"))[1]
    assert order[:2] == ["test_slow", "test_quick"] and order.index("test_one") < order.index("test_after")


def test_an_order_of_a_conftests_own_is_kept_and_a_shuffle_is_not(tmp_path, beside):
    write(tmp_path, test_a=SIX, mine="def pytest_collection_modifyitems(items): items[:] = items[3:] + items[:3]")
    output, order = both_ways(tmp_path, plugins=beside("mine"))
    assert order[0] == "test_it[3]" and "has put them in an order of its own" in output
    taught = [f"test_a.py::test_it[{case}]" for case in range(6)]
    output, order = both_ways(
        tmp_path, "-p", "no:cacheprovider", "--randomly-seed=1", taught=taught, plugins=beside("randomly")
    )
    assert order[0] == "test_it[5]" and "replaces the shuffle of pytest-randomly" in output


def test_a_mocked_clock_is_neither_used_up_nor_believed(tmp_path):
    patched = """
        import time, pytest
        from unittest import mock
        @pytest.fixture
        def clock():
            with mock.patch("time.perf_counter", side_effect=[1.0, 3.0]):
                yield
        @pytest.fixture
        def another(): pass
        def test_it(clock, another): assert time.perf_counter() - time.perf_counter() == -2
    """
    frozen = """
        import freezegun, time, pytest
        @pytest.fixture(scope="module", autouse=True)
        def stopped():
            with freezegun.freeze_time("2030-01-01"):
                yield
        def test_it(): time.sleep(0.1)
    """
    write(tmp_path, test_a=patched, test_b=frozen)
    assert "2 passed" in run(tmp_path, "--pandora")[0]
    assert 0.1 <= History.parse((tmp_path / HISTORY).read_bytes()).builds()[0].seconds[1] < 60


@pytest.mark.parametrize(
    "options", [[], ["-n", "1", "--dist", "loadscope"], ["-n", "1", "--dist", "loadfile"]], ids=str
)
def test_a_known_failure_goes_before_tests_that_never_ran(tmp_path, options):
    write(tmp_path, test_a="def test_fine(): pass\ndef test_broken(): assert False", test_b=SIX)
    assert len(order_of(run(tmp_path, "--pandora", "-x")[1])) == 2
    output, reports = run(tmp_path, "--pandora", *options)
    assert order_of(reports)[0] == "test_a.py::test_broken" and "--pandora-replay=" in output


def test_a_test_that_ends_the_interpreter_goes_first_next_time(tmp_path):
    write(tmp_path, test_a=SIX, test_b="import os\ndef test_dies():\n    if os.path.exists('trap'): os._exit(1)")
    (tmp_path / "trap").touch()
    run(tmp_path, "--pandora")
    (tmp_path / "trap").unlink()
    assert order_of(run(tmp_path, "--pandora")[1])[0] == "test_b.py::test_dies"
    assert [len(build.ran) for build in History.parse((tmp_path / HISTORY).read_bytes()).builds()] == [7, 7]
    assert not list(tmp_path.glob("*.running-*"))


@pytest.mark.parametrize("fixtures", ["a", "a, b"])
def test_parameters_of_session_fixtures_are_set_up_no_more_often(tmp_path, fixtures):
    tests = f"""
        import pytest
        @pytest.fixture(scope="session")
        def a(request): print("\\nSETUP")
        @pytest.fixture(scope="session", params="pq")
        def b(request): print("\\nSETUP")
        @pytest.mark.parametrize("a", "xy", indirect=True)
        def test_one({fixtures}): pass
        @pytest.mark.parametrize("a", "yx", indirect=True)
        def test_two({fixtures}): pass
    """
    write(tmp_path, test_a=tests)
    usual, reports = run(tmp_path, "-s")
    teach(tmp_path, sorted(order_of(reports), key=lambda name: name[::-1]))
    assert 0 < run(tmp_path, "-s", "--pandora")[0].count("SETUP") <= usual.count("SETUP")


def test_a_mark_keeps_a_modules_order_and_an_order_can_be_replayed(tmp_path):
    write(tmp_path, test_a=SIX + "pytestmark = pytest.mark.pandora_keep_order", test_b=SIX)
    output, order = both_ways(tmp_path, "--strict-markers")
    assert order == [f"test_it[{case}]" for case in (*range(5, -1, -1), *range(6))]
    recorded = (tmp_path / HISTORY).read_bytes()
    again = run(tmp_path, re.search(r"pandora: reordered 12 tests; .* add (\S+)", output)[1])[1]
    assert [name.rpartition("::")[2] for name in order_of(again)] == order
    assert (tmp_path / HISTORY).read_bytes() == recorded


def setups(cases):
    """A fixture is set up again after a test of another module, or for another parameter."""
    count, module, alive = 0, None, {}
    for case in cases:
        alive = {name: own for name, own in alive.items() if name != "table" or module == case.holders[1]}
        count += sum(alive.get(use.fixture, "none") != use.parameter for use in case.uses)
        module, alive = case.holders[1], alive | {use.fixture: use.parameter for use in case.uses}
    return count


@given(
    st.lists(st.tuples(st.sampled_from("mn"), st.booleans(), *[st.integers(0, 2)] * 3, st.floats(0.1, 9)), max_size=12)
)
def test_any_suite_keeps_its_tests_its_pins_and_its_number_of_setups(drawn):
    cases, history = [], History()
    for place, (module, table, a, b, pin, _) in enumerate(drawn):
        uses = [Use(name, "", own) for name, own in (("a", a), ("b", b)) if own] + [Use("table", module)] * table
        cases.append(Case(str(place), tuple(uses), ("", module), pinned=pin == 2 and place % 2 == 1))
    history.add(Run("", {str(place): Outcome(False, own[-1], 0) for place, own in enumerate(drawn)}))
    order = learned_order(cases, history)
    assert sorted(order) == list(range(len(cases))) and setups([cases[place] for place in order]) <= setups(cases)
    assert all(set(order[:place]) == set(range(place)) for place, case in enumerate(cases) if case.pinned)
