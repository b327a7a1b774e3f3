"""A file past a limit is refused before it is loaded: here, in a process that has no room to load it."""

import sys

import pytest
from oversized import CAUSES, run_capped, wide_csv

import torchpandora as tp


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
@pytest.mark.parametrize("make", CAUSES, ids=lambda make: make.__name__)
def test_is_refused_under_a_memory_cap(make, tmp_path):
    make(tmp_path / "file")
    done = run_capped(tmp_path / "file")
    assert done.returncode == 2, done.stderr
    assert CAUSES[make] in done.stderr


def test_a_limit_can_be_raised(tmp_path):
    wide_csv(tmp_path / "file", 5000)
    with pytest.raises(ValueError, match="--max-boxes"):
        tp.read(tmp_path / "file", max_boxes=4999)
    assert tp.read(tmp_path / "file", max_boxes=5000).values.shape == (1, 5000)
