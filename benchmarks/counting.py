"""Counts what a GPU would be asked to do. Under a dispatch mode the library takes a GPU's path on any device."""

import collections
import functools
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# Their result is a number, or has a shape that depends on values, so the host waits for it.
_WAITING = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_unique2", "repeat_interleave"}
_DECOMPOSITIONS = {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_pinv", "linalg_lstsq", "_linalg_check_errors"}
_UNDECLARED_VIEWS = {"_unsafe_view", "unsafe_split", "detach_", "squeeze_", "unsqueeze_"}


class Launches(TorchDispatchMode):
    """The operations that are not views, and the reads by the host, each by name.

    Attributes:
        decompositions: How many of the operations are decompositions that wait for a GPU, to learn whether they failed.
        uploads: How many are copies from the host. Those of a tensor show only if the data are on another device.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations: collections.Counter[str] = collections.Counter()
        self.reads: collections.Counter[str] = collections.Counter()
        self.decompositions, self.uploads, self._patches = 0, 0, ExitStack()

    def __enter__(self) -> "Launches":
        # On a CPU these never reach the dispatcher, and a function mode would be off in a backward pass.
        for owner, name in (
            (torch.Tensor, "cpu"),
            (torch.Tensor, "tolist"),
            (torch.Tensor, "new_tensor"),
            (torch, "tensor"),
        ):
            self._patches.enter_context(mock.patch.object(owner, name, self._counted(name, getattr(owner, name))))
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self._patches.close()

    def _counted(self, name: str, copy: Any) -> Any:
        @functools.wraps(copy)
        def call(*args: Any, **kwargs: Any) -> Any:
            counts = self.uploads, self.reads[name]
            result = copy(*args, **kwargs)
            # A function mode comes back here within that call, which must count once.
            if name.endswith("tensor"):
                self.uploads = counts[0] + 1
            else:
                self.reads[name] = counts[1] + 1
            return result

        return call

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        if not (func.is_view or name in _UNDECLARED_VIEWS):
            self.operations[name] += 1
        masked = name in ("index", "index_put_") and any(i is not None and i.dtype == torch.bool for i in args[1])
        if name in _WAITING or masked:
            self.reads[name] += 1
        self.decompositions += name in _DECOMPOSITIONS
        result = func(*args, **(kwargs or {}))
        self.uploads += name in ("_to_copy", "copy_") and args[name == "copy_"].is_cpu and not result.is_cpu
        return result
