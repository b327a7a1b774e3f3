"""The module that plays rounds and learns from them."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import whole
from ..backends import free_memory
from ..problem.constraints import as_constraint
from ..problem.extras import Extras
from ..problem.intake import fixed_costs, take
from ..problem.matroids import Matroid
from ..problem.randomness import instance_keys
from ..problem.sources import Dense
from ..problem.timeline import expand
from . import storage
from .build import strategy_for
from .live import Search
from .options import Options
from .policies import Policy
from .record import Rounds


class Learner(nn.Module):
    """An online learner for Pandora's Box, or a batch of independent ones.

    Args:
        n_boxes: how many boxes, or their names.
        select: 1, k, or a `Matroid`.
        feedback: "full" shows every value after a round; "bandit" only those opened.
        policy: a name from `POLICIES`, or a `Policy`.
        opening_cost: in the units of the values: a number, [boxes], or a mapping by name.
        step_size: FTRL's η. None adapts to the data and needs no horizon; "paper" is sqrt(ln n / T).
        tol: the largest error of a row or column sum of x.
        against: "partially-adaptive" learns an order; "non-adaptive" learns a set, from bandit feedback.
        horizon: the number of rounds, if known; it tunes the paper's exploration schedules.
        interval: with bandit feedback, explore once in this many rounds.
        update: "subgradient", or "exact" for the paper's literal argmin (up to 10 boxes).
        solver: for against="non-adaptive", "interior" or "ellipsoid".
        slots: "auto" pools late positions when there are more than 32 boxes; "all" keeps every position.
        batch_shape: the leading dimensions of the values.

    Calling it on values [..., rounds, boxes] plays those rounds and returns their `Rounds`.
    """

    def __init__(
        self,
        n_boxes: int | Sequence[str],
        *,
        select: int | Matroid = 1,
        feedback: str = "full",
        policy: str | Policy = "auto",
        opening_cost: Any = 1.0,
        step_size: float | str | None = None,
        tol: float = 1e-3,
        seed: int = 0,
        backend: str = "auto",
        against: str = "partially-adaptive",
        horizon: int | None = None,
        interval: int | None = None,
        update: str = "subgradient",
        solver: str = "interior",
        slots: str = "auto",
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype = torch.float32,
        device: Any = None,
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        named = hasattr(n_boxes, "__len__") and not isinstance(n_boxes, str)
        self.names = [str(name) for name in n_boxes] if named else None  # type: ignore[union-attr]
        self.n_boxes = whole(len(self.names) if self.names is not None else n_boxes, "n_boxes")
        if self.names is not None and len(set(self.names)) < self.n_boxes:
            raise ValueError(f"box {Counter(self.names).most_common(1)[0][0]!r} is named twice")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        options = Options.among(arguments | {"opening_cost": fixed_costs(opening_cost, self.n_boxes, self.names)})
        self.batch_shape = tuple(whole(size, "each size in batch_shape") for size in batch_shape)
        keys = instance_keys(whole(seed, "seed", 0), torch.arange(math.prod(self.batch_shape), device=device))
        self.strategy = strategy_for(options, as_constraint(select, self.n_boxes), keys, dtype, backend)

    @property
    def select(self) -> Matroid:
        return self.strategy.constraint.matroid

    @property
    def keys(self) -> Tensor:
        return self.strategy.keys

    @property
    def rounds(self) -> int:
        """How many rounds it has played."""
        return self.strategy.rounds

    @property
    def backend(self) -> str:
        return self.strategy.asked

    @backend.setter
    def backend(self, name: str) -> None:
        self.strategy.asked = name

    def forward(
        self,
        values: Any,
        *,
        select: Any = None,
        samples: int = 1,
        trace: bool = False,
        opening_cost: Any = None,
        available: Any = None,
        features: Any = None,
        advice: Any = None,
    ) -> Rounds:
        """Play and learn values [..., rounds, boxes], or one round [..., boxes].

        A data frame or a `Table` is matched to the learner's boxes by name, if it has names.
        `select` [..., rounds] lets k vary, up to the learner's own. `samples` plays that many roundings a
        round and reports their mean; the first is the one learned from. `trace` records orders and selections.
        `opening_cost`, `available`, `features` and `advice` describe these rounds, as in `simulate`.
        """
        extras = Extras(opening_cost, available, features, advice)
        pieces = list(self._play(values, select, extras, whole(samples, "samples"), trace))
        fields = {name: torch.cat([piece[name] for piece in pieces], 1) for name in pieces[0]}
        shaped = {name: part.reshape(*self.batch_shape, *part.shape[1:]) for name, part in fields.items()}
        return Rounds(**{"orders": None, "selected": None, **shaped})  # type: ignore[arg-type]

    def fit(
        self,
        values: Any,
        *,
        select: Any = None,
        opening_cost: Any = None,
        available: Any = None,
        features: Any = None,
        advice: Any = None,
    ) -> "Learner":
        """A warm start: learn from past rounds whose values are all known, whatever the feedback."""
        for _ in self._play(values, select, Extras(opening_cost, available, features, advice), reveal=True):
            pass
        return self

    def start(self) -> Search:
        """Begin a live round: ask the `Search` which box to open, and report its value."""
        return Search(self.strategy, self.names)

    def search(self, open_box: Callable[[Any], float]) -> Search:
        """Play one live round. `open_box(box)` returns a value; if it raises, the learner is left as it was.

        With full feedback the remaining boxes are opened too, after the stop and outside the cost.
        """
        return Search(self.strategy, self.names).drive(open_box)

    @property
    def candidates(self) -> tuple[str, ...]:
        """The names of the plans that the policy chooses among."""
        return tuple(candidate.name for candidate in self.strategy.candidates)

    @property
    def x(self) -> Tensor | None:
        """The fractional order [..., boxes, positions], if the policy keeps one."""
        x = self.strategy.fractional_order()
        return None if x is None else expand(x, self.strategy.timeline).reshape(*self.batch_shape, self.n_boxes, -1)

    def plan(self) -> tuple[Tensor, Tensor]:
        """What has been learned, as (order, limits), both [..., boxes].

        Open boxes in that order, and stop after opening j if the price is at most limits[j], in the user's
        units. This is the leading candidate's plan. A random rounding is summarised by the cumulative-mass
        order and its median limits; ski rental and a user's rule, by the break-even rule.
        """
        order, limits = self.strategy.plan()
        return order.reshape(*self.batch_shape, -1), limits.reshape(*self.batch_shape, -1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and the state, atomically, for `Learner.load`."""
        storage.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> "Learner":
        """Open a saved learner. `options` gives `device` or `backend`, and any `select` or `policy` of your own."""
        state, arguments = storage.load(path, options)
        learner = cls(arguments.pop("n_boxes"), **arguments)
        learner.load_state_dict(state)
        return learner

    def get_extra_state(self) -> dict[str, Any]:
        return storage.describe(self.strategy, self.names, self.batch_shape)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.strategy.rounds = state["rounds"]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        own = [key for key in state_dict if key.startswith(prefix)]
        state = storage.current({key.removeprefix(prefix): state_dict[key] for key in own})
        self.strategy = storage.receiver(self.strategy, self.get_extra_state(), state)
        # torch hands this dict, which is its own copy, on to the submodules.
        for key in own:
            del state_dict[key]
        state_dict.update({prefix + key: value for key, value in state.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        options = self.strategy.options
        shown = {"n_boxes": self.n_boxes, "select": self.select, "policy": str(options.policy)}
        shown |= {"feedback": options.feedback, "against": options.against, "batch_shape": self.batch_shape}
        return ", ".join(f"{name}={value!r}" for name, value in (shown | {"rounds": self.rounds}).items())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _play(
        self, values: Any, select: Any, extras: Extras[Any], samples: int = 1, trace: bool = False, reveal: bool = False
    ) -> Iterator[dict[str, Tensor]]:
        """Check all the input, then play it in dense chunks."""
        strategy, own = self.strategy, self.strategy.constraint
        data = take(values, 1 if select is None else select, extras, self.names, self.batch_shape)
        source, constraint = data.source, data.constraint
        if source.shape[:-2] != self.batch_shape or source.shape[-1] != self.n_boxes:
            wanted = ", ".join(map(str, (*self.batch_shape, "rounds", self.n_boxes)))
            raise ValueError(f"values must have shape [{wanted}] for this learner, not {list(source.shape)}")
        if select is None:
            constraint = own
        elif constraint.varies and own.uniform and constraint.rank <= own.rank:
            constraint = constraint.within(own)
        else:
            raise ValueError("select here is k for each round, none above the k that the learner was made with")
        if data.opening_cost not in (None, strategy.options.opening_cost):
            costs = torch.tensor(data.opening_cost, dtype=strategy.like.dtype, device=source.device)
            data = data._replace(extras=data.extras._replace(costs=Dense(costs.expand(source.shape))))
        strategy.expect(data.extras)
        data = data._replace(constraint=constraint)
        everyone, rounds = torch.arange(len(self.keys), device=source.device), source.shape[-2]
        step = strategy.stretch_length(samples, trace, free_memory(self.keys.device) / 2) if rounds > 1 else 1
        for start in range(0, rounds, step):
            chunk = data.read(everyone, slice(start, start + step)).to(strategy.like)
            yield from strategy.play(chunk, samples, trace, reveal)
