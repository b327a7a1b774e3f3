"""Picks the rounding that a name stands for."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline
from torchpandora_kernels.constants import CUMULATIVE, DRAWN, PHASED, POISSON

from ..backends import Backend, operation
from ..problem import host
from ..problem.constraints import Constraint
from ..problem.randomness import keys_of_samples, uniform
from ..problem.timeline import expand
from . import paper
from .cumulative import cumulative
from .kernel import kernel
from .poisson import poisson

ROUNDINGS = ("poisson", "kernel", "cumulative", "paper")
Rounding = str | Callable[[Tensor, Tensor], Tensor]


@operation()
def round_orders(x: Tensor, keys: Tensor, samples: int, timeline: Timeline, kind: int, gates: Tensor | None) -> Plan:
    """Plans [N, R, samples, boxes] from x [N, R or 1, boxes, slots] and keys [N, R]. CUMULATIVE gives one for an x."""
    if kind == CUMULATIVE:
        return cumulative(x, None, timeline)
    x, keys = x.expand(*keys.shape, -1, -1), keys_of_samples(keys, samples)
    if gates is not None:
        plan = paper.in_phases(x, keys, timeline, gates)
    else:
        plan = paper.one_box(x, keys) if kind == DRAWN else poisson(x, keys, timeline)
    return plan._replace(order=plan.order.int())


def paper_kind(constraint: Constraint, timeline: Timeline) -> tuple[int, Tensor | None]:
    """Which rounding the paper's is, and its gates. In continuous time, its draws for one box are Poisson arrivals."""
    if constraint.one_box:
        return DRAWN if timeline.plain else POISSON, None
    return PHASED, paper.gates(timeline, constraint.rank, constraint.uniform)


def round_with(
    rounding: Rounding,
    x: Tensor,
    keys: Tensor,
    samples: int,
    constraint: Constraint,
    timeline: Timeline,
    backend: Backend,
) -> Plan:
    """`round_orders` by name, or by a user's function of x [..., n, n] and uniform draws [..., n].

    Only "poisson" comes with limits.
    """
    if callable(rounding):
        return Plan(_by_function(rounding, expand(x, timeline), keys_of_samples(keys, samples)).int())
    if rounding == "kernel":
        return Plan(kernel(x.expand(*keys.shape, -1, -1), keys_of_samples(keys, samples), timeline).order.int())
    if rounding == "paper":
        return Plan(backend.run(round_orders, x, keys, samples, timeline, *paper_kind(constraint, timeline)).order)
    return backend.run(round_orders, x, keys, samples, timeline, POISSON if rounding == "poisson" else CUMULATIVE, None)


def _by_function(rounding: Callable[[Tensor, Tensor], Tensor], x: Tensor, keys: Tensor) -> Tensor:
    n = x.shape[-1]
    draws = uniform(keys, n, x.dtype)
    order = rounding(x[..., None, :, :].expand(*keys.shape, n, n), draws)
    fits = isinstance(order, Tensor) and order.shape == draws.shape and not order.is_floating_point()
    if not fits or host.pending(order.sort(-1).values != torch.arange(n, device=x.device)):
        raise ValueError("a rounding must return integer orders [..., boxes], each with every box once")
    return order
