"""The benchmarks' recorded results: a file in `results/` for each kind of device, with each benchmark's latest rows."""

import datetime
import importlib.metadata
import json
import os
import platform
from pathlib import Path

from filelock import FileLock

from torchpandora.files import write_atomically

FOLDER = Path(__file__).with_name("results")
FORMAT = 1
PACKAGES = ("torch", "triton", "numba", "pot", "ott-jax")


def processor():
    """Its name, with the family and model where Linux gives them, since a virtual machine's name may not."""
    import torch

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    details = [f"family {facts['cpu family']}, model {facts['model']}"] if "cpu family" in facts else []
    details += [torch.backends.cpu.get_cpu_capability(), f"{os.cpu_count()} cores"]
    return f"{facts.get('model name') or platform.processor() or platform.machine()} ({', '.join(details)})"


def machine(device):
    """Where and when this run is made."""
    import torch

    installed = {found.name.lower(): found.version for found in importlib.metadata.distributions()}
    return {
        "processor": torch.cuda.get_device_name(device) if device.type == "cuda" else processor(),
        "versions": ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed),
        "date": datetime.date.today().isoformat(),
    }


def load(kind, folder=FOLDER):
    """{benchmark: its entry}, for the kind "cpu" or "cuda"."""
    path = folder / f"{kind}.json"
    stored = json.loads(path.read_text()) if path.exists() else {"format": FORMAT, "benchmarks": {}}
    if stored["format"] != FORMAT:
        raise ValueError(f"{path} has format {stored['format']}, and this code reads format {FORMAT}")
    return stored["benchmarks"]


def record(kind, name, entry, folder=FOLDER):
    """Replace one benchmark's entry. Each has a line of its own, so that a diff shows what was run again."""
    folder.mkdir(exist_ok=True)
    with FileLock(folder / ".lock"):
        entries = sorted((load(kind, folder) | {name: entry}).items())
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
        write_atomically(folder / f"{kind}.json", f'{{"format": {FORMAT}, "benchmarks": {{\n{lines}\n}}}}\n'.encode())
