"""A study's runs, their data and options, and how they are split into shards."""

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from ..io.reader import read
from ..io.settings import COMPANIONS
from ..io.values.matroid_file import read_matroid
from ..learners.experts.own.fixed import FixedPlan
from ..learners.options import Options
from ..learners.policies import used_by
from ..learners.strategy import Strategy
from ..problem.checks import check_dtype
from ..problem.extras import Extras
from ..problem.intake import Data, check_range, take
from ..problem.sources import Baskets, Stacked
from ..problem.table import Table
from ..simulation import streams
from ..simulation.optimum import FRESH_ROUNDS, Stream
from ..simulation.problem import Problem
from .cells import OPTIMUM, OPTIONS, Unit, option_sets
from .config import AXES, CODE
from .digests import of_contents
from .own import NamedPlan

Shard = tuple[Unit, ...]  # runs that share all their settings, and so are played as one batch and stored as one file


def _table(entry: dict[str, Any], base: Path) -> Table:
    options = {key: value for key, value in entry["parameters"].items() if key != "shuffle"}
    options |= {key: base / options[key] for key in COMPANIONS if isinstance(options.get(key), str)}
    table = read(base / entry["file"], **options)
    if table.opening_cost is not None and entry["opening_cost"] != 1:
        raise ValueError(f"in [[data]] {entry['name']!r}: give opening_cost, or costs from a file, but not both")
    return table


def _stream_of(data: Data) -> Stream:
    if not isinstance(data.source, Stream):
        raise ValueError("a file has no optimum, since its distribution is not known; name a policy as its reference")
    return data.source


def _as_read(entry: dict[str, Any], table: Table | None) -> dict[str, Any]:
    """With a digest of the rounds, which files beside the named one can change."""
    if table is None:
        return entry
    name, values = f"what is read from {entry['file']}", table.values
    held = values.lists if isinstance(values, Baskets) else values
    digests = of_contents(name, (held, table.opening_cost, table.available, table.features, table.advice))
    return entry | {"contents": entry["contents"] | {name: digests[name]}}


