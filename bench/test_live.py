"""A learner in a service, and the command under Ctrl-C."""

import signal
import subprocess
import time

import pytest
from processes import COMMAND

import torchpandora as tp


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize(("n", "rounds"), [(10, 1000), (2000, 100)])
def test_a_live_round(race, row, n, rounds, feedback):
    """Whole searches after 300 others, beside `simulate` called on one round."""
    values, learner = tp.streams.correlated(n, 300 + rounds).tensor(), tp.Learner(n, feedback=feedback)

    def search(rows):
        for one in rows:
            learner.search(one.__getitem__)

    search(values[:300].tolist())
    rows = values[300:].tolist()
    (live, whole), _ = race(lambda: search(rows), lambda: tp.simulate(values[:1], feedback=feedback), rounds=3)
    row(ms=1e3 * live / rounds, over_a_simulation_of_one_round=live / rounds / whole)


@pytest.mark.parametrize("options", ["--replicas 64 --rounds 10000000", "--select 3 --replicas 64 --rounds 1000000"])
def test_ctrl_c(benchmark, row, tmp_path, options):
    def interrupt(after):
        line = [*COMMAND, "run", "--example", "--save", str(tmp_path / "learner.pt"), *options.split()]
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as running:
            time.sleep(after)
            running.send_signal(signal.SIGINT)
            start, _ = time.perf_counter(), running.communicate()
            assert running.returncode == 130
            return time.perf_counter() - start

    row(slowest_seconds=benchmark.pedantic(lambda: max(map(interrupt, (3, 12, 20)))))
