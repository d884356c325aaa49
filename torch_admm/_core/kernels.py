"""What the CPU kernels share. Importing this needs Numba, from the `fast` extra."""

from collections.abc import Callable
from typing import Any

import numba
import torch
from numpy import ndarray

# Sums may be reordered, but NaN must still compare as NaN. Nothing allocates, so nothing needs a reference count.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_library = torch.library.Library("torch_admm", "FRAGMENT")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only compiled code calls."""
    options: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function with one caller. It compiles sooner, as Numba optimises a callee again at each level."""
    return numba.njit(inline="always", **OPTIONS)(function)


@compiled
def axpy(target: ndarray, scale: float, source: ndarray) -> None:
    for j in range(len(target)):
        target[j] += scale * source[j]


@compiled
def dot(first: ndarray, second: ndarray) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


def operator(schema: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a function of CPU tensors as the torch operator with this schema, and gives that in its place."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        name = _library.define(schema)
        _library.impl(name, function, "CPU")
        return getattr(torch.ops.torch_admm, name).default

    return register


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that Python calls. Its compiled code is kept on disk."""
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        # There is no folder to cache in.
        return numba.njit(**OPTIONS)(function)
