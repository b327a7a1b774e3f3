"""The derivatives of the operators, in the form that `torch.func` transforms need."""

from typing import Any

import torch
from torch import Tensor

from .problem.matroids import BY_HANDLE
from .projection.gradient import pull_back


def apply(function: Any, operator: Any, *args: Any) -> Any:
    """A compiled graph takes the operator as it is. `torch.func` needs the `autograd.Function` around it."""
    return operator(*args) if torch.compiler.is_compiling() else function.apply(*args)


def batched(function: Any, info: Any, dims: Any, *args: Any) -> Any:
    """The vmap rule of a function that takes any leading dimensions."""

    def lined_up(argument: Any, dim: int | None) -> Any:
        if not isinstance(argument, Tensor):
            return argument
        return argument.expand(info.batch_size, *argument.shape) if dim is None else argument.movedim(dim, 0)

    out = function(*map(lined_up, args, dims))
    return out, 0 if isinstance(out, Tensor) else (0,) * len(out)


class SinkhornFunction(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(logits: Tensor, tol: float, max_sweeps: int, backend: str, strict: bool) -> Any:
        return torch.ops.torchpandora.sinkhorn(logits, tol, max_sweeps, backend, strict)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(output[0])
        ctx.save_for_forward(output[0])
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> Any:  # type: ignore[override]
        return pull_back(ctx.saved_tensors[0], grad)[0], None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:  # type: ignore[override]
        """The Jacobian is a Hessian of the dual, and so is symmetric."""
        return pull_back(ctx.saved_tensors[0], tangent)[0], None, None


def _with_sums(x: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    logits, a, b = pull_back(x, grad)
    # The column sums are scaled to the rows' total, so that alone carries the mean of b.
    mean = (b * x.sum(-2)).sum(-1, keepdim=True) / x.sum((-2, -1))[..., None]
    return logits, a + mean, b - mean


class TransportFunction(SinkhornFunction):
    """The same with row and column sums."""

    @staticmethod
    def forward(  # type: ignore[override]
        logits: Tensor, rows: Tensor, columns: Tensor, tol: float, max_sweeps: int, backend: str, strict: bool
    ) -> Any:
        return torch.ops.torchpandora.transport(logits, rows, columns, tol, max_sweeps, backend, strict)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> Any:  # type: ignore[override]
        return *_with_sums(ctx.saved_tensors[0], grad), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:  # type: ignore[override]
        """The transpose of the backward map, which is linear."""
        x = ctx.saved_tensors[0]
        return torch.func.vjp(lambda grad: _with_sums(x, grad), torch.zeros_like(x))[1](tangents[:3])[0], None, None


class WarmFunction(SinkhornFunction):
    """The same from a warm start, which has no bearing on the answer. Both sums may be None."""

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return batched(WarmFunction.apply, info, dims, *args)

    generate_vmap_rule = False

    @staticmethod
    def forward(*args: Any) -> Any:  # type: ignore[override]
        return torch.ops.torchpandora.warm_transport(*args)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> Any:  # type: ignore[override]
        found = zip(_with_sums(ctx.saved_tensors[0], grad), ctx.needs_input_grad, strict=False)
        return *(part if needed else None for part, needed in found), *[None] * 5

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:  # type: ignore[override]
        plain = tangents[1] is None
        return *(SinkhornFunction if plain else TransportFunction).jvp(ctx, *tangents), None


_MIXED = "relaxed_cost has no second derivative across x and the values; detach one of them"


class _Multiplier(torch.autograd.Function):
    """A gradient in one argument, which is piecewise constant in that argument but not in the `other`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, other: Tensor) -> Any:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:  # type: ignore[override]
        if grad is not None and ctx.needs_input_grad[1]:
            raise NotImplementedError(_MIXED)
        return None, None

    @staticmethod
    def jvp(ctx: Any, own: Tensor | None, other: Tensor | None) -> Any:  # type: ignore[override]
        if other is not None:
            raise NotImplementedError(_MIXED)
        return own


class RelaxationFunction(torch.autograd.Function):
    """By the envelope theorem: the multipliers are the gradient in x, and the solution that in the values."""

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        """The rule that torch 2.6 would generate fails on the outputs that get no gradient."""
        return batched(RelaxationFunction.apply, info, dims, *args)

    @staticmethod
    def forward(
        x: Tensor, values: Tensor, quota: Any, k: int, matroid: int, gap: float, backend: str, usage: bool
    ) -> Any:
        return torch.ops.torchpandora.relaxation(x, values, quota, k, matroid, gap, backend, usage)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        saved = *inputs[:3], output[1], output[3]
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.options, ctx.has_usage, ctx.matroid = inputs[3:7], inputs[7], BY_HANDLE.get(inputs[4])

    @staticmethod
    def gradient(ctx: Any, of_values: bool) -> Tensor:
        x, values, quota, subgradient, used = ctx.saved_tensors
        # Under vmap and in an exported graph, the forward pass cannot tell that this one will be wanted.
        if of_values and not ctx.has_usage:
            used = RelaxationFunction.apply(x.detach(), values.detach(), quota, *ctx.options, True)[3]
        found, other = (used, x) if of_values else (subgradient, values)
        return _Multiplier.apply(found, other) if torch.is_grad_enabled() else found

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> Any:  # type: ignore[override]
        found: list[Tensor | None] = [None] * 8
        if grad is not None and ctx.needs_input_grad[0]:
            found[0] = grad[..., None, None] * RelaxationFunction.gradient(ctx, False)
        if grad is not None and ctx.needs_input_grad[1]:
            found[1] = grad[..., None] * RelaxationFunction.gradient(ctx, True)
        return tuple(found)

    @staticmethod
    def jvp(ctx: Any, of_x: Tensor | None, of_values: Tensor | None, *_: Any) -> Any:  # type: ignore[override]
        total = ctx.saved_tensors[3].new_zeros(ctx.saved_tensors[3].shape[:-2])
        if of_x is not None:
            total = total + (of_x * RelaxationFunction.gradient(ctx, False)).sum((-2, -1))
        if of_values is not None:
            total = total + (of_values * RelaxationFunction.gradient(ctx, True)).sum(-1)
        return total, None, None, None
