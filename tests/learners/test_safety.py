"""Input and stored state that once gave a wrong number in silence, and a learner inside a model."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchpandora as tp


def values(rounds=60, seed=0):
    return tp.streams.correlated(5, rounds, seed=seed).tensor()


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
