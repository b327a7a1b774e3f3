"""Compile every kernel for a GPU that need not be present, and report what each uses.

python -m torchpandora_kernels.cuda.ahead_of_time [most boxes] [fp32 or fp64] [architectures, such as sm_90]
"""

import inspect
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ..constants import DRAWN, PHASED, POISSON
from .learners import (
    ftrl,
    greedy,
    hedge,
    histogram,
    history,
    hit_rates,
    learned_stop,
    neighbourhood,
    recency,
    spending,
    weighted_greedy,
    weitzman,
)
from .offline import assignment, enumeration, levels, local_search
from .problem import stretch
from .projection import solver, sweeps
from .relaxations import dispatch as relaxations
from .rounding import dispatch as rounding
from .sampling import poisson
from .simulation import streams
from .stopping import play
from .support import kinds
from .support.launch import Shape, group_shape, lanes_shape, matrix_shape, row_shape, tile_shape

ARCHITECTURES = (80, 90, 100, 120)
_POINTERS = {kinds.Doubles: "*fp64", kinds.Ints: "*i32", kinds.Longs: "*i64", kinds.Bytes: "*i8"}
_BY_ROW = (
    *(hit_rates.draw_kernel, hit_rates.count_kernel, weighted_greedy.weighted_kernel, spending.spending_kernel),
    *(histogram.values_kernel, histogram.indices_kernel, histogram.anchor_kernel),
    *(hit_rates.ranking_kernel, hit_rates.forget_kernel),
)


def specialisations(largest: int) -> Iterator[tuple[Any, Shape]]:
    """Those that the default slots lead to, for up to this many boxes."""
    sizes = [n for n in (8, 16, 32, 64, 128, 256, 512, 1024) if n <= largest]
    yield from ((solver.project_kernel, matrix_shape(n, n)) for n in sizes[1:] if n <= 128)
    for many in (False, True):
        for n in sizes[1:7] if many else sizes:
            yield ftrl.ftrl_kernel, ftrl.shape_for(n, min(n, 32), many)
        for n in sizes:
            yield stretch.survey_kernel, group_shape(n, many)
            yield learned_stop.stops_kernel, learned_stop.shape_for(n, many)
        for ski, scoring in (False, False), (True, False), (False, True):
            yield play.play_kernel, lanes_shape(many, ski, scoring)
        for slots in sizes[1:3]:
            for even, scores in itertools.product((False, True), repeat=2):
                yield poisson.sample_kernel, lanes_shape(many, even, scores, slots)
    for n in sizes:
        yield recency.recency_kernel, group_shape(n)
        yield from ((entry, tile_shape(n)) for entry in (greedy.greedy_kernel, weitzman.weitzman_kernel))
    yield from ((hedge.mix_kernel, group_shape(candidates)) for candidates in (8, 16))
    sizes = sizes[1:7]
    for slots in sizes[:2]:
        yield from ((rounding.round_kernel, lanes_shape(kind, slots)) for kind in (POISSON, DRAWN, PHASED))
    for n in sizes:
        yield rounding.cumulative_kernel, row_shape(n)._replace(sizes=(min(n, 32), *row_shape(n).sizes))
    yield from ((entry, lanes_shape()) for entry in (hedge.pick_kernel, learned_stop.trying_kernel))
    yield history.remember_kernel, history.SHAPE
    yield stretch.keys_kernel, stretch.KEYS
    yield neighbourhood.distances_kernel, neighbourhood.SHAPE
    yield from ((sweeps.normalise_kernel, shape) for shape in sweeps.SHAPES)
    yield streams.generate_kernel, streams.SHAPE
    yield from ((relaxations.relax_kernel, matrix_shape(n, min(n, 32))) for n in sizes)
    for entry in (local_search.score_kernel, local_search.improve_kernel):
        yield from ((entry, shape) for shape in local_search.SHAPES)
    yield from ((entry, levels.SHAPE) for entry in (levels.move_kernel, levels.gains_kernel))
    yield from ((assignment.assignment_kernel, shape) for shape in assignment.SHAPES)
    yield from ((entry, enumeration.SHAPE) for entry in (enumeration.orders_kernel, enumeration.chain_kernel))
    yield from ((entry, shape) for entry in _BY_ROW for shape in sorted({row_shape(n) for n in sizes}))


def compiled_for(entry: Any, real: str, shape: Shape, architecture: int) -> Any:
    annotations = {name: p.annotation for name, p in inspect.signature(entry.fn).parameters.items()}
    fixed = [name for name, kind in annotations.items() if kind is tl.constexpr]
    signature = {
        name: "constexpr"
        if name in fixed
        else kind.mangle()
        if isinstance(kind, tl.dtype)
        else _POINTERS.get(kind, f"*{real}")
        for name, kind in annotations.items()
    }
    aligned = {(i,): [["tt.divisibility", 16]] for i, kind in enumerate(annotations.values()) if kind is kinds.Scratch}
    source = ASTSource(entry, signature, dict(zip(fixed, shape.sizes, strict=True)), aligned)
    return triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=shape.options)


def _ptxas(architecture: int) -> str:
    """Triton 3.5 has one for every GPU. Later releases have another for Blackwell."""
    tools = triton.knobs.nvidia
    return str(getattr(tools, "ptxas_blackwell" if architecture >= 100 else "ptxas", tools.ptxas).path)


def resources(compiled: Any, architecture: int) -> tuple[int, int, int]:
    """Registers a thread, bytes of spill stores, and bytes of shared memory."""
    ptx = compiled.asm["ptx"]
    if re.search(r"mma|tf32", ptx):
        raise RuntimeError(f"{compiled.name} uses tensor cores, whose precision TF32 would change")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [
            _ptxas(architecture),
            "-v",
            "--gpu-name",
            re.findall(r"\.target (\w+)", ptx)[0],
            "kernel.ptx",
        ]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spills = (
        int(re.findall(pattern, log)[0]) for pattern in (r"(\d+) registers", r"(\d+) bytes spill stores")
    )
    return registers, spills, compiled.metadata.shared


def main(largest: int, types: list[str], architectures: tuple[int, ...] = ARCHITECTURES) -> None:
    print(
        "| kernel | type | variant | warps |" + "".join(f" sm_{a}: registers, spills, shared |" for a in architectures)
    )
    print("|---" * (4 + len(architectures)) + "|")
    for real in types:
        for entry, shape in specialisations(largest):
            used = (", ".join(map(str, resources(compiled_for(entry, real, shape, a), a))) for a in architectures)
            variant = " ".join(map(str, shape.sizes))
            print(f"| {entry.__name__.removesuffix('_kernel')} | {real} | {variant} | {shape.warps} |", end=" ")
            print(f"{' | '.join(used)} |", flush=True)


if __name__ == "__main__":
    named = tuple(int(word.removeprefix("sm_")) for word in sys.argv[2:] if word.startswith("sm_"))
    reals = [word for word in sys.argv[2:] if not word.startswith("sm_")]
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1024, reals or ["fp32", "fp64"], named or ARCHITECTURES)
