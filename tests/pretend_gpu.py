"""A GPU that is only pretended: tensors stay on the CPU, but are marked as CUDA's and must keep to CUDA's rules."""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

from torchpandora import backends, operators
from torchpandora.learners.proxy import ProxyBuffer
from torchpandora.problem import timeline
from torchpandora.rounding import paper

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")


def _named_device(argument):
    named = isinstance(argument, torch.device) or (isinstance(argument, str) and argument.startswith(("cuda", "cpu")))
    return torch.device(argument) if named else None


class PretendGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.marked = WeakIdKeyDictionary()

    def holds(self, tensor):
        return tensor in self.marked

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__") and self.holds(args[0]):
            raise TypeError("a tensor on the GPU cannot become an array")
        if name in ("__getitem__", "__setitem__") and self.holds(args[0]):
            tensors = [args[0], *filter(torch.is_tensor, args[2:])]  # indices may come from the CPU
        places = {self.holds(tensor) for tensor in tensors if tensor.ndim or self.holds(tensor)}
        if len(places) > 1 and name not in ("to", "copy_", "type_as", "expand_as", "view_as", "_parse_to"):
            raise RuntimeError(f"{name} got tensors from both the CPU and the GPU")

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cpu") and self.holds(args[0]):
            return GPU if func.__self__.__name__ == "device" else False
        if func is torch.device or name == "_parse_to":
            return func(*args, **kwargs)
        if getattr(func, "_qualified_op_name", "").startswith("torchpandora"):
            with self:
                return operators.BODIES[name](*args)
        tensors = [part for part in tree_leaves((args, kwargs)) if torch.is_tensor(part)]
        self._check(name, args, tensors)
        named = [device for part in (*args, *kwargs.values()) if (device := _named_device(part))]
        if named or name == "cpu":
            there = bool(named) and named[0].type == "cuda"
        elif name == "copy_":
            there = self.holds(args[0])
        else:
            there = self.holds(tensors[-1]) if name == "to" else any(map(self.holds, tensors))
        if named:
            args, kwargs = tree_map(lambda part: CPU if _named_device(part) else part, (args, kwargs))
        out = func(*args, **kwargs)
        if name in ("to", "cpu") and out is args[0] and self.holds(out) != there:
            out = out.clone()
        for tensor in filter(torch.is_tensor, tree_leaves(out)) if there else ():
            self.marked[tensor] = True
        return out


@contextlib.contextmanager
def pretend_gpu():
    """Within it, `device="cuda"` works. Triton kernels run wherever they would, but only on marked tensors."""
    mode, mirror_of = PretendGPU(), ProxyBuffer.of

    def marked_mirror(learner, like):
        mirror = mirror_of(learner, like)
        if mode.holds(like):
            mode.marked[mirror] = True
        return mirror

    with contextlib.ExitStack() as stack:
        caches = [timeline.timeline_for, timeline.timeline_above, paper.gates]
        stack.enter_context(mock.patch.object(ProxyBuffer, "of", marked_mirror))
        stack.enter_context(mock.patch.object(backends, "_verdicts", {}))
        stack.enter_context(mock.patch.object(torch.cuda, "mem_get_info", lambda device: (2**30, 2**31)))
        for name in ("memory_reserved", "memory_allocated"):
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda device: 0))
        with contextlib.suppress(ImportError):
            from triton.runtime.jit import JITFunction

            from torchpandora_kernels.cuda.stopping.plans import _sent

            run = JITFunction.run
            caches.append(_sent)

            def checked(kernel, *args, **options):
                if not all(mode.holds(part) for part in args if torch.is_tensor(part)):
                    raise RuntimeError(f"{kernel.__name__} got a tensor from the CPU")
                return run(kernel, *args, **options)

            stack.enter_context(mock.patch.object(JITFunction, "run", checked))
        for cache in caches:
            cache.cache_clear()
            stack.callback(cache.cache_clear)
        yield stack.enter_context(mode)
