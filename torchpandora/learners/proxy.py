"""The one buffer that a `Learner` shows to the tools that walk a model's buffers.

Its state grows, and is each rank's own. DistributedDataParallel would overwrite real buffers with rank 0's, and
AveragedModel would fail on their shapes. This one holds nothing, so a broadcast does nothing; but where one is copied
or averaged into another, the whole learner is copied.
"""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

_COPIES = {"copy_", "lerp_", "_foreach_copy_", "_foreach_lerp_"}


class ProxyBuffer(Tensor):
    """A tensor that stands for the learner that is its `owner`."""

    owner: Any

    @classmethod
    def of(cls, learner: torch.nn.Module, like: Tensor) -> "ProxyBuffer":
        with torch.inference_mode(False):
            proxy = like.new_zeros(1).as_subclass(cls)
        proxy.owner = weakref.ref(learner)
        return proxy

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _COPIES:
            targets, sources = (part if isinstance(part, list | tuple) else [part] for part in args[:2])
            for target, source in zip(targets, sources, strict=True):
                ours, theirs = (own.owner() if isinstance(own, cls) else None for own in (target, source))
                if ours is not None and theirs is not None and ours is not theirs:
                    ours._become(theirs)
        with torch._C.DisableTorchFunctionSubclass():
            out = func(*args, **(kwargs or {}))
            # What is worked out from a proxy stands for the last one in it: an average ends with the newer.
            proxies = [part for part in args if isinstance(part, cls) and hasattr(part, "owner")]
            if name in _COPIES or not proxies:
                return out

            def stand_in(tensor: Tensor) -> Tensor:
                made = tensor.as_subclass(cls)
                made.owner = proxies[0 if name in ("sub", "__sub__") else -1].owner
                return made

            return tree_map_only(Tensor, lambda tensor: tensor if isinstance(tensor, cls) else stand_in(tensor), out)
