"""The default policy: AdaHedge over the experts in the table below, and the constants that were tuned for it.

One candidate carries the worst-case guarantee, and the rest are heuristics that usually pay less. The constants were
chosen on the data of docs/performance.md; `bench/test_candidates.py` measures what each candidate adds. A change here
makes a new edition, and leaves stored learners with theirs: see `storage/editions.py`.
"""

from torchpandora_kernels.arguments import Fading, Forgetting
from torchpandora_kernels.constants import FREQUENCY

from .edition import Edition, Row, When, single
from .experts.base import Behind, Candidate
from .experts.contextual.advice import Advice, AdviceTuning
from .experts.contextual.families import FamilyTuning
from .experts.contextual.linear import LinearTuning
from .experts.contextual.neighbourhood import NeighboursTuning
from .experts.contextual.neighbours import NeighbourPlans, Neighbours
from .experts.descent import GradientDescent
from .experts.fitted.greedy import Greedy, GreedyTuning
from .experts.fitted.refitted import Refits
from .experts.fitted.weighted_greedy import WeightedTuning
from .experts.fitted.weitzman import Weitzman, WeitzmanTuning
from .experts.ftrl import FTRL, FtrlTuning
from .experts.online_greedy import OnlineGreedy, OnlineGreedyTuning
from .experts.optimism.histogram import Optimism
from .experts.optimism.weitzman import OptimisticTuning, OptimisticWeitzman
from .experts.rates import Rates, RatesTuning
from .experts.recency import Recency, RecencyTuning
from .experts.shuffle import Shuffle
from .experts.thompson.sampler import ThompsonSampler, ThompsonTuning
from .feedback.exploration import ShareOfOpenings
from .hedge import HedgeTuning
from .learned_stop import StopTuning
from .renewal import Renewal

HEDGE = HedgeTuning(
    eagerness=16.0,  # times AdaHedge's rate, so that it settles on a clear leader within a short file
    handicap=1 / 4,  # a step is this share of the cost of every box: a round or two cannot unseat the favourite
    prior_power=4.8,  # and divides the prior by candidates^this, which keeps its force when losses are large
    outlier=9.0,  # times n units, which is the most that candidates can differ by unless one box is very dear
)
BANDIT_HEDGE = HEDGE._replace(
    handicap=1 / 2,  # it grows as the noise of the explored rounds does, so no prior is needed
    prior_power=0.0,
    evidence=2.0,  # the standard deviations by which those few rounds must favour another candidate
    outlier=1000.0,  # a timeout is no outlier: it is the noise that the rate must allow for
)
# Where costs vary, a few timeouts make most of the cost, and an eager mixture would jump after them.
VARYING_HEDGE = HEDGE._replace(eagerness=1.0, prior_power=2.0, outlier=BANDIT_HEDGE.outlier)

STOP = StopTuning(
    least_slope=1 / 32,  # so the boldest is 5.7
    first_slope=2**-0.9,  # each rung from this one starts an opening behind
    straight_penalty=2.0,  # in a good order each further box is less likely to help, so a stop should curve upwards
    headroom=8.0,  # times the cost of every box. Refusing such a price wastes at most an eighth of it
    deeper=0.7,  # with bandit feedback, the chance that a trial of more patience goes one rung further
    first_epoch=16,  # a floor that rises for good is followed within 16 √t rounds
)

