"""Consecutive rounds as a learner is shown them, and the interface of whatever learns from them."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor, nn

from ..problem.matroids import Matroid, UniformMatroid
from ..problem.randomness import Purpose, derive
from ..relaxations.dispatch import is_one_box
from ..rounding.plan import Plan


@dataclasses.dataclass(frozen=True)
class Stretch:
    values: Tensor  # [instances, rounds, boxes] in units of the opening cost; inf in a round that is hidden
    weight: Tensor  # [instances, rounds]; 0 in a round that is hidden
    matroid: Matroid
    keys: Tensor  # [instances]
    start: int
    samples: int
    backend: str
    peek: bool = False  # one hidden round, asked for its plan: no state may change

    @property
    def rounds(self) -> int:
        return self.values.shape[1]

    def round_keys(self, purpose: Purpose) -> Tensor:
        """[instances, rounds]."""
        numbers = torch.arange(self.start, self.start + self.rounds, device=self.keys.device)
        return derive(derive(self.keys, purpose)[:, None], numbers)

    def sample_keys(self, purpose: Purpose) -> Tensor:
        """[instances, rounds, samples]."""
        return derive(self.round_keys(purpose)[..., None], torch.arange(self.samples, device=self.keys.device))

    @functools.cached_property
    def quota(self) -> Tensor:
        """[instances, rounds]: how many boxes are selected."""
        return self.matroid._needed(self.weight).contiguous()

    @functools.cached_property
    def cheapest(self) -> Tensor:
        return self.matroid._price(self.values).contiguous()

    @functools.cached_property
    def usable(self) -> Tensor:
        """[instances, rounds]: shown, and with a feasible selection."""
        return (self.weight > 0) & self.cheapest.isfinite()

    @functools.cached_property
    def useful(self) -> Tensor:
        """The boxes within one opening of being in a cheapest selection: a round reduced to set cover."""
        if is_one_box(self.matroid):
            return self.values <= self.cheapest[..., None] + 1
        basis = self.matroid._basis(self.values)
        if isinstance(self.matroid, UniformMatroid):
            return self.values <= self.values.where(basis, 0).amax(-1, keepdim=True) + 1
        return basis | (self.values <= self.values.amin(-1, keepdim=True) + 1)


class Proposer(nn.Module):
    """Proposes plans. The plan for a round depends on the earlier rounds of the stretch only.

    All state is in buffers, whose first dimension is the instance.
    """

    # Buffers whose second dimension grows with the rounds, and so takes the size of a stored one.
    growing: tuple[str, ...] = ()
    # How many [boxes, boxes] temporaries a round of a stretch needs at once.
    matrices = 0

    def propose(self, stretch: Stretch) -> tuple[list[Plan], Tensor | None]:
        """Learn from the stretch. Returns plans [instances, rounds, samples or 1, boxes], and a report.

        A report is [instances, rounds, 4]: relaxed cost, its gap, sweeps and residual.
        """
        raise NotImplementedError

    def _reserve(self, size: int) -> None:
        for name in self.growing:
            old = getattr(self, name)
            if old.shape[1] < size:
                room = old.new_zeros(len(old), size - old.shape[1], *old.shape[2:])
                setattr(self, name, torch.cat([old, room], 1))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in self.growing:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
