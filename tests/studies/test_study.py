import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import numpy as np
import pytest

import torchpandora as tp
from torchpandora.simulation.statistics import exponent, half_width
from torchpandora.studies import jobs
from torchpandora.studies.cells import units_of
from torchpandora.studies.folder import Folder
from torchpandora.studies.shards import Plan

FIXTURES = Path(__file__).parents[1] / "fixtures"
STUDY = """
seeds = 3
n = 6
horizon = [60, 240]
checkpoints = 4
policy = ["poisson", "auto", "random"]
feedback = ["full", "bandit"]

[[data]]
stream = "planted"

[[data]]
stream = "correlated"
components = 3
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def rows(study):
    return json.dumps(study.rows.to_pylist())


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "shards").glob("*.parquet")}


def launch(config, out, ranks, script=None):
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    line = [sys.executable, *torchrun * (ranks > 1), *(script or ["-m", "torchpandora", "study", config, "--out", out])]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def kill(process):
    """torchrun's workers are in sessions of their own, so they are found by parent."""
    workers = [
        int(pid) for path in Path(f"/proc/{process.pid}/task").glob("*/children") for pid in path.read_text().split()
    ]
    for pid in (*workers, process.pid):
        os.kill(pid, signal.SIGKILL)
    process.communicate()


def test_rows_are_tidy_and_policies_share_their_streams(config, tmp_path):
    seen = []
    study = tp.study(config, tmp_path / "out", progress=lambda *pair: seen.append(pair))
    frame = study.rows.to_pandas()
    assert len(frame) == 2 * 2 * 3 * 2 * 3 * 4
    assert len(stamps(tmp_path / "out")) == 12  # both streams and all seeds share a batch
    assert (frame.groupby(["data", "horizon", "seed", "round"]).benchmark.nunique() == 1).all()
    # Of 6 streams, 4 learners play only the longest horizon and 2 play both. Each horizon has one benchmark.
    assert seen[-1][0] == seen[-1][1] == 6 * (4 * 240 + 2 * 300 + 300)
    assert seen == sorted(seen)
    assert study.versions["torchpandora"] == tp.__version__

    last = frame.query("data == 'planted' and policy == 'auto' and feedback == 'full' and round == 240")
    direct = tp.simulate(tp.streams.planted(6, 240, instances=3))
    assert last.regret.tolist() == pytest.approx(direct.regret()[:, -1].tolist(), abs=1e-5)
    summary = (
        study.summary.to_pandas()
        .query("data == 'planted' and feedback == 'full' and horizon == 240")
        .set_index("policy")
    )
    assert summary.regret["auto"] == pytest.approx(last.regret.mean())
    assert summary.exponent["auto"] < -0.4 < summary.exponent["random"]


def test_extending_a_study_computes_only_what_is_new(tmp_path, monkeypatch, caplog):
    entry = {"stream": "correlated", "components": 2}
    small = {"seeds": 4, "n": 5, "horizon": 40, "checkpoints": 3, "data": [entry]}
    more = small | {"seeds": 8, "horizon": [40, 80], "policy": ["auto", "poisson"]}
    most = more | {"data": [entry | {"components": [2, 3]}, {"stream": "planted"}]}
    expected = [rows(tp.study(c, tmp_path / str(i))) for i, c in enumerate((more, most))]
    computed, store = [], Folder.store
    monkeypatch.setattr(
        Folder, "store", lambda *args: computed.extend(dict.fromkeys(units_of(args[2]))) or store(*args)
    )
    tp.study(small, tmp_path / "out")
    shutil.rmtree(tmp_path / "out" / "shards")
    assert [rows(tp.study(c, tmp_path / "out")) for c in (more, most)] == expected
    assert len(computed) == len(set(computed)) == 96
    assert "4 of 32 runs are done" in caplog.text


@pytest.mark.parametrize(
    ("learner", "played"),
    [
        ({}, [90]),
        ({"feedback": "bandit"}, [90]),
        ({"policy": "poisson", "feedback": "bandit", "interval": 3}, [90]),
        ({"policy": "poisson", "feedback": "bandit"}, [90, 25]),
        ({"policy": "poisson", "step_size": "paper"}, [90, 25]),
        ({"against": "non-adaptive"}, [90, 25]),
        ({"shuffle": True}, [90, 25]),
    ],
    ids=str,
)
def test_a_shorter_horizon_is_cut_from_the_longest_only_where_that_changes_nothing(
    tmp_path, monkeypatch, learner, played
):
    settings = {"seeds": 2, "n": 5, "checkpoints": 5, "data": [{"stream": "drifting", "period": 20}]} | learner
    alone, horizons, play = tp.study(settings | {"horizon": 25}, tmp_path / "alone"), [], jobs.play_problem
    monkeypatch.setattr(
        jobs, "play_problem", lambda *args, **more: horizons.append(args[0].rounds) or play(*args, **more)
    )
    both = tp.study(settings | {"horizon": [25, 90]}, tmp_path / "both")
    assert horizons == played
    assert json.dumps([row for row in both.rows.to_pylist() if row["horizon"] == 25]) == rows(alone)


