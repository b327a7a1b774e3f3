"""From a strategy to a stored state, and back."""

import dataclasses
from typing import Any

import torch

from ... import backends
from ...checkpoints.damage import as_damage, require
from ...checkpoints.file import checksum
from ...checkpoints.migration import FORMAT, HEADER, State
from ...problem import matroids
from ...rounding.dispatch import ROUNDINGS
from ...stopping.rules import STOPPINGS
from ..policies import Policy
from ..strategy import Composition, Strategy
from .buffers import parts

PREFIX = "strategy."
# A learner takes these over from a state that it loads. All else in the header must match its own.
_ADOPTED = {"rounds", "dtype", "composition", "slots", "meaning", "numbered", "checksum"}


def header_of(strategy: Strategy) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "rounds": strategy.rounds,
        "n_boxes": strategy.constraint.n,
        "select": matroids.describe(strategy.constraint.matroid),
        "dtype": str(strategy.like.dtype).removeprefix("torch."),
        "settings": {},  # they are no part of what was learned, so only `save` fills them in
        "options": strategy.options.describe(),
        "composition": strategy.composition._replace(experts=list(strategy.ensemble.experts))._asdict(),
    }


def state_of(strategy: Strategy, header: dict[str, Any]) -> State:
    """A copy, which the learner's later rounds leave as it is."""
    state: State = {HEADER: header} | {key: part.clone() for key, part in strategy.state_dict(prefix=PREFIX).items()}
    state[HEADER] = header | {"checksum": checksum(state)}
    return state


def restored(like: Strategy, own_header: dict[str, Any], state: State) -> Strategy:
    """A new strategy of the kind, the type and the device of `like`, with this state once it is checked."""
    with as_damage():
        stored, own = (dict(header, **header["options"]) for header in (state[HEADER], own_header))
        for name in own.keys() - _ADOPTED - {"options", "settings"}:
            if stored.get(name) != own[name] and not (name == "names" and None in (stored[name], own[name])):
                raise ValueError(f"the stored learner has {name}={stored.get(name)!r}, but this one has {own[name]!r}")
        composition, rounds = Composition(**stored["composition"]), stored["rounds"]
        changes = composition.varying_since or 0, composition.changed_at
        counts = rounds, composition.features, *changes
        require(all(isinstance(count, int) and 0 <= count < 2**62 for count in counts), "a count is out of range")
        require(max(changes) <= rounds, "it changed after its last round")
        options = dataclasses.replace(like.options, slots=stored["slots"])
        keys = torch.zeros_like(like.keys, device=state[f"{PREFIX}keys"].device if like.keys.is_meta else None)
        strategy = Strategy(options, like.constraint, keys, like.like.dtype, like.backend_name, composition)
        strategy.rounds = rounds
        tensors = {}
        for key, fresh in strategy.state_dict().items():
            tensors[key] = state[PREFIX + key]
            fits = tensors[key].is_floating_point() if fresh.is_floating_point() else tensors[key].dtype == fresh.dtype
            require(fits, f"{key} has the wrong type")
        strategy.load_state_dict(tensors)
        for part in parts(strategy):
            part.check()
        history = strategy.ensemble.history
        require(history.count <= rounds, "its history is longer than its rounds")
        for ring in history.rings.values():
            ring.check_against(history.count, strategy.constraint.rank)
    return strategy


def arguments_for(state: State, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a `Learner` for this state, with those that are `given`."""
    with as_damage():
        header = state[HEADER]
        options = header["options"] | {
            "n_boxes": header["names"] or header["n_boxes"],
            "batch_shape": header["batch_shape"],
            "dtype": getattr(torch, header["dtype"]),
            "backend": backends.if_it_runs(header["settings"].get("backend", "auto"), given.get("device")),
            "learn": bool(header["settings"].get("learn", True)),
        }
        if given.get("slots", options["slots"]) != options["slots"]:
            raise ValueError(f"the stored learner has slots={options['slots']!r}, which cannot be changed")
        if "select" not in given:
            options["select"] = matroids.from_description(header["select"])
        if isinstance(options["policy"], dict) and "policy" not in given:
            if "plan" in options["policy"]:
                raise ValueError(
                    f"the {options['policy']['plan']} that it plays is not stored; pass it again as policy="
                )
            raise ValueError(f"the code of {options['policy']['own']!r} is not stored; pass it again as policy=")
        if isinstance(options["policy"], list) and "policy" not in given:
            rounding, stopping = options["policy"]
            if rounding not in ROUNDINGS or stopping not in STOPPINGS:
                raise ValueError("a rounding or stopping rule of your own is not stored; pass it again as policy=")
            options["policy"] = Policy(rounding, stopping)
    return options | given
