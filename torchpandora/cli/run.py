"""`torchpandora run`."""

import sys
from typing import Any, NamedTuple

from ..io.settings import Settings
from .devices import note_a_small_batch
from .inputs import Inputs, as_inputs, check_outputs, read_table, reading_options
from .terminal import progress_bar, say, say_json, say_table


def solvable_problem(args: Any, inputs: Inputs, replicas: int) -> Any:
    from ..simulation.problem import Problem

    problem = Problem.of(inputs.data, replicas, args.shuffle, args.seed or 0)
    note_a_small_batch(problem.source.device, replicas, problem.constraint.n)
    if not any(bool(constraint.price(values).isfinite().any()) for values, constraint, _ in inputs.data.pieces()):
        raise ValueError(
            f"no round has a feasible selection of {problem.constraint.rank} finite values, "
            "so there is nothing to learn"
        )
    return problem


class Answer(NamedTuple):
    data: dict[str, Any]  # what `--json` prints
    terms: Any  # to say it in
    recommendation: Any
    schedules: Any


def answer_for(args: Any, inputs: Inputs, options: Any, result: Any, random: Any) -> Answer:
    from ..offline.recommend.schedule import at_rounds
    from ..report.answer import describe_run
    from ..report.assumed import doubt_about_the_cost
    from ..report.plan import Terms
    from ..report.savings import describe_savings
    from ..report.schedule import Schedules
    from ..simulation.recommendation import recommend

    data, table, schedules = inputs.data, inputs.table, None
    terms = Terms.of(data.constraint, inputs.cover, args.best_possible, args.penalty)
    distinct = data.repeated(inputs.rounds) if data.source.shape[-2] > inputs.rounds else data
    found = recommend(distinct, result, options, args.backend, terms.top, table.in_time_order, args.penalty)
    found = found._replace(pattern="sorted") if table.sorted_by_box else found
    answer = describe_run(result, inputs.names, inputs.how_read, str(options.policy), random, terms, found)
    answer["warnings"] = list(table.warnings)
    assumed = data.opening_cost is None and data.extras.costs is None and options.opening_cost == 1
    if assumed and (args.penalty or not inputs.cover):
        may_be_runtimes = not (args.maximize or inputs.cover) and data.constraint.one_box
        answer["warnings"][:0] = filter(None, [doubt_about_the_cost(distinct, found, may_be_runtimes)])
    if table.waits:
        answer["saved"] = describe_savings(table.waits)
    if table.runs is not None:
        some = slice(args.rounds)
        features = None if table.features is None else table.features[some].numpy()
        schedules = Schedules(at_rounds(table.runs, some), features, table.in_time_order and found.pattern is not None)
        answer["schedule"] = schedules.describe()
    return Answer(answer, terms, found, schedules)


def print_answer(answer: dict[str, Any], terms: Any) -> None:
    from ..report.answer import wording

    words = wording(answer, terms)
    for warning in answer["warnings"]:
        say(f"Warning: {warning}.")
    say(f"Try these first. {words.heading}")
    say_table(words.steps, "  ")
    say(words.ending)
    say()
    say("Mean cost of a round:")
    say_table(words.costs, "  ")
    say()
    for line in words.remarks:
        say(line)
    say(f"Played {answer['rounds']:,} rounds on the {answer['backend']} back end.")


def write_plan_file(path: str, found: Answer, learner: Any, coming: Any) -> None:
    """The recommended plan or schedule. Given the ids and features of `coming` rounds, one for each."""
    from ..report.plan import write_plan, write_plans
    from ..report.schedule import write_schedule

    answer, terms = found.data, found.terms
    if coming is not None and found.schedules:
        found.schedules.write_each(path, *coming)
    elif coming is not None:
        rounds, features = coming
        orders, limits = (part[0] if learner.batch_shape else part for part in learner.plan(True, features=features))
        write_plans(path, rounds, orders, limits, terms)
    elif "schedule" in answer:
        write_schedule(path, answer["schedule"])
    else:
        write_plan(path, answer["recommended"]["order"], answer["recommended"]["limits"], terms)


def main(args: Any) -> None:
    check_outputs(args)
    if args.export:
        from ..io.export import check_suffix

        check_suffix(args.export)
    if args.resume:
        from .resume import resumed
    learner, inputs = resumed(args) if args.resume else (None, as_inputs(args, read_table(args)))

    from ..io.values.companions import read_new_features
    from ..learners.learner import Learner
    from ..learners.options import Options
    from ..simulation.comparison import rank
    from ..simulation.result import beside
    from ..simulation.run import Run, play_problem

    coming = None
    if args.new_features:
        coming = read_new_features(
            args.new_features, inputs.table.feature_names or [], Settings(**reading_options(args))
        )
    replicas = len(learner.keys) if learner else 1 if args.replicas is None else args.replicas
    problem = solvable_problem(args, inputs, replicas)
    if (args.save or (args.new_features and not args.schedule)) and learner is None:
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
        labels, named = learner.strategy.labels, inputs.data.feature_names
        learner.strategy.labels = labels._replace(meaning=inputs.meaning, features=labels.features or named)
        learner.save(args.save)
    if args.export:
        result.export(args.export, inputs.names)

    results = {str(options.policy): result}
    for rival in ("random", "greedy", "weitzman") if args.report else ("random",):
        plain = Options(policy=rival, opening_cost=options.opening_cost, slots=options.slots)
        results[rival] = results.get(rival) or beside(
            play_problem(problem.for_policy(rival), plain, Run(args.backend)), result
        )
    answer, terms, found, _ = whole = answer_for(args, inputs, options, result, results["random"])
    if args.plan:
        write_plan_file(args.plan, whole, learner, coming)
    if args.names:
        for warning in answer["warnings"][: len(answer["warnings"]) - len(inputs.table.warnings)]:
            say(f"Warning: {warning}.", sys.stderr)
        steps = answer.get("schedule", {}).get("steps", [])
        for name in [f"{step['solver']} for {step['limit']:.12g}" for step in steps] or answer["recommended"]["order"]:
            say(name)
    elif args.json:
        say_json(answer)
    else:
        print_answer(answer, terms)
    if args.report:
        from ..report.page import write_run_page

        write_run_page(args.report, inputs.title, answer, terms, found, inputs.names, rank(results))
