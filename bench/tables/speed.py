"""Time and memory on a CPU."""

from .numbers import number, span, times

STREAMS = {"planted": "planted set cover", "correlated": "correlated values"}
KINDS = {"cover": "set cover", "values": "values"}
SHORT_RUNS = [(256, 16), (64, 64), (32, 128)]


def whole_job(found):
    yield "data", "instances", "boxes", "our seconds", "POT in every round", "POT like for like"
    for stream, name in STREAMS.items():
        for instances, n in (32, 16), (16, 64), (8, 128):
            own = found("values_to_regret_curves_against_pot", f"{stream}-{instances}-{n}")
            yield name, instances, n, number(own["seconds"]), times(own["speedup"]), times(own["like_for_like"])


def short_runs(found):
    sides = {
        "auto": "`auto`, against POT in every round",
        "auto_like_for_like": "`auto`, like for like",
        "poisson_like_for_like": "`poisson`, like for like",
        "torch_like_for_like": "`poisson` in plain torch, like for like",
    }
    yield "policy and peer", "data", *(f"{instances} instances, {n} boxes" for instances, n in SHORT_RUNS)
    for key, side in sides.items():
        for kind, name in KINDS.items():
            yield side, name, *(times(found("round_against_pot", f"{m}-{n}-{kind}")[key]) for m, n in SHORT_RUNS)


def time_of_a_round(found):
    sizes = [(512, 8), (256, 16), (128, 32), (32, 128), (1, 32)]
    yield "policy", *(f"{instances} × {n} boxes" for instances, n in sizes)
    for policy in "auto", "poisson", "paper":
        yield f"`{policy}`", *(number(found("time_of_a_round", f"{m}-{n}-{policy}")["ns"]) for m, n in sizes)


def time_of_options(found):
    def over(name, key="time_ratio"):
        return span(own[key] for own in found.every(name))

    def bandit(*runs):
        cases = [f"{run}-{kind}" for run in runs for kind in KINDS]
        return span(found("bandit_against_full_feedback", case)["time_ratio"] for case in cases)

    yield "the time of", "divided by that of", "is"
    yield "bandit feedback, for 128 instances of 32 boxes", "full feedback", bandit("128-200", "128-2000")
    yield "bandit feedback, for one instance", "full feedback", bandit("1-20000")
    yield "selecting 3 of 32 boxes", "selecting one", over("three_boxes_against_one")
    yield "a graphic matroid on 21 edges", "selecting any 6", over("matroids_against_k_boxes", "graphic")
    yield "a linear matroid of 21 vectors", "selecting any 6", over("matroids_against_k_boxes", "linear")
    yield "one thread", "two threads", over("two_threads_against_one", "speedup")
    yield "generating a stream", "playing it with `poisson`", over("generating_against_playing")
    bare = over("an_algorithm_over_a_bare_torch_loop")
    yield "an `Algorithm` that sorts 32 boxes by hits, for 4,096 instances", "a bare torch loop", bare
    optimistic = over("optimistic_ftrl_over_poisson")
    yield "optimistic FTRL as an `Algorithm`, for 1,024 instances of 16 boxes", "`poisson`", optimistic
    study = found("a_study_over_its_longest_rounds")
    yield "a study of 16 seeds, two policies and three horizons", "its longest rounds", number(study["time_ratio"])
    yield "the same with a progress bar", "its longest rounds", number(study["with_a_progress_bar"])


def hindsight(found):
    cases = {
        "8-16-10000": (8, 16, "10,000", "one box"),
        "16-32-1000": (16, 32, "1,000", "one box"),
        "2-128-10000": (2, 128, "10,000", "one box"),
        "8-32-10000-cover": (8, 32, "10,000", "set cover"),
        "2-32-4000-select=3": (2, 32, "4,000", "three boxes"),
    }
    yield "instances", "boxes", "rounds", "problem", "the upper bound", "both bounds"
    for case, cells in cases.items():
        own = found("regret_over_the_rounds", case)
        yield *cells, number(own["upper"]), number(own["both_bounds"])


def hindsight_in_hard_cases(found):
    kept = found.every("the_share_of_the_lower_bound_that_is_kept")
    changes = {
        "absences_in_one_round": "most boxes are absent in one round of 1,000",
        "a_dear_box": "one more box costs a million times the others",
    }
    yield "case", "figure"
    for key, change in changes.items():
        least = min(own[key] for own in kept)
        yield f"the share of the lower bound that is kept if {change}, in the worst of 16 instances", f"{least:.1%}"
    seconds = span(own["seconds"] for own in found.every("both_bounds_for_1000_short_instances_of_set_cover"))
    yield "both bounds for 1,000 instances of set cover, with 20 boxes and 20 to 100 rounds", f"{seconds} s"


