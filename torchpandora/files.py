"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path

TEMPORARY = ".partial"


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what writing to `path` would raise after the work is done."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    probe = _beside(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror}") from None


def _beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}{TEMPORARY}")


def _take_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # only some users may give a file away
            os.chown(new, owner, status.st_gid)
            break
    with contextlib.suppress(OSError):  # some file systems have no modes
        shutil.copymode(old, new)


def write_atomically(path: str | os.PathLike[str], data: bytes | memoryview) -> None:
    """Afterwards `path` holds all of `data`, or what it held before."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(data)
        return
    temporary = _beside(target)
    try:
        with open(temporary, "wb") as file:
            if target.exists():  # before anything is written, since the old file may be private
                _take_permissions(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
