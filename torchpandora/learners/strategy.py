"""What every way of learning shares: its options, its clock, and the one loop that plays rounds in stretches."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Choice, Outcome, Plan, Timeline
from torchpandora_kernels.constants import OWN, PLAYED

from .. import backends
from ..problem import host
from ..problem.checks import check_tol
from ..problem.constraints import Constraint
from ..problem.randomness import Purpose, uniform
from ..problem.stretch import Stretch
from ..problem.timeline import timeline_for
from ..stopping.custom import stepwise
from ..stopping.play import paid_for, play
from ..stopping.ski_rental import ski_rental
from .options import Options
from .proposer import Candidate
from .record import Played, summarise


class Strategy(nn.Module):
    """A batch of independent learners, one for each of `keys`. Subclasses say how a stretch is played."""

    keys: Tensor
    like: Tensor  # no elements: it carries the type and the device
    candidates: list[Candidate]

    def __init__(
        self, options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str
    ) -> None:
        super().__init__()
        check_tol(options.tol, dtype)
        self.options, self.constraint, self.rounds, self.asked = options, constraint, 0, backend
        self.register_buffer("keys", keys)
        self.register_buffer("like", keys.new_zeros(0, dtype=dtype), persistent=False)
        self._chosen = (backend, keys.device), backends.choose(backend, keys.device)

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        """Play a stretch and learn from it. `reveal` shows every value for free."""
        raise NotImplementedError

    def commit(self, blank: Stretch) -> tuple[Plan, Tensor | None]:
        """The next round's plan, and whether that round explores; None with full information."""
        raise NotImplementedError

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """The typical order and its limits, both [instances, boxes]. See `Learner.plan`."""
        raise NotImplementedError

    def members(self) -> list[str]:
        """The names of its proposers."""
        return []

    def fractional_order(self) -> Tensor | None:
        """[instances, boxes, slots], if it keeps one."""
        return None

    def pause(self) -> float:
        """The round at which the next stretch must end."""
        return math.inf

    def cells_held(self, rounds: int) -> int:
        """About how many numbers one instance keeps by the end of that many rounds."""
        return sum(buffer.numel() for buffer in self.buffers()) // len(self.keys)

    def cells_per_round(self, blank: Stretch) -> int:
        """About how many numbers one round of one instance holds in a stretch."""
        by_kernel = blank.backend.kernel(play, blank, [], None, None) and not self._stops_by_prices()
        return (
            64
            + self.constraint.n * (2 + 8 * blank.trace)
            + blank.samples * (6 if by_kernel else 24 * self.constraint.n)
        )

    @property
    def backend(self) -> backends.Backend:
        if self._chosen[0] != (key := (self.asked, self.keys.device)):
            self._chosen = key, backends.choose(*key)
        return self._chosen[1]

    @property
    def timeline(self) -> Timeline:
        if self.like.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"a Learner works in float32 or float64, but was converted to {self.like.dtype}")
        return timeline_for(self.constraint.n, self.options.slots, self.like.dtype, self.like.device)

    def stretch(self, values: Tensor, constraint: Constraint, samples: int = 1, trace: bool = False) -> Stretch:
        """The next rounds, from values [instances, rounds, boxes] in the user's units."""
        scaled = (values if self.options.opening_cost == 1 else values / self.options.opening_cost).contiguous()
        weight = values.new_ones(values.shape[:2])
        return Stretch(scaled, weight, constraint, self.timeline, self.keys, self.rounds, samples, self.backend, trace)

    def blank(self, samples: int = 1, trace: bool = True) -> Stretch:
        """The next round with nothing shown: what it plans is all that the learner has committed to."""
        values = self.like.new_full((len(self.keys), 1, self.constraint.n), math.inf)
        stretch = self.stretch(values, self.constraint, samples, trace)
        return dataclasses.replace(stretch, weight=stretch.weight.zero_(), peek=True)

    def stretch_length(self, samples: int, trace: bool, memory: float) -> int:
        """The rounds that a stretch of all the instances can hold in that many bytes."""
        each = self.cells_per_round(self.blank(samples, trace)) * self.like.itemsize * len(self.keys)
        return max(1, int(min(memory, self.backend.stretch_limit(self.like.device)) // each))

    def play(
        self, values: Tensor, constraint: Constraint, samples: int = 1, trace: bool = False, reveal: bool = False
    ) -> Iterator[dict[str, Tensor]]:
        """Play checked values [instances, rounds, boxes], and yield the fields of `Rounds` a stretch at a time."""
        first = self.rounds
        while (done := self.rounds - first) < values.shape[1]:
            some = slice(done, int(min(values.shape[1], self.pause() - first)))
            with torch.no_grad():
                stretch = self.stretch(values[:, some], constraint.at(slice(None), some), samples, trace)
                fields = summarise(self.run(stretch, reveal), stretch, self.options.opening_cost)
            self.rounds += stretch.rounds
            if host.pending(~(fields["residual"] <= self.options.tol)):
                warnings.warn(
                    f"a projection missed tol={self.options.tol:g} (see .residual); use a smaller step_size, "
                    "a larger tol or float64",
                    RuntimeWarning,
                    stacklevel=2,
                )
            yield fields

    def plan(self) -> tuple[Tensor, Tensor]:
        """`summary`, in the user's units."""
        order, limits = self.summary(self.blank(samples=5))
        return order, limits.expand(order.shape) * self.options.opening_cost

    def _stops_by_prices(self) -> bool:
        return self.candidates[0].stopping == "ski-rental" or callable(self.candidates[0].stopping)

    def outcome(
        self, stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None
    ) -> Outcome:
        """Play the plans on the values. Ski rental and a user's rule, which are never mixed, get their limits here."""
        order, totals, stop, _ = plans[0]
        if choice is None and stop == PLAYED and totals is not None:
            return Outcome(totals, order.flatten(2))
        if self._stops_by_prices():
            order = order.expand(-1, -1, stretch.samples, -1)
            prices = stretch.constraint.prices(stretch.values[:, :, None], order.long())
            if callable(rule := self.candidates[0].stopping):
                limits = stepwise(rule, prices)
            else:
                draws = uniform(stretch.sample_keys(Purpose.STOPPING), prices.shape[-1], prices.dtype)
                limits = ski_rental(prices, draws, paid_for(order, stretch.timeline))
            plans = [Plan(order, limits, OWN)]
        return stretch.backend.run(play, stretch, plans, choice, explored)


def hidden_unless(explored: Tensor, weight: Tensor, stretch: Stretch) -> Stretch:
    """What bandit feedback shows of a stretch. Plans made from it are played on other values, so they need orders."""
    values = stretch.values.where(explored[..., None], math.inf)
    return dataclasses.replace(stretch, values=values, weight=weight, trace=True)
