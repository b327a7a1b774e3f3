import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import KINDS, aware_cost, constraint, full_lp, one_box_lp, random_values, random_x, search

import torchpandora as tp

BACKENDS = ["torch", "numba"]


@given(st.integers(1, 20), st.booleans(), st.integers(0, 10**6))
def test_one_box_value_and_subgradient_agree_with_highs(n, cover, seed):
    rng = np.random.default_rng(seed)
    x, values, other = random_x(rng, n), random_values(rng, n, cover), random_x(rng, n)
    for backend in BACKENDS:
        value, slope, gap = (part.numpy() for part in tp.relaxed_cost(x, values, backend=backend, info=True))
        assert value == pytest.approx(one_box_lp(x, values), abs=1e-7)
        assert gap == 0
        for y in (other, 0.99 * x + 0.01 * other):
            assert one_box_lp(y, values) >= value + (slope * (y - x)).sum() - 1e-7


def test_one_box_subgradient_is_the_slope_that_highs_sees():
    rng = np.random.default_rng(1)
    x, values, other = tp.sinkhorn(rng.normal(size=(8, 8))).numpy(), random_values(rng, 8), random_x(rng, 8)
    slope = tp.relaxed_cost(x, values, info=True).subgradient.numpy()
    change = one_box_lp(x + 1e-3 * (other - x), values) - one_box_lp(x, values)
    assert change == pytest.approx(1e-3 * (slope * (other - x)).sum(), abs=1e-7)


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_relaxation_brackets_its_lp_written_out_in_full(kind, cover):
    rng = np.random.default_rng(2)
    for n in (5, 6, 7):
        select, rank_of = constraint(kind, n)
        x, values = np.stack([random_x(rng, n) for _ in range(3)]), random_values(rng, (3, n), cover)
        exact = [full_lp(*pair, rank_of) for pair in zip(x, values, strict=True)]
        others = [full_lp(y, row, rank_of) for y, row in zip(x[::-1], values, strict=True)]
        for backend in BACKENDS:
            value, slope, gap = (
                part.numpy() for part in tp.relaxed_cost(x, values, select, gap=1e-4, backend=backend, info=True)
            )
            assert value == pytest.approx(exact, rel=1.1e-4)
            assert (value - gap <= np.add(exact, 1e-6)).all()
            assert (value >= np.subtract(exact, 1e-6)).all()
            assert (value - gap + (slope * (x[::-1] - x)).sum((1, 2)) <= np.add(others, 1e-6)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_relaxation_is_at_most_the_cost_of_a_permutation(kind):
    rng, (select, rank_of) = np.random.default_rng(3), constraint(kind, 6)
    orders, values = [rng.permutation(6) for _ in range(10)], random_values(rng, (10, 6))
    value, _, gap = tp.relaxed_cost(np.stack([np.eye(6)[:, order] for order in orders]), values, select, info=True)
    true = torch.tensor([aware_cost(row, list(order), rank_of) for row, order in zip(values, orders, strict=True)])
    assert (value - gap <= true + 1e-6).all()
    assert kind != "one" or torch.allclose(value, true.double())


@pytest.mark.parametrize("backend", BACKENDS)
def test_k_may_vary(backend):
    rng = np.random.default_rng(4)
    x, values = random_x(rng, 6), random_values(rng, (3, 6), infinite=0)
    exact = [full_lp(x, row, lambda boxes, k=k: min(k, len(boxes))) for k, row in zip((1, 2, 6), values, strict=True)]
    assert tp.relaxed_cost(x, values, [1, 2, 6], gap=1e-4, backend=backend).tolist() == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("k", [1, 2])
def test_large_values_keep_their_differences_in_float32(backend, k):
    x, small = (
        torch.tensor(random_x(np.random.default_rng(5), 200)).float(),
        torch.tensor([0.0, 64, 128, 0] * 50),
    )
    slopes = [tp.relaxed_cost(x, small + shift, k, backend=backend, info=True).subgradient for shift in (1e3, 1e9)]
    assert slopes[0].abs().max() > 0
    assert torch.equal(*slopes)


def test_a_larger_graphic_matroid_reaches_its_gap():
    rng = np.random.default_rng(6)
    graph = tp.GraphicMatroid([(u, v) for u in range(6) for v in range(u)])
    solved = tp.relaxed_cost(tp.sinkhorn(rng.normal(size=(3, 15, 15))), rng.uniform(0, 10, (3, 15)), graph, info=True)
    assert (solved.gap <= 0.01 * solved.value).all()


@pytest.mark.parametrize(
    ("x", "values", "select", "cause"),
    [
        (np.eye(3), [0, 1], 1, "shape"),
        (np.eye(3), [0, -1, 2], 1, r"values\[1\] is negative"),
        (np.eye(3), [0, math.nan, 2], 1, "NaN"),
        (np.ones((3, 3)), [0, 1, 2], 1, "doubly stochastic"),
        (np.eye(3), [0, 1, 2], 4, "4 boxes out of 3"),
        (np.eye(3), [0, 1, 2], 0, "at least 1"),
        (np.eye(2), [0, 1], tp.GraphicMatroid([(0, 0), (1, 1)]), "rank 0"),
        (np.eye(3), [0, 1, 2], tp.PartitionMatroid("ab"), "has 2 boxes"),
    ],
)
def test_bad_input_names_its_cause(x, values, select, cause):
    with pytest.raises(ValueError, match=cause):
        tp.relaxed_cost(x, values, select)


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_a_slot_counts_at_its_middle(kind):
    rng, (select, rank_of) = np.random.default_rng(3), constraint(kind, 6)
    for _ in range(4):
        x, values = np.add.reduceat(random_x(rng, 6), [0, 1, 3], 1), random_values(rng, 6, infinite=0.1)
        exact = full_lp(x, values, rank_of, np.array([1, 2.5, 5]))
        assert float(tp.relaxed_cost(x, values, select, gap=1e-6)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_at_a_permutation_an_absent_box_is_skipped_for_free(kind):
    rng, (select, rank_of) = np.random.default_rng(4), constraint(kind, 6)
    for _ in range(8):
        order, values, there = rng.permutation(6), random_values(rng, 6, infinite=0.1), rng.random(6) < 0.8
        costs, x = rng.uniform(0.5, 2, 6), np.eye(6)[order].T
        exact = search(order, [-np.inf] * 6, values, rank_of, costs, there).aware
        given = np.where(there, values, np.nan), select
        found = float(tp.relaxed_cost(x, *given, opening_cost=costs, available=there, gap=1e-6))
        assert found == pytest.approx(exact, rel=1e-4) if kind == "one" else found <= exact * (1 + 1e-4)
        assert (found == np.inf) == (exact == np.inf)
