"""Whatever numbers a learner's state holds, no kernel leaves its tensors. Run as a program, it tries one case."""

import contextlib
import copy
import math
import subprocess
import sys
import warnings

import pytest
import torch

import torchpandora as tp

CASES = {
    "one box": ({}, False),
    "k boxes": ({"select": 3}, False),
    "extras": ({}, True),
    "bandit": ({"feedback": "bandit", "select": 2}, True),
    "matroid": ({"select": tp.GraphicMatroid([(0, 1), (1, 2), (0, 2), (2, 3), (0, 3), (1, 3), (3, 4)])}, False),
    "set": ({"against": "non-adaptive"}, False),
    "ogd": ({"policy": "ogd"}, False),
}


def spoil_each_buffer(case, first=30, last=34):
    """It prints what it is about to do, so that a crash names its cause. FTRL's kernel gets NaN past the check too."""
    options, with_extras = CASES[case]
    values = tp.streams.correlated(7, last).tensor()
    extras = {"opening_cost": values.flip(0) / 9, "features": values[:, :2], "advice": -values} if with_extras else {}
    start = tp.Learner(7, **options)
    start(values[:first], **{name: part[:first] for name, part in extras.items()})
    for name, buffer in start.strategy.state_dict().items():
        whole = buffer.dtype != torch.bool and not buffer.is_floating_point()
        for bad in (2**30, -(2**30), 0, -1) if whole else (math.nan, math.inf, -math.inf, -1, 0, 1e30):
            print(name, bad, flush=True)
            learner = copy.deepcopy(start)
            learner.plan()
            spoiled = learner.strategy.get_buffer(name)
            (spoiled.data if ".ftrl." in name else spoiled).fill_(bad)
            with contextlib.suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                paid = learner(values[first:], trace=True, **{key: part[first:] for key, part in extras.items()})
                assert paid.orders.min() >= 0 and paid.orders.max() < 7


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_no_state_crashes_a_cpu_kernel(case):
    done = subprocess.run([sys.executable, __file__, case], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, (done.stdout.splitlines()[-1:], done.stderr[-2000:])
    assert len(done.stdout.splitlines()) > 20


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda ensemble: ensemble.history.count.add_(10**6), "history"),
        (lambda ensemble: ensemble.history.useful.needs.fill_(2**30), "selects too many"),
        (lambda ensemble: ensemble.experts["recent"].order.fill_(-5), "no order"),
        (lambda ensemble: ensemble.experts["ftrl"].box_scalings.fill_(math.nan), "NaN"),
        (lambda ensemble: setattr(ensemble.stop, "costs", torch.zeros(1, 2)), "another shape"),
    ],
)
def test_a_state_that_was_touched_from_outside_is_refused_until_a_sound_one_is_loaded(feedback, spoil, cause):
    values = tp.streams.correlated(7, 40).tensor()
    learner = tp.Learner(7, feedback=feedback).fit(values)
    sound = learner.state_dict()
    spoil(learner.strategy.ensemble)
    for use in (lambda: learner(values), lambda: learner(values, learn=False), learner.start, learner.plan):
        with pytest.raises(ValueError, match=f"damaged.*{cause}"):
            use()
    learner.load_state_dict(sound)
    assert learner(values).cost.isfinite().all()


if __name__ == "__main__":
    spoil_each_buffer(sys.argv[1])
