"""`torchpandora run`."""

from typing import Any

from .inputs import Inputs, as_inputs, check_outputs, read_table
from .terminal import progress_bar, say, say_json, say_table


def solvable_problem(args: Any, inputs: Inputs, replicas: int) -> Any:
    from ..simulation.problem import Problem

    problem = Problem.of(inputs.data, replicas, args.shuffle, args.seed or 0)
    if not any(bool(constraint.price(values).isfinite().any()) for values, constraint, _ in inputs.data.pieces()):
        raise ValueError(
            f"no round has a feasible selection of {problem.constraint.rank} finite values, "
            "so there is nothing to learn"
        )
    return problem


def answer_for(args: Any, inputs: Inputs, options: Any, result: Any, random: Any) -> tuple[dict[str, Any], Any, Any]:
    """What `--json` prints, the terms to say it in, and the recommendation."""
    from ..report.answer import describe_run
    from ..report.plan import Terms
    from ..simulation.recommendation import recommend

    data, terms = inputs.data, Terms.of(inputs.data.constraint, inputs.cover, args.best_possible)
    distinct = data.repeated(inputs.rounds) if data.source.shape[-2] > inputs.rounds else data
    found = recommend(distinct, result, options, args.backend, terms.top)
    found = found._replace(pattern="sorted") if inputs.sorted_by_box else found
    return describe_run(result, inputs.names, inputs.how_read, str(options.policy), random, terms, found), terms, found


def print_answer(answer: dict[str, Any], terms: Any) -> None:
    from ..report.answer import cost_table, plan_ending, plan_table, remarks

    say(f"Try these first. {terms.heading()}")
    say_table(plan_table(answer, terms), "  ")
    say(plan_ending(answer))
    say()
    say("Mean cost of a round:")
    say_table(cost_table(answer), "  ")
    say()
    for line in remarks(answer):
        say(line)
    say(f"Played {answer['rounds']:,} rounds on the {answer['backend']} back end.")


def main(args: Any) -> None:
    check_outputs(args)
    if args.export:
        from ..io.export import check_suffix

        check_suffix(args.export)
    if args.resume:
        from .resume import resumed
    learner, inputs = resumed(args) if args.resume else (None, as_inputs(args, read_table(args)))

    from ..learners.learner import Learner
    from ..learners.options import Options
    from ..report.plan import write_plan
    from ..simulation.comparison import rank
    from ..simulation.result import beside
    from ..simulation.run import Run, play_problem

    replicas = len(learner.keys) if learner else 1 if args.replicas is None else args.replicas
    problem = solvable_problem(args, inputs, replicas)
    if args.save and learner is None:
        # A learner that may go on has no horizon, unless its step size needs one.
        given: dict[str, Any] = inputs.options | {"horizon": problem.rounds if args.step_size == "paper" else None}
        given |= {"dtype": problem.source.dtype, "device": problem.source.device, "backend": args.backend}
        learner = Learner(
            inputs.names, select=problem.largest.matroid, batch_shape=(replicas,) * (replicas > 1), **given
        )
        learner.strategy.keys = problem.group(0, replicas).keys
    options = learner.strategy.options if learner else Options(horizon=problem.rounds, **inputs.options)
    with progress_bar(args.progress) as progress:
        run = Run(args.backend, trace=bool(args.export), progress=progress)
        result = play_problem(problem, options, run, learner.strategy if learner else None)
    if learner and args.save:
        learner.meaning = inputs.meaning
        learner.save(args.save)
    if args.export:
        result.export(args.export, inputs.names)

    results = {str(options.policy): result}
    for rival in ("random", "greedy", "weitzman") if args.report else ("random",):
        plain = Options(policy=rival, opening_cost=options.opening_cost, slots=options.slots)
        results[rival] = results.get(rival) or beside(
            play_problem(problem.for_policy(rival), plain, Run(args.backend)), result
        )
    answer, terms, found = answer_for(args, inputs, options, result, results["random"])
    if args.plan:
        write_plan(args.plan, answer["recommended"]["order"], answer["recommended"]["limits"], terms)
    if args.names:
        for name in answer["recommended"]["order"]:
            say(name)
    elif args.json:
        say_json(answer)
    else:
        print_answer(answer, terms)
    if args.report:
        from ..report.page import write_run_page

        write_run_page(args.report, inputs.title, answer, terms, found, inputs.names, rank(results))
