"""Kinds of file that public results come in. Each is read rightly, or its message leads to the right reading."""

import datetime
import io
import json
import math
import re
import shlex
import tarfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from reading import dense, read

import torchpandora as tp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CASES, INF = Path(__file__).parents[1] / "fixtures" / "cases", math.inf
ROLES = "--round-column {} --box-column {} --value-column {}".format


def summary(table):
    order = tp.hindsight(table, opening_cost=table.opening_cost, time_limit=0).order
    return *table.values.shape, table.names[order[0]]


def refusal(source, options=""):
    with pytest.raises(ValueError) as error:
        read(source, options)
    return str(error.value)


RIGHT = {
    "best_of_some.csv": ("", "'VBS' is the least of 'ash', 'elm', 'oak', so it was left out", (16, 4)),
    "unit_column": (ROLES("name", "file", "real_time"), "in seconds", (8, 2, "quick")),
    "headerless_folder": (
        ROLES("'column 2,column 3'", "file", "'column 6'")
        + " --status-column 'column 5' --success ok --missing absent --repeats mean",
        "10 rounds",
        (10, 3),
    ),
    "partitioned": ("--missing absent", "boxes in 'solver'", (8, 2, "ash")),
    "units_in_cells.csv": ("", "durations in seconds", (8, 2, "quick")),
    "runs.csv.tar.xz": ("", "'runs.csv' in a tar archive", (8, 2, "ash")),
    "short_last_cells.tsv": ("--missing absent", "2 short rows", (8, 2, "ash")),
    "folder_with_config": (ROLES("dataset", "model", "error") + " --skip-bad", "quick/config.json", (8, 2, "quick")),
    "merged_rounds.xlsx": ("", "8 rounds", (8, 2, "ash")),
    "header_again.csv": ("", "skipped 1 row that repeated the header", (8, 2, "ash")),
}


@pytest.mark.parametrize("name", RIGHT)
def test_it_is_read_rightly_and_says_how(name):
    options, said, expected = RIGHT[name]
    table = read(CASES / name, options)
    assert said in table.description and summary(table)[: len(expected)] == expected
    assert table.available is None or name == "short_last_cells.tsv"


