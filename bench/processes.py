"""Measuring in a fresh process."""

import json
import os
import subprocess
import sys

MEASURE = """
import json, time
import torchpandora as tp
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
def reset_peak():
    open("/proc/self/clear_refs", "w").write("5")
{setup}
before, start = peak(), time.perf_counter()
{work}
print(json.dumps([time.perf_counter() - start, peak(), peak() - before]))
"""
COMMAND = [sys.executable, "-m", "torchpandora"]


def measure(work, setup=""):
    """Seconds, peak MiB, and MiB that the work added to the peak."""
    program = MEASURE.format(setup=setup, work=work).encode()
    done = subprocess.run([sys.executable, "-"], input=program, check=True, capture_output=True)
    return json.loads(done.stdout)


def command(*args, **environment):
    line = [*COMMAND, *map(str, args)]
    return subprocess.run(line, check=True, capture_output=True, text=True, env=os.environ | environment)
