"""A file's bytes, unpacked, within the limit, and read a block at a time."""

import bz2
import contextlib
import functools
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ..settings import Settings

_BLOCK = 2**18  # it stays in the cache while it is searched
_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "xz": (rb"\xfd7zXZ\0", lzma.LZMAFile),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda file: pa.CompressedInputStream(file, "zstd")),
    "lz4": (rb"\x04\x22\x4d\x18", lambda file: pa.CompressedInputStream(file, "lz4")),
}


class Payload:
    """A path, "-" for standard input, or an open file. It can be read more than once."""

    def __init__(self, source: Any, settings: Settings, notes: list[str]) -> None:
        self.settings, self.path, self.held, self.zipped = settings, None, b"", False
        if hasattr(source, "read") or source == "-":
            self.held = self._drain(sys.stdin.buffer if source == "-" else source)
        elif Path(source).is_file():
            self.path = Path(source)
            settings.admit("bytes", self.path.stat().st_size)
        else:
            with open(source, "rb") as pipe:
                self.held = self._drain(pipe)
        self._unpack(notes)
        if self.head(262)[257:] == b"ustar" and b"\0" in self.head(257):
            self.held, self.path, self.zipped = self._only_member(notes), None, False
            self._unpack(notes)

    def _only_member(self, notes: list[str]) -> bytes:
        """Of a tar archive. Hidden files, such as those that macOS adds, do not count."""
        archive = io.BytesIO(b"".join(self.blocks()))
        try:
            with tarfile.open(fileobj=archive, mode="r:") as tar:
                members = [own for own in tar if own.isfile() and not Path(own.name).name.startswith(".")]
                if len(members) != 1:
                    raise ValueError(f"it is a tar archive of {len(members)} files; unpack it, and give the folder")
                self.settings.admit("bytes", members[0].size)
                notes.append(f"{members[0].name!r} in a tar archive")
                return tar.extractfile(members[0]).read()  # type: ignore[union-attr]
        except tarfile.TarError as error:
            raise ValueError(f"it is damaged or cut short ({error})") from None

    def _unpack(self, notes: list[str]) -> None:
        settings = self.settings
        for name, (mark, unpacker) in _PACKINGS.items():
            if re.match(mark, self.head(10)):
                self.held, self.path = self._unpacked(unpacker), None
                notes.append(name)
                break
        if self.head(2) == b"\x1f\x8b":
            with self.open() as file:
                # The trailer gives the size modulo 4 GiB. It is noise in a file that was cut short,
                # which deflate's greatest ratio usually shows.
                packed = file.seek(0, os.SEEK_END)
                file.seek(max(0, packed - 4))
                claimed = int.from_bytes(file.read(), "little")
            settings.admit("bytes", claimed if claimed <= 1032 * packed else 0)
            self.zipped = True
            notes.append("gzip")

    @functools.cached_property
    def size(self) -> int:
        """Unpacked. It is refused if that is past the limit."""
        if self.zipped:
            return sum(map(len, self.blocks()))
        return self.path.stat().st_size if self.path else len(self.held)

    def _unpacked(self, unpacker: Callable[[IO[bytes]], Any]) -> bytes:
        """A large file is measured before it is held."""

        def blocks() -> Iterator[bytes]:
            total = 0
            with self.open() as file, unpacker(file) as stream:
                while block := stream.read(16 * _BLOCK):
                    self.settings.admit("bytes", total := total + len(block))
                    yield block

        try:
            first = list(itertools.islice(rest := blocks(), 16))
            return b"".join(blocks() if sum(1 for _ in rest) else first)
        except (EOFError, OSError, lzma.LZMAError) as error:
            raise ValueError(f"it is damaged or cut short ({error})") from None

    def _drain(self, file: Any) -> bytes:
        held = io.BytesIO()
        while block := file.read(_BLOCK):
            held.write(block.encode() if isinstance(block, str) else block)
            self.settings.admit("bytes", held.tell())
        return held.getvalue()

    @contextlib.contextmanager
    def open(self, native: bool = False) -> Iterator[IO[bytes]]:
        """With `native`, for Arrow: its threads then read a plain file without Python."""
        if native and self.path and not self.zipped:
            with pa.OSFile(os.fsencode(self.path)) as file:
                yield file
            return
        with open(self.path, "rb") if self.path else io.BytesIO(self.held) as file:
            try:
                yield gzip.GzipFile(fileobj=file) if self.zipped else file  # type: ignore[misc]
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ValueError(f"it is damaged or cut short ({error})") from None

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def breaks_every(self, stride: int) -> bool:
        """Whether a line ends soon after each multiple of `stride`. False if only unpacking would tell."""
        if self.zipped:
            return False
        with self.open() as file:
            starts = range(stride, self.size - _BLOCK, stride)
            return all(file.seek(start) and b"\n" in file.read(_BLOCK) for start in starts)

    def blocks(self) -> Iterator[bytes]:
        total = 0
        with self.open() as file:
            while block := file.read(_BLOCK):
                total += len(block)
                self.settings.admit("bytes", total)
                yield block
