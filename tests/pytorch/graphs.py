"""A stand-in for CUDA graphs on a CPU. Like them it runs no Python again, and knows tensors by their memory alone."""

import collections
import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.counting import Launches
from benchmarks.harness import without_kernels
from torch_admm._core import capture, internals, replay


class Recording(TorchDispatchMode):
    def __init__(self, replays):
        super().__init__()
        self.calls, self.replays = [], replays

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or torch.Tag.inplace_view in func.tags):
            # An alias keeps the shape that a tensor has now.
            now = torch.utils._pytree.tree_map_only(torch.Tensor, torch.ops.aten.alias, (args, kwargs or {}, result))
            self.calls.append((func, *now))
        return result

    def replay(self):
        self.replays.append(len(self.calls))
        for func, args, kwargs, result in self.calls:
            for old, new in zip(tree_leaves(result), tree_leaves(func(*args, **kwargs)), strict=True):
                if isinstance(old, torch.Tensor) and old.data_ptr() != new.data_ptr():
                    old.copy_(new)


@contextlib.contextmanager
def simulated_graphs():
    """Takes a GPU's branches. Gives a list with the length of each graph that is replayed."""
    replays = []

    def captured(call, sibling):
        with Recording(replays) as graph:
            return graph, call()

    with (
        mock.patch.multiple(capture, stream_of=lambda _: 0, captured=captured, may_capture=lambda: True),
        mock.patch.multiple(
            replay,
            eager=lambda: internals.dispatch_modes() == 1 and not internals.transforms_active(),
            _graphs=collections.OrderedDict(),
            _calls=collections.Counter(),
        ),
        without_kernels(),
        Launches(),
    ):
        yield replays
