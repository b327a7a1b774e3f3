"""The stored form of a learner: its `state_dict`, whose extra state carries the format and the options."""

import io
import os
from pathlib import Path
from typing import Any

import torch

from ..files import write_atomically
from ..problem.matroids import from_description
from .policies import ROUNDINGS, STOPPINGS, Policy

FORMAT = 1
_KEY = "_extra_state"


def describe(learner: Any) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "rounds": learner.rounds,
        "n_boxes": learner.n_boxes,
        "names": learner.names,
        "batch_shape": list(learner.batch_shape),
        "select": learner.select._describe(),
        "dtype": str(learner._like.dtype).removeprefix("torch."),
        "options": learner._options.describe(),
    }


def _header(state_dict: Any, prefix: str = "") -> dict[str, Any]:
    header = state_dict.get(prefix + _KEY) if isinstance(state_dict, dict) else None
    if not isinstance(header, dict) or "format" not in header:
        raise ValueError("this is not the state of a torchpandora Learner")
    if header["format"] != FORMAT:
        raise ValueError(
            f"the learner is in format {header['format']}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    return header


def check_fits(learner: Any, state_dict: Any, prefix: str) -> None:
    """Refuse a state that belongs to another kind of learner, before anything is overwritten."""
    stored, own = (dict(header, **header["options"]) for header in (_header(state_dict, prefix), describe(learner)))
    for name in own.keys() - {"rounds", "dtype", "options"}:
        if stored.get(name) != own[name] and not (name == "names" and None in (stored[name], own[name])):
            raise ValueError(f"the stored learner has {name}={stored.get(name)!r}, but this one has {own[name]!r}")
    if missing := [key for key in learner.state_dict() if prefix + key not in state_dict]:
        raise ValueError(f"the stored learner is incomplete: it lacks {missing[0]}")


def save(learner: Any, path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    torch.save(learner.state_dict(), buffer)
    write_atomically(path, buffer.getbuffer())


def load(cls: Any, path: str | os.PathLike[str], given: dict[str, Any]) -> Any:
    data = Path(path).read_bytes()
    try:
        state = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # torch raises a different type for each kind of damage
        raise ValueError(f"{path} is not a saved learner, or it is damaged") from None
    header = _header(state)
    options = header["options"] | {
        "batch_shape": header["batch_shape"],
        "dtype": getattr(torch, header["dtype"]),
    }
    if "select" not in given:
        options["select"] = from_description(header["select"])
    if isinstance(options["policy"], list) and "policy" not in given:
        rounding, stopping = options["policy"]
        if rounding not in ROUNDINGS or stopping not in STOPPINGS:
            raise ValueError("a rounding or stopping rule of your own is not stored; pass it again as policy=")
        options["policy"] = Policy(rounding, stopping)
    learner = cls(header["names"] or header["n_boxes"], **(options | given))
    learner.load_state_dict(state)
    return learner
