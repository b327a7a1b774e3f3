"""Earlier releases as peers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

EVERY_ROUND = "f7e9de6"  # 0.3.0 projects in every round, and finds hindsight on the host
LAST = "a529d56"  # 0.4.0 plays its samples one after another


def unpacked(folder, commit):
    """run(code, **given): the `answer` that the code sets under that release, in a process of its own."""
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(folder / "kernels")])}

    def run(code, **given):
        torch.save(given, folder / "exchange.pt")
        program = f"import torch, torchpandora as tp\nglobals().update(torch.load('exchange.pt'))\n{code}"
        program += "\ntorch.save(answer, 'exchange.pt')"
        subprocess.run([sys.executable, "-c", program], cwd=folder, env=environment, check=True)
        return torch.load(folder / "exchange.pt")

    return run
