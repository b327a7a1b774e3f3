"""Kinds of real file that are easy to misread. Each is read right, or asked about with options that then are."""

import io
import json
import math
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import dense, read

import torchpandora as tp
from torchpandora.io.values.matroid_file import read_matroid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CASES, INF = Path(__file__).parents[1] / "fixtures" / "cases", math.inf


def offers(source, options="", *, cause):
    """The tables that the options in a refusal lead to, in its order."""
    assert cause
    with pytest.raises(ValueError, match=cause) as refusal:
        read(source, options)
    return [read(source, f"{options} {more}") for more in re.findall("`([^`]*)`", str(refusal.value))]


def first(table, **options):
    return table.names[tp.hindsight(table, **options).order[0]]


def test_higher_is_better_by_the_description_or_by_a_name(tmp_path):
    for path in (CASES / "maximised", CASES / "maximised" / "algorithm_runs.arff"):
        higher, lower = offers(path, cause="description.txt")
        assert (first(higher, opening_cost=0.01), first(lower, opening_cost=0.01)) == ("good", "poor")
        assert "higher is better" in higher.description
        assert "lower is better" in lower.description
    for name in ("accuracy", "test_AUC", "Score"):
        assert dense(offers(f"task,model,{name}\nt,a,40\nt,b,70\n", cause=name)[0]) == [[60, 30]]
    (tmp_path / "accuracies.csv").write_text("a,b\n" + "0.9,0.75\n0.8,0.5\n" * 3)
    assert dense(offers(tmp_path / "accuracies.csv", cause="all just below 1")[0])[1] == pytest.approx([0.2, 0.5])
    assert dense(read("task,model,par10_score\nt,a,40\nt,b,70\n")) == [[40, 70]]


def test_a_description_that_says_minimise_settles_it(tmp_path):
    (tmp_path / "algorithm_runs.arff").write_bytes((CASES / "maximised" / "algorithm_runs.arff").read_bytes())
    assert offers(tmp_path, cause="predictive_accuracy")
    (tmp_path / "description.txt").write_text("performance_measures: predictive_accuracy\nmaximize: false\n")
    assert first(read(tmp_path), opening_cost=0.01) == "poor"


def test_numbered_tests_are_a_long_table():
    table = read(CASES / "ci_numbered_tests.csv", "--columns Cycle,Name,Verdict --cover")
    assert (table.values.shape, first(table)) == ((4, 3), "502")
    for part in ("rounds in column 'Cycle'", "boxes in 'Name'", "values in 'Verdict'", "left out 'Id', 'Duration'"):
        assert part in table.description
    offered = offers(CASES / "ci_numbered_tests.csv", cause="long table with several numeric columns")[0]
    assert (dense(offered), offered.opening_cost[0].tolist()) == (dense(table), [12, 340, 7])


def test_text_columns_that_repeat_are_a_long_table():
    assert dense(offers(CASES / "ci_with_features.csv", cause="several numeric")[1])[0] == [0.25, 4.5]


def test_a_box_may_be_called_none():
    table = read(CASES / "box_called_none.csv")
    assert (table.names, dense(table)) == (["none", "zip"], [[9, 4], [8, 5]])


def test_failed_runs_are_never_taken_for_fast_ones():
    path, right = CASES / "status_column.csv", [[12.5, INF], [8.25, INF], [20.5, INF], [9.75, 30.5]]
    assert dense(offers(path, cause="status column")[0]) == dense(read(path, "--status-column status")) == right
    named = offers(path, "--columns instance,solver,runtime", cause="'status' says that some runs failed")
    assert [dense(t)[0] for t in named] == [right[0], [12.5, 0.01]]
    odd = path.read_text().replace("crash\n", "odd\n")
    assert dense(offers(odd, "--status-column status", cause="'odd', so say which count as success")[0]) == right
    assert dense(read(path, "--status-column status --success ok,crash"))[0] == [12.5, 0.01]