def test_a_benchmark_is_found_once_for_all_policies_and_all_seeds_of_a_file(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "a.csv", tp.streams.correlated(9, 30).tensor(), delimiter=",", header="a,b,c,d,e,f,g,h,i")
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().removeprefix("# "))
    data = [{"stream": "correlated", "n": 10}, {"file": str(tmp_path / "a.csv"), "shuffle": True}]
    settings, solved, benchmark = {"seeds": 3, "horizon": 30, "tol": [0.01, 0.001], "data": data}, [], jobs.Benchmark
    monkeypatch.setattr(jobs, "Benchmark", lambda *args: solved.append(args[0].source.shape) or benchmark(*args))
    tp.study(settings | {"policy": ["auto", "greedy"]}, tmp_path / "out")
    frame = tp.study(settings | {"policy": ["auto", "greedy", "random"]}, tmp_path / "out").rows.to_pandas()
    assert sorted(solved) == [(1, 30, 9), (3, 30, 10)]
    shuffled = tp.simulate(tp.read(tmp_path / "a.csv").values.float().expand(3, -1, -1), policy="random", shuffle=True)
    own = frame.query("data == 'a' and policy == 'random' and tol == 0.001 and round == 10")
    assert own.regret.tolist() == pytest.approx(shuffled.regret()[:, 9].tolist(), abs=1e-4)


def test_a_study_that_was_stopped_can_be_loaded(config, tmp_path):
    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tp.study(config, tmp_path / "out", progress=stop)
    part = tp.load_study(tmp_path / "out")
    whole = tp.study(config, tmp_path / "out")
    assert (part.complete, whole.complete) == (False, True)
    assert 0 < part.summary.num_rows < whole.summary.num_rows
    assert set(map(str, part.rows.to_pylist())) < set(map(str, whole.rows.to_pylist()))


def after_two(prices):
    return (prices[..., -1] >= 0) & (prices.shape[-1] >= 2)


def test_any_option_can_be_an_axis(tmp_path):
    own, parts = tp.Policy("cumulative", after_two), tp.PartitionMatroid("aabb")
    entry = {"stream": "drifting", "period": [5, 50], "opening_cost": [0.5, [1, 2, 3, 4]], "shuffle": True}
    settings = {
        "seeds": 1,
        "n": 4,
        "horizon": 30,
        "policy": [own, "poisson+learned"],
        "samples": [1, 3],
        "select": [1, parts],
    }
    frame = tp.study(settings | {"data": [entry]}, tmp_path).summary.to_pandas()
    assert len(frame) == 32
    for row in frame.itertuples():
        options = {
            "policy": own if "after_two" in row.policy else tp.Policy(),
            "select": 1 if row.select == "1" else parts,
        }
        stream, costs = tp.streams.drifting(4, 30, period=row.period), json.loads(row.opening_cost)
        direct = tp.simulate(stream, opening_cost=costs, samples=row.samples, shuffle=True, **options)
        assert row.cost == pytest.approx(float(direct.mean_cost), rel=1e-5)


@pytest.mark.slow
def test_figures_and_tables_for_a_paper(config, tmp_path, command):
    config.write_text(STUDY.replace('stream = "planted"', 'stream = "planted"\nname = "=50% & more_"'))
    for summary in ("s.csv", "s.tex"):
        status, output, error = command(
            "study", config, "--out", tmp_path / "out", "--summary", tmp_path / summary, "--figures", tmp_path / "f"
        )
        assert (status, "theory −1/3" in output) == (0, True), error
    assert '"\'=50% & more_"' in (tmp_path / "s.csv").read_text("utf-8-sig")
    assert r"=50\% \& more\_ &" in (tmp_path / "s.tex").read_text()
    assert (tmp_path / "f" / "1-rates.pdf").read_bytes().startswith(b"%PDF")
    assert "theory" not in (tmp_path / "f" / "1-rates.svg").read_text()
    assert "theory −1/2" in next((tmp_path / "f").glob("*-relaxed-rates.svg")).read_text()
    study = tp.load_study(tmp_path / "out")
    rates, curves = tp.plots.study_rates(study).axes[0], tp.plots.study_regret(study, "correlated").axes[0]
    assert all((path.vertices[:, 1] > 0).all() for band in rates.collections for path in band.get_paths())
    assert {line.get_color() for line in curves.lines} <= {line.get_color() for line in rates.lines}


