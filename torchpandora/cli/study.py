"""`torchpandora study`."""

import os
from pathlib import Path
from typing import Any

from ..files import write_atomically
from .devices import device_of
from .inputs import check_outputs, input_path
from .terminal import progress_bar, say, say_json, say_table


def main(args: Any) -> None:
    path = input_path(args, "paper.toml")
    if any(own and Path(own).parent.resolve() == Path(args.out).resolve() for own in (args.report, args.summary)):
        Path(args.out).mkdir(parents=True, exist_ok=True)
    if args.figures and Path(args.figures).exists() and not Path(args.figures).is_dir():
        raise ValueError(f"--figures {args.figures} is a file, not a folder")
    check_outputs(args)

    from ..report.answer import FORMAT
    from ..report.study_tables import as_latex, caveats, slopes, summary_table
    from ..studies.runner import study

    with progress_bar(args.progress) as progress:
        finished = study(path, args.out, device=device_of(args), backend=args.backend, progress=progress)
    if os.environ.get("RANK", "0") != "0":
        return
    rows = finished.summary.to_pylist()
    if args.json:
        say_json({"format": FORMAT, "summary": rows})
    else:
        say_table(summary_table(finished))
        say()
        for sentence in (*slopes(finished), *caveats(finished)):
            say(sentence)
        say(f"Regret is against the best found in hindsight; ± is half a 95% interval. Results are in {args.out}.")
    if args.summary and args.summary.lower().endswith(".tex"):
        write_atomically(args.summary, as_latex(summary_table(finished)).encode())
    elif args.summary:
        from ..io.export import write_table

        write_table(finished.summary, args.summary, {"format": FORMAT, "kind": "summary"})
    if args.figures:
        from ..report.page import write_study_figures

        write_study_figures(args.figures, finished)
    if args.report:
        from ..report.page import write_study_page

        write_study_page(args.report, Path(str(path)).name, finished)
