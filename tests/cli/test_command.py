import base64
import csv
import io
import json
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest

import torchpandora as tp
from torchpandora.cli import parser

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "red\x1b[31m", "plain"]


@pytest.fixture
def frame():
    return pd.DataFrame(tp.streams.correlated(5, 60).tensor().double().numpy().round(2), columns=list("abcde"))


@pytest.fixture
def table(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("table.csv", index=False)
    return "table.csv"


def answer(command, *args):
    status, output, error = command(*args, "--json")
    assert status == 0, error
    return json.loads(output)


def test_json_reports_what_the_library_computes(command, frame, table):
    frame.iloc[3] = float("inf")
    frame.to_csv(table, index=False)
    found = answer(
        command,
        "run",
        table,
        "--policy",
        "poisson",
        "--opening-cost",
        2,
        "--seed",
        5,
        "--replicas",
        3,
        "--shuffle",
        "--rounds",
        50,
    )
    result = tp.simulate(frame[:50], policy="poisson", opening_cost=2, seed=5, replicas=3, shuffle=True)
    assert (found["boxes"], found["rounds"], found["unsolvable_rounds"], found["backend"]) == (
        5,
        50,
        1,
        "numba",
    )
    assert found["mean_cost"] == pytest.approx(float(result.mean_cost.mean()))
    assert found["order"] == ["abcde"[box] for box in result.order[0]]
    assert found["hindsight"]["lower"] == found["hindsight"]["upper"] == pytest.approx(float(result.hindsight.upper))


def test_the_bundled_example_beats_a_random_order(command):
    status, output, error = command("run", "--example", "--progress")
    assert status == 0
    assert "read the bundled example as a table" in error
    assert " rounds/s" in error
    assert all(part in output for part in ("Try these first", "Stop when", "hindsight", "best single box"))
    paid, random = (float(re.search(rf"{label}\s+([\d.]+)", output)[1]) for label in (r"\(auto\)", "random order"))
    floor = float(re.search(r"were it known\s+([\d.]+)", output)[1])
    assert paid - floor < 0.6 * (random - floor)


def test_standard_input_and_maximising(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"low,high\n" + b"0.2,0.9\n" * 30)))
    found = answer(command, "run", "-", "--maximize", "--best-possible", 1, "--opening-cost", 0.1)
    assert found["order"][0] == "high"
    assert found["hindsight"]["upper"] == pytest.approx(0.2)
    assert "at least" in found["stop"]["rule"]


@pytest.mark.parametrize(
    ("content", "select"),
    [
        (
            "box,part,quota\nb,x,2\na,x,2\nc,x,2\nd,y,1\ne,y,1\n",
            tp.PartitionMatroid("xxxyy", {"x": 2, "y": 1}),
        ),
        (
            "box;from;to\na;p;q\nb;q;r\nc;p;r\nd;p;q\ne;q;r\n",
            tp.GraphicMatroid([(0, 1), (1, 2), (0, 2), (0, 1), (1, 2)]),
        ),
    ],
    ids=["partition", "graphic"],
)
def test_matroids_come_from_a_file(command, frame, table, tmp_path, content, select):
    (tmp_path / "matroid.csv").write_text(content)
    found = answer(command, "run", table, "--matroid", "matroid.csv", "--rounds", 8, "--feedback", "bandit")
    assert found["mean_cost"] == pytest.approx(
        float(tp.simulate(frame[:8], select=select, feedback="bandit").mean_cost)
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,group\na,1\n", "header must be"),
        ("box,part\na,1\n", "no row for box 'b'"),
        ("box,part\na,1\na,2\n", "row 3 lists box 'a' again"),
        ("box,part\nzz,1\n", "row 2"),
        ("box,part,quota\na,1,x\n", "whole number"),
        ("box,from,to\na,1\n", "row 2 needs 3 cells"),
        ("box,part,quota\n" + "".join(f"{b},1,0\n" for b in "abcde"), "rank 0"),
        ("box,part,quota\n" + "".join(f"{b},1,6\n" for b in "abcde"), "fewer than its quota"),
    ],
)
def test_a_malformed_matroid_is_refused(command, table, tmp_path, content, cause):
    (tmp_path / "matroid.csv").write_text(content)
    status, _, error = command("run", table, "--matroid", "matroid.csv")
    assert (status, cause in error) == (2, True), error


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--policy poison", "did you mean 'poisson'"),
        ("--select 6", "6 boxes out of 5"),
        ("--opening-cost -1", "opening_cost"),
        ("--opening-cost nan", "opening_cost"),
        ("--replicas 0", "replicas"),
        ("--rounds 0", "--rounds"),
        ("--seed -1", "seed"),
        ("--maximize", "--best-possible"),
        ("--device cuda:99", "--device"),
        ("--device nonsense", "--device"),
        ("--report nowhere/out.html", "does not exist"),
        ("--report .", "is a folder"),
        ("--export out.txt", ".csv or .parquet"),
        ("--export table.csv", "would overwrite"),
        ("--resume table.csv", "not a saved learner"),
        ("--resume absent.pt", "absent.pt"),
        ("--example", "not both"),
    ],
)
def test_bad_options_get_one_line_and_no_result(command, table, options, cause):
    status, output, error = command("run", table, *options.split())
    assert (status, output) == (2, "")
    assert cause in error.splitlines()[-1]


