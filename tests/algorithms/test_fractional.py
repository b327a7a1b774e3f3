"""An `Algorithm` that gives a fractional order, and the standard error of one that draws."""

import functools
import math

import numpy as np
import pytest
import torch
from oracles import constraint, full_lp, marginal_error, one_box_lp, random_values, random_x, search
from own_code import Counts, OptimisticFTRL, Perturbed

import torchpandora as tp

X = torch.tensor(0.9 * random_x(np.random.default_rng(0), 5) + 0.1 / 5)
VALUES = torch.tensor(random_values(np.random.default_rng(1), (12, 5), infinite=0.15))


class Still(tp.Algorithm):
    """It keeps one x, and writes down the subgradients."""

    def __init__(self, like, x=X, log=None, **attributes):
        super().__init__()
        self.x, self.log = x.to(like).expand(len(like), -1, -1), [] if log is None else log
        vars(self).update(attributes)

    def fractional_order(self):
        return self.x

    def update(self, values, subgradient):
        self.log.append(subgradient)


class Leader(tp.Algorithm):
    """The paper's Algorithm 1."""

    def __init__(self, like, rounding="poisson"):
        super().__init__()
        self.rounding = rounding
        self.register_buffer("total", like.new_zeros(*like.shape, like.shape[1]))

    def fractional_order(self):
        return tp.sinkhorn(-0.1 * self.total, 1e-12)

    def update(self, values, subgradient):
        self.total += subgradient


