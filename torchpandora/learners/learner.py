"""The module that plays rounds and learns from them."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import one_of, whole
from ..problem.checks import HALVES
from ..problem.constraints import as_constraint
from ..problem.extras import NO_EXTRAS, Extras
from ..problem.intake import Data, as_features, check_range, fixed_costs, known_features, take
from ..problem.matroids import Matroid
from ..problem.names import as_mask, listed, spelled
from ..problem.plan import Plan
from ..problem.randomness import instance_keys
from ..problem.sources import Dense
from ..problem.table import Table
from ..problem.timeline import expand
from .boxes import with_boxes
from .drivers import calls
from .drivers.live.search import Search
from .drivers.modes import eagerly
from .module import LearnerModule
from .options import Options
from .policies import check_policy
from .record import COSTS, Rounds
from .storage import file
from .storage import state as storage
from .storage.migration import HEADER
from .strategy import Labels, Strategy
from .summary import fractional_order, plans_for, typical_plan


class Learner(LearnerModule):
    """An online learner that keeps its state between calls, or a batch of independent ones. It is an `nn.Module`.

    Call it on values to play those rounds as `simulate` does. For real boxes, whose values are not known beforehand,
    use `search` or `start`. It supports `.to()`, `state_dict()`, `load_state_dict()`, deep copy and pickle.

    Args:
        n_boxes: The number of boxes, or their names.
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
        feedback: What it is shown after a round. "full" is every value, and "bandit" only those that it opened.
        policy: A name from `POLICIES`, a `Policy`, a subclass of `Algorithm`, an `Auto`, or a `Plan`.
        opening_cost: What it costs to open a box, in the values' units: a number, `[boxes]`, or a mapping by name.
        step_size: FTRL's step η. None adapts it to the data and needs no horizon, and "paper" is √(ln n / T).
        tol: The largest error of a row or column sum of the fractional order x.
        seed: Fixes all its draws. An instance's draws depend only on the seed, its index and the round.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        against: "partially-adaptive" learns an order. "non-adaptive" learns a set, always from bandit feedback.
        horizon: The number of rounds T, if it is known. The paper's schedules of exploration use it.
        interval: With bandit feedback, open every box once in this many rounds.
        update: "subgradient", or "exact" for the paper's literal argmin through cvxpylayers, for up to 10 boxes.
        solver: What solves the non-adaptive program: "interior" for interior points, or "ellipsoid".
        slots: "auto" pools late positions when there are more than 32 boxes. "all" keeps every position.
        batch_shape: The leading dimensions of the values. There is a learner for each entry.
        dtype: float32 or float64.
        device: Where it keeps its state and plays.
        learn: If false, it plays what it has learned and learns no more. You can set this attribute later, and `eval()`
            does not change it.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Algorithms 1 to 3.

    Examples:
        >>> learner = tp.Learner(["cache", "index", "scan"], feedback="bandit")
        >>> for _ in range(50):
        ...     search = learner.search(lambda name: 0.0 if name == "index" else float("inf"))
        >>> search.selected, learner.rounds, learner.plan(names=True).order[0]
        (['index'], 50, 'index')
    """

    @eagerly
    def __init__(
        self,
        n_boxes: int | Sequence[str],
        *,
        select: int | Matroid = 1,
        feedback: str = "full",
        policy: Any = "auto",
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
        learn: bool = True,
    ) -> None:
        arguments = dict(locals())
        named = hasattr(n_boxes, "__len__") and not isinstance(n_boxes, str)
        names, numbered = spelled(listed(n_boxes)) if named else (None, [])
        n = whole(n_boxes if names is None else len(names), "n_boxes")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        shape = tuple(whole(size, "each size in batch_shape") for size in batch_shape)
        checked = {"opening_cost": fixed_costs(opening_cost, n, names), "policy": check_policy(policy, names)}
        options = Options.among(arguments | checked).for_instances(shape)
        keys = instance_keys(whole(seed, "seed", 0), torch.arange(math.prod(shape), device=device))
        strategy = Strategy(options, as_constraint(select, n), keys, dtype, backend)
        strategy.labels = Labels(names, numbered)
        super().__init__(strategy)
        self.batch_shape = shape
        self.learn = learn

    @property
    def n_boxes(self) -> int:
        """The number of boxes."""
        return self._scheduler.glance.constraint.n

    @property
    def select(self) -> Matroid:
        """What a search must select."""
        return self._scheduler.glance.constraint.matroid

    @property
    def keys(self) -> Tensor:
        return self.strategy.keys

    @property
    def rounds(self) -> int:
        """How many rounds it has learned from."""
        return self._scheduler.rounds

    @property
    def backend(self) -> str:
        """The back end that it was asked to use."""
        return self.strategy.backend_name

    @backend.setter
    def backend(self, name: str) -> None:
        self.strategy.backend_name = name

    @eagerly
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
        learn: bool | None = None,
    ) -> Rounds:
        """Play some rounds and learn from them. This is what calling the learner does.

        Args:
            values: `[..., rounds, boxes]`, or `[..., boxes]` for one round. If the boxes have names, a data frame, a
                series, a mapping or a `Table` is matched to them by name.
            select: k for each round, `[..., rounds]`. None may be above the learner's own.
            samples: How many roundings to play in a round. Their mean is reported, and it learns from the first.
            trace: Record each round's order and selection.
            opening_cost: The costs in these rounds, as in `simulate`.
            available: Which boxes are there in these rounds, as in `simulate`.
            features: The features of these rounds, as in `simulate`.
            advice: The advice for these rounds, as in `simulate`.
            learn: Replaces the learner's own setting for this call.

        Returns:
            What happened in each round.

        Examples:
            >>> learner = tp.Learner(8)
            >>> learner(tp.streams.correlated(8, 30).tensor()).cost.shape, learner.rounds
            (torch.Size([30]), 30)
        """
        with self._scheduler.lock:
            data, labels = self._taken(values, select, Extras(opening_cost, available, features, advice))
            samples = whole(samples, "samples")
            if self.learn if learn is None else learn:
                pieces = list(calls.learning(self._scheduler, data, labels, samples, trace, reveal=False))
            else:
                pieces = calls.frozen(self._scheduler, data, samples, trace)
        fields = {name: torch.cat([piece[name] for piece in pieces], 1) for name in pieces[0]}
        if isinstance(values, Tensor) and values.dtype in HALVES:
            fields |= {name: fields[name].to(values.dtype) for name in COSTS}
        shaped = {name: part.reshape(*self.batch_shape, *part.shape[1:]) for name, part in fields.items()}
        return Rounds(**{"orders": None, "selected": None, **shaped})  # type: ignore[arg-type]

    @eagerly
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
        """Give it a warm start: learn from past rounds whose values are all known, whatever the feedback.

        `values`, `select`, `opening_cost`, `available`, `features` and `advice` are as in `forward`.

        Returns:
            The learner.

        Examples:
            >>> tp.Learner(3).fit([[9.0, 9.0, 0.0]] * 20).plan().order[0].item()
            2
        """
        with self._scheduler.lock:
            data, labels = self._taken(values, select, Extras(opening_cost, available, features, advice))
            for _ in calls.learning(self._scheduler, data, labels, samples=1, trace=False, reveal=True):
                pass
        return self

    @eagerly
    def start(
        self, *, available: Any = None, features: Any = None, advice: Any = None, learn: bool | None = None
    ) -> Search:
        """Begin a live round, in which you open the boxes yourself.

        Args:
            available: A boolean for each box, or the names of those that are there.
            features: The round's features, `[d]` or a mapping by name.
            advice: A score for each box. The highest is the one to try first.
            learn: Replaces the learner's own setting for this round.

        Returns:
            A `Search`, which says what to open and is told what was found.

        Examples:
            >>> tp.Learner(["cache", "index", "scan"]).start(available=["scan"]).next_box()
            'scan'
        """
        if math.prod(self.batch_shape) != 1:
            raise ValueError(f"a live search needs a single learner, not a batch of {math.prod(self.batch_shape)}")
        with self._scheduler.lock:
            extras, called = NO_EXTRAS, None
            if not (available is None and features is None and advice is None):
                names = self.names or list(map(str, range(self.n_boxes)))
                given = Extras(None, as_mask(available, names), features, advice)
                nothing = torch.zeros(self.n_boxes, device=self.proxy.device)
                data = take(nothing, 1, given, self.names, (), self.feature_names)
                extras, called = data.extras.map(lambda source: source.tensor()[None].clone()), data.feature_names
            return Search(self._scheduler, self._labels(), extras, called, self.learn if learn is None else learn)

    @eagerly
    def search(
        self,
        open_box: Callable[[Any], Any],
        *,
        available: Any = None,
        features: Any = None,
        advice: Any = None,
        learn: bool | None = None,
    ) -> Search:
        """Play one live round, by calling `open_box` for each box that is to be opened.

        With full feedback the remaining boxes are opened too, after the stop and outside the cost. `available`,
        `features`, `advice` and `learn` are as in `start`.

        Args:
            open_box: A function from a box to its value, or to `(value, cost)`. If it raises, nothing is learned.

        Returns:
            The finished `Search`.

        Examples:
            >>> tp.Learner(["only"]).search(lambda name: (2.0, 0.5)).cost
            2.5
        """
        return self.start(available=available, features=features, advice=advice, learn=learn).drive(open_box)

    @eagerly
    def add_boxes(self, names: Any, *, opening_cost: Any = None, select: Matroid | None = None) -> "Learner":
        """Add boxes, and keep what was learned. A new box is judged only by the rounds from now on.

        Args:
            names: The names of the new boxes.
            opening_cost: What they cost to open. It is needed if the boxes differ in cost.
            select: With a matroid, the new one for all the boxes.

        Examples:
            >>> learner = tp.Learner(["a", "b"])
            >>> _ = learner.add_boxes(["c"])
            >>> learner.names
            ['a', 'b', 'c']
        """
        with self._scheduler.lock:
            own = self._own_names()
            new, numbered = spelled(listed(names))
            costs = self.strategy.options.opening_cost
            if opening_cost is None and isinstance(costs, tuple):
                raise ValueError("this learner's boxes differ in cost, so give the opening_cost of the new ones")
            given = costs if opening_cost is None else opening_cost
            added = np.full(len(new), fixed_costs(given, len(new), new, False))
            everyone = spelled([*own, *new])[0]
            self._change(range(len(own)), everyone, numbered, [*np.full(len(own), costs), *added], select)
        return self

    @eagerly
    def remove_boxes(self, names: Any, *, select: Matroid | None = None) -> "Learner":
        """Forget some boxes, and keep what was learned of the rest. For a box that may return, use `available`.

        Args:
            names: The names of the boxes to forget.
            select: With a matroid, the new one for the boxes that are left.

        Examples:
            >>> learner = tp.Learner(["a", "b", "c"])
            >>> _ = learner.remove_boxes(["b"])
            >>> learner.names
            ['a', 'c']
        """
        with self._scheduler.lock:
            own = self._own_names()
            gone = set(map(str, listed(names)))
            for name in gone - set(own):
                one_of(name, own, "box")
            kept = [box for box, name in enumerate(own) if name not in gone]
            costs = np.full(len(own), self.strategy.options.opening_cost)[kept].tolist()
            self._change(kept, [own[box] for box in kept], [], costs, select)
        return self

    @property
    def feature_names(self) -> list[str] | None:
        """The names by which it matches features, taken from the first features that had any.

        A column of words has a name for each word, of the form "column = word".
        """
        return self._scheduler.labels.features

    @property
    def candidates(self) -> tuple[str, ...]:
        """The names of the plans that the policy chooses among."""
        return tuple(candidate.name for candidate in self.strategy.ensemble.candidates)

    @property
    @eagerly
    def x(self) -> Tensor | None:
        """The fractional order `[..., boxes, positions]`, if the policy keeps one."""
        with self._scheduler.lock:
            x = self._scheduler.read(fractional_order)
            timeline = self.strategy.costs.timeline
        return None if x is None else expand(x, timeline).reshape(*self.batch_shape, x.shape[-2], -1)

    @eagerly
    def plan(self, names: bool = False, *, features: Any = None) -> Plan:
        """What has been learned, as a plan that can be played without the learner.

        It is the plan of the leading candidate, among those that need no features or advice. A random rounding is
        summarised by its cumulative-mass order and its median limits. A stop that cannot be written as limits, such as
        ski rental or a rule of your own, is replaced by break-even.

        Args:
            names: Return lists in place of tensors, with the boxes by name.
            features: The coming round's features `[d]`, to get the plan for that round. With `[..., rows, d]` there is
                a plan for each row, `[..., rows, boxes]`.

        Returns:
            A `Plan` of tensors `[..., boxes]`, in your units.

        Examples:
            >>> learner = tp.Learner(["slow", "quick"]).fit([[9.0, 0.0]] * 20)
            >>> learner.plan(names=True).order
            ['quick', 'slow']
        """
        with self._scheduler.lock:
            shape = self.batch_shape
            if features is None:
                found = self._scheduler.read(typical_plan)
            else:
                rows = as_features(known_features(features, self.feature_names)[0], self.proxy.device)
                shape += rows.shape[-2:-1]
                rows = self._with_known_features(torch.atleast_2d(rows))
                found = self._scheduler.read(lambda strategy: plans_for(strategy, rows))
            order, limits = (part.reshape(*shape, -1) for part in found)
            labels = np.array(self._labels() or range(self.n_boxes), object)
        return Plan(labels[order.cpu().numpy()].tolist(), limits.tolist()) if names else Plan(order, limits)

    @eagerly
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and the state to `path`, for `Learner.load`.

        The file has a format version and a checksum, and every later release can open it. It is written atomically and
        is read back first, so a good file is never replaced by one that would not load.

        Examples:
            >>> tp.Learner(3).fit([[9.0, 9.0, 0.0]] * 20).save("learner.pt")
            >>> tp.Learner.load("learner.pt").rounds
            20
        """
        with self._scheduler.lock:
            state = self.state_dict()
            state[HEADER]["settings"] = {"backend": self.backend, "learn": bool(self.learn)}
            strategy = self.strategy
            file.write(state, path, lambda stored: storage.try_restoring(strategy, state[HEADER], stored))

    @classmethod
    @eagerly
    def load(cls, path: str | os.PathLike[str], **options: Any) -> "Learner":
        """Open a saved learner, which goes on exactly as the original would. A damaged file is refused.

        Args:
            path: The file that `save` wrote.
            **options: `device`, `backend` and `learn`. The last two are by default as they were saved, but a back end
                that cannot run on the device becomes "auto". Your own code is never stored, so also pass again a
                `select` or a `policy` that was your own.

        Examples:
            >>> tp.Learner(["a", "b"]).save("learner.pt")
            >>> tp.Learner.load("learner.pt", learn=False).names
            ['a', 'b']
        """
        state = file.read(path)
        arguments = storage.arguments_for(state, options)
        learner = cls(arguments.pop("n_boxes"), **arguments)
        learner.load_state_dict(state)
        return learner

    def __repr__(self) -> str:
        options = self.strategy.options
        shown = {"n_boxes": self.n_boxes, "select": self.select, "policy": str(options.policy)}
        shown |= {"feedback": options.feedback, "against": options.against, "batch_shape": self.batch_shape}
        shown |= {"rounds": self.rounds} | ({} if self.learn else {"learn": False})
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def _with_known_features(self, rows: Tensor) -> Tensor:
        """[instances, rows, d], once they are seen to be like the features that it has learned from."""
        if not (d := self.strategy.composition.features):
            raise ValueError("this learner has not learned from features, so it has one plan: leave them out")
        if rows.shape[-1] != d or rows.shape[:-2] not in ((), self.batch_shape) or not rows.shape[-2]:
            wanted = ", ".join(map(str, (*self.batch_shape, "rows", d)))
            raise ValueError(f"features must have shape [{d}] or [{wanted}] for this learner, not {list(rows.shape)}")
        return rows.expand(*self.batch_shape, -1, -1).reshape(-1, *rows.shape[-2:])

    def _own_names(self) -> list[str]:
        if self.names is None:
            raise ValueError("boxes can be added and removed only by name: make the learner with a list of names")
        return self.names

    def _change(
        self, kept: Sequence[int], names: list[str], numbered: list[str], costs: list[float], select: Matroid | None
    ) -> None:
        """`numbered` are those of the new boxes that were named by whole numbers."""
        if names == self.names and select is None:
            return
        if select is None and not self.strategy.constraint.uniform:
            raise ValueError("a matroid is defined on its boxes, so give the new one as select=")
        constraint = as_constraint(select or self.select, whole(len(names), "the number of boxes left"))
        fixed = fixed_costs(costs, len(names), None)
        changed = self._scheduler.read(lambda strategy: with_boxes(strategy, kept, constraint, fixed))
        there = set(names)
        numbered = [name for name in (*changed.labels.numbered, *numbered) if name in there]
        changed.labels = changed.labels._replace(boxes=names, numbered=numbered)
        self._scheduler.replace(changed)

    def _taken(self, values: Any, select: Any, extras: Extras[Any]) -> tuple[Data, Labels]:
        """Check all the input, before anything is played. The labels are those that learning from it would leave."""
        strategy = self.strategy
        own, labels = strategy.constraint, strategy.labels
        data = take(values, 1 if select is None else select, extras, labels.boxes, self.batch_shape, labels.features)
        source, constraint = data.source, data.constraint
        if source.shape[:-2] != self.batch_shape or source.shape[-1] != own.n:
            wanted = ", ".join(map(str, (*self.batch_shape, "rounds", own.n)))
            raise ValueError(f"values must have shape [{wanted}] for this learner, not {list(source.shape)}")
        if select is not None and not (constraint.varies and own.uniform and constraint.rank <= own.rank):
            raise ValueError("select here is k for each round, none above the k that the learner was made with")
        if data.opening_cost not in (None, strategy.options.opening_cost):
            costs = torch.tensor(data.opening_cost, dtype=strategy.like.dtype, device=source.device)
            data = data._replace(extras=data.extras._replace(costs=Dense(costs.expand(source.shape))))
        data = data._replace(constraint=own if select is None else constraint.within(own))
        check_range(data._replace(opening_cost=strategy.options.opening_cost), strategy.like.dtype)
        if isinstance(values, Table) and values.meaning is not None:
            best = values.meaning.get("best_possible")
            if self.meaning is not None and self.meaning.get("best_possible") != best:
                raise ValueError(
                    f"the learner has learned from tables read with best_possible={self.meaning.get('best_possible')}, "
                    f"but this one was read with {best}, so its entries mean something else"
                )
            labels = labels._replace(meaning=values.meaning) if labels.meaning is None else labels
        return data, labels._replace(features=labels.features or data.feature_names)
