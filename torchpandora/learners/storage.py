"""The stored form of a learner: its `state_dict`, whose header carries the format, the options and a checksum."""

import contextlib
import dataclasses
import hashlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..files import write_atomically
from ..problem import matroids
from .buffers import Part, require
from .build import strategy_for
from .migration import HEADER, State, upgraded
from .policies import ROUNDINGS, STOPPINGS, Policy
from .strategy import Makeup, Strategy

FORMAT = 4
PREFIX = "strategy."
# A learner takes these over from a state that it loads. All else in the header must match its own.
_ADOPTED = {"rounds", "dtype", "makeup", "slots", "meaning", "numbered", "checksum"}
_SEAL, _END_OF_ZIP = b"torchpandora sha256 ", b"PK\x05\x06"


def header_of(strategy: Strategy) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "rounds": strategy.rounds,
        "n_boxes": strategy.constraint.n,
        "select": matroids.describe(strategy.constraint.matroid),
        "dtype": str(strategy.like.dtype).removeprefix("torch."),
        "settings": {},  # they are no part of what was learned, so only `save` fills them in
        "options": strategy.options.describe(),
        "makeup": strategy.makeup._replace(members=strategy.members())._asdict(),
    }


def _checksum(state: State) -> list[int]:
    """Of the tensors' types, and of their bytes and the rounds."""
    tensors = sorted((key, part) for key, part in state.items() if isinstance(part, Tensor))
    total = zlib.crc32(str(state[HEADER]["rounds"]).encode())
    for _, tensor in tensors:
        if tensor.numel() and not tensor.is_meta:
            total = zlib.crc32(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data, total)
    return [zlib.crc32(str([part.dtype for _, part in tensors]).encode()), total]


def state_of(strategy: Strategy, header: dict[str, Any]) -> State:
    """A copy, which the learner's later rounds leave as it is."""
    state: State = {HEADER: header} | {key: part.clone() for key, part in strategy.state_dict(prefix=PREFIX).items()}
    state[HEADER] = header | {"checksum": _checksum(state)}
    return state


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """A header or a tensor that is not what it should be can fail in any of these ways."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"the stored learner is incomplete: it lacks {error.args[0]}") from None
    except (AttributeError, IndexError, OverflowError, RuntimeError, TypeError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise ValueError(f"the stored learner is damaged: {' '.join(str(error).split())[:300]}") from None


def current(state: Any) -> State:
    """A learner's state of any known format, in the present one."""
    header = state.get(HEADER) if isinstance(state, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format"), int) or header["format"] < 1:
        raise ValueError("this is not the state of a torchpandora Learner")
    if header["format"] > FORMAT:
        raise ValueError(
            f"the learner is in format {header['format']}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    with _as_damage():
        return upgraded(state)


def restored(like: Strategy, own_header: dict[str, Any], state: State) -> Strategy:
    """A new strategy of the kind, the type and the device of `like`, with this state once it is checked."""
    with _as_damage():
        stored, own = (dict(header, **header["options"]) for header in (state[HEADER], own_header))
        for name in own.keys() - _ADOPTED - {"options", "settings"}:
            if stored.get(name) != own[name] and not (name == "names" and None in (stored[name], own[name])):
                raise ValueError(f"the stored learner has {name}={stored.get(name)!r}, but this one has {own[name]!r}")
        makeup, rounds = Makeup(**stored["makeup"]), stored["rounds"]
        counts = rounds, makeup.since or 0, makeup.changed, makeup.features
        require(all(isinstance(count, int) and 0 <= count < 2**62 for count in counts), "a count is out of range")
        require(max(counts[1:3]) <= rounds, "it changed after its last round")
        options, keys = dataclasses.replace(like.options, slots=stored["slots"]), like.keys
        keys = torch.zeros_like(keys, device=state[f"{PREFIX}keys"].device if keys.is_meta else None)
        strategy = strategy_for(options, like.constraint, keys, like.like.dtype, like.asked, makeup)
        strategy.rounds, tensors = rounds, {}
        for key, fresh in strategy.state_dict().items():
            tensors[key] = state[PREFIX + key]
            require(
                tensors[key].is_floating_point() if fresh.is_floating_point() else tensors[key].dtype == fresh.dtype,
                f"{key} has the wrong type",
            )
        # A state that was converted to another type on purpose has other bytes.
        if (expected := stored["checksum"]) is not None and expected[0] == (found := _checksum(state))[0]:
            require(expected[1] == found[1], "its checksum does not match")
        strategy.load_state_dict(tensors)
        for part in strategy.modules():
            if isinstance(part, Part):
                part.check()
        strategy.check()
    return strategy


def save(state: State, path: str | os.PathLike[str], backend: str, learn: bool) -> None:
    """A file for `torch.load`, which is a zip archive. Its comment holds a hash of all that comes before."""
    buffer = io.BytesIO()
    torch.save(state | {HEADER: state[HEADER] | {"settings": {"backend": backend, "learn": bool(learn)}}}, buffer)
    buffer.seek(-2, os.SEEK_END)
    buffer.write((len(_SEAL) + 64).to_bytes(2, "little") + _SEAL)
    buffer.write(hashlib.sha256(buffer.getvalue()).hexdigest().encode())
    write_atomically(path, buffer.getbuffer())


def _is_whole(data: bytes) -> bool:
    if data[-22:-18] != _END_OF_ZIP or data[-2:] != b"\0\0":
        return hashlib.sha256(data[:-64]).hexdigest().encode() == data[-64:] or not (
            data.startswith(b"PK") or _SEAL in data[-200:]
        )
    # It was saved by an earlier release or by `torch.save`, which sums each member but never checks that.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return not any(member.CRC for member in archive.infolist()) or archive.testzip() is None


def load(path: str | os.PathLike[str], given: dict[str, Any]) -> tuple[State, dict[str, Any]]:
    """The state in a file, and the arguments of a `Learner` for it, with those that are `given`."""
    data = Path(path).read_bytes()
    try:
        state = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if _is_whole(data) else None
    except Exception:  # torch raises a different type for each kind of damage
        state = None
    if state is None:
        raise ValueError(f"{path} is not a saved learner, or it is damaged")
    state = current(state)
    with _as_damage():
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
        if isinstance(options["policy"], list) and "policy" not in given:
            rounding, stopping = options["policy"]
            if rounding not in ROUNDINGS or stopping not in STOPPINGS:
                raise ValueError("a rounding or stopping rule of your own is not stored; pass it again as policy=")
            options["policy"] = Policy(rounding, stopping)
    return state, options | given
