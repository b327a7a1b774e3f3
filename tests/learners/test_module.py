"""`Learner` as a torch module, stored, and live."""

import copy
import io
import math
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchpandora as tp

FIXTURES = Path(__file__).parents[1] / "fixtures"
SETTINGS = {
    "auto": {},
    "bandit": {"feedback": "bandit"},
    "poisson": {"policy": "poisson"},
    "paper-k-bandit": {"policy": "paper", "select": 2, "feedback": "bandit"},
    "ogd": {"policy": "ogd"},
    "non-adaptive": {"against": "non-adaptive"},
    "partition": {"select": tp.PartitionMatroid("aabbbaa"), "policy": "cumulative", "feedback": "bandit"},
}


def some_values(rounds=70):
    values = tp.streams.correlated(7, rounds).tensor()
    values[5] = math.inf
    return values.where(values < 60, math.inf)


def same_state(a, b):
    return a.keys() == b.keys() and all(torch.equal(v, b[k]) if torch.is_tensor(v) else v == b[k] for k, v in a.items())


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_live_loop_pays_exactly_what_simulate_does(setting):
    values, names = some_values(), list("abcdefg")
    expected = tp.simulate(values, opening_cost=0.7, seed=3, trace=True, **SETTINGS[setting])
    learner = tp.Learner(names, opening_cost=0.7, seed=3, horizon=len(values), **SETTINGS[setting])
    for r, row in enumerate(values.tolist()):
        asked = []
        search = learner.search(lambda name, row=row, asked=asked: asked.append(name) or row[names.index(name)])
        assert search.cost == expected.cost[r]
        assert search.opened == [names[box] for box in expected.orders[r, : int(expected.opened[r])]]
        assert search.selected == [names[box] for box in expected.selected[r].nonzero()]
        assert len(asked) == (len(search.opened) if expected.explored.any() else 7)


