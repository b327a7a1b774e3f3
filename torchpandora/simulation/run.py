"""The round loop over a table or a stream."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch

from ..arguments import positive, whole
from ..learners.learner import Learner
from ..learners.orders.history import Refitted
from ..learners.policies import Policy
from .problem import Problem
from .recorder import Recorder, checkpoint_rounds
from .result import Ending, Result

MEMORY = 2**29


def simulate(
    values: Any,
    *,
    select: Any = 1,
    feedback: str = "full",
    policy: str | Policy = "auto",
    opening_cost: float = 1.0,
    step_size: float | str | None = None,
    tol: float = 1e-3,
    seed: int = 0,
    backend: str = "auto",
    against: str = "partially-adaptive",
    interval: int | None = None,
    update: str = "subgradient",
    solver: str = "interior",
    samples: int = 1,
    replicas: int | None = None,
    shuffle: bool = False,
    checkpoints: Any = None,
    trace: bool = False,
    memory: float = MEMORY,
    progress: Callable[[int, int], Any] | None = None,
) -> Result:
    """Play values [..., rounds, boxes] online, with a fresh `Learner` for each instance.

    A round costs opening_cost × (boxes opened) + the values selected. `values` is a tensor, an array, a data
    frame, a `Table`, `Baskets` or a stream; inf marks a box that cannot be selected. `select` is 1, k, a
    `Matroid`, or k for each round [..., rounds]. The options up to `solver` are those of `Learner`.

    Args:
        samples: Monte-Carlo roundings a round, reported as their mean and standard error.
        replicas: adds a leading dimension of independent runs, which share one copy of the data.
        shuffle: each instance takes the rounds in its own random order.
        checkpoints: record only at these rounds, or at this many spaced evenly in log(round).
        trace: record each round's order and selection.
        memory: about how many bytes to work in, beside the input and the result.
        progress: called with (rounds done, rounds in all), counted over all instances.
    """
    problem = Problem.of(values, select, replicas, shuffle, seed)
    options: dict[str, Any] = {
        "feedback": feedback,
        "policy": policy,
        "opening_cost": opening_cost,
        "tol": tol,
    }
    options |= {"step_size": step_size, "backend": backend, "against": against, "interval": interval}
    options |= {"update": update, "solver": solver}
    return play_problem(problem, options, samples, checkpoints, trace, memory, progress)


def learner_for(problem: Problem, keys: torch.Tensor, **options: Any) -> Learner:
    """A fresh learner for the instances with these keys. A single instance has no batch dimension."""
    source, batch = problem.source, (len(keys),) * (len(keys) > 1)
    given: dict[str, Any] = {
        "n_boxes": source.shape[-1],
        "select": problem.largest,
        "horizon": problem.rounds,
    } | options
    learner = Learner(batch_shape=batch, dtype=source.dtype, device=source.device, **given)
    learner.keys = keys
    return learner


def play_problem(
    problem: Problem,
    options: dict[str, Any],
    samples: int = 1,
    checkpoints: Any = None,
    trace: bool = False,
    memory: float = MEMORY,
    progress: Callable[[int, int], Any] | None = None,
) -> Result:
    """`simulate` on a checked problem, with `options` for its learners."""
    fresh: Callable[[torch.Tensor], Learner] = functools.partial(learner_for, problem, **options)
    cells = int(positive(memory, "memory")) // problem.source.dtype.itemsize
    group = _group_size(fresh(problem.group(0, 1).keys), problem, whole(samples, "samples"), cells)
    return play_through(problem, fresh, group, samples, checkpoints, trace, cells // 4, progress)


def _group_size(probe: Learner, problem: Problem, samples: int, cells: int) -> int:
    """How many instances fit: their state twice over, and stretches long enough to be worth a launch."""
    n, proposers = probe.n_boxes, probe.strategy.proposers.values()
    state = sum(buffer.numel() for buffer in probe.buffers()) + 4 * problem.rounds * problem.shuffle
    windows = sum(min(p.window, 2 * problem.rounds) * (n + 1) for p in proposers if isinstance(p, Refitted))
    each = probe.strategy.cells_per_round(n, samples, probe._backend(), probe.select)
    return max(
        1,
        min(
            cells // (2 * (4 * state + windows)),
            probe._stretch_length(samples, cells // 4) // 64 or cells // (4 * each),
        ),
    )


def play_through(
    problem: Problem,
    make_learner: Callable[[torch.Tensor], Learner],
    group_size: int,
    samples: int = 1,
    checkpoints: Any = None,
    trace: bool = False,
    cells: int | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Result:
    """Play every instance of `problem`, `group_size` at a time, each group with `make_learner(its keys)`."""
    instances, rounds = math.prod(problem.batch_shape), problem.rounds
    ends = checkpoint_rounds(checkpoints, rounds)
    if trace and ends is not None:
        raise ValueError("trace records every round, so it cannot be combined with checkpoints")
    recorder = Recorder(instances, rounds, ends, problem.source.device)
    shares, endings = [], []
    group_size = -(-instances // -(-instances // group_size))
    for first in range(0, instances, group_size):
        some = slice(first, min(first + group_size, instances))
        group = problem.group(some.start, some.stop)
        learner = make_learner(group.keys)
        followed = group.keys.new_zeros(len(group.keys), len(learner.candidates))
        length, done = learner._stretch_length(samples, cells), 0
        while done < rounds:
            # With someone watching, stretches start short and double, so that slow runs show life early.
            stop = min(rounds, done + (min(length, max(16, min(done, rounds // 50))) if progress else length))
            for fields in learner._play(*group.read(done, stop), samples, trace):
                recorder.add(some, done, fields)
                picks = fields["candidate"].long()
                followed.scatter_add_(1, picks, torch.ones_like(picks))
                done += picks.shape[1]
            if progress:
                progress(first * rounds + done * len(group.keys), instances * rounds)
        shares.append(followed.to(problem.source.dtype) / rounds)
        endings.append(Ending(learner))
        if group_size < instances:  # the next group needs this one's memory
            endings[-1].settle()

    tensors = {"orders": None, "selected": None, "followed": torch.cat(shares), **recorder.finish(problem.source.dtype)}
    shaped: dict[str, Any] = {
        k: None if v is None else v.reshape(*problem.batch_shape, *v.shape[1:]) for k, v in tensors.items()
    }
    return Result(
        **shaped,
        rounds=recorder.ends,
        candidates=learner.candidates,
        backend=learner.strategy.runs_on(learner._backend(), learner.select),
        against=learner._options.against,
        opening_cost=learner._options.opening_cost,
        _problem=problem,
        _endings=endings,
    )
