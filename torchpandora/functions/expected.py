"""The mean cost of a random rounding, and its gradient.

Samples are drawn, played and summed a piece at a time. The backward pass draws the same ones again.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Weighing
from torchpandora_kernels.constants import ABSENT

from ..arguments import one_of, whole
from ..derivatives import apply
from ..problem.checks import as_real, wide
from ..problem.randomness import skipped
from ..problem.stretch import Stretch
from ..rounding.slots import check_fractional
from ..sampling.paper import Keys, paper_gradient, play_paper
from ..sampling.poisson import play_poisson, poisson_gradient
from .fractional import SPREAD_CELLS, Placed, placed
from .intake import TERMS, Terms, broadcast, fractional, scenarios_of, seed_of, with_dims
from .pieces import Piece, compact, leading, pieces, room
from .problem import Problem, as_stretch, keys_of
from .registry import Derivative, lacks, operator

_ROUNDINGS = ("poisson", "paper")
_MOST_FUSED = 1024  # boxes that every kernel takes. With more, a piece is sized for the definition


class CostInfo(NamedTuple):
    value: Tensor
    stderr: Tensor


class _Job(NamedTuple):
    """The arguments of both operators."""

    x: Tensor
    values: Tensor
    seed: Tensor
    terms: Terms
    samples: int
    rounding: str
    own_dims: int
    backend: str

    @classmethod
    def of(cls, *args: Any) -> "_Job":
        return cls(*args[:3], Terms(*args[3:8]), *args[8:12])  # type: ignore[arg-type, call-arg, misc]

    @property
    def shape(self) -> torch.Size:
        return leading(self.seed.ndim, self.x, self.values, self.seed, *self.terms[:3])


class _Rounds(NamedTuple):
    """The scenarios of some instances of a piece, in the unit of their timeline."""

    piece: Piece
    placed: Placed
    stretch: Stretch  # with as many samples as are played at once
    keys: Keys

    def batches(self, samples: int) -> Iterator[tuple[Keys, Stretch]]:
        for first in range(0, samples, self.stretch.samples):
            keys = Keys(*(skipped(own, first) for own in self.keys))
            yield keys, self.stretch.with_samples(min(self.stretch.samples, samples - first))


def _divided(job: _Job, problem: Problem, x: Tensor, scoring: bool) -> Iterator[_Rounds]:
    """The instances are the entries that differ in x or in what it is planned with, and the others are their rounds."""
    shape, (n, columns), backend = job.shape, x.shape[-2:], problem.backend
    values, keys = compact(job.values, len(shape)), keys_of(job.seed, shape, job.own_dims)
    planned = leading(len(shape), x, *problem.tensors[:2])
    has_kernel = job.rounding == "poisson" and backend.has_kernel(play_poisson)
    fused = has_kernel and problem.constraint.groups and n <= _MOST_FUSED
    each = (8 + n if fused else 30 * n) + scoring * n * columns * (1 / 16 if fused else 12)
    at_once = max(1, min(job.samples, int(room(backend, x) / each)))
    each = each * at_once + 2 * n + SPREAD_CELLS * n * columns * math.prod(planned) / max(1, math.prod(shape))

    for piece in pieces(shape, [int(size == 1) for size in planned], 2, room(backend, x) / each):
        rows = problem.values(values, piece).expand(*piece.sizes, n)
        charges, constraint = problem.charges(piece), problem.constraint_of(piece)
        for some in placed(piece.of(x)[:, 0].expand(len(rows), n, columns), charges[:, 0]):
            own, costs = rows[some.rows] / some.unit, some.of(charges)
            if bool((own.isinf() & rows[some.rows].isfinite()).any()):
                raise ValueError(
                    f"the ratio of the values to opening_cost is too large for {x.dtype}; use inf, or float64"
                )
            costs = (costs / some.unit).where(costs >= 0, ABSENT)
            stretch = as_stretch(own, costs, constraint.at(some.rows), some.timeline, at_once, backend, True)
            yield _Rounds(piece, some, stretch, Keys.of(piece.of(keys)[some.rows]))


def _empty(*args: Any) -> tuple[Tensor, Tensor]:
    job = _Job.of(*args)
    return job.x.new_empty(job.shape), job.x.new_empty(job.shape)


def _expected(*args: Any) -> tuple[Tensor, Tensor]:
    job, found = _Job.of(*args), _empty(*args)
    problem, samples = Problem.of(job.terms, job.backend, job.values), job.samples
    check_fractional(x := compact(job.x, job.seed.ndim))
    for rounds in _divided(job, problem, x, False):
        on_slots, first = rounds.placed.x, None
        total = squares = x.new_zeros(rounds.keys.rounding.shape, dtype=wide(x.device))
        for keys, stretch in rounds.batches(samples):
            if job.rounding == "poisson":
                cost = problem.backend.run(play_poisson, on_slots, keys.rounding, stretch, False).cost
            else:
                cost = play_paper(on_slots, keys, stretch).cost
            first = cost[..., :1].to(total) if first is None else first  # so that a large shift cancels nothing
            above = cost - first
            total, squares = total + above.sum(-1), squares + above.square_().sum(-1)
        assert first is not None
        mean = (first[..., 0] + total / samples).where(first[..., 0] < math.inf, math.inf)
        error = ((squares - total**2 / samples).clamp(min=0) / (samples * (samples - 1))).sqrt()
        for target, part in zip(found, (mean, error), strict=True):
            rounds.piece.put(target, (part * rounds.placed.unit[..., 0]).to(target), rounds.placed.rows)
    return found


def _gradient(*args: Any) -> Tensor:
    """With the mean of the other samples as each one's baseline: Σ (cost − mean) × score / (samples − 1)."""
    job, (mean, grad) = _Job.of(*args), args[12:]
    problem, found = Problem.of(job.terms, job.backend), torch.zeros_like(job.x, memory_format=torch.contiguous_format)
    for rounds in _divided(job, problem, job.x, True):
        piece, some, on_slots = rounds.piece, rounds.placed, rounds.placed.x
        weight, baseline = (piece.of(part).expand(piece.sizes)[some.rows] for part in (grad, mean))
        unit, total = some.unit[..., 0], torch.zeros_like(on_slots[:, 0])
        weighing = Weighing(weight * unit / max(1, job.samples - 1), baseline / unit * (job.samples > 1))
        for keys, stretch in rounds.batches(job.samples):
            if job.rounding == "poisson":
                total += problem.backend.run(poisson_gradient, on_slots, keys.rounding, stretch, weighing)
            else:
                total += paper_gradient(on_slots, keys, stretch, weighing)
        piece.add(found, some.pulled_back(total), some.rows)
    return found


