"""Runs the examples on the manual's pages. `make outputs` runs this file, to write their output into the pages.

The blocks of a page run in order, in one empty folder. A block with a `title` is a file to save there. A `text` block
shows what the block before it printed, and a picture is a file that the page's code saved.
"""

import contextlib
import io
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r'^```(?P<language>\w*)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```$', re.S | re.M)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
DRAWN_APART = "one-round.png"  # by docs/make_picture.py
SUITE = "def test_it():\n    assert True\n"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def pictures(page):
    """The files of those that the page's own code draws."""
    shown = (page.parent / link for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text()))
    return [path for path in shown if path.name != DRAWN_APART]


def _succeed(*line):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr


def run_line(line):
    """Run a shell line. Installs and make's targets are `.ci/run`'s job, so those are only checked to be valid."""
    from torchpandora.cli import main

    program, *arguments = shlex.split(line, comments=True)
    if program == "torchpandora":
        assert main(arguments) == 0, line
    elif program == "torchrun":
        _succeed(sys.executable, "-m", "torch.distributed.run", *arguments)
    elif program == "pytest":
        Path("test_yours.py").write_text(SUITE)
        _succeed(sys.executable, "-m", "pytest", *arguments)
    elif program == "make":
        _succeed("make", "--dry-run", "-C", ROOT, *arguments)
    elif program == "pip":
        with contextlib.chdir(ROOT):
            _succeed(sys.executable, "-m", "pip", *arguments, "--help")
    else:
        raise ValueError(f"the tests do not know how to run: {line}")


def run_block(block, names):
    """What it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block["file"]:
            Path(block["file"]).write_text(block["code"])
        elif block["language"] == "python":
            exec(compile(block["code"], "<manual>", "exec"), names)
        elif block["language"] in ("sh", "yaml"):
            pattern = r"^- run: (.+)" if block["language"] == "yaml" else r"^.+"
            for line in re.findall(pattern, block["code"], re.M):
                run_line(line)
        elif block["language"] != "formula":
            raise ValueError(f"the tests do not know how to run a block of {block['language']!r}")
    return printed.getvalue()


def run_page(text, folder):
    """[(block, output)] for each `text` block, with what the block before it printed."""
    names, printed, shown = {"__name__": "__main__"}, None, []
    with contextlib.chdir(folder), mock.patch.object(sys, "path", [str(folder), *sys.path]):
        try:
            for block in BLOCK.finditer(text):
                if block["language"] == "text":
                    shown.append((block, printed))
                else:
                    printed = run_block(block, names)
        finally:
            for saved in Path().glob("*.py"):
                sys.modules.pop(saved.stem, None)
    return shown


def agree(shown, printed):
    """The words must be the same. Numbers may differ by 3%, or by 2 in their last decimal.

    Another processor rounds differently, and a learner's path can part where that decides a tie.
    """

    def close(one, other):
        decimals = len(one.partition(".")[2])
        return math.isclose(float(one), float(other), rel_tol=0.03, abs_tol=2.01 / 10**decimals if decimals else 0)

    words = [NUMBER.sub(" # ", text).split() for text in (shown, printed)]
    return words[0] == words[1] and all(map(close, NUMBER.findall(shown), NUMBER.findall(printed)))


def refresh(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        for block, printed in reversed(run_page(text, folder)):
            text = text[: block.start("code")] + printed + text[block.end("code") :]
        for picture in pictures(page):
            shutil.copy(Path(folder, picture.name), picture)
    page.write_text(text)


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(name_of(chosen))
        refresh(chosen)
