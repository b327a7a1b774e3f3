"""Instances that share a vector or a warp get what they would get alone."""

import math

import pytest
import torch

import torchpandora as tp
from torchpandora.problem import stretch
from torchpandora_kernels.cpu.learners import ftrl

FIELDS = "cost", "opened", "scenario_aware_cost", "relaxed_cost", "x", "candidate", "orders"
SLOW = pytest.mark.slow
TRITON = pytest.mark.parametrize("backend", ["triton"], indirect=True)


def data(n, rounds, instances, cover=False, dtype=torch.float64):
    """Each instance meets rounds that teach nothing at other times than its neighbours do."""
    values = tp.streams.correlated(n, rounds, instances=instances, cover=cover, dtype=dtype).tensor()
    unsolvable = torch.rand(instances, rounds, generator=torch.Generator().manual_seed(0)) < 0.1
    return values.masked_fill(unsolvable[..., None], math.inf)


def assert_close(ours, theirs, **tolerances):
    for field in FIELDS:
        if getattr(theirs, field) is not None:
            found, expected = getattr(ours, field).cpu(), getattr(theirs, field).cpu()
            torch.testing.assert_close(found, expected, equal_nan=True, msg=field, **tolerances)


@pytest.fixture
def abreast(monkeypatch):
    """How many instances each call of the CPU kernel has put side by side."""
    counts, follow = [], ftrl.follow_abreast
    monkeypatch.setattr(
        ftrl, "follow_abreast", lambda chosen, *rest: counts.append(len(chosen)) or follow(chosen, *rest)
    )
    return counts


@pytest.mark.parametrize(("n", "cover"), [(2, False), (7, True), (7, False), (16, False), (29, False)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"policy": "poisson", "samples": 3},
        {"policy": "paper", "samples": 2, "trace": True},
        {"policy": "kernel"},
        {"feedback": "bandit", "interval": 2, "trace": True},
    ],
    ids=str,
)
def test_instances_side_by_side_agree_with_torch(abreast, n, cover, options):
    """They fill one vector and a part of another."""
    values = data(n, 12, 37, cover)
    ours, theirs = (tp.simulate(values, backend=name, tol=1e-10, **options) for name in ("numba", "torch"))
    assert set(abreast) == {21}
    assert_close(ours, theirs, rtol=1e-6, atol=1e-6)


def test_in_blocks_they_agree_with_an_instance_to_a_vector(abreast, monkeypatch):
    values = data(9, 1000, 20)
    ours = tp.simulate(values, tol=1e-11)
    monkeypatch.setattr(stretch, "_ALONE", 20)
    assert_close(ours, tp.simulate(values, tol=1e-11), rtol=1e-6, atol=1e-6)
    assert abreast and 0 < (ours.sweeps[16:, -200:] > 0).float().mean() < 0.2


@pytest.mark.parametrize("options", [{}, {"step_size": 30.0}], ids=str)
def test_side_by_side_in_float32_x_is_doubly_stochastic(abreast, options):
    """So large a step leaves a permutation, and must leave it again when the data switches."""
    values = tp.streams.switching(12, 300, period=100, instances=32).tensor()
    result = tp.simulate(values, policy="poisson", **options)
    assert abreast and result.residual.max() <= 1e-3
    for axis in (-1, -2):
        assert (result.x.sum(axis) - 1).abs().max() <= 1.01e-3


@pytest.mark.parametrize(
    "options", [{}, {"policy": "poisson"}, pytest.param({"feedback": "bandit"}, marks=SLOW)], ids=str
)
def test_on_a_cpu_no_result_depends_on_the_batch_the_memory_or_the_threads(options):
    values = data(8, 300, 70, dtype=torch.float32)
    whole = tp.simulate(values, **options)
    for count, memory in (5, None), (19, None), (70, 400_000), (70, 3_000_000):
        part = tp.simulate(values[:count], memory=memory, **options)
        assert torch.equal(part.cost, whole.cost[:count]) and torch.equal(part.x, whole.x[:count])
    learner = tp.Learner(8, batch_shape=(70,), **options)
    torch.set_num_threads(3)
    try:
        pieces = [learner(some).cost for some in values.split(77, 1)]
    finally:
        torch.set_num_threads(1)
    if "feedback" not in options:  # a simulation knows its horizon, and so may explore otherwise
        assert torch.equal(torch.cat(pieces, 1), whole.cost)


def test_a_studys_rows_do_not_depend_on_how_its_seeds_were_added(tmp_path, abreast):
    config = {"n": 8, "horizon": 200, "policy": ["poisson"], "data": [{"stream": "correlated"}]}
    for seeds in (3, 18, 40):
        extended = tp.study(config | {"seeds": seeds}, tmp_path / "extended")
    at_once = tp.study(config | {"seeds": 40}, tmp_path / "at once")
    assert extended.rows.sort_by("seed")["cost"] == at_once.rows.sort_by("seed")["cost"]
    assert {2, 22, 24} <= set(abreast)


@SLOW
@TRITON
@pytest.mark.parametrize("n", [6, 13])
def test_groups_agree_with_torch(backend, device, compiled, n):
    values = data(n, 14, 19)
    for options in ({}, {"policy": "paper", "trace": True}):
        ours = tp.simulate(values.to(device), backend=backend, tol=1e-10, **options)
        assert ours.backend == "triton"
        assert_close(ours, tp.simulate(values, backend="torch", tol=1e-10, **options), rtol=1e-6, atol=1e-6)


@TRITON
@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"feedback": "bandit"}, {"policy": "poisson", "step_size": 30.0}], ids=str)
def test_no_member_of_a_group_depends_on_its_neighbours(backend, device, compiled, options):
    values = data(8, 300, 18, dtype=torch.float32).to(device)
    others = torch.cat([values[:3], values[3:].flip(1) * 3])
    whole = tp.simulate(values, backend=backend, **options)
    for changed in (tp.simulate(own, backend=backend, **options) for own in (others, values[:3])):
        assert torch.equal(changed.cost[:3], whole.cost[:3]) and torch.equal(changed.x[:3], whole.x[:3])
    assert torch.equal(tp.simulate(values, backend=backend, memory=500_000, **options).cost, whole.cost)


@TRITON
@pytest.mark.slow
def test_a_matrix_in_tiles_agrees_with_the_cpu(backend, device, compiled):
    values = data(600, 4, 1)
    ours, theirs = (
        tp.simulate(own, backend=name, tol=1e-10) for own, name in ((values.to(device), backend), (values, "numba"))
    )
    assert ours.backend == "triton"
    assert_close(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)
@pytest.mark.parametrize("policy", ["weitzman", "weitzman-conditional"])
def test_reservation_values_that_start_from_a_sample(backend, device, compiled, policy):
    """The sample is the first rounds, and misleads: there one box is never finite, and another always 0."""
    values = data(6, 700, 2)
    values[:, :60, 0], values[:, :60, 1] = math.inf, 0
    ours, theirs = (
        tp.simulate(own, policy=policy, backend=name) for own, name in ((values.to(device), backend), (values, "torch"))
    )
    torch.testing.assert_close((ours.limits.cpu(), ours.cost.cpu()), (theirs.limits, theirs.cost))
