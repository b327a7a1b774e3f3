"""A user's `Plan` as a policy. It learns nothing."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....problem.plan import as_plan, check_plan
from ....problem.stretch import Stretch
from ...state import BoxChange
from ..base import Context, Expert, Proposal, held
from ..fitted.history import History


@dataclasses.dataclass(frozen=True, eq=False)
class FixedPlan:
    """A checked plan, as two tensors [..., boxes] of one shape, in the user's units."""

    order: Tensor
    limits: Tensor

    @classmethod
    def of(cls, plan: Any, names: Sequence[str] | None, argument: str = "policy") -> "FixedPlan":
        check_plan(plan := as_plan(plan, argument, names), argument)
        order, limits = torch.broadcast_tensors(plan.order, plan.limits.detach().to(plan.order.device))
        return cls(order.long().clone(), limits.clone())

    def for_instances(self, batch_shape: Sequence[int], some: slice = slice(None)) -> "FixedPlan":
        """With a row for each of some instances of a batch, or one for all."""
        *own, n = self.order.shape
        if len(own) > len(batch_shape) or any(
            a not in (1, b) for a, b in zip(own[::-1], batch_shape[::-1], strict=False)
        ):
            raise ValueError(
                f"policy is a plan of shape {[*own, n]}, which does not fit the instances {list(batch_shape)}"
            )
        if self.order.numel() == n:
            return self
        return FixedPlan(*(part.expand(*batch_shape, n).reshape(-1, n)[some] for part in (self.order, self.limits)))

    @functools.cached_property
    def digest(self) -> str:
        parts = self.order.cpu().numpy(), self.limits.cpu().double().numpy()
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FixedPlan) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __str__(self) -> str:
        """It tells two plans apart, in a comparison and in what is stored."""
        return f"plan {self.digest[:8]}"


class Fixed(Expert):
    def __init__(self, context: Context, plan: FixedPlan) -> None:
        super().__init__()
        if (n := plan.order.shape[-1]) != context.n:
            raise ValueError(f"policy is a plan for {n} boxes, but there are {context.n}")
        order, limits = (part.reshape(-1, n).to(context.like.device) for part in (plan.order, plan.limits))
        self.keep(False, order=order.int(), limits=limits.to(context.like.dtype))

    def plan(self, blank: Stretch, history: History) -> Proposal:
        assert blank.given is not None
        order, limits = (part.expand(len(blank.values), -1) for part in (self.order, self.limits / blank.given.unit))
        return held(order, limits, blank.rounds)

    def inherit(self, old: Any, change: BoxChange) -> None:
        raise ValueError("a plan cannot gain or lose boxes; make a learner with the new plan")