FOLLOW = FtrlTuning(
    boost=2.0,  # times the textbook anytime step: random roundings gain from a sharper x
    thrift=0.5,  # x starts in proportion to time^(this × ln cost): cheap boxes early, dear ones late
    least_restart=1 / 8,  # of the first step size, once boxes are added, so that they can find their places
)
IN_BLOCKS = FOLLOW._replace(
    block=16,  # longer ones save little more
    block_gap=0.2,  # it orders the boxes as well as a tight gap does, in a third of the steps
)
WITH_COSTS = WeightedTuning(
    keep=0.0,  # of its weight that a served round keeps: its own costs already tell how hard it is
    rarity=0.5,  # a round weighs its useful boxes to the power of minus this: the hard ones make most of the cost
    prior=0.1,  # rounds at the usual costs, so that a box which was quick once does not seem free
    novelty=1e-3,  # a round that outlasts all the past is of a new kind, so the cheaper boxes go first
    depth=256,
)
SOFT_GREEDY = GreedyTuning(
    keep=0.4,  # of its weight that a served round keeps: the past overstates how well a box serves
    novelty=0.01,  # a rarely useful box is the better bet once all the past is served
    # More refits follow the past more closely than it deserves. Early on, each round still tells much of many boxes.
    refits=Refits(per_doubling=4, eager_until=1024, few_boxes=24),
    depth=256,  # with slots, the places that are chosen one by one, which keeps a refit linear in the boxes
    with_costs=WITH_COSTS._replace(keep=0.4),
)
GREEDY = GreedyTuning(keep=0.0, novelty=0.0, refits=Refits(8, eager_until=1024), depth=256, with_costs=WITH_COSTS)
WEITZMAN = WeitzmanTuning(Refits(per_doubling=2, eager_until=1024, few_boxes=24), depth=0)
CONDITIONAL = WEITZMAN._replace(depth=32)  # each of these places reads every value of the history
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
FAMILIES = FamilyTuning(
    most=256,  # that are remembered
    prior=0.3,  # openings of each box that are imagined in a family
    usual=0.5,  # each costs what the family's mean opening does, and this share of what the box usually costs
    dominance=8.0,  # the rates that ignore features weigh a family's share of the past to this power
    few=4,  # with full feedback, a family's past takes over once the window has fewer of its rounds than this
)
THOMPSON = ThompsonTuning(
    blocks=8,  # a block is at most the past over this: each costs a GPU some dozens of launches
    blocks_with_all=4,  # with costs that vary, and features or advice too, each costs some hundreds
    eager_until=512,  # rounds, after which that many will do in every setting
    longest=512,  # and at most this many rounds, so that a change is soon noticed
    prior_hits=0.5,  # beside one miss
    prior_hits_with_costs=0.2,  # where costs vary, trying a box that is no good can cost a whole timeout
    surcharge=0.3,  # mean opening costs added to what a box has been paid: a few quick runs prove little
    sharpness=6.0,  # draws are this many times less variable than the posterior, which explores too much
    shrinkage=1.0,  # how many neighbours a box's own rate counts for
    optimism=2.0,  # a box that was not tried on similar rounds is hoped to be this many times cheaper there
    unproven=0.1,  # the power to which what features say is taken, until they have passed the test of relevance
    fade=0.9,  # of each kind of order's record in a block, since the kinds improve at different speeds
    stop=STOP._replace(
        first_slope=2**-4.9,  # without features or advice, the indices end a search until a line proves better
        caution=1.0,  # times √t for each doubling of the slope, since a bold stop's losses are large and rare
    ),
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
    values=Optimism(
        kappa=0.2,  # times √ln t, so that a box which began badly is tried again
        imagined=2.0,  # openings, which held what the mean box does
        memory=4096,  # of a box's openings
        kept=0.25,  # of them, after a change
        afresh=3.0,  # times its cost is each index above a floor that has just moved
    ),
    families=FAMILIES,
)

# The guaranteed candidates pay 10 to 30% more than the heuristics, unless those are being defeated.
FAR_BEHIND = Behind(full=4, bandit=1)
A_STEP_BEHIND = Behind(full=1, bandit=1)
EXPERTS = (
    Row(
        "ftrl",
        FTRL,
        IN_BLOCKS._replace(roundings=("poisson", "cumulative")),
        when=When(one_box=True),
        candidates=(
            Candidate("poisson", stopping="balanced", behind=FAR_BEHIND),  # carries the guarantee
            Candidate("cumulative", stopping="learned", behind=A_STEP_BEHIND),
        ),
    ),
    Row(
        "ftrl",
        FTRL,
        IN_BLOCKS._replace(roundings=("paper", "poisson", "cumulative")),
        when=When(one_box=False),
        candidates=(
            Candidate("paper", stopping="break-even", behind=FAR_BEHIND),  # carries the guarantee
            Candidate("poisson", stopping="learned", behind=FAR_BEHIND),
            Candidate("cumulative", stopping="learned", behind=A_STEP_BEHIND),
        ),
    ),
    single("soft-greedy", Greedy, SOFT_GREEDY, behind=Behind(full=0, bandit=1, varying=1)),
    single("recent", Recency, RecencyTuning(RECENT), behind=Behind(full=2, bandit=1, varying=1)),
    single("latest", Recency, RecencyTuning(LATEST), behind=Behind(full=1.5, varying=1), when=When(bandit=False)),
    single("weitzman", Weitzman, WEITZMAN, stopping="own", behind=Behind(full=1, bandit=1, varying=2)),
    single("weitzman-conditional", Weitzman, CONDITIONAL, stopping="own", behind=A_STEP_BEHIND),
    # With bandit feedback it leads, since it alone learns from every round.
    single("thompson", ThompsonSampler, THOMPSON, stopping="own", when=When(bandit=True)),
    # Where boxes come and go it leads, since it alone judges a new box at once.
    single("rate", Rates, RATES, behind=Behind(varying=2, absences=-1), when=When(varies=True, bandit=False)),
    single("greedy", Greedy, GREEDY, when=When(varies=True, bandit=False)),
    Row(
        "neighbours",
        Neighbours,
        NeighbourPlans(NEIGHBOURS, linear=True, families=FAMILIES),
        when=When(features=True, bandit=False),
        candidates=(
            # It leads, because even with features that are noise it is greedy on a sample of the past.
            Candidate("neighbours", stopping="own", behind=Behind(full=-4, varying=-1)),
            Candidate("linear", stopping="own"),
        ),
    ),
    Row(
        "advice",
        Advice,
        AdviceTuning(trusting=True),
        when=When(advice=True, bandit=False),
        candidates=(
            Candidate("advice", stopping="own", behind=Behind(full=-1 / 8)),  # bad advice shows in a round or two
            Candidate("advice-first", stopping="own"),
        ),
    ),
)

