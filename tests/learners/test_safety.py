"""Input and stored state that once gave a wrong number in silence, and a learner inside a model."""

import copy
import math
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchpandora as tp
from torchpandora.learners import pacing

FIXTURES = Path(__file__).parents[1] / "fixtures"


def values(rounds=60, seed=0):
    return tp.streams.correlated(5, rounds, seed=seed).tensor()


def test_a_series_and_a_mapping_are_matched_by_name():
    row = {"c": 0.0, "a": 9.0, "b": math.inf}
    for given in (pd.Series(row), row, {name: [value] for name, value in row.items()}):
        assert tp.Learner(list("abc"))(given, trace=True).selected.tolist() == [[False, False, True]]
    assert tp.Learner(list("abc"))(pd.Series([0, 9, 9.0]), trace=True).selected.tolist() == [[True, False, False]]
    with pytest.raises(ValueError, match="no box 'z'"):
        tp.Learner(list("abc"))(pd.Series({"a": 1, "b": 1, "z": 1.0}))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ma.masked_equal([[0, 5.0]], 0), "masked"),
        ([np.ma.masked_equal([0, 5.0], 0)], "masked"),
        ([[np.False_, 5.0]], "True or False"),
        ([[False, 5]], "True or False"),
        (pd.DataFrame({"a": [False], "b": [5.0]}), "True or False"),
        (pd.DataFrame({"a": pd.array([None], "Float64"), "b": [5.0]}), "NaN"),
    ],
)
def test_what_is_not_a_value_is_refused(given, cause):
    for call in (tp.simulate, tp.hindsight, tp.Learner(2), lambda data: tp.relaxed_cost(torch.eye(2), data)):
        with pytest.raises(ValueError, match=cause):
            call(given)


def test_values_that_overflow_in_units_of_the_opening_cost_stay_solvable():
    large = torch.tensor([[1e30, 2e30], [3e30, math.inf]])
    assert tp.simulate(large, opening_cost=1e-9).cost.tolist() == pytest.approx([1e30, 3e30])
    assert float(tp.simulate(large[:1] * 1.5e8, select=2).cost) == pytest.approx(4.5e38)
    assert float(tp.hindsight(large, opening_cost=1e-9).upper) == pytest.approx(2e30)
    for learner, given in ((tp.Learner(2, opening_cost=1e-9), large), (tp.Learner(2), large.double() * 1e20)):
        with pytest.raises(ValueError, match="use float64"):
            learner(given)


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


@pytest.mark.parametrize(
    "options", [{}, {"feedback": "bandit"}, {"policy": "paper"}, {"against": "non-adaptive"}], ids=str
)
def test_it_can_play_without_learning_and_eval_alone_does_not(options):
    learner = tp.Learner(5, **options).fit(values(300)).eval()
    before, new = learner.state_dict()["_extra_state"], values(300)
    played = learner(new, learn=False)
    learner.learn, asked = False, []
    assert torch.equal(learner(new).cost, played.cost)
    assert learner.search(lambda box: asked.append(box) or new[0, box]).cost == played.cost[0]
    assert (len(asked), played.explored.any(), learner.state_dict()["_extra_state"]) == (
        played.opened[0],
        False,
        before,
    )
    assert played.cost.mean() < 1.25 * tp.simulate(new, **options).mean_cost
    learner(new, learn=True)
    assert learner.rounds == 600


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.learner = torch.nn.Linear(5, 1), tp.Learner(5)

    def forward(self, rows):
        return self.layer(rows).sum() * self.learner(rows).cost.sum()


@pytest.mark.parametrize(
    "options", [{}, {"use_buffers": True}, {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn()}], ids=range(3)
)
def test_an_averaged_model_follows_its_learner(options):
    averaged = AveragedModel(model := Model(), **options)
    for seed in range(3):
        model(values(seed=seed))
        averaged.update_parameters(model)
    assert averaged.module.learner.rounds == 180
    assert torch.equal(averaged.module.learner(values()).cost, model.learner(values()).cost)
    assert model.learner.rounds == 240


def test_loading_a_model_that_had_no_learner():
    model = Model()
    model(values())
    state = {key: part for key, part in Model().state_dict().items() if key.startswith("layer")}
    assert "learner._extra_state" in model.load_state_dict(state, strict=False).missing_keys
    with pytest.raises(RuntimeError, match="Missing key"):
        model.load_state_dict(state)
    assert model.learner.rounds == 60


RANK = """
import sys, torch, torch.distributed as dist, torchpandora as tp
sys.path.insert(0, sys.argv[3])
from test_safety import Model, values
rank = int(sys.argv[1])
dist.init_process_group("gloo", init_method="file://" + sys.argv[2], rank=rank, world_size=2)
model, alone = Model(), tp.Learner(5)
for learner in (model.learner, alone):
    learner.fit(values(9 + 40 * rank, rank))
parallel = torch.nn.parallel.DistributedDataParallel(model)
for step in range(3):
    parallel(rows := values(5 + 30 * rank, 10 * rank + step)).backward()
    alone(rows)
assert model.learner.state_dict()["_extra_state"] == alone.state_dict()["_extra_state"]
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_under_ddp_each_rank_keeps_its_own_learner(tmp_path):
    arguments, environment = (tmp_path / "store", Path(__file__).parent), os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [subprocess.Popen([sys.executable, "-c", RANK, rank, *arguments], env=environment) for rank in "01"]
    assert [rank.wait(300) for rank in ranks] == [0, 0]


def test_slow_stretches_are_shortened_so_that_ctrl_c_is_heard(monkeypatch):
    clock = [1.0]
    monkeypatch.setattr(pacing.time, "perf_counter", lambda: clock[0])
    pacer = pacing.Pacer(
        tp.Learner(21, select=tp.GraphicMatroid([(u, v) for u in range(7) for v in range(u)])).strategy, 1, False, 1e9
    )
    assert pacer.next_length() < pacer.most / 4
    clock[0] += pacer.length * 0.002
    assert 100 < pacer.next_length() < 500
