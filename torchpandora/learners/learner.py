"""The module that plays rounds and learns from them."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import backends
from ..arguments import whole
from ..problem import host
from ..problem.checks import as_real
from ..problem.matroids import Matroid, VaryingQuota, as_matroid
from ..problem.randomness import instance_keys
from ..problem.sources import Source, as_source, by_name
from . import storage
from .live import Search
from .options import Options
from .policies import Policy
from .record import Rounds, summarise
from .stretch import Stretch

# Numbers held by one stretch. On a CPU, larger stretches only fault in more pages.
_STRETCH_CELLS = {"cpu": 2**24}
_DEVICE_STRETCH_CELLS = 2**26


class Learner(nn.Module):
    """An online learner for Pandora's Box, or a batch of independent ones.

    Args:
        n_boxes: how many boxes, or their names.
        select: 1, k, or a `Matroid`.
        feedback: "full" shows every value after a round; "bandit" only those opened.
        policy: a name from `POLICIES`, or a `Policy`.
        opening_cost: the cost of one opening, in the units of the values.
        step_size: FTRL's η. None adapts to the data and needs no horizon; "paper" is sqrt(ln n / T).
        tol: the largest error of a row or column sum of x.
        against: "partially-adaptive" learns an order; "non-adaptive" learns a set, from bandit feedback.
        horizon: the number of rounds, if known; it tunes the paper's exploration schedules.
        interval: with bandit feedback, explore once in this many rounds.
        update: "subgradient", or "exact" for the paper's literal argmin (up to 10 boxes).
        solver: for against="non-adaptive", "interior" or "ellipsoid".
        batch_shape: the leading dimensions of the values.

    Calling it on values [..., rounds, boxes] plays those rounds and returns their `Rounds`.
    """

    keys: Tensor
    _like: Tensor

    def __init__(
        self,
        n_boxes: int | Sequence[str],
        *,
        select: int | Matroid = 1,
        feedback: str = "full",
        policy: str | Policy = "auto",
        opening_cost: float = 1.0,
        step_size: float | str | None = None,
        tol: float = 1e-3,
        seed: int = 0,
        backend: str = "auto",
        against: str = "partially-adaptive",
        horizon: int | None = None,
        interval: int | None = None,
        update: str = "subgradient",
        solver: str = "interior",
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype = torch.float32,
        device: Any = None,
    ) -> None:
        super().__init__()
        named = hasattr(n_boxes, "__len__") and not isinstance(n_boxes, str)
        self.names = [str(name) for name in n_boxes] if named else None  # type: ignore[union-attr]
        self.n_boxes = whole(len(self.names) if self.names is not None else n_boxes, "n_boxes")
        if self.names is not None and len(set(self.names)) < self.n_boxes:
            raise ValueError(f"box {next(b for b in self.names if self.names.count(b) > 1)!r} is named twice")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        self.batch_shape = tuple(whole(size, "each size in batch_shape") for size in batch_shape)
        self.select, self.backend, self.rounds = as_matroid(select, self.n_boxes), backend, 0
        self._options = Options(
            feedback, against, policy, opening_cost, step_size, tol, horizon, interval, update, solver
        )

        like = torch.zeros(math.prod(self.batch_shape), self.n_boxes, dtype=dtype, device=device)
        if backend != "auto":
            backends.choose(backend, like.device, dtype)
        self.register_buffer("_like", like.new_zeros(0), persistent=False)
        self.register_buffer("keys", instance_keys(whole(seed, "seed", 0), torch.arange(len(like), device=like.device)))
        self.strategy = self._options.strategy(like, self.select)

    def forward(self, values: Any, *, select: Any = None, samples: int = 1, trace: bool = False) -> Rounds:
        """Play and learn values [..., rounds, boxes], or one round [..., boxes].

        A data frame or a `Table` is matched to the learner's boxes by name, if it has names.
        `select` [..., rounds] lets k vary, up to the learner's own. `samples` plays that many roundings a
        round and reports their mean; the first is the one learned from. `trace` records orders and selections.
        """
        samples = whole(samples, "samples")
        pieces = [piece for chunk in self._read(values, select) for piece in self._play(*chunk, samples, trace)]
        fields = {name: torch.cat([piece[name] for piece in pieces], 1) for name in pieces[0]}
        shaped = {name: part.reshape(*self.batch_shape, *part.shape[1:]) for name, part in fields.items()}
        return Rounds(**{"orders": None, "selected": None, **shaped})  # type: ignore[arg-type]

    def fit(self, values: Any, *, select: Any = None) -> "Learner":
        """A warm start: learn from past rounds whose values are all known, whatever the feedback."""
        for chunk in self._read(values, select):
            for _ in self._play(*chunk, 1, False, reveal=True):
                pass
        return self

    def start(self) -> Search:
        """Begin a live round: ask the `Search` which box to open, and report its value."""
        return Search(self)

    def search(self, open_box: Callable[[Any], float]) -> Search:
        """Play one live round. `open_box(box)` returns a value; if it raises, the learner is left as it was.

        With full feedback the remaining boxes are opened too, after the stop and outside the cost.
        """
        return Search(self).drive(open_box)

    @property
    def candidates(self) -> tuple[str, ...]:
        """The names of the plans that the policy chooses among."""
        return tuple(candidate.name for candidate in self.strategy.candidates)

    @property
    def x(self) -> Tensor | None:
        """The fractional order [..., boxes, positions], if the policy keeps one."""
        x = self.strategy.fractional_order()
        return None if x is None else x.reshape(*self.batch_shape, self.n_boxes, self.n_boxes)

    def plan(self) -> tuple[Tensor, Tensor]:
        """What has been learned, as (order, limits), both [..., boxes].

        Open boxes in that order, and stop after opening j if the price is at most limits[j], in the user's
        units. This is the leading candidate's plan. A random rounding is summarised by the cumulative-mass
        order and its median limits; ski rental and a user's rule, by the break-even rule.
        """
        order, limits = self.strategy.summary(self._blank(samples=5))
        shape = *self.batch_shape, self.n_boxes
        return order.reshape(shape), (limits.expand(order.shape) * self._options.opening_cost).reshape(shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and the state, atomically, for `Learner.load`."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> "Learner":
        """Open a saved learner. `options` gives `device` or `backend`, and any `select` or `policy` of your own."""
        return storage.load(cls, path, options)

    def get_extra_state(self) -> dict[str, Any]:
        return storage.describe(self)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        storage.check_fits(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        options = self._options
        shown = {"n_boxes": self.n_boxes, "select": self.select, "policy": str(options.policy)}
        shown |= {"feedback": options.feedback, "against": options.against, "batch_shape": self.batch_shape}
        return ", ".join(f"{name}={value!r}" for name, value in (shown | {"rounds": self.rounds}).items())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _backend(self) -> str:
        if self._like.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"a Learner works in float32 or float64, but was converted to {self._like.dtype}")
        return backends.choose(self.backend, self._like.device, self._like.dtype)

    def _read(self, values: Any, select: Any) -> Iterator[tuple[Tensor, Matroid]]:
        """Check all the input, then hand it out in dense chunks [instances, rounds, boxes]."""
        if self.names and hasattr(values, "columns"):
            values = by_name(as_real(values, "values"), [str(name) for name in values.columns], self.names)
        elif self.names and not isinstance(values, Tensor) and hasattr(values, "names"):
            values = by_name(values.values, values.names, self.names)
        elif not isinstance(values, Source) and not hasattr(values, "description"):
            values = as_real(values, "values")
            values = values[..., None, :] if values.ndim == len(self.batch_shape) + 1 else values
        source = as_source(values)
        if source.shape[:-2] != self.batch_shape or source.shape[-1] != self.n_boxes:
            wanted = ", ".join(map(str, (*self.batch_shape, "rounds", self.n_boxes)))
            raise ValueError(f"values must have shape [{wanted}] for this learner, not {list(source.shape)}")
        matroid = self.select
        if select is not None:
            matroid = as_matroid(select, self.n_boxes, source.shape[:-1], self.keys.device)
            if not isinstance(matroid, VaryingQuota) or self.select._describe().get("k", 0) < matroid.rank:
                raise ValueError("select here is k for each round, none above the k that the learner was made with")
            matroid = VaryingQuota(matroid.k.reshape(len(self.keys), -1), self.select.rank)
        everyone, step = torch.arange(len(self.keys), device=source.device), self._stretch_length(1)
        for start in range(0, source.shape[-2], step):
            some = slice(start, start + step)
            yield source._chunk(everyone, some).to(self._like), matroid._at(slice(None), some)

    def _stretch(self, values: Tensor, matroid: Matroid, samples: int) -> Stretch:
        scaled = values if self._options.opening_cost == 1 else values / self._options.opening_cost
        weight = values.new_ones(values.shape[:2])
        return Stretch(scaled.contiguous(), weight, matroid, self.keys, self.rounds, samples, self._backend())

    def _blank(self, samples: int = 1) -> Stretch:
        """The next round with nothing shown: what it plans is all that the learner has committed to."""
        stretch = self._stretch(self._like.new_full((len(self.keys), 1, self.n_boxes), math.inf), self.select, samples)
        return dataclasses.replace(stretch, weight=0 * stretch.weight, peek=True)

    def _stretch_length(self, samples: int, cells: int | None = None) -> int:
        room = _STRETCH_CELLS.get(self._like.device.type, _DEVICE_STRETCH_CELLS)
        each = self.strategy.cells_per_round(self.n_boxes, samples, self._backend(), self.select)
        return max(1, min(room, cells or room) // (each * len(self.keys)))

    def _play(
        self, values: Tensor, matroid: Matroid, samples: int, trace: bool, reveal: bool = False
    ) -> Iterator[dict[str, Tensor]]:
        """Play checked values [instances, rounds, boxes], a stretch at a time."""
        first, length = self.rounds, self._stretch_length(samples)
        while (done := self.rounds - first) < values.shape[1]:
            some = slice(done, int(min(done + length, self.strategy.next_pause(self.rounds) - first)))
            with torch.no_grad():
                stretch = self._stretch(values[:, some], matroid._at(slice(None), some), samples)
                fields = summarise(
                    self.strategy.run(stretch, trace, reveal), stretch, self._options.opening_cost, trace
                )
            self.rounds += stretch.rounds
            if host.pending(~(fields["residual"] <= self._options.tol)):
                warnings.warn(
                    f"a projection missed tol={self._options.tol:g} (see .residual); use a smaller step_size, "
                    "a larger tol or float64",
                    RuntimeWarning,
                    stacklevel=2,
                )
            yield fields
