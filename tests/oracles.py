"""Expected values from first principles: plain Python, brute force and HiGHS."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog

import torchpandora as tp


class Constraint(NamedTuple):
    select: object
    rank_of: object  # a set of boxes -> its rank


def forest_size(edges):
    groups, size = [], 0
    for u, v in edges:
        a, b = (next((g for g in groups if end in g), frozenset([end])) for end in (u, v))
        if a != b:
            groups, size = [g for g in groups if g not in (a, b)] + [a | b], size + 1
    return size


def constraint(kind, n):
    """A constraint on n >= 5 boxes, with an independent definition of its rank."""
    edges = [(0, 1), (1, 2), (0, 2), (2, 3), (0, 3), (1, 3), (0, 1), (3, 3)][:n]
    vectors = np.array([[1, 0], [0, 1], [1, 1], [2, 2], [0, 3], [1, -1], [0, 0], [5, 1]])[:n]

    def laminar(boxes):
        return min(2, min(1, len(set(boxes) & {0, 1, 2})) + len(set(boxes) - {0, 1, 2}))

    def by_parts(boxes):
        return min(2, sum(b % 2 == 0 for b in boxes)) + min(1, sum(b % 2 for b in boxes))

    select, rank_of = {
        "one": Constraint(1, lambda boxes: min(1, len(boxes))),
        "k": Constraint(2, lambda boxes: min(2, len(boxes))),
        "partition": Constraint(tp.PartitionMatroid([b % 2 for b in range(n)], [2, 1]), by_parts),
        "graphic": Constraint(tp.GraphicMatroid(edges), lambda boxes: forest_size([edges[b] for b in boxes])),
        "linear": Constraint(
            tp.LinearMatroid(vectors),
            lambda boxes: np.linalg.matrix_rank(vectors[list(boxes)]) if boxes else 0,
        ),
        "oracle": Constraint(tp.OracleMatroid(n, lambda boxes: laminar(boxes) == len(boxes)), laminar),
    }[kind]
    remembered = functools.cache(rank_of)
    return Constraint(select, lambda boxes: remembered(tuple(boxes)))


KINDS = ("one", "k", "partition", "graphic", "linear", "oracle")


def subsets(n):
    return [s for size in range(n + 1) for s in itertools.combinations(range(n), size)]


def price(values, boxes, rank_of):
    rank = rank_of(tuple(range(len(values))))
    return min(
        (sum(values[b] for b in s) for s in itertools.combinations(boxes, rank) if rank_of(s) == rank),
        default=math.inf,
    )


def aware_cost(values, order, rank_of):
    return min(j + price(values, order[:j], rank_of) for j in range(1, len(order) + 1))


def random_values(rng, shape, cover=False, infinite=0.25):
    """With ties and infinities."""
    values = np.where(rng.random(shape) < 0.5, rng.integers(0, 5, shape), rng.uniform(0, 6, shape)) * (not cover)
    return np.where(rng.random(shape) < infinite, math.inf, values)


def random_x(rng, n):
    """An exact mixture of a few permutations."""
    weights = rng.dirichlet(np.ones(rng.integers(1, 2 * n + 1)))
    return sum(w * np.eye(n)[rng.permutation(n)] for w in weights)


def one_box_lp(x, values):
    n, finite = len(values), np.isfinite(values)
    cost = (np.where(finite, values, 0)[:, None] + np.arange(1, n + 1)).ravel()
    solved = linprog(
        cost, A_eq=np.ones((1, n * n)), b_eq=[1], bounds=np.c_[np.zeros(n * n), (x * finite[:, None]).ravel()]
    )
    return solved.fun if solved.status == 0 else math.inf


def full_lp(x, values, rank_of, times=None):
    """The paper's relaxation, repaired, with a row for every subset and slot. Variables are z, then y."""
    (n, slots), finite = np.shape(x), np.isfinite(values)
    rank, rows, times = rank_of(tuple(range(n))), [], np.arange(1, slots + 1) if times is None else times
    for inside in subsets(n):
        for t in range(slots):
            z, y = np.zeros((n, slots)), np.zeros(slots)
            z[[b for b in range(n) if b not in inside], : t + 1], y[t] = -1, rank - rank_of(inside)
            rows.append(np.r_[z.ravel(), y])
    bounds = np.c_[np.r_[np.zeros(n * slots + slots - 1), 1], np.r_[(x * finite[:, None]).ravel(), np.ones(slots)]]
    costs = np.r_[np.repeat(np.where(finite, values, 0), slots), -np.diff(times), 0]
    solved = linprog(costs, rows, np.zeros(len(rows)), bounds=bounds)
    return times[-1] + solved.fun if solved.status == 0 else math.inf


