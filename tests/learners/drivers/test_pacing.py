"""The length of a stretch."""

import torchpandora as tp
from torchpandora.learners.drivers import pacing


def test_slow_stretches_are_shortened_so_that_ctrl_c_is_heard(monkeypatch):
    clock = [1.0]
    monkeypatch.setattr(pacing.time, "perf_counter", lambda: clock[0])
    pacer = pacing.Pacer(
        tp.Learner(21, select=tp.GraphicMatroid([(u, v) for u in range(7) for v in range(u)])).strategy, 1, False, 1e9
    )
    assert pacer.next_length() < pacer.most / 4
    clock[0] += pacer.length * 0.002
    assert 100 < pacer.next_length() < 500
