"""A damaged learner is refused."""

import copy
import math
import os
import random
from pathlib import Path

import pytest
import torch

import torchpandora as tp

FIXTURES = Path(__file__).parents[2] / "fixtures"


def values(rounds=60, seed=0):
    return tp.streams.correlated(5, rounds, seed=seed).tensor()


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_damaged_checkpoint_is_refused_every_time(feedback, tmp_path):
    tp.Learner(5, feedback=feedback).fit(values()).save(path := tmp_path / "l.pt")
    whole, rng = path.read_bytes(), random.Random(0)
    places = [*rng.sample(range(len(whole)), 300), *range(4), *range(len(whole) - 110, len(whole))]
    flipped = (whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :] for at in places)
    for damaged in (*flipped, whole[:-84], whole[:-1], whole + b"\0"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            tp.Learner.load(path)


@pytest.mark.parametrize("name", ["v1/auto.pt", "v2/bandit-k.pt"])
def test_an_older_checkpoint_that_is_damaged_is_refused_or_unchanged(name, tmp_path):
    whole, rng, refused = (FIXTURES / name).read_bytes(), random.Random(0), 0
    expected = tp.Learner.load(FIXTURES / name)(values(9)).cost
    for at in rng.sample(range(len(whole)), 60):
        (tmp_path / "l.pt").write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :])
        try:
            assert torch.equal(tp.Learner.load(tmp_path / "l.pt")(values(9)).cost, expected)
        except ValueError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("name", ["v1/auto.pt", "v2/bandit-k.pt", "v2/non-adaptive.pt", "v3/extras-bandit.pt"])
def test_a_state_out_of_range_never_reaches_a_kernel(name):
    learner, stored = tp.Learner.load(FIXTURES / name), torch.load(FIXTURES / name)
    stored["_extra_state"]["checksum"] = None
    expected = copy.deepcopy(learner)(values(9)).cost
    for key, part in stored.items():
        if torch.is_tensor(part) and part.numel():
            bad = [part[..., None], part[:0], part.int() if part.is_floating_point() else part.double()]
            if key.endswith((".order", ".needs", ".count", ".best")):
                bad += [torch.full_like(part, 10**6), torch.full_like(part, -1)]
            elif part.is_floating_point() and not key.endswith(".features"):
                bad.append(torch.full_like(part, math.nan))
            # Format 1 kept some things more than once, and reads the last copy.
            for damaged in (
                () if "v1" in name and key.endswith(("rows", "needs", "count", "greedy.limits", "scalings")) else bad
            ):
                with pytest.raises(ValueError, match="damaged"):
                    learner.load_state_dict(stored | {key: damaged})
    assert torch.equal(learner(values(9)).cost, expected)


def test_a_state_dict_is_a_copy_with_a_checksum():
    learner = tp.Learner(5).fit(values())
    state = learner.state_dict()
    expected = learner(values(20, 1)).cost
    learner.load_state_dict(state)
    assert torch.equal(learner(values(20, 1)).cost, expected)
    state["strategy.ensemble.stop.costs"][0, 0] += 1
    with pytest.raises(ValueError, match="checksum"):
        learner.load_state_dict(state)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_saving_keeps_a_files_permissions(tmp_path):
    (tmp_path / "l.pt").touch(0o640)
    tp.Learner(2).save(tmp_path / "l.pt")
    assert (tmp_path / "l.pt").stat().st_mode & 0o777 == 0o640