@pytest.mark.parametrize("rounding", ["poisson", "paper", "kernel", "cumulative"])
@pytest.mark.parametrize("select", [1, 2])
def test_ftrl_written_by_a_user_pays_what_ours_does_with_each_rounding(rounding, select):
    values = tp.streams.correlated(5, 15, instances=2, cover=select > 1, dtype=torch.float64)
    options = {"select": select, "samples": 20, "trace": True}
    theirs = tp.simulate(values, policy=functools.partial(Leader, rounding=rounding), **options)
    ours = tp.simulate(values, policy=rounding, step_size=0.1, tol=1e-12, **options)
    for field in ("cost", "cost_stderr", "opened", "orders", "relaxed_cost", "x", "order"):
        torch.testing.assert_close(getattr(theirs, field), getattr(ours, field), rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("kind", ["one", "k", "partition"])
def test_its_relaxed_cost_is_that_of_a_linear_program(backend, device, kind):
    select, rank_of = constraint(kind, 5)
    result = tp.simulate(VALUES.to(device), select=select, policy=Still, backend=backend)
    exact = np.array([full_lp(X.numpy(), row, rank_of) for row in VALUES.numpy()])
    solvable, found, gap = np.isfinite(exact), result.relaxed_cost.cpu().numpy(), result.gap.cpu().numpy()
    assert (exact - 1e-6 <= found)[solvable].all() and solvable.sum() > 8
    if kind != "partition":  # whose learners use a tighter program
        assert (found - gap <= exact + 1e-6)[solvable].all()
    torch.testing.assert_close(result.x.cpu(), X)


def test_the_subgradient_is_in_the_users_units_and_lies_under_the_loss():
    log, rng = [], np.random.default_rng(2)
    result = tp.simulate(10 * VALUES, policy=functools.partial(Still, log=log), opening_cost=10)
    for row, cost, slope in zip(VALUES.numpy(), result.relaxed_cost.tolist(), log, strict=True):
        assert cost == pytest.approx(10 * one_box_lp(X.numpy(), row))
        for other in (random_x(rng, 5) for _ in range(5)):
            assert 10 * one_box_lp(other, row) >= cost + float((slope[0] * (torch.tensor(other) - X)).sum()) - 1e-6
    assert min(float(slope.min()) for slope in log) < -10


@pytest.mark.parametrize("costs", [1.0, [1, 2, 0.5, 1, 3]])
@pytest.mark.parametrize("x", [X, X.cumsum(-1)[:, [0, 2, 4]].diff(prepend=torch.zeros(5, 1))], ids=["square", "slots"])
def test_it_pays_the_expected_cost_of_its_x(x, costs):
    result = tp.simulate(VALUES, policy=functools.partial(Still, x=x), opening_cost=costs, samples=4000)
    mean, error = tp.expected_cost(x, VALUES, opening_cost=costs, samples=4000, seed=0, info=True)
    assert ((result.cost - mean).abs() <= 5 * error.hypot(result.cost_stderr) + 0.02 * mean).all()
    torch.testing.assert_close(result.cost_stderr, error, rtol=0.25, atol=1e-3)


def test_limits_of_its_own_are_asked_for_each_order_drawn():
    class Picky(Still):
        def limits(self, order):
            return order.double()

    result = tp.simulate(VALUES, policy=Picky, trace=True)
    for row, order, cost in zip(VALUES.tolist(), result.orders.tolist(), result.cost.tolist(), strict=True):
        assert cost == pytest.approx(search(order, order, row, lambda b: min(1, len(b)), [1] * 5, [True] * 5).cost)
    assert len(set(map(tuple, result.orders.tolist()))) > 5


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("policy", [OptimisticFTRL, tp.Auto(OptimisticFTRL)], ids=str)
def test_it_learns_live_and_from_a_file_as_it_does_in_a_batch(tmp_path, feedback, policy):
    values = tp.streams.correlated(5, 30, dtype=torch.float64).tensor()
    options = {"policy": policy, "feedback": feedback, "interval": 3 if feedback == "bandit" else None}
    whole = tp.simulate(values, **options)
    learner = tp.Learner(5, dtype=torch.float64, **options)
    paid = [learner.search(lambda box, row=row: float(row[box])).cost for row in values[:15]]
    learner.save(tmp_path / "a.pt")
    paid += tp.Learner.load(tmp_path / "a.pt", policy=policy)(values[15:]).cost.tolist()
    assert paid == pytest.approx(whole.cost.tolist())


def test_with_bandit_feedback_only_rounds_that_explore_have_a_subgradient():
    log, full = [], []
    result = tp.simulate(VALUES, policy=functools.partial(Still, log=log), feedback="bandit", interval=3)
    tp.simulate(VALUES, policy=functools.partial(Still, log=full))
    assert result.explored.sum() == 4
    torch.testing.assert_close(torch.cat(log), torch.cat(full) * result.explored[:, None, None])


def test_optimistic_ftrl_has_vanishing_relaxed_regret():
    result = tp.simulate(tp.streams.planted(8, 1000, instances=2), policy=OptimisticFTRL)
    early, late = (result.relaxed_cost[:, some].mean() for some in (slice(20), slice(500, None)))
    assert late < 1.05 * result.hindsight.upper.mean() < early
    assert marginal_error(result.x) < 2e-3


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"x": 2 * X}, "not doubly stochastic, in round 1"),
        ({"x": X * math.nan}, "not doubly stochastic, in round 1"),
        ({"x": X[:, :3]}, "does not sum to 1, in round 1"),
        ({"x": X[:4]}, "fractional order of .* shape"),
        ({"rounding": "best"}, "rounding of .*'best'"),
        ({"rounding": "kernel", "stopping": "balanced"}, "balanced"),
    ],
)
def test_a_bad_fractional_order_is_named(backend, device, given, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(VALUES.to(device), policy=functools.partial(Still, **given), backend=backend)


class OwnGenerator(Counts):
    def __init__(self, like):
        super().__init__(like)
        self.generator = torch.Generator().manual_seed(0)

    def order(self):
        return torch.rand(self.hits.shape, generator=self.generator).argsort(-1)


@pytest.mark.parametrize("policy", [functools.partial(Perturbed, noise=1e9), OwnGenerator], ids=["ours", "its own"])
def test_an_algorithm_that_draws_reports_the_true_standard_error(policy):
    """The one useful box of 9 is at a uniform place, whose variance is (9² − 1) / 12."""
    values = torch.full((3, 9), math.inf).index_fill(1, torch.tensor(4), 0)
    result = tp.simulate(values, policy=policy, samples=400)
    assert result.cost_stderr.tolist() == pytest.approx([math.sqrt(80 / 12 / 400)] * 3, rel=0.1)
    assert ((result.cost - 5).abs() < 4 * result.cost_stderr).all()


def test_samples_change_neither_what_is_learned_nor_the_cost_of_an_algorithm_that_draws_nothing():
    values = tp.streams.planted(6, 20)
    one, many = (tp.simulate(values, policy=Perturbed, samples=samples, trace=True) for samples in (1, 7))
    assert torch.equal(one.orders, many.orders)
    one, many = (tp.simulate(values, policy=Counts, samples=samples) for samples in (1, 7))
    assert torch.equal(one.cost, many.cost) and not many.cost_stderr.any()


def test_a_study_fits_the_exponent_of_its_relaxed_regret(tmp_path):
    config = {"seeds": 2, "n": 5, "horizon": [50, 400], "data": [{"stream": "planted"}]}
    summary = tp.study(config | {"policy": [OptimisticFTRL, Counts]}, tmp_path).summary.to_pylist()
    exponents = {row["policy"]: row["relaxed_exponent"] for row in summary}
    assert exponents["OptimisticFTRL"] < -0.3 and math.isnan(exponents["Counts"])