def _backward(inputs: list[Any], outputs: list[Tensor], grad: Tensor) -> Tensor:
    return apply(_GRADIENT, torch.ops.torchpandora.expected_cost_gradient, *inputs, outputs[0].detach(), grad)


def _forward(inputs: list[Any], outputs: list[Tensor], tangent: Tensor) -> Tensor:
    each = inputs[0].expand(*outputs[0].shape, -1, -1)
    return (_backward([each, *inputs[1:]], outputs, torch.ones_like(outputs[0])) * tangent).sum((-2, -1))


_ARGUMENTS = f"Tensor x, Tensor values, Tensor seed, {TERMS}, int samples, str rounding, int own_dims, str backend"
_SECOND = "expected_cost has no second derivative"
_RULES = operator(
    f"expected_cost({_ARGUMENTS}) -> (Tensor, Tensor)",
    _expected,
    _empty,
    lacks("expected_cost", "detach that, or use relaxed_cost or index_cost", values="the values", costs="opening_cost"),
    Derivative(_backward, _forward),
)
_GRADIENT = operator(
    f"expected_cost_gradient({_ARGUMENTS}, Tensor mean, Tensor grad) -> Tensor",
    _gradient,
    lambda x, *_: x.new_empty(x.shape),
    dict.fromkeys(("x", "values", "costs", "grad"), _SECOND),
)


