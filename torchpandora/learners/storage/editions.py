"""The editions with which stored learners go on. Each is a whole table in `tables/`, and is never changed.

To retune `auto`, raise its edition's number, and write `as_text(auto.EDITION)` to a new file. A test holds the two
equal. In a file, {"Name": {...}} is a named tuple of `_PARTS` with its fields, and {"Name": null} is that class or
function.
"""

import functools
import json
from importlib import resources
from typing import Any

from torchpandora_kernels.arguments import Fading, Forgetting

from ..edition import Edition, Row, When
from ..experts.base import Behind, Candidate
from ..experts.contextual.advice import Advice, AdviceTuning
from ..experts.contextual.families import FamilyTuning
from ..experts.contextual.linear import LinearTuning
from ..experts.contextual.neighbourhood import NeighboursTuning
from ..experts.contextual.neighbours import NeighbourPlans, Neighbours
from ..experts.descent import GradientDescent
from ..experts.fitted.greedy import Greedy, GreedyTuning
from ..experts.fitted.refitted import Refits
from ..experts.fitted.weighted_greedy import WeightedTuning
from ..experts.fitted.weitzman import Weitzman, WeitzmanTuning
from ..experts.ftrl import FTRL, FtrlTuning
from ..experts.online_greedy import OnlineGreedy, OnlineGreedyTuning
from ..experts.optimism.histogram import Optimism
from ..experts.optimism.weitzman import OptimisticTuning, OptimisticWeitzman
from ..experts.rates import Rates, RatesTuning
from ..experts.recency import Recency, RecencyTuning
from ..experts.shuffle import Shuffle
from ..experts.thompson.sampler import ThompsonSampler, ThompsonTuning
from ..feedback.exploration import ShareOfOpenings
from ..hedge import HedgeTuning
from ..learned_stop import StopTuning
from ..renewal import Renewal
from .retired import FirstSampler, by_coin_flips, by_share_of_spending, early_greedy, early_weitzman, slow_ftrl

_PARTS: tuple[Any, ...] = (
    *(Edition, Row, When, Candidate, Behind, HedgeTuning, StopTuning, Renewal, ShareOfOpenings),
    *(FTRL, FtrlTuning, GradientDescent, Shuffle, Recency, RecencyTuning, Fading, Rates, RatesTuning),
    *(Greedy, GreedyTuning, WeightedTuning, Weitzman, WeitzmanTuning, Refits),
    *(Neighbours, NeighbourPlans, NeighboursTuning, LinearTuning, FamilyTuning, Advice, AdviceTuning),
    *(ThompsonSampler, ThompsonTuning, Forgetting),
    *(OptimisticWeitzman, OptimisticTuning, Optimism, OnlineGreedy, OnlineGreedyTuning),
    *(FirstSampler, slow_ftrl, early_greedy, early_weitzman, by_coin_flips, by_share_of_spending),
)
_BY_NAME = {part.__name__: part for part in _PARTS}
_WIDTH = 96  # of what is written on one line


def _decoded(plain: Any) -> Any:
    if isinstance(plain, list):
        return tuple(map(_decoded, plain))
    if not isinstance(plain, dict):
        return plain
    ((name, fields),) = plain.items()
    return _BY_NAME[name] if fields is None else _BY_NAME[name](**{key: _decoded(own) for key, own in fields.items()})


@functools.cache
def frozen(number: int) -> Edition:
    file = resources.files(__package__) / "tables" / f"{int(number)}.json"
    if not file.is_file():
        raise ValueError(
            f"the learner has edition {number} of the policies, which this release lacks: upgrade torchpandora"
        )
    return _decoded(json.loads(file.read_text()))


def as_text(part: Any) -> str:
    """An edition, or a part of one, as JSON."""
    if not isinstance(part, tuple):
        return json.dumps({part.__name__: None} if callable(part) else part)
    opening, entries, closing = "[", [as_text(own) for own in part], "]"
    if fields := getattr(part, "_fields", None):
        opening, closing = f'{{"{type(part).__name__}": {{', "}}"
        entries = [f'"{name}": {entry}' for name, entry in zip(fields, entries, strict=True)]
    if len(line := opening + ", ".join(entries) + closing) <= _WIDTH:
        return line
    return "\n".join([opening, "  " + ",\n".join(entries).replace("\n", "\n  "), closing])
