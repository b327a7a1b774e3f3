"""A learner inside `torch.compile` and `inference_mode`."""

import copy

import pytest
import torch

import torchpandora as tp

VALUES = tp.streams.correlated(6, 60).tensor()
EXTRAS = {"features": VALUES[:, :2].log1p(), "opening_cost": VALUES.flip(0).sqrt(), "available": VALUES < 99}


def play(learner, some):
    return learner(VALUES[some], **{name: part[some] for name, part in EXTRAS.items()}).cost


class Model(torch.nn.Module):
    def __init__(self, feedback):
        super().__init__()
        self.learner = tp.Learner(6, feedback=feedback)

    def forward(self, values):
        cost = self.learner(values * 2, features=values[:, :2] + 1).cost
        search = self.learner.search(values[0].tolist().__getitem__)
        return cost / 2 + self.learner.plan().limits[0] + search.cost + self.learner.rounds


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_inside_a_compiled_model_it_gives_the_costs_that_it_gives_outside(feedback):
    torch.compiler.reset()
    inside, outside = torch.compile(Model(feedback), backend="aot_eager"), Model(feedback)
    for values in VALUES.split(20):
        assert torch.equal(inside(values), outside(values))


def test_it_can_be_compiled_by_itself():
    compiled, plain = torch.compile(tp.Learner(6), backend="aot_eager"), tp.Learner(6)
    for values in VALUES.split(20):
        assert torch.equal(compiled(values).cost, plain(values).cost)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("step", ["call", "frozen", "live", "copy", "load", "make", "move", "boxes"])
def test_nothing_done_in_inference_mode_breaks_a_later_call(feedback, step, tmp_path):
    def run(mode):
        learner = tp.Learner(list("abcdef"), feedback=feedback).fit(VALUES[:9])
        learner.save(tmp_path / "learner.pt")
        with mode:
            learner = {
                "call": lambda: (play(learner, slice(20)), learner)[1],
                "frozen": lambda: (learner(VALUES, learn=False, **EXTRAS), learner)[1],
                "live": lambda: (learner.search(lambda box: (3.0, 2.0), features=[1, 2]), learner)[1],
                "copy": lambda: copy.deepcopy(learner),
                "load": lambda: tp.Learner.load(tmp_path / "learner.pt"),
                "make": lambda: tp.Learner(6, feedback=feedback),
                "move": learner.double,
                "boxes": lambda: learner.remove_boxes("f").add_boxes("g"),
            }[step]()
        return play(learner, slice(20, None))

    assert torch.equal(run(torch.inference_mode()), run(torch.no_grad()))
