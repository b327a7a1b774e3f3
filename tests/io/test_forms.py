"""Files as people save them give the clean file's table, or a message that settles the doubt."""

import gzip
import io
import math
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpandora as tp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ["café", "b, c", "d"]
VALUES = [[1234.5, 0.25, math.inf], [3.0, 2.5, 1.0], [0.0, math.inf, 7.75]]
CLEAN = 'id,café,"b, c",d\nr1,1234.5,0.25,inf\nr2,3,2.5,1\nr3,0,inf,7.75\n'
FRAME = pd.DataFrame(VALUES, columns=NAMES)
LONG = FRAME.rename_axis("round").reset_index().melt("round", var_name="box")


def read(content, **options):
    return tp.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def written(method, *args, **options):
    buffer = io.BytesIO()
    method(buffer, *args, **options)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets:
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def arff(extra=""):
    head = "% runs\n@relation r\n@attribute instance_id string\n@attribute repetition numeric\n"
    head += "@attribute algorithm string\n"
    head += "@attribute runtime numeric\n@attribute runstatus {ok, timeout}\n@data\n"
    return (
        head
        + "".join(f"i{r},1,'{box}',{'900,timeout' if v == math.inf else f'{v},ok'}\n" for r, box, v in LONG.values)
        + extra
    )


