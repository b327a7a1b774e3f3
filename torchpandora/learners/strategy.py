"""The state of a batch of learners, put together from their options."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Timeline

from .. import backends
from ..arguments import one_of
from ..problem.checks import check_tol
from ..problem.constraints import Constraint
from ..problem.extras import Extras
from ..problem.stretch import abreast
from . import auto
from .costs import CostEstimator, FixedCosts
from .damage import require
from .edition import Edition, Row
from .ensemble import Ensemble
from .experts.base import Candidate, Context
from .experts.fractional_set import FractionalSet
from .feedback.exploration import CoinFlips, Intervals, Schedule, paper_interval
from .options import Options
from .policies import is_auto, table_of
from .renewal import DOUBLING
from .state import parts


class Composition(NamedTuple):
    """What a strategy is made of, beyond its options. It grows as new kinds of extra come in."""

    experts: Sequence[str] = ()  # of `auto`, in place of those that its table gives
    varying_since: int | None = None  # the round from which costs are estimated
    absences: bool = False
    features: int = 0
    advice: bool = False
    changed_at: int = 0  # the round at which boxes were last added or removed

    def widened(self, extras: Extras[Any], rounds: int) -> "Composition":
        """For rounds that come with these extras, after this many rounds."""
        features = self.features if extras.features is None else extras.features.shape[-1]
        if self.features not in (0, features):
            raise ValueError(f"features has {features} columns, but the learner was given {self.features} before")
        since = rounds if self.varying_since is None and extras.varies else self.varying_since
        absences, advice = self.absences or extras.available is not None, self.advice or extras.advice is not None
        return self._replace(varying_since=since, absences=absences, features=features, advice=advice)


FRESH = Composition()


class Labels(NamedTuple):
    """What a user's words stand for. No algorithm reads them."""

    boxes: list[str] | None = None
    numbered: Sequence[str] = ()  # the boxes that were named by whole numbers
    features: list[str] | None = None  # see `problem.features`
    meaning: dict[str, Any] | None = None  # of the entries of the files that it learned from


