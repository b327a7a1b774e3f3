"""Online Pandora's Box and Min Sum Set Cover: learn what to try first, and when to stop.

Names load on first use, so that the command can answer `--help` without importing torch.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

_EXPORTS = {
    "layers": ("sinkhorn", "relaxed_cost", "Sinkhorn", "RelaxedCost"),
    "operators": ("ConvergenceError",),
    "problem.plan": ("Plan",),
    "functions.sample": ("sample_plans",),
    "functions.play": ("play",),
    "functions.expected": ("expected_cost", "ExpectedCost"),
    "functions.fit": ("fit_plan",),
    "functions.index": ("index_plan", "index_cost", "IndexCost"),
    "problem.matroids": (
        "Matroid",
        "UniformMatroid",
        "PartitionMatroid",
        "GraphicMatroid",
        "LinearMatroid",
        "OracleMatroid",
    ),
    "problem.sources": ("Baskets",),
    "algorithms.base": ("Algorithm", "Auto"),
    "learners.learner": ("Learner",),
    "learners.drivers.live.search": ("Search",),
    "learners.policies": ("Policy", "POLICIES"),
    "learners.record": ("Rounds",),
    "offline.benchmarks": ("hindsight", "Hindsight"),
    "simulation.run": ("simulate",),
    "simulation.result": ("Result",),
    "simulation.comparison": ("compare",),
    "studies.runner": ("study",),
    "studies.results": ("load_study", "Study"),
    "io.reader": ("read",),
    "problem.table": ("Table",),
}
_MODULES = {"streams": "simulation.streams", "plots": "report.plots", "reference": "reference"}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from . import reference as reference
    from .algorithms.base import Algorithm as Algorithm
    from .algorithms.base import Auto as Auto
    from .functions.expected import ExpectedCost as ExpectedCost
    from .functions.expected import expected_cost as expected_cost
    from .functions.fit import fit_plan as fit_plan
    from .functions.index import IndexCost as IndexCost
    from .functions.index import index_cost as index_cost
    from .functions.index import index_plan as index_plan
    from .functions.play import play as play
    from .functions.sample import sample_plans as sample_plans
    from .io.reader import read as read
    from .layers import RelaxedCost as RelaxedCost
    from .layers import Sinkhorn as Sinkhorn
    from .layers import relaxed_cost as relaxed_cost
    from .layers import sinkhorn as sinkhorn
    from .learners.drivers.live.search import Search as Search
    from .learners.learner import Learner as Learner
    from .learners.policies import POLICIES as POLICIES
    from .learners.policies import Policy as Policy
    from .learners.record import Rounds as Rounds
    from .offline.benchmarks import Hindsight as Hindsight
    from .offline.benchmarks import hindsight as hindsight
    from .operators import ConvergenceError as ConvergenceError
    from .problem.matroids import GraphicMatroid as GraphicMatroid
    from .problem.matroids import LinearMatroid as LinearMatroid
    from .problem.matroids import Matroid as Matroid
    from .problem.matroids import OracleMatroid as OracleMatroid
    from .problem.matroids import PartitionMatroid as PartitionMatroid
    from .problem.matroids import UniformMatroid as UniformMatroid
    from .problem.plan import Plan as Plan
    from .problem.sources import Baskets as Baskets
    from .problem.table import Table as Table
    from .report import plots as plots
    from .simulation import streams as streams
    from .simulation.comparison import compare as compare
    from .simulation.result import Result as Result
    from .simulation.run import simulate as simulate
    from .studies.results import Study as Study
    from .studies.results import load_study as load_study
    from .studies.runner import study as study


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_HOMES.get(name) or _MODULES[name]}", __name__)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    # freezegun reads every name of every module, which must not make the pytest plugin import torch.
    if f"{__name__}.plugin" in sys.modules and "torch" not in sys.modules:
        return list(globals())
    return [*__all__, "__version__"]
