"""Learning an order when every value is shown after each round."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Choice, Plan
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED, OWN

from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from ..stopping.play import followed, limits_of
from .history import History
from .mixture import Mixture
from .options import Options
from .policies import assemble
from .proposer import Candidate, Context, Entry, Proposal
from .record import Played
from .strategy import Strategy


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
        self,
        options: Options,
        constraint: Constraint,
        keys: Tensor,
        dtype: torch.dtype,
        backend: str,
        members: Sequence[str] | None = None,
    ) -> None:
        super().__init__(options, constraint, keys, dtype, backend)
        like, step_size = self.like.new_zeros(len(keys), constraint.n), options.step_size
        if isinstance(step_size, str):
            step_size = math.sqrt(math.log(max(constraint.n, 2)) / max(1, self.updates(options.horizon or 1)))
        bandit, exact = options.feedback == "bandit", options.update == "exact"
        context = Context(like, constraint, self.timeline, bandit, step_size, options.tol, exact)
        entries = assemble(options.policy, context, members)
        self.entries = list(entries.values())
        self.proposers = nn.ModuleDict({name: entry.proposer for name, entry in entries.items()})
        self.history = History(like, (kind for entry in self.entries for kind in entry.proposer.remembers))
        self.candidates = [candidate for entry in self.entries for candidate in entry.candidates]
        mixed = len(self.candidates) > 1 or self.candidates[0].stopping == "learned"
        self.mixture = Mixture(like, [candidate.doubt for candidate in self.candidates]) if mixed else None

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        self.history.append(stretch)
        proposals = [self.propose(entry, stretch) for entry in self.entries]
        plans = [plan for proposal in proposals for plan in proposal.plans]
        choice = self.choose(stretch, plans)
        outcome = self.outcome(stretch, plans, choice, None)
        for entry in self.entries:
            entry.proposer.observe(stretch, None)
        return Played(outcome, choice and choice.picks, proposals[0].report)

    def propose(self, entry: Entry, shown: Stretch) -> Proposal:
        plans, report = entry.proposer.propose(shown, self.history)
        return Proposal(_stopped(plans, entry.candidates), report)

    def choose(self, shown: Stretch, plans: Sequence[Plan]) -> Choice | None:
        return None if self.mixture is None else self.mixture.choose(shown, plans, self.margins(shown.numbers))

    def updates(self, rounds: int) -> float:
        """How many of these rounds FTRL learns from."""
        return rounds

    def margins(self, rounds: range) -> Sequence[float] | np.ndarray:
        """What each round's handicaps are multiplied by."""
        return np.ones(len(rounds))

    def commit(self, blank: Stretch) -> tuple[Plan, Tensor | None]:
        plans = [plan for entry in self.entries for plan in self.propose(entry, blank).plans]
        order, limits = followed(blank, plans, self.choose(blank, plans))
        return Plan(order.int(), limits, OWN), None

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        plans = _stopped(
            [p for entry in self.entries for p in entry.proposer.summarise(blank, self.history)], self.candidates
        )
        everyone = torch.arange(len(self.keys), device=self.keys.device)
        best, line = self.mixture.leader(self.margins(blank.numbers)[0]) if self.mixture else (0 * everyone, None)
        # A typical plan has no dimension for samples, which `limits_of` expects.
        limits = [
            limits_of(plan._replace(order=plan.order[:, None]), line, blank.timeline).reshape(plan.order.shape)
            for plan in plans
        ]
        return torch.stack([plan.order for plan in plans])[best, everyone], torch.stack(limits)[best, everyone]

    def members(self) -> list[str]:
        return list(self.proposers)

    def fractional_order(self) -> Tensor | None:
        return self.entries[0].proposer.fractional_order(self.timeline)

    def pause(self) -> float:
        return min(entry.proposer.pause(self.rounds) for entry in self.entries)

    def cells_held(self, rounds: int) -> int:
        # Kernels work on padded copies of the state, a ring is copied as it grows, and refits index it.
        return 6 * super().cells_held(rounds) + 2 * self.history.cells(rounds)

    def cells_per_round(self, blank: Stretch) -> int:
        # A kernel may gather all the plans into one tensor.
        return super().cells_per_round(blank) + 2 * sum(entry.proposer.cells(blank) for entry in self.entries)
