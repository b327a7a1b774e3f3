"""From a strategy to a stored state, and back."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import backends
from ...problem import matroids
from ...rounding.dispatch import ROUNDINGS
from ...stopping.rules import STOPPINGS
from ..damage import as_damage, require
from ..policies import Policy
from ..strategy import Composition, Labels, Strategy
from . import own_code
from .editions import frozen
from .file import checksum
from .migration import FORMAT, HEADER, State

PREFIX = "strategy."
# A learner takes these over from a state that it loads. All else in the header must match its own.
_ADOPTED = {
    "rounds",
    "dtype",
    "edition",
    "composition",
    "slots",
    "meaning",
    "numbered",
    "features",
    "unset",
    "checksum",
}


def header_of(strategy: Strategy, batch_shape: Sequence[int]) -> dict[str, Any]:
    labels = copy.deepcopy(strategy.labels)
    return {
        "format": FORMAT,
        "rounds": strategy.rounds,
        "n_boxes": strategy.constraint.n,
        "batch_shape": list(batch_shape),
        "select": matroids.describe(strategy.constraint.matroid),
        "dtype": str(strategy.like.dtype).removeprefix("torch."),
        "settings": {},  # they are no part of what was learned, so only `save` fills them in
        "options": strategy.options.describe(),
        "edition": strategy.edition.number,
        "composition": strategy.composition._replace(experts=list(strategy.ensemble.experts))._asdict(),
        "names": labels.boxes,
        "numbered": list(labels.numbered),
        "features": labels.features,
        "meaning": labels.meaning,
        "unset": own_code.unset_buffers(strategy),
    }


def state_of(strategy: Strategy, batch_shape: Sequence[int]) -> State:
    """A copy, which the learner's later rounds leave as it is."""
    state: State = {HEADER: header_of(strategy, batch_shape)}
    for key, part in strategy.state_dict(prefix=PREFIX).items():
        state[key] = part.clone() if isinstance(part, Tensor) else copy.deepcopy(part)
    state[HEADER]["checksum"] = checksum(state)
    return state


def try_restoring(like: Strategy, own_header: dict[str, Any], state: State) -> None:
    """Raise as `restored` would. A user's algorithm is made anew for it, which must not move torch's generator."""
    with torch.random.fork_rng(
        [like.keys.device] if like.keys.device.type == "cuda" and torch.cuda.is_available() else []
    ):
        restored(like, own_header, state)


def _labels(stored: dict[str, Any], own: Labels, composition: Composition) -> Labels:
    """The boxes keep the names of the learner that loads them."""
    if (features := stored["features"]) is not None:
        named = len(features) == composition.features and all(isinstance(name, str) for name in features)
        require(named, "the names of its features do not fit them")
    return Labels(own.boxes, sorted({*own.numbered, *stored["numbered"]}), features, stored["meaning"])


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
        edition = frozen(stored["edition"])
        strategy = Strategy(options, like.constraint, keys, like.like.dtype, like.backend_name, composition, edition)
        strategy.rounds = rounds
        strategy.labels = _labels(stored, like.labels, composition)
        own_code.make_room(strategy, state, PREFIX, stored["unset"], same_type=stored["dtype"] == own["dtype"])
        tensors = {key: state[PREFIX + key] for key in strategy.state_dict()}
        for key, fresh in strategy.state_dict().items():
            if isinstance(fresh, Tensor):
                found = tensors[key]
                fits = found.is_floating_point() if fresh.is_floating_point() else found.dtype == fresh.dtype
                require(fits, f"{key} has the wrong type")
        strategy.load_state_dict(tensors)
        strategy.check()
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
