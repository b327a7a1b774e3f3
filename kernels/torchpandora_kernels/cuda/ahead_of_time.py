"""Compile every kernel for a GPU that need not be present, and report what each uses.

python -m torchpandora_kernels.cuda.ahead_of_time [largest block] [fp32 or fp64]
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from . import tiled
from .launch import BLOCKS, options_for
from .projection import project_kernel
from .rounds import rounds_kernel

ARCHITECTURES = (80, 90)
_TYPES = {"keys": "*i64", "sweeps": "*i64", "order": "*i32", "cumulative": "*i32"}
_TYPES |= {"start": "i64", "tol": "fp32", "boost": "fp64"}
_TYPES |= dict.fromkeys(("n", "rounds", "plays", "plans", "by_mass", "keep_x", "budget"), "i32")


def specialisations(largest: int, types: list[str]) -> Iterator[tuple[Any, str, dict[str, Any], int]]:
    """(kernel, float type, compile-time arguments, block)."""
    for real in types:
        for kernel in (project_kernel, rounds_kernel):
            yield from ((kernel, real, {"BLOCK": b}, b) for b in BLOCKS if b <= largest)
        for columns in (False, True):
            yield (
                tiled.normalise_kernel,
                real,
                {"COLUMNS": columns, "LINES": tiled.LINES, "SPAN": tiled.SPAN},
                tiled.SPAN,
            )


def resources(kernel: Any, real: str, constants: dict[str, Any], block: int, architecture: int) -> tuple[int, int, int]:
    """Registers a thread, bytes of spill stores, and bytes of shared memory."""
    signature = {name: "constexpr" if name in constants else _TYPES.get(name, f"*{real}") for name in kernel.arg_names}
    aligned = {(i,): [["tt.divisibility", 16]] for i, kind in enumerate(signature.values()) if kind.startswith("*")}
    target = GPUTarget("cuda", architecture, 32)
    compiled = triton.compile(
        ASTSource(kernel, signature, constants, aligned), target=target, options=options_for(block)
    )
    ptx = compiled.asm["ptx"]
    if re.search(r"mma|tf32", ptx):
        raise RuntimeError(f"{kernel.__name__} uses tensor cores, whose precision TF32 would change")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [
            get_ptxas(architecture).path,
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


def main(largest: int, types: list[str]) -> None:
    print(
        "| kernel | type | variant | warps |" + "".join(f" sm_{a}: registers, spills, shared |" for a in ARCHITECTURES)
    )
    print("|---" * (4 + len(ARCHITECTURES)) + "|")
    for kernel, real, constants, block in specialisations(largest, types):
        variant = constants.get("BLOCK") or ("columns" if constants["COLUMNS"] else "rows")
        used = (", ".join(map(str, resources(kernel, real, constants, block, a))) for a in ARCHITECTURES)
        print(
            f"| {kernel.__name__.removesuffix('_kernel')} | {real} | {variant} | {options_for(block)['num_warps']} |",
            f"{' | '.join(used)} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else BLOCKS[-1], sys.argv[2:] or ["fp32", "fp64"])