def expected_cost(
    x: Any,
    values: Any,
    select: Any = 1,
    *,
    samples: int = 256,
    rounding: str = "poisson",
    opening_cost: Any = None,
    available: Any = None,
    seed: int | None = None,
    backend: str = "auto",
    info: bool = False,
) -> Any:
    """What it costs on average to round x and play the plan. It is a Monte-Carlo mean with an unbiased gradient in x.

    Let sample s have the random draws ω_s, whose density under x is p, and let it pay cost_s. Then

        value    = mean_s cost_s
        gradient = mean_s (cost_s − b_s) ∇ ln p(ω_s)

    where the baseline b_s is the mean cost of the other samples. That gradient cannot see an order to which x gives no
    chance, so keep x positive, as `sinkhorn` does. No plan is stored and the backward pass draws the samples again, so
    memory does not grow with their number.

    Args:
        x: A doubly stochastic `[..., boxes, positions]`, or `[..., boxes, slots]` with rows that sum to 1.
        values: What the boxes hold, `[..., boxes]`. The leading dimensions of all the arguments broadcast.
        select: What a search must select, as in `play`.
        samples: How many roundings are played for each entry of the result. Each entry has its own draws.
        rounding: "poisson" with the balanced stop, as `sample_plans` draws it, or "paper" with the ski-rental stop.
        opening_cost: As in `play`. The plans take the costs as known before the search.
        available: Booleans `[..., boxes]`. An absent box is skipped for free, and cannot be selected.
        seed: Fixes the draws. Without it, each call takes a new seed from torch's generator.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        info: Also return the standard error, which is NaN for one sample.

    Returns:
        The mean cost, `[...]`, which is `inf` where nothing can be selected. With `info` it is `(value, stderr)`.

    Source:
        The gradient is the score-function estimator, and Poisson rounding is from Bansal, Huang and Zhu, FOCS 2025.

    Examples:
        It agrees with drawing the plans and playing them, which would store them all.

        >>> x, values = torch.full((2, 2), 0.5), torch.tensor([0.0, torch.inf])
        >>> direct = tp.expected_cost(x, values, samples=10_000, seed=0)
        >>> played = tp.play(tp.sample_plans(x, samples=10_000, seed=0), values).cost.mean()
        >>> round(direct.item(), 1), round(played.item(), 1)
        (1.6, 1.6)
    """
    x = fractional(x)
    values, terms, _, dtype = scenarios_of(values, select, opening_cost, available, x)
    x = as_real(x, "x").to(values.dtype)
    if values.shape[-1] != x.shape[-2]:
        raise ValueError(f"values must have shape [..., {x.shape[-2]}] to match x, not {list(values.shape)}")
    shape = broadcast({"x": x.shape[:-2], "values": values.shape[:-1]} | terms.shapes())
    dims, options = max(1, len(shape)), (whole(samples, "samples"), one_of(rounding, _ROUNDINGS, "rounding"))
    operands = with_dims(x, dims + 2), with_dims(values, dims + 1), seed_of(seed, dims, x.device), *terms.lined_up(dims)
    found = apply(_RULES, torch.ops.torchpandora.expected_cost, *operands, *options, dims, backend)
    value, error = (part.view(shape).to(dtype) for part in found)
    return CostInfo(value, error) if info else value


class ExpectedCost(nn.Module):
    """`expected_cost` as a loss.

    Args:
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
        samples: How many roundings are played for each entry of the loss.
        rounding: "poisson" or "paper".
        opening_cost: What it costs to open a box: a number (by default 1) or `[boxes]`.
        seed: Fixes the draws, so that every call has the same. Leave it out for training.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.

    Examples:
        The gradient says to move the useful box, box 0, towards position 0.

        >>> logits = torch.zeros(2, 2, requires_grad=True)
        >>> tp.ExpectedCost(samples=1000, seed=0)(tp.sinkhorn(logits), torch.tensor([0.0, torch.inf])).backward()
        >>> logits.grad.sign()
        tensor([[-1.,  1.],
                [ 1., -1.]])
    """

    def __init__(
        self,
        select: Any = 1,
        *,
        samples: int = 256,
        rounding: str = "poisson",
        opening_cost: Any = None,
        seed: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.select = select
        self.samples = whole(samples, "samples")
        self.rounding = one_of(rounding, _ROUNDINGS, "rounding")
        self.opening_cost = opening_cost
        self.seed = seed
        self.backend = backend

    def forward(self, x: Tensor, values: Tensor, opening_cost: Any = None, available: Any = None) -> Tensor:
        """The loss `[...]` of `x` on `values`, with the boxes `available`. An `opening_cost` replaces its own."""
        costs = self.opening_cost if opening_cost is None else opening_cost
        options: dict[str, Any] = {name: getattr(self, name) for name in ("samples", "rounding", "seed", "backend")}
        return expected_cost(x, values, self.select, opening_cost=costs, available=available, **options)

    def extra_repr(self) -> str:
        return f"select={self.select}, samples={self.samples}, rounding={self.rounding!r}"
