import os

import pytest
import stand_in
import torch
from hypothesis import settings

# Tests run side by side, on inputs too small for threads to help.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    stand_in.add_options(parser)


def pytest_configure(config):
    stand_in.start(config)


def pytest_report_header(config):
    return f"Triton kernels run on: {stand_in.running}"


def pytest_collection_modifyitems(items):
    for item in items:
        asked = getattr(getattr(item, "callspec", None), "params", {}).get("backend")
        if asked == "triton" or "simulator" in item.fixturenames:
            item.add_marker(pytest.mark.triton)


@pytest.fixture
def simulator():
    """The simulated GPU, for a test that has no meaning on another."""
    if not stand_in.running.startswith("the simulator"):
        pytest.skip("needs the PTX simulator")
    return pytest.importorskip("ptxsim")


@pytest.fixture(params=["torch", "numba", "triton"])
def backend(request):
    if request.param == "triton" and stand_in.running == "nothing":
        pytest.skip("needs a recent Triton")
    return request.param


@pytest.fixture
def compiled(backend):
    """For a test too long for Triton's interpreter."""
    if backend == "triton" and stand_in.running == "the interpreter":
        pytest.skip("too slow in the interpreter")


@pytest.fixture
def device(backend):
    """The GPU where there is one and the back end can use it."""
    return "cpu" if backend == "numba" else stand_in.device()


@pytest.fixture
def never_enumerate(monkeypatch):
    """Call it, and hindsight treats small cases as it does large ones."""
    from torchpandora.offline.exact import enumeration

    return lambda: monkeypatch.setattr(enumeration, "_MOST_BOXES", 0)


@pytest.fixture
def command(capsys):
    """Run the command in this process: (status, standard output, standard error)."""
    from torchpandora.cli import main

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