def samples(found):
    means = found.every("expected_cost_against_plain_torch")
    plays = found.every("one_plan_on_a_million_scenarios_of_32_boxes")
    yield "job", "figure"
    for policy in "poisson", "auto":
        ns = span(found("time_of_a_sample", f"{policy}-{cover}")["ns"] for cover in (False, True))
        yield f"one sample of `simulate` with `{policy}`, for 16 boxes", f"{ns} ns"
    jobs = {
        "speedup": "`expected_cost` for 16 and 64 boxes",
        "with_the_gradient": "the same with its gradient, where the peer has none",
        "sample_plans_and_play": "`sample_plans`, and then `play`",
    }
    for key, job in jobs.items():
        yield job, f"{span(own[key] for own in means)} times as fast"
    yield "`play` of one plan on a million rounds of 32 boxes", f"{span(o['speedup'] for o in plays)} times as fast"
    yield "the memory that this `play` adds", f"{span(own['memory_over_the_values'] for own in plays)} of the values'"


def projection(found):
    cases = [(1024, 16), (256, 32), (64, 64), (32, 128), (16, 256)]
    yield "matrices", "n", "the faster peer", "`sinkhorn` is faster by"
    for instances, n in cases:
        own = found("sinkhorn_against_pot_and_ott", f"{instances}-{n}")
        yield f"{instances:,}", n, own["peer"].split()[0].replace("OTT", "OTT-JAX"), times(own["speedup"])


def solvers(found):
    shares = [found("sweep_against_cache_bandwidth", n)["share_of_limit"] for n in (16, 64, 128, 256)]
    yield "job", "figure"
    yield "a sweep's share of the cache's limit, for n = 16, 64, 128 and 256", ", ".join(f"{s:.0%}" for s in shares)
    near = found("sweeps_near_a_permutation")
    sweeps = f"{number(near['sweeps'])}, against {number(near['plain_sweeps'])} for plain Sinkhorn"
    yield "sweeps a round where x is near a permutation", sweeps
    faster = number(found("sinkhorn_against_cvxpylayers")["speedup"])
    yield "`sinkhorn` against cvxpylayers, for n = 32", f"{faster} times as fast"
    for backend, job in ("auto", "`relaxed_cost` for 3 of 30 boxes, against HiGHS"), ("torch", "the same in torch"):
        yield job, f"{number(found('k_boxes_against_highs', backend)['speedup'])} times as fast"


def live_use(found):
    yield "case", "figure"
    for n, rounds in (10, 1000), (2000, 100):
        for feedback in "full", "bandit":
            ms = found("a_live_round", f"{n}-{rounds}-{feedback}")["ms"]
            yield f"a live round of {n:,} boxes with {feedback} feedback, learning included", f"{number(ms)} ms"
    first, slowest = found("first_run"), max(own["slowest_seconds"] for own in found.every("ctrl_c"))
    yield "`torchpandora run --example`, with its imports", f"{number(first['run_seconds'])} s"
    yield "what compiling adds to the first such run", f"{number(first['compile_seconds'])} s"
    yield "the longest that the command took to end after Ctrl-C", f"{number(slowest)} s"
    added = number(found("seconds_before_the_first_of_10000_tests")["added"], 1)
    yield "what the pytest plugin adds before the first of 10,000 tests, with a full history", f"{added} s"


def ten_times_the_boxes(found):
    yield "data", "job", "time", "peak memory", "memory that the run adds"
    for kind, name in ("values", "correlated values"), ("baskets", "sparse set cover"):
        for field, job in ("order", "up to the order"), ("hindsight.lower", "with hindsight"):
            own = found("ten_times_the_boxes", f"{kind}-{field}")
            yield name, job, *(times(own[key]) for key in ("time_ratio", "peak_ratio", "added_memory_ratio"))


def many_boxes(found):
    yield "boxes", "time", "peak memory", "the best fixed order pays"
    for case, boxes in ("2000-0.8", "2,000"), ("5000-0", "5,000, all equally likely"), ("20000-0.8", "20,000"):
        own = found("the_command_on_sparse_baskets", case)
        bounds = f"{number(own['lower'], 3)} to {number(own['upper'], 3)}"
        yield boxes, f"{number(own['seconds'])} s", f"{number(own['peak_mib'])} MiB", bounds


def reading(found):
    layouts = {
        "wide": "a column for each box",
        "long": "a row for each round and box",
        "shuffled long": "the same in random order, with numbered rounds",
        "shuffled long, with names": "the same with named rounds, whose names must be hashed",
    }
    yield "layout", "time, divided by that of `pandas.read_csv`"
    for case, layout in layouts.items():
        yield layout, number(found("a_million_rounds_of_30_boxes", case)["time_over_pandas"])
