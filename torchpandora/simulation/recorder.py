"""Collecting what happened, round by round or at checkpoints."""

import numbers
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..problem.checks import wide

_COUNTS = ("solvable", "explored", "mistakes")


def checkpoint_rounds(checkpoints: Any, rounds: int) -> list[int] | None:
    """The rounds at which to record: a count spaced evenly in log(round), or a list. The last round is one."""
    if checkpoints is None:
        return None
    if isinstance(checkpoints, numbers.Number):
        count = whole(checkpoints, "checkpoints")
        return sorted({round(rounds ** (j / count)) for j in range(1, count + 1)} | {rounds})
    listed = checkpoints.tolist() if hasattr(checkpoints, "tolist") else checkpoints
    ends = sorted({whole(end, "each checkpoint") for end in listed} | {rounds})
    if ends[-1] > rounds:
        raise ValueError(f"checkpoint {ends[-1]} is past the last round, {rounds}")
    return ends


class Recorder:
    """Fields [instances, rounds], or [instances, checkpoints] with a summary of the rounds since the last.

    A summary is the mean over solvable rounds; a count for `solvable`, `explored` and `mistakes`; the largest
    `residual`; and the last `candidate`.
    """

    def __init__(self, instances: int, rounds: int, ends: list[int] | None, device: torch.device) -> None:
        self.instances, self.rounds, self.device = instances, rounds, device
        self.ends = torch.arange(1, rounds + 1, device=device) if ends is None else torch.tensor(ends, device=device)
        self.summarised = ends is not None
        self.fields: dict[str, Tensor] = {}
        self.known: dict[str, Tensor] = {}

    def _field(self, store: dict[str, Tensor], name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        if name not in store:
            make = like.new_zeros if self.summarised else like.new_empty
            store[name] = make((self.instances, len(self.ends), *like.shape[2:]), dtype=dtype)
        return store[name]

    def add(self, instances: slice, start: int, fields: dict[str, Tensor]) -> None:
        """Rounds from `start` on. Those past the last are left out."""
        stop = start + fields["cost"].shape[1]
        if start >= self.rounds:
            return
        if stop > self.rounds:
            stop, fields = self.rounds, {name: part[:, : self.rounds - start] for name, part in fields.items()}
        if not self.summarised:
            for name, part in fields.items():
                self._field(self.fields, name, part, part.dtype)[instances, start:stop] = part
            return
        bucket = torch.searchsorted(self.ends, torch.arange(start + 1, stop + 1, device=self.device))
        exact = wide(self.device)
        for name, part in fields.items():
            if name in _COUNTS:
                self._field(self.fields, name, part, torch.int64)[instances].index_add_(1, bucket, part.long())
            elif name == "residual":
                largest = self._field(self.fields, name, part, part.dtype)[instances]
                largest.scatter_reduce_(1, bucket.expand_as(part), part, "amax")
            elif name == "candidate":
                latest = self._field(self.fields, name, part, part.dtype)[instances]
                last = part[:, (self.ends - 1 - start).clamp(0, stop - start - 1)]
                latest.copy_(last.where(self.ends > start, latest))
            else:
                counted = fields["solvable"] & ~part.isnan()
                term = (part**2 if name == "cost_stderr" else part).where(counted, 0)
                self._field(self.fields, name, part, exact)[instances].index_add_(1, bucket, term.to(exact))
                self._field(self.known, name, part, exact)[instances].index_add_(1, bucket, counted.to(exact))

    def forget(self, instances: slice) -> None:
        """Drop what was added for them, since they are to be played again."""
        for field in (*self.fields.values(), *self.known.values()):
            field[instances] = 0

    def finish(self, dtype: torch.dtype) -> dict[str, Tensor]:
        means = {
            name: ((self.fields[name].sqrt() if name == "cost_stderr" else self.fields[name]) / count).to(dtype)
            for name, count in self.known.items()
        }
        return self.fields | means