class Strategy(nn.Module):
    """Independent learners, one for each of `keys`, on their device. `protocol` takes them through rounds."""

    keys: Tensor
    like: Tensor  # no elements: it carries the type and the device

    def __init__(
        self,
        options: Options,
        constraint: Constraint,
        keys: Tensor,
        dtype: torch.dtype,
        backend: str,
        composition: Composition = FRESH,
        edition: Edition | None = None,
    ) -> None:
        super().__init__()
        check_tol(options.tol, dtype)
        self.options = options
        self.constraint = constraint
        self.composition = composition
        self.edition = edition or auto.EDITION
        self.labels = Labels()
        self.backend_name = backend
        self.rounds = 0
        self.first_instance = 0  # in messages
        self.abreast = abreast(torch.arange(len(keys), device="cpu"))
        self.register_buffer("keys", keys)
        self.register_buffer("like", keys.new_zeros(0, dtype=dtype), persistent=False)
        self._backends: dict[Any, backends.Backend] = {}
        self._fixed_costs: dict[Any, FixedCosts] = {}
        self.estimator = self._estimator()
        context = self.context()
        self.ensemble = Ensemble(context, self._rows(context), self.edition.hedge_for)
        self.schedule = self._schedule(context)

    @property
    def backend(self) -> backends.Backend:
        if (key := (self.backend_name, self.keys.device)) not in self._backends:
            self._backends = {key: backends.choose(*key)}
        return self._backends[key]

    @property
    def fixed_costs(self) -> FixedCosts:
        if (key := (self.like.dtype, self.like.device)) not in self._fixed_costs:
            if self.like.dtype not in (torch.float32, torch.float64):
                raise ValueError(f"a Learner works in float32 or float64, but was converted to {self.like.dtype}")
            options, n = self.options, self.constraint.n
            self._fixed_costs = {
                key: FixedCosts.of(options.opening_cost, n, options.slots, self.like, self.edition.dear)
            }
        return self._fixed_costs[key]

    @property
    def costs(self) -> FixedCosts | CostEstimator:
        """Those that it plans with."""
        return self.fixed_costs if self.estimator is None else self.estimator

    def context(self) -> Context:
        options, own, n = self.options, self.composition, self.constraint.n
        step_size = options.step_size
        if isinstance(step_size, str):
            updates = (options.horizon or 1) / (self._interval() or 1)
            step_size = math.sqrt(math.log(max(n, 2)) / max(1, updates))
        stop = self.edition.stop if is_auto(options.policy) else self.edition.named_stop
        return Context(
            like=self.like.new_zeros(len(self.keys), n),
            constraint=self.constraint,
            timeline=self.costs.timeline,
            backend=self.backend,
            stop=stop._replace(headroom=stop.headroom * self.fixed_costs.mean),
            bandit=options.feedback == "bandit",
            step_size=step_size,
            tol=options.tol,
            exact=options.update == "exact",
            varies=own.varying_since is not None,
            absences=own.absences,
            features=own.features,
            advice=own.advice,
            changed_at=own.changed_at,
            keeps_costs=own.varying_since is not None and self.edition.keeps_costs,
        )

    def expects(self, extras: Extras[Any]) -> bool:
        """Whether it is ready for rounds that come with these kinds of extra. It raises if it never could be."""
        self.options.check_extras(extras)
        return self.composition.widened(extras, self.rounds) == self.composition

    def expect(self, extras: Extras[Any]) -> None:
        """Get ready for them."""
        if self.expects(extras):
            return
        before = self.context()
        self.composition = self.composition.widened(extras, self.rounds)
        self.estimator = self._estimator() if self.estimator is None else self.estimator
        context = self.adapt(before.timeline)
        if is_auto(self.options.policy) and self.options.against != "non-adaptive":
            for row in table_of(self.options.policy, self.edition):
                if row.takes_part(context) and not row.takes_part(before) and row.name not in self.ensemble.experts:
                    self.ensemble.add(row, context)

    def adapt(self, before: Timeline) -> Context:
        """Tell the experts of a new context, and return it."""
        context = self.context()
        self.ensemble.adapt(before, context)
        return context

    def pause(self) -> float:
        """The round at which the next stretch must end."""
        return min(part.pause(self.rounds) for part in parts(self))

    def check(self) -> None:
        """See `Stateful.check`."""
        for part in parts(self):
            part.check()
        history = self.ensemble.history
        require(history.count <= self.rounds, "its history is longer than its rounds")
        for ring in history.rings.values():
            ring.check_against(history.count, self.constraint.rank)

    def _estimator(self) -> CostEstimator | None:
        if (since := self.composition.varying_since) is None:
            return None
        edition, options = self.edition, self.options
        renewal = edition.bandit_cost_renewal if options.feedback == "bandit" else edition.cost_renewal
        renewal = renewal if is_auto(options.policy) else DOUBLING
        dear = edition.dear if isinstance(options.opening_cost, tuple) else edition.dear_by_estimate
        settings = options.slots, since, renewal, edition.cost_memory, dear
        return CostEstimator(self.fixed_costs, len(self.keys), *settings)

    def _rows(self, context: Context) -> list[Row]:
        options = self.options
        if options.against == "non-adaptive":
            return [Row("set", FractionalSet, options.solver, [Candidate("paper", "ski-rental")])]
        table = table_of(options.policy, self.edition)
        if not is_auto(options.policy):
            return table
        present = {row.name: row for row in table if row.takes_part(context)}
        # A stored learner keeps an expert that would no longer be present.
        known = {row.name: row for row in table} | present
        return [known[one_of(name, known, "candidate")] for name in self.composition.experts or present]

    def _interval(self) -> int | None:
        options = self.options
        by_horizon = options.horizon and options.feedback == "bandit"
        return options.interval or (paper_interval(self.constraint.n, options.horizon or 1) if by_horizon else None)

    def _schedule(self, context: Context) -> Schedule | None:
        options = self.options
        if options.against == "non-adaptive":
            return CoinFlips(options.horizon**-0.5, 0) if options.horizon else CoinFlips(1, 1 / 2)
        if not context.bandit:
            return None
        if options.explores_by_itself:
            return CoinFlips(0, 0)
        if not is_auto(options.policy) or options.interval:
            return Intervals(context.n, self._interval())
        return self.edition.exploration(context, self.edition.exploring)
