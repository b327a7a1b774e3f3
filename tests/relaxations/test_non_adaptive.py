import numpy as np
import pytest
import torch
from oracles import KINDS, constraint, non_adaptive_lp, price, random_values

from torchpandora.learners.non_adaptive.explore_exploit import SOLVERS
from torchpandora.problem.constraints import as_constraint


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_both_solvers_agree_with_highs(kind, cover, solver):
    rng, (select, rank_of) = np.random.default_rng(0), constraint(kind, 6)
    rows = [row for row in random_values(rng, (80, 6), cover, 0.4) if price(row, range(6), rank_of) < np.inf]
    scenarios = torch.tensor(np.array(rows[:10])).view(2, 5, 6)
    solved = SOLVERS[solver](scenarios, torch.full((2, 5), 0.2, dtype=torch.float64), as_constraint(select, 6), 1e-4)
    for some, x, upper, lower in zip(*(part.numpy() for part in (scenarios, *solved)), strict=True):
        exact = non_adaptive_lp(some, rank_of)
        assert lower - 1e-6 <= exact <= upper + 1e-6
        assert upper == pytest.approx(exact, rel=2e-4)
        assert non_adaptive_lp(some, rank_of, fixed=x + 1e-7) == pytest.approx(exact, rel=2e-4)


def test_unused_boxes_are_left_out_without_changing_the_answer():
    scenarios = torch.full((1, 3, 50), torch.inf, dtype=torch.float64)
    for row, boxes in zip(scenarios[0], ([7, 20], [20, 49], [49, 7]), strict=True):
        row[boxes] = 0
    x, upper, _ = SOLVERS["interior"](scenarios, torch.full((1, 3), 1 / 3).double(), as_constraint(1, 50), 1e-5)
    assert x[0, [7, 20, 49]].tolist() == pytest.approx([0.5] * 3, abs=1e-3)
    assert float(upper) == pytest.approx(1.5, abs=1e-3)
