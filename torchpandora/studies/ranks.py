"""Running in step with the other ranks under torchrun, or alone."""

import contextlib
import datetime
import functools
import itertools
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist

_PATIENCE = datetime.timedelta(days=20)  # a rank that finishes early waits for the slowest
_ALARMS = itertools.count()  # every rank takes the same steps, so they count alike


def own_device(name: Any) -> torch.device:
    """Under torchrun, a bare "cuda" means this rank's own GPU. Nothing is opened on any GPU to find that out."""
    device, joined = torch.device(name), dist.is_available() and dist.is_initialized()
    ranks = dist.get_world_size() if joined else int(os.environ.get("WORLD_SIZE", "1"))
    if device.type != "cuda" or device.index is not None or ranks == 1:
        return device
    return torch.device(
        "cuda", int(os.environ.get("LOCAL_RANK") or (dist.get_rank() if joined else os.environ["RANK"]))
    )


class _Stopped(Exception):
    """Another rank has failed."""


def _portable(error: Exception, rank: int) -> Exception:
    """The error as the other ranks are to raise it. Only those that a user can mend keep their type."""
    if isinstance(error, OSError | ValueError) and type(error).__module__ == "builtins":
        return error
    kind = ValueError if isinstance(error, ValueError) else RuntimeError
    return kind(f"rank {rank} failed with {type(error).__name__}: {error}")


class Ranks:
    """`store` is one that all of them share. A rank that fails leaves word there."""

    def __init__(
        self, rank: int, count: int, gather: Callable[[Any], list[Any]] = lambda own: [own], store: Any = None
    ) -> None:
        self.rank, self.count, self._gather, self._store = rank, count, gather, store
        self._alarm = ""

    def heed(self) -> None:
        """Leave the present step if another rank has failed in it."""
        if self.count > 1 and self._store.check([self._alarm]):
            raise _Stopped

    def together(self, step: Callable[[], Any]) -> Any:
        """Run `step` on every rank and return rank 0's result. If it fails anywhere, it fails everywhere."""
        if self.count == 1:
            return step()
        self._alarm, result, own = f"torchpandora/alarm/{next(_ALARMS)}", None, None
        try:
            result = step()
        except _Stopped:
            pass
        except Exception as error:
            own = error
            self._store.set(self._alarm, "")
        outcomes = self._gather((result, own and _portable(own, self.rank)))
        for failure in (own, *(theirs for _, theirs in outcomes)):
            if failure is not None:
                raise failure
        return outcomes[0][0]


@functools.cache
def _by_store() -> Ranks:
    """Through torchrun's store. A process group cannot be made twice, and making one is the script's to do."""
    store, rank, count = next(dist.rendezvous("env://", timeout=_PATIENCE))
    store = dist.PrefixStore(f"torchpandora/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    steps = itertools.count()

    def gather(own: Any) -> list[Any]:
        step = next(steps)
        store.set(f"{step}/{rank}", pickle.dumps(own))  # type: ignore[arg-type]  # a store takes bytes too
        store.wait([f"{step}/{other}" for other in range(count)], _PATIENCE)
        found = [pickle.loads(store.get(f"{step}/{other}")) for other in range(count)]
        # Rank 0 may be the store's server, so it is the last to leave.
        store.set(f"{step}/{rank}/read", "")
        store.wait([f"{step}/{other}/read" for other in range(count if rank == 0 else 0)], _PATIENCE)
        return found

    return Ranks(rank, count, gather, store)


@contextlib.contextmanager
def join() -> Iterator[Ranks]:
    """Ranks exchange only a few small objects, so gloo serves on any device."""
    if not (dist.is_available() and dist.is_initialized()):
        yield _by_store() if dist.is_available() and int(os.environ.get("WORLD_SIZE", "1")) > 1 else Ranks(0, 1)
        return
    group = dist.new_group(backend="gloo", timeout=_PATIENCE)

    def gather(own: Any) -> list[Any]:
        found: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(found, own, group)
        return found

    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), gather, dist.distributed_c10d._get_default_store())
    finally:
        dist.destroy_process_group(group)
