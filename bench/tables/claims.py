"""The README's headline figures, and the measured side of the guarantees."""

from .costs import SETTINGS
from .numbers import number, ratio, span


def headlines(found):
    long, short = found.every("values_to_regret_curves_against_pot"), found.every("round_against_pot")
    every_round, alike = (span(own[key] for own in long) for key in ("speedup", "like_for_like"))
    brief = span(own["auto_like_for_like"] for own in short)
    gpu = [found("speed_of_the_device", f"{n}-auto", "cuda")["rounds_a_second"] / 1e6 for n in (8, 128)]
    named = max(own["ratio"] for name in ("auto_on_files", "auto_on_streams") for own in found.every(name))
    worst_short = max(own["worst"] for own in found.rows("short_files"))
    corpus = [found("the_corpus_over_the_best_plain_rule", setting) for setting in SETTINGS]
    means, worst = span((own["geometric_mean"] for own in corpus), ratio), ratio(max(own["worst"] for own in corpus))

    yield "what", "the default policy"
    yield (
        "Speed on a CPU, for 16 to 128 boxes",
        f"From values to regret, 2,000 generated rounds run {every_round} times as fast as the projections alone do in "
        f"POT, an optimal-transport library. If POT gets our short cuts too, that is {alike} times, and {brief} for "
        "200 rounds.",
    )
    yield (
        "Speed on a GPU, for 8,192 instances",
        f"It plays {number(gpu[0])} million generated rounds a second with 8 boxes, and {number(gpu[1])} million "
        "with 128.",
    )
    yield (
        "Cost, when all boxes cost the same",
        f"On five public data sets and every generated stream, it pays at most {named - 1:.1%} more than the best of "
        f"the other built-in policies. On short files that can reach {worst_short - 1:.1%}. It is tuned on this data.",
    )
    yield (
        "Cost, on solvers' runtimes",
        f"On ten public sets it pays {means} times what the best plain rule for each set does, on average, "
        f"depending on feedback and features. The worst case is {worst} times. It is tuned on this data.",
    )


def guarantees(found):
    def rounding(case):
        return ratio(found("worst_ratio_of_a_rounding", case)["ratio"])

    def with_costs(case):
        return ratio(found("worst_ratio_with_costs_that_differ_by_1000_times", case)["ratio"])

    def rules(key):
        cases = (found("worst_ratio_of_the_papers_selection_rules", kind) for kind in ("one", "k", "graphic"))
        return "; ".join(ratio(own[key]) for own in cases) + " (7 boxes)"

    study = {own["data"]: ratio(own["measured"]) for own in found.rows("the_bundled_study")}
    ski_rental = f"{found('worst_ratio_of_ski_rental')['ratio']:.3f}, as an integral over its draw"
    poisson, paper, kernel = (f'`policy="{name}"`' for name in ("poisson", "paper", "kernel"))

    yield "result", "where", "what holds", "measured"
    regret = "relaxed regret ≤ n ln n / (ηT) + η n³ / 2 for one box, which is O(1/√T)"
    yield "FTRL (Algorithm 1)", '`feedback="full"`', regret, f"exponent {study['full-information rate']}"
    regret = "relaxed regret plus the cost of exploring is O(T^(−1/3))"
    yield "exploring once in each interval", '`feedback="bandit"`', regret, f"exponent {study['bandit rate']}"
    yield "ski rental", '`stopping="ski-rental"`', "e/(e−1) = 1.582 times the scenario-aware cost", ski_rental
    yield "rounding for one box", paper, "a factor of 9.22", rounding("paper-one-box")
    yield "rounding for set cover", paper, "4", rounding("paper-set-cover")
    yield "rounding for k boxes", paper, "123.25 e/(e−1)", f"{rounding('paper-k')} (3 of 24 boxes)"
    yield "rounding for a matroid", paper, "O(log k)", f"{rounding('paper-matroid')} (3 of 24 boxes)"
    name = "their selection rules, for one box; k; a matroid"
    yield name, "`reference.selection_cost`", "3 + 2√2; 123.25; O(log k)", rules("partially_adaptive")
    name = "the non-adaptive roundings, for the same"
    yield name, "`reference.set_selection_cost`", "1; 3 + 2√2; O(log k)", rules("non_adaptive")
    holds = "those factors times e/(e−1), and exploring adds n/√T a round"
    yield "explore and exploit", '`against="non-adaptive"`', holds, f"{study['non-adaptive']} times the best set"
    holds = "4 for one box, which is the best possible unless P = NP"
    yield "Poisson rounding with the balanced stop", poisson, holds, rounding("poisson")
    yield "the same with slots", "above 32 boxes", "4.5", f"{rounding('poisson-slots')} (256 boxes)"
    measured = f"{with_costs('poisson-1')} (costs that differ by 1,000 times)"
    yield "the same with unequal costs", "`opening_cost`", "4.5, [if no box is free](#unequal-costs)", measured
    measured = f"{with_costs('paper-1')}; {with_costs('paper-3')} for 3 boxes"
    yield "the paper's rounding with unequal costs", paper, "nothing is claimed", measured
    measured = f"{rounding('kernel-k')} for 3 boxes; {rounding('kernel-k-slots')} with slots"
    yield "kernel rounding", kernel, "4.642 for k boxes in set cover, and nothing with values", measured
