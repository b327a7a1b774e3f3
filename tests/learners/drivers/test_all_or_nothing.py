"""After any exception, a learner is one that was given its first `rounds` rounds."""

import contextlib
import copy
import functools
import math
import random
import signal
import sys
from pathlib import Path

import pytest
import torch
from own_code import Counts, OptimisticFTRL

import torchpandora as tp
import torchpandora_kernels
from torchpandora.learners.drivers import pacing
from torchpandora.learners.experts.fitted import history

BOXES, ROUNDS = 6, 60
OURS = tuple(str(Path(package.__file__).parent) for package in (tp, torchpandora_kernels))
EXTRAS = {
    "plain": (),
    "costs": ("opening_cost",),
    "hints": ("features", "advice"),
    "all": ("opening_cost", "available", "features", "advice"),
}
CASES = [({"feedback": feedback}, extras) for feedback in ("full", "bandit") for extras in EXTRAS]
CASES += [
    ({"select": 2, "opening_cost": [1, 2, 3, 1, 2, 3]}, "plain"),
    ({"policy": tp.Auto(Counts)}, "costs"),
    ({"policy": tp.Auto(Counts), "feedback": "bandit"}, "plain"),
    ({"policy": OptimisticFTRL}, "plain"),
    ({"policy": "paper", "feedback": "bandit"}, "costs"),
    ({"against": "non-adaptive"}, "plain"),
]


class Stopped(BaseException):
    pass


@functools.cache
def data():
    draw = functools.partial(torch.rand, generator=torch.Generator().manual_seed(0))
    values = tp.streams.correlated(BOXES, ROUNDS).tensor()
    values[3] = math.inf
    extras = {"opening_cost": 2 * draw(ROUNDS, BOXES), "available": draw(ROUNDS, BOXES) < 0.9}
    return values, extras | {"features": draw(ROUNDS, 3), "advice": draw(ROUNDS, BOXES)}


def in_a_call(learner, extras, stop):
    values, tables = data()
    if (some := slice(learner.rounds, stop)).start < stop:
        return learner(values[some], **{name: tables[name][some] for name in EXTRAS[extras]}).cost


def live(learner, extras, stop):
    values, tables = data()
    for t in range(learner.rounds, stop):
        row, known = values[t].tolist(), {name: tables[name][t] for name in EXTRAS[extras]}
        if (costs := known.pop("opening_cost", None)) is not None:
            row = list(zip(row, costs.tolist(), strict=True))
        learner.search(row.__getitem__, **known)


def stopped_at(line, work):
    """Raise before that many lines of ours have run. Returns how many did."""
    ran = 0

    def trace(frame, event, _):
        nonlocal ran
        if not frame.f_code.co_filename.startswith(OURS):
            return None
        if (ran := ran + (event == "line")) == line and event == "line":
            raise Stopped
        return trace

    before = sys.gettrace()
    with torch.enable_grad(), contextlib.suppress(Stopped):
        sys.settrace(trace)
        try:
            work()
        finally:
            sys.settrace(before)
    return ran


def assert_alike(ours, theirs):
    a, b = ours.state_dict(), theirs.state_dict()
    assert a.pop("_extra_state") | {"checksum": 0} == b.pop("_extra_state") | {"checksum": 0}
    torch.testing.assert_close(a, b, equal_nan=True)


@pytest.fixture(autouse=True)
def short_stretches_and_rings(monkeypatch):
    monkeypatch.setattr(pacing.Pacer, "next_length", lambda _: 3)
    for kind in history.WINDOWS:
        monkeypatch.setitem(history.WINDOWS, kind, 32)


