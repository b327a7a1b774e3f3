"""Naming the columns: each kind of file that is misread without it, in the words of its refusal."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import dense, read

import torchpandora as tp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CASES, INF = Path(__file__).parents[1] / "fixtures" / "cases", math.inf


def offered(source, options="", *, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        read(source, options)
    return re.findall("`([^`]*)`", str(refusal.value))


def summary(table):
    return *table.values.shape, table.names[tp.hindsight(table, time_limit=0).order[0]]


ROLES = "--round-column {} --box-column {} --value-column {}".format
ASKED = {
    "pass_at_1.csv": ("by the name 'pass@1', higher is better", "--maximize --best-possible 1", (6, 2, "strong")),
    "boxes_in_rows.csv": ("column 'model' names its rows as boxes", "--transpose", (8, 2, "quick")),
    "worded_cells.csv": ("the words 'passed', 'failed', 'skipped'", "--success failed", (4, 2, "test_b")),
    "minus_one_failed.csv": (r"column 'beta' is negative \(-1\)", "--failed -1", (4, 2, "alpha")),
    "failure_words.csv": ("are 'OOM', 'TLE', 'crash', '>3600'", "--failed 'OOM,TLE,crash,>3600'", (5, 2, "alpha")),
    "two_status_columns.csv": (
        "with a status column",
        ROLES("benchmark", "solver", "'wallclock time'")
        + " --status-column result --success sat --expected-column expected",
        (6, 2, "steady"),
    ),
    "round_is_two_columns.csv": ("long table", ROLES("dataset,fold", "method", "error"), (6, 2, "boost")),
    "two_header_rows.csv": (
        "with a status column",
        ROLES("task", "tool", "cputime") + " --status-column status --success true",
        (6, 2, "beta"),
    ),
    "nested.json": (
        "'key 1' and 'key 2' may be the round and the box",
        ROLES("'key 2'", "'key 1'", "seconds"),
        (4, 2, "quick"),
    ),
}


@pytest.mark.parametrize("name", ASKED)
def test_the_first_offer_is_right(name):
    cause, option, expected = ASKED[name]
    offers = offered(CASES / name, cause=cause)
    assert offers[0] == option
    assert summary(read(CASES / name, option)) == expected
    assert name == "pass_at_1.csv" or not any("--drop" in own or "--maximize" in own or "mean" in own for own in offers)


@pytest.mark.parametrize(
    ("name", "options", "expected", "said"),
    [
        ("virtual_best_column.csv", "", (6, 2, "alpha"), "box 'VBS' is the least of the others, so it was left out"),
        ("virtual_best_column.csv", "--keep-summaries", (6, 3, "VBS"), "3 boxes"),
        ("total_row.csv", "", (5, 2, "alpha"), "round 'Total' is the sum of the others"),
        ("versions_as_boxes.csv", "", (300, 2, "2.10"), "boxes in 'version'"),
        ("durations.parquet", "", (4, 2, "alpha"), "durations in seconds"),
        ("junit_whitespace", "", (3, 2, "app.strips[x   ]"), "differ only in spaces"),
        ("junit_retried", "--repeats last", (3, 2, "app.broken"), "if the last try failed"),
        ("result_says_unknown.csv", "--status-column RESULT", (6, 2, "steady"), "'result' is 'unsat', 'sat'"),
        ("runs.csv.xz", "", (4, 2, "alpha"), "xz"),
        ("file_for_each_box", "", (4, 2, "quick"), "boxes in 'file'"),
        ("failure_words.csv", "--failed TLE,oom,crash,'>3600'", (5, 2, "alpha"), "taken as infinite"),
    ],
)
def test_is_read_right(name, options, expected, said):
    table = read(CASES / name, options)
    assert (summary(table), said in table.description) == (expected, True)


NESTED = {"meta": {"v": 1}, "results": {box: {f"t{r}": {"seconds": r + 0.5} for r in range(3)} for box in "ab"}}
OUTCOMES = "build,test,outcome\n1,a,passed\n1,b,failed\n2,a,failed\n2,b,skipped\n"


@pytest.mark.parametrize(
    ("text", "options", "cause", "expected"),
    [
        (json.dumps(NESTED), "", "may be the round and the box", [[0.5, 0.5], [1.5, 1.5], [2.5, 2.5]]),
        (
            "d,fold,a,b\nx,0,1.5,2\nx,1,2.5,1\ny,0,4.5,1\ny,1,3,2\n",
            "",
            "'fold'",
            [[1.5, 2], [2.5, 1], [4.5, 1], [3, 2]],
        ),
        ("name,seed,a,b\nx,1,1.5,2\ny,2,2.5,1\n", "--round-column name", "'seed' holds whole", [[1.5, 2], [2.5, 1]]),
        ("build,a,b\n1,P,F\n2,F,F\n3,P,P\n", "", "the words 'P', 'F'", [[0, INF], [INF, INF], [0, 0]]),
        ("test,2026-01-02,2026-01-01\na,0,1\nb,1,1\n", "--cover", "names its rows as boxes", [[0, 0], [INF, 0]]),
        (OUTCOMES, ROLES("build", "test", "outcome"), "holds words, not values", [[INF, 0], [0, INF]]),
    ],
    ids=range(6),
)
def test_the_first_offer_is_right_for_others_of_those_kinds(text, options, cause, expected):
    table = read(text, f"{options} {offered(text, options, cause=cause)[0]}")
    assert (table.names, dense(table)) == (["a", "b"], expected)


def test_records_within_records_are_unfolded():
    runs = [{"task": f"t{r}", "results": [{"model": box, "seconds": r + 0.5} for box in "ab"]} for r in range(2)]
    assert dense(read(json.dumps(runs))) == [[0.5, 0.5], [1.5, 1.5]]
    series = {
        "results": [{"command": "a", "mean": 2, "times": [1.5, 2.5]}, {"command": "b", "mean": 4, "times": [3, 5]}]
    }
    assert dense(read(json.dumps(series), ROLES("'key 3'", "command", "times"))) == [[1.5, 3], [2.5, 5]]


def test_the_entries_of_those_cases():
    assert dense(read(CASES / "durations.parquet"))[0] == [1.5, 9.5]
    assert dense(read(CASES / "minus_one_failed.csv", "--failed -1"))[:2] == [[1.5, INF], [INF, 2.5]]
    assert dense(read(CASES / "two_header_rows.csv", "--status-column status"))[:2] == [[5.5, INF], [6.5, 1.5]]
    assert read(CASES / "worded_cells.csv", "--success failed").available[3].tolist() == [False, True]
    tries = {
        how: dense(read(CASES / "junit_retried", f"--repeats {how}"))[0] for how in ("last", "first", "min", "max")
    }
    assert tries == {"last": [0, INF], "first": [0, 0], "min": [0, INF], "max": [0, 0]}
    wrong = (CASES / "two_status_columns.csv").read_text().replace("3.5,sat", "3.5,unsat")
    assert dense(read(wrong, "--status-column result --expected-column expected"))[:2] == [[INF, INF], [INF, 4.5]]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y%m%d", "%d %b %Y"])
def test_rounds_named_by_dates_are_played_in_order_with_their_features(spelling):
    frame = pd.read_csv(CASES / "newest_first.csv", parse_dates=["date"])
    frame["date"] = frame.date.dt.strftime(spelling)
    table = tp.read(frame, cover=True, features=np.arange(90.0)[:, None])
    assert dense(table) == dense(read(CASES / "changed_in_march.csv", "--cover"))
    assert "rounds put in order of the dates in 'date'" in table.description
    assert table.features[:, 0].tolist() == list(range(90))[::-1]


def test_dates_that_could_be_in_two_orders_stay_and_builds_that_count_down_turn():
    table = read("day,a,b\n01/03/2026,1.5,2\n03/02/2026,2.5,2\n02/04/2026,3.5,2\n")
    assert "day or the month first" in table.warnings[-1] and dense(table)[1] == [2.5, 2]
    assert dense(read("build,a,b\nb12,1.5,2\nb11,2.5,2\nb9,3.5,2\n"))[0] == [3.5, 2]


def test_the_plan_is_for_the_next_round_only_where_rounds_follow_in_time(command, tmp_path):
    plan = json.loads(command("run", CASES / "changed_in_march.csv", "--cover", "--json")[1])["recommended"]
    assert (plan["order"][0], plan["source"]) == ("new_flaky", "latest")
    assert plan["latest"]["rounds"] == 22 and 1 < plan["held_out_cost"] < plan["latest"]["whole_file_plan_cost"] - 0.4
    assert "The data has changed" in command("run", CASES / "newest_first.csv", "--cover")[1]
    text = (CASES / "changed_in_march.csv").read_text().replace("date", "instance").replace("2026-", "x")
    (tmp_path / "runs.csv").write_text(text)
    assert json.loads(command("run", tmp_path / "runs.csv", "--cover", "--json")[1])["recommended"]["latest"] is None


@pytest.mark.parametrize("seed", range(8))
def test_summaries_are_found_whatever_their_names_and_real_boxes_are_not(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(2, 90, (12, 4)).round(2), columns=list("abcd"))
    full = frame.assign(x=frame.mean(axis=1).round(2), y=frame.sum(axis=1))
    full.insert(seed % 5, "z", frame.min(axis=1))
    full = pd.concat([full, full.agg(["sum", "mean"]).round(2)], ignore_index=True)
    table = tp.read(full, maximize=False)
    assert (table.names, dense(table), len(table.warnings)) == (list("abcd"), frame.values.tolist(), 5)
    real = frame.assign(twin=frame.a / 100, best=frame.a / 100)
    assert tp.read(real).names == list(real)
    seldom = frame.assign(slow=INF, rare=[frame.iloc[0].median(), frame.iloc[1].median(), *[INF] * 10])
    assert tp.read(seldom).names == list(seldom)


def test_a_warning_reaches_the_answer_the_page_the_json_and_python(command, tmp_path):
    (path := tmp_path / "runs.csv").write_text("task,model,zork\nt1,a,40\nt1,b,70\nt2,a,3\nt2,b,9\n")
    with pytest.warns(UserWarning, match="'zork' does not say that lower is better"):
        (warning,) = tp.read(path).warnings
    assert f"Warning: {warning}" in command("run", path, "--report", tmp_path / "page.html")[1]
    assert "does not say that lower is better" in (tmp_path / "page.html").read_text()
    assert json.loads(command("run", path, "--json")[1])["warnings"] == [warning]
    assert tp.read(path, maximize=False).warnings == ()


def test_an_entry_that_is_not_understood_is_offered_no_way_round():
    assert offered("id,a,b\nx,1.5,hm\ny,2,uh\nz,3,4\n", cause="'hm', which is not a number.*'hm', 'uh'") == []
    assert offered("id,a,b\nx,-1.5,2\ny,-2,3\n", cause="negative") == []
    assert offered("a,b\nTLE,1.5\nTLE,2\n4,3\n", cause="'TLE'") == ["--failed TLE"]


def test_a_box_of_two_columns_and_names_in_any_case():
    text = "Data,Solver,Setting,Time\n" + "".join(f"d{r},s,{own},{r}.5\n" for r in range(3) for own in ("x", "y"))
    assert read(text, ROLES("data", "SOLVER,setting", "time")).names == ["s / x", "s / y"]
    assert offered(text, ROLES("data", "solver", "time"), cause="both measure")[0] == ROLES(
        "Data", "Solver,Setting", "Time"
    )
    with pytest.raises(ValueError, match="could be column 'ab' or 'AB'"):
        read("ab,AB\n1.5,2.5\n", "--columns Ab")
    with pytest.raises(ValueError, match="two roles"):
        read(text, ROLES("data", "data", "time"))


def test_frames_are_matched_by_index_and_costs_by_name():
    rng, index = np.random.default_rng(0), list("pqrstuvw")
    frame, *others = (pd.DataFrame(rng.random((8, 3)), index, list("abc")) for _ in range(5))
    given = dict(zip(("features", "opening_cost", "available", "advice"), others, strict=True))
    given["available"] = given["available"] > 0.2
    turned = {name: part.iloc[::-1] for name, part in given.items()}
    assert torch.equal(tp.simulate(frame, **turned).cost, tp.simulate(frame, **given).cost)
    assert tp.read(frame, features=turned["features"]).features.tolist() == given["features"].values.tolist()
    with pytest.raises(ValueError, match="features is matched to the values by its index, which has no row 'p'"):
        tp.simulate(frame, features=given["features"].rename(index={"p": "z"}))
    for costs in ({"c": 3, "a": 1, "b": 2}, pd.Series([3, 1, 2], list("cab"))):
        assert tp.read(frame, costs=costs).opening_cost.tolist() == [1, 2, 3]


def test_a_study_takes_roles_and_names_its_encoding(tmp_path):
    shutil.copy(CASES / "round_is_two_columns.csv", tmp_path / "é.csv")
    text = 'seeds = 1\npolicy = "random"\n[[data]]\nfile = "é.csv"\nround_column = ["dataset", "fold"]\n'
    (tmp_path / "study.toml").write_bytes(
        f'{text}box_column = "method"\ncosts = {{tree = 1, boost = 2}}\n'.encode("utf-16")
    )
    assert set(tp.study(tmp_path / "study.toml", tmp_path / "out").rows["horizon"].to_pylist()) == {6}
    (tmp_path / "study.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match="line 4 is not UTF-8, but perhaps Windows-1252"):
        tp.study(tmp_path / "study.toml", tmp_path / "other")


@pytest.mark.parametrize(
    ("source", "options"),
    [
        *(
            (CASES / "junit_retried", own)
            for own in ("--sheet x", "--delimiter ;", "--transpose", "--failed x", "--no-cover")
        ),
        *((CASES / "junit_retried", own) for own in ("--repeats mean", "--format long", "--box-column test")),
        *(
            (CASES / "durations.parquet", own)
            for own in ("--encoding cp1252", "--no-header", "--skip-bad", "--success ok")
        ),
        *((CASES / "spmf_named.txt", own) for own in ("--cutoff 3", "--decimal ,", "--round-column 1")),
        (CASES / "results.jsonl", "--delimiter tab"),
        (CASES / "total_row.csv", "--sheet x"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(source, options):
    with pytest.raises(ValueError, match=options.split()[0]):
        read(source, options)


def test_options_are_honoured_beyond_long_tables():
    assert dense(read("instance,a,b\nx,1.5,2\ny,3,4\nx,2.5,8\n", "--repeats mean")) == [[2, 5], [3, 4]]
    assert read(CASES / "junit_retried", "--columns app.flaky").names == ["app.flaky"]
    assert read("p q\nq r\np\n", "--format baskets --columns p,r").names == ["p", "r"]


@pytest.mark.parametrize("name", [*ASKED, "total_row.csv", "junit_retried", "file_for_each_box", "spmf_named.txt"])
def test_inspect_gives_a_line_that_states_the_reading(command, name):
    options = ASKED[name][1] if name in ASKED else ""
    status, output, _ = command("inspect", CASES / name, *shlex.split(options))
    stated = shlex.join(shlex.split(output.splitlines()[-1])[3:])
    again, first = read(CASES / name, stated), read(CASES / name, options)
    assert (status, again.names, dense(again)) == (0, first.names, dense(first))


def test_inspect_shows_the_columns_of_a_file_that_is_refused_and_needs_no_torch():
    code = "import sys; from torchpandora.cli import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    for name, said in (
        ("two_status_columns.csv", r"result +statuses +2 +unknown ×6, sat ×6"),
        ("total_row.csv", r"i0 +1.5 +4.5"),
    ):
        done = subprocess.run([sys.executable, "-c", code, "inspect", CASES / name], capture_output=True, text=True)
        assert done.returncode == 0 and re.search(said, done.stdout), done.stdout + done.stderr


def test_a_workbooks_durations_and_several_files_on_the_command_line(command, tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [datetime.timedelta(seconds=90), datetime.timedelta(hours=30)]):
        book.active.append(row)
    book.save(tmp_path / "runs.xlsx")
    assert dense(tp.read(tmp_path / "runs.xlsx")) == [[90, 108_000]]
    files = sorted((CASES / "file_for_each_box").iterdir())
    assert command("run", *files, "--names")[1] == "quick\nslow\n"
    with pytest.raises(ValueError, match="--max-cells"):
        tp.read(files, max_cells=15)


@pytest.mark.parametrize("stem", ["", "run-", "0", "é/{}/a long name "])
def test_names_that_are_numbers_stay_as_typed_in_a_large_shuffled_file(stem):
    rng = np.random.default_rng(0)
    ids = [f"{stem.format(r % 7)}{r}" for r in range(1500)] + [f"{stem}07"] * (stem == "0")
    rows = [(own, box, r + j / 2) for r, own in enumerate(ids) for j, box in enumerate(("2.1", "2.10"))]
    rows = [rows[place] for place in rng.permutation(len(rows))]
    table = read("g,h,value\n" + "".join(f"{r},{box},{value}\n" for r, box, value in rows), ROLES("g", "h", "value"))
    order = [ids.index(own) for own in dict.fromkeys(row[0] for row in rows)]
    assert dense(table) == [[r + (box == "2.10") / 2 for box in table.names] for r in order]


ODD = ["2.1", "2.10", "007", "7", "1e3", "NA", "none", "true", "timeout", "=1+1", "-x", "a, b", 'q"q', "x y", "x  y"]
NAMES = st.lists(
    st.sampled_from([*ODD, "é東", "<b>", "#c", "a;b", "Total", "id", "a / b"]), min_size=2, max_size=4, unique=True
)
PACKINGS = {"": bytes, "gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
PACKINGS["zst"] = lambda data: pa.compress(data, "zstd", asbytes=True)


def written(frame, form):
    if form in ("json", "jsonl"):
        records = frame.replace(INF, "inf").to_dict("records")
        return (json.dumps(records) if form == "json" else "\n".join(map(json.dumps, records))).encode()
    buffer = io.BytesIO()
    if form == "xlsx":
        sheet = (book := openpyxl.Workbook()).active
        for row in (list(frame), *frame.replace(INF, "inf").values.tolist()):
            sheet.append(row)
            for cell in (cell for cell in sheet[sheet.max_row] if isinstance(cell.value, str)):
                cell.data_type = "s"
        book.save(buffer)
    elif form in ("csv", "tsv"):
        frame.to_csv(buffer, sep="," if form == "csv" else "\t", index=False)
    else:
        getattr(frame, f"to_{form}")(buffer)
    return buffer.getvalue()


@settings(max_examples=250)
@given(
    NAMES,
    st.integers(0, 999),
    st.sampled_from(["wide", "transposed", "long", "two keys", "files", "nested", "two headers"]),
    st.sampled_from(["csv", "tsv", "json", "jsonl", "xlsx", "parquet", "feather"]),
    st.sampled_from(sorted(PACKINGS)),
)
def test_one_table_comes_back_from_every_layout_and_format(tmp_path_factory, names, seed, layout, form, packing):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    values = np.where(rng.random((4, len(names))) < 0.15, INF, rng.uniform(2, 90, (4, len(names))).round(2))
    rounds = ["1.1", "1.10", "x, y", "NA"]
    long = pd.DataFrame(
        [(r, name, values[i, j]) for i, r in enumerate(rounds) for j, name in enumerate(names)], columns=list("rbv")
    )
    options, files = {"round_column": "R", "box_column": "B", "value_column": "V"}, {}
    if layout == "wide":
        frame, options = pd.DataFrame(values, columns=names).assign(r=rounds)[["r", *names]], {"round_column": "r"}
    elif layout == "transposed":
        frame = pd.DataFrame(values.T, columns=rounds).assign(b=names)[["b", *rounds]]
        options = {"transpose": True, "box_column": "b"}
    elif layout == "two keys":
        frame = long.assign(
            r=long.r.map(dict(zip(rounds, "ppqq", strict=True))), f=long.r.map(dict(zip(rounds, "0101", strict=True)))
        )
        options["round_column"] = "r,f"
    elif layout == "files":
        files = {
            f"{place}.{form}": written(long[long.r == r].reset_index(drop=True), form) for place, r in enumerate(rounds)
        }
        options["round_column"] = "file"
    elif layout == "nested":
        nested = {
            name: {r: {"v": values[i, j], "ok": True} for i, r in enumerate(rounds)} for j, name in enumerate(names)
        }
        files, options = (
            {"x.json": json.dumps(nested).encode()},
            options | {"round_column": "key 2", "box_column": "key 1"},
        )
    elif layout == "two headers":
        columns = pd.MultiIndex.from_product(
            [[f"x{name}" for name in names], ["time", "memory"]], names=["solver", None]
        )
        stacked = pd.DataFrame(values.repeat(2, 1), pd.Index(rounds, name="r"), columns)
        files, names = {"x.csv": stacked.to_csv().encode()}, [f"x{name}" for name in names]
        options |= {"box_column": "solver", "value_column": "time"}
    else:
        frame = long
    for name, data in (files or {f"x.{form}": written(frame, form)}).items():
        (path := folder / f"{name}.{packing}".rstrip(".")).write_bytes(PACKINGS[packing](data))
    table = tp.read(folder if layout == "files" else path, **options)
    assert (table.names, dense(table)) == (names, values.tolist())
