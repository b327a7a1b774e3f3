"""The command's options. Nothing heavy is imported here, so `--help` answers at once."""

import argparse
from typing import Any

from .. import __version__
from ..io.settings import FORMATS, MAX_BOXES, MAX_BYTES, MAX_CELLS, REPEATS, USEFUL

_POLICIES = (
    "auto, poisson, paper, kernel, cumulative, random, greedy, weitzman, weitzman-conditional, ogd, move-to-front, "
    "optimistic-weitzman, online-greedy"
)
_SWITCH = argparse.BooleanOptionalAction


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def step_size(text: str) -> float | str:
    return text if text == "paper" else float(text)


def _reading(parser: Any) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a file, a folder, or - for standard input")
    parser.add_argument("more", nargs="*", metavar="FILE", help="more files; each one's name is then the column 'file'")
    parser.add_argument("--example", action="store_true", help="use the bundled table of compressor settings")
    add = parser.add_argument_group("the roles of the columns").add_argument
    add("--round-column", type=_names, metavar="A[,B]", help="the column, or columns, that name a row's round")
    add("--box-column", type=_names, metavar="A[,B]", help="those that name its box, in a table with a row for each")
    add("--value-column", metavar="NAME", help="the one that holds its value")
    add("--status-column", metavar="A[,B]", help="a run is infinite unless its status is a success")
    add("--expected-column", metavar="NAME", help="and unless that status is the answer in this column")
    add("--cost-column", metavar="NAME", help="the opening costs; time, for JUnit reports")
    add("--cost-columns", metavar="PATTERN", help="a wide table's columns of costs, with * for the box, as in '*_cost'")
    add("--transpose", action=_SWITCH, help="whether a table has a row for each box, and a column for each round")
    add("--format", choices=FORMATS, help="a row per round, a row per round and box, or lists of useful boxes")
    add("--columns", type=_names, metavar="A,B,...", help="the boxes to read, or a long table's ROUND,BOX,VALUE")
    add("--drop", type=_names, metavar="A,B,...", help="columns to leave out")
    add("--header", action=_SWITCH, help="whether the first row names the columns")
    add("--id-column", action=_SWITCH, help="whether the first column names the rounds")
    add = parser.add_argument_group("reading the file").add_argument
    add("--failed", type=_names, metavar="A,B,...", help="the entries, words or numbers, that mean failure")
    add("--cover", action=_SWITCH, help="read it as set cover: 1, true or finite marks a useful box")
    add("--useful", choices=USEFUL, help="with --cover, which entries mark a useful box (found when clear)")
    add("--maximize", action=_SWITCH, help="higher entries are better; needs --best-possible")
    add("--best-possible", type=float, metavar="V", help="with --maximize, a value is V minus the entry")
    add(
        "--missing",
        metavar="absent|inf|skip|NUMBER",
        help="what an empty or NA cell, or a row that is not there, means",
    )
    add("--cutoff", type=float, metavar="V", help="an entry at or above this is infinite")
    add("--penalty", type=float, metavar="V", help="what a round costs that ends with nothing; a plan may then give up")
    add("--schedule", action=_SWITCH, help="the entries are runtimes: find which solver to run, and for how long")
    add("--success", type=_names, metavar="A,B,...", help="the statuses that count (default: ok, solved and the like)")
    add("--costs", metavar="FILE", help="a table of box,cost")
    add("--features", metavar="FILE", help="a table with a row of features for each round")
    add("--advice", metavar="FILE", help="a table of your own scores for each round and box; the highest goes first")
    add("--repeats", choices=REPEATS, help="how to combine repeated measurements in a long table")
    add("--skip-bad", action="store_true", help="go on past a folder's files that cannot be read or lack the columns")
    add("--keep-summaries", action="store_true", help="keep a row or column that is the sum, mean or least of the rest")
    add("--rename-duplicates", action="store_true", help="number boxes that share a name")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="for text that is neither Unicode nor Windows-1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    for kind, limit in (("boxes", MAX_BOXES), ("cells", MAX_CELLS), ("bytes", MAX_BYTES)):
        add(
            f"--max-{kind}",
            type=float,
            default=limit,
            metavar="N",
            help=f"refuse more {kind} than this (default {limit:,})",
        )


