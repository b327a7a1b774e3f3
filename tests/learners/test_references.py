"""The learning algorithms against plain versions, written from their formulas with none of the library's code."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import torchpandora as tp
from torchpandora.learners import auto
from torchpandora.learners.feedback.exploration import CoinFlips, Intervals, ShareOfOpenings
from torchpandora.learners.hedge import AdaHedge
from torchpandora.learners.protocol import as_stretch, blank
from torchpandora.problem.extras import Chunk
from torchpandora.stopping.play import limits_of, losses_of
from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

ON_THE_CPU = pytest.mark.parametrize("name", ["torch", "numba"])


def scaled(logits):
    x = np.exp(logits - logits.max(1, keepdims=True))
    while abs((x := x / x.sum(1, keepdims=True)).sum(0) - 1).max() > 1e-11:
        x = x / x.sum(0)
    return x


def relaxed(x, values):
    """The loss and minus its subgradient: fill one unit of mass, by rising position + value."""
    levels = values[:, None] + np.arange(1, len(x) + 1)
    cells = np.argsort(levels, axis=None)
    level = levels.flat[cells[np.searchsorted(x.flat[cells].cumsum(), 1 - 1e-9)]]
    gain = (level - levels).clip(0)
    return level - (x * gain).sum(), gain


def plain_ftrl(values, weights, blocks, step=None):
    """The loss of each round, and the last x. Without a `step`, it is the anytime one."""
    n = values.shape[1]
    eta, energy, summed, x, losses = step or 2 * math.sqrt(math.log(n)), n, 0, np.full((n, n), 1 / n), []
    for t, (row, weight, block) in enumerate(zip(values, weights, blocks, strict=True)):
        loss, gain = relaxed(x, row)
        losses.append(loss)
        summed = summed + weight * gain
        energy += block * weight**2 * max((x * gain**2).sum(), gain.max() ** 2 / n)
        if weight and (t + 1) % block == 0:
            target = 2 * math.sqrt(n * math.log(n) / energy)
            eta = target if step is None and target < 0.9 * eta else eta
            x = scaled(eta * summed)
    return np.array(losses), x


def generic(rounds, n=4):
    return np.random.default_rng(0).uniform(0, 4, (rounds, n))


@ON_THE_CPU
@pytest.mark.parametrize("step", [None, 0.2])
def test_algorithm_1(name, step):
    result = tp.simulate(generic(60), policy="poisson", step_size=step, tol=1e-11, backend=name)
    losses, x = plain_ftrl(generic(60), [1] * 60, [1] * 60, step)
    np.testing.assert_allclose(result.relaxed_cost, losses, rtol=1e-6)
    np.testing.assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize(("name", "rounds"), [("torch", 420), ("numba", 2100)])
def test_the_default_policy_holds_x_for_blocks_of_up_to_16_rounds(name, rounds):
    blocks = [2 ** int(math.log2(min(16, 1 + t // 128))) for t in range(rounds)]
    losses, _ = plain_ftrl(generic(rounds), [1] * rounds, blocks)
    np.testing.assert_allclose(tp.simulate(generic(rounds), tol=1e-11, backend=name).relaxed_cost, losses, rtol=1e-6)


@ON_THE_CPU
def test_algorithm_2_weights_the_round_that_explores_by_its_interval(name):
    """Without a horizon, the rounds from 2^j on have the theorem's interval for T = 2^(j+1)."""
    learner = tp.Learner(4, policy="poisson", feedback="bandit", tol=1e-11, backend=name, dtype=torch.float64)
    result, weights = learner(generic(256)), []
    for first, end in [(0, 1), *((2**j, 2 ** (j + 1)) for j in range(8))]:
        length = max(1, round((4 / (8 + math.sqrt(math.log(4)))) ** (2 / 3) * end ** (1 / 3)))
        for explored in result.explored[first:end].split(length):
            assert explored.sum() == 1
            weights += (len(explored) * explored).tolist()
    assert max(weights) == 4
    np.testing.assert_allclose(learner.x, plain_ftrl(generic(256), weights, [1] * 256)[1], atol=1e-6)


def plain_adahedge(losses, weights, steps, tuning, n):
    """The probabilities before each round, and after the last."""
    count, steps = losses.shape[1], np.array(steps)
    summed, gap, variance, path = np.zeros(count), 1e-3, 1.0, []
    for loss, weight in zip([*losses, losses[0]], [*weights, 0], strict=True):
        eta = tuning.eagerness * math.log(count) / gap
        behind = summed + steps * tuning.handicap * n * math.sqrt(variance)
        p = count ** (-tuning.prior_power * steps) * np.exp(-eta * (behind - behind.min()))
        path.append(p := p / p.sum())
        if weight:
            loss = weight * (loss - loss.min())
            with np.errstate(divide="ignore"):
                gap += p @ loss + np.logaddexp.reduce(np.log(p) - eta * loss) / eta
            summed = summed + loss
            variance += bool(tuning.evidence) * max(weight, tuning.evidence * p @ loss / (tuning.handicap * n)) ** 2
    return np.array(path)


