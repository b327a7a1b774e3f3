"""Reading large files beside pandas, and refusing those that are too large."""

import numpy as np
import oversized
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

import torchpandora as tp


@pytest.mark.parametrize("layout", ["wide", "long", "shuffled long", "shuffled long, with names"])
def test_a_million_rounds_of_30_boxes(race, row, tmp_path, layout):
    path, names = tmp_path / "runs.csv", [f"solver{j}" for j in range(30)]
    numbers = np.random.default_rng(0).uniform(0, 1000, (1_000_000, 30)).round(3)
    if layout == "wide":
        table = pa.table(dict(zip(names, numbers.T, strict=True)))
    else:
        rounds, boxes = np.divmod(np.arange(numbers.size), 30)
        if "names" in layout:
            rounds = pa.array([f"set{r % 97}/{r * 2654435761 % 2**32:x}.cnf" for r in range(len(numbers))]).take(rounds)
        table = pa.table({"instance": rounds, "solver": pa.array(names).take(boxes), "runtime": numbers.ravel()})
    if "shuffled" in layout:
        table = table.take(np.r_[: 30 * 30, 30 * 30 + np.random.default_rng(1).permutation(numbers.size - 30 * 30)])
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    (ours, theirs), (read, _) = race(lambda: tp.read(path), lambda: pd.read_csv(path), rounds=2)
    found = read.values.numpy()
    assert np.array_equal(*(np.sort(part, 0) if "shuffled" in layout else part for part in (found, numbers)))
    row(time_over_pandas=ours / theirs, seconds=ours, file_mib=path.stat().st_size / 2**20)


@pytest.mark.parametrize("make", oversized.CAUSES, ids=lambda make: make.__name__)
def test_refusal_in_512_mib(race, row, tmp_path, make):
    make(tmp_path / "file")
    (seconds,), (done,) = race(lambda: oversized.run_capped(tmp_path / "file"), rounds=1)
    assert oversized.CAUSES[make] in done.stderr
    row(seconds=seconds)
