"""Randomised ski rental on a falling price."""

import math

import torch
from torch import Tensor

from .play import openings


def ski_rental(prices: Tensor, draws: Tensor) -> Tensor:
    """Limits that pay at most e/(e−1) times the scenario-aware cost in expectation.

    Whenever openings + price reaches a new low, at price p, draw τ with density e^(τ/p) / (p (e−1)) on [0, p]
    and plan to stop after ⌊τ⌋ more openings. One τ drawn once would not do, since the price falls.
    Limit j depends on the first j prices and draws only.
    """
    steps = openings(prices)
    totals = steps + prices
    record = totals < torch.nn.functional.pad(totals.cummin(-1).values[..., :-1], (1, 0), value=math.inf)
    restart = (record * (steps - 1)).long().cummax(-1).values
    deadline = (steps + (prices * (draws * (math.e - 1)).log1p()).floor()).gather(-1, restart)
    return torch.full_like(prices, math.inf).where(steps >= deadline, -math.inf)