@pytest.mark.parametrize("tuning", [auto.HEDGE, auto.BANDIT_HEDGE], ids=["full", "bandit"])
def test_adahedge(backend, device, compiled, tuning):
    """Three fixed orders, which stop at their first box. So each loses that box's value, and one opening."""
    rng, steps, samples = np.random.default_rng(1), [0, 0, 0.25], 400
    values, weights = rng.uniform(0, 9, (120, 3)) * [1, 1, 0.8], rng.choice([0, 1, 2.5, 6], 120)
    strategy = tp.Learner(3, backend=backend, dtype=torch.float64, device=device).strategy
    stretch = as_stretch(strategy, Chunk(torch.tensor(values, device=device)[None], strategy.constraint), samples)
    stretch = stretch.showing(torch.tensor(weights, device=device)[None])
    orders = [torch.arange(3, device=device).roll(-c).int().expand(1, 120, 1, 3).contiguous() for c in range(3)]
    plans = [Plan(order, torch.full_like(order, 99, dtype=torch.float64), OWN) for order in orders]
    hedge = AdaHedge(stretch.values[:, 0], steps, tuning._replace(eagerness=1), auto.STOP.headroom)
    picks = hedge.update(stretch, plans)[0].cpu().numpy()

    expected = plain_adahedge(values, weights, steps, hedge.tuning, 3)
    assert (expected.max(1) < 0.8).sum() > 20
    np.testing.assert_allclose(hedge.log_weights()[0].softmax(-1).cpu(), expected[-1], atol=1e-6)
    np.testing.assert_allclose((picks[..., None] == np.arange(3)).mean(1), expected[:-1], atol=4.5 * 0.5 / samples**0.5)


@pytest.mark.parametrize(
    ("make", "power"),
    [
        (lambda context: ShareOfOpenings(context, 4.0), -1 / 3),
        (lambda _: CoinFlips(1, 1 / 2), -1 / 2),
        (lambda _: Intervals(8, None), -1 / 3),
    ],
    ids=["auto", "set", "named"],
)
def test_a_schedule_explores_at_its_rate_and_weighs_every_round_the_same_on_average(make, power):
    strategy = tp.Learner(8, policy="random", batch_shape=(2000,)).strategy
    schedule, means, rates = make(strategy.context()), [], []
    for strategy.rounds in (starts := [256, 2048, 16384]):
        weights = schedule.weights(blank(strategy, rounds=120))
        means.append(float(weights.mean()))
        rates.append(float((weights > 0).float().mean()))
    assert means == pytest.approx([means[0]] * 3, rel=0.1)
    assert np.polyfit(np.log(np.add(starts, 60)), np.log(rates), 1)[0] == pytest.approx(power, abs=0.04)


def test_the_guaranteed_candidate_for_one_box_is_the_poisson_policy_with_its_own_stop():
    values = tp.streams.correlated(9, 128, dtype=torch.float64).tensor()

    def paid(guarded):
        strategy = tp.Learner(9, dtype=values.dtype).strategy
        stretch = as_stretch(strategy, Chunk(values[None], strategy.constraint), trace=True)
        stretch = dataclasses.replace(stretch, guarded=guarded)
        plan = strategy.ensemble.update(stretch, {}).plans[0]
        return losses_of(stretch, [plan], math.inf)[0, :, 0] + values.amin(-1)

    named = tp.simulate(values, policy="poisson").cost
    torch.testing.assert_close(paid(guarded=False), named)
    saved = named - paid(guarded=True)  # it also stops at a price within one opening
    assert saved.min() > -1e-9 and (saved.abs() < 1e-9).sum() > 120


def test_the_guaranteed_candidate_for_k_boxes_is_the_papers_order_with_the_break_even_stop():
    values = tp.streams.correlated(9, 60, dtype=torch.float64).tensor()
    learner, named = (tp.Learner(9, select=2, policy=p, dtype=values.dtype).fit(values) for p in ("auto", "paper"))
    ensemble, stretch = learner.strategy.ensemble, blank(learner.strategy)
    plan = ensemble.plan(stretch).plans[0]
    assert learner.candidates[0] == "paper"
    assert limits_of(plan, stretch).flatten().tolist() == list(range(1, 10))
    assert (learner.x - named.x).abs().max() < 0.2