def test_the_live_loop_matches_on_every_back_end(backend, device):
    values = some_values(8).to(device)
    learner = tp.Learner(7, backend=backend, device=device)
    assert [learner.search(row.__getitem__).cost for row in values] == tp.simulate(
        values, backend=backend
    ).cost.tolist()


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_failing_box_leaves_the_learner_as_it_was(setting):
    learner = tp.Learner(7, **SETTINGS[setting]).fit(some_values(16))
    before = copy.deepcopy(learner.state_dict())
    with pytest.raises(ZeroDivisionError):
        learner.search(lambda box, calls=[]: calls.append(box) or math.inf * (1 // (3 - len(calls)) + 1))
    learner.plan()
    assert same_state(learner.state_dict(), before)


def test_the_live_loop_refuses_misuse():
    learner = tp.Learner(["x", "y"], policy="move-to-front")
    search = learner.start()
    for action, cause in [
        (lambda: search.report("y", 0), "the box to open is 'x'"),
        (lambda: search.report("x", math.nan), "at least 0"),
        (search.finish, "has not stopped"),
    ]:
        with pytest.raises(ValueError, match=cause):
            action()
    search.report("x", 0)
    assert search.next_box() is None
    with pytest.raises(ValueError, match="unopened"):
        search.finish()
    search.report("y", 5)
    search.finish()
    with pytest.raises(ValueError, match="moved on"):
        search.finish()


def test_going_on_in_a_new_process_gives_the_costs_of_an_unbroken_run(tmp_path):
    values = some_values()
    torch.save(values[33:], tmp_path / "rest")
    for name, options in SETTINGS.items():
        learner = tp.Learner(7, seed=9, **options)
        learner(values[:33])
        learner.save(tmp_path / f"{name}.pt")
    program = "import torch, pathlib, torchpandora as tp\nfor p in pathlib.Path().glob('*.pt'): "
    subprocess.run(
        [sys.executable, "-c", program + "torch.save(tp.Learner.load(p)(torch.load('rest')).cost, p.stem)"],
        cwd=tmp_path,
        check=True,
    )
    for name, options in SETTINGS.items():
        assert torch.equal(torch.load(tmp_path / name), tp.Learner(7, seed=9, **options)(values).cost[33:])


@pytest.mark.parametrize("how", ["deepcopy", "pickle", "state_dict"])
def test_copies_go_on_alike_and_apart(how):
    values, learner = some_values(), tp.Learner(7, seed=4, select=2)
    learner(values[:30])
    if how == "state_dict":
        buffer, twin = io.BytesIO(), torch.nn.Sequential(tp.Learner(7, select=2))
        torch.save(torch.nn.Sequential(learner).state_dict(), buffer)
        twin.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    else:
        twin = copy.deepcopy(learner) if how == "deepcopy" else pickle.loads(pickle.dumps(learner))
    assert torch.equal(twin(values[30:]).cost, learner(values[30:]).cost)


def test_to_changes_the_type_and_repr_says_what_it_is():
    learner = tp.Learner(7).fit(some_values()).to(torch.float64)
    assert learner(some_values()).cost.dtype == learner.x.dtype == torch.float64
    assert "n_boxes=7" in repr(learner)
    assert "rounds=140" in repr(learner)


def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost(tmp_path):
    learner = tp.Learner(7).fit(some_values())
    before, future = copy.deepcopy(learner.state_dict()), tp.Learner(7).state_dict()
    future["_extra_state"]["format"] = 99
    for state, cause in [
        (tp.Learner(7, policy="paper").state_dict(), "policy"),
        (tp.Learner(8).state_dict(), "n_boxes"),
        (future, "upgrade"),
    ]:
        with pytest.raises(ValueError, match=cause):
            learner.load_state_dict(state)
    assert same_state(learner.state_dict(), before)
    (tmp_path / "cut.pt").write_bytes((FIXTURES / "v1" / "auto.pt").read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        tp.Learner.load(tmp_path / "cut.pt")


def test_own_code_must_be_passed_again_on_load(tmp_path):
    matroid = tp.OracleMatroid(7, lambda boxes: len(boxes) <= 2)
    tp.Learner(7, select=matroid, policy="greedy").fit(some_values()).save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="select="):
        tp.Learner.load(tmp_path / "own.pt")
    assert tp.Learner.load(tmp_path / "own.pt", select=matroid).rounds == 70


def test_a_learner_stored_in_the_middle_of_a_block_goes_on_exactly(tmp_path):
    values = tp.streams.correlated(7, 1000).tensor()
    tp.Learner(7).fit(values[:901]).save(tmp_path / "learner.pt")
    again, whole = tp.Learner.load(tmp_path / "learner.pt")(values[901:]), tp.simulate(values)
    assert torch.equal(again.relaxed_cost, whole.relaxed_cost[901:]) and torch.equal(again.cost, whole.cost[901:])


def test_a_named_learner_matches_columns_by_name():
    frame = pd.DataFrame(some_values().numpy(), columns=list("abcdefg"))
    expected = tp.Learner(list("abcdefg"))(frame).cost
    for shuffled in (frame[list("gfacbed")], tp.read(frame[list("gfacbed")])):
        assert torch.equal(tp.Learner(list("abcdefg"))(shuffled).cost, expected)
    with pytest.raises(ValueError, match="no column for the learner's box 'g'"):
        tp.Learner(list("abcdefg"))(frame[list("abcdef")])


def test_a_saved_learner_keeps_its_back_end_and_stays_frozen(tmp_path):
    path, values = tmp_path / "learner.pt", some_values(9)
    learner = tp.Learner(7, backend="torch").fit(values)
    learner.learn = False
    learner.save(path)
    again, other = tp.Learner.load(path), tp.Learner.load(path, backend="numba", learn=True)
    again(values), other(values)
    assert (again.backend, set(again.strategy.backend.ran.values()), again.rounds) == ("torch", {"torch"}, 9)
    assert (other.backend, set(other.strategy.backend.ran.values()), other.rounds) == ("numba", {"numba"}, 18)
    other.load_state_dict(torch.load(path))
    assert (other.backend, other.learn) == ("numba", True)
