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


def launch(config, out, ranks):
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
    line = [
        sys.executable,
        *torchrun * (ranks > 1),
        "-m",
        "torchpandora",
        "study",
        str(config),
        "--out",
        str(out),
    ]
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
    assert seen[-1][0] == seen[-1][1] == 300 * 36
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


def test_statistics_match_hand_calculations():
    assert half_width([1, 2, 3]) == pytest.approx(4.303 / 3**0.5, abs=1e-3)
    assert exponent(np.array([1, 4, 16]), np.array([[8, 4, 2], [4, 2, 1]])) == pytest.approx((-0.5, 0))


@pytest.mark.skipif(sys.platform != "linux", reason="finds workers through /proc")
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


def test_the_bundled_study_is_valid():
    from torchpandora.studies.config import load_config

    plan = Plan(*load_config(Path(tp.__file__).parent / "examples" / "paper.toml"), "cpu", "auto")
    assert {shard.setting.feedback for shard in plan.shards} == {"full", "bandit"}


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("v*/study")), ids=lambda path: path.parent.name)
def test_stored_studies_of_every_format_open_whole_and_resume(stored, tmp_path):
    study = tp.load_study(stored)
    assert (study.rows.num_rows, study.summary.num_rows, study.config["seeds"]) == (12, 2, [0, 1])
    shutil.copytree(stored, tmp_path / "copy")
    (tmp_path / "copy" / "results.parquet").unlink()
    assert rows(tp.study(stored.parent / "study.toml", tmp_path / "copy")) == rows(study)
