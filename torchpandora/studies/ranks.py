"""Running in step with the other ranks under torchrun, or alone."""

import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist


def own_device(name: Any) -> torch.device:
    """Under torchrun, a bare "cuda" means this rank's own GPU. Nothing is opened on any GPU to find that out."""
    device, joined = torch.device(name), dist.is_available() and dist.is_initialized()
    ranks = dist.get_world_size() if joined else int(os.environ.get("WORLD_SIZE", "1"))
    if device.type != "cuda" or device.index is not None or ranks == 1:
        return device
    return torch.device(
        "cuda", int(os.environ.get("LOCAL_RANK") or (dist.get_rank() if joined else os.environ["RANK"]))
    )


class Ranks:
    def __init__(self, group: Any) -> None:
        self.group = group
        self.rank, self.count = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))

    def together(self, step: Callable[[], Any]) -> Any:
        """Run `step` on every rank and return rank 0's result. If it fails anywhere, it fails everywhere."""
        if self.group is None:
            return step()
        try:
            own: tuple[Any, Exception | None] = step(), None
        except (OSError, ValueError) as error:
            own = None, error
        outcomes: list[Any] = [None] * self.count
        dist.all_gather_object(outcomes, own, self.group)
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return outcomes[0][0]


@contextlib.contextmanager
def join() -> Iterator[Ranks]:
    """Ranks exchange only a few small objects, so gloo serves on any device."""
    patience = datetime.timedelta(days=30)  # a rank that finishes early waits for the slowest
    ours = dist.is_available() and not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", "1")) > 1
    if ours:
        dist.init_process_group("gloo")
    group = dist.new_group(backend="gloo", timeout=patience) if dist.is_available() and dist.is_initialized() else None
    try:
        yield Ranks(group)
    finally:
        if group is not None:
            dist.destroy_process_group(None if ours else group)
