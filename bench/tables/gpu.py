"""Timings on a real GPU, and counts from the simulator."""

from .numbers import number, times

SIZES = 8, 16, 32, 128
CASES = {"auto": "`auto`", "poisson": "`poisson`", "select=3": "`auto`, for 3 boxes", "bandit": "`auto`, bandit"}
BOXES = [f"{n} boxes" for n in SIZES]


def gpu_speed(found):
    def cell(own):
        return f"{number(own['rounds_a_second'] / 1e6)} ({times(own['over_torch_there'])})"

    yield "policy", *BOXES
    for case, name in CASES.items():
        yield name, *(cell(found("speed_of_the_device", f"{n}-{case}", "cuda")) for n in SIZES)


def launches(found):
    extras = "plain", "varying costs, absences and advice", "varying costs and 32 features"
    yield "policy", "launches", *(f"with {own}" for own in extras[1:]), "waits, at most", "instances at once"
    for case, name in CASES.items():
        runs = [found("per_round_with_32_boxes_and_4096_rounds", f"{case}-{own}") for own in extras]
        at_once = f"{found('instances_at_once_in_40_gb', case)['instances']:,}"
        yield name, *(number(own["launches"]) for own in runs), number(max(own["waits"] for own in runs), 1), at_once


def launches_of_hindsight(found):
    yield "problem", "launches", "waits", "the most by which a bound differs from the CPU's"
    for case, name in {"values": "one box", "cover": "set cover", "select=3": "three boxes"}.items():
        own = found("both_bounds_with_300_rounds", case)
        off = max(own["upper_off_the_cpus"], own["lower_off_the_cpus"])
        yield name, f"{own['launches']:,}", own["waits"], f"{off:.2%}"


def warp_instructions(found):
    auto, poisson = (
        [found("warp_instructions_and_sectors_for_an_instance_and_round", f"{policy}-{n}") for n in SIZES]
        for policy in ("auto", "poisson")
    )
    lines = {
        "`ftrl`, with its roundings": (auto, ["ftrl"]),
        **{f"`{kernel}`": (auto, [kernel]) for kernel in ("greedy", "weitzman", "recency", "stops")},
        "`play`, which also scores the candidates": (auto, ["play"]),
        "`mix`, `survey` and `remember`": (auto, ["mix", "survey", "remember"]),
        "**all of `auto`**": (auto, ["instructions"]),
        "its sectors": (auto, ["sectors"]),
        "**all of `poisson`**": (poisson, ["instructions"]),
        "its own sectors": (poisson, ["sectors"]),
    }
    yield "kernel", *BOXES
    for name, (runs, keys) in lines.items():
        yield name, *(f"{sum(own[key] for key in keys):,}" for own in runs)


def warp_instructions_of_samples(found):
    jobs = {
        "expected_cost": "`expected_cost`",
        "its gradient": "the same with its gradient",
        "poisson": "`simulate` with `poisson`, which also finds the scenario-aware cost",
        "auto": "`simulate` with `auto`",
        "select=3": "the same for 3 boxes",
    }
    yield "job", "a sample, on values", "on set cover", "the most that one program runs for a round"
    for case, job in jobs.items():
        runs = [found("warp_instructions_of_4096_samples_of_16_boxes", f"{case}-{cover}") for cover in (False, True)]
        longest = max(own["most_of_a_program_in_a_round"] for own in runs)
        yield job, *(round(own["a_sample"]) for own in runs), f"{longest:,}"