def test_statistics_match_hand_calculations():
    assert half_width([1, 2, 3]) == pytest.approx(4.303 / 3**0.5, abs=1e-3)
    assert exponent(np.array([1, 4, 16]), np.array([[8, 4, 2], [4, 2, 1]])) == pytest.approx((-0.5, 0))


@pytest.mark.skipif(sys.platform != "linux", reason="finds workers through /proc")
@pytest.mark.slow
def test_two_ranks_kills_and_resumes_give_the_rows_of_one_process(config, tmp_path):
    config.write_text("batch = 2\n" + STUDY)
    expected, rng, out = rows(tp.study(config, tmp_path / "alone")), random.Random(0), tmp_path / "killed"
    for ranks in (2, 1):
        before, process = stamps(out), launch(config, out, ranks)
        while len(stamps(out)) < len(before) + 4:
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.1))
        kill(process)
        assert before.items() <= stamps(out).items()
    assert not (out / "results.parquet").exists()
    process = launch(config, out, 2)
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output
    assert output.count("Results are in") == 1
    assert rows(tp.load_study(out)) == expected


TWICE = """
import sys, torch.distributed as dist, torchpandora as tp
config = {"seeds": 2, "n": 4, "horizon": 20, "policy": ["random", "greedy"], "data": [{"stream": "planted"}]}
tp.study(config, sys.argv[1] + "/a"), tp.study(config, sys.argv[1] + "/b")
assert not dist.is_initialized()
dist.init_process_group("gloo")
counts = [tp.study(config, sys.argv[1] + name).rows.num_rows for name in ("/b", "/c", "/d")]
sys.stdout.write(f"rows {counts}\\n")  # in one piece, since the ranks share the stream
"""


@pytest.mark.slow
def test_one_torchrun_script_runs_several_studies_with_or_without_its_own_group(tmp_path):
    (tmp_path / "script.py").write_text(TWICE)
    process = launch(None, None, 2, [tmp_path / "script.py", tmp_path])
    assert (output := process.communicate(timeout=300)[0]).count("rows [48, 48, 48]") == 2, output


FAILING = """
import os, sys, time, torch.distributed as dist, torchpandora as tp

class Failing(tp.Algorithm):
    def __init__(self, like):
        super().__init__()

    def order(self, costs):
        return costs.argsort(-1)

    def update(self, values):
        if os.environ["RANK"] == "1":
            raise ZeroDivisionError("the algorithm's own")
        time.sleep(0.01)

config = {"seeds": 4000, "batch": 1, "n": 4, "horizon": 20, "policy": [Failing], "data": [{"stream": "planted"}]}
for folder in ("/by the store", "/by a group"):
    try:
        tp.study(config, sys.argv[1] + folder)
    except Exception as error:
        sys.stdout.write(f"rank {os.environ['RANK']}: {error}\\n")
    if not dist.is_initialized():
        dist.init_process_group("gloo")
"""


@pytest.mark.slow
def test_an_error_on_one_rank_ends_the_others(tmp_path):
    """The script catches the error, so torchrun ends nobody. The sound rank has minutes of work."""
    (tmp_path / "script.py").write_text(FAILING)
    output = launch(None, None, 2, [tmp_path / "script.py", tmp_path]).communicate(timeout=120)[0]
    assert output.count("rank 0: rank 1 failed with") == 2 and output.count("the algorithm's own") == 4, output


def test_a_full_disk_is_named_and_finished_work_is_kept(config, tmp_path, monkeypatch, command):
    out, sync = tmp_path / "out", os.fsync

    def fills_up(descriptor):
        if len(stamps(out)) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        status, _, error = command("study", config, "--out", out)
    assert (status, "is full" in error) == (2, True)
    kept = stamps(out)
    assert len(kept) == len(list((out / "shards").iterdir())) == 3
    assert rows(tp.study(config, out)) == rows(tp.study(config, tmp_path / "roomy"))
    assert kept.items() <= stamps(out).items()


def test_a_truncated_shard_is_named_and_computed_again(config, tmp_path, caplog):
    out = tmp_path / "out"
    expected, before = rows(tp.study(config, out)), stamps(out)
    (out / "results.parquet").unlink()
    os.truncate(out / "shards" / "000002.parquet", 300)
    assert rows(tp.study(config, out)) == expected
    assert "000002.parquet is truncated" in caplog.text
    assert [name for name, stamp in stamps(out).items() if before[name] != stamp] == ["000002.parquet"]


