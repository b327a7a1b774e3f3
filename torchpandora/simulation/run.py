"""The round loop over a table or a stream."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import positive, whole
from ..backends import free_memory, is_out_of_memory
from ..learners.drivers.batch import play_rounds
from ..learners.drivers.pacing import Pacer, most_instances
from ..learners.drivers.sizing import cells_held, cells_per_round
from ..learners.options import Options
from ..learners.policies import check_policy
from ..learners.strategy import FRESH, Strategy
from ..problem.extras import Extras
from ..problem.intake import names_of, take, widened
from ..problem.stretch import abreast
from .problem import Group, Problem
from .reactive import Game, reactive_in
from .recorder import Recorder, checkpoint_rounds
from .result import Ending, Origin, Result

_LANES = 16
_LEAST_MEMORY = 2**20  # below this, halving it again cannot be the cure


class Run(NamedTuple):
    """How a problem is played and recorded. See `simulate`."""

    backend: str = "auto"
    samples: int = 1
    checkpoints: Any = None
    trace: bool = False
    memory: float | None = None
    progress: Callable[[int, int], Any] | None = None
    heed: Callable[[], Any] | None = None  # is called between stretches, and may raise


def simulate(
    values: Any,
    *,
    select: Any = 1,
    feedback: str = "full",
    policy: Any = "auto",
    opening_cost: Any = None,
    available: Any = None,
    features: Any = None,
    advice: Any = None,
    step_size: float | str | None = None,
    tol: float = 1e-3,
    seed: int = 0,
    backend: str = "auto",
    against: str = "partially-adaptive",
    interval: int | None = None,
    update: str = "subgradient",
    solver: str = "interior",
    slots: str = "auto",
    samples: int = 1,
    replicas: int | None = None,
    shuffle: bool = False,
    checkpoints: Any = None,
    trace: bool = False,
    memory: float | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Result:
    """Play the rounds online, with a fresh learner for each instance. An instance is one independent run.

    In each round the learner picks an order from what earlier rounds showed. It opens boxes until it stops, and pays

        cost = the opening costs of the boxes opened + the sum of the values selected

    Args:
        values: What the boxes hold, `[..., rounds, boxes]`. The leading dimensions are the instances. It may be a
            tensor, an array, a data frame, a `Table`, `Baskets` or a stream. A box that holds `inf` cannot be selected.
        select: What a search must select: 1 box, any k boxes, k for each round `[..., rounds]`, or a basis of a
            `Matroid`.
        feedback: What is shown after a round. "full" is every value, and "bandit" only those that were opened.
        policy: A name from `POLICIES`, a `Policy`, a subclass of `Algorithm`, an `Auto`, or a `Plan`.
        opening_cost: What it costs to open a box: a number (by default 1), `[boxes]`, a mapping by name, or
            `[..., rounds, boxes]`. A cost that varies by round is seen only together with its box's value.
        available: Booleans `[..., rounds, boxes]`, known before the round. An absent box is skipped for free.
        features: Numbers that describe each round, `[..., rounds, d]`, known before it. NaN is a missing one.
        advice: Scores from a model of your own, `[..., rounds, boxes]`. The highest is the one to try first.
        step_size: FTRL's step η. None adapts it to the data and needs no horizon, and "paper" is √(ln n / T).
        tol: The largest error of a row or column sum of the fractional order x.
        seed: Fixes the draws. An instance's draws depend on the seed, its index and the round. They do not depend on
            the size of the batch, the memory or the threads.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        against: "partially-adaptive" learns an order. "non-adaptive" learns a set, always from bandit feedback.
        interval: With bandit feedback, open every box once in this many rounds.
        update: "subgradient", or "exact" for the paper's literal argmin through cvxpylayers, for up to 10 boxes.
        solver: What solves the non-adaptive program: "interior" for interior points, or "ellipsoid".
        slots: "auto" pools late positions when there are more than 32 boxes. "all" keeps every position.
        samples: How many random plans to play in each round. The result has their mean and its standard error.
        replicas: Adds a leading dimension of this many independent runs, which share one copy of the data.
        shuffle: Let each instance take the rounds in its own random order.
        checkpoints: Record summaries only at these rounds, or at this many rounds spaced evenly in log(round).
        trace: Also record each round's order and selection.
        memory: About how many bytes to work in, beside the input and the result. The default is 512 MiB on a CPU, and
            most of what is free on a GPU. A run that finds less halves its group of instances and tries again.
        progress: A function that is called with the rounds done and the rounds in all, counted over all instances.

    Returns:
        What was paid in each round, `[..., rounds]`, what was learned, and the regret.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Algorithms 1 to 3.

    Examples:
        >>> result = tp.simulate(tp.streams.correlated(8, 200, instances=3), opening_cost=0.5)
        >>> result.cost.shape, result.mean_cost.shape, result.order.shape
        (torch.Size([3, 200]), torch.Size([3]), torch.Size([3, 8]))
    """
    data = widened(take(values, select, Extras(opening_cost, available, features, advice)))
    problem = Problem.of(data, replicas, shuffle, seed)
    policy = check_policy(policy, names_of(values))
    options = Options.among(locals() | {"horizon": problem.rounds, "opening_cost": data.opening_cost or 1.0})
    return play_problem(problem, options, Run(backend, whole(samples, "samples"), checkpoints, trace, memory, progress))


def _budget(problem: Problem, run: Run, ends: list[int] | None) -> float:
    """The bytes to work in. By default, the result's share of a GPU is set aside first."""
    if run.memory is not None:
        return positive(run.memory, "memory")
    device, n = problem.source.device, problem.source.shape[-1]
    entries = math.prod(problem.batch_shape) * (problem.rounds if ends is None else 4 * len(ends))
    result = entries * (10 * problem.source.dtype.itemsize + 9 * n * run.trace) * (device.type != "cpu")
    return max((free := free_memory(device)) - result, free / 8)


