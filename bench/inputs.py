"""The public data sets, as (opening cost, options of `read`), and the generated streams."""

import numpy as np
import pandas as pd
import torch

import torchpandora as tp

FILES = {
    "groceries.csv": (1, {}),
    "gzip-branches.txt": (1, {}),
    "weka-accuracy.csv": (0.01, {"maximize": True, "best_possible": 1}),
    "sat12-runtime.csv": (10, {}),
    "sat11-hand-runs.arff": (10, {}),
}
AS_HISTORY = "--columns Cycle,Name,Verdict --cover --cost-column Duration --missing absent --repeats max"
HISTORY = {"columns": ["Cycle", "Name", "Verdict"], "cover": True, "cost_column": "Duration"}
HISTORY |= {"missing": "absent", "repeats": "max"}
STREAMS = [
    (name, {"cover": cover})
    for name in ("independent", "correlated", "drifting", "switching")
    for cover in (False, True)
]
STREAMS += [("planted", {}), ("adversarial", {})]


def stream_id(value):
    return value if isinstance(value, str) else "cover" if value.get("cover") else "plain"


def sparse_baskets(n, rounds, size=10, power=0.8):
    """Lists of about `size` boxes, of which box j is drawn with a chance in proportion to j^−power. All n occur."""
    rng = np.random.default_rng(0)
    chances = rng.permutation(np.arange(1, n + 1) ** -power)
    drawn = rng.choice(n, (rounds, size), p=chances / chances.sum())
    return [sorted({*basket.tolist(), *range(r, n, rounds)}) for r, basket in enumerate(drawn)]


def files_as_cover(data):
    """The two CI histories, as set cover over all their tests."""
    for name in ("dune-tests.csv", "iofrol-tests.csv"):
        table = pd.read_csv(data / name, sep=None, engine="python").pivot_table("Verdict", "Cycle", "Name", "max")
        yield name, tp.Baskets([np.flatnonzero(row) for row in table.to_numpy() > 0], table.shape[1])


def everything(data, n):
    """(name, values in units of the opening cost) for every file, and every stream with n boxes."""
    for name, (opening_cost, options) in FILES.items():
        values = tp.read(data / name, **options).values
        yield name, (values if torch.is_tensor(values) else values.tensor()).float() / opening_cost
    yield from ((name, baskets.tensor()) for name, baskets in files_as_cover(data))
    for name, options in STREAMS:
        yield f"{name} {stream_id(options)}", getattr(tp.streams, name)(n, 2000, instances=8, **options).tensor()


SETTINGS = ("full", "features", "bandit", "both")  # the last has features and bandit feedback
CORPUS = ["QF_BV", "QF_LRA", "QF_UFLRA", "QF_NIA", "CPMP-2015", "GLUHACK-2018", "MAXSAT-PMS-2016", "MIP-2016"]
CORPUS += ["QBF-2014", "SAT11-RAND"]


def corpus_case(data, name, setting):
    """The arguments of `simulate`."""
    case = np.load(data / "corpus" / f"{name}.npz")
    arguments = {"values": np.where(case["useful"], 0, np.inf), "opening_cost": case["costs"]}
    arguments |= {"features": case["features"]} if setting in ("features", "both") else {}
    return arguments | ({"feedback": "bandit"} if setting in ("bandit", "both") else {})


def families(kinds, n, rounds, timeout, skew=1.5, instances=16):
    """Which solvers are useful, their times, and one-hot features. In each family some take a second or so.

    The others mostly time out. Family j comes with a chance in proportion to j^−skew.
    """
    rng = np.random.default_rng(kinds * n)
    chances = np.arange(1.0, kinds + 1) ** -skew
    family = rng.choice(kinds, (instances, rounds), p=chances / chances.sum())
    traits = rng.random((instances, kinds, n))
    quick = (traits < 0.25) | (traits == traits.min(-1, keepdims=True))
    quick, speed = (np.take_along_axis(own, family[..., None], 1) for own in (quick, rng.lognormal(0, 1, quick.shape)))
    useful = rng.random(quick.shape) < np.where(quick, 0.99, 0.05)
    times = np.where(quick, speed * rng.lognormal(0, 0.5, quick.shape), timeout * rng.random(quick.shape))
    return useful, np.where(useful, times, timeout), np.eye(kinds)[family]