# The named policies that do not use FTRL. Each is its method as published, with frequent refits.
CLASSICAL = WeightedTuning(keep=0.0, rarity=0.0, prior=0.01, novelty=FREQUENCY, depth=256)
OPTIMISTIC = OptimisticTuning(
    Optimism(
        kappa=0.25,  # times √ln t
        imagined=1.0,
        memory=2**16,  # of a box's openings, which float32 can still sum well
        at_zero=1 / 64,  # times √t openings are hoped to hold 0, so that no box is given up for good
    ),
    blocks=32,  # a block is at most the past over this
    longest=1024,
)
ONLINE_GREEDY = OnlineGreedyTuning(
    depth=64,  # positions that have a Hedge of their own
    rate=8.0,  # η is the root of this times ln n, over the summed squares of the rewards
    cap=NEIGHBOURS.cap,
)
RIVALS = (
    single("random", Shuffle, None),
    single("greedy", Greedy, GreedyTuning(keep=0.0, novelty=0.0, refits=Refits(16), depth=256, with_costs=CLASSICAL)),
    single("weitzman", Weitzman, WeitzmanTuning(Refits(4), depth=0), stopping="own"),
    single("weitzman-conditional", Weitzman, WeitzmanTuning(Refits(4), depth=256), stopping="own"),
    single("ogd", GradientDescent, None),
    # With unequal costs, a dear box that keeps hitting must not hide the cheap ones behind it.
    single("move-to-front", Recency, RecencyTuning(Fading(fade=0.0, keep=0.0), with_costs=Fading(fade=0.5, keep=1.0))),
    single("optimistic-weitzman", OptimisticWeitzman, OPTIMISTIC, stopping="own"),
    single("online-greedy", OnlineGreedy, ONLINE_GREEDY),
    single("neighbours", Neighbours, NeighbourPlans(NEIGHBOURS, linear=False), stopping="own"),
    single("advice", Advice, AdviceTuning(trusting=False), stopping="own"),
)

EDITION = Edition(
    number=4,
    experts=EXPERTS,
    own_steps=1.0,  # behind, for a user's algorithm that joins them
    hedge=HEDGE,
    bandit_hedge=BANDIT_HEDGE,
    varying_hedge=VARYING_HEDGE,
    stop=STOP._replace(thinning=8),  # after a thousand rounds the leading stop seldom changes
    exploration=ShareOfOpenings,
    exploring=0.12,  # round t adds about this times t^(−1/3) to a usual round's openings
    keeps_costs=True,  # where costs vary, the experts fit to each past round's own
    cost_memory=4096,  # of the times that a box was seen, so that a change in its cost is followed
    # Each estimate of costs that vary ends a stretch. The leading experts keep their own record of costs, so few do.
    cost_renewal=Renewal(doublings=4, longest=4096),
    bandit_cost_renewal=Renewal(doublings=2, longest=4096),
    named_ftrl=FOLLOW,
    named_stop=STOP,
    rivals=RIVALS,
    dear=16.0,  # times the median cost. A box above that counts in the unit for at most the rest together
    dear_by_estimate=1000.0,  # the same for a mean of past costs, which a few timeouts can make far above the median
    guards=True,  # a mixture or a learned stop never opens a box that costs more than the price in hand
)
