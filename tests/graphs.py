"""A stand-in for CUDA graphs on the CPU, which keeps their rules and none of their speed.

A capture notes each operator with the memory that it used. A replay runs those operators on that
memory, and no Python. Whatever would make a GPU wait is an error, as it is in a real capture.
"""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

WAITS = {"_local_scalar_dense", "_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "nonzero"}
WAITS |= {"equal", "allclose", "lift_fresh", "linalg_inv_ex", "_linalg_solve_ex", "_linalg_slogdet"}


class NoWaits(TorchDispatchMode):
    def __init__(self, graph=None):
        super().__init__()
        self.graph = graph

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in WAITS and args[0].numel():
            raise RuntimeError("called a synchronizing CUDA operation")
        given = tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs or {}))
        result = func(*args, **(kwargs or {}))
        is_kernel = not (func.is_view or torch.Tag.inplace_view in func.tags)
        if self.graph is not None and is_kernel and func.namespace != "profiler":
            self.graph.calls.append((func, *given, tree_map_only(torch.Tensor, _alias, result)))
        return result


def _alias(x):
    return x.detach()


class Graph:
    def __init__(self):
        self.calls = []

    @torch.no_grad()
    def replay(self):
        for func, args, kwargs, results in self.calls:
            for x, new in zip(*map(tree_leaves, (results, func(*args, **kwargs))), strict=True):
                if isinstance(x, torch.Tensor):
                    x.data.copy_(new)


@contextlib.contextmanager
def mock_cuda_graphs(capture=lambda graph, *_: NoWaits(graph)):
    """Here static steps take the route of a GPU, as do the mathematics."""
    watching = contextlib.ExitStack()

    def set_mode(mode):
        watching.enter_context(NoWaits()) if mode == "error" else watching.close()

    cuda = {"CUDAGraph": Graph, "graph": capture, "stream": contextlib.nullcontext}
    cuda |= dict.fromkeys(("Stream", "synchronize", "get_sync_debug_mode"), lambda *_: 0)
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, set_sync_debug_mode=set_mode, **cuda))
        for name, value in {
            "torchstatvar.inference.static._cuda._DEVICE": "cpu",
            "torchstatvar._device._HOSTS": (),
            "torchstatvar._device.compiled_enabled": lambda: False,
            "torchstatvar._dispatch.compiled_enabled": lambda: False,
            "torch.optim.adam._get_capturable_supported_devices": lambda **_: ["cpu"],
            "torch.optim.rmsprop._get_capturable_supported_devices": lambda **_: ["cpu"],
        }.items():
            stack.enter_context(mock.patch(name, value))
        yield
