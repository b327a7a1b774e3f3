"""The disk cache of the CPU kernels is an aid, and never a source of old code or of a crash."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchpandora_kernels

# The smallest kernel that has a helper in another file.
PROGRAM = """
import torch, types
from torchpandora_kernels.cpu.learners.history import remember
rows, needs = torch.zeros(1, 3, 1), torch.zeros(1, 3, dtype=torch.int32)
stretch = types.SimpleNamespace(survey=types.SimpleNamespace(cheapest=torch.zeros(1, 1)), needs=needs[:, :1] + 1)
remember(rows, needs, torch.zeros(1, dtype=torch.int64), torch.full((1, 1, 1), 7.0), stretch)
print(int(rows.sum()))
"""


@pytest.fixture
def run(tmp_path):
    """Run the program on a copy of the kernels: (what it printed, whether it compiled)."""
    source = Path(torchpandora_kernels.__file__).parent
    shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))

    def once(**more):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)} | more
        done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "compiling" in done.stderr

    return once


@pytest.mark.slow
def test_a_changed_helper_or_a_truncated_file_is_compiled_again(run, tmp_path):
    assert [run(), run()] == [("7", True), ("7", False)]
    for pattern in ("*.nbc", "*.nbi"):
        (file,) = (tmp_path / "cache").rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert run() == ("7", True)
    helper = tmp_path / "torchpandora_kernels" / "cpu" / "support" / "rows.py"
    helper.write_text(helper.read_text().replace("target[i] = source[i]\n", "target[i] = 0\n"))
    assert run() == ("0", True)


def test_kernels_run_where_no_cache_can_be_written(run, tmp_path):
    # Allowing only a cache folder that cannot exist is what a read-only install with no home comes to.
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "in"),
    }
    assert run(**nowhere) == ("7", True)
