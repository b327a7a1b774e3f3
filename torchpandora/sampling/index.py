"""What Weitzman's rule pays when its indices are noisy, in closed form.

Box i has the index a_i = index_i E_i^τ, for independent unit exponentials E_i. Raised to the power 1/τ, that is an
exponential arrival time of rate w_i = index_i^(−1/τ), and a value c_i becomes the time b_i = c_i^(1/τ). The search ends
at min_i max(arrival_i, b_i), opens the boxes that have arrived by then, and selects the one that attains it.

Sort the boxes by value, with b_0 = 0 and b_(n+1) = ∞. Between b_m and b_(m+1) the search ends at the rate
W_m = w_1 + … + w_m. With r_jm = W_m for j <= m and W_m + w_j for the others, box j arrives there, and is opened, with
the chance (w_j / r_jm) (exp(−r_jm b_m) − exp(−r_jm b_(m+1))). It is selected if j <= m. It is also selected if it
arrives before b_j while no cheaper box does. All this is worked out in logarithms.
"""

import math

import torch
from torch import Tensor

from ..problem.checks import wide

_NO_DOUBLE = 1500.0  # the logarithms of two positive doubles differ by less
_CERTAIN = 6.0  # exp(−exp(this)) is 0 for any use


def _logarithms(
    indices: Tensor, values: Tensor, there: Tensor, boxes: Tensor, temperature: float
) -> tuple[Tensor, Tensor, float]:
    """ln w, ln b, and the number that stands for ln ∞ in b. All are finite, so that no gradient is NaN.

    Indices of 0 or inf take no noise and go by the numbers of their `boxes`, so each is put far from the next.
    """
    n, gap = indices.shape[-1], _NO_DOUBLE / temperature + 100
    far = 2 * gap * (n + 3)
    usual, beyond = there & (indices > 0) & (indices < math.inf), gap * (n - boxes).where(indices == 0, -1 - boxes)
    log_w = (-indices.where(usual, 1).log() / temperature).where(usual, beyond).where(there, -far / 2)
    usual = (values > 0) & (values < math.inf)
    log_b = (values.where(usual, 1).log() / temperature).where(values > 0, -far).where(values < math.inf, far)
    return log_w, log_b, far


def _log_add(a: Tensor, b: Tensor) -> Tensor:
    """torch's own, and its `logcumsumexp`, have second derivatives that are NaN where one term is negligible."""
    top = torch.maximum(a, b).detach()
    return top + ((a - top).exp() + (b - top).exp()).log()


def _running_log_sums(terms: Tensor) -> Tensor:
    reach = 1
    while reach < terms.shape[-1]:
        terms = torch.cat([terms[..., :reach], _log_add(terms[..., reach:], terms[..., :-reach])], -1)
        reach *= 2
    return terms


def _survival(log_rate: Tensor, log_time: Tensor) -> Tensor:
    return (-(log_rate + log_time).clamp(max=_CERTAIN).exp()).exp()


def noisy_index_cost(
    indices: Tensor, values: Tensor, costs: Tensor, there: Tensor, temperature: float, spans: int
) -> Tensor:
    """All are [..., boxes], of one shape. At most `spans` of the intervals from b_m to b_(m+1) may have a length."""
    given, exact = values.dtype, wide(values.device)
    values, boxes = values.to(exact).where(there, math.inf).sort(dim=-1, stable=True)
    indices, costs, there = (part.gather(-1, boxes) for part in (indices.to(exact), costs.to(exact), there))
    log_w, log_b, far = _logarithms(indices, values, there, boxes.to(exact), temperature)

    def padded(row: Tensor, first: float, last: float | None = None) -> Tensor:
        row = torch.nn.functional.pad(row, (1, 0), value=first)
        return row if last is None else torch.nn.functional.pad(row, (0, 1), value=last)

    log_sums, edges = padded(_running_log_sums(log_w), -2 * far), padded(log_b, -far, far)
    # Tied values leave empty intervals. Leaving those out makes set cover linear in the boxes.
    m = (edges[..., :-1] >= edges[..., 1:]).to(torch.uint8).sort(dim=-1, stable=True).indices[..., :spans]
    log_rate, first, last = (row.gather(-1, m)[..., None, :] for row in (log_sums, edges, edges[..., 1:]))
    among = torch.arange(values.shape[-1], device=values.device)[:, None] < m[..., None, :]
    log_r = log_rate.where(among, _log_add(log_rate, log_w[..., None]))
    parts = (log_w[..., None] - log_r).exp() * (_survival(log_r, first) - _survival(log_r, last))

    early = (1 - _survival(log_w, log_b)) * _survival(log_sums[..., :-1], log_b)
    selected = (parts * among).sum(-1) + early
    cost = (costs.where(there, 0) * parts.sum(-1) + values.where(values < math.inf, 0) * selected).sum(-1)
    return cost.where(values[..., 0] < math.inf, math.inf).to(given)


def count_spans(values: Tensor) -> Tensor:
    """The most intervals with a length that a row of values has: one from 0, and one from each other finite value."""
    ranked = torch.nn.functional.pad(values.sort(-1).values, (1, 0))
    return 1 + ((ranked[..., 1:] > ranked[..., :-1]) & (ranked[..., 1:] < math.inf)).sum(-1).max()
