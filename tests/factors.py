"""Expected cost over relaxed cost for a fixed x, and a search for its worst case. `bench/` uses this too."""

import math

import torch

import torchpandora as tp
from torchpandora.backends import Backend
from torchpandora.problem.constraints import as_constraint
from torchpandora.problem.randomness import derive, instance_keys, seed_key, uniform
from torchpandora.problem.timeline import in_order, positions_of, timeline_for, timeline_of_costs
from torchpandora.relaxations.dispatch import relax
from torchpandora.rounding.dispatch import round_with
from torchpandora.stopping.play import paid_for, settle
from torchpandora.stopping.ski_rental import ski_rental


def drawn(rounding, x, seed, samples, constraint, timeline):
    """Orders and any limits [N, samples, n]. Every x gets the same draws."""
    keys = torch.full((len(x), 1), seed_key(seed))
    plan = round_with(rounding, x[:, None], keys, samples, constraint, timeline, Backend())
    return (None if part is None else part[:, 0] for part in plan[:2])


def ratios(rounding, x, values, select=1, samples=2000, seed=0, slots="all"):
    """For x [N, n, n] and values [N, n], with the stop that the named policy uses."""
    constraint, timeline = as_constraint(select, x.shape[-2]), timeline_for(x.shape[-1], slots, x.dtype, x.device)
    keys = instance_keys(seed, torch.arange(samples)).expand(len(x), -1)
    order, limits = drawn(rounding, pooled(x, timeline), seed, samples, constraint, timeline)
    prices, paid = constraint.prices(values[:, None], order.long()), paid_for(order, timeline.costs)
    limits = (
        ski_rental(prices, uniform(derive(keys, -5), x.shape[-2], x.dtype), paid, torch.ones_like(paid))
        if limits is None
        else limits
    )
    relaxed = relax(x, values, constraint, positions_of(x), 0.01)
    return settle(prices, limits, torch.ones_like(paid)).cost.mean(-1) / (relaxed.value - relaxed.gap)


def hard_cases(n, useful=1, cover=False):
    """Useful boxes pinned to one position or spread thinly, among decoys that tempt a search to stop."""
    cases = []
    for place in sorted({0, 1, n // 16, n // 8, n // 4}):
        for spread in sorted({useful, max(useful, n // 8), max(useful, n // 3)}):
            x, good = torch.zeros(n, n, dtype=torch.float64), torch.zeros(n, dtype=torch.bool)
            good[place : place + spread] = True
            x[good[:, None] & good], x[~good[:, None] & ~good] = 1 / spread, 1 / (n - spread)
            for decoy in [math.inf] if cover else [math.inf, place + 1, 2 * place + 2, 4 * place + 4]:
                cases += [(matrix, torch.zeros(n).double().where(good, decoy)) for matrix in (x, torch.eye(n).double())]
    return tuple(map(torch.stack, zip(*cases, strict=True)))


def pooled(x, timeline):
    """x [..., boxes, positions], summed within each slot."""
    return torch.stack([part.sum(-1) for part in x.split(timeline.widths.long().tolist(), -1)], -1)


def search_worst(rounding, n, select=1, cover=False, slots="all", generations=12, population=24, seed=0):
    """Evolve (x, values) towards the largest ratio, from the hard cases. The winners are scored on fresh draws.

    With slots, the rounding sees x pooled, and is still held to the relaxed cost of x itself.
    """
    generator, rank = torch.Generator().manual_seed(seed), as_constraint(select, n).rank
    x, values = hard_cases(n, rank, cover)
    for generation in range(generations):
        scores = ratios(rounding, x, values, select, 300, generation, slots).nan_to_num(0)
        parents = (best := scores.argsort(descending=True)[: population // 3]).repeat(2)
        shake = torch.randn(len(parents), n, n + 1, generator=generator, dtype=x.dtype)
        mutants = tp.sinkhorn((x[parents] + 1e-3 / n).log() + shake[..., 1:], 1e-6)
        moved = values[parents] * (0.3 * shake[..., 0]).exp()
        moved = moved.where(shake[..., 0].abs() < 2, 0.0 if cover else n * shake[..., 1].abs() / 4)
        x, values = torch.cat([x[best], mutants]), torch.cat([values[best], moved])
    return float(ratios(rounding, x, values, select, 3000, generations, slots).nan_to_num(0).max())


def search_worst_with_costs(rounding, n, spread, select=1, generations=15, population=24, seed=0):
    """Evolve (x, values) towards the largest ratio, for costs that differ by up to `spread` times."""
    generator = torch.Generator().manual_seed(seed)
    powers = torch.rand(n, generator=generator).double()
    powers = powers.round() if seed % 2 else powers
    powers[:2] = torch.tensor([0.0, 1.0])
    timeline = timeline_of_costs(tuple((spread**powers).tolist()), "auto", torch.float64, torch.device("cpu"))
    constraint, costs = as_constraint(select, n), timeline.costs

    def scores(logits, values, samples, key):
        x = tp.sinkhorn(logits, 1e-6, row_sums=costs, column_sums=timeline.widths) / costs[:, None]
        keys = instance_keys(key, torch.arange(samples)).expand(len(x), -1)
        order, limits = drawn(rounding, x, key, samples, constraint, timeline)
        prices, charges = constraint.prices(values[:, None], order.long()), in_order(costs, order)
        if limits is None:
            limits = ski_rental(prices, uniform(derive(keys, -5), n, x.dtype), charges.cumsum(-1), charges)
        relaxed = relax(x, values, constraint, timeline, 0.01)
        return (settle(prices, limits, charges).cost.mean(-1) / (relaxed.value - relaxed.gap)).nan_to_num(0)

    def fresh_values(count):
        draws = torch.rand(2, count, n, generator=generator, dtype=torch.float64)
        values = (n * spread ** (draws[0] - 1)).where(draws[1] < 0.5, math.inf)
        return values.where(draws[1].argsort(-1).argsort(-1) >= constraint.rank, 0)

    # Each starts near an order.
    turns = torch.rand(4 * population, n, generator=generator).argsort(-1)
    done = costs[turns].cumsum(-1).gather(-1, turns.argsort(-1))
    logits, values = -4 * (done[..., None] / timeline.times).log().abs(), fresh_values(4 * population)
    for generation in range(generations):
        parents = (best := scores(logits, values, 400, generation).argsort(descending=True)[: population // 3]).repeat(
            2
        )
        shake = torch.randn(len(parents), n, logits.shape[-1] + 2, generator=generator, dtype=torch.float64)
        moved = (values[parents] * (0.3 * shake[..., 0]).exp()).where(shake[..., 1] < 1.3, fresh_values(len(parents)))
        logits, values = torch.cat([logits[best], logits[parents] + shake[..., 2:]]), torch.cat([values[best], moved])
    return float(scores(logits, values, 20_000, generations).max())


def exact_ski_rental_cost(prices):
    """By backward recursion over restarts, with P(⌊τ⌋ = m) from the density."""
    n = len(prices)
    totals = [j + 1 + p for j, p in enumerate(prices)]
    records = [j for j in range(n) if totals[j] < min(totals[:j], default=math.inf)]
    expected = totals[-1]
    for start, following in reversed(list(zip(records, [*records[1:], n - 1], strict=True))):
        p = prices[start]
        below = [math.expm1(min(m / p, 1)) / (math.e - 1) if p else float(m > 0) for m in range(following - start + 1)]
        expected = (
            sum((below[m + 1] - below[m]) * totals[start + m] for m in range(following - start))
            + (1 - below[-1]) * expected
        )
    return expected
