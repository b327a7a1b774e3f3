"""What the policies pay."""

from .numbers import cost, number, percent, ratio, span

FILES = {
    "groceries.csv": "groceries",
    "gzip-branches.txt": "gzip",
    "weka-accuracy.csv": "weka",
    "sat12-runtime.csv": "sat12",
    "sat11-hand-runs.arff": "sat11",
}
WITH_FEATURES = ["sat12-runtime.csv", "sat11-hand-runs.arff"]
SETTINGS = {
    "full": "full feedback",
    "features": "full, with features",
    "bandit": "bandit feedback",
    "both": "bandit, with features",
}


def public_data(found):
    yield "data", "`auto`", "the best other policy", "`poisson`", "`paper`", "`auto` against the best, for 3 boxes"
    for file, name in FILES.items():
        own, three = (found("auto_on_files", f"{file}-{k}") for k in (1, 3))
        best = f"{cost(own['its_cost'])}, `{own['best']}`"
        yield name, cost(own["auto"]), best, cost(own["poisson"]), cost(own["paper"]), percent(three["ratio"])


def other_data(found):
    streams = [own["ratio"] for own in found.every("auto_on_streams")]
    yield "data", "on average", "at worst"
    yield "every generated stream, for 1 and 3 boxes", percent(sum(streams) / len(streams)), percent(max(streams))
    for own in found.rows("short_files"):
        yield f"{own['cases']} short files of {own['rounds']} rounds", percent(own["mean"]), percent(own["worst"])


def bandit_feedback(found):
    rivals = "optimistic-weitzman", "online-greedy"
    yield "data", "`auto`", *(f"`{policy}`" for policy in (*rivals, "poisson", "random"))
    for file, name in FILES.items():
        own = found("bandit_feedback", f"{file}-False")
        own |= found("the_default_and_the_published_rivals_with_bandit_feedback", file)
        yield name, *(cost(own[policy]) for policy in ("auto", *rivals, "poisson", "random"))
    for file in WITH_FEATURES:
        own = found("bandit_feedback", f"{file}-True")
        yield f"{FILES[file]}, as set cover", cost(own["auto"]), "", "", cost(own["poisson"]), cost(own["random"])


def with_features(found):
    yield "data", "without features", "with them"
    for file in WITH_FEATURES:
        for kind, how in ("values", ""), ("cover", ", as set cover"):
            own = found("features", f"{file}-{kind}")
            yield FILES[file] + how, cost(own["without"]), cost(own["with_them"])


def regret_against_the_optimum(found):
    horizons = 250, 1000, 4000, 16_000, 64_000
    yield "stream", *(f"{horizon:,} rounds" for horizon in horizons), "exponent"
    for stream in "independent", "correlated":
        own = found("the_rate_of_regret_against_the_optimum", stream)
        yield stream, *(number(own[str(horizon)]) for horizon in horizons), ratio(own["exponent"])


def bandit_against_the_optimum(found):
    yield "values", "boxes", "`auto`", "`optimistic-weitzman`", "its exponent"
    for kind in "exponential", "uniform", "lognormal", "two-point":
        for n in 8, 32:
            own = found("cost_above_the_optimum_on_independent_boxes", f"{kind}-{n}")
            yield kind, n, number(own["auto"]), number(own["optimistic_weitzman"]), ratio(own["its_exponent"])


def reactive_adversary(found):
    keys = "greedy", "poisson", "auto", "auto_in_the_first_400_rounds", "auto_over_the_lower_bound"
    yield "boxes", "`greedy`", "`poisson`", "`auto`", "`auto` in the first 400 rounds", "`auto` over the lower bound"
    for n in 16, 64, 128:
        own = found("the_adversary_that_hides_the_useful_boxes", n)
        yield n, *(number(own[key]) for key in keys)


def prepared_adversary(found):
    policies, kinds = ("cumulative", "random", "poisson", "auto"), {"auto": "slots", "all": "every position"}
    yield "built against", "played with", *(f"`{policy}`" for policy in policies)
    for built in kinds:
        for played in kinds:
            own = found("adversary_by_slots_built_and_played", f"{built}-{played}")
            yield kinds[built], kinds[played], *(number(own[policy], 3) for policy in policies)


def ci_histories(found):
    rules = "shortest first", "failure rate", "recent failures", "greedy", "random"
    yield "history", "`auto`", *rules, "the best fixed order"
    for name in "dune", "iofrol":
        own = found("time_to_the_first_failure", f"{name}-tests.csv")
        best = f"{number(own['lower'], 3)} to {number(own['upper'], 3)}"
        yield name, *(number(own[key], 3) for key in ("auto", *rules)), best


def plugin(found):
    rivals = {
        "the_usual_order": "the usual order",
        "ff_with_the_shortest_first": "`--ff`, with the shortest tests first",
        "pytest_ranking": "pytest-ranking, with all its signals",
    }
    yield "rival", "over all three histories", "in the worst"
    for own in found.rows("time_to_the_first_failure_over_30_builds_with_planted_faults"):
        yield rivals[own["over"]], ratio(own["time_ratio"]), ratio(own["worst_history"])


