"""What torchpandora is measured against."""

import math
import time
import warnings

import numpy as np
import ot
import torch

from torchpandora.problem.timeline import expand, positions_of, timeline_for
from torchpandora.relaxations.one_box import relax_one_box


def residual(x):
    return float(torch.maximum((x.sum(-1) - 1).abs(), (x.sum(-2) - 1).abs()).max())


def subgradient(x, values, cover, timeline):
    if not cover:
        return relax_one_box(x, values, timeline).subgradient
    # Set cover needs one scan, and the peer gets that short cut.
    useful, times = (values == 0).to(x.dtype), timeline.times
    level = ((useful[:, None] @ x)[:, 0].cumsum(-1) < 1).sum(-1, keepdim=True).clamp(max=len(times) - 1)
    return useful[:, :, None] * (times - times[level]).clamp(max=0)[:, None]


def pot_project(cost, tol, method, widths=None):
    ones = cost.new_ones(cost.shape[:2])
    widths = ones if widths is None else widths.expand(len(cost), -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ot.solve_batch(cost, 1.0, ones, widths, max_iter=10_000, tol=tol, method=method, grad="detach")


def pot_learning_steps(values, step_size, tol, method, slots="all"):
    """The learning step alone, with no rounding or stopping. Returns the last x.

    POT takes no starting point, so its scalings are folded into the cost, which warm-starts it.
    """
    instances, _, n = values.shape
    cover = bool(((values == 0) | values.isinf()).all())
    timeline = timeline_for(n, slots, values.dtype, values.device)
    x, cost = (timeline.widths / n).repeat(instances, n, 1), values.new_zeros(instances, *timeline.shape)
    for row in values.unbind(1):
        cost.add_(subgradient(x, row, cover, timeline), alpha=step_size)
        solved = pot_project(cost, tol, method, timeline.widths)
        f, g = (p.log() if method == "sinkhorn" else p for p in solved.potentials)
        x = solved.plan
        cost.sub_(f[:, :, None]).sub_(g[:, None])
    return expand(x, timeline)


def pot_loop(values, step, tol, slots):
    """POT's learning steps by whichever of its methods is faster here."""

    def seconds(method):
        start = time.perf_counter()
        x = pot_learning_steps(values[:, :20], step, tol, method, slots)
        return time.perf_counter() - start if residual(x) <= 2 * tol else math.inf

    method = min(("log_sinkhorn", "sinkhorn"), key=seconds)
    return lambda: pot_learning_steps(values, step, tol, method, slots)


def plain_sinkhorn_sweeps(values, step_size, tol):
    """Mean sweeps a round of warm-started Sinkhorn with no acceleration, for values [rounds, boxes]."""
    n, sweeps = values.shape[-1], 0
    log_x = values.new_full((n, n), -math.log(n))
    for row in values:
        log_x = log_x - step_size * relax_one_box(log_x.exp()[None], row[None], positions_of(log_x)).subgradient[0]
        kernel, rows = log_x.exp().numpy(), 1.0
        weights = kernel.sum(0)
        while True:
            columns = 1 / weights
            sums = kernel @ columns
            error, rows, sweeps = abs(rows * sums - 1).max(), 1 / sums, sweeps + 1
            if error <= tol:
                break
            weights = rows @ kernel
        log_x = log_x + torch.from_numpy(rows).log()[:, None] + torch.from_numpy(columns).log()
    return sweeps / len(values)


def ridge_bandit(useful, costs, features, penalty=10.0, noise=1.0, seed=0):
    """What each round [instances, rounds] of set cover costs, by the ridge rule of Atsidakou et al. (AAAI 2024).

    Each box has a regression of its hit and one of its cost, on a constant and the standardised features, fitted to
    the rounds in which it was opened. Boxes go by hit over cost, each with `noise` in proportion to its uncertainty.
    """
    rng, (instances, rounds, n) = np.random.default_rng(seed), useful.shape
    spread = features.std(1, keepdims=True)
    inputs = (features - features.mean(1, keepdims=True)) / np.where(spread > 0, spread, 1)
    inputs = np.concatenate([np.ones((instances, rounds, 1)), inputs], -1)
    d = inputs.shape[-1]
    inverse, moments = np.tile(np.eye(d) / penalty, (instances, n, 1, 1)), np.zeros((2, instances, n, d))
    paid, spent, count = np.zeros((instances, rounds)), np.zeros((instances, 1)), np.zeros((instances, 1))
    for t in range(rounds):
        x, unit = inputs[:, t, None], (spent + 1e-9) / (count + 1e-9)
        pulled = (inverse @ x[..., None])[..., 0]
        leverage = (pulled * x).sum(-1)
        hit, cost = (moments * pulled).sum(-1)
        jitter = noise * np.sqrt(leverage) * rng.normal(size=(2, instances, n))
        order = np.argsort(-np.clip(hit + jitter[0] / 2, 0.01, 1) / np.maximum(cost + jitter[1] * unit, unit / 100))
        found = np.take_along_axis(useful[:, t], order, -1)
        opened = np.take_along_axis(found.cumsum(-1) - found == 0, order.argsort(-1), -1)
        paid[:, t] = (costs[:, t] * opened).sum(-1)
        spent, count = spent + paid[:, t, None], count + opened.sum(-1, keepdims=True)
        inverse -= (opened / (1 + leverage))[..., None, None] * pulled[..., None] * pulled[..., None, :]
        moments += (np.stack([useful[:, t], costs[:, t]]) * opened)[..., None] * x
    return paid