WARNED = {
    "settings_as_boxes.csv": ("--drop nodes,density", "", (20, 3, "ash")),
    "merged_table.csv": ("--maximize", " --best-possible 1", (16, 3, "strong")),
    "price_beside_score.csv": ("--cost-columns '*|cost'", " --cover", (12, 2, "small")),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_warning_names_the_option_that_gives_the_right_result(name):
    option, more, expected = WARNED[name]
    assert any(option in warning for warning in read(CASES / name).warnings)
    table = read(CASES / name, option + more)
    assert summary(table) == expected and not any(option in warning for warning in table.warnings)


OFFERED = {
    "boards_of_entries.json": ("--cover --cost-column cost", (10, 2, "small")),
    "two_good_answers.csv": ("--success SATISFIABLE,UNSATISFIABLE", (16, 2)),
    "correct_not_offered.csv": ("--success sat,unsat,correct", (10, 2, "ash")),
    "timings_in_a_list.json": ("--round-column 'key 3' --box-column command --value-column times", (6, 2)),
}


@pytest.mark.parametrize("name", OFFERED)
def test_the_first_offer_of_a_refusal_is_right(name):
    (wanted, expected), offers = OFFERED[name], re.findall("`([^`]*)`", message := refusal(CASES / name))
    assert offers[0].endswith(wanted) and len(offers) <= 3 and len(message) < 24 * 80
    assert summary(read(CASES / name, offers[0]))[: len(expected)] == expected


def test_words_that_cannot_be_placed_and_a_box_with_no_success_are_named():
    assert "'missing' could not be placed" in refusal(CASES / "correct_not_offered.csv")
    options = ROLES("benchmark", "solver", "'wall time'") + " --status-column result --success SATISFIABLE"
    assert (
        "'prover' is left with no success; if 'UNSATISFIABLE'"
        in read(CASES / "two_good_answers.csv", options).warnings[0]
    )


def test_a_refusal_fits_a_screen_however_wide_the_table():
    frame = pd.DataFrame(
        {f"a rather long name {j}": [f"word {j} {r}" if j % 2 else r / 7 for r in range(9)] for j in range(900)}
    )
    assert len(refusal(frame)) < 24 * 80 > len(refusal(frame, "--round-column nothing"))


@pytest.mark.parametrize(
    "spelling",
    ["%a %b %d %H:%M:%S %Y %z", "%a, %d %b %Y %H:%M:%S %z", "%d %b %Y %H:%M:%S %z", "%Y-%m-%d %H:%M:%S %z"],
)
def test_dates_of_git_and_mail_are_put_in_order_with_their_zones(spelling):
    moments = ["2031-03-01T09:00-08:00", "2031-03-01T10:00+01:00", "2030-12-31T23:00+00:00"]
    dates = [datetime.datetime.fromisoformat(moment).strftime(spelling) for moment in moments]
    assert [row[0] for row in dense(read(pd.DataFrame({"date": dates, "a": [3.5, 2.5, 1.5], "b": 9.0})))] == [
        1.5,
        2.5,
        3.5,
    ]


def test_the_plan_for_git_dates_is_for_the_latest(command):
    assert command("run", CASES / "git_dates.csv", "--cover", "--names")[1].split() == ["new_flaky", "old_flaky"]
    assert "no known form" in read("date,a,b\nday 3 of 5,1.5,2\nday 1 of 5,2.5,2\n").warnings[-1]


def test_durations_in_cells():
    table = read("case,a,b\nx,1m23.5s,00:01:30\ny,535.9 µs,1 day 0:00:01.5\nz,2 hours,timeout\nw,1h 2m,0\n")
    assert dense(table) == [[83.5, 90], [535.9e-6, 86401.5], [7200, INF], [3720, 0]]
    assert "is not a number" in refusal("case,a,b\nx,5 ms,1.5\ny,7,2.5\nz,9 ms,3.5\n")
    assert "row 3, column 'a' holds 'oops'" in refusal(
        "case,a,b\n" + "".join(f"c{r},{'oops' if r == 1 else f'{r} ms'},1.5 s\n" for r in range(9))
    )
    assert "column 'b' has no unit" in read("case,a,b\nx,5 ms,1.5\ny,7 ms,2.5\n").warnings[0]
    limits = "instance,solver,seconds\n" + "".join(f"p{r},{name},{r}.5\n" for r in range(6) for name in ("1s", "5m"))
    assert read(limits).names == ["1s", "5m"] == read("instance,1s,5m\np0,1.5,2\np1,2.5,3\n").names


def test_units_that_are_no_times_are_asked_about():
    text = "task,tool,memory,unit\n" + "".join(f"t{r},a,{r}.5,MB\nt{r},b,{r}00.5,kB\n" for r in range(1, 6))
    assert "several units, 'MB', 'kB'" in refusal(text) and read(text, "--drop unit").names == ["a", "b"]


def test_a_workbooks_clock_times_are_no_box_unless_named(tmp_path, command):
    book = openpyxl.Workbook()
    for row in [["task", "ash", "begun", "elm"], *([f"t{r}", r + 0.5, datetime.time(9, r), 7.25] for r in range(5))]:
        book.active.append(row)
    book.save(path := tmp_path / "runs.xlsx")
    assert read(path).names == ["ash", "elm"] and "the times in 'begun' were left out" in read(path).warnings[0]
    assert dense(read(path, "--columns ash,begun"))[1] == [1.5, 9 * 3600 + 60]
    assert re.search(r"begun +times", command("inspect", path)[1])


@pytest.mark.parametrize(
    ("columns", "pattern"),
    [("a,b,a_cost,b_cost", "*_cost"), ("a,b,price of a,price of b", "price of {}"), ("a_ok,b_ok,a_usd,b_usd", "*_usd")],
)
def test_each_box_is_paired_with_its_own_column_of_costs(columns, pattern):
    names = columns.split(",")
    frame = pd.DataFrame([["x", 0, 1, 0.5, 7], ["y", 1, 1, 0.25, 9]], columns=["task", *names])
    table = read(
        frame[["task", names[3], names[0], names[2], names[1]]], f"--cover --cost-columns {shlex.quote(pattern)}"
    )
    assert (table.names, table.opening_cost.tolist()) == (names[:2], [[0.5, 7], [0.25, 9]])
    assert "no cost of its own" in refusal(
        frame.drop(columns=names[3]), f"--cover --cost-columns {shlex.quote(pattern)}"
    )


def test_a_first_row_like_the_others_is_no_header():
    options = ROLES(2, 1, 6) + " --status-column 5"
    assert len(dense(read(CASES / "headerless_folder" / "quick.csv", options + " --missing absent"))) == 10
    statuses = "".join(
        f"t{r},{box},{'ok' if (r + len(box)) % 2 else 'timeout'}\n" for r in range(5) for box in ("ash", "pine")
    )
    assert read(statuses, "--round-column 1 --box-column 2 --status-column 3").values.shape == (5, 2)


def test_a_partitioned_folder_keeps_its_names_as_text(tmp_path):
    frame = pd.DataFrame({"solver": ["2.1", "2.10", "a/b c"] * 4, "instance": [f"p{r // 3}" for r in range(12)]})
    frame.assign(seconds=[2**r + 0.5 for r in range(12)]).to_parquet(
        tmp_path / "runs", partition_cols=["solver", "instance"]
    )
    table = read(tmp_path / "runs")
    assert (table.names, dense(table)[1]) == (["2.1", "2.10", "a/b c"], [8.5, 16.5, 32.5])


def test_in_a_partitioned_folder_the_files_may_still_be_the_boxes(tmp_path):
    for kind, solver, seconds in (
        ("easy", "ash", 1.5),
        ("easy", "elm", 2.5),
        ("hard", "ash", 7.5),
        ("hard", "elm", 4.5),
    ):
        (tmp_path / f"kind={kind}").mkdir(exist_ok=True)
        (tmp_path / f"kind={kind}" / f"{solver}.csv").write_text(f"instance,seconds\n{kind}1,{seconds}\n{kind}2,9.25\n")
    table = read(tmp_path, "--round-column instance --box-column 1 --value-column seconds")
    assert (table.names, dense(table)[2]) == (["ash", "elm"], [7.5, 4.5])


def test_an_archive_of_several_files_and_json_of_nested_lists_are_refused():
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        tar.add(CASES / "unit_column", "runs")
    assert "tar archive of 2 files; unpack it" in refusal(io.BytesIO(packed.getvalue()))
    assert "JSON" in refusal("[" * 1000 + "]" * 1000) and "JSON" in refusal(json.dumps([[[1, 2]], [[3, 4]]]))


def test_a_box_that_is_never_beaten_is_kept_whatever_it_ties_with():
    frame = pd.read_csv(CASES / "best_of_some.csv").rename(columns={"VBS": "portfolio"})
    assert "portfolio" in read(frame).names and "'portfolio' is the least of" in read(frame).warnings[0]


def test_a_repeated_header_does_not_turn_a_list_of_pairs_into_baskets():
    assert read("instance,solver\np0,ash\np1,elm\ninstance,solver\np2,ash\np2,elm\n").names == ["ash", "elm"]
