import numpy as np
import pytest
import torch
from oracles import KINDS, constraint, non_adaptive_lp, price, random_values

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.learners.experts.fractional_set import solve
from torchpandora.problem.constraints import as_constraint


@pytest.mark.parametrize(("solver", "runs_on"), [("interior", "torch"), ("interior", "numba"), ("ellipsoid", "torch")])
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_both_solvers_agree_with_highs(kind, cover, solver, runs_on):
    rng, (select, rank_of) = np.random.default_rng(0), constraint(kind, 6)
    rows = [row for row in random_values(rng, (80, 6), cover, 0.4) if price(row, range(6), rank_of) < np.inf]
    scenarios = torch.tensor(np.array(rows[:10])).view(2, 5, 6)
    shares, costs = torch.full((2, 5), 0.2, dtype=torch.float64), torch.ones(2, 6).double()
    solved = solve(solver, scenarios, shares, costs, as_constraint(select, 6), 1e-4, Backend(runs_on))
    for some, x, upper, lower in zip(*(part.numpy() for part in (scenarios, *solved)), strict=True):
        exact = non_adaptive_lp(some, rank_of)
        assert lower - 1e-6 <= exact <= upper + 1e-6
        assert upper == pytest.approx(exact, rel=2e-4)
        assert non_adaptive_lp(some, rank_of, fixed=x + 1e-7) == pytest.approx(exact, rel=2e-4)


def test_unused_boxes_are_left_out_without_changing_the_answer():
    scenarios = torch.full((1, 3, 50), torch.inf, dtype=torch.float64)
    for row, boxes in zip(scenarios[0], ([7, 20], [20, 49], [49, 7]), strict=True):
        row[boxes] = 0
    shares, costs = torch.full((1, 3), 1 / 3).double(), torch.ones(1, 50).double()
    x, upper, _ = solve("interior", scenarios, shares, costs, as_constraint(1, 50), 1e-5, Backend("numba"))
    assert x[0, [7, 20, 49]].tolist() == pytest.approx([0.5] * 3, abs=1e-3)
    assert float(upper) == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["one", "k", "partition"])
def test_the_cpu_kernel_takes_the_steps_of_the_definition(kind):
    scenarios = tp.streams.correlated(7, 9, instances=3, dtype=torch.float64).tensor()
    scenarios[:, ::2, 0] = torch.inf
    costs = 0.5 + torch.rand(3, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    given = scenarios, torch.full((3, 9), 1 / 9).double(), costs, as_constraint(constraint(kind, 7).select, 7), 0.01
    kernels = Backend("numba")
    ours, theirs = solve("interior", *given, kernels), solve("interior", *given, Backend())
    assert kernels.ran == {"solve_lp_na": "numba"}
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-8)
