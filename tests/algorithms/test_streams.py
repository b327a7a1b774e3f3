import math
import sys

import numpy as np
import pytest
import torch
from own_code import Counts, hide, rising
from torch.distributions import Exponential, LogNormal, Uniform

import torchpandora as tp


def test_a_custom_stream_has_its_distribution_and_leaves_torchs_generator_alone():
    before, rates = torch.get_rng_state(), torch.tensor([1.0, 2, 4])
    values = tp.streams.custom(3, 5000, Exponential(rates), instances=6, dtype=torch.float64).tensor()
    assert values.dtype == torch.float64
    assert values.mean((0, 1)).tolist() == pytest.approx([1, 1 / 2, 1 / 4], rel=0.02)
    assert torch.corrcoef(values[..., 0]).triu(1).abs().max() < 0.05
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("draw", [rising, LogNormal(1.0, 1.0)], ids=["function", "distribution"])
def test_a_custom_stream_is_a_function_of_seed_instance_and_round(draw):
    whole = tp.streams.custom(40, 300, draw, instances=70).tensor()
    assert torch.equal(tp.streams.custom(40, 120, draw, instances=35).tensor(), whole[:35, :120])
    assert not torch.equal(tp.streams.custom(40, 300, draw, seed=1).tensor(), whole[0])
    assert len(whole.flatten(1).unique(dim=0)) == 70 and not torch.equal(whole[69, :51], whole[69, 51:102])


def test_play_and_hindsight_see_the_same_rounds_whatever_the_chunks():
    stream = tp.streams.custom(12, 500, Uniform(0, 20), instances=5)
    options = {"shuffle": True, "replicas": 2}
    drawn, held = tp.simulate(stream, memory=3e6, **options), tp.simulate(stream.tensor(), **options)
    assert torch.equal(drawn.cost, held.cost)
    for bound in ("upper", "lower", "playable"):
        torch.testing.assert_close(drawn.regret(bound), held.regret(bound))


def test_a_function_may_ask_which_rounds_and_instances_it_draws():
    def numbered(like, rounds, instances):
        return like + 1e5 * instances[:, None, None] + rounds[:, None]

    values = tp.streams.custom(20, 7000, numbered, instances=3).tensor()
    assert torch.equal(values[..., 0], 1e5 * torch.arange(3)[:, None] + torch.arange(7000))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (3, "must be a function or a torch distribution"),
        (Uniform(torch.zeros(3), 1), r"one for each of 4 boxes, not \[3\]"),
        (lambda like: like[0], "must have shape"),
        (lambda like: like > 0, "must hold real numbers"),
        (lambda like: torch.tensor(np.random.default_rng().random(like.shape)), "does not give the same rounds twice"),
        (lambda like, rounds: like - (rounds == 5)[:, None].int(), r"gave -1 for box 0 in round 6 \(counted from 1\)"),
        (lambda like: like / 0, "gave nan"),
    ],
)
def test_a_bad_distribution_is_refused(draw, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(tp.streams.custom(4, 10, draw))


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_an_adversary_is_shown_the_orders_played_so_far_and_hindsight_what_it_chose(feedback):
    shown, chosen = [], []

    def watched(orders, like):
        shown.append(orders.clone())
        chosen.append(hide(orders, like))
        return chosen[-1]

    result = tp.simulate(tp.streams.reactive(8, 40, watched, instances=3), feedback=feedback, trace=True)
    assert len(shown) == 40
    assert all(torch.equal(orders, result.orders[:, :t].long()) for t, orders in enumerate(shown))
    replayed = tp.simulate(torch.stack(chosen, 1), feedback=feedback)
    assert torch.equal(replayed.cost, result.cost)
    assert torch.equal(replayed.regret(), result.regret())


def test_each_policy_and_replica_meets_an_adversary_of_its_own():
    class Remembers:
        def __init__(self, like):
            self.places = like

        def __call__(self, orders, random):
            self.places += orders[:, -1].argsort(-1) if orders.shape[1] else random.uniform(8)
            return torch.full_like(self.places, math.inf).scatter(1, self.places.argmax(1, keepdim=True), 0.0)

    stream = tp.streams.reactive(8, 60, Remembers)
    for standing in tp.compare(stream, ["greedy", "poisson", Counts], replicas=3):
        alone = tp.simulate(stream, policy=Counts if standing.policy == "Counts" else standing.policy, replicas=3)
        assert torch.equal(standing.result.cost, alone.cost)
        assert torch.equal(standing.result.regret(), alone.regret())
        assert len(alone.cost.unique(dim=0)) > 1


@pytest.mark.slow
def test_hiding_the_useful_boxes_makes_greedy_pay_with_n_and_auto_stay_within_its_factor():
    greedy = []
    for n in (16, 64):
        stream = tp.streams.reactive(n, 1500, hide, instances=2)
        greedy.append(float(tp.simulate(stream, policy="greedy").mean_cost.mean()))
        auto = tp.simulate(stream)
        assert (auto.mean_cost <= 4 * auto.hindsight.lower).all()
    assert greedy[1] > 3 * greedy[0] and greedy[1] > 64 / 3


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: tp.streams.reactive(4, 5, 3), "must be a function or a class"),
        (lambda: tp.hindsight(tp.streams.reactive(4, 5, hide)), "no values until it is played"),
        (lambda: tp.Learner(4)(tp.streams.reactive(4, 5, hide)), "no values until it is played"),
        (lambda: tp.simulate(tp.streams.reactive(4, 5, hide), shuffle=True), "cannot be shuffled"),
        (lambda: tp.simulate(tp.streams.reactive(4, 5, lambda orders: orders)), r"must have shape \[1, 4\]"),
        (lambda: tp.simulate(tp.streams.reactive(4, 5, lambda o, like: like + 2 - o.shape[1])), "-1 .* round 4"),
    ],
)
def test_a_bad_adversary_is_refused(run, cause):
    with pytest.raises(ValueError, match=cause):
        run()