def test_a_penalty_and_a_column_of_text():
    table = read(CASES / "penalty_and_text_column.csv", "--drop answer --cutoff 9000")
    assert dense(table) == [[12.5, INF], [INF, INF], [4.5, 7.25], [INF, 80.5]]
    assert "--cutoff 9000" in offers(CASES / "penalty_and_text_column.csv", cause="'answer'")[0].description


@pytest.mark.parametrize("name", ["build", "BuildNumber", "n"])
def test_a_column_that_counts_the_rows_is_not_ranked(name):
    text = f"a,{name},b\n" + "".join(f"1.5,{700 + 3 * r},2.5\n" for r in range(9))
    assert [table.names for table in offers(text, cause=name)] == [["a", "b"], ["a", name, "b"]]


def test_baskets_of_equal_length():
    as_baskets, as_table = offers(CASES / "equal_length_baskets.dat", cause="do not repeat, as in baskets")
    assert (as_baskets.values.shape, as_table.values.shape) == ((10, 10), (10, 4))


@pytest.mark.parametrize("options", ["", "--format baskets"])
def test_a_header_and_counts_are_not_boxes(options):
    table = offers(CASES / "baskets_with_header.csv", options, cause="row 1 may be a header")[0]
    assert (table.values.shape, table.names[0]) == ((8, 5), "green tea")
    cause = "may hold counts" if options else "row 1 has 2 cells where the table has 4"
    table = offers("5 9\n2 7 9\n1 9\n3 1 7 8\n2 8 9\n1 7\n", options, cause=cause)[0]
    assert (table.values.shape, table.names) == ((5, 4), ["1", "7", "8", "9"])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("3 4\n1 1 2 1\n2\n1 3\n1\n4\n3\n2 3 4\n", "", "counts followed by lists"),
        ("3 4\n1 1 2 1\n2\n1 3\n1\n4\n3\n2 3 4\n", "--format baskets", "counts followed by lists"),
        ("1 -1 2 3 -1 -2\n3 -1 -2\n", "", "row 2 has 3 cells where the table has 6"),
        ("1 -1 2 3 -1 -2\n3 -1 -2\n", "--format baskets", "sequences"),
    ],
)
def test_a_file_in_neither_layout_is_offered_none(text, cause, options):
    assert offers(text, options, cause=cause) == []


@pytest.mark.parametrize("options", ["", "--format baskets"])
def test_spmf_names_its_items(options):
    table = read(CASES / "spmf_named.txt", options)
    assert (table.names, dense(table)) == (
        ["honey", "plums", "tea"],
        [[0, 0, INF], [INF, INF, 0], [0, 0, 0], [0, INF, INF]],
    )


def test_one_timeout_does_not_change_what_0_and_1_mean():
    table = read(CASES / "zero_one_with_timeout.csv", "--cover")
    assert (first(table), dense(table)[3:5]) == ("large", [[0, 0], [INF, INF]])
    offered = offers("a,b\n0,2\n0,timeout\n3,0\n", "--cover", cause="both zeros and infinite entries")
    assert [dense(t)[0] for t in offered] == [[INF, 0], [0, 0]]


def test_a_blank_among_repeats_voids_nothing():
    path, options = CASES / "one_blank_repeat.csv", "--repeats mean --maximize --best-possible 1"
    assert dense(read(path, f"{options} --missing inf"))[0] == pytest.approx([0.09, 0.4])
    assert len(offers(path, options, cause="row 3, column 'accuracy' is empty")) == 2


def test_names_that_look_the_same_are_the_same():
    assert read_matroid(CASES / "matroid_nbsp.csv", read(CASES / "matroid_nbsp_values.csv").names).rank == 2
    spellings = ["café au lait", "cafe\u0301\u00a0au  la\u200bit"]
    assert read("round,box,value\n" + "".join(f"r{r},{s},2\n" for r, s in enumerate(spellings))).names == spellings[:1]
    assert read("x," + "\n".join(spellings) + "\nx\n").names == [spellings[0], "x"]
    assert offers("café,cafe\u0301\n2,3\n", cause="twice")


