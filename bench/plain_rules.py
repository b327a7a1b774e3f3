"""Plain rules for set cover with a cost in each round: the yardsticks of the default policy. They use only numpy.

`useful` and `costs` are [..., rounds, boxes] and `features` is [..., rounds, d]. Each rule returns what every round
cost, [..., rounds]. It plans a round from that round's features and the earlier rounds alone. The two rules that
standardise their features over the whole file get that much of the future for free.
"""

import numpy as np

TINY = 1e-9


def opened_by(order, useful):
    """Which boxes [..., boxes] an order opens, up to the first useful one."""
    found = np.take_along_axis(useful, order, -1)
    return np.take_along_axis(found.cumsum(-1) - found == 0, order.argsort(-1), -1)


def paid_by_rank(scores, useful, costs):
    """The cost of opening the boxes from the highest score down."""
    return (costs * opened_by(np.argsort(-scores, -1, kind="stable"), useful)).sum(-1)


def weighted_greedy(useful, costs, weights_at, present=None):
    """Take next the box with the most hits over cost, both summed over the past rounds that are still unserved.

    `weights_at(t)` weighs the rounds before t. When no box has a hit left, the cheapest goes next. Where boxes come
    and go, as `present` says, each is given half a hit at the mean cost, so that a new one has its turn.
    """
    (rounds, n), hits = useful.shape, useful.astype(float)
    paid = np.zeros(rounds)
    for t in range(rounds):
        weights, closed = weights_at(t), np.ones(n, bool) if present is None else present[t].copy()
        usual = costs[:t].sum(0)
        more_hits, more_cost = (0, 0) if present is None else (0.5, usual.sum() / max(present[:t].sum(), 1))
        while closed.any():
            rates = (weights @ hits[:t] + more_hits) / (weights @ costs[:t] + more_cost + TINY)
            scores = rates if rates[closed].any() else -usual
            box = np.where(closed, scores, -np.inf).argmax()
            paid[t] += costs[t, box]
            if useful[t, box]:
                break
            closed[box], weights = False, weights * ~useful[:t, box]
    return paid


def greedy(useful, costs, present=None):
    """Greedy on all the rounds so far, refitted in every round."""
    return weighted_greedy(useful, costs, np.ones, present)


def standardised(features):
    """sign(f) ln(1 + |f|), with mean 0 and variance 1 over the rounds. A missing feature is at the mean."""
    known = np.isfinite(features)
    tamed = np.where(known, np.sign(features) * np.log1p(abs(features)), 0)
    count = np.maximum(known.sum(-2, keepdims=True), 1)
    centred = (tamed - tamed.sum(-2, keepdims=True) / count) * known
    spread = np.sqrt((centred**2).sum(-2, keepdims=True) / count)
    return centred / np.where(spread > TINY, spread, 1)


def neighbours(useful, costs, features, floor=1.0):
    """Greedy, in which the past round of rank j in L1 distance weighs 1 / (1 + j/3)² + floor / t. Ties share a rank."""
    points = standardised(features)

    def weights_at(t):
        distances = abs(points[:t] - points[t]).sum(-1)
        rank = np.searchsorted(np.sort(distances), distances)
        return 1 / (1 + rank / 3) ** 2 + floor / max(t, 1)

    return weighted_greedy(useful, costs, weights_at)


def ridge(useful, costs, features=None, bandit=False, noise=0.0, penalty=10.0, most_features=32):
    """The ridge rule of Atsidakou et al. (AAAI 2024), on [instances, rounds, boxes].

    Each box has a regression of its hit and one of its cost, on a constant and the features, which are projected at
    random if there are too many. Boxes go by hit over cost, each with `noise` in proportion to its uncertainty. With
    `bandit` it learns from the boxes that it opened, and otherwise from all.
    """
    rng, (instances, rounds, n) = np.random.default_rng(0), useful.shape
    inputs = np.zeros((instances, rounds, 0)) if features is None else standardised(features)
    if (width := inputs.shape[-1]) > most_features:
        inputs = inputs @ rng.normal(size=(width, most_features)) / np.sqrt(width)
    inputs = np.concatenate([np.ones((instances, rounds, 1)), inputs], -1)
    d = inputs.shape[-1]
    inverse, moments = np.tile(np.eye(d) / penalty, (instances, n, 1, 1)), np.zeros((2, instances, n, d))
    paid, spent, count = np.zeros((instances, rounds)), np.zeros((instances, 1)), np.zeros((instances, 1))
    for t in range(rounds):
        x, unit = inputs[:, t, None], (spent + TINY) / (count + TINY)
        pulled = (inverse @ x[..., None])[..., 0]
        leverage = (pulled * x).sum(-1)
        hit, cost = (moments * pulled).sum(-1)
        jitter = noise * np.sqrt(leverage) * rng.normal(size=(2, instances, n))
        order = np.argsort(-np.clip(hit + jitter[0] / 2, 0.01, 1) / np.maximum(cost + jitter[1] * unit, unit / 100))
        opened = opened_by(order, useful[:, t])
        paid[:, t] = (costs[:, t] * opened).sum(-1)
        spent, count = spent + paid[:, t, None], count + opened.sum(-1, keepdims=True)
        shown = opened | (not bandit)
        inverse -= (shown / (1 + leverage))[..., None, None] * pulled[..., None] * pulled[..., None, :]
        moments += (np.stack([useful[:, t], costs[:, t]]) * shown)[..., None] * x
    return paid


def thompson(useful, costs):
    """Thompson sampling on each box's hit rate when opened, over its mean cost, on [instances, rounds, boxes].

    A box that has never been opened is taken to cost the mean of all the openings so far.
    """
    rng, paid = np.random.default_rng(0), np.zeros(useful.shape[:2])
    hits, openings, spent = np.zeros((3, *useful[:, 0].shape))
    for t in range(useful.shape[1]):
        usual = (spent.sum(-1, keepdims=True) + TINY) / (openings.sum(-1, keepdims=True) + TINY)
        mean_cost = np.where(openings > 0, spent / np.maximum(openings, 1), usual)
        scores = rng.beta(1 + hits, 1 + openings - hits) / (mean_cost + TINY)
        opened = opened_by(np.argsort(-scores), useful[:, t])
        paid[:, t] = (costs[:, t] * opened).sum(-1)
        hits, openings, spent = hits + opened * useful[:, t], openings + opened, spent + opened * costs[:, t]
    return paid


def rules_of_a_test_suite(failed, durations, present, fade=0.8):
    """{name: paid} for a history of builds. An absent test is skipped for free, and a new one has the mean duration."""
    paid = {name: np.zeros(len(failed)) for name in ("shortest first", "failure rate", "recent failures")}
    runs, failures, recent, seconds = np.zeros((4, failed.shape[1]))
    failed, durations = failed & present, np.where(present, durations, 0)
    for t in range(len(failed)):
        usual = (seconds.sum() + TINY) / (runs.sum() + TINY)
        duration = np.where(runs > 0, seconds / np.maximum(runs, 1), usual) + usual / 100
        rate = (failures + 0.5) / (runs + 1)
        for name, chance in zip(paid, (1, rate, recent + rate * (1 - fade)), strict=True):
            paid[name][t] = paid_by_rank(chance / duration, failed[t], durations[t])
        runs, failures, seconds = runs + present[t], failures + failed[t], seconds + durations[t]
        recent = np.where(present[t], fade * recent + failed[t], recent)
    return paid | {"greedy": greedy(failed, durations, present)}
