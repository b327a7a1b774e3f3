"""Hindsight for a batch: what it finds, when it finds it, and what it does not depend on."""

import dataclasses
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from counting import peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import brute_force, constraint, order_costs, random_values

import torchpandora as tp
from torchpandora.offline.exact import enumeration, refinement
from torchpandora.offline.lower import certificate
from torchpandora.offline.upper import local_search

FIELDS = ("order", "lower", "upper", "exact")
AGAINST = ("partially-adaptive", "non-adaptive")


def same(a, b):
    return all(torch.equal(getattr(a, name), getattr(b, name)) for name in FIELDS)


def problem(kind, n=10, rounds=600, instances=3, dtype=torch.float64):
    """Values, and the options of `hindsight` for them."""
    rng, cover = np.random.default_rng(0), "cover" in kind
    values = tp.streams.correlated(n, rounds, instances=instances, cover=cover, dtype=dtype).tensor()
    options = {"select": 2} if "k" in kind else {"select": rng.integers(1, 4, rounds)} if "any" in kind else {}
    if "unequal" in kind:
        options["opening_cost"] = 3 ** rng.uniform(-1, 1, n)
    if "varying" in kind:
        options |= {"opening_cost": 1 + rng.random((rounds, n)), "available": rng.random((rounds, n)) < 0.9}
    return values, options | {"against": AGAINST["set" in kind]}


def assert_no_move_helps(values, order, options, slack=1e-9):
    there = options.get("available", True)
    values, charges = np.where(there, values, math.inf), options.get("opening_cost", 1) * there

    def cost(order):
        costs = order_costs(values, order, options.get("select", 1), charges)
        return costs[np.isfinite(costs)].mean()

    places = itertools.permutations(range(len(order)), 2)
    assert min(cost(np.insert(np.delete(order, a), b, order[a])) for a, b in places) >= cost(order) * (1 - slack)
    return cost(order)


@pytest.mark.parametrize("kind", ["one", "cover", "k", "any k cover", "unequal", "varying"])
def test_no_move_of_one_box_improves_the_order(kind, never_enumerate):
    never_enumerate()
    values, options = problem(kind, 11, 300, 1)
    found = tp.simulate(values[0], policy="random", **options).hindsight
    assert float(found.upper) == pytest.approx(assert_no_move_helps(values[0], found.order.numpy(), options))


@pytest.mark.parametrize("kind", ["one", "cover", "varying"])
def test_a_run_longer_than_the_sample_is_searched_to_the_end(kind, monkeypatch, never_enumerate):
    never_enumerate()
    monkeypatch.setattr(local_search, "_HELD_CELLS", 0)
    monkeypatch.setattr(local_search, "_LEAST_SAMPLE", 6)
    values, options = problem(kind, 12, 300, 4)
    for own, order in zip(values, tp.simulate(values, policy="random", **options).hindsight.order, strict=True):
        assert_no_move_helps(own, order.numpy(), options)


@pytest.mark.parametrize("kind", ["one", "k", "partition", "graphic"])
@pytest.mark.parametrize("cover", [False, True])
def test_no_box_more_or_less_or_in_exchange_improves_the_set(kind, cover, never_enumerate):
    never_enumerate()
    (select, rank_of), rng = constraint(kind, 7), np.random.default_rng(3)
    values, costs = random_values(rng, (6, 8, 7), cover, 0.3), rng.uniform(0.1, 1, 7)
    found = tp.hindsight(values, select, against="non-adaptive", opening_cost=costs, time_limit=0)
    for own, order, size, upper in zip(values, found.order.tolist(), found.size, found.upper, strict=True):
        chosen, cost_of = set(order[:size]), brute_force(own, rank_of, "non-adaptive", costs)[1]
        changes = [{box} for box in range(7)]
        changes += [{a, b} for a in chosen for b in order[size:] if kind != "graphic"]
        assert min(cost_of(chosen ^ change) for change in changes) >= upper - 1e-9


@settings(max_examples=25)
@given(st.integers(0, 2**31), st.sampled_from([1, 2]), st.sampled_from([0, 3e3, 1e7]), st.booleans(), st.booleans())
def test_float32_never_lifts_the_lower_bound_above_the_optimum(seed, k, shift, unequal, as_set):
    rng = np.random.default_rng(seed)
    values = (random_values(rng, (7, 5), infinite=0.1) * rng.choice([0.01, 1, 30]) + shift).astype(np.float32)
    costs, against = 10 ** rng.uniform(-2, 1, 5) if unequal else 0.1, AGAINST[as_set]
    best = brute_force(values.astype(float), constraint("one" if k == 1 else "k", 5).rank_of, against, costs)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(enumeration, "_MOST_BOXES", 0)
        found = tp.hindsight(values, k, against=against, opening_cost=costs, time_limit=0)
    assert found.lower.dtype == torch.float32
    if found.exact:
        assert float(found.lower) == float(found.upper) == pytest.approx(best, rel=2e-7)
    else:
        assert float(found.lower) <= best * (1 + 1e-14)


