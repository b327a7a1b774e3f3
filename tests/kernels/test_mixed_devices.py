"""Every public path keeps to the rules of a GPU, which is pretended."""

import copy
import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import constraint
from own_code import Counts, OptimisticFTRL, Perturbed, Satisfied, hide, rising
from pretend_gpu import pretend_gpu
from torch.utils._pytree import tree_leaves

import torchpandora as tp
from torchpandora.offline import benchmarks
from torchpandora.offline.lower import certificate, minorants, relaxed_set
from torchpandora.offline.upper import local_search
from torchpandora.simulation import custom
from torchpandora.simulation.custom import _seeded as seeded

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
EXTRAS = {"opening_cost": 1 + RNG.random((6, 6)), "available": RNG.random((6, 6)) < 0.9}
PLAN = tp.Plan([5, 4, 3, 2, 1, 0], [1.0] * 6)
HINTS = {"features": RNG.random((6, 2)), "advice": RNG.random((6, 6))}


@pytest.fixture(params=["torch", pytest.param("triton", marks=pytest.mark.triton)])
def kernels(request, monkeypatch):
    """The back end's name, inside the pretence. The certificate takes only a few steps."""
    if request.param == "triton":
        request.getfixturevalue("simulator")
    monkeypatch.setattr(certificate, "_STEPS", 2)
    monkeypatch.setattr(relaxed_set, "_STEPS", 2)
    monkeypatch.setattr(certificate, "effort_for", lambda batch, *_: minorants.Effort(batch.rounds - 1, 2, 2))
    with pretend_gpu():
        yield request.param


def values(n=6, rounds=6, **options):
    return tp.streams.correlated(n, rounds, device="cuda", **options)


def assert_on_the_gpu(*found):
    tensors = [part for part in tree_leaves(found) if torch.is_tensor(part)]
    assert tensors and all(tensor.device.type == "cuda" for tensor in tensors)


def test_the_pretence_refuses_what_a_gpu_would():
    with pretend_gpu():
        here, there = torch.ones(2), torch.ones(2, device="cuda")
        for fault in (lambda: here + there, lambda: torch.cat([there, here]), lambda: here[there.long()]):
            with pytest.raises(RuntimeError, match="both the CPU and the GPU"):
                fault()
        with pytest.raises(TypeError, match="cannot become an array"):
            there[1:].numpy()
        assert (there[here.long()] * here.sum() + here.to(there)).cpu().numpy().tolist() == [3, 3]


@pytest.mark.parametrize(
    "options",
    [
        EXTRAS | HINTS,
        EXTRAS | HINTS | {"feedback": "bandit", "trace": True},
        {"select": [1, 2] * 3, "policy": "paper", "replicas": 2, "shuffle": True, "checkpoints": 2},
        {"select": constraint("partition", 6).select, "policy": "greedy", "opening_cost": [1, 2, 3, 4, 5, 0]},
        {"select": constraint("graphic", 6).select, "policy": "random"},
        {"against": "non-adaptive"},
        EXTRAS | {"policy": tp.Auto(Perturbed, Satisfied)},
        EXTRAS | {"policy": Perturbed, "feedback": "bandit"},
        EXTRAS | {"policy": OptimisticFTRL, "samples": 20},
        EXTRAS | {"policy": PLAN},
    ],
    ids=["extras", "bandit", "k", "partition", "graphic", "set", "own experts", "own algorithm", "own x", "plan"],
)
def test_a_simulation_and_all_of_its_result(kernels, tmp_path, options):
    result = tp.simulate(values(instances=2), backend=kernels, **options)
    result.export(tmp_path / "rounds.csv")
    assert_on_the_gpu(result.cost, result.order, result.limits, result.x, result.regret(), result.regret("lower"))
    assert_on_the_gpu(dataclasses.asdict(result.hindsight), result.mean_cost, result.unsolvable_rounds)
    assert_on_the_gpu(result.regret("playable"))


def test_streams_of_ones_own(kernels, monkeypatch):
    monkeypatch.setattr(custom, "_seeded", lambda seed, device: seeded(seed, torch.device("cpu")))
    rates = torch.ones(8, device="cuda")
    for stream in (
        tp.streams.custom(8, 6, rising, instances=3, device="cuda"),
        tp.streams.custom(8, 6, torch.distributions.Exponential(rates), device="cuda"),
        tp.streams.reactive(8, 6, hide, instances=2, device="cuda"),
    ):
        assert_on_the_gpu(tp.simulate(stream, policy=Counts, backend=kernels).regret())


