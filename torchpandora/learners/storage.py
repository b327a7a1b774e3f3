"""The stored form of a learner: its `state_dict`, whose extra state carries the format and the options."""

import dataclasses
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..files import write_atomically
from ..problem import matroids
from .build import strategy_for
from .migration import HEADER, State, upgraded
from .policies import ROUNDINGS, STOPPINGS, Policy
from .strategy import Makeup, Strategy

FORMAT = 3
# A learner takes these over from a state that it loads. All else in the header must match its own.
_ADOPTED = {"rounds", "dtype", "makeup", "slots"}


def describe(strategy: Strategy, names: list[str] | None, batch_shape: Sequence[int]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "rounds": strategy.rounds,
        "n_boxes": strategy.constraint.n,
        "names": names,
        "batch_shape": list(batch_shape),
        "select": matroids.describe(strategy.constraint.matroid),
        "dtype": str(strategy.like.dtype).removeprefix("torch."),
        "options": strategy.options.describe(),
        "makeup": strategy.makeup._replace(members=strategy.members())._asdict(),
    }


def current(state: Any) -> State:
    """A learner's state of any known format, in the present one."""
    header = state.get(HEADER) if isinstance(state, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format"), int) or header["format"] < 1:
        raise ValueError("this is not the state of a torchpandora Learner")
    if header["format"] > FORMAT:
        raise ValueError(
            f"the learner is in format {header['format']}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    return upgraded(state)


def receiver(strategy: Strategy, own_header: dict[str, Any], state: State) -> Strategy:
    """The strategy to load `state` into: this one, or a fresh one with the stored makeup and slots.

    A state that belongs to another kind of learner is refused, before anything is overwritten.
    """
    stored, own = (dict(header, **header["options"]) for header in (state[HEADER], own_header))
    for name in own.keys() - _ADOPTED - {"options"}:
        if stored.get(name) != own[name] and not (name == "names" and None in (stored[name], own[name])):
            raise ValueError(f"the stored learner has {name}={stored.get(name)!r}, but this one has {own[name]!r}")
    if (stored["makeup"], stored["slots"]) != (own["makeup"], own["slots"]):
        options = dataclasses.replace(strategy.options, slots=stored["slots"])
        kept = strategy.constraint, strategy.keys, strategy.like.dtype, strategy.asked
        strategy = strategy_for(options, *kept, Makeup(**stored["makeup"]))
    if missing := [key for key in strategy.state_dict(prefix="strategy.") if key not in state]:
        raise ValueError(f"the stored learner is incomplete: it lacks {missing[0]}")
    return strategy


def save(state: State, path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(path, buffer.getbuffer())


def load(path: str | os.PathLike[str], given: dict[str, Any]) -> tuple[State, dict[str, Any]]:
    """The state in a file, and the arguments of a `Learner` for it, with those that are `given`."""
    data = Path(path).read_bytes()
    try:
        state = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # torch raises a different type for each kind of damage
        raise ValueError(f"{path} is not a saved learner, or it is damaged") from None
    state = current(state)
    header = state[HEADER]
    options = header["options"] | {
        "n_boxes": header["names"] or header["n_boxes"],
        "batch_shape": header["batch_shape"],
        "dtype": getattr(torch, header["dtype"]),
    }
    if given.get("slots", options["slots"]) != options["slots"]:
        raise ValueError(f"the stored learner has slots={options['slots']!r}, which cannot be changed")
    if "select" not in given:
        options["select"] = matroids.from_description(header["select"])
    if isinstance(options["policy"], list) and "policy" not in given:
        rounding, stopping = options["policy"]
        if rounding not in ROUNDINGS or stopping not in STOPPINGS:
            raise ValueError("a rounding or stopping rule of your own is not stored; pass it again as policy=")
        options["policy"] = Policy(rounding, stopping)
    return state, options | given
