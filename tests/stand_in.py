"""Where Triton kernels run in tests and benchmarks: on a GPU, else in the PTX simulator, else in the interpreter."""

import importlib.metadata
import importlib.util
import os
import shutil

import torch
from packaging.version import Version

from torchpandora.backends import OLDEST_TRITON

running = "nothing"


def add_options(parser):
    parser.addoption("--sm", type=int, help="simulate this architecture (75, 80, 86, 89 or 90), even beside a GPU")
    parser.addoption("--backwards", action="store_true", help="the simulator runs the last warp first")
    parser.addoption("--assemble", action="store_true", help="ptxas also assembles each kernel that is simulated")
    parser.addoption("--interpreter", action="store_true", help="use Triton's interpreter, as where gcc is missing")
    parser.addoption("--ahead-of-time", default="sm_120", help="compile every kernel for these, with commas between")


def start(config):
    global running
    architecture, backwards, interpret = (config.getoption(name) for name in ("--sm", "--backwards", "--interpreter"))
    if not importlib.util.find_spec("triton") or Version(importlib.metadata.version("triton")).release < OLDEST_TRITON:
        return
    os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it on import, and a parent process may have set it
    if torch.cuda.is_available() and not (architecture or backwards or interpret):
        running = torch.cuda.get_device_name()
    elif shutil.which("gcc") and not interpret:
        importlib.import_module("ptxsim").install(architecture or 80, backwards, config.getoption("--assemble"))
        running = f"the simulator, sm_{architecture or 80}{', last warp first' * backwards}"
    else:
        os.environ["TRITON_INTERPRET"], running = "1", "the interpreter"


def device():
    """Where data for the Triton kernels must be."""
    return "cpu" if running.startswith(("the ", "nothing")) else "cuda"
