"""The certificate as it is computed, before it is compared with the upper bound."""

import math

import numpy as np
import pytest
import torch
from counting import peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import brute_force, constraint, random_values

import torchpandora as tp
from torchpandora.offline import benchmarks
from torchpandora.offline.lower import charges
from torchpandora.offline.lower.certificate import certify
from torchpandora.problem.extras import Extras
from torchpandora.problem.intake import take


def raw_bound(values, select=1, costs=None, available=None):
    benchmark = benchmarks.Benchmark(take(values, select, Extras(costs, available)), "partially-adaptive", "auto")
    return float(certify(benchmark.batch, benchmark.solution))


def costs_of(kind, rng, shape):
    fixed, there = 10 ** rng.uniform(-1, 1, shape[1]), np.ones(shape, bool)
    if kind == "absences":
        there[rng.integers(shape[0], size=3)] = rng.random((3, shape[1])) < 0.5
        return np.ones(shape[1]), there
    if kind == "dear and free":
        return fixed * [1e7, 0, *[1] * (shape[1] - 2)], there
    if kind == "cheap when useless":
        return fixed * rng.choice([0.01, 1], shape), there
    return fixed * rng.lognormal(0, 0.3, shape), rng.random(shape) < 0.95


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["absences", "dear and free", "cheap when useless", "noise"]),
    st.sampled_from(["one", "k"]),
    st.booleans(),
)
def test_the_raw_bound_is_below_every_order(seed, costs, kind, cover):
    rng, (select, rank_of) = np.random.default_rng(seed), constraint(kind, 5)
    values, (paid, there) = (
        random_values(rng, (16, 5), cover, 0.5 if kind == "one" else 0.2),
        costs_of(costs, rng, (16, 5)),
    )
    best = brute_force(np.where(there, values, math.inf), rank_of, "partially-adaptive", paid * there)[0]
    assert 0 <= raw_bound(values, select, paid, None if there.all() else there) <= best * (1 + 1e-9)


@pytest.mark.parametrize("charge", [0.5, 0.9, 1.0, 1.1])
def test_any_charges_give_a_bound(monkeypatch, charge):
    """Boxes cost 0.8 to 1, so what they are charged above that must be given back."""
    values = tp.streams.correlated(5, 300, dtype=torch.float64).tensor()
    costs = np.random.default_rng(0).uniform(0.8, 1, (300, 5))
    best = tp.hindsight(values, opening_cost=costs)
    monkeypatch.setattr(charges, "_quantiles", lambda *_: torch.full((1, 1, 5), charge, dtype=torch.float64))
    assert best.exact and 0.8 * best.upper < raw_bound(values, 1, costs) <= best.upper


def test_the_charge_of_free_boxes_is_given_back():
    """Free boxes are charged a little, beside one that is very dear. Here nothing need ever be paid."""
    values = np.where(np.eye(7)[np.arange(60) % 6] > 0, 0, math.inf)
    assert raw_bound(values, 1, [0] * 6 + [1e6]) == 0


@pytest.mark.parametrize("select", [1, 2])
@pytest.mark.parametrize("cover", [False, True])
def test_unusual_rounds_and_a_dear_box_cost_the_bound_only_their_share(cover, select):
    values, there = tp.streams.correlated(30, 1000, cover=cover).tensor(), torch.ones(1000, 30, dtype=torch.bool)
    values[500, :3], there[500, 3:] = 0, False
    plain = tp.hindsight(values, select, time_limit=0)
    assert tp.hindsight(values, select, available=there, time_limit=0).lower >= 0.97 * plain.lower
    values = torch.cat([values, values[:, :1] + math.inf], 1)
    for dear in (1e3, 1e9):
        assert tp.hindsight(values, select, opening_cost=[1] * 30 + [dear], time_limit=0).lower >= 0.97 * plain.lower


def test_a_bound_says_when_it_is_loose():
    values = tp.streams.correlated(30, 500).tensor()
    costs = torch.randn(500, 30, generator=torch.Generator().manual_seed(0)).exp()
    assert tp.hindsight(values, opening_cost=costs, time_limit=0).loose
    assert not tp.simulate(values, policy="random").hindsight.loose


def test_a_certificate_above_the_upper_bound_is_an_error(monkeypatch):
    monkeypatch.setattr(benchmarks, "certify", lambda *args: 1.1 * certify(*args))
    with pytest.raises(RuntimeError, match="the certificate of instance 0"):
        tp.hindsight(tp.streams.correlated(12, 200), time_limit=0)


def test_the_search_ends_beside_a_dear_box_in_float32():
    values = tp.streams.correlated(30, 1000, cover=True, instances=8).tensor()
    costs = 10 ** (torch.rand(30, generator=torch.Generator().manual_seed(0)) - 0.5)
    costs[3] = 1e6
    single, double = (tp.hindsight(own, opening_cost=costs, time_limit=0).upper for own in (values, values.double()))
    assert single.tolist() == pytest.approx(double.tolist(), rel=0.01)


def test_enumeration_is_chosen_by_the_work_of_the_whole_batch():
    def solved(instances):
        return tp.hindsight(tp.streams.correlated(20, 200, cover=True, instances=instances), time_limit=0, memory=3e7)

    found = []
    assert solved(2).exact.all()
    assert peak_bytes(lambda: found.append(solved(200))) < 3e7
    assert found[0].exact.float().mean() < 0.5
