"""Each set of kernels agrees with the torch definitions."""

import math

import numpy as np
import pytest
import torch
from oracles import constraint

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.learners.experts.fitted import history

FIELDS = (
    "cost",
    "spent",
    "cost_stderr",
    "opened",
    "scenario_aware_cost",
    "relaxed_cost",
    "x",
    "limits",
    "candidate",
    "orders",
)
SLOW = pytest.mark.slow
KERNELS = pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)
# For a test whose options need many Triton programs that no quick test compiles.
MANY_KERNELS = pytest.mark.parametrize("backend", ["numba", pytest.param("triton", marks=SLOW)], indirect=True)


def assert_same(values, backend, device, ran_on=None, **options):
    ours = tp.simulate(values.to(device), backend=backend, tol=1e-10, **options)
    theirs = tp.simulate(values, backend="torch", tol=1e-10, **options)
    assert (ours.backend, theirs.backend) == (ran_on or backend, "torch")
    assert torch.equal(ours.order.cpu(), theirs.order)
    for field in FIELDS:
        if getattr(theirs, field) is not None:
            found, expected = getattr(ours, field).cpu(), getattr(theirs, field)
            torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6, equal_nan=True, msg=field)
    return ours


def data(n, rounds, cover, instances=2):
    """One instance starts with rounds that teach nothing, and both meet one later."""
    values = tp.streams.correlated(n, rounds, instances=instances, cover=cover, dtype=torch.float64).tensor()
    values[:, 3:4] = values[1:, :2] = math.inf
    return values


def length(backend, request, rounds):
    return 6 if backend == "triton" and request.config.getoption("--interpreter") else rounds


def parts(n):
    return tp.PartitionMatroid([box % 3 for box in range(n)], [2, 1, 0])


@MANY_KERNELS
@pytest.mark.parametrize(
    ("n", "cover"),
    [
        (1, False),
        (3, True),
        (16, False),
        (23, False),
        (23, True),
        *[pytest.param(70, cover, marks=SLOW) for cover in (True, False)],
    ],
)
def test_poisson_rounds(backend, device, request, n, cover):
    assert_same(data(n, length(backend, request, 30), cover), backend, device, policy="poisson", samples=3)


@MANY_KERNELS
@pytest.mark.parametrize("policy", ["auto", "poisson", "paper", "kernel", "random"])
@pytest.mark.parametrize(("select", "feedback"), [(1, "full"), (3, "full"), (1, "bandit")])
def test_samples_along_the_lanes(backend, device, compiled, policy, select, feedback):
    """They fill some vectors and a part of another."""
    options = {"policy": policy, "select": select, "feedback": feedback, "samples": 75, "trace": True}
    assert_same(data(9, 8, select > 1), backend, device, **options)


@MANY_KERNELS
@pytest.mark.filterwarnings("ignore:torchpandora has no GPU kernel")
@pytest.mark.parametrize("policy", tp.POLICIES)
@pytest.mark.parametrize(("select", "cover"), [(1, False), (1, True), (3, True)])
def test_every_policy(backend, device, request, policy, select, cover):
    ran_on = "torch" if (policy, backend) == ("ogd", "triton") else backend
    values = data(19, length(backend, request, 24), cover)
    assert_same(values, backend, device, ran_on, policy=policy, select=select, samples=2)


@KERNELS
@pytest.mark.parametrize("n", [19, pytest.param(70, marks=SLOW)])
@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("kind", ["one", *[pytest.param(kind, marks=SLOW) for kind in ("k", "varying", "partition")]])
def test_the_default_policy(backend, device, request, n, feedback, kind):
    rounds = length(backend, request, 24 if feedback == "full" else 70)
    select = {"one": 1, "k": 3, "varying": [1 + r % 3 for r in range(rounds)], "partition": parts(n)}[kind]
    values, interval = data(n, rounds, kind != "one"), 3 if feedback == "bandit" else None
    assert_same(values, backend, device, select=select, feedback=feedback, interval=interval, trace=n < 32)