SHEET = [
    ["Results"],
    [],
    ["id", *NAMES],
    *([f"r{r}", *("timeout" if v == math.inf else v for v in row)] for r, row in enumerate(VALUES)),
]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "tsv": CLEAN.replace(",", "\t").replace("b\t", "b,"),
    "decimal commas": "id;café;b, c;d\nr1;1.234,5;0,25;inf\nr2;3;2,5;1\nr3;0;inf;7,75\n",
    "declared separator": "sep=;\nid;café;b, c;d\nr1;1 234,5;0,25;inf\nr2;3;2,5;1\nr3;0;inf;7,75\n",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "empty rows": "\n" + CLEAN.replace("\nr2", "\n\n,,,\n  \nr2") + "\n\n",
    "title": "Solver results\n\n" + CLEAN,
    "padded title": "Solver results, March,,\n,,,\n" + CLEAN,
    "titles over groups of columns": "Run,Times,Times,Times\n" + CLEAN,
    "comment": "# made by a script\n" + CLEAN,
    "stray spaces": CLEAN.replace(",", " , ").replace("b ,  c", "b, c"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "letter case": CLEAN.replace("inf", "TimeOut", 1).replace("inf", "INF"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "pandas index saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "pandas index and ids": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "row names as R writes them": CLEAN.removeprefix("id,"),
    "ids in the last column": FRAME.assign(instance=list("xyz")).to_csv(index=False),
    "long, reordered, with a remark": LONG[["value", "round", "box"]].assign(remark="ok").to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "long": LONG.to_csv(index=False),
    "long with an index": LONG.to_csv(),
    "arff": arff(),
    "xlsx": workbook(("data", SHEET)),
    "parquet": written(FRAME.set_axis([5, 9, 2]).to_parquet),
    "long parquet, gzipped": gzip.compress(written(LONG.to_parquet)),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_clean_table(form, tmp_path):
    content = SAME[form]
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    for table in (read(content), tp.read(tmp_path / "file")):
        assert (table.names, table.values.tolist()) == (NAMES, VALUES)
        assert "3 rounds, 3 boxes" in table.description


def test_frames_arrays_and_other_scripts():
    assert (tp.read(FRAME).names, tp.read(LONG).values.tolist()) == (NAMES, VALUES)
    assert read(written(np.save, np.array(VALUES))).values.tolist() == VALUES
    assert read("東京,Москва\n1,2.5\n").names == ["東京", "Москва"]
    assert read("а,б\n1,2.5\n".encode("cp1251"), encoding="cp1251").names == ["а", "б"]
    assert "--encoding" in read(SAME["legacy code page"]).description


@pytest.mark.parametrize(
    "content",
    [
        "b,a\nc\na,c\n",
        "b a\nc\n\na  c a\n",
        "b ;a;\r\nc;;\r\na;c;\r\n",
        workbook(("s", [["b", "a"], ["c"], ["a", "c"]])),
    ],
    ids=range(4),
)
def test_baskets_stay_sparse_and_sorted_by_name(content):
    table = read(content)
    assert isinstance(table.values, tp.Baskets)
    assert table.names == ["a", "b", "c"]
    assert (table.values.tensor() == 0).tolist() == [
        [True, True, False],
        [False, False, True],
        [True, False, True],
    ]


INF = math.inf
SETTLED = [
    ("имя,два\n1,2\n".encode("cp1251"), "not valid UTF-8.*--encoding", {"encoding": "cp1251"}, [[1, 2]]),
    ("p,q\n", "--format baskets", {"format": "baskets"}, [[0, 0]]),
    ("a,b\n1,2\n3,\n", r"row 3, column 'b' is empty.*--missing", {"missing": "inf"}, [[1, 2], [3, INF]]),
    ("a,b\n1,2\nNA,4\n", r"row 3, column 'a'.*--missing", {"missing": "skip"}, [[1, 2]]),
    ("a,b\n1,0\n0,1\n", "--cover.*--no-cover", {"cover": True}, [[0, INF], [INF, 0]]),
    ("a,b\nTRUE,false\n", "--cover.*--no-cover", {"cover": False}, [[1, 0]]),
    (
        "a,b,a\n1,2,3\n",
        "'a' twice, in columns 1 and 3.*--rename-duplicates",
        {"rename_duplicates": True},
        [[1, 2, 3]],
    ),
    ("r,box,v\n1,a,2\n1,a,4\n", "rows 2 and 3, column 'v'.*--repeats", {"repeats": "mean"}, [[3]]),
    ("r,box,v\n1,a,2\n1,b,4\n2,a,3\n", "box 'b' in round '2'.*--missing", {"missing": 9}, [[2, 4], [3, 9]]),
    (
        arff("i0,2,d,4,ok\n"),
        "rows 15 and 18.*--repeats",
        {"repeats": "min"},
        [[1234.5, 0.25, 4], *VALUES[1:]],
    ),
    ("case,a\n1,5\n2,3\n3,4\n", "column 'case'.*ids.*--id-column", {"id_column": True}, [[5], [3], [4]]),
    ("0,1\n5,3\n", "row 1 counts up.*--header", {"header": True}, [[5, 3]]),
    (
        "7 3\n7\n3 7\n",
        "row 2 has 1 cells.*--format baskets",
        {"format": "baskets"},
        [[0, 0], [INF, 0], [0, 0]],
    ),
    ("a;b\n1.234;5\n", "row 2, column 'a'.*--decimal", {"decimal": ","}, [[1234, 5]]),
    (
        "task,model,reward\nt,a,-1.5\nt,b,0.5\n",
        "row 2, column 'reward' is negative.*--maximize",
        {"maximize": True, "best_possible": 1},
        [[2.5, 0.5]],
    ),
    (
        "a,b,note\n1,2,x\n3,4,y\n",
        "row 2, column 'note'.*--drop note",
        {"drop": ["note"]},
        [[1, 2], [3, 4]],
    ),
    (workbook(("one", SHEET), ("two", [["a"], [2]])), "'one', 'two'.*--sheet", {"sheet": "two"}, [[2]]),
]


@pytest.mark.parametrize(("content", "message", "options", "values"), SETTLED, ids=[str(case[2]) for case in SETTLED])
def test_a_doubt_names_its_place_and_the_option_that_settles_it(content, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    found = read(content, **options).values
    assert (found if torch.is_tensor(found) else found.tensor()).tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("round,box,value\nr1,a,#DIV/0!\nr1,b,2\nr2,a,3\nr2,b,4\n", "row 2, column 'value' holds"),
        ("a;b\n1,5;2.5\n", "mixed"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has 3 cells"),
        ("a,b\n1,2\n3,4x\n5,6\n", "row 3, column 'b' holds '4x'"),
        ('x,y\n"z,x\ny\n', "quote"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (SAME["parquet"][:-9], "damaged"),
        (SAME["xlsx"][:300], "damaged"),
        (pickle.dumps(VALUES), "never loaded"),
        (written(np.save, np.array([[{}]]), allow_pickle=True), "never loaded"),
        (written(np.save, np.zeros(3)), "shape"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_named_as_such(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_junit_runs_are_rounds_and_failures_are_useful(tmp_path):
    def report(path, *bodies):
        path.parent.mkdir(exist_ok=True)
        cases = "".join(f'<testcase classname="m" name="t{j}">{body}</testcase>' for j, body in enumerate(bodies))
        path.write_text(f"<testsuites><testsuite>{cases}</testsuite></testsuites>")

    report(tmp_path / "run10.xml", "<failure/>", "<skipped/>")
    report(tmp_path / "run9" / "part.xml", "", "<error/>")
    report(tmp_path / "run11.xml", "", "")
    table = tp.read(tmp_path)
    assert table.names == ["m.t0", "m.t1"]
    assert (table.values.tensor() == 0).tolist() == [[False, True], [True, False], [False, False]]
    (tmp_path / "run12.xml").write_text('<!DOCTYPE a [<!ENTITY e "x">]><testsuite><testcase name="&e;"/></testsuite>')
    with pytest.raises(ValueError, match="run12.xml declares XML entities"):
        tp.read(tmp_path)


NUMBERS = st.one_of(st.integers(0, 10**7).map(lambda v: v / 100), st.integers(0, 3).map(float), st.just(INF))
LABELS = st.text("abé東 ,;\"'=-", min_size=0, max_size=5).map(lambda text: f"x{text}y")


@settings(max_examples=300)
@given(
    st.data(),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_a_written_table_comes_back_or_is_refused_clearly(data, separator, encoding, ending, index):
    names = data.draw(st.lists(LABELS, min_size=2, max_size=5, unique=True))
    values = data.draw(st.lists(st.lists(NUMBERS, min_size=len(names), max_size=len(names)), min_size=1, max_size=6))
    decimal = "," if separator == ";" else "."
    text = pd.DataFrame(values, columns=names).to_csv(
        sep=separator, decimal=decimal, index=index, lineterminator=ending
    )
    try:
        table = read(text.encode(encoding))
    except ValueError as error:
        assert "--" in str(error)
    else:
        assert (table.names, table.values.tolist()) == (names, values)


@settings(max_examples=600)
@given(
    st.sampled_from(sorted(SAME)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.binary(max_size=3)), min_size=1, max_size=3),
)
def test_a_damaged_file_never_ends_in_a_traceback(form, edits):
    content = SAME[form].encode() if isinstance(SAME[form], str) else SAME[form]
    for where, cut, added in edits:
        at = int(where * len(content))
        content = content[:at] + added + content[at + cut :]
    try:
        assert read(content).values.shape[0] > 0
    except ValueError as error:
        assert str(error).startswith("cannot read the data: ")
