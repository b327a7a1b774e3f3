"""Refusing a learner whose state is not what it should be."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

_DAMAGED = "the learner is damaged: "


def require(holds: Tensor | bool, what: str) -> None:
    if not (holds.all() if isinstance(holds, Tensor) else holds):
        raise ValueError(_DAMAGED + what)


@contextlib.contextmanager
def as_damage(*also: type[Exception]) -> Iterator[None]:
    """A header or a tensor of the wrong kind can fail in any of these ways, and in those given."""
    kinds: tuple[type[Exception], ...] = (AttributeError, IndexError, OverflowError, RuntimeError, TypeError, *also)
    try:
        yield
    except KeyError as error:
        raise ValueError(f"the stored learner is incomplete: it lacks {error.args[0]}") from None
    except kinds as error:
        if isinstance(error, torch.OutOfMemoryError) or str(error).startswith(_DAMAGED):
            raise
        raise ValueError(_DAMAGED + " ".join(str(error).split())[:300]) from None
