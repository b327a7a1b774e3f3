import math

import numpy as np
import pytest
import torch

import torchpandora as tp
from torchpandora.learners.protocol import blank


def next_plans(learner):
    return learner.strategy.ensemble.plan(blank(learner.strategy)).plans


def test_relaxed_regret_falls_as_one_over_root_t_and_keeps_its_bound():
    n, horizons, regrets = 8, [250, 1000, 4000, 16000], []
    for rounds in horizons:
        result = tp.simulate(tp.streams.planted(n, rounds, instances=8, size=3), policy="poisson", step_size="paper")
        regrets.append(float(result.regret(of="relaxed_cost")[:, -1].mean()))
        # On rounds that are drawn alike, x barely wavers, and the regret is within the regulariser's term alone.
        regulariser = n * math.log(n) / (math.sqrt(math.log(n) / rounds) * rounds)
        assert regulariser / 4 < regrets[-1] <= regulariser
    assert np.polyfit(np.log(horizons), np.log(regrets), 1)[0] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("stream", ["planted", pytest.param("adversarial", marks=pytest.mark.slow), "switching"])
def test_blocks_multiply_the_relaxed_regret_by_at_most_the_root_of_their_length(stream):
    values = getattr(tp.streams, stream)(8, 16000).tensor()
    values = torch.zeros_like(values).where(values < 10, math.inf)
    blocks, rounds = (tp.simulate(values, policy=policy) for policy in ("auto", "poisson"))
    assert 0 < (blocks.sweeps[2048:] > 0).float().mean() <= 1 / 16 < (rounds.sweeps > 0).float().mean() / 2
    # Where the data switch or answer it, FTRL can beat every fixed x, so the bound is taken with its first term.
    first_term = 8**1.5 / 2 * math.sqrt(math.log(8) / 16000)
    ours, theirs = (float(result.regret(of="relaxed_cost")[-1]) for result in (blocks, rounds))
    assert ours <= 16**0.5 * max(theirs, first_term / 4)


def test_the_anytime_step_needs_no_horizon():
    curve = tp.simulate(tp.streams.planted(8, 16000, instances=8), policy="poisson").regret(of="relaxed_cost").mean(0)
    assert 0 < curve[-1] < 0.4 * curve[999]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("step_size", [None, 0.5])
def test_recovers_when_the_best_box_changes_after_20000_rounds(step_size, dtype):
    values = torch.full((70_000, 6), math.inf, dtype=dtype)
    values[:20_000, 0], values[20_000:, 5] = 0, 0
    result = tp.simulate(values, policy="poisson", step_size=step_size)
    assert result.relaxed_cost[19_000:20_000].mean() < 1.05
    assert result.relaxed_cost[-1000:].mean() < 1.1
    assert result.order[0] == 5


def test_a_cell_that_underflowed_comes_back(backend, device):
    values = torch.full((14, 4), math.inf, device=device)
    values[:4, 0], values[4:, 3] = 0, 0
    result = tp.simulate(values, policy="poisson", step_size=100.0, backend=backend)
    assert result.relaxed_cost[-1] < 1.01
    assert result.residual.max() <= 1e-3


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("policy", tp.POLICIES)
@pytest.mark.parametrize("select", [1, 2])
def test_play_ignores_unopened_values_and_later_rounds(policy, feedback, select):
    values = tp.streams.correlated(9, 66, instances=12).tensor()
    options = {"policy": policy, "feedback": feedback, "select": select, "trace": True}
    played = tp.simulate(values, **options)
    unopened = played.orders.argsort(-1) >= played.opened[..., None]
    assert unopened[:, 60].any()
    changed = values.clone()
    changed[:, 61:] = values[:, 61:].flip(-1)
    # Full feedback shows earlier rounds whole; under bandit feedback their unopened values must not matter.
    changed[:, 60 if feedback == "full" else 0 : 61].masked_fill_(unopened[:, 60 if feedback == "full" else 0 : 61], 0)
    again = tp.simulate(changed, **options)
    for field in ("cost", "opened", "orders", "selected"):
        assert torch.equal(getattr(again, field)[:, :61], getattr(played, field)[:, :61])


def test_non_adaptive_play_ignores_unopened_values():
    values = tp.streams.correlated(6, 100, instances=2).tensor()
    played = tp.simulate(values, against="non-adaptive", trace=True)
    hidden = values.masked_fill(played.orders.argsort(-1) >= played.opened[..., None], 0)
    assert not torch.equal(hidden, values)
    assert torch.equal(tp.simulate(hidden, against="non-adaptive").cost, played.cost)


@pytest.mark.slow
def test_auto_survives_the_stream_that_breaks_a_deterministic_candidate():
    stream = tp.streams.adversarial(64, 5000, useful=16)
    cost = {p: float(tp.simulate(stream, policy=p).mean_cost) for p in ("cumulative", "random", "poisson", "auto")}
    assert cost["cumulative"] == 49 > 10 * cost["random"]
    assert cost["auto"] <= 1.5 * cost["poisson"]


