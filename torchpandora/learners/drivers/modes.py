"""Keeping a learner out of the caller's torch modes."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_Out = TypeVar("_Out")


def _without_inference(method: Callable[..., _Out], args: Any, kwargs: Any) -> _Out:
    if not torch.is_inference_mode_enabled():
        return method(*args, **kwargs)
    with torch.inference_mode(False), torch.no_grad():
        return method(*args, **kwargs)


_uncompiled = torch._disable_dynamo(_without_inference)


def eagerly(method: Callable[_P, _Out]) -> Callable[_P, _Out]:
    """Run it outside `torch.compile` and `inference_mode`.

    The compiler cannot trace the kernels' launches, and state made in inference mode could never be updated again.
    """

    @functools.wraps(method)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _Out:
        # Importing the compiler takes a second, and until someone has, nothing is being compiled.
        run = _uncompiled if "torch._dynamo" in sys.modules else _without_inference
        return run(method, args, kwargs)

    return call