def group_size(probe: Strategy, problem: Problem, run: Run, memory: float) -> int:
    """How many instances to play at once: all that fit, with stretches long enough to be worth their launches."""
    backend, device, size = probe.backend, probe.keys.device, probe.like.itemsize
    held = size * cells_held(probe, problem.rounds) + 24 * problem.rounds * problem.shuffle
    rounds = min(problem.rounds, backend.least_stretch(device))
    stretch = size * cells_per_round(probe, run.samples, run.trace) * rounds
    fitting = min(memory / (held + stretch), backend.stretch_limit(device) / stretch)
    return max(1, int(min(fitting, most_instances(probe, run.samples))))


def _evened(size: int, instances: int) -> int:
    """A size of at most this, which makes about equal groups. Whole vectors of instances waste no lanes."""
    if size >= instances:
        return instances
    unit = _LANES if size >= _LANES else 1
    groups = math.ceil(instances / (size // unit * unit))
    return unit * math.ceil(instances / groups / unit)


def _as_given(problem: Problem, strategy: Strategy) -> float | Tensor | None:
    if problem.data.extras.costs is not None:
        return None
    costs = strategy.options.opening_cost
    return strategy.fixed_costs.given if isinstance(costs, tuple) else costs


def _play_group(
    strategy: Strategy, group: Group, run: Run, memory: float, game: Game | None
) -> Iterator[tuple[int, dict[str, Tensor]]]:
    """The first round of each stretch, and its fields. An adversary must see each round before it chooses the next."""
    rounds, done = group.problem.rounds, 0
    pacer = Pacer(strategy, run.samples, run.trace, memory)
    while done < rounds:
        length = 1 if game else pacer.next_length()
        if run.progress:  # stretches start short and double, so that slow runs show life early
            length = min(length, max(16, min(done, rounds // 50)))
        if run.heed:
            run.heed()
        if game:
            game.choose(done)
        chunk = group.read(done, min(rounds, done + length), strategy.backend)
        for fields in play_rounds(strategy, chunk, run.samples, run.trace or game is not None):
            if game:
                game.orders[:, done] = fields["orders"][:, 0]
                fields = {name: part for name, part in fields.items() if run.trace or part.ndim == 2}
            yield done, fields
            done += fields["cost"].shape[1]


def play_problem(
    problem: Problem, options: Options, run: Run, going: Strategy | None = None, shorter: Sequence[Recorder] = ()
) -> Result:
    """`simulate` on a checked problem, a group of instances at a time.

    `going` plays them all, from where it is. Each of `shorter` records the run up to its own last round.
    """
    game = Game(problem, stream) if (stream := reactive_in(problem.source)) else None
    problem = game.problem if game else problem
    instances, rounds, source = math.prod(problem.batch_shape), problem.rounds, problem.source
    ends = checkpoint_rounds(run.checkpoints, rounds)
    if run.trace and ends is not None:
        raise ValueError("trace records every round, so it cannot be combined with checkpoints")

    def fresh(keys: Tensor, first: int = 0) -> Strategy:
        composition = FRESH.widened(problem.data.extras, 0)
        own = options.for_instances(problem.batch_shape, slice(first, first + len(keys)))
        strategy = going or Strategy(own, problem.largest, keys, source.dtype, run.backend, composition)
        strategy.expect(problem.data.extras)
        return strategy

    memory = _budget(problem, run, ends)
    recorder = Recorder(instances, rounds, ends, source.device)
    together = going or game or instances == 1
    size = instances if together else group_size(fresh(problem.group(0, 1).keys), problem, run, memory)
    size = _evened(size, instances)

    def play_group(some: slice) -> tuple[Strategy, Tensor]:
        """Its learners at the end, and each candidate's share of their rounds."""
        group, count = problem.group(some.start, some.stop), some.stop - some.start
        strategy = fresh(group.keys, some.start)
        strategy.first_instance = some.start
        strategy.abreast = strategy.abreast if going else abreast(group.numbers)
        held = count * source.dtype.itemsize * cells_held(strategy, rounds)
        followed = group.keys.new_zeros(count, len(strategy.ensemble.candidates))
        for start, fields in _play_group(strategy, group, run, max(memory - held, memory / 8), game):
            for each in (recorder, *shorter):
                each.add(some, start, fields)
            picks = fields["candidate"].long()
            followed.scatter_add_(1, picks, torch.ones_like(picks))
            if run.progress:
                run.progress(some.start * rounds + (start + picks.shape[1]) * count, instances * rounds)
        return strategy, followed.to(source.dtype) / rounds

    shares, endings, first = [], [], 0
    while first < instances:
        some, strategy = slice(first, min(first + size, instances)), None  # the last group's memory is needed again
        try:
            strategy, share = play_group(some)
            ending = Ending(strategy)
            if size < instances:
                ending.settle()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) or going or game or (size == 1 and memory < _LEAST_MEMORY):
                raise
            size, memory = -(-size // 2), memory / 2
            for each in (recorder, *shorter):
                each.forget(some)
            continue
        shares.append(share)
        endings.append(ending)
        first = some.stop

    assert strategy is not None
    tensors = {"orders": None, "selected": None, "followed": torch.cat(shares), **recorder.finish(source.dtype)}
    shaped: dict[str, Any] = {
        k: None if v is None else v.reshape(*problem.batch_shape, *v.shape[1:]) for k, v in tensors.items()
    }
    benchmark = problem.benchmark(
        strategy.options.opening_cost, strategy.options.against, strategy.backend_name, run.memory
    )
    return Result(
        **shaped,
        rounds=recorder.ends,
        candidates=tuple(candidate.name for candidate in strategy.ensemble.candidates),
        backend=strategy.backend.verdict(),
        against=strategy.options.against,
        opening_cost=_as_given(problem, strategy),
        _origin=Origin(problem, endings, strategy.costs.timeline, benchmark, dict(strategy.backend.ran)),
    )
