"""About how many numbers a learner holds for one instance, so that a run can be fitted to its memory."""

import dataclasses
import math

from torch import Tensor, nn

from ...problem.stretch import Stretch
from ...stopping.play import play
from ..experts.base import Expert
from ..experts.contextual.advice import Advice
from ..experts.contextual.families import Families
from ..experts.contextual.neighbourhood import Neighbourhood
from ..experts.contextual.neighbours import Neighbours
from ..experts.descent import GradientDescent
from ..experts.fitted.history import Ring
from ..experts.fitted.refitted import Refitted
from ..experts.ftrl import FTRL
from ..experts.online_greedy import OnlineGreedy
from ..experts.own.algorithm import AlgorithmExpert
from ..experts.own.fixed import Fixed
from ..experts.rates import Rates
from ..experts.shuffle import Shuffle
from ..experts.thompson.sampler import ThompsonSampler
from ..ftrl import follow_leader
from ..protocol import blank
from ..strategy import Strategy
from .fusing import fuses, wanted_of


def cells_held(strategy: Strategy, rounds: int) -> int:
    """By the end of that many rounds."""
    # Kernels work on padded copies of the state, a ring is copied as it grows, and refits index it.
    state = sum(own.numel() for own in strategy.state_dict().values() if isinstance(own, Tensor)) // len(strategy.keys)
    return 6 * state + 2 * sum(_record_of(part, rounds) for part in strategy.modules())


def _record_of(part: nn.Module, rounds: int) -> int:
    if isinstance(part, Ring):
        return part.capacity(rounds) * (part.rows.shape[2] + 1)
    if isinstance(part, Neighbourhood):
        width = part.features.shape[-1] + (1 + part.keeps_costs) * part.rows.shape[-1] + 2
        return 2 * min(rounds, part.tuning.window) * width
    if isinstance(part, Families):  # while it pools, it has the rounds of a long block too
        return 2 * min(rounds, 4 * part.tuning.most) * (part.record.shape[-1] + 4)
    return 0


def cells_per_round(strategy: Strategy, samples: int, trace: bool) -> int:
    """For each round of a stretch."""
    ensemble, own, n = strategy.ensemble, strategy.composition, strategy.constraint.n
    bandit = strategy.schedule is not None
    stretch = dataclasses.replace(blank(strategy, samples), trace=trace)
    by_kernel = stretch.backend.kernel(play, stretch, [], None, None) and not callable(ensemble.candidates[0].stopping)
    per_box = 2 + max(8 * trace, bandit) + 14 * (strategy.estimator is not None) + own.advice
    searched = 8 + 2 * n * ensemble.stops_by_prices
    played = 64 + n * per_box + 3 * own.features + samples * (searched if by_kernel else 24 * n)
    # A kernel may gather all the plans into one tensor.
    planned = dataclasses.replace(stretch, trace=trace or bandit)
    return played + 2 * sum(_plans_of(expert, planned) for expert in ensemble.experts.values())


def _plans_of(expert: Expert, stretch: Stretch) -> int:
    """With the temporaries that make them. An expert that is not listed holds an order for each sample."""
    n, samples = stretch.values.shape[-1], stretch.samples
    match expert:
        case FTRL():
            return _roundings_of(expert, stretch)
        case OnlineGreedy():
            return n * (24 + 8 * samples)
        case Refitted():
            return math.ceil(n / 4)
        case ThompsonSampler():  # its temporaries are a block's, which is at most an eighth of a long stretch
            return n * (2 * samples + 2) + 64 + (0 if expert.past is None else _search_of(expert.past, n))
        case Neighbours():
            return _search_of(expert.past, n)
        case Advice():
            return 8 * n
        case Rates():
            return 28 * n
        case GradientDescent():
            return 2 * n * n
        case Shuffle():
            return 8 * n * samples
        case AlgorithmExpert():
            return 4 * n * samples
        case Fixed():
            return 0
    return n * samples


def _search_of(past: Neighbourhood, n: int) -> int:
    return (5 + 16 * past.keeps_costs) * past.tuning.window + 4 * past.tuning.nearest * n


def _roundings_of(expert: FTRL, stretch: Stretch) -> int:
    wanted, roundings, samples = wanted_of(expert, stretch), expert.roundings, stretch.samples
    n, slots = stretch.timeline.shape
    by_torch = callable(roundings[0]) or "kernel" in roundings
    if by_torch or not stretch.backend.kernel(follow_leader, expert.state, stretch, expert.settings, wanted):
        return n * (4 * (n if callable(roundings[0]) else slots) + 24 * samples)
    if wanted.x:  # a GPU keeps the times of each sample's boxes
        stored = len(roundings) - wanted.cumulative - fuses(expert, stretch)
        each = 2 * n * stored + (4 if stretch.backend.sized_for_cpu(stretch.values.device) else 4 + n)
        return 4 * n * slots + samples * each
    return n * (wanted.cumulative + samples * (2 * wanted.poisson + (wanted.gates is not None or wanted.drawn)))
