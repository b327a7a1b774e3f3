"""Feather, which is Arrow's own file. Its buffers may be packed, so their sizes are read before any is loaded."""

import struct

import pyarrow as pa

from ..settings import Settings
from .binary import without_index
from .columns import Columns
from .payload import Payload

MAGIC = b"ARROW1\0\0"


def _field(data: bytes, table: int, number: int) -> int | None:
    """Where a field of a FlatBuffers table is, if it is there."""
    layout = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", data, layout)[0]:
        return None
    return table + offset if (offset := struct.unpack_from("<H", data, layout + 4 + 2 * number)[0]) else None


def _target(data: bytes, place: int | None) -> int:
    if place is None:
        raise struct.error("a part of a batch is missing")
    return place + struct.unpack_from("<I", data, place)[0]


def _sizes(message: pa.Message) -> tuple[int, int]:
    """The rows of a batch, and its bytes once unpacked, by the layout in Arrow's Message.fbs."""
    data = message.metadata.to_pybytes()
    batch = _target(data, _field(data, _target(data, 0), 2))
    batch = _target(data, _field(data, batch, 1)) if message.type == "dictionary" else batch
    rows = 0 if (place := _field(data, batch, 0)) is None else struct.unpack_from("<q", data, place)[0]
    if _field(data, batch, 3) is None:
        return rows, message.body.size
    buffers = _target(data, _field(data, batch, 2))
    count = struct.unpack_from("<I", data, buffers)[0]
    places = struct.iter_unpack("<qq", data[buffers + 4 : buffers + 4 + 16 * count])
    return rows, sum(max(size, struct.unpack_from("<q", message.body, start)[0]) for start, size in places if size)


def read_feather(payload: Payload, settings: Settings) -> Columns:
    with payload.open() as file:
        stream = pa.py_buffer(file.read())[len(MAGIC) :]
    width, cells, size = len(pa.ipc.open_stream(stream).schema), 0, 0
    try:
        for message in pa.ipc.MessageReader.open_stream(stream):
            rows, unpacked = (0, 0) if message.type == "schema" else _sizes(message)
            cells, size = cells + max(0, rows) * (width if message.type == "record batch" else 1), size + unpacked
            settings.admit("cells", cells)
            settings.admit("bytes", size)
    except struct.error as error:
        raise ValueError(f"it is damaged or cut short ({error})") from None
    if stream.size < 6 or stream[-6:].to_pybytes() != MAGIC[:6]:
        raise ValueError("it is damaged or cut short (its end is missing)")
    (table := pa.ipc.open_stream(stream).read_all()).validate(full=True)
    return without_index(table, settings)
