"""Learning an order when every value is shown after each round."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Choice, Plan, Timeline
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED

from ..problem import host
from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from ..stopping.play import by_round, limits_of
from .buffers import require
from .history import WINDOWS, History
from .ledger import OFTEN
from .mixture import Mixture
from .options import Options
from .policies import assemble, line_up
from .proposer import Candidate, Context, Entry, Proposal
from .record import Played
from .strategy import Commitment, Makeup, Strategy, Told


def _stopped(plans: Sequence[Plan], candidates: Sequence[Candidate]) -> list[Plan]:
    """Each plan with its candidate's stop. Break-even stands in for a rule that needs the prices."""
    return [
        plan
        if c.stopping == "own"
        else Plan(plan.order, None, LEARNED if c.stopping == "learned" else BREAK_EVEN, plan.rows)
        for plan, c in zip(plans, candidates, strict=True)
    ]


class FullFeedback(Strategy):
    """Proposers, the history that they share, and the mixture over their plans if there is anything to choose."""

    def __init__(
        self, options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str, makeup: Makeup
    ) -> None:
        super().__init__(options, constraint, keys, dtype, backend, makeup)
        context = self.context(makeup)
        entries = assemble(options.policy, context, makeup.members)
        self.entries = list(entries.values())
        self.proposers = nn.ModuleDict({name: entry.proposer for name, entry in entries.items()})
        kinds = (kind for entry in self.entries for kind in entry.proposer.remembers)
        self.history = History(context.like, kinds, makeup.changed > 0)
        self.candidates = [candidate for entry in self.entries for candidate in entry.candidates]
        mixed = len(self.candidates) > 1 or self.candidates[0].stopping == "learned"
        doubts = [candidate.doubt for candidate in self.candidates]
        self.mixture = Mixture(context.like, doubts, context.growth) if mixed else None

    def context(self, makeup: Makeup) -> Context:
        options, n = self.options, self.constraint.n
        like, step_size = self.like.new_zeros(len(self.keys), n), options.step_size
        if isinstance(step_size, str):
            step_size = math.sqrt(math.log(max(n, 2)) / max(1, self.updates(options.horizon or 1)))
        learning = options.feedback == "bandit", step_size, options.tol, options.update == "exact", self.backend
        given = makeup.edition, makeup.since is not None, makeup.features, makeup.advice, makeup.changed
        return Context(like, self.constraint, self.timeline, *learning, *given)

    def adapt(self, before: Timeline, makeup: Makeup) -> None:
        context = self.context(self.makeup)
        for entry in self.entries:
            entry.proposer.adapt(before, context)
        if makeup != self.makeup and self.options.policy == "auto" and self.mixture is not None:
            known = {*line_up(self.context(makeup)), *self.proposers}
            for name in (name for name in line_up(context) if name not in known):
                self.entries.append(entry := assemble("auto", context, [name])[name])
                self.proposers[name] = entry.proposer
                self.candidates += entry.candidates
                self.mixture.admit([candidate.doubt for candidate in entry.candidates])

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        self.history.append(stretch)
        proposals = [self.propose(entry, stretch) for entry in self.entries]
        plans = self.lined_up(proposals)
        choice = self.choose(stretch, plans, None)
        return Played(self.outcome(stretch, plans, choice, None), choice and choice.picks, proposals[0].report)

    def propose(self, entry: Entry, shown: Stretch) -> Proposal:
        """It has no plans if the rounds lack what the proposer needs."""
        if entry.proposer.needs and getattr(shown.extras, entry.proposer.needs) is None:
            return Proposal([])
        proposal = entry.proposer.propose(shown, self.history)
        return proposal._replace(plans=_stopped(proposal.plans, entry.candidates))

    def lined_up(self, proposals: Sequence[Proposal]) -> list[Plan]:
        """A plan for each candidate. The least doubted of those that have one stands in for the others."""
        pairs = list(zip(self.entries, proposals, strict=True))
        offered = [
            (candidate.doubt, plan)
            for entry, proposal in pairs
            if proposal.plans
            for candidate, plan in zip(entry.candidates, proposal.plans, strict=True)
        ]
        spare = min(offered, key=lambda pair: pair[0])[1]
        return [plan for entry, proposal in pairs for plan in proposal.plans or [spare] * len(entry.candidates)]

    def choose(self, shown: Stretch, plans: Sequence[Plan], margins: Tensor | None) -> Choice | None:
        return None if self.mixture is None else self.mixture.choose(shown, plans, margins)

    def updates(self, rounds: int) -> float:
        """How many of these rounds FTRL learns from."""
        return rounds

    def margins(self, shown: Stretch) -> Tensor | None:
        """[instances or 1, rounds]: what each round's handicaps are multiplied by, if anything."""
        return None

    def commit(self, blank: Stretch) -> Commitment:
        pick, line, margins = 0, [1.0, 0.0], self.margins(blank)
        if self.mixture is not None:
            pick, line = self.mixture.picker(blank.keys, 1.0 if margins is None else float(margins))(blank.start)
        return Commitment.of(self.plan_of(pick, blank), line, pick)

    def plan_of(self, candidate: int, blank: Stretch) -> Plan:
        entry, place = [(entry, place) for entry in self.entries for place in range(len(entry.candidates))][candidate]
        plans = self.propose(entry, blank).plans
        return by_round(plans[place] if plans else self.plans(blank)[0][candidate])

    def plans(self, blank: Stretch) -> tuple[Sequence[Plan], Choice | None]:
        plans = self.lined_up([self.propose(entry, blank) for entry in self.entries])
        return plans, self.choose(blank, plans, self.margins(blank))

    def learn(self, stretch: Stretch, told: Told | None) -> None:
        self.history.append(stretch)
        self.plans(stretch)

    def check(self) -> None:
        require(self.history.count <= self.rounds, "its history is longer than its rounds")
        for ring in self.history.rings.values():
            ring.check_against(self.history.count, self.constraint.rank)

    def _next_backfill(self, start: int) -> float:
        """With bandit feedback the history holds few rounds, and takes far longer to turn over."""
        changed, lasting = self.makeup.changed, self.options.feedback == "bandit"
        return (
            OFTEN.next(changed, start) if changed and (lasting or start < changed + max(WINDOWS.values())) else math.inf
        )

    def renew(self, start: int) -> None:
        if self.rounds == self._next_backfill(start):
            self.history.backfill()

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """That of the leading candidate, among those that can plan before a round's features or advice are known."""
        plans, eligible = [], []
        for entry in self.entries:
            plans += _stopped(entry.proposer.summarise(blank, self.history), entry.candidates)
            eligible += [entry.proposer.needs is None] * len(entry.candidates)
        everyone = torch.arange(len(self.keys), device=self.keys.device)
        best, line = 0 * everyone, None
        if self.mixture:
            barred = host.send(np.where(eligible, 0, np.inf if any(eligible) else 0), everyone.device, self.like.dtype)
            best, line = (self.mixture.behind(self.margins(blank)) + barred).argmin(-1), self.mixture.line()
        # A typical plan has no dimension for samples, which `limits_of` expects.
        limits = [
            limits_of(plan._replace(order=plan.order[:, None]), line, blank.charges).reshape(plan.order.shape)
            for plan in plans
        ]
        return torch.stack([plan.order for plan in plans])[best, everyone], torch.stack(limits)[best, everyone]

    def members(self) -> list[str]:
        return list(self.proposers)

    def fractional_order(self) -> Tensor | None:
        return self.entries[0].proposer.fractional_order(self.timeline)

    def pause(self) -> float:
        pauses = (entry.proposer.pause(self.rounds) for entry in self.entries if not entry.proposer.listens)
        return min(super().pause(), self._next_backfill(self.rounds), *pauses)

    def cells_held(self, rounds: int) -> int:
        # Kernels work on padded copies of the state, a ring is copied as it grows, and refits index it.
        return (
            6 * super().cells_held(rounds)
            + 2 * self.history.cells(rounds)
            + 2 * sum(e.proposer.held(rounds) for e in self.entries)
        )

    def cells_per_round(self, blank: Stretch) -> int:
        # A kernel may gather all the plans into one tensor.
        return super().cells_per_round(blank) + 2 * sum(entry.proposer.cells(blank) for entry in self.entries)
