"""Loads the CPU kernels, which need Numba from the `fast` extra."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

from torch_admm._core.host import readable

# From this many entries on, a kernel that passes over them is worth loading Numba for.
_WORTHWHILE = 2**15


@functools.cache
def _imported(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def optional(name: str) -> ModuleType | None:
    """The module, or None if what it imports is missing or broken."""
    return _imported(name)


def kernel_for(x: Tensor, name: str) -> ModuleType | None:
    """The module of a kernel for large real tensors on a CPU, if `x` is one."""
    suits = x.is_cpu and x.dtype in (torch.float32, torch.float64) and type(x) is Tensor and readable(x)
    return optional(name) if suits and x.numel() >= _WORTHWHILE else None
