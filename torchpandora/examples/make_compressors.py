"""Makes compressors.csv: the bytes that 30 standard-library compressor settings need for blocks of varied files.

    python make_compressors.py [FOLDER] > compressors.csv
    python make_compressors.py --costs [FOLDER] > compressor_costs.csv

The blocks come from the files under FOLDER, by default Python's own library and its test data. The shipped
table was measured on CPython 3.11.7; it holds sizes only, and none of the files' contents. A setting's
cost is its median time on a block, at one byte for MICROSECONDS.
"""

import bz2
import collections
import csv
import functools
import lzma
import random
import statistics
import sys
import sysconfig
import timeit
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

BLOCK, BLOCKS, MICROSECONDS = 2048, 2000, 25
Compressor = Callable[[bytes], bytes]


def _deflate(level: int, strategy: int = zlib.Z_DEFAULT_STRATEGY, memory: int = 8) -> Compressor:
    def compress(block: bytes) -> bytes:
        stream = zlib.compressobj(level, zlib.DEFLATED, -15, memory, strategy)
        return stream.compress(block) + stream.flush()

    return compress


def _lzma(lc: int, lp: int, pb: int, *before: dict[str, int]) -> Compressor:
    chain = [*before, {"id": lzma.FILTER_LZMA2, "dict_size": 4096, "lc": lc, "lp": lp, "pb": pb}]
    return lambda block: lzma.compress(block, lzma.FORMAT_RAW, filters=chain)


def settings() -> dict[str, Compressor]:
    found: dict[str, Compressor] = {"stored": bytes, "bzip2": bz2.compress}
    found |= {f"deflate level {level}": _deflate(level) for level in (1, 2, 3, 4, 6, 9)}
    found |= {f"deflate memory {memory}": _deflate(9, memory=memory) for memory in (1, 2, 3)}
    strategies = {
        "filtered": zlib.Z_FILTERED,
        "Huffman only": zlib.Z_HUFFMAN_ONLY,
        "RLE": zlib.Z_RLE,
        "fixed": zlib.Z_FIXED,
    }
    found |= {f"deflate {name}": _deflate(9, strategy) for name, strategy in strategies.items()}
    for lc, lp, pb in (
        (0, 0, 0),
        (1, 0, 0),
        (2, 0, 0),
        (4, 0, 0),
        (3, 0, 2),
        (0, 1, 1),
        (0, 2, 2),
        (0, 3, 3),
    ):
        found[f"lzma lc{lc} lp{lp} pb{pb}"] = _lzma(lc, lp, pb)
    found |= {f"lzma delta {d}": _lzma(0, 0, 0, {"id": lzma.FILTER_DELTA, "dist": d}) for d in (1, 2, 3, 4, 8, 24)}
    return found | {"lzma x86": _lzma(0, 0, 0, {"id": lzma.FILTER_X86})}


def blocks(folder: Path) -> Iterator[tuple[str, bytes]]:
    """A kind of file is drawn by the square root of its number of blocks, so that no kind swamps the rest."""
    kinds: dict[str, list[tuple[Path, int]]] = collections.defaultdict(list)
    for path in sorted(folder.rglob("*.*")):
        if path.is_file() and "site-packages" not in path.parts:
            kinds[path.suffix.lstrip(".")] += [(path, at) for at in range(0, path.stat().st_size - BLOCK + 1, BLOCK)]
    rng, names = random.Random(0), sorted(kinds)
    for kind in rng.choices(names, [min(len(kinds[name]), 2000) ** 0.5 for name in names], k=BLOCKS):
        path, at = rng.choice(kinds[kind])
        with open(path, "rb") as file:
            file.seek(at)
            yield kind, file.read(BLOCK)


def main() -> None:
    compressors, out = settings(), csv.writer(sys.stdout, lineterminator="\n")
    paths = [argument for argument in sys.argv[1:] if argument != "--costs"]
    folder = Path(paths[0] if paths else sysconfig.get_path("stdlib"))
    if "--costs" in sys.argv:
        some = [block for _, block in blocks(folder)][:200]
        out.writerow(["setting", "cost"])
        for name, compress in compressors.items():
            seconds = statistics.median(min(timeit.repeat(functools.partial(compress, b), number=1)) for b in some)
            out.writerow([name, f"{1e6 * seconds / MICROSECONDS:.2f}"])
        return
    out.writerow(["block", *compressors])
    for index, (kind, block) in enumerate(blocks(folder)):
        out.writerow([f"{kind}-{index}", *(len(compress(block)) for compress in compressors.values())])


if __name__ == "__main__":
    main()