def _playing(parser: Any, replicas: int) -> Any:
    group = parser.add_argument_group("the problem and the learner")
    add = group.add_argument
    add(
        "--opening-cost",
        type=float,
        metavar="C",
        help="the cost of opening a box, in the values' units (default 1)",
    )
    add("--select", type=int, metavar="K", help="how many boxes to select (default 1)")
    add("--matroid", metavar="FILE", help="select a basis: a table of box,part[,quota] or box,from,to")
    add(
        "--feedback",
        choices=("full", "bandit"),
        help="whether unopened values are shown afterwards (default full)",
    )
    add("--step-size", type=step_size, metavar="ETA", help="a number, or paper (default: adapts to the data)")
    add("--tol", type=float, help="of the projection (default 0.001)")
    add("--slots", choices=("auto", "all"), help="pool late positions above 32 boxes (default), or keep them all")
    add("--seed", type=int, metavar="N", help="default 0")
    add("--replicas", type=int, metavar="N", help=f"independent runs to average (default {replicas})")
    add("--shuffle", action="store_true", help="each replica takes the rounds in its own random order")
    add("--rounds", type=int, metavar="N", help="play the first N rounds; the file repeats if it is shorter")
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="default: float64 for a table; float32 for baskets, on mps, and on cuda if the numbers allow it",
    )
    return add


def _running(parser: Any) -> Any:
    add = parser.add_argument_group("running and output").add_argument
    add("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
    add("--backend", choices=("auto", "torch", "numba", "triton"), default="auto")
    add("--json", action="store_true", help="print the result as JSON")
    add("--report", metavar="OUT.html", help="write a self-contained page with plots")
    add("--progress", action=_SWITCH, help="show a progress bar (default: on a terminal)")
    return add


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchpandora",
        description="Learn what to try first, and when to stop.",
        epilog="Try: torchpandora run --example",
    )
    parser.add_argument("--version", action="version", version=f"torchpandora {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Any:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)

    run = command("run", "learn a search order from a file")
    _reading(run)
    add = _playing(run, 1)
    add("--policy", metavar="NAME", help=f"{_POLICIES}; neighbours or advice, given those; module:Class (default auto)")
    add("--against", choices=("partially-adaptive", "non-adaptive"), help="learn an order (default), or a set")
    add("--interval", type=int, metavar="N", help="with bandit feedback, explore once in N rounds")
    add(
        "--update",
        choices=("subgradient", "exact"),
        help="exact is the paper's literal FTRL, for up to 10 boxes",
    )
    add("--solver", choices=("interior", "ellipsoid"), help="for --against non-adaptive")
    add = _running(run)
    add("--plan", metavar="OUT.csv", help="write every step of the recommended plan")
    add("--new-features", metavar="FILE", help="with --features, make --plan a plan for each row of this table")
    add("--names", action="store_true", help="print only the recommended order, a name on each line")
    add("--export", metavar="OUT.csv|OUT.parquet", help="write the result of each round")
    add("--save", metavar="FILE", help="save the learner")
    add("--resume", metavar="FILE", help="go on from a saved learner, matching boxes by name")

    _reading(command("inspect", "show a file's columns, and how it would be read"))

    compare = command("compare", "rank policies on a file")
    _reading(compare)
    _playing(compare, 4)("--policies", type=_names, metavar="A,B,...", help=f"default: {_POLICIES}")
    _running(compare)

    study = command("study", "run or resume a regret study")
    study.add_argument("file", nargs="?", metavar="STUDY.toml")
    study.add_argument("--example", action="store_true", help="use the bundled study of the paper's claims")
    study.add_argument("--out", required=True, metavar="DIR", help="the folder for its results")
    add = _running(study)
    add("--figures", metavar="DIR", help="write the page's figures, as PDF and SVG")
    add("--summary", metavar="OUT.csv|OUT.tex", help="write the summary, as CSV or as a LaTeX table")
    return parser
