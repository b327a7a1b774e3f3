"""`torchpandora compare`."""

import re
import warnings
from typing import Any

from .inputs import as_inputs, check_outputs, read_table
from .run import answer_for, solvable_problem
from .terminal import progress_bar, say, say_json, say_table


def main(args: Any) -> None:
    check_outputs(args)
    inputs = as_inputs(args, read_table(args))

    from ..algorithms.loading import policy_named
    from ..learners.options import Options
    from ..learners.policies import POLICIES
    from ..report.answer import describe_standings, standings_table
    from ..simulation.comparison import compare, doubts
    from ..simulation.run import Run, play_problem

    problem = solvable_problem(args, inputs, 4 if args.replicas is None else args.replicas)
    options = inputs.options | {"replicas": problem.replicas, "seed": problem.seed}
    policies = [policy_named(name, ".") for name in args.policies] if args.policies else POLICIES
    with progress_bar(args.progress) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a few rounds")  # it is said below, with the other warnings
        standings = compare(
            problem.data,
            policies,
            shuffle=args.shuffle,
            backend=args.backend,
            progress=progress,
            **options,
        )
    best, rows = standings[0], describe_standings(standings)
    if args.json or args.report:
        random = next((s.result for s in standings if s.policy == "random"), None)
        random = random or play_problem(
            problem.for_policy("random"),
            Options(policy="random", horizon=problem.rounds, **inputs.options),
            Run(args.backend),
        )
        name = re.sub(r" \(\d+\)$", "", best.policy)
        policy = next((own for own in policies if str(own) == name), name)
        answer, terms, found, _ = answer_for(
            args, inputs, Options(policy=policy, horizon=problem.rounds, **inputs.options), best.result, random
        )
        answer["warnings"] += doubts(standings)
    if args.json:
        say_json(answer | {"policies": rows})
    else:
        for warning in (*inputs.table.warnings, *doubts(standings)):
            say(f"Warning: {warning}.")
        say_table(standings_table(rows))
        say()
        say("± is half a 95% interval. The one for 'above the best' compares policies on the same rounds.")
    if args.report:
        from ..report.page import write_run_page

        write_run_page(args.report, inputs.title, answer, terms, found, inputs.names, standings)