def test_json_records_are_a_long_table():
    lines = (CASES / "results.jsonl").read_text()
    records = [json.loads(line) for line in lines.splitlines()]
    for text in (lines, json.dumps(records, indent=1), json.dumps({"version": 2, "results": records})):
        table = offers(text, cause="long table")[0]
        assert (dense(table), table.opening_cost.tolist()) == ([[0, 0], [INF, 0]], [[0.01, 0.2], [0.01, 0.3]])
    assert dense(
        read('{"task":1,"model":"a","out":{"loss":2},"tags":[1]}\n{"task":1,"model":"b","out":{"loss":3},"tags":[]}')
    ) == [[2, 3]]
    assert offers(lines[:-9], cause="not valid JSON") == []
    for above in ("// exported today", "```json", "Loading model..."):
        for text in (lines, json.dumps(records, indent=1)):
            assert offers(f"{above}\n{text}", cause="not valid JSON.*line 1") == []


def test_one_message_is_enough_for_a_column_of_counts_and_empty_cells():
    text = "name,repetition,a,b\n" + "".join(f"r{r},1,{r}.5,{'?' if r == 7 else 2.5}\n" for r in range(12))
    table = offers(text, cause="absent where a cell is empty")[0]
    assert list(table.names) == ["a", "b"] and (~table.available).nonzero().tolist() == [[7, 1]]


def test_long_cells_of_text():
    assert dense(read(CASES / "long_prompt.csv.gz", "--columns small,large"))[1] == [0.3, 0.1]