@MANY_KERNELS
@pytest.mark.parametrize("start", [120, 2036])
@pytest.mark.parametrize("select", [1, 3])
def test_the_default_policy_in_blocks(backend, device, compiled, start, select):
    """From where blocks begin, and from the middle of one of the longest."""
    values, options = data(19, start + 24, select > 1), {"select": select, "batch_shape": (2,), "tol": 1e-10}
    state = tp.Learner(19, dtype=values.dtype, **options).fit(values[:, :start]).state_dict()
    found = []
    for name, place in (backend, device), ("torch", "cpu"):
        learner = tp.Learner(19, dtype=values.dtype, backend=name, device=place, **options)
        learner.load_state_dict(state)
        played = learner(values[:, start:].to(place))
        found.append([part.cpu() for part in (played.cost, played.relaxed_cost, played.sweeps > 0, learner.x)])
        found[-1].append(learner.strategy.ensemble.stop.costs.cpu())
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)
    assert 0 < found[0][2].sum() < found[0][2].numel()


@MANY_KERNELS
@pytest.mark.parametrize("costs", ["fixed", "varying"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"feedback": "bandit", "interval": 2},
        pytest.param({"select": 2}, marks=SLOW),
        pytest.param({"select": parts(13)}, marks=SLOW),
        {"policy": "poisson", "samples": 2},
    ],
    ids=str,
)
def test_unequal_costs_absent_boxes_and_advice(backend, device, request, costs, options):
    values, rng = data(13, length(backend, request, 12), "select" in options), np.random.default_rng(0)
    given = {"opening_cost": 2 ** rng.uniform(-1.5, 1.5, 13)}
    if costs == "varying":
        given = {"opening_cost": given["opening_cost"] * rng.uniform(0, 2, values.shape)}
        given |= {"available": rng.random(values.shape) < 0.8}
        given |= {} if "policy" in options else {"advice": rng.random(values.shape)}
    assert_same(values, backend, device, trace="policy" not in options, **given, **options)


@MANY_KERNELS
@pytest.mark.parametrize("n", [11, pytest.param(70, marks=SLOW)])
@pytest.mark.parametrize("options", [{"policy": "neighbours"}, {"feedback": "bandit", "select": 2}], ids=str)
def test_costs_that_vary_with_features(backend, device, compiled, n, options):
    values, rng = data(n, 36, True), np.random.default_rng(0)
    given = {"opening_cost": rng.lognormal(0, 1, values.shape), "available": rng.random(values.shape) < 0.9}
    ours = assert_same(values, backend, device, features=rng.random((36, 3)), trace=True, **given, **options)
    assert ours.operations["weighted_greedy" if "policy" in options else "count_spending"] == backend


@KERNELS
@pytest.mark.parametrize("n", [19, pytest.param(70, marks=SLOW)])
@pytest.mark.parametrize("kind", ["k", "partition"])
def test_the_relaxation_of_many_boxes_with_values_keeps_its_gap(backend, device, compiled, n, kind):
    # Solvers that stop at a gap may return different subgradients, so each round is checked at the kernel's own x.
    select, values = 3 if kind == "k" else parts(n), data(n, 6, False, 1)[0]
    learner = tp.Learner(
        n, select=select, policy="poisson", backend=backend, dtype=values.dtype, device=device, tol=1e-9
    )
    for row in values[values.isfinite().all(-1)]:
        twin = tp.Learner(n, select=select, policy="poisson", backend="torch", dtype=values.dtype, tol=1e-9)
        twin.load_state_dict(learner.state_dict())
        ours, theirs = learner(row), twin(row)
        assert ours.relaxed_cost.item() - ours.gap.item() <= theirs.relaxed_cost.item() + 1e-6
        assert theirs.relaxed_cost.item() - theirs.gap.item() <= ours.relaxed_cost.item() + 1e-6
        assert ours.gap <= 0.01 * ours.relaxed_cost


@MANY_KERNELS
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("policy", ["greedy", "weitzman-conditional"])
def test_history_once_its_window_wraps(backend, device, compiled, policy, varying, monkeypatch):
    monkeypatch.setitem(history.WINDOWS, "useful", 16)
    monkeypatch.setitem(history.WINDOWS, "values", 16)
    values = data(7, 70, False)
    monkeypatch.setitem(history.WINDOWS, "costs", 8)
    options = {
        "policy": policy,
        "select": 2,
        "opening_cost": np.random.default_rng(0).random((70, 7)) if varying else 1,
    }
    whole = assert_same(values, backend, device, **options)
    assert torch.equal(assert_same(values, backend, device, memory=20_000, **options).cost, whole.cost)


