"""The gradient of the entropic projection, from its optimality conditions alone."""

import torch
from torch import Tensor

from ..problem.checks import wide


def pull_back(x: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients in the logits, the row sums and the column sums: x_it (grad_it − a_i − b_t), a and b.

    a and b make the rows and columns of the first sum to 0. It needs x only, so memory does not depend on the sweeps.
    """
    if x.shape[-2] > x.shape[-1]:
        logits, b, a = pull_back(x.mT, grad.mT)
        return logits.mT, a, b
    exact, grad, n = x.to(wide(x.device)), grad.to(wide(x.device)), x.shape[-2]
    share, rows = exact / exact.sum(-2, keepdim=True), exact.sum(-1, keepdim=True)
    mean = (share * grad).sum(-2, keepdim=True)
    # The Jacobian of the log of the row sums in the log of the row scalings, when columns are kept normalised.
    eye = torch.eye(n, dtype=exact.dtype, device=x.device)
    jacobian = eye - (share / rows) @ exact.mT
    # a is free up to a constant on each block of x; 1/n and the ridge choose one without changing the result.
    ridge = 100 * torch.finfo(exact.dtype).eps * eye
    a = torch.linalg.solve_ex(jacobian + 1 / n + ridge, (exact * (grad - mean)).sum(-1, keepdim=True) / rows).result
    b = mean - (share * a).sum(-2, keepdim=True)
    return (exact * (grad - a - b)).to(x.dtype), a[..., 0].to(x.dtype), b[..., 0, :].to(x.dtype)