STUDY = """
seeds = 2
n = 8
horizon = [40, 80]
playable = true
policy = ["poisson", "theirs:Counts", "auto+theirs:Counts"]

[[data]]
stream = "custom"
draw = "theirs:rising"

[[data]]
stream = "reactive"
adversary = "theirs:hide"
"""


def test_a_study_names_them_and_its_results_never_import_them(tmp_path, command):
    code = "import own_code\nfrom own_code import hide, rising\nclass Counts(own_code.Counts): pass\n"
    (tmp_path / "theirs.py").write_text(code)
    (tmp_path / "study.toml").write_text(STUDY)
    status, _, error = command("study", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert status == 0, error
    del sys.modules["theirs"]
    study = tp.load_study(tmp_path / "out")
    assert tp.plots.study_regret(study, bound="playable") and tp.plots.study_rates(study)
    assert "theirs" not in sys.modules

    rows = {(row["data"], row["policy"], row["horizon"]): row for row in study.summary.to_pylist()}
    assert len(rows) == 12
    for name, stream in (
        ("custom", tp.streams.custom(8, 40, rising, instances=2)),
        (
            "reactive",
            tp.streams.reactive(8, 40, hide, instances=2),
        ),
    ):
        row, alone = rows[name, "theirs:Counts", 40], tp.simulate(stream, policy=Counts)
        assert row["cost"] == pytest.approx(float(alone.mean_cost.mean()))
        assert row["regret"] == row["playable_regret"] == pytest.approx(float(alone.regret()[:, -1].mean()))

    (tmp_path / "theirs.py").write_text(code.replace("pass", "changed = True"))
    status, _, error = command("study", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert status and "theirs:Counts" in error
    del sys.modules["theirs"]


def test_a_study_takes_the_objects_and_a_seeds_rows_do_not_depend_on_the_batch(tmp_path):
    data = [{"stream": "custom", "draw": [Uniform(0, 5), Uniform(0, 50)]}, {"stream": "reactive", "adversary": hide}]
    config = {"seeds": 3, "n": 6, "horizon": 30, "policy": [Counts, "random"], "data": data}
    together, apart = (tp.study(config | {"batch": size}, tmp_path / str(size)) for size in (64, 1))
    assert together.summary.num_rows == 6
    for name in ("cost", "regret"):
        assert together.summary[name].to_pylist() == apart.summary[name].to_pylist()
