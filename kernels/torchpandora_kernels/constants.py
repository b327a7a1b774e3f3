"""Numbers that the torch definitions and both sets of kernels must agree on."""

import enum
import math

# SplitMix64 (Steele, Lea and Flood 2014).
GOLDEN, MIXERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


class Purpose(enum.IntEnum):
    """What a draw is for. Stored learners depend on these numbers: add, never renumber."""

    ROUNDING = 1
    STOPPING = 2
    MIXTURE = 3
    EXPLORATION = 4
    SHUFFLE = 5
    STREAM = 6
    ORDER = 7
    OWN_CODE = 8


# Rows of `Timeline.slots`.
START, WIDTH, TIME, SPAN, BEND = range(5)

# The roundings that have kernels. The paper's are DRAWN for one box, and PHASED for more.
POISSON, CUMULATIVE, DRAWN, PHASED = range(4)

# How a plan stops: at its own limits, at a learned line, by the break-even rule, or by ski rental.
# A PLAYED plan was played by the kernel that made it, and holds its totals in place of an order.
OWN, LEARNED, BREAK_EVEN, PLAYED, SKI_RENTAL = range(5)
LINES = 32  # the stops that a learned one is chosen from

# The columns of `Totals`, `Report` and `Line`, and how many each has.
COST, OPENED, SCENARIO_AWARE, SPENT_ON_OPENINGS, TOTALS = range(5)
RELAXED_COST, GAP, SWEEPS, RESIDUAL, REPORTED = range(5)
FLOOR, STRAIGHT, CURVED, COEFFICIENTS = range(4)
TRIES, FOUND, PAID, LATER = range(4)  # the rows of a spending record. Add LATER for those after a miss
ABSENT = -1.0  # the charge of a box that is not there: it is passed for free, and does not count as opened

# The projection.
DEPTH = 30.0  # logits of a wider range are solved flattened first
ROUGH = 0.03  # the tolerance of those flattened stages
DRIFT = 300.0  # scalings beyond this are folded into the logits, before a cell that underflowed can matter
LEAST_DIAGONAL = 0.004  # of the Jacobian, by which a step may be divided
TINY = 1e-13  # stands in for a sum of 0
GENTLE = 10.0  # a larger rise of a logit is levelled before it is exponentiated
DEEPEST = -1024.0  # a warm start raises a logit to this. It still holds nothing after any change that is trusted

# FTRL.
BLOCK_GROWTH = 128  # a block is at most 1 + the rounds so far over this. At 64, an adversary can make x swing
DROP = 0.9  # the step size changes only when it can fall to this share, since that costs a pass over the logits
SHORT32, SHORT64 = 1e-5, 1e-9  # mass this far short of 1 counts as 1, in float32 and float64
BISECTIONS, FEW_BISECTIONS = 18, 6  # for a knapsack's level: in a relaxation of a gap below LOOSE, and in the others
LOOSE = 0.05
PIVOT = 1e-9  # the simplex method takes smaller numbers for 0
NUDGE = 1e-10  # and adds about this much room to each row
ROOMY = 1e-7  # of bases that cost the same, the one whose boxes have most room left saves many pivots
PIVOTS_PER_PRICING = 4  # the greedy algorithm in every slot is the dear part
DEPENDENT = 1e-8  # a vector at a smaller angle to a span is in it
BEND_LIMIT = 0.7  # above ln 2, the most that a slot spans in log time

# The interior-point method.
CENTRING = 0.25
INTERIOR_STEPS = 150  # the most that LP-NA may take

TILT = 1e-7  # boxes that differ by rounding error alone go in order of their number

# Orders from the history.
FREQUENCY = 2e-5  # greedy's ties go to the box that is useful more often
SPENT = 1e-3  # a served round that weighs less than this share of its first weight is dropped
FALLBACK = 1e-5  # of a box's first gain, which ranks it once the rounds are served
FORGOTTEN = 1e-20  # a recency score below this is 0
NEAR = 1e-6  # reservation values within this share of each other tie
SAMPLE, LEAST_SAMPLE = 16, 16  # a first guess at them is made on one row in this many, if that gives this many rows
HUGE = 1e38  # the reservation value of a box that was never finite
CERTAIN = 2.0**120  # a Gamma draw of this shape is its mean
LOG_STEPS = 256  # Thompson sampling counts ln(1 + value) in these steps

# A histogram of values. Its first bin is 0.41 / FINENESS wide, and its last begins 3 million openings above that.
BINS, FINENESS = 48, 3.7  # no round number falls on an edge

# Hindsight.
BLOCK_ROUNDS = 256  # rounds are summed in blocks of this many, so that a sum does not depend on how they were read
HELPS32, HELPS64 = 1e-6, 1e-12  # a move must save this share of the cost, in float32 and float64
LEVEL_RANGE = 7.0  # a level moves as if its mass were within this factor of the quota
NEGLIGIBLE = -200.0  # a cell of an assignment counts as 0 below this logit, before its products are denormal

# A stream's box of trait t has quality FLOOR + RANGE t⁴, and values of mean MEAN / quality.
QUALITY_FLOOR, QUALITY_RANGE, VALUE_MEAN = 0.02, 0.6, 3.0

# erfinv(x) / x as polynomials in w − 2.5 and √w − 3, where w = −ln(1 − x²) is below or above 5 (Giles 2010).
ERFINV_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
ERFINV_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def warm_sweeps(n: int) -> int:
    """The sweeps that a warm start may take before the projection starts again from cold."""
    return 200 + 4 * n


def block_length(round_number: int, longest: int) -> int:
    """The rounds for which FTRL holds x, a power of two. A block ends where this divides the number of rounds."""
    length = 1
    while 2 * length <= min(longest, 1 + round_number // BLOCK_GROWTH):
        length *= 2
    return length


def most_pivots(iterations: int, n: int) -> int:
    return iterations * (1 + n // 16)


def pool_size(rank: int, blocks: int, n: int) -> int:
    """The bases that it keeps. With fewer than about 10 n, those evicted are soon wanted again and the gap stalls."""
    return 1 + blocks + min(blocks + 10 * n, math.comb(n, rank))
