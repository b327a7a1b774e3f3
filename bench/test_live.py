"""A learner in a service, and the command under Ctrl-C."""

import signal
import subprocess
import time

import pytest
import torch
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


LIVE = """
import time
torch.set_num_threads(1)
rows, learner, times = values.tolist(), tp.Learner(values.shape[1], feedback=feedback), []
for some in range(0, len(rows), 50):
    start = time.process_time()
    for row in rows[some : some + 50]:
        found = (lambda box: (row[box], 1 + box % 3)) if extra == "costs" else row.__getitem__
        learner.search(found, features=row[:3] if extra == "features" else None)
    times.append(time.process_time() - start)
answer = sorted(times[4:])[len(times) // 5]
"""


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize(("n", "extra"), [(10, "none"), (2000, "none"), (10, "costs"), (10, "features")])
def test_a_live_round_over_that_of_the_last_release(benchmark, row, last_release, n, extra, feedback):
    """The lower quartile of batches of 50 searches, in processor time. Each side is run three times, in turn."""
    given = {"values": tp.streams.correlated(n, 700).tensor(), "feedback": feedback, "extra": extra}

    def ours():
        threads = torch.get_num_threads()
        exec(LIVE, names := given | {"torch": torch, "tp": tp})
        torch.set_num_threads(threads)
        return names["answer"]

    times = benchmark.pedantic(lambda: [(ours(), last_release(LIVE, **given)) for _ in range(3)])
    row(ratio=min(own for own, _ in times) / min(theirs for _, theirs in times))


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
