"""Files past a limit, and what their refusals must name. `bench/` uses this too."""

import gzip
import json
import lzma
import subprocess
import sys

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))
from torchpandora.cli import main
status = main(["run", *sys.argv[1:]])
sys.exit(99 if "torch" in sys.modules else status)
"""


def huge_file(path):
    with open(path, "wb") as file:
        file.truncate(2**33)


def gzip_bomb(path):
    path.write_bytes(gzip.compress(b"0,0\n" * 2**22) * 200)


def wide_csv(path, n=100_010):
    path.write_text(",".join(f"b{j}" for j in range(n)) + "\n" + ",".join(["2"] * n))


def npy_header(path):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 30)})


def constant_parquet(path):
    with pq.ParquetWriter(path, pa.schema([(str(j), pa.null()) for j in range(201)])) as writer:
        writer.write_table(pa.table({str(j): pa.nulls(10**6) for j in range(201)}))


def far_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(path)


def one_line_of_cells(path):
    path.write_bytes(gzip.compress(b"0," * 2**22) * 20)


def one_long_line(path):
    path.write_bytes(gzip.compress(b"x" * 2**24) * 60)


def headerless_columns(path):
    path.write_text((",".join(["2"] * 10**6) + "\n") * 3)


def stray_below(path, cell="Z1048576"):
    book = openpyxl.Workbook()
    book.active["A1"], book.active[cell] = 1, 2
    book.save(path)


def stray_beside(path):
    stray_below(path, "XFD10000")


def sparse_long(path):
    path.write_text("round,box,value\n" + "".join(f"r{j},b{j % 4000},2\n" for j in range(60_000)))


def xz_bomb(path):
    path.write_bytes(lzma.compress(b"0,0\n" * 2**21, preset=0) * 140)


def zstd_bomb(path):
    path.write_bytes(pa.compress(b"0,0\n" * 2**22, "zstd", asbytes=True) * 200)


def packed_feather(path):
    column = pa.array(np.zeros(5 * 10**6))
    feather.write_feather(pa.table({str(j): column for j in range(30)}), path, "zstd", chunksize=len(column))


def deep_json(path):
    path.write_text('{"a":' * 500 + "1" + "}" * 500)


def json_that_unfolds(path):
    path.write_text(json.dumps({"note": "x" * 2**20, "runs": {f"r{j}": {"a": 1} for j in range(5000)}}))


CAUSES = {
    xz_bomb: "--max-bytes",
    zstd_bomb: "--max-bytes",
    packed_feather: "--max-bytes",
    deep_json: "nested more than 32 deep",
    json_that_unfolds: "--max-bytes",
    huge_file: "--max-bytes",
    gzip_bomb: "--max-bytes",
    wide_csv: "--max-boxes",
    npy_header: "--max-cells",
    constant_parquet: "--max-cells",
    far_cell: "--max-cells",
    sparse_long: "--max-cells",
    one_line_of_cells: "a line of over 32 MiB, with at least 16,777,216 cells",
    one_long_line: "a line of over 32 MiB;",
    headerless_columns: "--max-boxes",
    stray_below: "as far as Z1048576",
    stray_beside: "as far as XFD10000",
}


def run_capped(path):
    """The command, in a process that has 512 MiB."""
    return subprocess.run([sys.executable, "-c", CAPPED, str(path)], capture_output=True, text=True)
