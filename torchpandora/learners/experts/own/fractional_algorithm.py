"""A user's `Algorithm` that gives a fractional order, which is rounded and relaxed as FTRL's is."""

from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.records import Report

from ....algorithms.calling import checked
from ....arguments import one_of
from ....problem.randomness import Purpose
from ....problem.stretch import Stretch
from ....relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from ....rounding.cumulative import cumulative
from ....rounding.dispatch import ROUNDINGS, round_with
from ....rounding.slots import from_slots, misfits, on_slots
from ....stopping.rules import USUAL_STOPS, check_stop
from ...ftrl import blank_report
from ..base import Context, Fractional, Proposal
from ..fitted.history import History
from .algorithm import AlgorithmExpert, OwnCode, unit_of


class FractionalExpert(AlgorithmExpert, Fractional):
    def __init__(self, context: Context, own: OwnCode) -> None:
        super().__init__(context, own)
        if "limits" not in self.asks and self.stopping in ("ski-rental", "break-even"):
            self.candidates = (own.candidate._replace(stopping=self.stopping),)
        self._subgradient = context.like  # of the latest round, in the user's units
        self._report = Report(context.like)  # of the latest stretch
        self._given = self._x = context.like  # the latest x, as it gave it and on the learner's slots

    @property
    def rounding(self) -> str:
        return one_of(getattr(self.algorithm, "rounding", "poisson"), ROUNDINGS, f"rounding of {self.name},")

    @property
    def stopping(self) -> str:
        stopping = getattr(self.algorithm, "stopping", USUAL_STOPS[self.rounding])
        check_stop(self.rounding, stopping, f"stopping rule of {self.name},")
        return stopping

    def _learns_its_stop(self) -> bool:
        return super()._learns_its_stop() and self.stopping == "learned"

    def update(self, shown: Stretch, history: History) -> Proposal:
        self._report = blank_report(shown)
        return super().update(shown, history)._replace(report=self._report)

    def _asked(self, stretch: Stretch, r: int) -> Tensor:
        """Its x [instances, boxes, columns]. No kernel may see a bad one, so that is replaced, and reported later."""
        x, what = self._call("fractional_order", stretch, r, 0), f"the fractional order of {self.name}"
        instances, _, n = stretch.values.shape
        columns = max(1, x.shape[-1]) if isinstance(x, Tensor) and x.ndim == 3 else n
        x = checked(x, (instances, n, columns), what).to(stretch.values)
        bad = misfits(x)
        fault = "is not doubly stochastic" if columns == n else "has a row that is negative, or does not sum to 1"
        stretch.faults.note(f"{self.name} gave a fractional order that {fault}", bad[:, None], stretch.start + r)
        x = x.clamp(min=0)
        is_sound = x.device.type == "cpu" and not bad.any()  # a GPU would have to wait to know it
        return x if is_sound else x.masked_fill_(bad[:, None, None], 1 / columns)

    def _plan_round(self, stretch: Stretch, r: int) -> Plan:
        self._given, timeline = self._asked(stretch, r), stretch.timeline
        self._x = x = on_slots(self._given, timeline.table, timeline)
        keys = stretch.shared(Stretch.round_keys, Purpose.ROUNDING)[:, r, None]
        plan = round_with(
            self.rounding, x[:, None], keys, stretch.samples, stretch.constraint, timeline, stretch.backend
        )
        order, limits = plan.order[:, 0], None
        if "limits" in self.asks:
            each = [self._limits(stretch, r, s, order[:, s].long()) for s in reversed(range(order.shape[1]))]
            limits = torch.cat(each[::-1], 1)  # type: ignore[arg-type]
        elif plan.limits is not None and self.stopping == "balanced":
            limits = plan.limits[:, 0]
        self._order = order[:, 0].long()
        return Plan(order, limits)

    def _learn_round(self, shown: Stretch, r: int) -> None:
        timeline, alone = shown.timeline, shown.part(slice(r, r + 1))
        value, slope, gap = shown.backend.run(relax_rounds, self._x, alone, GAP, ITERATIONS)
        self._report.relaxed_cost[:, r], self._report.gap[:, r] = value[:, 0], gap[:, 0]
        if "subgradient" in self.asks["update"]:
            self._subgradient = from_slots(slope, self._given, timeline.table, timeline) * unit_of(shown)[..., None]
        super()._learn_round(shown, r)

    def _made_safe(self, orders: Tensor, stretch: Stretch) -> Tensor:
        return orders

    def _update(self, stretch: Stretch, r: int, shown: Tensor | None, **sources: Any) -> None:
        super()._update(stretch, r, shown, subgradient=lambda: self._subgradient)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """The cumulative-mass order stands for every rounding, with the median limits."""
        (plan,) = super(AlgorithmExpert, self).typical(blank, history)
        order = cumulative(self._x[:, None], None, blank.timeline).order.long()
        return [plan._replace(order=order.expand_as(plan.order))]

    def fractional_order(self, blank: Stretch) -> Tensor | None:
        """None if it is made from features or advice, which only a round has."""
        needed = [name for name, optional in self.asks["fractional_order"].items() if not optional]
        if "features" in needed or "advice" in needed:
            return None
        return on_slots(self._asked(blank, 0), blank.timeline.table, blank.timeline)
