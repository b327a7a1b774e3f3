"""The best plan for a stream's distribution, which is what a learner's regret should be measured against."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..functions.fit import fit_plan
from ..functions.index import index_plan
from ..problem.constraints import as_constraint
from ..problem.intake import fixed_costs
from ..problem.plan import Plan
from ..problem.sources import Rows, Source, Stacked

FRESH_ROUNDS = 2**16
_FAR = 2**30  # the number of the first fresh round, which no run reaches
_NEWTON_STEPS = 12


class Optimum(Plan):
    """A `Plan` that says how it was found.

    Attributes:
        exact: whether it is proved to be the best of all policies.
        method: the same in words.
    """

    exact: bool = False
    method: str = "changed by hand"

    def __repr__(self) -> str:
        return f"Optimum(order={self.order!r}, limits={self.limits!r}), {self.method}"


def exponential_indices(means: Tensor, costs: Tensor) -> Tensor:
    """Weitzman's reservation values for exponential boxes: the σ at which σ − mean (1 − exp(−σ / mean)) is the cost."""
    share = costs / means
    ratio = share + (2 * share).sqrt().clamp(max=1)  # above the root, from where Newton's steps fall to it
    for _ in range(_NEWTON_STEPS):
        slope = -(-ratio).expm1()
        ratio = ratio - (ratio - slope - share) / slope.clamp(min=1e-300)
    return ratio * means


class Stream(Source):
    """Generated rounds, as the functions of `streams` return them. Pass one wherever values are taken."""

    def why_no_optimum(self) -> str | None:
        """What keeps its rounds from being independent draws of one distribution, if anything does."""
        return None

    def check_optimum(self) -> None:
        if why := self.why_no_optimum():
            raise ValueError(f"this stream has no optimum, because {why}")

    def reservation_values(self, instances: Tensor, costs: Tensor) -> Tensor | None:
        """[instances, boxes] in float64 on the CPU, if the boxes are independent and their distributions known."""
        return None

    def optimum(self, select: Any = 1, *, opening_cost: Any = 1.0, rounds: int = FRESH_ROUNDS) -> Optimum:
        """The best plan for each instance's distribution. It has seen none of the stream's rounds.

        For one box out of independent ones, it is Weitzman's rule on their true distributions, which no policy beats.
        Otherwise it is the best plan that `fit_plan` finds on fresh rounds, and a learner may beat it. A stream that
        changes, or that an adversary chooses, has no optimum.

        Args:
            select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
            opening_cost: What it costs to open a box: a number, or one for each box. Give that of your run.
            rounds: How many fresh rounds to fit to. The default is 65,536.

        Returns:
            A `Plan` of tensors `[..., boxes]`. Its attribute `exact` says whether it is proved to be the best of all
            policies, and `method` says in words how it was found.

        Examples:
            >>> stream = tp.streams.independent(8, 100)
            >>> best = stream.optimum()
            >>> best.exact, tp.simulate(stream, policy=best).regret(best)[-1].item()
            (True, 0.0)
        """
        flat = self.optimum_of(range(math.prod(self.shape[:-2])), select, opening_cost, whole(rounds, "rounds"))
        found = Optimum(*(part.reshape(*self.shape[:-2], -1) for part in flat))
        vars(found).update(vars(flat))
        return found

    def optimum_of(self, instances: Sequence[int], select: Any, opening_cost: Any, rounds: int) -> Optimum:
        """`optimum` for some of the instances, [instances, boxes]."""
        self.check_optimum()
        n = self.shape[-1]
        costs = torch.tensor(fixed_costs(opening_cost, n, None), dtype=torch.float64, device="cpu")
        indices = self.reservation_values(torch.tensor(instances, device=self.device), costs)
        if indices is not None and as_constraint(select, n).one_box:
            order, limits = index_plan(indices)
            found = Optimum(order.to(self.device), limits.to(self.dtype).to(self.device))
            found.exact, found.method = True, "Weitzman's rule on the true distributions, which is optimal"
            return found
        numbers = max(_FAR, self.shape[-2]) + torch.arange(rounds, device=self.device)
        fresh = Rows(Stacked([(self, instance) for instance in instances]), numbers)
        found = Optimum(*fit_plan(fresh, select, opening_cost=opening_cost))
        found.method = f"the best found on {rounds:,} fresh rounds, which is not proved optimal"
        return found