@pytest.mark.parametrize("against", ["partially-adaptive", "non-adaptive"])
@pytest.mark.parametrize("kind", ["one", "partition", "linear"])
def test_hindsight_by_search_and_by_highs(kernels, never_enumerate, monkeypatch, kind, against):
    never_enumerate()
    monkeypatch.setattr(local_search, "_HELD_CELLS", 0)
    monkeypatch.setattr(local_search, "_LEAST_SAMPLE", 4)
    options = {"against": against, "backend": kernels, "time_limit": 0.2} | (EXTRAS if kind == "one" else {})
    assert_on_the_gpu(dataclasses.asdict(tp.hindsight(values(), constraint(kind, 6).select, **options)))


def test_hindsight_of_set_cover(kernels, monkeypatch):
    baskets = [[0, 2], [1, 3], [2, 5], [2, 5]]
    for n, select, rounds in (6, 1, 1), (17, 2, 5):
        found = tp.hindsight(tp.Baskets(baskets * rounds, n, device="cuda"), select, time_limit=0, backend=kernels)
        assert_on_the_gpu(dataclasses.asdict(found))
    monkeypatch.setattr(benchmarks, "MANY_BOXES", 20)
    assert_on_the_gpu(dataclasses.asdict(tp.hindsight(tp.Baskets(baskets, 30, device="cuda"), backend=kernels)))


@pytest.mark.parametrize(
    "options", [{"feedback": "bandit"}, {"select": 2}, {"policy": "paper"}, {"against": "non-adaptive"}], ids=str
)
def test_live_searches_with_extras_in_only_some_rounds(kernels, options):
    learner = tp.Learner(list("abcdef"), device="cuda", backend=kernels, **options)
    # After a long past, bandit feedback learns from several searches at once.
    learner(values(rounds=300 if "feedback" in options else 2), available=torch.ones(1, 6))
    for turn, there in enumerate([None, "abcde", "abcdef", "bcdef", "abcdef", None]):
        search = learner.start(available=there and list(there))
        if turn == 3:
            search.skip()
        assert search.drive(lambda name, turn=turn: (1.0, 2.0) if turn == 5 else 1.0).selected
        assert search.cost < math.inf
    assert_on_the_gpu(learner.plan())


def test_a_learner_is_changed_moved_and_stored(kernels, tmp_path):
    learner = tp.Learner(list("abcdef"), feedback="bandit", backend="torch")
    learner.fit(values(rounds=300).tensor().cpu(), available=torch.ones(1, 6))
    moved, early = learner.start(available=list("abcdef")), learner.start(available=list("abc"))
    learner.to("cuda").backend = kernels
    learner.search(lambda name: 0.0, available=list("abcdef")), moved.drive(lambda name: 0.0)
    late = learner.start(available=list("cde"), features=[1, 2], advice=range(6))
    learner.remove_boxes("f").add_boxes("g")
    early.drive(lambda name: 0.0), late.drive(lambda name: (0.0, 3.0))
    learner.save(tmp_path / "learner.pt")
    for other in copy.deepcopy(learner), tp.Learner.load(tmp_path / "learner.pt", device="cuda"):
        assert_on_the_gpu(other(values().tensor().cpu(), **EXTRAS).cost, other(values(), learn=False).cost, other.x)
        assert sorted(other.plan(names=True)[0]) == list("abcdeg")


def test_the_layers(kernels):
    logits, rounds = values(instances=2).tensor().log().requires_grad_(), values(rounds=2).tensor()
    x = tp.sinkhorn(logits, backend=kernels)
    costs = [
        tp.relaxed_cost(x, rounds, select, backend=kernels) for select in (1, [2, 3], constraint("graphic", 6).select)
    ]
    costs.append(tp.relaxed_cost(x, rounds, 2, opening_cost=[1, 2, 3, 4, 5, 6], backend=kernels))
    assert_on_the_gpu(costs, tp.sinkhorn(logits[..., :2], column_sums=[2, 4], backend=kernels))