def test_a_file_with_nothing_to_select_is_refused(command, tmp_path):
    (tmp_path / "none.csv").write_text("a,b\ninf,2\ntimeout,3\n")
    assert "no round has a feasible selection" in command("run", tmp_path / "none.csv", "--select", 2)[2]


@pytest.mark.parametrize(
    "options", [[], ["--feedback", "bandit", "--replicas", "2"], ["--against", "non-adaptive"]], ids=str
)
def test_resuming_with_reordered_columns_equals_one_run(command, frame, table, options):
    frame[:35].to_csv("first.csv", index=False)
    frame[35:][list("ecabd")].to_csv("second.csv", index=False)
    answer(command, "run", table, "--save", "whole.pt", "--export", "whole.parquet", *options)
    answer(command, "run", "first.csv", "--save", "half.pt", *options)
    answer(command, "run", "second.csv", "--resume", "half.pt", "--save", "half.pt", "--export", "second.parquet")
    assert (
        pd.read_parquet("second.parquet").cost.tolist()
        == pd.read_parquet("whole.parquet").query("round > 35").cost.tolist()
    )
    assert tp.Learner.load("half.pt").rounds == 60
    assert "leave that option out" in command("run", table, "--resume", "half.pt", "--opening-cost", 3)[2]
    frame.rename(columns={"a": "z"}).to_csv("other.csv", index=False)
    status, _, error = command("run", "other.csv", "--resume", "half.pt", "--save", "half.pt")
    assert (status, "added 1 new box to the saved learner: 'z'" in error, "absent: 'a'" in error) == (0, True, True)
    assert tp.Learner.load("half.pt").names == list("abcdez")


def test_resuming_keeps_what_the_entries_meant(command, tmp_path):
    path, saved = tmp_path / "scores.csv", tmp_path / "l.pt"
    path.write_text("low,high\n" + "2,9\n" * 30)
    answer(command, "run", path, "--maximize", "--best-possible", 10, "--save", saved)
    found = answer(command, "run", path, "--resume", saved)
    assert (found["order"][0], found["mean_cost"]) == ("high", 2)
    assert "has maximize = True" in command("run", path, "--resume", saved, "--no-maximize")[2]
    with pytest.raises(ValueError, match="best_possible=10"):
        tp.Learner.load(saved)(tp.read(path, maximize=False))


def test_costs_absences_features_and_advice_reach_the_learner(command, frame, table, tmp_path):
    costs, features = dict(zip("edcba", (9, 0, 0.5, 2, 4), strict=True)), frame.to_numpy().argmin(1)[:, None] * [1.0, 2]
    pd.Series(costs).to_csv("costs.csv", header=False)
    pd.DataFrame(features, columns=["f", "g"]).to_csv("features.csv", index=False)
    (-frame).to_csv("advice.csv", index=False)
    frame.iloc[::3, 1] = None
    frame.to_csv(table, index=False)
    options = "--costs", "costs.csv", "--features", "features.csv", "--advice", "advice.csv", "--missing", "absent"
    given = {
        "opening_cost": costs,
        "features": features,
        "advice": pd.read_csv("advice.csv"),
        "available": frame.notna(),
    }
    expected = float(tp.simulate(frame, **given).mean_cost)
    assert answer(command, "run", table, *options, "--save", "l.pt")["mean_cost"] == pytest.approx(expected)
    assert answer(command, "run", table, *options, "--resume", "l.pt")["mean_cost"] < 1.2 * expected
    assert len(answer(command, "compare", table, *options, "--replicas", 1)["policies"]) == len(tp.POLICIES)
    entry = {"file": table, "missing": "absent"} | {name: f"{name}.csv" for name in ("costs", "features", "advice")}
    summary = tp.study({"seeds": 1, "dtype": "float64", "policy": ["auto", "greedy"], "data": [entry]}, "out").summary
    assert summary["cost"][0].as_py() == pytest.approx(expected)


