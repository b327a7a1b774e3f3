"""Stored learners of every format open, and go on."""

import copy
import hashlib
from pathlib import Path

import pytest
import torch

import torchpandora as tp
from torchpandora.learners import auto
from torchpandora.learners.storage import editions

FIXTURES = Path(__file__).parents[2] / "fixtures"


def same_state(a, b):
    return a.keys() == b.keys() and all(torch.equal(v, b[k]) if torch.is_tensor(v) else v == b[k] for k, v in a.items())


def _scaled(part):
    """With every real constant changed, however deep it lies."""
    if isinstance(part, tuple):
        return getattr(type(part), "_make", tuple)(map(_scaled, part))
    return 0.37 * part if isinstance(part, float) else part


@pytest.fixture(params=[False, True], ids=["as released", "retuned"])
def retuned(request, monkeypatch):
    if request.param:
        values = tp.streams.correlated(5, 60).tensor()
        before = [tp.simulate(values, policy=policy).cost for policy in ("auto", "paper")]
        monkeypatch.setattr(auto, "EDITION", _scaled(auto.EDITION))
        for policy, cost in zip(("auto", "paper"), before, strict=True):
            assert not torch.equal(tp.simulate(values, policy=policy).cost, cost)


def test_todays_edition_is_frozen():
    """After a change to `auto`, raise its number and add its table: see `storage/editions.py`."""
    assert editions.frozen(auto.EDITION.number) == auto.EDITION


def test_a_released_table_never_changes():
    folder = Path(editions.__file__).with_name("tables")
    for number, digest in {1: "1a3d8fdc26f4", 2: "8c471402799d", 3: "963499b44a21", 4: "95552fe36518"}.items():
        assert hashlib.sha256((folder / f"{number}.json").read_text().encode()).hexdigest().startswith(digest)


def test_an_edition_from_a_later_release_is_refused():
    state = tp.Learner(3).state_dict()
    state["_extra_state"]["edition"] = 99
    with pytest.raises(ValueError, match="edition 99.*upgrade"):
        tp.Learner(3).load_state_dict(state)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/*.pt")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_learners_of_every_format_open_whole_and_go_on(path, retuned):
    learner, expected = tp.Learner.load(path), torch.load(path.parent / "expected.tensors", weights_only=True)
    assert (learner.rounds, learner.names) == (40, list("abcde"))
    assert learner.plan()[0].tolist() == expected[f"{path.stem} order"].tolist()
    assert torch.allclose(learner(expected["values"]).cost, expected[f"{path.stem} cost"])


@pytest.mark.parametrize(
    ("folder", "slots", "candidates"),
    [("v1-wide", "all", 8), ("v2", "auto", 6), ("v3", "auto", 7), ("v4", "auto", 7), ("v5", "auto", 7)],
)
def test_a_stored_state_brings_its_slots_and_its_candidates(folder, slots, candidates, retuned):
    expected, state = (torch.load(FIXTURES / folder / name) for name in ("expected.tensors", "wide.state"))
    before = copy.deepcopy(state)
    for _ in range(2):  # as it was stored, then as this release stores it again
        model = torch.nn.Sequential(tp.Learner(40))
        model.load_state_dict({f"0.{key}": value for key, value in state.items()})
        assert same_state(state, before)
        state = before = copy.deepcopy(model[0].state_dict())
        assert (state["_extra_state"]["options"]["slots"], len(model[0].candidates)) == (slots, candidates)
        assert torch.allclose(model[0].x[:, ::13], expected["wide x"], atol=1e-6)
        assert torch.equal(model(expected["wide values"]).cost, expected["wide cost"])


def test_a_back_end_that_cannot_run_here_does_not_stop_a_learner_from_loading(tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    state = tp.Learner(7).state_dict()
    state["_extra_state"]["settings"] = {"backend": "triton"}
    torch.save(state, tmp_path / "learner.pt")
    assert tp.Learner.load(tmp_path / "learner.pt").backend == "auto"
    assert tp.Learner.load(FIXTURES / "v4" / "ogd.pt").backend == "torch"
