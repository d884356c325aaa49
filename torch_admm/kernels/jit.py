"""What the CPU kernels share. Importing this needs Numba, from the `fast` extra."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numpy import ndarray

from torch_admm._core.extras import give_up, is_compilers_fault, pass_over
from torch_admm._core.host import eager
from torch_admm._core.versions import uncompiled
from torch_admm.kernels.cache import fingerprint

# Sums may be reordered, but NaN must still compare as NaN. Nothing allocates, so nothing needs a reference count.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_library = torch.library.Library("torch_admm", "FRAGMENT")
_entries: list[Dispatcher] = []


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only compiled code calls."""
    # Taken now, it is of the source that was imported, even if an upgrade replaces the file.
    fingerprint(sys.modules[function.__module__])
    options: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function with one caller. It compiles sooner, as Numba optimises a callee again at each level."""
    fingerprint(sys.modules[function.__module__])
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
        name, function = _library.define(schema), uncompiled(function)
        _library.impl(name, function, "CPU")
        dispatched = getattr(torch.ops.torch_admm, name).default
        return (
            functools.wraps(function)(lambda *args: (function if eager() else dispatched)(*args))
            if small
            else dispatched
        )

    return register


class _Announcer(event.Listener):
    """Says, once in a process, why a call is taking so long."""

    announced = False

    def on_start(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"] in _entries and not self.announced:
            self.announced = True
            logging.getLogger("torch_admm").warning(
                "torch_admm is compiling CPU kernels, which can take a minute. Later runs load them from Numba's cache."
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def _guarded(dispatcher: Dispatcher, signature: tuple[numba.types.Type, ...], again: bool = False) -> object:
    """Loads or compiles the code for these types. What Numba does wrong there becomes a `KernelError`."""
    try:
        return Dispatcher.compile(dispatcher, signature)
    except Exception as error:
        if not is_compilers_fault(error):
            raise
        if isinstance(error, numba.TypingError):
            raise pass_over(error) from error
        if again:
            raise give_up(error) from error
    # This kernel's cache may be damaged, which would fail every later process too.
    with contextlib.suppress(OSError):
        dispatcher._cache.flush()  # type: ignore[attr-defined]
    return _guarded(dispatcher, signature, again=True)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that Python calls. Its compiled code is kept on disk, for as long as its sources are the same."""
    # Numba names the files of its cache after the function.
    function.__qualname__ += "_" + fingerprint(sys.modules[function.__module__])
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        # There is no folder to cache in.
        dispatcher = numba.njit(**OPTIONS)(function)
    # With NUMBA_DISABLE_JIT a kernel would run as Python loops, far slower than the torch path.
    if dispatcher is function:
        raise RuntimeError("its compiler is switched off")
    dispatcher.compile = functools.partial(_guarded, dispatcher)
    _entries.append(dispatcher)
    return dispatcher
