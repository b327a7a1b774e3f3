"""Defining an operator, with the rules by which `torch.compile`, `vmap` and autograd pass through it."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..derivatives import batched
from ..operators import define, inspector, register
from ..problem.matroids import BY_HANDLE


class Derivative(NamedTuple):
    """Of an operator's first output in its first argument. Both functions take the arguments and the outputs first."""

    backward: Callable[..., Tensor]
    forward: Callable[..., Tensor]


def operator(
    schema: str,
    run: Callable[..., Any],
    fake: Callable[..., Any],
    refused: Mapping[str, str],
    derivative: Derivative | None = None,
) -> Any:
    """Define an operator on any leading dimensions, and return the `autograd.Function` that calls it.

    `refused` has a message for each argument that could carry a gradient and has no `derivative`, by its name.
    """
    name = define(schema)
    places = {argument.split()[-1]: place for place, argument in enumerate(re.split(r"[()]", schema)[1].split(","))}
    messages = {places[argument]: message for argument, message in refused.items()}

    class Rules(torch.autograd.Function):
        @staticmethod
        def vmap(info: Any, dims: Any, *args: Any) -> Any:
            return batched(Rules.apply, info, dims, *args)

        @staticmethod
        def forward(*args: Any) -> Any:
            return getattr(torch.ops.torchpandora, name)(*args)

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            ctx.set_materialize_grads(False)
            ctx.shapes = [part.shape if isinstance(part, Tensor) else None for part in inputs]
            if derivative:
                ctx.mark_non_differentiable(*output[1:])
                ctx.matroid = BY_HANDLE.get(inputs[places["matroid"]])  # it must live until the backward pass
                ctx.options = [None if isinstance(part, Tensor) else part for part in inputs]
                tensors = [part if isinstance(part, Tensor) else None for part in (*inputs, *output)]
                ctx.save_for_backward(*tensors)
                ctx.save_for_forward(*tensors)

        @staticmethod
        def backward(ctx: Any, *grads: Tensor | None) -> Any:  # type: ignore[override]
            found: list[Tensor | None] = [None] * len(ctx.shapes)
            given = [grad for grad in grads if grad is not None and grad.is_floating_point()]
            if derivative and grads[0] is not None and ctx.needs_input_grad[0]:
                found[0] = derivative.backward(*_saved(ctx), grads[0])
            for place in (place for place in messages if given and ctx.needs_input_grad[place]):
                size = torch.stack([grad.detach().abs().sum() for grad in given]).sum()
                found[place] = torch.ops.torchpandora.refuse(size, messages[place]).to(size).expand(ctx.shapes[place])
            return tuple(found)

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor | None) -> Any:  # type: ignore[override]
            for place in (place for place in messages if tangents[place] is not None):
                raise NotImplementedError(messages[place])
            assert derivative
            inputs, outputs = _saved(ctx)
            return derivative.forward(inputs, outputs, tangents[0]), *[None] * (len(outputs) - 1)

    register(name, run, fake, Rules)
    return Rules


def _saved(ctx: Any) -> tuple[list[Any], list[Tensor]]:
    tensors, count = ctx.saved_tensors, len(ctx.options)
    inputs = [option if tensor is None else tensor for tensor, option in zip(tensors, ctx.options, strict=False)]
    return inputs, list(tensors[count:])


def lacks(function: str, hint: str, **arguments: str) -> dict[str, str]:
    """The `refused` of an operator, from what its function calls those `arguments`."""
    return {name: f"{function} has no derivative in {called}; {hint}" for name, called in arguments.items()}


def _refuse(size: Tensor, message: str) -> Tensor:
    """A compiled graph holds the backward pass of every output, and sends zeros through those that nobody asked for.

    So a derivative is refused when it is run, and only if the gradient that reaches it has a `size`.
    """
    if bool(size.any()):
        raise NotImplementedError(message)
    return size.new_zeros((), dtype=torch.int64)


inspector("refuse(Tensor size, str message) -> Tensor", _refuse)
