"""Running a study to its end, from wherever it stopped."""

import errno
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .cells import units_of
from .config import load_config
from .folder import Folder, as_begun
from .jobs import Job, compute, jobs_for
from .ranks import join, own_device
from .results import Study, load_study
from .shards import Plan


def study(
    config: str | os.PathLike[str] | dict[str, Any],
    out: str | os.PathLike[str],
    *,
    device: Any = "cpu",
    backend: str = "auto",
    progress: Callable[[int, int], Any] | None = None,
) -> Study:
    """Run a grid of simulations, and store each run's costs and regret in a folder. Running it again resumes.

    More seeds, values of an axis or data may be added to a stored study, and only what is new is computed. Under
    `torchrun` the ranks share out the work, and must all see `out`.

    Args:
        config: The grid, as the path of a TOML file or as a dict. The manual's page on studies lists its keys.
        out: The folder for the results.
        device: Where to run.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        progress: A function that rank 0 calls with the rounds done and the rounds in all of its own share. A round
            counts when it is played, and again when its benchmark is found.

    Returns:
        The results.

    Examples:
        Two policies and two horizons make four cells.

        >>> grid = {"n": 8, "horizon": [50, 100], "policy": ["auto", "random"], "data": [{"stream": "planted"}]}
        >>> tp.study(grid, "results").summary.num_rows
        4
    """
    settled, base, objects = load_config(config)
    settled = as_begun(Path(out), settled)
    with join() as ranks:
        plan, first = Plan(settled, base, objects, own_device(device), backend), ranks.rank == 0
        folder = Folder(Path(out), plan.config)

        def prepare() -> list[Job] | None:
            folder.claim()
            finished = folder.finished()
            tables = [] if finished else folder.stored()
            done = (
                set(plan.units) if finished else {unit for rows in tables for unit in units_of(rows)} & set(plan.units)
            )
            if done:
                logging.getLogger("torchpandora").warning("%s: %s of %s runs are done", out, len(done), len(plan.units))
            shards = list(zip(folder.free_numbers(), plan.shards(done), strict=False))
            return None if finished else jobs_for(plan, shards, tables, ranks.count)

        def work(share: list[Job]) -> None:
            before, total = 0, sum(job.work for job in share)

            def report(done: int) -> Any:
                return progress and progress(before + done, total)

            for job in share:
                for number, rows in compute(plan, job, report if progress and first else None, ranks.heed):
                    folder.store(number, rows)
                before += job.work

        try:
            if (todo := ranks.together(lambda: prepare() if first else None)) is not None:
                # Longest first, dealt in turn: ranks finish close together, and early estimates err long.
                todo.sort(key=lambda job: -job.work * job.boxes**2)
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