def test_a_second_run_on_the_folder_is_refused(config, tmp_path):
    (tmp_path / "out").mkdir()
    with (
        filelock.FileLock(tmp_path / "out" / ".lock"),
        pytest.raises(ValueError, match="another run is writing"),
    ):
        tp.study(config, tmp_path / "out")


def test_a_changed_configuration_or_file_never_mixes_with_old_results(tmp_path):
    (tmp_path / "data.csv").write_text("a,b,c\n0.5,2,3\n4,0.5,2\n")
    (tmp_path / "parts.csv").write_text("box,part\na,1\nb,1\nc,2\n")
    entry = {"file": str(tmp_path / "data.csv"), "shuffle": True, "select": [1, str(tmp_path / "parts.csv")]}
    settings = {"seeds": [4, 9], "horizon": 6, "policy": "greedy", "data": [entry]}
    expected = rows(tp.study(settings, tmp_path / "out"))
    with pytest.raises(ValueError, match=r"seeds was \[4, 9\] and is now \[4\]"):
        tp.study(settings | {"seeds": [4]}, tmp_path / "out")
    (tmp_path / "data.csv").write_text("a,b,c\n0.5,2,3\n4,0.5,7\n")
    with pytest.raises(ValueError, match="data.csv changed"):
        tp.study(settings, tmp_path / "out")
    assert rows(tp.load_study(tmp_path / "out")) == expected


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("horizon =", "horizen =", "did you mean 'horizon'"),
        ("components", "component", "did you mean 'components'"),
        ('stream = "planted"', 'streem = "planted"', "did you mean 'stream'"),
        ('"planted"', '"planned"', "did you mean 'planted'"),
        ('"random"', '"randon"', "did you mean 'random'"),
        ("n = 6", "n = 6\nselect = 7", "7 boxes out of 6"),
        ("n = 6", "n = ", "cannot read the study"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(config, tmp_path, command, old, new, cause):
    config.write_text(STUDY.replace(old, new))
    status, _, error = command("study", config, "--out", tmp_path / "out")
    assert (status, cause in error) == (2, True), error
    assert not (tmp_path / "out").exists()


def test_the_bundled_study_runs_on_kernels_from_its_streams_to_both_bounds():
    from torchpandora.studies.config import load_config

    plan = Plan(*load_config(Path(tp.__file__).parent / "examples" / "paper.toml"), "cpu", "auto")
    assert {unit.feedback for unit in plan.units} == {"full", "bandit"}
    rivals = {(unit.policy, unit.feedback) for unit in plan.units if unit.data == "independent boxes"}
    names = "paper", "poisson", "auto", "optimistic-weitzman", "online-greedy", "optimum"
    assert rivals == {(name, feedback) for name in names for feedback in ("full", "bandit")}
    for unit in {unit._replace(horizon=50, seed=0) for unit in plan.units}:
        problem = plan.problem([unit])
        result = jobs.play_problem(problem, plan.options_of((unit,), problem.data), jobs.Run())
        assert result.regret("upper")[0, -1] <= result.regret("lower")[0, -1] + 1e-5
        assert set(result.operations.values()) == {"numba"}, unit


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("v*/study")), ids=lambda path: path.parent.name)
def test_stored_studies_of_every_format_open_whole_and_resume(stored, tmp_path):
    study = tp.load_study(stored)
    assert (study.rows.num_rows, study.summary.num_rows, study.config["seeds"]) == (12, 2, [0, 1])
    shutil.copytree(stored, tmp_path / "copy")
    (tmp_path / "copy" / "results.parquet").unlink()
    assert rows(tp.study(stored.parent / "study.toml", tmp_path / "copy")) == rows(study)


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("v*/study")), ids=lambda path: path.parent.name)
def test_a_stored_study_is_extended_with_its_rows_and_its_benchmarks_as_they_are(stored, tmp_path):
    shutil.copytree(stored, tmp_path / "copy")
    text = (stored.parent / "study.toml").read_text().replace("horizon = 30", "horizon = [30, 60]")
    (tmp_path / "more.toml").write_text(
        text.replace('"random"', '"random", "greedy"').replace("seeds = 2", "seeds = 3")
    )
    old, new = tp.load_study(stored).rows, tp.study(tmp_path / "more.toml", tmp_path / "copy").rows
    assert new.num_rows == 3 * 2 * 3 * 3
    assert set(map(str, old.to_pylist())) < set(map(str, new.to_pylist()))
    assert (new.to_pandas().groupby(["horizon", "seed", "round"]).benchmark.nunique() == 1).all()
