"""Launches and waits of a run on the Triton path, counted on any device. `bench/` uses this too."""

import collections
from unittest import mock

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
# These give the host a number or a shape, so on a GPU it waits for all the work before them.
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select", "repeat_interleave", "_unique2"}


class Counts(TorchDispatchMode):
    """Every aten call that is not a view or an allocation, every table sent from the host, and every kernel launch."""

    def __init__(self):
        super().__init__()
        self.launches, self.waits = collections.Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        # A table that is sent has been counted where it was made, as it is without a GPU.
        sent = name == "_to_copy" and (kwargs or {}).get("device", args[0].device).type != args[0].device.type
        if name == "lift_fresh" or not (func.is_view or name in _ALLOCATIONS or sent):
            self.launches[name] += 1
        masked = name.startswith("index") and any(
            getattr(t, "dtype", None) == torch.bool for t in tree_leaves(args[1:2])
        )
        self.waits += name in _WAITS or masked
        return func(*args, **(kwargs or {}))


def count(run):
    """(launches by name, waits, result) of `run()`."""
    from triton.runtime.jit import JITFunction

    counts, launch = Counts(), JITFunction.run

    def counted(kernel, *args, **options):
        counts.launches[kernel.__name__] += 1
        return launch(kernel, *args, **options)

    with counts, mock.patch.object(JITFunction, "run", counted):
        result = run()
    return counts.launches, counts.waits, result


def every_extra(n, rounds, device):
    """Costs that vary, absent boxes and advice."""
    costs, there, advice = torch.rand(3, rounds, n, generator=torch.Generator().manual_seed(0)).to(device)
    return {
        "opening_cost": costs * torch.arange(1, n + 1, device=device) / 8,
        "available": there < 0.9,
        "advice": advice,
    }


def costs_and_features(n, rounds, device):
    features = torch.randn(rounds, 32, generator=torch.Generator().manual_seed(1)).to(device)
    return {"opening_cost": every_extra(n, rounds, device)["opening_cost"], "features": features}


def peak_bytes(run):
    """The most that the tensors made by `run()` hold at one time."""
    alive, peak = {}, 0

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            nonlocal alive, peak
            out = func(*args, **(kwargs or {}))
            alive = {storage: size for storage, size in alive.items() if not storage.expired()}
            for storage in (t.untyped_storage() for t in tree_leaves(out) if torch.is_tensor(t)):
                alive[StorageWeakRef(storage)] = storage.nbytes()
            peak = max(peak, sum(alive.values()))
            return out

    with Watch():
        run()
    return peak
