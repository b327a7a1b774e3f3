"""The threads that share out a CPU kernel's instances."""

import _thread
import threading
import weakref

import numpy as np
import pytest
import torch

from torchpandora_kernels.cpu.support.runtime import launch

HEAVY = 10**9


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def test_a_thread_that_starts_late_holds_none_of_the_arguments(monkeypatch):
    """If it freed a tensor while Python shuts down, the process would abort."""
    late = []
    monkeypatch.setattr(_thread, "start_new_thread", lambda *call: late.append(call))

    def count(first, last, scratch, calls):
        calls[first:last] += 1

    calls = np.zeros(4)
    launch(count, 4, HEAVY, 1, calls)
    assert calls.tolist() == [1] * 4
    alive = weakref.ref(calls)
    del calls
    assert alive() is None
    [(assist, arguments)] = late
    assist(*arguments)


def test_an_error_on_another_thread_reaches_the_caller():
    caller, failed = threading.get_ident(), threading.Event()

    def fail_elsewhere(first, last, scratch, unused):
        if threading.get_ident() != caller:
            failed.set()
            raise MemoryError("no room")
        assert first == last or failed.wait(60)

    with pytest.raises(MemoryError, match="no room"):
        launch(fail_elsewhere, 4, HEAVY, 1, np.zeros(1))
