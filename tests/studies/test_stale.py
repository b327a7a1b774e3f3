"""A study never returns rows that its present configuration would not give."""

import functools
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import torch
from own_code import Counts

import torchpandora as tp
from torchpandora.studies.digests import of_contents
from torchpandora.studies.results import read_rows

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = {"seeds": 2, "n": 4, "horizon": 10, "checkpoints": 2, "policy": "random"}
PLANTED = SMALL | {"data": [{"stream": "planted"}]}


def rows(study):
    return json.dumps(study.rows.to_pylist())


class Configured(Counts):
    def __init__(self, like, settings):
        super().__init__(like)


class Scaled:
    def __init__(self, scale):
        self.scale, self.lock = scale, threading.Lock()

    def __call__(self, like):
        return self.scale * torch.rand_like(like)


class Module(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.register_buffer("scale", torch.tensor(scale))

    def forward(self, like):
        return self.scale * torch.rand_like(like)


def closure(scale):
    return lambda like: scale * torch.rand_like(like)


def typed_in(source):
    """As at a prompt, where a function has no source file."""
    exec(source, names := {"torch": torch, "Counts": Counts, "__name__": "prompt"})
    return names["own"]


def drawn(draw):
    return SMALL | {"data": [{"stream": "custom", "draw": draw}]}


CHANGES = {
    "a dict in a partial": lambda x: PLANTED | {"policy": functools.partial(Configured, settings={"a": [{"b": x}]})},
    "a closure": lambda x: drawn(closure(x)),
    "a field": lambda x: drawn(Scaled(x)),
    "a bound method's field": lambda x: drawn(Scaled(x).__call__),
    "a module's buffer": lambda x: drawn(Module(x)),
    "a wrapped closure": lambda x: drawn(torch.no_grad()(closure(x))),
    "a default": lambda x: drawn(typed_in(f"def own(like, scale={x}): return like + scale")),
    "a constant": lambda x: drawn(typed_in(f"def own(like): return like + {x}")),
    "a global": lambda x: drawn(typed_in(f"SCALE = {x}\ndef own(like): return like + SCALE")),
    "a helper": lambda x: drawn(typed_in(f"def helper(): return {x}\ndef own(like): return like + helper()")),
    "a base class": lambda x: PLANTED | {"policy": typed_in(f"class Base(Counts): rate = {x}\nclass own(Base): pass")},
    "a labelled parameter": lambda x: PLANTED | {"policy": {"algorithm": Configured, "label": "A", "settings": x}},
}


@pytest.mark.parametrize("what", CHANGES)
def test_a_change_to_what_a_users_object_holds_is_noticed(tmp_path, what):
    expected = rows(tp.study(CHANGES[what](1.0), tmp_path))
    assert rows(tp.study(CHANGES[what](1.0), tmp_path)) == expected
    with pytest.raises(ValueError, match="changed"):
        tp.study(CHANGES[what](2.0), tmp_path)


def test_what_cannot_be_compared_runs_once_and_is_then_refused(tmp_path):
    settings = PLANTED | {"policy": functools.partial(Configured, settings=(x for x in "ab"))}
    expected = rows(tp.study(settings, tmp_path))
    with pytest.raises(ValueError, match="cannot be compared, since it holds a generator"):
        tp.study(settings, tmp_path)
    assert rows(tp.load_study(tmp_path)) == expected


def test_using_an_object_or_starting_again_changes_no_digest():
    distribution = torch.distributions.Bernoulli(logits=torch.zeros(4))
    before = of_contents("", distribution)
    distribution.sample()
    assert of_contents("", distribution) == before
    program = (
        "import own_code, torchpandora as tp; from torchpandora.studies.digests import of_contents;"
        "print(of_contents('', [tp.Auto(own_code.OptimisticFTRL), own_code.rising, lambda x: x in {'a', 'b', 'c'}]))"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", program], cwd=FIXTURES.parent, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(printed) == 1 and b"compared" not in printed.pop()


def test_a_changed_cutoff_beside_the_file_is_noticed(tmp_path):
    runs = "".join(f"i{r},1,{s},{(3 + 7 * r + 5 * i) % 20 + 1},ok\n" for r in range(9) for i, s in enumerate("ab"))
    names = "instance_id STRING", "repetition NUMERIC", "algorithm STRING", "runtime NUMERIC", "runstatus {ok,timeout}"
    header = "@RELATION runs\n" + "".join(f"@ATTRIBUTE {name}\n" for name in names)
    (tmp_path / "algorithm_runs.arff").write_text(f"{header}@DATA\n{runs}")
    settings = {
        "seeds": 1,
        "policy": "random",
        "data": [{"file": str(tmp_path / "algorithm_runs.arff"), "schedule": True}],
    }
    (tmp_path / "description.txt").write_text("algorithm_cutoff_time: 20\n")
    tp.study(settings, tmp_path / "out")
    (tmp_path / "description.txt").write_text("algorithm_cutoff_time: 15\n")
    with pytest.raises(ValueError, match="what is read from .*algorithm_runs.arff changed"):
        tp.study(settings, tmp_path / "out")


def test_damage_anywhere_in_a_shard_is_found_or_harmless(tmp_path):
    tp.study(PLANTED, tmp_path / "out")
    whole = (shard := tmp_path / "out" / "shards" / "000000.parquet").read_bytes()
    expected, found = json.dumps(read_rows(shard)[0].to_pylist()), 0
    for place in range(0, len(whole), 5):
        shard.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            assert json.dumps(read_rows(shard)[0].to_pylist()) == expected, place
        except ValueError:
            found += 1
    assert found > 100


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table.drop_columns("seed"),
        lambda table: table.set_column(0, "dada", table[0]),
        lambda table: table.set_column(1, "n", table["n"].cast("string")),
        lambda table: table.slice(1),
        lambda table: table.replace_schema_metadata(
            dict.fromkeys(table.schema.metadata, '{"kind": "study", "format": 5}')
        ),
    ],
)
def test_a_shard_with_a_damaged_schema_is_computed_again(tmp_path, damage, caplog):
    expected, shard = rows(tp.study(PLANTED, tmp_path)), tmp_path / "shards" / "000000.parquet"
    (tmp_path / "results.parquet").unlink()
    table = pq.read_table(shard)
    pq.write_table(damage(table).replace_schema_metadata(damage(table).schema.metadata or table.schema.metadata), shard)
    assert rows(tp.study(PLANTED, tmp_path)) == expected
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: os.truncate(path, 99)])
def test_a_lost_summary_is_rebuilt_even_without_shards(tmp_path, lose):
    expected = tp.study(PLANTED, tmp_path).summary
    shutil.rmtree(tmp_path / "shards")
    lose(tmp_path / "summary.parquet")
    tp.study(PLANTED, tmp_path)
    assert pq.read_table(tmp_path / "summary.parquet")["cost"] == expected["cost"]


def test_a_stored_study_with_its_users_code_is_extended_and_watched_from_then_on(tmp_path, caplog):
    """The fixture was written by release 0.4.0."""
    shutil.copytree(FIXTURES / "v4" / "own-code", tmp_path / "copy")
    file = tmp_path / "copy" / "study.toml"
    old = tp.load_study(file.parent / "study").rows.to_pylist()
    file.write_text(file.read_text().replace("seeds = 2", "seeds = 3"))
    new = tp.study(file, file.parent / "study").rows.to_pylist()
    assert set(map(str, old)) < set(map(str, new)) and "takes it to be unchanged" in caplog.text
    del sys.modules["stored_code"]
    (file.parent / "stored_code.py").write_text((file.parent / "stored_code.py").read_text().replace("= 3", "= 30"))
    with pytest.raises(ValueError, match="stored_code:draw changed"):
        tp.study(file, file.parent / "study")
