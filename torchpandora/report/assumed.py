"""Whether the answer hangs on an opening cost that nobody gave."""

import torch

from ..offline.recommend.playable import Playable, chunks, fit_stop, replay
from ..problem.intake import Data
from ..simulation.recommendation import Recommendation
from .numbers import number

_SAMPLE = 4096  # rounds
_DIFFERENT = 1.25  # times as many openings, or as much time


def _as_runtimes(data: Data, plan: Playable) -> float:
    """What the plan takes in a round if each box that it opens runs to its end. Those that fail are left out."""
    values = torch.cat([chunk.values[:, plan.order] for chunk, _ in chunks(data)]).nan_to_num(0, 0)
    return float(values.cumsum(-1).gather(-1, replay(data, plan).step[:, None]).mean())


def doubt_about_the_cost(data: Data, found: Recommendation, may_be_runtimes: bool) -> str | None:
    """For data that was played with a cost of 1. The stop is fitted again for a far lower cost, and a higher one."""
    rounds = data.source.shape[-2]
    data = data.rows(torch.arange(0, rounds, -(-rounds // _SAMPLE), device=data.source.device))
    if not len((played := replay(data, found.plan)).cost):
        return None
    taken = _as_runtimes(data, found.plan) if may_be_runtimes else 0
    if taken > _DIFFERENT * float(played.cost.mean()):
        return (
            "no --opening-cost was given, so an opening was taken to cost 1. If the entries are runtimes, opening a "
            f"box takes its runtime, and this plan takes {number(taken)} a round: use --schedule"
        )
    above = float((played.cost - played.step - 1).mean()) - found.floor

    def openings(cost: float) -> float:
        priced = data._replace(opening_cost=cost)
        return float(replay(priced, fit_stop(priced, found.plan.order)).step.double().mean()) + 1

    low = float(f"{min(0.1, above / 20):.1g}") if above > 0 else 0.1
    if (many := openings(low)) <= _DIFFERENT * (few := openings(10.0)):
        return None
    return (
        f"no --opening-cost was given, so an opening was taken to cost 1, and that decides the answer. At a cost of "
        f"{low:g} the plan would open {many:.1f} boxes a round, and at 10 it would open {few:.1f}"
    )