def test_auto_falls_back_on_its_guaranteed_candidate_when_every_heuristic_fails():
    n, learner, costs = 64, tp.Learner(64), []
    for _ in range(500):
        plans = next_plans(learner)
        earliest = torch.stack([plan.order.flatten().argsort() for plan in plans[1:]]).amin(0)
        costs.append(learner(torch.full((n,), math.inf).index_fill(0, earliest.topk(16).indices, 0)))
    assert torch.cat([c.candidate for c in costs[250:]]).eq(0).float().mean() > 0.9
    assert torch.cat([c.cost for c in costs[250:]]).mean() < 1.5 * 65 / 17


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("stream", ["independent", "correlated", "switching"])
def test_auto_is_within_3_percent_of_the_best_named_policy(stream, cover):
    values = getattr(tp.streams, stream)(16, 1500, instances=6, cover=cover, seed=5).tensor()
    cost = {policy: float(tp.simulate(values, policy=policy).mean_cost.mean()) for policy in tp.POLICIES}
    assert cost["auto"] <= 1.03 * min(cost.values())


def test_bandit_auto_explores_little_and_its_regret_still_falls():
    stream = tp.streams.correlated(32, 4000, instances=4, cover=True)
    auto, paper = (tp.simulate(stream, feedback="bandit", policy=policy) for policy in ("auto", "poisson"))
    assert 0 < auto.explored.sum() < paper.explored.sum() / 5
    assert auto.mean_cost.mean() < 0.7 * paper.mean_cost.mean()
    assert auto.regret()[:, -1].mean() < 0.4 * auto.regret()[:, 199].mean()


def test_bandit_auto_explores_in_proportion_to_what_rounds_cost():
    def explored(chance):
        useful = torch.rand(2000, 32, generator=torch.Generator().manual_seed(0)) < chance
        result = tp.simulate(torch.zeros(2000, 32).where(useful, math.inf), feedback="bandit", replicas=64)
        assert 32 * result.explored.sum() < 0.02 * result.opened.sum()
        return result.explored.sum()

    assert explored(0.125) > 4 * explored(0.9) > 0


@pytest.mark.slow
def test_bandit_regret_vanishes_on_a_stream_built_against_thompson_sampling():
    learner, rows = tp.Learner(16, feedback="bandit"), []
    for _ in range(4000):
        order = next_plans(learner)[-1].order
        rows.append(torch.full((16,), math.inf).index_fill(0, order.flatten()[-4:].long(), 0))
        learner(rows[-1])
    result = tp.simulate(torch.stack(rows), feedback="bandit")
    assert result.cost[:10].mean() >= 13
    assert result.regret()[-1] < 0.2 * result.regret()[99]
    assert result.cost[2000:].mean() < 2 * result.hindsight.lower


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_warm_start_saves_the_first_rounds(feedback):
    past, new = tp.streams.correlated(40, 410, instances=32, cover=True).tensor().split(400, 1)
    cold, warm = (tp.Learner(40, feedback=feedback, batch_shape=(32,)) for _ in range(2))
    assert warm.fit(past)(new).opened.sum() < 0.8 * cold(new).opened.sum()


@pytest.mark.parametrize("name", ["torch", "numba"])
def test_rivals_follow_their_definitions(name):
    def learned(policy, rows):
        return [part.tolist() for part in tp.Learner(3, policy=policy, backend=name).fit(torch.tensor(rows)).plan()]

    inf = math.inf
    twins = [[0, 0, inf]] * 4 + [[0, inf, inf]] + [[inf, inf, 0]] * 3
    assert learned("greedy", twins)[0] == learned("weitzman-conditional", twins)[0] == [0, 2, 1]
    assert learned("weitzman", twins)[0] == [0, 1, 2]
    assert learned("move-to-front", [[inf, 0, inf], [inf, 0, 0], [inf, inf, 0]])[0] == [2, 1, 0]
    # E(σ − c)₊ = 1 gives σ = 4 for a sure 3, 2 for a coin between 0 and 10, and 6.5 for one between 5 and 6.
    assert learned("weitzman", [[3.0, 0, 5], [3, 10, 6]]) == [[1, 0, 2], [4, 6.5, 6.5]]


def test_users_can_plug_in_a_rounding_and_a_stopping_rule():
    def backwards(x, draws):
        return torch.arange(x.shape[-1]).flip(0).expand(draws.shape)

    def after_three(prices):
        return torch.full(prices.shape[:-1], prices.shape[-1] >= 3)

    values = tp.streams.independent(6, 20).tensor()
    result = tp.simulate(values, policy=tp.Policy(backwards, after_three))
    assert torch.allclose(result.cost, 3 + values[:, 3:].amin(-1))
    with pytest.raises(ValueError, match="every box once"):
        tp.simulate(values, policy=tp.Policy(lambda x, draws: torch.zeros_like(draws).long()))


def test_a_subclass_of_matroid_needs_only_greedy():
    class Pairs(tp.Matroid):
        n_boxes = 5

        def greedy(self, order, usable):
            return usable & (usable.cumsum(-1) <= 2)

    values = tp.streams.independent(5, 8).tensor()
    assert torch.allclose(*(tp.simulate(values, select=s, policy="random").cost for s in (Pairs(), 2)))