def corpus(found):
    columns = [found.rows("the_corpus_over_the_best_plain_rule", setting) for setting in SETTINGS]
    yield "case", *SETTINGS.values()
    *cases, totals = zip(*columns, strict=True)
    for case in cases:
        yield case[0]["case"], *(ratio(own["ratio"]) for own in case)
    yield "**geometric mean**", *(ratio(own["geometric_mean"]) for own in totals)
    yield "**worst case**", *(ratio(own["worst"]) for own in totals)
    yield "against the one rule that is best overall", *(ratio(own["over_one_rule"]) for own in totals)


def corpus_checks(found):
    yield "check", "ratio"
    for setting, how in ("full", "without features"), ("features", "with features"):
        own = found("priors_chosen_without_a_family", setting)
        held = f"{ratio(own['held_out'])}, and at worst {ratio(own['worst_case'])}"
        yield f"against the best plain rule, with the mixture's settings chosen on the other families, {how}", held
    for feedback in "full", "bandit":
        own = span(found("a_cases_own_features_over_none", feedback).values(), ratio)
        yield f"a case's own features against none, with {feedback} feedback", own
    for feedback in "full", "bandit":
        own = found("features_that_are_noise", feedback)
        noisy = f"{ratio(own['geometric_mean'])}, and at worst {ratio(own['worst'])}"
        yield f"32 features of noise against none, with {feedback} feedback", noisy
    families = found.every("bandit_play_on_families_over_the_ridge_rule")
    for noise, how in (0, "no noise"), (0.3, "a noise of 0.3"):
        own = span((case[f"noise {noise}"] for case in families), ratio)
        yield f"bandit feedback on five generated cases with families, against the ridge rule with {how}", own


def schedules(found):
    held_out, single, virtual = found.rows("a_schedule_beside_the_best_single_solver")
    by_round = found("a_schedule_for_each_round_beside_the_single_one")
    yield "data", "what is run", "mean seconds", "solved"
    sides = {f"the schedule, of {held_out['steps']} steps": held_out, "the best single solver": single}
    for side, own in (sides | {"the virtual best": virtual}).items():
        yield "sat11", side, f"{own['mean_time']:,.0f}", f"{own['solved']:.0%}"
    sides = {"held_out": "the schedule", "by_features": "a schedule for each round, from its features"}
    for key, side in (sides | {"virtual_best": "the virtual best"}).items():
        yield "sat12, with a cutoff of 1,200 s", side, f"{by_round[key]:,.0f}", ""


def network(found):
    ratios = {own["case"]: own["ratio"] for own in found.rows("the_example_network_over_auto_on_a_held_out_quarter")}
    cases = [own for case, own in ratios.items() if "geometric mean" not in case]
    yield "geometric mean", "the range of the cases", "sat12"
    yield ratio(ratios["all, geometric mean"]), span(cases, ratio), ratio(ratios["sat12"])


def robustness(found):
    extras, change = found.every("useless_and_perfect_extras"), found("bandit_play_after_a_change")
    dear = [own for case in found.every("cost_with_one_very_dear_box_over_that_without") for own in case.values()]
    yield "`auto` with", "pays, against", "at worst"
    yield "one more box that costs 10³ to 10⁹ times the others", "not having it", percent(max(dear))
    for key, given, other in (
        ("noise_over_none", "features that are noise", "no features"),
        ("worst_advice_over_none", "the worst possible advice", "no advice"),
        ("perfect_advice_over_following_it", "perfect advice", "following it"),
    ):
        yield given, other, percent(max(own[key] for own in extras))
    for stream in "independent", "correlated", "drifting", "switching":
        own = found("bandit_over_full_feedback_on_8000_rounds", stream)["ratio"]
        yield f"bandit feedback, on 8,000 rounds of the {stream} stream", "full feedback", percent(own)
    after = "bandit feedback, 1,000 to 5,000 rounds after the best of 10 boxes has changed"
    yield after, "full feedback", percent(change["worst_instance"])


def slots(found):
    yield "policy", "the adversarial stream", "all the other data"
    for policy in "auto", "poisson":
        ratios = {own["data"]: 1 + own["excess"] / 100 for own in found.rows("slots_against_every_position", policy)}
        yield f"`{policy}`", percent(ratios.pop("adversarial plain")), span(ratios.values(), percent)


def candidates(found):
    yield "without", "on average", "at worst"
    for own in sorted(found.rows("the_most_that_a_candidate_saves", 1), key=lambda own: -own["most"]):
        yield f"`{own['candidate']}`", percent(1 + own["mean"] / 100), percent(1 + own["most"] / 100)


def intervals(found):
    yield "rounds", "the interval covers the truth", "`compare` warns", "one or the other"
    for rounds in 300, 3000:
        own = found("intervals_on_resamples_of_solvers_runtimes", rounds)
        yield f"{rounds:,}", *(f"{own[key]:.0%}" for key in ("covered", "warned", "either"))
