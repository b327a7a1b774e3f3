"""What the default policy pays, beside every named policy. Costs are in units of the opening cost."""

import pytest
from inputs import FILES, STREAMS, everything, stream_id

import torchpandora as tp

RANDOMISED = ("auto", "poisson", "paper", "kernel", "random", "online-greedy")
POLICIES = [policy for policy in tp.POLICIES if policy not in ("neighbours", "advice")]


def mean_cost(values, opening_cost=1, seeds=8, **options):
    return (
        float(tp.simulate(values, opening_cost=opening_cost, replicas=seeds, **options).mean_cost.mean()) / opening_cost
    )


def against_named(benchmark, row, values, opening_cost, select, seeds):
    def run():
        runs = {policy: seeds if policy in RANDOMISED else 1 for policy in POLICIES}
        return {
            policy: mean_cost(values, opening_cost, count, policy=policy, select=select)
            for policy, count in runs.items()
        }

    costs = benchmark.pedantic(run)
    best = min(POLICIES[1:], key=costs.get)
    row(
        auto=costs["auto"],
        ratio=costs["auto"] / costs[best],
        best=best,
        its_cost=costs[best],
        poisson=costs["poisson"],
        paper=costs["paper"],
    )
    assert costs["auto"] <= 1.015 * costs[best]


@pytest.mark.parametrize("select", [1, 3])
@pytest.mark.parametrize("name", FILES)
def test_auto_on_files(benchmark, row, data, name, select):
    opening_cost, options = FILES[name]
    against_named(benchmark, row, tp.read(data / name, **options), opening_cost, select, 8)


@pytest.mark.parametrize("select", [1, 3])
@pytest.mark.parametrize(("name", "options"), STREAMS, ids=stream_id)
def test_auto_on_streams(benchmark, row, name, options, select):
    against_named(benchmark, row, getattr(tp.streams, name)(32, 2000, instances=8, **options).tensor(), 1, select, 1)


@pytest.mark.parametrize("policy", ["auto", "poisson"])
def test_slots_against_every_position(benchmark, row, data, policy):
    """The excess of slots, in percent, with its standard error over runs that share their seeds."""

    def run():
        for name, values in everything(data, 128):
            if values.shape[-1] > 32:
                replicas = None if values.ndim > 2 else 2 if values.shape[-1] > 1000 else 8
                pooled, plain = (
                    tp.simulate(values, policy=policy, slots=s, replicas=replicas).mean_cost for s in ("auto", "all")
                )
                excess = 100 * (pooled - plain) / plain.mean()
                yield name, float(excess.mean()), float(excess.std() / len(excess) ** 0.5)

    found = benchmark.pedantic(lambda: [*run()])
    for name, excess, error in found:
        row(data=name, excess=excess, error=error)
    exempt = ["adversarial plain"] if policy == "poisson" else []  # that stream is built against the slots
    assert [name for name, excess, error in found if excess > 1 + 2 * error] == exempt


@pytest.mark.parametrize("played", ["auto", "all"])
@pytest.mark.parametrize("built", ["auto", "all"])
def test_adversary_by_slots_built_and_played(benchmark, row, built, played):
    stream = tp.streams.adversarial(64, 5000, useful=16, slots=built)
    policies = "cumulative", "random", "poisson", "auto"
    row(**(costs := benchmark.pedantic(lambda: {p: mean_cost(stream, policy=p, slots=played) for p in policies})))
    assert costs["auto"] <= costs["random"]
