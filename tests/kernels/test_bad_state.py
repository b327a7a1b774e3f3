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


def spoil_each_buffer(case, backend="auto", first=30, last=34):
    """It prints what it is about to do, so that a crash names its cause."""
    options, with_extras = CASES[case]
    values = tp.streams.correlated(7, last).tensor()
    extras = {"opening_cost": values.flip(0) / 9, "features": values[:, :2], "advice": -values} if with_extras else {}
    start = tp.Learner(7, backend=backend, **options)
    start(values[:first], **{name: part[:first] for name, part in extras.items()})
    for name, buffer in start.strategy.state_dict().items():
        whole = buffer.dtype != torch.bool and not buffer.is_floating_point()
        for bad in (2**30, -(2**30), 0, -1) if whole else (math.nan, math.inf, -math.inf, -1, 0, 1e30):
            print(name, bad, flush=True)
            learner = copy.deepcopy(start)
            learner.strategy.get_buffer(name).fill_(bad)
            with contextlib.suppress(ValueError, RuntimeError, IndexError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                paid = learner(values[first:], trace=True, **{key: part[first:] for key, part in extras.items()})
                assert paid.orders.min() >= 0 and paid.orders.max() < 7


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_no_state_crashes_a_cpu_kernel(case):
    done = subprocess.run([sys.executable, __file__, case], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, (done.stdout.splitlines()[-1:], done.stderr[-2000:])
    assert len(done.stdout.splitlines()) > 20


if __name__ == "__main__":
    spoil_each_buffer(sys.argv[1])