@pytest.mark.slow
@pytest.mark.parametrize("drive", [in_a_call, live])
@pytest.mark.parametrize(("options", "extras"), CASES, ids=str)
def test_an_exception_at_any_line_leaves_whole_rounds(options, extras, drive, tmp_path):
    rng, stood = random.Random(f"{options} {extras} {drive.__name__}"), set()
    own = {"policy": options["policy"]} if "policy" in options else {}
    for first, last in ((0, 4), (41, 49)):  # the extras come in; the rings have wrapped
        start = tp.Learner(BOXES, **options)
        in_a_call(start, extras, first)

        @functools.cache
        def given(rounds, start=start):
            drive(twin := copy.deepcopy(start), extras, rounds)
            return twin, in_a_call(copy.deepcopy(twin), extras, rounds + 3)

        given(last)
        lines = stopped_at(-1, functools.partial(drive, copy.deepcopy(start), extras, last))
        for line in rng.sample(range(1, lines), 30):
            learner = copy.deepcopy(start)
            stopped_at(line, functools.partial(drive, learner, extras, last))
            rounds = learner.rounds
            stopped_at(rng.randrange(1, 300), learner.state_dict)  # and again, while it mends
            assert first <= rounds == learner.rounds <= last
            stood.add(rounds)
            learner.save(tmp_path / "learner.pt")
            twin, later = given(rounds)
            for going in (learner, tp.Learner.load(tmp_path / "learner.pt", **own)):
                assert_alike(going, twin)
                assert torch.equal(in_a_call(going, extras, rounds + 3), later)
    assert len(stood) > 2


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_live_searches_go_on_at_once_after_each_exception(feedback):
    """Nothing looks at the learner in between, so plans made ahead and recorded rounds must not outlive a failure."""
    rng, learner, twin = random.Random(0), tp.Learner(BOXES, feedback=feedback), tp.Learner(BOXES, feedback=feedback)
    values, costs, tries = tp.streams.correlated(BOXES, 500).tensor(), {}, 0

    def search():
        for t in range(learner.rounds, len(values)):
            costs[t] = learner.search(values[t].tolist().__getitem__).cost

    expected = twin(values).cost.tolist()
    while learner.rounds < len(values):
        stopped_at(rng.randrange(1, 9000), search)
        tries += 1
    assert tries > 20 and len(costs) > 400
    assert costs == {t: expected[t] for t in costs}
    assert torch.equal(learner(values[:50]).cost, twin(values[:50]).cost)


@contextlib.contextmanager
def alarm(seconds, handler):
    before = signal.signal(signal.SIGALRM, lambda *_: handler())
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs alarms")
@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("leaves", [True, False])
def test_a_signal_handler_may_save_and_then_raise_or_return(feedback, leaves, tmp_path):
    values, rng = tp.streams.correlated(BOXES, 90, instances=64).tensor(), random.Random(0)
    make = functools.partial(tp.Learner, BOXES, feedback=feedback, batch_shape=(64,))
    expected = make()(values).cost
    for _ in range(5):
        learner = make()

        def handler(learner=learner):
            learner.save(tmp_path / "learner.pt")
            if leaves:
                raise Stopped

        learner.save(tmp_path / "learner.pt")
        with torch.enable_grad(), contextlib.suppress(Stopped), alarm(rng.uniform(0.001, 0.03), handler):
            assert torch.equal(learner(values[:, :80]).cost, expected[:, :80])
        for going in (learner, tp.Learner.load(tmp_path / "learner.pt")):
            done = going.rounds
            assert torch.equal(going(values[:, done:]).cost, expected[:, done:])


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("drive", [in_a_call, live])
def test_an_algorithm_that_raises_once_costs_nothing_but_its_rounds(feedback, drive):
    fuse = [math.inf]

    class Flaky(Counts):
        def update(self, values):
            super().update(values.nan_to_num(1) // 30)
            fuse[0] -= 1
            if fuse[0] == 0:
                raise OSError("the disk is full")

    learner, twin = (tp.Learner(BOXES, feedback=feedback, policy=tp.Auto(Flaky)) for _ in range(2))
    drive(twin, "plain", 30)
    fuse[0] = 17
    with pytest.raises(OSError, match="disk"):
        drive(learner, "plain", 30)
    assert learner.rounds == (16 if drive is live else 15)
    drive(learner, "plain", 30)
    assert_alike(learner, twin)


def test_an_update_may_read_its_learner_but_not_change_it():
    seen = []

    class Curious(Counts):
        def update(self, values):
            seen.append(learner.state_dict()["_extra_state"]["rounds"])
            with pytest.raises(RuntimeError, match="middle of an update"):
                learner(values[0])

    learner = tp.Learner(BOXES, policy=Curious)
    learner(data()[0][:5])
    assert seen == [0, 0, 0, 3, 3]


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_new_extras_change_nothing_until_a_round_is_learned(feedback):
    (values, extras), learner = data(), tp.Learner(BOXES, feedback=feedback)
    in_a_call(learner, "plain", 20)
    twin = copy.deepcopy(learner)
    learner(values, learn=False, **extras)
    learner.start(features=extras["features"][0], available=extras["available"][0])
    assert_alike(learner, twin)


def test_an_exception_while_boxes_or_types_change_leaves_the_old_learner_or_the_new():
    start = tp.Learner(list(range(BOXES)))
    in_a_call(start, "all", 20)
    for change in (lambda own: own.add_boxes([9]), lambda own: own.remove_boxes([2]), lambda own: own.double()):
        lines = stopped_at(-1, functools.partial(change, changed := copy.deepcopy(start)))
        for line in [*range(1, lines, lines // 8), *range(lines - 30, lines, 3)]:
            stopped_at(line, functools.partial(change, learner := copy.deepcopy(start)))
            as_before = (learner.names, learner.x.dtype) == (start.names, torch.float32)
            assert_alike(learner, start if as_before else changed)
