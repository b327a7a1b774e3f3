"""A stream that a user's function or distribution draws.

The rounds are cut into fixed tiles, and torch's generator is seeded afresh for each. So any part can be drawn again,
whatever the chunks, the batch and the horizon.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..algorithms.calling import asked_for, checked, handed, name_of
from ..backends import Backend
from ..problem import host
from ..problem.randomness import derive_one
from ..problem.sources import Source
from .optimum import Stream

_CELLS = 2**17  # of a tile
_WIDEST = 64  # instances in a tile
_borrowing = threading.RLock()


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Distributions take no generator, so torch's own is borrowed, and given back as it was."""
    others = [] if device.type == "cpu" else [device]
    with _borrowing, torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        torch.default_generator.manual_seed(seed)
        for other in others:
            torch.get_device_module(other).set_rng_state(torch.Generator(other).manual_seed(seed).get_state(), other)
        yield


def check_drawn(values: Tensor, who: str, instances: range, first_round: int) -> None:
    """Refuse NaN and negative values [instances, rounds, boxes], naming the first."""
    if host.pending(bad := ~(values >= 0)):
        instance, r, box = bad.nonzero()[0].tolist()
        place = f"box {box} in round {first_round + r + 1} (counted from 1) of instance {instances[instance]}"
        raise ValueError(f"{who} gave {float(values[instance, r, box]):g} for {place}; a value is at least 0, or inf")


class Custom(Stream):
    """See `streams.custom`. `like` has the shape, the type and the device."""

    def __init__(self, draw: Any, like: Source, key: int) -> None:
        self.shape, self.dtype, self.device = like.shape, like.dtype, like.device
        self._draw = draw
        self._key = key
        if isinstance(draw, Distribution):
            if (own := (*draw.batch_shape, *draw.event_shape)) not in ((), self.shape[-1:]):
                raise ValueError(
                    f"a distribution must draw one value, or one for each of {self.shape[-1]} boxes, not {list(own)}"
                )
        elif callable(draw):
            self._asked = asked_for(draw, ("rounds", "instances"), 1)
        else:
            raise ValueError(f"draw must be a function or a torch distribution, not {type(draw).__name__}")
        if not torch.equal(self._tile(range(1), 0), self._tile(range(1), 0)):
            raise ValueError(
                f"{name_of(draw)} does not give the same rounds twice, so hindsight would see others; take its random "
                f"numbers from torch's default generator on {self.device}, and keep no state"
            )

    def why_no_optimum(self) -> str | None:
        timed = not isinstance(self._draw, Distribution) and "rounds" in self._asked
        return f"{name_of(self._draw)} asks for the numbers of the rounds, so they may not be alike" if timed else None

    def _length(self, instances: range) -> int:
        return max(1, _CELLS // (len(instances) * self.shape[-1]))

    def _tile(self, instances: range, number: int) -> Tensor:
        length, draw = self._length(instances), self._draw
        shape = len(instances), length, self.shape[-1]
        with _seeded(derive_one(derive_one(self._key, instances.start), number) % 2**63, self.device):
            if isinstance(draw, Distribution):
                values = draw.sample(torch.Size(shape[: 3 - len(draw.batch_shape) - len(draw.event_shape)]))
            else:
                # A tile is always drawn whole. Past the end of the stream, the last numbers repeat.
                last_instance = self.shape[0] - 1 if len(self.shape) > 2 else 0
                sources = {
                    "rounds": lambda: (torch.arange(length, device=self.device) + number * length).clamp(
                        max=self.shape[-2] - 1
                    ),
                    "instances": lambda: torch.arange(instances.start, instances.stop, device=self.device).clamp(
                        max=last_instance
                    ),
                }
                like = torch.zeros(shape, dtype=self.dtype, device=self.device)
                values = draw(like, **handed(self._asked, sources, name_of(draw)))
        values = checked(values, shape, f"what {name_of(draw)} draws").to(self.device, self.dtype)
        check_drawn(values, name_of(draw), instances, number * length)
        return values

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        numbers = self.numbers(rounds).expand(len(instances), -1)
        out = torch.empty(*numbers.shape, self.shape[-1], dtype=self.dtype, device=self.device)
        # Tiles hold 1, 1, 2, 4 and so on instances, so that a small batch draws little more than it needs.
        firsts = {i // _WIDEST * _WIDEST or 1 << i.bit_length() >> 1 for i in instances.tolist()}
        for first in firsts:
            held = range(first, first + min(max(first, 1), _WIDEST))
            rows, length = host.which((instances >= held.start) & (instances < held.stop)), self._length(held)
            tiles = numbers[rows] // length
            for number in tiles.unique().tolist():
                row, column = (tiles == number).nonzero().T
                out[rows[row], column] = self._tile(held, number)[
                    instances[rows[row]] - first, numbers[rows[row], column] % length
                ]
        return out
