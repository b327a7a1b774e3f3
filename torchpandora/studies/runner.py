"""Running a study to its end, from wherever it stopped."""

import errno
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .config import load_config
from .folder import Folder, as_begun
from .ranks import join, own_device
from .results import Study, load_study
from .shards import Plan, Shard


def study(
    config: str | os.PathLike[str] | dict[str, Any],
    out: str | os.PathLike[str],
    *,
    device: Any = "cpu",
    backend: str = "auto",
    progress: Callable[[int, int], Any] | None = None,
) -> Study:
    """Run the grid in a TOML file or a dict, and store it in the folder `out`. Running again resumes.

    More seeds, values of an axis or data may be added to a stored study, and only what is new is computed.

    Under `torchrun` the ranks share out the shards, and must all see `out`. `progress` is called on rank 0
    with (rounds done, rounds in all) of its own share.
    """
    settled, base, objects = load_config(config)
    settled = as_begun(Path(out), settled)
    folder = Folder(Path(out), settled)
    with join() as ranks:
        plan, first = Plan(settled, base, objects, own_device(device), backend), ranks.rank == 0

        def prepare() -> list[tuple[int, Shard]] | None:
            folder.claim()
            if done := set(plan.units) if (finished := folder.finished()) else folder.done() & set(plan.units):
                logging.getLogger("torchpandora").warning("%s: %s of %s runs are done", out, len(done), len(plan.units))
            return None if finished else list(zip(folder.free_numbers(), plan.shards(done), strict=False))

        def work(share: list[tuple[int, Shard]]) -> None:
            before, total = 0, sum(shard.work for _, shard in share)

            def report(done: int, _: int) -> Any:
                return progress and first and progress(before + done, total)

            for index, shard in share:
                folder.store(index, plan.compute(shard, report))
                before += shard.work

        try:
            if (todo := ranks.together(lambda: prepare() if first else None)) is not None:
                # Longest first, dealt in turn: ranks finish close together, and early estimates err long.
                todo.sort(key=lambda item: -item[1].work * item[1].units[0].n ** 2)
                ranks.together(lambda: work(todo[ranks.rank :: ranks.count]))
                ranks.together(lambda: folder.merge(set(plan.units)) if first else None)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            advice = "finished shards are kept, so make room and run the same command again"
            raise OSError(error.errno, f"the disk that holds {out} is full ({error.strerror}); {advice}") from None
        finally:
            folder.lock.release(force=True)
    return load_study(out)