class Plan:
    """A study's runs. Each one's rows depend on the configuration alone, however runs are shared out."""

    def __init__(self, config: dict[str, Any], base: Path, objects: dict[str, Any], device: Any, backend: str) -> None:
        self.base, self.objects, self.device, self.backend = base, objects, device, backend
        self.tables = {entry["name"]: _table(entry, base) for entry in config["data"] if "file" in entry}
        self.entries = {entry["name"]: _as_read(entry, self.tables.get(entry["name"])) for entry in config["data"]}
        self.config: dict[str, Any] = config | {"data": list(self.entries.values())}
        self._optimum = functools.lru_cache(maxsize=16)(self._optimum)  # type: ignore[method-assign]
        self._data = functools.lru_cache(maxsize=16)(self._data)  # type: ignore[method-assign]
        self.units: dict[Unit, Any] = {}  # each with what the runs of one batch have in common
        for entry in config["data"]:
            for *cell, options in itertools.product(*(entry[axis] for axis in AXES), option_sets(config, entry)):
                unit, batch = self._checked(entry, dict(zip(AXES, cell, strict=True)), options)
                self.units |= {unit._replace(seed=seed): batch for seed in config["seeds"]}

    def shards(self, done: set[Unit]) -> Iterator[Shard]:
        batches: dict[Any, list[Unit]] = {}
        for unit, batch in self.units.items():
            if unit not in done:
                batches.setdefault(batch, []).append(unit)
        for units in batches.values():
            count = math.ceil(len(units) / self.config["batch"])
            for number in range(count):
                yield tuple(units[number * len(units) // count : (number + 1) * len(units) // count])

    def can_be_cut(self, unit: Unit) -> bool:
        """Whether the run is the start of the same run with a longer horizon."""
        options = self.options(unit, self._data(unit.data, unit.n, 1, unit.select, unit.options))
        return not (options.uses_horizon or json.loads(unit.options)["shuffle"])

    def _checked(self, entry: dict[str, Any], cell: dict[str, Any], options: str) -> tuple[Unit, Any]:
        """Make the cell's learner, so that a bad value is refused before any work starts."""
        name = entry["name"]
        if name in self.tables:
            rounds, cell["n"] = self.tables[name].values.shape
            cell["horizon"] = cell["horizon"] or rounds
        spelled = {axis: value if axis in ("n", "horizon") else str(value) for axis, value in cell.items()}
        unit = Unit(data=name, options=options, seed=0, **spelled)  # type: ignore[arg-type]
        try:
            data = self._data(name, unit.n, 1, unit.select, options)
            check_range(data, data.source.dtype)
            if unit.policy == OPTIMUM:
                _stream_of(data).check_optimum()
            if self.config["switching"] and data.source.segments and json.loads(options)["shuffle"]:
                raise ValueError("shuffled rounds have no segments for switching regret")
            learning, keys = self.options(unit, data), torch.zeros(1, dtype=torch.int64, device=self.device)
            Strategy(learning, data.constraint, keys, data.source.dtype, self.backend)
            learning.check_extras(used_by(learning.policy, data.extras))
        except (TypeError, ValueError) as error:
            raise ValueError(f"in [[data]] {name!r}: {error}") from None
        unit, own = unit._replace(feedback=learning.feedback), json.loads(options)
        # A matroid file or a plan is matched to each data set's own box names, and extras differ in kind.
        alone = not unit.select.isdigit() or any(data.extras) or isinstance(learning.policy, FixedPlan)
        answers = "adversary" in own or unit.policy == OPTIMUM  # an adversary takes a whole batch, and so does a fit
        return unit, (
            unit._replace(data=name * (alone or answers), options=options * answers),
            data.opening_cost,
            *(str(own[key]) for key in OPTIONS),
        )

    def segments(self, unit: Unit) -> tuple[int, ...]:
        """The ends of its data's own segments, or else of the one that is the whole run."""
        return self._data(unit.data, unit.n, unit.horizon, unit.select, unit.options).source.segments or (unit.horizon,)

    def _optimum(self, name: str, n: int, select: str, options: str, seeds: tuple[int, ...]) -> FixedPlan:
        data = self._data(name, n, 1, select, options)
        found = _stream_of(data).optimum_of(seeds, data.constraint.matroid, data.opening_cost, FRESH_ROUNDS)
        return FixedPlan.of(found, None)

    def options_of(self, shard: Shard, data: Data) -> Options:
        """Those of its first run, and for the optimum each seed's plan."""
        unit, options = shard[0], self.options(shard[0], data)
        if unit.policy != OPTIMUM:
            return options
        plan = self._optimum(unit.data, unit.n, unit.select, unit.options, tuple(own.seed for own in shard))
        return dataclasses.replace(options, policy=plan)

    def options(self, unit: Unit, data: Data) -> Options:
        """Any plan stands for the optimum here, since each seed has its own."""
        step: Any = None if unit.step_size == "anytime" else unit.step_size
        if step and step[0].isdigit():
            step = float(step)
        policy, table = self.objects.get(unit.policy, unit.policy), self.tables.get(unit.data)
        if policy == OPTIMUM:
            policy = FixedPlan(torch.arange(unit.n), torch.zeros(unit.n))
        if isinstance(policy, NamedPlan):
            policy = FixedPlan.of(policy.plan, table.names if table else None)
            if policy.order.ndim > 1:
                raise ValueError(f"a study plays one plan [boxes] on all its seeds, not {list(policy.order.shape)}")
        given = {"step_size": step, "policy": policy}
        return Options.among(
            json.loads(unit.options) | unit._asdict() | given | {"opening_cost": data.opening_cost or 1.0}
        )

    def _data(self, name: str, n: int, horizon: int, select: str, options: str) -> Data:
        """A stream has an instance for each seed, the same for every policy and horizon. A file repeats if short."""
        entry, own, table = self.entries[name], json.loads(options), self.tables.get(name)
        dtype, costs = check_dtype(getattr(torch, own["dtype"]), self.device), own["opening_cost"]
        if table:
            values: Any = dataclasses.replace(table, values=table.values.to(self.device, dtype))
            costs = costs if table.opening_cost is None else None
        else:
            given = {key: self.objects[own[key]] if key in CODE else own[key] for key in entry["parameters"]} | (
                {"slots": own["slots"]} if entry["stream"] == "adversarial" else {}
            )
            common = {"instances": max(self.config["seeds"]) + 1, "dtype": dtype, "device": self.device}
            values = getattr(streams, entry["stream"])(n, horizon, **common | given)
        if select.lstrip("-").isdigit() or select in self.objects:
            chosen = self.objects.get(select) or int(select)
        else:
            chosen = read_matroid(self.base / select, table.names if table else [str(box) for box in range(n)])
        data = take(values, chosen, Extras(costs))
        return data.repeated(horizon) if table else data

    def problem(self, units: Sequence[Unit]) -> Problem:
        cells = [(unit.data, unit.n, unit.horizon, unit.select, unit.options) for unit in units]
        made = {cell: self._data(*cell) for cell in dict.fromkeys(cells)}
        data = [made[cell] for cell in cells]
        picks = [
            (own.source, 0 if unit.data in self.tables else unit.seed) for own, unit in zip(data, units, strict=True)
        ]
        extras = data[0].extras.map(lambda source: Stacked([(source, 0)] * len(picks)))
        seeds, shuffle = (
            torch.tensor([unit.seed for unit in units], device=self.device),
            json.loads(units[0].options)["shuffle"],
        )
        return Problem(data[0]._replace(source=Stacked(picks), extras=extras), None, shuffle, 0, seeds)
