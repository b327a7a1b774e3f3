"""`torchpandora study`."""

import os
from pathlib import Path
from typing import Any

from .inputs import check_outputs, device_of, input_path
from .terminal import progress_bar, say, say_json, say_table


def main(args: Any) -> None:
    path = input_path(args, "paper.toml")
    if args.report and Path(args.report).parent.resolve() == Path(args.out).resolve():
        Path(args.out).mkdir(parents=True, exist_ok=True)
    check_outputs(args)

    from ..report.answer import FORMAT, study_table
    from ..studies.results import CELL
    from ..studies.runner import study

    with progress_bar(args.progress) as progress:
        finished = study(path, args.out, device=device_of(args), backend=args.backend, progress=progress)
    if os.environ.get("RANK", "0") != "0":
        return
    rows = finished.summary.to_pylist()
    if args.json:
        say_json({"format": FORMAT, "summary": rows})
    else:
        say_table(study_table(rows, CELL))
        say()
        say(f"Regret is against the best found in hindsight; ± is half a 95% interval. Results are in {args.out}.")
    if args.report:
        from ..report.page import write_study_page

        write_study_page(args.report, Path(str(path)).name, finished)
