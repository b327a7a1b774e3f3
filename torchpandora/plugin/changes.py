"""The checksums of a project's files. They tell what has changed, where a fresh checkout keeps no dates."""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

_SOURCE = re.compile(r".*\.(py[ix]?|c|cc|cpp|h|hpp|rs|toml|ini|cfg|ya?ml|sql|html|jinja)", re.DOTALL)
_SKIPPED = ("__pycache__", "node_modules", "site-packages", "build", "dist", "htmlcov")
_MOST_FILES, _MOST_BYTES = 20_000, 2**20


def _sources(root: Path) -> Iterator[Path]:
    for folder, below, names in os.walk(root):
        if "pyvenv.cfg" in names and folder != str(root):
            below.clear()
            continue
        below[:] = sorted(name for name in below if not name.startswith(".") and name not in _SKIPPED)
        yield from (Path(folder, name) for name in sorted(names) if _SOURCE.fullmatch(name))


def checksums(root: Path) -> dict[str, int]:
    """Of the start of each source file, by its path from `root`."""
    found = {}
    for path, _ in zip(_sources(root), range(_MOST_FILES), strict=False):
        with contextlib.suppress(OSError):
            if path.is_file():  # and no pipe, which could block
                with open(path, "rb") as file:
                    found[path.relative_to(root).as_posix()] = zlib.crc32(file.read(_MOST_BYTES))
    return found