def non_adaptive_lp(scenarios, rank_of, fixed=None):
    """LP-NA over (x, z), with a row for every subset. `fixed` holds x at a point."""
    (count, n), rows, limits = scenarios.shape, [], []
    for s in range(count):
        for inside in subsets(n):
            row = np.zeros((count + 1, n))
            row[s + 1, [b for b in range(n) if b not in inside]] = -1
            rows.append(row.ravel())
            limits.append(rank_of(inside) - rank_of(tuple(range(n))))
        for box in range(n):
            row = np.zeros((count + 1, n))
            row[0, box], row[s + 1, box] = -1, 1
            rows.append(row.ravel())
            limits.append(0)
    low, high = (np.zeros(n), np.ones(n)) if fixed is None else (fixed, fixed)
    bounds = np.c_[np.r_[low, np.zeros(count * n)], np.r_[high, np.isfinite(scenarios).ravel()]]
    solved = linprog(np.r_[np.ones(n), np.nan_to_num(scenarios, posinf=0).ravel() / count], rows, limits, bounds=bounds)
    return solved.fun if solved.status == 0 else math.inf


def marginal_error(x):
    x = x.double()
    return float(torch.maximum((x.sum(-1) - 1).abs(), (x.sum(-2) - 1).abs()).max())


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def configuration_lp(x, values, rank_of, times=None):
    """A variable for every basis and slot. x is [boxes, slots]."""
    n, slots = x.shape
    rank, times = rank_of(range(n)), np.arange(1, slots + 1) if times is None else times
    bases = [
        s for s in itertools.combinations(range(n), rank) if rank_of(s) == rank and values[list(s)].max() < math.inf
    ]
    if not bases:
        return math.inf
    columns = list(itertools.product(range(slots), bases))
    uses = [[box in basis and s <= t for s, basis in columns] for box in range(n) for t in range(slots - 1)]
    costs = [times[s] + values[list(basis)].sum() for s, basis in columns]
    return linprog(costs, uses, x.cumsum(1)[:, :-1].ravel(), np.ones((1, len(columns))), [1]).fun


def brute_force(values, rank_of, against, charges=1):
    """The least mean cost of any order or set, and a function that gives the mean cost of one."""
    n = values.shape[1]
    pairs = zip(values, np.broadcast_to(charges, values.shape), strict=True)
    rows = [(row, costs) for row, costs in pairs if price(row, range(n), rank_of) < math.inf]
    total = {s: np.array([costs[list(s)].sum() + price(row, s, rank_of) for row, costs in rows]) for s in subsets(n)}

    def order_cost(order):
        return np.min([total[tuple(sorted(order[:j]))] for j in range(1, n + 1)], 0).mean()

    if against == "non-adaptive":
        return min(cost.mean() for cost in total.values()), lambda boxes: total[tuple(sorted(boxes))].mean()
    return min(map(order_cost, itertools.permutations(range(n)))), order_cost


def order_costs(values, order, k=1, charges=1):
    """What each round [rounds, boxes] pays for its k cheapest boxes, stopping at its best moment."""
    values, charges = np.asarray(values, float)[:, order], np.broadcast_to(charges, np.shape(values))[:, order]
    rounds, k = np.arange(len(values)), np.broadcast_to(k, len(values))
    best = np.full(len(values), math.inf)
    for opened in range(1, len(order) + 1):
        prices = np.sort(values[:, :opened]).cumsum(1)[rounds, np.minimum(k, opened) - 1]
        best = np.minimum(best, charges[:, :opened].sum(1) + np.where(k <= opened, prices, math.inf))
    return best


class Search(NamedTuple):
    cost: float
    opened: list
    spent: float
    aware: float


def search(order, limits, values, rank_of, costs, there):
    """Play one plan on one scenario."""
    opened, spent, steps = [], 0.0, []
    for box, limit in zip(order, limits, strict=True):
        if there[box]:
            opened, spent = [*opened, box], spent + costs[box]
        best = price(values, opened, rank_of)
        steps.append((best < math.inf and best <= limit, spent + best, opened, spent))
    ended = next((step for step in steps if step[0]), steps[-1])
    return Search(*ended[1:], min(step[1] for step in steps))


QUANTILES = {
    "exponential": lambda u, mean: -mean * (1 - u).log(),
    "uniform": lambda u, mean: 2 * mean * u,
    "lognormal": lambda u, mean: mean * (0.8 * 2**0.5 * torch.erfinv(2 * u - 1)).exp(),
    "two-point": lambda u, mean: torch.where(u < 4 / mean, mean / 8, 2 * mean),
}


def independent_boxes(kind, n, rounds, instances):
    """Values on scales between 8 and 40, and what Weitzman's rule pays on them when it knows their distributions."""
    generator, quantile, steps = torch.Generator().manual_seed(n), QUANTILES[kind], torch.arange(1, 4097)[:, None]
    means = 8 + 32 * torch.rand(instances, 1, n, generator=generator)
    values = quantile(torch.rand(instances, rounds, n, generator=generator).clamp(min=1e-7), means)
    indices, order = ((4096 + quantile((steps - 0.5) / 4096, means).double().cumsum(1)) / steps).amin(1, True).sort(-1)
    prices = values.gather(-1, order.expand(values.shape)).cummin(-1).values
    last = (prices[..., :-1] > indices[..., 1:]).sum(-1, keepdim=True)
    return values, (last + 1 + prices.gather(-1, last))[..., 0]