@pytest.mark.parametrize("terms", [{}, EXTRAS | {"select": [1, 2] * 3}], ids=["plain", "extras"])
def test_the_functions(kernels, terms):
    rounds = values().tensor()
    x, start = tp.sinkhorn(rounds.log().requires_grad_(), start=[0.0] * 6, backend=kernels)
    options, one_box = terms | {"backend": kernels}, {key: terms[key] for key in terms.keys() - {"select"}}
    for rounding in ("poisson", "paper", "kernel", "cumulative"):
        plans = tp.sample_plans(x[None], 20, rounding=rounding, **options)
        assert_on_the_gpu(plans, tp.play(plans, rounds, **options))
    for rounding in ("poisson", "paper"):
        assert_on_the_gpu(tp.expected_cost(x, rounds, samples=20, rounding=rounding, info=True, **options))
    assert_on_the_gpu(start, tp.relaxed_cost(x, rounds, **options), tp.index_cost(rounds, rounds, **one_box))
    assert_on_the_gpu(tp.index_plan(rounds, available=terms.get("available")), tp.fit_plan(rounds, **options))
    assert_on_the_gpu(tp.play(PLAN, rounds, **options), tp.fit_plan(rounds, order=PLAN.order, **options))


@pytest.mark.parametrize("rounding", ["poisson", "paper"])
def test_the_gradient_of_the_expected_cost(kernels, rounding):
    """Autograd would leave the pretence, so its operator is called by hand."""
    rounds, x = values().tensor(), torch.full((6, 6), 1 / 6, device="cuda")
    mean = tp.expected_cost(x, rounds, samples=20, rounding=rounding, backend=kernels)
    costs, seed = torch.arange(1.0, 7, device="cuda")[None], torch.zeros(1, dtype=torch.int64, device="cuda")
    operands = x[None], rounds, seed, costs, None, None, 1, 0, 20, rounding, 1, kernels
    assert_on_the_gpu(torch.ops.torchpandora.expected_cost_gradient(*operands, mean, torch.ones_like(mean)))


def test_comparisons_plots_and_the_adversary(kernels):
    standings = tp.compare(tp.streams.adversarial(5, 6, device="cuda"), ["greedy", "cumulative"], backend=kernels)
    assert_on_the_gpu(standings[0].result.regret())
    result = next(standing.result for standing in standings if standing.policy == "cumulative")
    assert tp.plots.comparison(standings) and tp.plots.heatmap(result) and tp.plots.regret(result)


def test_regret_against_optima_other_runs_and_segments(kernels):
    streams = [getattr(tp.streams, name)(6, 6, instances=2, device="cuda") for name in ("independent", "correlated")]
    for stream in streams:
        best, result = stream.optimum(rounds=8), tp.simulate(stream, backend=kernels, **EXTRAS)
        other = tp.simulate(stream, policy=best, backend=kernels, **EXTRAS)
        assert_on_the_gpu([*best, result.regret(best), result.regret(PLAN), result.regret(other)])
    assert_on_the_gpu([result.regret(bound, segments=[2, 4, 5]) for bound in ("switching", "lower", "playable")])
    assert tp.compare(stream, ["greedy", "random"], shuffle=True, backend=kernels)[0].ci > 0


def test_the_commands(kernels, command, tmp_path):
    np.savetxt(file := tmp_path / "a.csv", RNG.random((12, 4)), delimiter=",", header="a,b,c,d", comments="")
    (tmp_path / "baskets.txt").write_text("a,b\nb\nc,a\nb,d,c\n")
    (tmp_path / "study.toml").write_text(
        'seeds = 2\nhorizon = [4, 8]\nswitching = true\n[[data]]\nfile = "baskets.txt"\n'
        '[[data]]\nstream = "independent"\nn = 4\nreference = "optimum"\n'
        '[[data]]\nstream = "switching"\nn = 4\nperiod = 3\n'
    )
    for line in (
        ("run", file, "--save", tmp_path / "a.pt", "--report", tmp_path / "a.html", "--plan", tmp_path / "plan.csv"),
        ("run", file, "--resume", tmp_path / "a.pt"),
        ("run", tmp_path / "baskets.txt", "--penalty", 2),
        ("compare", tmp_path / "baskets.txt", "--policies", "random,greedy", "--json"),
        ("study", tmp_path / "study.toml", "--out", tmp_path / "out"),
    ):
        status, _, error = command(*line, "--device", "cuda", "--backend", kernels)
        assert status == 0, error
