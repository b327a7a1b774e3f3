"""The adapter for an expert that was written against `learners.proposer`, with one method that plans and learns."""

import dataclasses
from typing import Any

from torch import Tensor

from torchpandora_kernels.arguments import Plan, expected_by_round
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED, OWN

from ....algorithms.calling import checked
from ....problem.plan import is_permutation
from ....problem.stretch import Stretch
from ....stopping.play import by_round
from ...state import BoxChange
from ..base import Expert, Proposal, positive_costs
from ..fitted.history import History
from .algorithm import safe_orders


@dataclasses.dataclass(frozen=True)
class _Shown(Stretch):
    """A stretch, with the words that a proposer knows for it."""

    peek: bool = False  # the rounds are hidden, and no state may change

    charges = property(lambda self: self.costs)
    planned = property(positive_costs)
    foreseen = property(expected_by_round)
    usual = property(lambda self: self.expected)


class Proposer(Expert):
    def propose(self, stretch: Any, history: History) -> Proposal:
        """Plan each round from the earlier ones only, and learn from all that are usable."""
        raise NotImplementedError

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return self._asked(blank, history, peek=True)

    def update(self, shown: Stretch, history: History) -> Proposal:
        return self._asked(shown, history, peek=False)

    def _asked(self, stretch: Stretch, history: History, peek: bool) -> Proposal:
        fields = {field.name: getattr(stretch, field.name) for field in dataclasses.fields(Stretch)}
        proposal = self.propose(_Shown(**fields, peek=peek), history)
        return proposal._replace(plans=[self._safe(plan, stretch) for plan in proposal.plans])

    def _safe(self, plan: Plan, stretch: Stretch) -> Plan:
        """No kernel may see a plan of another shape or type, or one that is no order."""
        plan, name, (instances, rounds, n) = by_round(plan), type(self).__name__, stretch.values.shape
        samples = stretch.samples if plan.order.shape[2:3] > (1,) else 1
        shape = instances, rounds if plan.order.shape[1:2] > (1,) else 1, samples, n
        order = safe_orders(checked(plan.order, shape, f"the order of {name}", whole=True), stretch, name)
        plan = plan._replace(order=order.expand(-1, rounds, -1, -1), stop=BREAK_EVEN if plan.line is None else LEARNED)
        if plan.limits is None:
            return plan
        limits = checked(plan.limits, shape, f"the limits of {name}").to(stretch.values)
        return plan._replace(limits=limits.expand(plan.order.shape), stop=OWN)

    def inherit(self, old: Any, change: BoxChange) -> None:
        """In a buffer that has an entry for each box, a new box has what it would in a new learner."""
        declared = {*self.per_box, *self.permutations}
        fresh = {name: own for name, own in self.named_buffers(recurse=False) if name not in declared}
        super().inherit(old, change)
        for name, own in fresh.items():
            if getattr(old, name) is not None and name in self.stored():
                setattr(self, name, _carried(getattr(old, name), own, change))

    def check(self) -> None:
        """Its state is its own affair, and no kernel sees it."""


def _carried(old: Tensor, fresh: Tensor, change: BoxChange) -> Tensor:
    sizes = change.before.shape[0], change.after.shape[0]
    dims = [dim for dim, pair in enumerate(zip(old.shape, fresh.shape, strict=False)) if dim and pair == sizes]
    if sizes[0] == sizes[1] or not dims:
        return old.clone()
    if old.ndim == 2 and not old.is_floating_point() and bool(is_permutation(old).all() & is_permutation(fresh).all()):
        return change.order(old)[0]
    for dim in dims:
        old = old.index_select(dim, change.kept)
    if any(dim not in dims and old.shape[dim] != fresh.shape[dim] for dim in range(old.ndim)):  # it has grown
        fresh = old.new_zeros([fresh.shape[dim] if dim in dims else size for dim, size in enumerate(old.shape)])
    carried = fresh.to(old.dtype, copy=True)
    carried[tuple(map(slice, old.shape))] = old
    return carried