@pytest.mark.parametrize("policy", ["auto", "greedy", "weitzman-conditional", "poisson"])
@pytest.mark.parametrize("cover", [False, True])
def test_the_sorts_and_the_depth_limits_of_many_boxes(policy, cover):
    assert_same(data(600, 9, cover, 1), "numba", "cpu", policy=policy, trace=True)


@SLOW
@KERNELS
def test_a_run_does_not_depend_on_its_stretches(backend, device, compiled):
    values = tp.streams.correlated(32, 150, instances=3).tensor().to(device)
    for options in ({}, {"feedback": "bandit"}):
        whole, pieces = (tp.simulate(values, backend=backend, memory=memory, **options) for memory in (None, 90_000))
        assert torch.equal(whole.cost, pieces.cost)


@KERNELS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("name", "options"),
    [("independent", {}), ("correlated", {"components": 11}), ("correlated", {"cover": True}), ("planted", {})]
    + [(name, {"period": 4}) for name in ("drifting", "switching")],
)
def test_streams(backend, device, dtype, name, options):
    def chunks(chosen, place):
        stream = getattr(tp.streams, name)(37, 50, instances=3, seed=2**63 + 5, dtype=dtype, device=place, **options)
        some, numbers = torch.tensor([2, 0], device=place), torch.tensor([[40, 3, 9], [1, 1, 49]], device=place)
        found = [stream.chunk(some, rounds, chosen).cpu() for rounds in (slice(7, 26), numbers, numbers[:1])]
        assert chosen.ran == {"generate": chosen.name}
        return found

    torch.testing.assert_close(chunks(Backend(backend), device), chunks(Backend(), "cpu"))


@pytest.mark.parametrize("kind", ["graphic", "linear"])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("policy", ["greedy", "weitzman-conditional", "move-to-front", "random"])
def test_graphic_and_linear_matroids_are_surveyed_mixed_and_played_alike(kind, cover, policy):
    values = data(8, 20, False)
    values = (values * (not cover)).where(values < 60, math.inf)
    assert_same(values, "numba", "cpu", policy=policy, select=constraint(kind, 8).select, trace=True)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.filterwarnings("ignore:torchpandora has no GPU kernel")
def test_a_matrix_too_large_for_the_chip_is_swept_in_tiles(backend, device):
    """For k boxes the round kernel has no tiles of its own."""
    ours = assert_same(data(130, 2, True, 1), backend, device, "torch", policy="poisson", slots="all", select=2)
    assert (ours.operations["follow_leader"], ours.operations["sweep"]) == ("torch", "triton")


@pytest.mark.parametrize("select", [1, 3])
@pytest.mark.parametrize("extras", [False, True])
def test_the_cpu_kernel_compares_stops_as_the_definition_does(select, extras):
    values = tp.streams.correlated(9, 200, instances=3, dtype=torch.float64).tensor()
    noise = torch.rand(3, *values.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    given = {"opening_cost": noise[0], "available": noise[1] > 0.3, "advice": noise[2]} if extras else {}
    if extras:
        given["available"][:, 50] = False
    states = []
    for backend in ("numba", "torch"):
        learner = tp.Learner(9, select=select, feedback="bandit", backend=backend, batch_shape=(3,)).double()
        learner.fit(values[:, :20], **{name: part[:, :20] for name, part in given.items()})
        learner(values[:, 20:], **{name: part[:, 20:] for name, part in given.items()})
        states.append({name: part for name, part in learner.state_dict().items() if ".running.stops.rates." in name})
    assert len(states[0]) == 6 and all(part.any() for part in states[0].values())
    torch.testing.assert_close(*states)


@MANY_KERNELS
@pytest.mark.parametrize("policy", ["auto", "optimistic-weitzman"])
def test_optimistic_indices_through_a_change_of_the_floor(backend, device, compiled, policy):
    values = data(7, 330, False)
    values[0, :280] += 900
    costs = [1, 0.5, 2, 1e4, 1, 3, 0.2]
    assert_same(values, backend, device, policy=policy, feedback="bandit", opening_cost=costs, trace=True)
