"""What can be shown of the torch paths on a GPU without one."""

import collections

import pytest
import torch
from oracles import constraint
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpandora as tp
from torchpandora.problem import host

CASES = [{"policy": policy} for policy in tp.POLICIES]
CASES += [{"feedback": "bandit"}, {"feedback": "bandit", "policy": "paper"}, {"select": 2}]
CASES += [{"select": constraint(kind, 6).select, "policy": "paper"} for kind in ("partition", "graphic", "linear")]
CASES += [{"against": "non-adaptive", "solver": solver} for solver in ("interior", "ellipsoid")]


class OneDevice(TorchDispatchMode):
    """Fails where a CUDA run would: on an operation that mixes devices. Copies and 0-dim tensors are allowed."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {t.device.type for t in tree_leaves((args, kwargs)) if torch.is_tensor(t) and t.ndim}
        assert len(devices) <= 1 or "copy" in str(func), f"{func} mixes {devices}"
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", CASES, ids=str)
def test_no_stray_cpu_tensor_and_no_hidden_wait(options, monkeypatch):
    """Meta tensors have no data, so any wait fails but those in `host`, whose answers a real run supplies."""
    n = 2 if "solver" in options else 6
    values = tp.streams.correlated(n, 2, instances=2).tensor()
    values = (0 * values).where(values < 30, torch.inf) if "select" in options else values
    answers, which, pending = collections.deque(), host.which, host.pending

    def run(device):
        learner = tp.Learner(n, batch_shape=(2,), backend="torch", device=device, **options)
        return [*learner.strategy.play(values.to(device), learner.strategy.constraint, 2, True), learner.plan()]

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
