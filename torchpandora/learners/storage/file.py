"""Writing a learner's state, and reading it back whole and in the present format."""

import hashlib
import io
import os
import pickle
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...files import write_atomically
from ..damage import as_damage, require
from .migration import FORMAT, HEADER, State, upgraded

_SEAL, _END_OF_ZIP = b"torchpandora sha256 ", b"PK\x05\x06"


def checksum(state: State) -> list[int]:
    """Of the tensors' types, and of their bytes and the rounds."""
    tensors = sorted((key, part) for key, part in state.items() if isinstance(part, Tensor))
    total = zlib.crc32(str(state[HEADER]["rounds"]).encode())
    for _, tensor in tensors:
        if tensor.numel() and not tensor.is_meta:
            total = zlib.crc32(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data, total)
    return [zlib.crc32(str([part.dtype for _, part in tensors]).encode()), total]


def current(state: Any) -> State:
    """A learner's state of any known format, checked against its sum and brought to the present one."""
    header = state.get(HEADER) if isinstance(state, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format"), int) or header["format"] < 1:
        raise ValueError("this is not the state of a torchpandora Learner")
    if header["format"] > FORMAT:
        raise ValueError(
            f"the learner is in format {header['format']}, and this release reads {FORMAT}: upgrade torchpandora"
        )
    with as_damage(ValueError):
        # A state that was converted to another type on purpose has other bytes.
        if (expected := header.get("checksum")) is not None and expected[0] == (found := checksum(state))[0]:
            require(expected[1] == found[1], "its checksum does not match")
        return upgraded(state)


def write(state: State, path: str | os.PathLike[str], check: Callable[[State], object]) -> None:
    """A file for `torch.load`, which is a zip archive. Its comment holds a hash of all that comes before.

    What is to be written is first read back and given to `check`. If either raises, `path` is left as it is.
    """
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(-2, os.SEEK_END)
    buffer.write((len(_SEAL) + 64).to_bytes(2, "little") + _SEAL)
    buffer.write(hashlib.sha256(buffer.getvalue()).hexdigest().encode())
    try:
        check(current(torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)))
    except (ValueError, pickle.UnpicklingError) as error:
        cause = error if isinstance(error, ValueError) else "its state holds more than tensors and plain data"
        raise ValueError(f"{path} was not written, since it would not load again: {cause}") from error
    write_atomically(path, buffer.getbuffer())


def _is_whole(data: bytes) -> bool:
    if data[-22:-18] != _END_OF_ZIP or data[-2:] != b"\0\0":
        return hashlib.sha256(data[:-64]).hexdigest().encode() == data[-64:] or not (
            data.startswith(b"PK") or _SEAL in data[-200:]
        )
    # It was saved by an earlier release or by `torch.save`, which sums each member but never checks that.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return not any(member.CRC for member in archive.infolist()) or archive.testzip() is None


def read(path: str | os.PathLike[str]) -> State:
    data = Path(path).read_bytes()
    try:
        state = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if _is_whole(data) else None
    except Exception:  # torch raises a different type for each kind of damage
        state = None
    if state is None:
        raise ValueError(f"{path} is not a saved learner, or it is damaged")
    return current(state)
