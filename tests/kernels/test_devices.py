"""What can be shown of the torch paths on a GPU without one."""

import collections

import pytest
import torch
from oracles import constraint
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpandora as tp
from torchpandora.learners.drivers.batch import play_rounds
from torchpandora.problem import checks, host
from torchpandora.problem.extras import Chunk

CASES = [{"policy": policy} for policy in tp.POLICIES]
CASES += [{"feedback": "bandit"}, {"feedback": "bandit", "policy": "paper"}, {"select": 2}]
CASES += [{"select": constraint(kind, 6).select, "policy": "paper"} for kind in ("partition", "graphic", "linear")]
CASES += [{"slots": "auto", "policy": "cumulative"}]
CASES += [{"against": "non-adaptive", "solver": solver} for solver in ("interior", "ellipsoid")]


class OneDevice(TorchDispatchMode):
    """Fails where a run on CUDA or MPS would: on mixed devices, other than copies and 0-dim tensors, or float64."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {t.device.type for t in tree_leaves((args, kwargs)) if torch.is_tensor(t) and t.ndim}
        assert len(devices) <= 1 or "copy" in str(func), f"{func} mixes {devices}"
        # These have no deterministic form on CUDA, and raise if one is asked for.
        assert str(func) not in ("aten.median.dim", "aten.kthvalue.default", "aten.bincount.default")
        assert not ("scatter_reduce" in str(func) and "prod" in args)
        out = func(*args, **(kwargs or {}))
        assert not any(t.is_meta and t.dtype == torch.float64 for t in tree_leaves(out) if torch.is_tensor(t))
        return out


@pytest.mark.parametrize("options", CASES, ids=str)
def test_no_stray_cpu_tensor_and_no_hidden_wait(options, monkeypatch):
    """Meta tensors have no data, so any wait fails but those in `host`, whose answers a real run supplies."""
    n = 2 if "solver" in options else 34 if "slots" in options else 6
    values = tp.streams.correlated(n, 2, instances=2).tensor()
    values = (0 * values).where(values < 30, torch.inf) if "select" in options else values
    answers, which, pending = collections.deque(), host.which, host.pending

    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"meta"})

    def run(device):
        learner = tp.Learner(n, batch_shape=(2,), backend="torch", device=device, **options)
        return [
            *play_rounds(learner.strategy, Chunk(values.to(device), learner.strategy.constraint), 2, True),
            learner.plan(),
        ]

    monkeypatch.setattr(host, "which", lambda mask: answers.append(which(mask)) or answers[-1])
    monkeypatch.setattr(host, "pending", lambda mask: answers.append(pending(mask)) or answers[-1])
    run("cpu")
    monkeypatch.setattr(host, "which", lambda mask: answers.popleft().to("meta"))
    monkeypatch.setattr(host, "pending", lambda mask: answers.popleft())
    with OneDevice():
        assert all(tensor.is_meta for tensor in tree_leaves(run("meta")))
    assert not answers


@pytest.mark.parametrize("stream", ["independent", "correlated", "planted", "drifting", "switching"])
def test_streams_are_generated_on_their_device(stream):
    with OneDevice():
        assert getattr(tp.streams, stream)(6, 5, instances=2, device="meta").tensor().is_meta


@pytest.mark.parametrize(
    ("options", "most"),
    [({"policy": "poisson"}, 6), ({}, 10), ({"feedback": "bandit"}, 10), ({"select": 2}, 40)],
    ids=str,
)
def test_few_waits_a_round_however_many_instances(options, most, monkeypatch):
    waits = []
    which, pending = host.which, host.pending
    monkeypatch.setattr(host, "which", lambda mask: waits.append(1) or which(mask))
    monkeypatch.setattr(host, "pending", lambda mask: waits.append(1) or pending(mask))
    tp.simulate(tp.streams.correlated(8, 10, instances=100), backend="torch", **options)
    assert 0 < len(waits) <= 10 * most


@pytest.mark.parametrize(
    "options", [{}, {"select": constraint("graphic", 6).select, "policy": "poisson"}], ids=["auto", "graphic"]
)
def test_autocast_and_tf32_change_nothing(options):
    class NoNarrowProducts(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket.__name__ in ("mm", "bmm", "mv", "dot", "addmm", "baddbmm", "convolution"):
                assert args[0].dtype == torch.float64, f"{func} could run in TF32"
            return func(*args, **(kwargs or {}))

    values = tp.streams.correlated(6, 5, instances=2).tensor()
    with torch.autocast("cpu", torch.bfloat16), NoNarrowProducts():
        narrowed = tp.simulate(values, backend="torch", step_size=3.0, **options)
    plain = tp.simulate(values, backend="torch", step_size=3.0, **options)
    assert torch.equal(narrowed.cost, plain.cost)
    assert torch.equal(narrowed.x, plain.x)


@pytest.mark.slow
def test_the_default_device_changes_nothing_for_data_that_is_elsewhere(tmp_path, command):
    values, file = tp.streams.correlated(40, 12).tensor(), tmp_path / "baskets.txt"
    file.write_text("a,b\nb\nc,a\nb,d,c\n")

    def use(folder):
        baskets, few = tp.Baskets([[0, 2], [1], [2]], 300), values[:, :6]
        results = [tp.simulate(baskets), tp.simulate(values, select=2, feedback="bandit", shuffle=True, checkpoints=2)]
        results += [tp.simulate(few, select=constraint(kind, 6).select) for kind in ("partition", "linear", "oracle")]
        results += [tp.simulate(few, against="non-adaptive"), tp.simulate(tp.streams.planted(5, 9), policy="kernel")]
        found = [(result.cost, result.order, result.regret(), result.hindsight.lower) for result in results]
        found += [baskets.tensor(), tp.hindsight(values[:, :9], 2, time_limit=0.1).order.sort().values]
        found += [tp.sinkhorn(values[:6, :6]), tp.relaxed_cost(torch.eye(6, device="cpu"), few, [2] * 12)]
        study = tp.study({"seeds": 2, "horizon": 6, "data": [{"file": str(file)}]}, tmp_path / folder)
        return found, study.rows["cost"].to_pylist(), command("run", file, "--rounds", 9, "--json")

    expected = use("plain")
    torch.set_default_device("meta")
    try:
        found = use("meta")
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found[0], expected[0], equal_nan=True)
    assert found[1:] == expected[1:]


@pytest.mark.parametrize("name", ["sinkhorn", "transport", "relaxation"])
def test_operators_that_wait_are_kept_out_of_cuda_graphs(name):
    assert tp.sinkhorn
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchpandora, name).default.tags


def test_under_torchrun_the_command_touches_only_its_own_gpu(monkeypatch, command, tmp_path):
    touched = []

    def ones(size, device):
        touched.append(str(device))
        raise RuntimeError("no GPU here")

    for name, value in (("WORLD_SIZE", "4"), ("RANK", "3"), ("LOCAL_RANK", "1")):
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch, "ones", ones)
    assert command("study", "--example", "--out", tmp_path, "--device", "cuda")[0] == 2
    assert touched == ["cuda:1"]


def test_a_device_without_float64_gets_a_table_in_float32(monkeypatch, command, tmp_path):
    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"cpu"})
    line = "run", "--example", "--rounds", 5, "--save", tmp_path / "learner.pt"
    assert command(*line)[0] == 0
    assert tp.Learner.load(tmp_path / "learner.pt").x.dtype == torch.float32
    assert "has no float64" in command(*line, "--dtype", "float64")[2]
