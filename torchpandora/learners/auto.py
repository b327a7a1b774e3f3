"""The default policy: AdaHedge over the experts in the table below, and every constant that was tuned for it.

One candidate carries the worst-case guarantee, and the rest are heuristics that usually pay less. The constants were
chosen on the data of docs/performance.md; `bench/test_candidates.py` measures what each candidate adds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpandora_kernels.arguments import Fading

from .experts.advice import Advice
from .experts.base import Candidate, Context, Row, always
from .experts.ftrl import FTRL, FtrlTuning
from .experts.greedy import Greedy
from .experts.hit_rates import Forgetting
from .experts.linear import LinearTuning
from .experts.neighbourhood import NeighboursTuning
from .experts.neighbours import Neighbours
from .experts.rates import Rates, RatesTuning
from .experts.recency import Recency
from .experts.thompson import ThompsonSampler, ThompsonTuning
from .experts.weighted_greedy import WeightedTuning
from .experts.weitzman import Weitzman
from .feedback.exploration import Schedule, ShareOfSpending
from .hedge import HedgeTuning
from .learned_stop import StopTuning
from .renewal import Renewal

HEDGE = HedgeTuning(
    eagerness=16.0,  # times AdaHedge's rate, so that it settles on a clear leader within a short file
    handicap=1 / 4,  # a step is this share of the cost of every box: a round or two cannot unseat the favourite
    prior_power=4.8,  # and divides the prior by candidates^this, which keeps its force when losses are large
)
BANDIT_HEDGE = HEDGE._replace(
    handicap=1 / 2,  # it grows as the noise of the explored rounds does, so no prior is needed
    prior_power=0.0,
    evidence=2.0,  # the standard deviations by which those few rounds must favour another candidate
)
# Where costs vary, a few timeouts make most of the cost, and an eager mixture would jump after them.
VARYING_HEDGE = HEDGE._replace(eagerness=1.0, prior_power=2.0)
EXPLORING = 0.12  # round t adds about this times t^(−1/3) to a usual round's openings

STOP = StopTuning(
    least_slope=1 / 32,  # so the boldest is 5.7
    first_slope=2**-0.9,  # each rung from this one starts an opening behind
    straight_penalty=2.0,  # in a good order each further box is less likely to help, so a stop should curve upwards
    headroom=8.0,  # times the cost of every box. Refusing such a price wastes at most an eighth of it
    deeper=0.7,  # with bandit feedback, the chance that a trial of more patience goes one rung further
    first_epoch=16,  # a floor that rises for good is followed within 16 √t rounds
)
THINNED_STOP = STOP._replace(thinning=8)  # after a thousand rounds the leading stop seldom changes
# Each estimate of costs that vary ends a stretch. The leading experts keep their own record of costs, so few do.
COST_RENEWAL = Renewal(doublings=4, longest=4096)
BANDIT_COST_RENEWAL = Renewal(doublings=2, longest=4096)
COST_MEMORY = 4096  # of the times that a box was seen, so that a change in its cost is followed

FOLLOW = FtrlTuning(
    boost=2.0,  # times the textbook anytime step: random roundings gain from a sharper x
    thrift=0.5,  # x starts in proportion to time^(this × ln cost): cheap boxes early, dear ones late
    least_restart=1 / 8,  # of the first step size, once boxes are added, so that they can find their places
)
IN_BLOCKS = FOLLOW._replace(block=16)  # rounds for which x is held, at most. Longer ones save little more
ROUGH_GAP = (
    0.2  # to which k boxes and partitions are relaxed in blocks: it orders them as well, in a third of the steps
)
SOFT_KEEP = 0.4  # of its weight that a served round keeps: the past overstates how well a box serves
NOVELTY = 0.01  # a rarely useful box is the better bet once all the past is served
WITH_COSTS = WeightedTuning(
    keep=0.0,  # as SOFT_KEEP. On solvers' runtimes, the rounds' own costs already tell how hard they are
    rarity=0.5,  # a round weighs its useful boxes to the power of minus this: the hard ones make most of the cost
    prior=0.1,  # rounds at the usual costs, so that a box which was quick once does not seem free
    novelty=1e-3,  # a round that outlasts all the past is of a new kind, so the cheaper boxes go first
    depth=256,
)
GREEDY_REFITS = 4  # each time that the rounds double. More follow the past more closely than it deserves
WEITZMAN_REFITS = 2
EAGER = 1024  # rounds for which both refit twice as often, unless boxes are few: each round still tells much
GREEDY_DEPTH = 256  # with slots, the places that are chosen one by one, which keeps a refit linear in the boxes
WEITZMAN_DEPTH = 32  # the same; each of its places reads every value of the history
RECENT = Fading(fade=0.98, keep=0.5, depth=4)  # remembers about 50 rounds, for data that drifts
LATEST = RECENT._replace(fade=0.9)  # and about 10, for data that switches
RATES = RatesTuning(
    prior=0.25,  # appearances for which a box is taken to hit as often as all the others
    newcomers=0.5,  # hits that are imagined among the boxes' first appearances: a new test is a likely one to fail
)
NEIGHBOURS = NeighboursTuning(
    window=1024,  # the past rounds that are searched, which bounds the work of a round
    nearest=64,  # farther ones weigh under 0.2% of the first
    half_rank=3.0,  # the round of rank j weighs 1 / (1 + j / this)²
    flat=1.0,  # and they share this much weight evenly, since the nearest few are a small sample
    depth=6,  # places beyond the selection that are chosen one by one: searches seldom go further
    keep=0.25,  # of a fall in value that is already had, since a neighbour is not the round itself
    cap=2.0,  # a value too high by this many times the cost of every box is as bad as none
    with_costs=WITH_COSTS._replace(keep=0.25, rarity=0.3, novelty=1e-5, depth=32),  # they are few, and weigh little
    linear=LinearTuning(
        penalty=10.0,  # on standardised features: about this many rounds of evidence for no effect
        inputs=32,  # more features are projected to this many, which bounds the work of a fit
        least_hit=0.1,  # of a box's mean hit rate: a line overshoots, and no box is hopeless
    ),
    relevance=2.0,  # standard deviations by which features must foretell the boxes, before they are followed
    first=16,  # rounds before features are first standardised, since they cannot be trusted sooner
)
THOMPSON = ThompsonTuning(
    blocks=8,  # a block is at most the past over this: each costs a GPU some dozens of launches
    blocks_with_all=4,  # with costs that vary, and features or advice too, each costs some hundreds
    longest=512,  # and at most this many rounds, so that a change is soon noticed
    prior_hits=0.5,  # beside one miss
    prior_hits_with_costs=0.2,  # where costs vary, trying a box that is no good can cost a whole timeout
    surcharge=0.3,  # mean opening costs added to what a box has been paid: a few quick runs prove little
    sharpness=6.0,  # draws are this many times less variable than the posterior, which explores too much
    shrinkage=1.0,  # how many neighbours a box's own rate counts for
    optimism=2.0,  # a box that was not tried on similar rounds is hoped to be this many times cheaper there
    unproven=0.1,  # the power to which what features say is taken, until they have passed the test of relevance
    fade=0.9,  # of each kind of order's record in a block, since the kinds improve at different speeds
    stop=STOP._replace(first_slope=2**-1.9),  # without features or advice, the prices taken overstate the scale
    neighbours=NEIGHBOURS._replace(relevance=2.5),  # what is opened depends on the features, which flatters them
    linear=True,
    refits=2,  # of the linear model, each time that the rounds double
    forgetting=Forgetting(
        start=256,  # rounds. Before that, a change is soon outweighed anyway
        memory=4096,  # of a box's openings, so that a slow drift is followed and a rare box loses nothing
        surprise=6.0,  # standard deviations between a box's hits in a block and its record
        factor=2.0,  # and their ratio, since a box's rate also moves with its place. Both together mean a change
        kept=8,  # of each box's openings, after a change
    ),
)


def _ftrl(*roundings: str) -> Callable[[Context], FTRL]:
    def make(c: Context) -> FTRL:
        if c.bandit or c.exact:  # its updates are few already, or the literal argmin's
            return FTRL(c, roundings, FOLLOW)
        return FTRL(c, roundings, IN_BLOCKS._replace(gap=ROUGH_GAP) if c.constraint.groups else IN_BLOCKS)

    return make


def _soft_greedy(c: Context) -> Greedy:
    return Greedy(
        c, SOFT_KEEP, NOVELTY, GREEDY_REFITS, GREEDY_DEPTH, EAGER * (c.n > 24), WITH_COSTS._replace(keep=SOFT_KEEP)
    )


def _greedy_by_cost(c: Context) -> Greedy:
    return Greedy(c, 0.0, 0.0, 2 * GREEDY_REFITS, GREEDY_DEPTH, EAGER, WITH_COSTS)


def _weitzman(depth: int) -> Callable[[Context], Weitzman]:
    return lambda c: Weitzman(c, WEITZMAN_REFITS, depth, EAGER * (c.n > 24))


# A candidate is its name, its stop, and the steps that it starts behind: with full feedback, with bandit feedback,
# with full feedback and costs that vary, and with boxes that come and go as well.
# - The guaranteed ones start far behind: they pay 10 to 30% more, unless the heuristics are being defeated.
# - With bandit feedback `thompson` leads, since it alone learns from every round.
# - `neighbours` leads because even with features that are noise it is greedy on a sample of the past.
# - Where boxes come and go `rate` leads, since it alone judges a new box at once.
# - Bad `advice` is found out in a round or two.
# fmt: off
EXPERTS = [
    Row("ftrl", lambda c: c.constraint.one_box, _ftrl("poisson", "cumulative"), [
        Candidate("poisson",              "balanced",   4,     1),  # carries the guarantee
        Candidate("cumulative",           "learned",    1,     1,   1)]),
    Row("ftrl", lambda c: not c.constraint.one_box, _ftrl("paper", "poisson", "cumulative"), [
        Candidate("paper",                "break-even", 4,     1),  # carries the guarantee
        Candidate("poisson",              "learned",    4,     1),
        Candidate("cumulative",           "learned",    1,     1,   1)]),
    Row("greedy", always, _soft_greedy, [
        Candidate("soft-greedy",          "learned",    0,     1,   1)]),
    Row("recent", always, lambda c: Recency(c, RECENT), [
        Candidate("recent",               "learned",    2,     1,   1)]),
    Row("latest", lambda c: not c.bandit, lambda c: Recency(c, LATEST), [
        Candidate("latest",               "learned",    1.5,   0,   1)]),
    Row("weitzman", always, _weitzman(0), [
        Candidate("weitzman",             "own",        1,     1,   2)]),
    Row("weitzman-conditional", always, _weitzman(WEITZMAN_DEPTH), [
        Candidate("weitzman-conditional", "own",        1,     1,   1)]),
    Row("sampler", lambda c: c.bandit, lambda c: ThompsonSampler(c, THOMPSON), [
        Candidate("thompson",             "own",        0,     0)]),
    Row("rate", lambda c: c.varies and not c.bandit, lambda c: Rates(c.like, RATES), [
        Candidate("rate",                 "learned",    0,     0,   2,  -1)]),
    Row("greedy-by-cost", lambda c: c.keeps_costs and not c.bandit, _greedy_by_cost, [
        Candidate("greedy",               "learned",    0,     0,   0)]),
    Row("neighbours", lambda c: c.features > 0 and not c.bandit, lambda c: Neighbours(c, NEIGHBOURS, True), [
        Candidate("neighbours",           "own",       -4,     0,  -1),
        Candidate("linear",               "own",        0,     0,   0)]),
    Row("advice", lambda c: c.advice and not c.bandit, lambda c: Advice(c, trusting=True), [
        Candidate("advice",               "own",       -1 / 8),
        Candidate("advice-first",         "own",        0)]),
]
# fmt: on
OWN_STEPS = 1.0  # behind, for a user's algorithm that joins them


class Edition(NamedTuple):
    """A form of the default policy. A stored learner keeps the one that it began with."""

    experts: Sequence[Row]
    hedge: HedgeTuning
    bandit_hedge: HedgeTuning
    stop: StopTuning
    exploration: Callable[[Context], Schedule]
    cost_memory: float
    cost_renewals: tuple[Renewal, Renewal]  # with full and with bandit feedback


EDITION = 3
AUTO = Edition(
    EXPERTS,
    HEDGE,
    BANDIT_HEDGE,
    THINNED_STOP,
    lambda c: ShareOfSpending(c.like, c.constraint.rank, EXPLORING),
    COST_MEMORY,
    (COST_RENEWAL, BANDIT_COST_RENEWAL),
)
ADDED: dict[str, tuple[int, Row]] = {}  # by `proposer.member`, each with its place
