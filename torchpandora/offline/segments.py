"""The benchmark of switching regret, which may take another order or set for each segment of the rounds."""

import itertools
import numbers
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..problem.sources import Windows
from .benchmarks import Benchmark
from .solution import Solution


def segment_ends(segments: Any, rounds: int) -> tuple[int, ...]:
    """The rounds at which segments end, from a count of equal ones or a list. The last round is one."""
    listed = segments.tolist() if hasattr(segments, "tolist") else segments
    if isinstance(listed, numbers.Number | str):
        if (count := whole(listed, "segments")) > rounds:
            raise ValueError(f"segments is {count}, but there are only {rounds} rounds")
        return tuple(number * rounds // count for number in range(1, count + 1))
    ends = sorted({whole(end, "each end in segments", 0) for end in listed} - {0} | {rounds})
    if ends[-1] > rounds:
        raise ValueError(f"a segment ends at round {ends[-1]}, which is past the last, {rounds}")
    return tuple(ends)


class Segmented:
    """Segments of one length are solved together, each as an instance of its own."""

    def __init__(self, whole_run: Benchmark, ends: tuple[int, ...]) -> None:
        self.instances, self.ends = len(whole_run.batch), ends
        starts: dict[int, list[int]] = {}
        for start, end in itertools.pairwise((0, *ends)):
            starts.setdefault(end - start, []).append(start)
        self.parts = [(own, length, _cut(whole_run, own, length)) for length, own in starts.items()]

    def solutions(self, playable: bool) -> dict[int, Solution]:
        """For each segment, by the round at which it ends."""
        found = {
            start + length: (part.playable if playable else part.solution).at(slice(place, None, len(starts)))
            for starts, length, part in self.parts
            for place, start in enumerate(starts)
        }
        return {end: found[end] for end in self.ends}

    @property
    def lower(self) -> Tensor:
        """[instances]: at most the mean cost of the solvable rounds, whatever each segment takes."""
        terms = []
        for *_, part in self.parts:
            solvable = part.batch.exactly().total(lambda stretch, _: stretch.usable, 24)
            bound = part.lower.minimum(part.upper).nan_to_num(0)
            terms.append(torch.stack([bound * solvable, solvable]).view(2, self.instances, -1))
        total, solvable = torch.cat(terms, -1).cumsum(-1)[..., -1]
        return total / solvable


def _cut(whole_run: Benchmark, starts: list[int], length: int) -> Benchmark:
    data = whole_run.data
    firsts = torch.tensor(starts, device=data.source.device)
    index = firsts[:, None] + torch.arange(length, device=firsts.device)
    data = data._replace(
        source=Windows(data.source, firsts, length),
        constraint=data.constraint.map(lambda k: k[:, index].flatten(0, 1)),
        extras=data.extras.map(lambda source: Windows(source, firsts, length)),
    )
    part = Benchmark(data, whole_run.against, whole_run.backend.name, whole_run.memory)
    part.crowd = whole_run.crowd * len(starts)
    return part
