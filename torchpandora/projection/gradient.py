"""The gradient of the entropic projection, from its optimality conditions alone."""

import torch
from torch import Tensor

from .solver import laplacian


def pull_back(x: Tensor, grad: Tensor) -> Tensor:
    """The gradient in the logits: x_it (grad_it − a_i − b_t), with a and b making its rows and columns sum to 0.

    It needs x only, so memory does not depend on the sweeps.
    """
    jacobian, n = laplacian(x), x.shape[-1]
    exact, grad = x.to(jacobian.dtype), grad.to(jacobian.dtype)
    share = exact / exact.sum(-2, keepdim=True)
    centred = grad - (share * grad).sum(-2, keepdim=True)
    # a is free up to a constant on each block of x; 1/n and the ridge choose one without changing the result.
    ridge = 100 * torch.finfo(exact.dtype).eps * torch.eye(n, dtype=exact.dtype, device=x.device)
    a = torch.linalg.solve_ex(jacobian + 1 / n + ridge, (exact * centred).sum(-1, keepdim=True)).result
    return (exact * (centred - a + (share * a).sum(-2, keepdim=True))).to(x.dtype)
