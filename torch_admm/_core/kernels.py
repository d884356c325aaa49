"""What the CPU kernels share. Importing this needs Numba, from the `fast` extra."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba.core import event
from numpy import ndarray

from torch_admm._core.extras import give_up
from torch_admm._core.host import eager

# Sums may be reordered, but NaN must still compare as NaN. Nothing allocates, so nothing needs a reference count.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_library = torch.library.Library("torch_admm", "FRAGMENT")
_cached: list[Any] = []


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


def operator(schema: str, small: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a function of CPU tensors as the torch operator with this schema, and gives that in its place.

    One whose work may be `small` skips the dispatcher where nothing has to see it, so it must take any tensor.
    """

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        name = _library.define(schema)
        _library.impl(name, function, "CPU")
        dispatched = getattr(torch.ops.torch_admm, name).default
        return (
            functools.wraps(function)(lambda *args: (function if eager() else dispatched)(*args))
            if small
            else dispatched
        )

    return register


class _Entry:
    """A compiled function whose failure to load, compile or run is a `KernelError`."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        # Compiled code calls whatever has this type.
        self._numba_type_ = numba.typeof(dispatcher)

    def __call__(self, *args: Any) -> Any:
        try:
            return self.dispatcher(*args)
        except Exception as error:
            # A damaged cache would fail every later process too.
            for dispatcher in _cached:
                with contextlib.suppress(Exception):
                    dispatcher._cache.flush()
            raise give_up(error) from error


class _Announcer(event.Listener):
    def on_start(self, compilation: Any) -> None:
        if (dispatcher := compilation.data["dispatcher"]) in _cached:
            name = f"{dispatcher.__module__.removeprefix('torch_admm.')}.{dispatcher.__name__}"
            logging.getLogger("torch_admm").info("compiling the kernel %s, which is kept for later runs", name)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that Python calls. Its compiled code is kept on disk."""
    try:
        _cached.append(dispatcher := numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:
        # There is no folder to cache in.
        dispatcher = numba.njit(**OPTIONS)(function)
    # With NUMBA_DISABLE_JIT a kernel would run as Python loops, far slower than the torch path.
    if dispatcher is function:
        raise RuntimeError("its compiler is switched off")
    return _Entry(dispatcher)
