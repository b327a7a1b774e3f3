"""Splitting a study into shards, and computing one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from ..io.matroid_file import read_matroid
from ..io.reader import read
from ..io.settings import COMPANIONS
from ..learners.build import strategy_for
from ..learners.options import Options
from ..learners.policies import used_by
from ..problem.checks import check_dtype
from ..problem.constraints import Constraint, as_constraint
from ..problem.costs import Fixed
from ..problem.extras import Extras
from ..problem.intake import Data, take
from ..problem.sources import Stacked
from ..problem.table import Table
from ..simulation import streams
from ..simulation.problem import Problem
from ..simulation.recorder import checkpoint_rounds
from ..simulation.result import benchmark_paid, running_mean
from ..simulation.run import Run, play_problem
from .config import AXES


@dataclasses.dataclass(frozen=True)
class Setting:
    """What the instances of a batch must share. The first five fields fix the problem, the rest the learner."""

    n: int
    horizon: int
    select: int | str
    shuffle: bool
    opening_cost: Fixed
    against: str
    feedback: str
    policy: str
    step_size: float | str


@dataclasses.dataclass(frozen=True)
class Shard:
    setting: Setting
    instances: tuple[tuple[int, int], ...]  # (index of the [[data]] entry, seed)

    @property
    def work(self) -> int:
        """Rounds to play, which is what progress counts."""
        return self.setting.horizon * len(self.instances)


def _table(entry: dict[str, Any], base: Path) -> Table:
    options = {k: base / v if k in COMPANIONS else v for k, v in entry["parameters"].items() if k != "shuffle"}
    table = read(base / entry["file"], **options)
    if table.opening_cost is not None and entry["opening_cost"] != 1:
        raise ValueError(f"in [[data]] {entry['name']!r}: give opening_cost, or costs from a file, but not both")
    return table


class Plan:
    """A study's shards. They depend on the configuration alone, so any number of ranks computes the same rows."""

    def __init__(self, config: dict[str, Any], base: Path, device: Any, backend: str) -> None:
        self.config, self.base, self.device, self.backend = config, base, device, backend
        self.dtype = check_dtype(getattr(torch, config["dtype"]), device)
        self.tables = {index: _table(entry, base) for index, entry in enumerate(config["data"]) if "file" in entry}
        self._problem = functools.lru_cache(maxsize=16)(self._problem)  # type: ignore[method-assign]
        self._data = functools.lru_cache(maxsize=16)(self._data)  # type: ignore[method-assign]
        batches: dict[tuple[Setting, Any], list[tuple[int, int]]] = {}
        for index, entry in enumerate(config["data"]):
            for cell in itertools.product(*(entry[axis] for axis in AXES)):
                setting = self._checked(index, dict(zip(AXES, cell, strict=True)))
                # A matroid file is matched to each data set's own box names, and extras differ in kind.
                alone = isinstance(setting.select, str) or any(self._extras(index, setting.policy))
                members = batches.setdefault((setting, index if alone else None), [])
                members += [(index, seed) for seed in config["seeds"] if (index, seed) not in members]
        size = config["batch"]
        self.shards = [
            Shard(setting, tuple(members[first : first + size]))
            for (setting, _), members in batches.items()
            for first in range(0, len(members), size)
        ]

    def _checked(self, index: int, cell: dict[str, Any]) -> Setting:
        """Make the cell's learner, so that a bad value is refused before any work starts."""
        entry = self.config["data"][index]
        try:
            if index in self.tables:
                rounds, cell["n"] = self.tables[index].values.shape
                cell["horizon"] = cell["horizon"] or rounds
            costs = take(self._values(index, cell["n"], 1), 1, Extras(self._given_costs(index))).opening_cost
            setting = Setting(**cell, shuffle=entry["parameters"].get("shuffle", False), opening_cost=costs or 1.0)
            options, keys = self._options(setting), torch.zeros(1, dtype=torch.int64, device=self.device)
            strategy_for(options, self._constraint(setting, index), keys, self.dtype, self.backend)
            options.check_extras(self._extras(index, setting.policy))
        except (TypeError, ValueError) as error:
            raise ValueError(f"in [[data]] {entry['name']!r}: {error}") from None
        return dataclasses.replace(setting, feedback=options.feedback)

    def _options(self, setting: Setting) -> Options:
        step_size = None if setting.step_size == "anytime" else setting.step_size
        return Options.among(self.config | dataclasses.asdict(setting) | {"step_size": step_size})

    def _constraint(self, setting: Setting, index: int) -> Constraint:
        if not isinstance(setting.select, str):
            return as_constraint(setting.select, setting.n)
        names = self.tables[index].names if index in self.tables else [str(box) for box in range(setting.n)]
        return as_constraint(read_matroid(self.base / setting.select, names), setting.n)

    def _given_costs(self, index: int) -> Any:
        from_file = index in self.tables and self.tables[index].opening_cost is not None
        return None if from_file else self.config["data"][index]["opening_cost"]

    def _values(self, index: int, n: int, horizon: int) -> Any:
        """A stream has an instance for each seed, the same for every policy and horizon."""
        entry = self.config["data"][index]
        if table := self.tables.get(index):
            return dataclasses.replace(table, values=table.values.to(self.device, self.dtype))
        common = {"instances": max(self.config["seeds"]) + 1, "dtype": self.dtype, "device": self.device}
        common |= {"slots": self.config["slots"]} if entry["stream"] == "adversarial" else {}
        return getattr(streams, entry["stream"])(n, horizon, **common | entry["parameters"])

    def _data(self, index: int, n: int, horizon: int) -> Data:
        data = take(self._values(index, n, horizon), 1, Extras(self._given_costs(index)))
        return data.repeated(horizon) if index in self.tables else data

    def _extras(self, index: int, policy: Any) -> Extras[Any]:
        """Those of a file that a policy is given."""
        if index not in self.tables:
            return Extras()
        rounds, n = self.tables[index].values.shape
        return used_by(policy, self._data(index, n, rounds).extras)

    def _problem(self, setting: Setting, instances: tuple[tuple[int, int], ...]) -> Problem:
        data = [self._data(index, setting.n, setting.horizon) for index, _ in instances]
        picks = [(own.source, 0 if i in self.tables else seed) for own, (i, seed) in zip(data, instances, strict=True)]
        extras = data[0].extras.map(lambda source: Stacked([(source, 0)] * len(picks)))
        seeds = torch.tensor([seed for _, seed in instances], device=self.device)
        return Problem(
            Data(Stacked(picks), self._constraint(setting, instances[0][0]), extras), None, setting.shuffle, 0, seeds
        )

    def rows_in(self, shard: Shard) -> int:
        return len(shard.instances) * len(checkpoint_rounds(self.config["checkpoints"], shard.setting.horizon) or ())

    def compute(self, shard: Shard, progress: Callable[[int, int], Any]) -> pa.Table:
        """A row for each instance and checkpoint."""
        setting = shard.setting
        # Shards that differ only in the learner share a problem, and so its hindsight.
        problem = self._problem(dataclasses.replace(setting, feedback="", policy="", step_size=""), shard.instances)
        run = Run(self.backend, checkpoints=self.config["checkpoints"], progress=progress)
        result = play_problem(problem.for_policy(setting.policy), self._options(setting), run)
        best, shape = result.hindsight, result.cost.shape

        def flat(tensor: torch.Tensor) -> np.ndarray:
            return (
                (tensor.cpu().double() if tensor.is_floating_point() else tensor.cpu()).expand(shape).flatten().numpy()
            )

        columns: dict[str, Any] = {
            "data": [self.config["data"][i]["name"] for i, _ in shard.instances for _ in result.rounds]
        }
        for axis in AXES:
            value = getattr(setting, axis)
            columns[axis] = [value if axis in ("n", "horizon") else str(value)] * result.cost.numel()
        columns |= {"seed": flat(torch.tensor(shard.instances, device="cpu")[:, 1:]), "round": flat(result.rounds)}
        columns |= {name: flat(getattr(result, name).cumsum(-1)) for name in ("solvable", "explored", "mistakes")}
        for name in ("cost", "opened", "scenario_aware_cost", "relaxed_cost"):
            known = result.solvable * (name != "relaxed_cost" or setting.feedback == "full")
            columns[name] = flat(running_mean(getattr(result, name), known))
        columns["benchmark"] = flat(running_mean(benchmark_paid(result), result.solvable))
        columns |= {f"hindsight_{name}": flat(getattr(best, name)[:, None]) for name in ("lower", "upper", "exact")}
        columns["regret"] = columns["cost"] - columns["benchmark"]
        columns["alpha_regret"] = columns["cost"] - self.config["alpha"] * columns["benchmark"]
        return pa.table(columns | {"backend": [result.backend] * result.cost.numel()})
