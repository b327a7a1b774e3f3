"""Bad plans from a user's code. They are noted on the device, and reported when the host next waits for it anyway."""

from torch import Tensor

from . import host

_NEVER = 2**62


class Faults:
    def __init__(self) -> None:
        self._first: dict[str, Tensor] = {}  # for each fault, the first round at which each instance had it

    def note(self, fault: str, where: Tensor, start: int) -> None:
        """`where` is [instances, rounds], from the round `start`."""
        first = (where.byte().argmax(1) + start).where(where.any(1), _NEVER)
        self._first[fault] = first.minimum(self._first.get(fault, first))

    def report(self, first_instance: int) -> None:
        """Raise if there was one. The instances are numbered from this one."""
        for fault, rounds in self._first.items():
            if host.pending(rounds < _NEVER):
                t, instance = int(rounds.min()) + 1, first_instance + int(rounds.argmin())
                raise ValueError(f"{fault}, in round {t} (counted from 1) of instance {instance}")