@pytest.mark.slow
def test_ctrl_c_ends_a_long_run_and_says_that_the_old_file_stands(table, tmp_path):
    (tmp_path / "l.pt").write_text("old")
    line = [
        sys.executable,
        "-m",
        "torchpandora",
        "run",
        table,
        "--rounds",
        "9000000",
        "--select",
        "3",
        "--save",
        "l.pt",
    ]
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    process = subprocess.Popen([*line, "--progress"], stderr=subprocess.PIPE, preexec_fn=heed)
    while b"rounds/s" not in process.stderr.read1():
        assert process.poll() is None
    process.send_signal(signal.SIGINT)
    assert b"l.pt is as it was" in process.communicate(timeout=60)[1]
    assert (process.returncode, (tmp_path / "l.pt").read_text()) == (130, "old")


def test_ctrl_c_is_heard_inside_a_call_that_never_returns():
    program = """
import ctypes, os, signal, threading
from torchpandora.cli.interrupt import fate_of, watched
signal.signal(signal.SIGINT, signal.default_int_handler)
libc, lock = ctypes.CDLL(None), ctypes.create_string_buffer(64)
with watched(fate_of("none.pt")):
    libc.pthread_mutex_lock(lock)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    libc.pthread_mutex_lock(lock)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "none.pt was not written" in done.stderr) == (130, True)


def test_resuming_baskets_that_mention_fewer_boxes(command, tmp_path):
    (tmp_path / "old").write_text("a,b\nc\nc\nc,a\n")
    (tmp_path / "new").write_text("c\nc\n")
    answer(command, "run", tmp_path / "old", "--save", tmp_path / "l.pt")
    found = answer(command, "run", tmp_path / "new", "--resume", tmp_path / "l.pt")
    assert (found["boxes"], found["mean_cost"]) == (3, 1)


@pytest.mark.parametrize("verb", ["run", "compare"])
def test_names_stay_text_in_the_terminal_the_page_and_the_spreadsheet(command, frame, table, tmp_path, verb):
    frame.set_axis(HOSTILE, axis=1).to_csv(table, index=False)
    extra = ["--export", "rounds.csv", "--select", 2] if verb == "run" else ["--policies", "auto,poisson"]
    status, output, error = command(verb, table, "--report", "page.html", "--replicas", 2, *extra)
    assert status == 0, error
    page = (tmp_path / "page.html").read_text()
    images = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)"', page)]
    assert len(images) == 4
    assert page.index("Try these first") < page.index("When to stop") < page.index("<img")
    assert "&lt;script&gt;" in page
    assert "<table" in page
    assert "&lt;table" not in page
    assert "$\\frac{$" in images[1]
    assert not any(bad in text for text in (page, *images) for bad in ("<script", "\x1b"))
    assert "\x1b" not in output
    assert not re.search("https?://", page)
    if verb == "run":
        with open("rounds.csv", encoding="utf-8-sig") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert any(cell.startswith("'=1+1") for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)


def test_compare_lists_every_policy_best_first(command, table):
    policies = answer(command, "compare", table)["policies"]
    assert (
        {row["policy"] for row in policies}
        == set(tp.POLICIES) - {"neighbours", "advice"}
        == set(parser._POLICIES.split(", "))
    )
    assert [row["mean_cost"] for row in policies] == sorted(row["mean_cost"] for row in policies)
    assert all(row["ci"] > 0 for row in policies)


def test_a_study_prints_its_summary_and_writes_its_page(command, tmp_path):
    (tmp_path / "s.toml").write_text('seeds = 2\nn = 5\nhorizon = 40\n[[data]]\nname = "<b>"\nstream = "planted"\n')
    summary = answer(
        command,
        "study",
        tmp_path / "s.toml",
        "--out",
        tmp_path / "out",
        "--report",
        tmp_path / "out" / "s.html",
    )["summary"]
    assert [row["data"] for row in summary] == ["<b>"]
    assert "On &lt;b&gt;" in (tmp_path / "out" / "s.html").read_text()


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchpandora", "--help"], capture_output=True, text=True
    )
    assert "compare" in done.stdout
    assert not re.search(r"\| +(torch|numpy|pyarrow)$", done.stderr, re.M)
