"""The cells of a study's grid, and how a stored row says which one it is from."""

import functools
import itertools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

# Every row has a column for each of these. The other options get one when they differ between cells.
CELL = ("data", "n", "select", "against", "feedback", "policy", "step_size", "horizon")
OPTIONS: dict[str, Any] = {
    "opening_cost": 1.0,
    "tol": 1e-3,
    "slots": "auto",
    "dtype": "float32",
    "interval": None,
    "update": "subgradient",
    "solver": "interior",
    "samples": 1,
    "shuffle": False,
}
OPTIMUM = "optimum"  # the policy that plays each seed's `Stream.optimum`
OF_THE_LEARNER = ("tol", "interval", "update", "solver", "samples")  # `slots` shapes the adversarial stream too


def choices(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def option_axes(config: dict[str, Any], entry: dict[str, Any]) -> dict[str, list[Any]]:
    """The values of each of `OPTIONS`, and of each option of the entry's stream that it sets."""
    own = entry["parameters"] | entry.get("options", {}) | {"opening_cost": entry["opening_cost"]}
    axes = {name: choices(own.get(name, config.get(name, default))) for name, default in OPTIONS.items()}
    return axes | {name: choices(value) for name, value in entry["parameters"].items() if "stream" in entry}


def option_sets(config: dict[str, Any], entry: dict[str, Any]) -> Iterator[str]:
    """Each combination, as the JSON that its rows hold in `options`."""
    axes = option_axes(config, entry)
    for values in itertools.product(*axes.values()):
        yield json.dumps(dict(zip(axes, values, strict=True)), sort_keys=True)


def varying(config: dict[str, Any]) -> list[str]:
    """The options that are axes of some entry."""
    axes = (option_axes(config, entry) for entry in config["data"])
    return list(dict.fromkeys(name for own in axes for name, values in own.items() if len(values) > 1))


class Unit(NamedTuple):
    """One run: a cell and a seed, as its rows spell them."""

    data: str
    n: int
    select: str
    against: str
    feedback: str
    policy: str
    step_size: str
    horizon: int
    options: str
    seed: int

    def without_learner(self) -> "Unit":
        """What is left is the rounds and their benchmark, which all learners share unless an adversary chose them."""
        if '"adversary": ' in self.options:
            return self
        return self._replace(feedback="", policy="", step_size="", options=_of_the_data(self.options))


@functools.cache
def _of_the_data(options: str) -> str:
    return json.dumps({name: value for name, value in json.loads(options).items() if name not in OF_THE_LEARNER})


def units_of(rows: pa.Table) -> list[Unit]:
    return [Unit(*fields) for fields in zip(*(rows[name].to_pylist() for name in Unit._fields), strict=True)]


def arranged(tables: list[pa.Table], config: dict[str, Any]) -> pa.Table:
    """The rows of all the tables, each once, in a fixed order, with a column for each option that varies."""
    extra, names = varying(config), [entry["name"] for entry in config["data"]]
    rows = pa.concat_tables(table.select(tables[0].column_names) for table in tables)
    places = {
        (unit, end): place
        for place, (unit, end) in enumerate(zip(units_of(rows), rows["round"].to_pylist(), strict=True))
    }
    rows = rows.take([places[key] for key in sorted(places, key=lambda key: (names.index(key[0].data), key))])
    options = [json.loads(text) for text in rows["options"].to_pylist()] if extra else []
    for name in extra:
        values = [own.get(name) for own in options]
        kinds = {float if type(value) is int else type(value) for value in values if value is not None}
        plain = len(kinds) == 1 and kinds <= {float, bool, str}
        rows = rows.append_column(
            name, pa.array(values if plain else [None if v is None else json.dumps(v) for v in values])
        )
    return rows.combine_chunks()


def _less(old: dict[str, list[Any]], new: dict[str, list[Any]], where: str) -> Iterator[str]:
    for name in old | new:
        kept = set(new[name]) if name == "seeds" else new.get(name, [None])
        if any(value not in kept for value in old.get(name, [None])):
            before, after = (
                values[0] if values and len(values) == 1 and name != "seeds" else values
                for values in (old.get(name), new.get(name))
            )
            yield f"{where}{name} was {before!r} and is now {after!r}"


def conflicts(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Why the rows of one configuration cannot all be rows of another. More seeds, values or entries are no reason."""
    settings = "seeds", "checkpoints", "alpha", "playable", "switching"
    had, has = ({name: choices(config[name]) for name in settings} for config in (old, new))
    found = list(_less(had, has, ""))
    entries = {entry["name"]: entry for entry in new["data"]}
    for before in old["data"]:
        if (after := entries.get(before["name"])) is None:
            found.append(f"the data {before['name']!r} is gone")
            continue
        axes = (
            {name: entry[name] for name in CELL[1:]}
            | {name: [value] for name, value in entry["parameters"].items()}
            | {name: [entry.get(name)] for name in ("stream", "file")}
            | option_axes(config, entry)
            for config, entry in ((old, before), (new, after))
        )
        found += _less(*axes, f"data[{before['name']}].")  # type: ignore[call-arg, arg-type]
        for kind in ("sha256", "contents"):
            found += [
                f"{name} changed" for name, digest in before[kind].items() if after[kind].get(name, digest) != digest
            ]
    return list(dict.fromkeys(found))