def report(path, cases, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    body = "".join(f'<testcase name="{name}" time="{time}">{inside}</testcase>' for name, time, inside in cases)
    path.write_bytes(
        f'<?xml version="1.0" encoding="{encoding}"?><testsuite name="{path.stem}">{body}</testsuite>'.encode(encoding)
    )


def test_junit_identity_runs_and_damage():
    assert read(CASES / "same_name_two_suites").names == ["cart: starts empty", "till: starts empty"]
    table = read(CASES / "one_maven_run")
    assert (table.values.shape, "no test repeats" in table.description) == ((1, 4), True)
    assert dense(read(CASES / "one_bad_report")) == [[0, INF]] * 3


def test_junit_times_absences_reruns_encodings_and_bad_reports(tmp_path):
    report(tmp_path / "1.xml", [("試験", 2, "<failure/>"), ("b", 1, "<skipped/>")], "shift_jis")
    report(
        tmp_path / "2.xml", [("試験", 1, "<failure/>"), ("試験", 3, ""), ("b", "1,200.5", "<flakyFailure/>")], "utf-16"
    )
    report(tmp_path / "3.xml", [("b", 0, "<error/>")])
    (tmp_path / "4").mkdir()
    (tmp_path / "4" / "junit.xml").write_text("<testsuite><testcase")
    (table,) = offers(tmp_path, "--cost-column time", cause=re.escape(str(tmp_path / "4" / "junit.xml")))
    assert (table.names, dense(table)) == (["b", "試験"], [[INF, 0], [INF, 0], [0, INF]])
    assert table.available.tolist() == [[False, True], [True, True], [True, False]]
    assert table.opening_cost.tolist() == [[0, 2], [1200.5, 2], [0, 0]]
    for part in (str(tmp_path / "4" / "junit.xml"), "failing if any try failed", "counted as passing: 'b'"):
        assert part in table.description


RUNS = "task,solver,loss,price\nt1,a,1,2\nt1,b,2,4\nt2,b,3,6\nt2,b,5,8\nt3,a,4,0\nt3,b,1,1\n"


def test_costs_are_averaged_and_a_missing_row_is_absent():
    table = read(RUNS, "--cost-column price --repeats min --missing absent")
    assert (dense(table), table.opening_cost.tolist()) == ([[1, 2], [INF, 3], [4, 1]], [[2, 4], [0, 7], [0, 1]])
    assert table.available.tolist() == [[True, True], [False, True], [True, True]]
    assert read(RUNS, "--cost-column price --repeats min --missing inf").opening_cost[1].tolist() == [1, 7]
    for bad in ("-1", ""):
        assert (
            offers(RUNS.replace("4,0", f"4,{bad}"), "--cost-column price --repeats min", cause="row 6, column 'price'")
            == []
        )


@pytest.mark.parametrize(
    ("option", "content", "expected"),
    [
        ("costs", "box,cost\nb,0.5\na,2\nc,9\n", [2, 0.5]),
        ("costs", "a;2\nb;0,5\n", [2, 0.5]),
        ("costs", "box,cost\na,2\n", "no row for box 'b'"),
        ("costs", "a,2\nb,-1\n", "row 2, column 2 is -1"),
        ("costs", "a,2\nb,1\na,3\n", "row 3 lists box 'a' again"),
        ("features", "id,size,kind\nt3,3,x\nt1,1,y\nt9,9,x\nt2,,x\n", [[1, 0, 1], [math.nan, 1, 0], [3, 1, 0]]),
        ("features", "size,depth\n1,4\n2,5\n3,6\n", [[1, 4], [2, 5], [3, 6]]),
        (
            "features",
            "@relation f\n@attribute instance_id string\n@attribute repetition numeric\n"
            "@attribute f numeric\n@data\nt2,1,2\nt1,1,?\nt3,1,3\n",
            [[math.nan], [2], [3]],
        ),
        ("features", "id,size\nt1,1\nt2,2\nT3,3\n", "no row for round 't3'"),
        ("features", "id,size\nt1,1\nt2,2\nt3,3\nt1,4\n", "row 5 has the id 't1' again"),
        ("features", "size,depth\n1,4\n", "1 row for 3 rounds"),
        ("advice", "task,b,a\nt2,1,\nt1,2,3\nt3,5,4\n", [[3, 2], [-INF, 1], [4, 5]]),
        ("advice", "task,b\nt2,1\n", "no column for box 'a'"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_files_that_go_with_the_rounds(option, content, expected, tmp_path):
    (tmp_path / "other").write_text(content)
    options = f"--drop price --repeats min --missing inf --{option} {tmp_path / 'other'}"
    if isinstance(expected, str):
        assert offers(RUNS, options, cause=expected) == []
    else:
        np.testing.assert_equal(getattr(read(RUNS, options), option.replace("costs", "opening_cost")).numpy(), expected)


def test_features_line_up_row_by_row_where_identical_ids_repeat(tmp_path):
    pd.DataFrame({"instance": ["x", "y", "x"], "f": [1.0, 2, 3]}).to_parquet(tmp_path / "f.parquet")
    table = read("instance,a,b\nx,1,2\ny,,2\nx,3,4\n", f"--missing skip --features {tmp_path / 'f.parquet'}")
    assert table.features.tolist() == [[1], [3]]


def extra_columns(rng, cells):
    rounds = np.array([r for r, _ in cells])
    return {
        "Id": np.arange(len(cells)) + 1,
        "started": [f"2024-03-{1 + r % 28:02} {r // 28:02}:00" for r in rounds],
        "duration": rng.integers(1, 400, len(cells)),
        "price": rng.random(len(cells)).round(3),
        "status": rng.choice(["ok", "ok", "crash"], len(cells)),
        "remark": [f"took {rng.integers(9)} tries, {word}" for word in rng.choice(["fine", "slow"], len(cells))],
    }


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(2, 6))
def test_a_long_table_comes_back_or_is_asked_about(seed, rounds, boxes):
    rng = np.random.default_rng(seed)
    header = [
        rng.choice(names)
        for names in (
            ["Cycle", "instance", "build_id", "g"],
            ["Name", "solver", "test_id", "h"],
            ["value", "runtime", "y"],
        )
    ]
    ids, names = (
        [f"{prefix}{start + j}" for j in range(size)]
        for size, start in ((rounds, 1), (boxes, 501))
        for prefix in [rng.choice(["", "x"])]
    )
    cells = [(r, b) for r in range(rounds) for b in range(boxes)]
    cells = [cells, sorted(cells, key=lambda cell: cell[::-1]), [cells[i] for i in rng.permutation(len(cells))]][
        rng.integers(3)
    ]
    values = rng.integers(2, 900, (rounds, boxes)) / rng.choice([1, 8])
    columns = dict(zip(header, zip(*((ids[r], names[b], values[r, b]) for r, b in cells), strict=True), strict=True))
    columns |= {name: cells for name, cells in extra_columns(rng, cells).items() if rng.random() < 0.3}
    text = pd.DataFrame(columns)[rng.permutation(list(columns))].to_csv(index=False, float_format="%g")

    def is_right(table):
        seen = list(dict.fromkeys(r for r, _ in cells))
        return (
            set(table.names) == set(names)
            and dense(table) == values[seen][:, [names.index(name) for name in table.names]].tolist()
        )

    try:
        assert is_right(read(text)), text
    except ValueError as error:
        assert "`--" in str(error), text
    told = f"--format long --columns {','.join(header)}" + " --drop status" * ("status" in columns)
    assert is_right(read(text, told)), text


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n"]))
def test_a_large_file_is_read_as_its_small_parts_are(seed, separator, ending):
    rng = np.random.default_rng(seed)
    rows = [[f"r{r}", *(f"{value:.2f}" for value in 9 * rng.random(3))] for r in range(700)]
    for odd in rng.choice(["timeout", " 3 ", '"4.5"', "", "NA", "1e2", "∞", "row", "blank", "quoted"], 3):
        row = rows[rng.integers(700)]
        if odd == "quoted":
            row[0] = f'"two{ending}lines{separator} ""quoted"""'
        elif odd in ("row", "blank"):
            row[:] = [""] * (4 if odd == "row" else 1)
        else:
            row[-1] = odd if len(row) > 1 else ""

    def table(some):
        lines = ["Results", "", separator.join(["id", "a", "b", "c"]), *map(separator.join, some)]
        return dense(read(ending.join(lines), "--missing inf"))

    assert table(rows) == table(rows[:350]) + table(rows[350:])


@pytest.mark.parametrize("rows", ["by round", "by box", "shuffled", "one moved", "last one missing"])
def test_a_large_long_table_comes_back_in_any_order_of_rows(rows):
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (900, 7)).round(2), columns=list("gfedcba"))
    runs = table.rename_axis(index="instance", columns="solver").stack().rename("runtime").reset_index()
    runs = {
        "by box": runs.sort_values("solver", kind="stable"),
        "shuffled": runs.sample(frac=1, random_state=0),
        "one moved": pd.concat([runs.drop(5000), runs.loc[[5000]]]),
        "last one missing": runs[:-1],
    }.get(rows, runs)
    expected = runs.pivot(index="instance", columns="solver", values="runtime").fillna(INF)
    for source in (io.BytesIO(runs.to_csv(index=False).encode()), runs):
        found = tp.read(source, missing="inf")
        assert dense(found) == expected.loc[runs.instance.unique(), list(found.names)].to_numpy().tolist()


@pytest.mark.parametrize("cell", ['"one\n2.5,2.5,line"', ' "a, b"'])
def test_quotes_are_understood_wherever_a_block_of_the_file_ends(cell, monkeypatch):
    text = "note,a,b\n" + "".join(f"{cell if r == 1500 else f'r{r}'},{r}.5,1.5\n" for r in range(1600))
    for block in range(text.index(cell) - 1, text.index(cell) + 6):
        monkeypatch.setattr("torchpandora.io.formats.payload._BLOCK", block)
        assert dense(read(text)) == [[r + 0.5, 1.5] for r in range(1600)]


def test_a_large_file_is_parsed_by_arrow_and_its_errors_still_name_the_line(monkeypatch):
    text = "id,a,b\n\n" + "".join(f"r{r},1.5,2\n\n" for r in range(2000))
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["torchpandora.io.formats.sources"].Rows, "all", None)
        assert read(text).values.shape == (2000, 2)
    for row, cause in (
        ("x,1,oops", "row 4003, column 'b' holds 'oops'"),
        ("x,1,2,3", "row 4003 has 4 cells"),
        ('x,1,"2\ny,1,2', "quote"),
    ):
        assert offers(text + row, cause=cause) == []
    assert [table.values.shape for table in offers(text + "x,1", cause="row 4003 has 2 cells")] == [(2001, 2)]
