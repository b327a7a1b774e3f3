"""The trials of the kernels that play and learn rounds."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...arguments import (
    Beliefs,
    Bins,
    Counts,
    Evidence,
    Fading,
    Followed,
    Forgetting,
    FtrlSettings,
    FtrlState,
    HedgeSettings,
    HedgeState,
    Hope,
    Indices,
    Marginals,
    Outcome,
    Patience,
    Plan,
    Prior,
    Recipe,
    Serving,
    StopFamily,
    StopState,
    Stretch,
    Timeline,
    Wanted,
    Weighing,
    WeightedRounds,
    Window,
    pack,
)
from ...constants import BINS, BLOCK_GROWTH, BREAK_EVEN, LINES, OWN, PLAYED, SKI_RENTAL
from ...records import Line, Totals
from .base import Trial, made_up, miniature, without_kernels


def _plans(stretch: Stretch) -> list[Plan]:
    """One plan for each way to stop."""
    values = stretch.values
    shape = *values.shape[:2], stretch.samples, values.shape[-1]
    order = made_up(values, *shape, seed=1).argsort(-1).int()
    ceiling = 4 * made_up(values, *shape[:2], seed=3)
    indices = 6 * made_up(values, *values.shape, seed=5)
    plans = [
        Plan(order, 3 * made_up(values, *shape, seed=2), OWN, ceiling=ceiling, indices=indices),
        Plan(
            order.flip(-1),
            line=Line(made_up(values, *shape[:2], len(Line.fields))),
            ceiling=ceiling,
            indices=indices[:1, :1],
        ),
        Plan(order[:, :, 1:], stop=BREAK_EVEN),
    ]
    totals = Totals(9 * made_up(values, *shape[:-1], len(Totals.fields)))
    return plans if stretch.trace else [*plans, Plan(order[:, :, :0], stop=PLAYED, totals=totals)]


def _keys(small: Stretch) -> Tensor:
    return small.keys[:, None] + 2 * torch.arange(small.values.shape[1], device=small.keys.device)


def _of_play(stretch: Any, given: Sequence[Plan], _: object, __: object, selecting: bool = False) -> tuple[object, ...]:
    small = dataclasses.replace(miniature(stretch), trace=stretch.trace)
    plans = _plans(small)[: 3 if selecting else None]
    if any(plan.keys is not None for plan in given):
        plans = [Plan(plans[0].order, stop=SKI_RENTAL, keys=_keys(small))]
    draws = made_up(small.values, *small.values.shape[:2], small.samples)
    return (
        small,
        plans,
        (len(plans) * draws).to(torch.int8),
        (draws[..., 0] - 0.8).clamp(min=0) if small.trace else None,
        selecting,
    )


def _played(out: Outcome) -> object:
    return out.totals, out.order, () if out.selected is None or not out.selected.numel() else out.selected.sort().values


def _fractional(like: Tensor, rounds: int) -> Tensor:
    """[2, rounds, boxes, slots], with rows that sum to 1."""
    shares = made_up(like, 2, rounds, *like.shape[2:], seed=1)
    return shares / shares.sum(-1, keepdim=True)


def _of_rounding(x: Tensor, keys: Tensor, _: int, timeline: Timeline, *rest: object) -> tuple[object, ...]:
    few = torch.arange(4, device=keys.device).view(2, 2)
    return _fractional(x, 2), few, 3, timeline.at(0 * few[0]), *rest


def _of_samples(x: Tensor, _: Tensor, stretch: Stretch, last: bool | Weighing, *_enough: float) -> tuple[object, ...]:
    small = miniature(stretch)
    if isinstance(last, Weighing):
        return _fractional(x, 1), _keys(small), small, Weighing(*made_up(x, 2, *small.values.shape[:2]))
    return _fractional(x, 1), _keys(small), small, last, 1.0


def _of_ftrl(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> tuple[object, ...]:
    """An x with no ties, and a relaxation cut short, so that rounding errors decide nothing. Its round ends a block."""
    small = miniature(stretch, 1, start=BLOCK_GROWTH + 1)
    line = small.timeline
    n, slots = line.shape
    draws = made_up(small.values, 2, n, slots, seed=1)
    # With no mean over the boxes or the slots, noise leaves the sums of an even x as they are.
    costs, widths = line.table[..., None] / line.edges[-1], line.widths / line.edges[-1]
    noise = draws - (draws * costs).sum(1, keepdim=True)
    noise = noise - (noise * widths).sum(2, keepdim=True)
    logits = (costs * line.widths * (1 + noise / 2) / 4).log()
    scalings = draws.new_full((2, n), 2), draws.new_full((2, slots), 2)
    pending = draws.sort(descending=True).values[:, : state.pending.shape[1]]
    fresh = FtrlState(logits, *scalings, draws.new_full((2,), 0.5), draws.new_full((2,), n), pending)
    return fresh, small, FtrlSettings(0.2, 1e-5, 1000, 0.0, 2, settings.block), wanted._replace(lazy=False)


def _left_by_ftrl(state: FtrlState, *_: object) -> object:
    scaled = state.logits.exp() * state.box_scalings[..., None] * state.slot_scalings[:, None]
    return scaled, state.step, state.energy, state.pending


def _followed(out: Followed) -> object:
    return out.report.relaxed_cost, out[1:]


def _of_hedge(state: HedgeState, stretch: Any, *_: object) -> tuple[object, ...]:
    small = miniature(stretch, 2)
    plans = list(itertools.islice(itertools.cycle(_plans(small)), state.losses.shape[1]))
    if stretch.samples == 1:
        small = dataclasses.replace(small, samples=1)
    losses, (log_prior, handicaps) = made_up(small.values, 2, len(plans)), made_up(small.values, 2, len(plans), seed=1)
    fresh = HedgeState(losses, losses.new_full((2,), 30), losses.new_full((2,), 2))
    return fresh, small, plans, HedgeSettings(log_prior, handicaps, 9.0, 8.0, 0.5, 2.0)


def _of_stops(
    state: StopState, stretch: Stretch, _: object, evidence: Evidence, family: StopFamily
) -> tuple[object, ...]:
    small = miniature(stretch, 2)
    fresh = _stop(small.values)._replace(rounds=state.rounds.new_full((2,), family.first_epoch - 1))
    opened = torch.full_like(small.weight, small.values.shape[2])
    evidence = Evidence(small.weight.to(evidence.weight.dtype), small.survey.cheapest, opened, 2 * small.weight)
    return fresh, small, [plan for plan in _plans(small) if plan.line], evidence, family


def _small(window: Window) -> Window:
    rows = 12 * made_up(window.costs, 2, 9, window.costs.shape[1])
    rows = rows if window.rows.is_floating_point() else pack(rows < 3)
    needs = window.needs.new_ones(2, 9).cumsum(1, dtype=torch.int32) % 2 + 1
    charges = made_up(window.costs, 2, 9, window.costs.shape[1], seed=1)[: 2 * len(window.charges)]
    return Window(rows, needs, needs.new_full((2, 1), 8), (8,), window.costs[:1], min(window.depth, 3), charges)


class _Rounds(NamedTuple):
    """As much of a stretch as a ring reads."""

    usable: Tensor
    usable_so_far: Tensor
    needs: Tensor


def _of_ring(_: Tensor, needs: Tensor, count: Tensor, __: Tensor, stretch: Any) -> tuple[object, ...]:
    """The ring wraps round, and the second round is not usable."""
    fresh = made_up(stretch.values, 1, 3, 40)
    usable = torch.arange(3, device=fresh.device)[None] != 1
    small = _Rounds(usable, usable.cumsum(1), usable.int())
    return fresh.new_zeros(1, 5, 40), needs.new_zeros(1, 5), count.new_full((1,), 3), fresh, small


def _of_weighted(past: WeightedRounds, serving: Serving) -> tuple[object, ...]:
    rows, costs = made_up(past.rows, 2, 2, 9, past.rows.shape[2])
    weights = (made_up(rows, 2, 2, 9, seed=1) - 0.2).clamp(min=0)
    return WeightedRounds(rows, costs, weights, 0.1 + costs[:, :2]), Serving(0.8, 2, 0.01)


def _of_recency(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> tuple[object, ...]:
    boxes = torch.arange(order.shape[1], dtype=torch.int32, device=order.device)
    return (1 / (2 + boxes).to(scores.dtype)).repeat(2, 1), boxes.repeat(2, 1), miniature(stretch, 2), fading


def _of_draws(_: Beliefs, stretch: Stretch) -> tuple[object, ...]:
    small = miniature(stretch)
    shape, later = 1 + 9 * made_up(small.values, 2, 2, small.values.shape[-1])
    return Beliefs(1 + 9 * made_up(shape, *small.values.shape, seed=1), shape, later), small


def _half_opened(small: Stretch) -> Outcome:
    instances, rounds, n = small.values.shape
    totals = Totals(small.values.new_full((instances, rounds, 1, len(Totals.fields)), (n + 1) // 2))
    return Outcome(totals, made_up(small.values, *small.values.shape, seed=1).argsort(-1).int())


def _of_spending(record: Tensor, stretch: Any, *_: object) -> tuple[object, ...]:
    small = miniature(stretch)
    values = small.values.where(small.values < 4, torch.inf)
    small = dataclasses.replace(
        small, values=values, extras=small.extras._replace(costs=made_up(values, *values.shape))
    )
    expected = made_up(values, 2, values.shape[-1], seed=2)
    return made_up(record, 2, *record.shape[1:]), small, _half_opened(small), expected


def _of_counts(_: Counts, stretch: Stretch, outcome: Outcome | None, *rest: object) -> tuple[object, ...]:
    small = miniature(stretch)
    n = small.values.shape[-1]
    counts, before = (Counts(*(9 * made_up(small.values, 4, 2, n, seed=seed)).long()) for seed in (0, 1))
    before = before._replace(log_values=111 * before.log_values)
    return counts, small, outcome and _half_opened(small), before, made_up(small.values, 2) / 8


def _binned(like: Tensor) -> Bins:
    """Two boxes in three have fallen into each of the first bins. `like` is [instances, boxes]."""
    counts = (9 * made_up(like, 2, BINS, like.shape[-1]) - 3).clamp(min=0)
    counts[:, 8:] = 0
    heights = 2 ** (torch.arange(BINS, device=like.device)[:, None] / 2 - 2)
    return Bins(counts, counts * heights, counts.sum(1) + 1, made_up(like, 2, seed=1))


def _of_values(bins: Bins, *_: object) -> tuple[object, ...]:
    values = 12 * made_up(bins.tries, 2, 3, bins.tries.shape[-1], seed=2)
    opened = (values.shape[-1] * made_up(values, 2, 3, seed=3)).round()
    return (
        _binned(bins.tries),
        values.where(values < 11, math.inf),
        made_up(values, *values.shape).argsort(-1).int(),
        opened,
        values[..., 0].where(values[..., 0] < 9, math.inf),
    )


def _of_indices(bins: Bins, _: Tensor, __: Tensor, hope: Hope) -> tuple[object, ...]:
    small = _binned(bins.tries)
    return small, 0.5 + made_up(small.tries, *small.tries.shape, seed=2), 16 + small.anchor, hope


def _counted(like: Tensor, n: int, seed: int = 0) -> Counts:
    """The first of two instances has selected no value above the floor."""
    hits, misses, selected, sizes = (40 * made_up(like, 4, 2, n, seed=seed)).long()
    return Counts(hits + misses, hits, selected, sizes * torch.arange(2, device=like.device)[:, None])


def _of_ranking(_: Counts, costs: Tensor, __: Tensor, prior: Prior, ___: Indices, ____: int) -> tuple[object, ...]:
    own, expected, heights = 0.5 + made_up(costs, 3, 2, costs.shape[1])
    return _counted(costs, costs.shape[1]), own, expected[:1], prior, Indices(3 * heights - 2, own[:, :1] + 1), 2


def _stop(like: Tensor, seed: int = 0) -> StopState:
    level, floor, recent = 3 * made_up(like, 3, 2, seed=seed)
    rounds = torch.full_like(level, 15, dtype=torch.int64)
    return StopState(9 * made_up(like, 2, LINES), level / 9, floor, recent, rounds, torch.ones_like(rounds))


def _of_trying(state: StopState, stretch: Stretch, family: StopFamily, _: Patience) -> tuple[object, ...]:
    return _stop(state.level), miniature(stretch), family, Patience(0.3, 0.7, 0.6)


def _of_forgetting(counts: Counts, _: Counts, stop: StopState, *__: object) -> tuple[object, ...]:
    before, block = (_counted(stop.level, counts.hits.shape[1], seed) for seed in (0, 1))
    now = Counts(*(old + new * (new[1:] > 0) for old, new in zip(before, block, strict=True)))
    return now, before, _stop(stop.level), _stop(stop.level, 1), Forgetting(0, 31, 3.0, 2.0, 7)


def _of_distances(queries: Tensor, *_: object) -> tuple[object, ...]:
    past = made_up(queries, 2, 5, 3, seed=1)
    return made_up(queries, 2, 4, 3), past, past[..., 0] < 0.7


def _of_relaxation(x: Tensor, stretch: Stretch, gap: float, budget: int) -> tuple[object, ...]:
    """Set cover, since solvers that stop at a gap need not find the same subgradient."""
    small, shares = miniature(stretch), made_up(x, 2, *x.shape[1:])
    cover = torch.zeros_like(small.values).where(small.values < 9, math.inf)
    return shares / shares.sum(-1, keepdim=True), dataclasses.replace(small, values=cover), gap, 2


def _of_stream(
    recipe: Recipe, key: int, instances: Tensor, rounds: Tensor | range, dtype: torch.dtype
) -> tuple[Any, ...]:
    some = torch.arange(2, device=instances.device)
    return recipe, key, some, range(3) if isinstance(rounds, range) else 999 * some[None], dtype


def _matrices(logits: Tensor, marginals: Marginals) -> tuple[Tensor, Marginals]:
    first = torch.zeros(2, dtype=torch.int64, device=logits.device)
    return 6 * made_up(logits, 2, *logits.shape[1:]), marginals.at(first)


def _of_projection(logits: Tensor, marginals: Marginals, _: float, __: int, backend: object) -> tuple[object, ...]:
    return *_matrices(logits, marginals), 1e-4, 10_000, without_kernels(backend)


TRIALS = {
    "survey": Trial(lambda stretch: (miniature(stretch),)),
    "keys_of_rounds": Trial(lambda keys, *_: (torch.arange(-1, 2, device=keys.device), 3, 2**33, 5)),
    "generate": Trial(_of_stream),
    "sweep": Trial(lambda log_x, marginals, count: (*_matrices(log_x, marginals), 2)),
    "project": Trial(_of_projection, lambda out: out[0] * out[0].shape[-1]),
    "project_near": Trial(_of_projection, lambda out: out[0].exp() * out[0].shape[-1]),
    "relax_rounds": Trial(_of_relaxation),
    "play": Trial(_of_play, _played),
    "round_orders": Trial(_of_rounding),
    "play_poisson": Trial(_of_samples),
    "poisson_gradient": Trial(_of_samples),
    "follow_leader": Trial(_of_ftrl, _followed, _left_by_ftrl),
    "mix": Trial(_of_hedge, state=lambda state, *_: state),
    "compare_stops": Trial(_of_stops, state=lambda state, *_: state),
    "remember": Trial(_of_ring, state=lambda rows, needs, *_: (rows, needs)),
    # This tilt is above rounding errors.
    "fit_greedy": Trial(lambda window, greed: (_small(window), greed._replace(tilt=3.1e-6))),
    "weighted_greedy": Trial(_of_weighted),
    "fit_weitzman": Trial(lambda window, rank: (_small(window), rank)),
    "follow_recent": Trial(_of_recency, state=lambda scores, order, *_: (scores, order)),
    "draw_orders": Trial(_of_draws),
    "count_hits": Trial(_of_counts),
    "count_values": Trial(_of_values),
    "fit_indices": Trial(_of_indices, state=lambda bins, *_: bins),
    "move_anchor": Trial(lambda bins: (_binned(bins.tries),)),
    "rank_boxes": Trial(_of_ranking),
    "try_stops": Trial(_of_trying),
    "forget_hits": Trial(_of_forgetting, state=lambda counts, _, stop, *__: (counts, stop.costs)),
    "distances": Trial(_of_distances),
    "count_spending": Trial(_of_spending, state=lambda record, *_: record),
}
