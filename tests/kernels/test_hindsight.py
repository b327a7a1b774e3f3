"""The kernels of hindsight agree with the torch definitions."""

import math

import numpy as np
import pytest
import torch
from oracles import constraint

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.offline.batch import stretch_of
from torchpandora.offline.benchmarks import Benchmark
from torchpandora.offline.lower import certificate, minorants
from torchpandora.offline.upper.local_search import insertion_costs
from torchpandora.problem.extras import Extras
from torchpandora.problem.intake import take
from torchpandora_kernels.hindsight import Scenarios

SLOW = pytest.mark.slow
pytestmark = pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)


def data_of(kind, n, rounds, device="cpu", dtype=torch.float64):
    rng = np.random.default_rng(0)
    values = tp.streams.correlated(n, rounds, instances=2, cover="cover" in kind, dtype=dtype).tensor()
    values[:, 3] = math.inf
    select = {
        "k": 3,
        "any": rng.integers(1, 4, rounds),
        "parts": tp.PartitionMatroid(np.arange(n) % 3, [2, 1, 0]) if n > 3 else 1,
    }
    select = constraint(kind, n).select if kind in ("graphic", "linear") else select.get(kind.split()[0], 1)
    extras = Extras(3 ** rng.uniform(-1, 1, n) if "unequal" in kind else None)
    if "varying" in kind:
        extras = Extras(1 + rng.random(values.shape), rng.random(values.shape) < 0.9)
    return take(values.to(device), select, extras)


@pytest.mark.parametrize(
    "kind", ["one", "cover", "unequal", "varying", "k", "any", "parts varying", "graphic", "linear"]
)
def test_the_cost_of_every_place_of_a_box(backend, device, compiled, kind):
    if backend == "triton" and kind in ("graphic", "linear"):
        pytest.skip("there is no Triton kernel for this matroid")
    n, found = 8 if kind in ("graphic", "linear") else 13, []
    for chosen, place in (Backend(backend), device), (Backend(), "cpu"):
        data = data_of(kind, n, 300, place)
        stretch = stretch_of(data.read(torch.arange(2, device=place), slice(None)), data.opening_cost or 1.0, chosen)
        order = torch.rand(2, n, generator=torch.Generator().manual_seed(0)).argsort().int().to(place)
        places = torch.tensor([[0, 5, n - 1], [1, 2, 3]], dtype=torch.int32, device=place)
        costs = torch.ones(2, 3, n + 1, dtype=torch.float64, device=place)
        found.append(chosen.run(insertion_costs, Scenarios(stretch, order.flip(1)), order, places, costs).cpu())
        assert chosen.ran["insertion_costs"] == chosen.name
    torch.testing.assert_close(*found)


def assert_same(backend, device, against, *case):
    ours, theirs = Benchmark(data_of(*case, device), against, backend), Benchmark(data_of(*case), against, "torch")
    torch.testing.assert_close(ours.upper.cpu(), theirs.upper)
    torch.testing.assert_close(ours.lower.cpu(), theirs.lower, rtol=5e-3, atol=0)
    assert set(ours.backend.ran.values()) == {backend}
    return ours


@pytest.mark.parametrize(
    ("kind", "n"),
    [("one", 11), ("k", 9), *(pytest.param(*case, marks=SLOW) for case in [("unequal", 9), ("cover", 37), ("any", 9)])],
)
def test_both_bounds_on_orders(backend, device, compiled, monkeypatch, kind, n):
    monkeypatch.setattr(certificate, "effort_for", lambda batch, *_: minorants.Effort(batch.rounds, 3, 4))
    assert "improve_order" in assert_same(backend, device, "partially-adaptive", kind, n, 40).backend.ran


def test_both_bounds_on_sets(backend, device, compiled, never_enumerate):
    never_enumerate()
    assert "step_levels" in assert_same(backend, device, "non-adaptive", "parts", 9, 40).backend.ran


@pytest.mark.parametrize(
    ("kind", "n"),
    [("one", 5), ("any varying", 5), ("cover", 3), ("cover unequal", 11), ("cover varying", 7), ("k cover", 9)],
)
def test_enumeration(backend, device, kind, n):
    found = assert_same(backend, device, "partially-adaptive", kind, n, 270)
    assert found.exact.all()
    assert ("cheapest_chain" if "cover" in kind else "order_costs") in found.backend.ran


@SLOW
@pytest.mark.parametrize("kind", ["one", "parts cover"])
def test_in_float32_the_bounds_are_close_to_the_definitions(backend, device, compiled, kind):
    ours, theirs = (
        Benchmark(data_of(kind, 21, 300, place, torch.float32), "partially-adaptive", name)
        for name, place in ((backend, device), ("torch", "cpu"))
    )
    torch.testing.assert_close(ours.upper.cpu(), theirs.upper, rtol=2e-3, atol=0)
    torch.testing.assert_close(ours.lower.cpu(), theirs.lower, rtol=1e-2, atol=0)
