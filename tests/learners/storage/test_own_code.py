"""A user's code is saved whole, or not at all."""

import fractions
from unittest import mock

import pytest
import torch
from own_code import Counts

import torchpandora as tp
from torchpandora.learners import policies
from torchpandora.learners.proposer import Candidate, Entry, Proposal, Proposer, member, policy
from torchpandora_kernels.arguments import Plan

VALUES = tp.streams.correlated(5, 40).tensor()


class Remembers(tp.Algorithm):
    def __init__(self, like):
        super().__init__()
        self.register_buffer("past", like[:, None][:, :0])
        self.register_buffer("last", None)
        self.register_buffer("first_time", torch.ones_like(like))
        self.inner = torch.nn.Linear(1, 1)

    def order(self):
        scores = self.past.nansum(1) + (0 if self.last is None else self.last.nan_to_num() + self.inner.wins)
        return (scores if self.first_time is None else scores - torch.arange(5)).argsort(dim=-1, stable=True)

    def update(self, values):
        self.past, self.last, self.first_time = torch.cat([self.past, values[:, None]], 1), values.double() / 3, None
        self.inner.register_buffer("wins", getattr(self.inner, "wins", 0) + (values < 9))


@pytest.mark.parametrize("own", [Remembers, tp.Auto(Remembers)], ids=str)
@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("rounds", [0, 20])
def test_buffers_that_grow_start_as_none_or_come_late_load_as_they_were(own, feedback, rounds, tmp_path):
    learner = tp.Learner(5, policy=own, feedback=feedback)
    for row in VALUES[:rounds]:
        learner(row)
    draws = torch.get_rng_state()
    learner.save(tmp_path / "learner.pt")
    assert torch.equal(draws, torch.get_rng_state())
    again = tp.Learner.load(tmp_path / "learner.pt", policy=own)
    assert again.get_extra_state() == learner.get_extra_state()
    assert again.state_dict()["_extra_state"]["checksum"] == learner.state_dict()["_extra_state"]["checksum"]
    assert torch.equal(again(VALUES[20:]).cost, learner(VALUES[20:]).cost)


class Noting(Counts):
    note = None

    def get_extra_state(self):
        return {"note": self.note}

    def set_extra_state(self, state):
        self.note = state["note"]


def test_save_never_replaces_a_file_with_one_that_would_not_load(tmp_path):
    path, learner = tmp_path / "learner.pt", tp.Learner(5, policy=tp.Auto(Noting)).fit(VALUES)
    ensemble = learner.strategy.ensemble
    ensemble.experts["own-0"].algorithm.note = [1, "plain"]
    learner.save(path)
    good = path.read_bytes()
    assert tp.Learner.load(path, policy=tp.Auto(Noting)).strategy.ensemble.experts["own-0"].algorithm.note[1] == "plain"
    ensemble.history.count += 1
    with pytest.raises(ValueError, match="would not load again.*history"):
        learner.save(path)
    ensemble.experts["own-0"].algorithm.note = fractions.Fraction(1, 3)
    with pytest.raises(ValueError, match="would not load again.*plain data"):
        learner.save(path)
    assert path.read_bytes() == good and [*tmp_path.iterdir()] == [path]


class ByWins(Proposer):
    """A released program's expert, with a buffer of each kind."""

    def __init__(self, like):
        super().__init__()
        self.register_buffer("wins", torch.zeros_like(like))
        self.register_buffer("pairs", -torch.ones(*like.shape, like.shape[1]))
        self.register_buffer("order", like.argsort(dim=-1, stable=True).flip(-1))
        self.register_buffer("seen", torch.zeros(len(like)))

    def propose(self, stretch, history):
        won = (stretch.values == stretch.values.amin(-1, keepdim=True)) & stretch.usable[..., None]
        before = self.wins[:, None] + won.cumsum(1) - won.int()
        self.wins += won.sum(1)
        if not stretch.peek:
            self.seen += stretch.rounds
            self.pairs -= stretch.charges.mean() * stretch.planned.mean() * stretch.foreseen.mean() * stretch.rounds
        return Proposal([Plan(before.argsort(dim=-1, descending=True, stable=True).int()[:, :, None])])


@pytest.fixture
def registered():
    with mock.patch.dict(policies.REGISTERED), mock.patch.dict(policies.ADDED):

        @policy("by-wins")
        @member("by-wins", place=35)
        def entry(context):
            return Entry(ByWins(context.like), [Candidate("by-wins", "learned", doubt=context.likely)])

        yield


@pytest.mark.parametrize("name", ["auto", "by-wins"])
def test_a_proposer_outlives_a_change_of_boxes_and_being_saved(registered, name, tmp_path):
    learner = tp.Learner(list("abcde"), policy=name).fit(VALUES)
    learner.plan()
    learner.remove_boxes("b").add_boxes(["f", "g"]).save(tmp_path / "learner.pt")
    again = tp.Learner.load(tmp_path / "learner.pt")
    expert = again.strategy.ensemble.experts["by-wins"]
    wins = torch.bincount(VALUES.argmin(-1), minlength=5)[[0, 2, 3, 4]]
    assert expert.wins.tolist() == [[*wins.tolist(), 0, 0]]
    assert (expert.order.tolist(), expert.seen.tolist()) == ([[3, 2, 1, 0, 4, 5]], [40])
    assert expert.pairs[0, 0].tolist() == [-41] * 4 + [-1] * 2
    values = tp.streams.correlated(6, 30).tensor()
    assert [again.search(dict(zip("acdefg", row.tolist(), strict=True)).get).cost for row in values] == learner(
        values
    ).cost.tolist()


@pytest.mark.parametrize(("spoil", "cause"), [(lambda o: 10**6 * o, "every box once"), (lambda o: o[..., 1:], "shape")])
def test_a_proposers_bad_order_reaches_no_kernel(registered, monkeypatch, spoil, cause):
    honest = ByWins.propose
    monkeypatch.setattr(ByWins, "propose", lambda *args: Proposal([Plan(spoil(honest(*args).plans[0].order))]))
    with pytest.raises(ValueError, match=cause):
        tp.simulate(VALUES)
