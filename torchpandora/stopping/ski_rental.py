"""Randomised ski rental on a falling price."""

import math

import torch
from torch import Tensor


def ski_rental(prices: Tensor, draws: Tensor, paid: Tensor, expected: Tensor) -> Tensor:
    """Limits that pay at most e/(e−1) times the scenario-aware cost in expectation.

    Whenever the cost paid + price reaches a new low, at price p, draw τ with density e^(τ/p) / (p (e−1)) on [0, p]
    and plan to pay at most τ more. One τ drawn once would not do, since the price falls.
    Limit j depends on the first j prices and draws only, and on what the next box is `expected` to cost.
    """
    totals = paid + prices
    record = totals < torch.nn.functional.pad(totals.cummin(-1).values[..., :-1], (1, 0), value=math.inf)
    restart = (record * torch.arange(prices.shape[-1], device=prices.device)).cummax(-1).values
    patience = (prices * (draws * (math.e - 1)).log1p()).gather(-1, restart)
    further = paid - paid.gather(-1, restart) + torch.nn.functional.pad(expected[..., 1:], (0, 1), value=math.inf)
    return torch.full_like(prices, math.inf).where(further > patience, -math.inf)
