"""What learners minimise, on slots and with unequal costs, against the programs written out for HiGHS."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import aware_cost, configuration_lp, constraint, full_lp, random_values, random_x
from scipy.optimize import linprog

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.problem.constraints import as_constraint
from torchpandora.problem.stretch import Stretch
from torchpandora.problem.timeline import cut
from torchpandora.relaxations.dispatch import relax_rounds

MATROIDS = ("graphic", "linear", "oracle")


def timeline_of(costs, growth):
    return cut(np.asarray(costs, float), growth, torch.float64, torch.device("cpu"))


def some_x(rng, timeline):
    logits = 2 * rng.normal(size=timeline.shape)
    return (tp.sinkhorn(logits, row_sums=timeline.costs, column_sums=timeline.widths) / timeline.costs[:, None]).numpy()


def relaxed(x, values, select, timeline, gap=1e-5):
    """(value, subgradient, gap) from torch, and from the CPU kernel."""
    for backend in (Backend(), Backend("numba")):
        rounds = Stretch.unplayed(torch.tensor(values)[None, None], as_constraint(select, len(x)), timeline, backend)
        yield [part.squeeze(0).numpy() for part in backend.run(relax_rounds, torch.tensor(x)[None], rounds, gap, 5000)]


def assert_brackets(solved, x, other, exact):
    for value, slope, gap in solved:
        if exact(x) == math.inf:
            assert (value, gap, abs(slope).sum()) == (math.inf, 0, 0)
            continue
        assert value - gap - 1e-6 <= exact(x) <= value + 1e-6
        assert not gap > 2e-4 * value
        assert exact(other) >= value - gap + (slope * (other - x)).sum() - 1e-6


@given(st.integers(1, 40), st.sampled_from([0, 1, 3]), st.booleans(), st.integers(0, 10**6))
def test_one_box(n, spread, cover, seed):
    rng = np.random.default_rng(seed)
    timeline, values = timeline_of(2 ** rng.uniform(0, spread, n), 0.25), random_values(rng, n, cover)
    edges = np.array(timeline.edges)
    cells = (edges[1:] + edges[:-1]) / 2 + (timeline.costs.numpy() / 2 + values)[:, None]

    def exact(x):
        finite = np.isfinite(cells)
        if not finite.any():
            return math.inf
        return linprog(
            cells[finite], A_eq=np.ones((1, finite.sum())), b_eq=[1], bounds=[(0, m + 1e-11) for m in x[finite]]
        ).fun

    x, other = some_x(rng, timeline), some_x(rng, timeline)
    assert_brackets(relaxed(x, values, 1, timeline), x, other, exact)


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", ["k", "partition"])
def test_k_boxes_and_partitions(kind, cover):
    rng, (select, rank_of) = np.random.default_rng(0), constraint(kind, 7)
    timeline = timeline_of(np.ones(7), 1)
    assert timeline.times.tolist() == [1, 2, 3.5, 6]

    def exact(x):
        return full_lp(x, values, rank_of, timeline.times.numpy())

    for _ in range(3):
        x, other, values = some_x(rng, timeline), some_x(rng, timeline), random_values(rng, 7, cover)
        assert_brackets(relaxed(x, values, select, timeline, 1e-4), x, other, exact)


@pytest.mark.parametrize("growth", [0, 1])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", MATROIDS)
def test_a_matroid(kind, cover, growth):
    rng, (select, rank_of), timeline = np.random.default_rng(1), constraint(kind, 8), timeline_of(np.ones(8), growth)
    for _ in range(6):
        x, other, values = some_x(rng, timeline), some_x(rng, timeline), random_values(rng, 8, cover)
        times = timeline.times.numpy()
        assert_brackets(
            relaxed(x, values, select, timeline),
            x,
            other,
            lambda y, v=values, t=times: configuration_lp(y, v, rank_of, t),
        )


@pytest.mark.parametrize("kind", MATROIDS)
def test_a_matroids_program_is_exact_at_an_order_and_never_below_the_papers(kind):
    rng, (select, rank_of), timeline = np.random.default_rng(2), constraint(kind, 6), timeline_of(np.ones(6), 0)
    for _ in range(5):
        order, x, values = rng.permutation(6), random_x(rng, 6), random_values(rng, 6, infinite=0)
        for value, *_ in relaxed(np.eye(6)[:, order], values, select, timeline):
            assert value.item() == pytest.approx(aware_cost(values, list(order), rank_of), rel=1e-4)
        assert all(value >= full_lp(x, values, rank_of) - 1e-6 for value, *_ in relaxed(x, values, select, timeline))


@pytest.mark.parametrize("cover", [False, True])
def test_a_larger_graph_reaches_its_gap_in_every_round(cover):
    values = tp.streams.correlated(45, 12).tensor()
    values = (0 * values).where(values < 80, math.inf) if cover else values
    result = tp.simulate(values, select=tp.GraphicMatroid([(u, v) for u in range(10) for v in range(u)]))
    assert result.backend == "numba"
    assert (result.gap <= 0.01 * result.relaxed_cost).all()