@pytest.mark.parametrize("against", AGAINST)
def test_a_run_that_is_bounded_in_sections_keeps_a_close_bound(against, monkeypatch, never_enumerate):
    values = tp.streams.switching(7, 3000, period=1000, dtype=torch.float64)
    best = tp.hindsight(values, against=against)
    never_enumerate()
    monkeypatch.setattr(certificate, "SECTION", 700)
    assert best.exact
    assert 0.95 * best.upper < tp.hindsight(values, against=against, time_limit=0).lower < best.upper


@pytest.mark.parametrize(("n", "select", "cover", "against"), [(8, 1, False, 0), (14, 2, True, 0), (14, 1, False, 1)])
def test_a_long_run_of_few_distinct_rounds_is_still_enumerated(n, select, cover, against):
    few = tp.streams.correlated(n, 12, instances=2, cover=cover, dtype=torch.float64).tensor()
    repeats = torch.arange(1, 13).repeat_interleave(torch.arange(1, 13)) - 1
    values, many = few[:, repeats.repeat(20)], tp.streams.independent(n, 1560, cover=cover, dtype=torch.float64)
    options = {"select": select, "against": AGAINST[against], "time_limit": 0}
    found, short = (
        tp.hindsight(torch.cat([many.tensor()[None], values]), **options),
        tp.hindsight(few[:, repeats], **options),
    )
    assert found.exact.tolist() == [False, True, True]
    assert found.upper[1:].tolist() == pytest.approx(short.upper.tolist())


@pytest.mark.parametrize("kind", ["one", "cover", "k", "varying", "set", "unequal k cover"])
def test_bounds_depend_on_neither_the_batch_nor_the_threads_nor_the_memory(kind):
    values, options = problem(kind, 21, 520 if "k" in kind else 1100, 3, torch.float32)
    if "k" not in kind:
        values[0] = problem("one" if "cover" in kind else "cover", 21, 1100, 1)[0]
    whole = tp.hindsight(values, time_limit=0, **options)
    alone = tp.hindsight(values[2], time_limit=0, memory=100_000, **options)
    assert all(torch.equal(getattr(whole, name)[2], getattr(alone, name)) for name in FIELDS)
    torch.set_num_threads(2)
    try:
        assert same(whole, tp.hindsight(values, time_limit=0, **options))
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(("instances", "rounds"), [(64, 300), (1, 20_000)])
def test_a_stream_is_read_within_the_memory(instances, rounds, monkeypatch):
    monkeypatch.setattr(certificate, "_STEPS", 2)
    stream, memory = tp.streams.planted(24, rounds, instances=instances), 1_500_000
    result = tp.simulate(stream, policy="random", checkpoints=2, memory=memory)
    assert 4 * math.prod(stream.shape) > memory
    assert peak_bytes(lambda: (result.regret(), result.regret("lower"))) <= memory


def test_each_bound_is_found_when_it_is_first_asked_for(monkeypatch):
    monkeypatch.setattr(refinement, "order_program", None)
    result = tp.simulate(tp.streams.correlated(12, 40, instances=2))
    assert "improve_order" not in result.operations
    result.regret("upper"), result.hindsight.upper, result.hindsight.order
    copied = pickle.loads(pickle.dumps(result))
    assert result.operations["improve_order"] == "numba"
    assert "step_levels" not in result.operations
    assert torch.equal(result.regret("lower"), copied.regret("lower"))
    assert set(result.operations.values()) == {"numba"} == {result.operations["step_levels"]}
    assert same(pickle.loads(pickle.dumps(result.hindsight)), tp.Hindsight(**dataclasses.asdict(result.hindsight)))


def test_hindsight_runs_on_the_back_end_of_the_rounds():
    result = tp.simulate(tp.streams.correlated(9, 20), backend="torch")
    assert result.hindsight.lower <= result.hindsight.upper
    assert set(result.operations.values()) == {"torch"} == {result.operations["bound_assignment"]}
    with pytest.raises(ValueError, match="backend"):
        tp.hindsight([[1.0]], backend="fast")


@pytest.mark.parametrize("kind", ["one", "cover", "k", "set"])
def test_progress_rises_in_many_steps_to_its_total(kind):
    (values, options), seen = problem(kind, 16, 100), []
    tp.hindsight(values, time_limit=0, progress=lambda *pair: seen.append(pair), **options)
    assert seen == sorted(seen)
    assert seen[-2] == seen[-1] == (600, 600)
    assert len(set(seen)) >= (2 if kind == "cover" else 40)


def test_regret_follows_each_replicas_own_order_of_rounds():
    values = tp.streams.correlated(9, 300, instances=2, dtype=torch.float64).tensor()
    result = tp.simulate(values, policy="random", replicas=3, shuffle=True, memory=200_000)
    paid = (result.cost.cumsum(-1) - result.regret() * torch.arange(1, 301)).diff(prepend=torch.zeros(3, 2, 1))
    assert not torch.allclose(paid[0], paid[1])
    for own, order, found in zip(values, result.hindsight.order, paid.unbind(1), strict=True):
        assert np.allclose(found.sort().values, np.sort(order_costs(own, order.numpy())))
