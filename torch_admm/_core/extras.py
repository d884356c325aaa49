"""Loads the kernels, which need Numba on a CPU and Triton on a GPU, and does without what is missing or broken."""

import contextlib
import functools
import importlib
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_admm._core.host import readable, recorded, transformed
from torch_admm._core.internals import is_legacy_batched
from torch_admm._core.versions import uncompiled

Value = TypeVar("Value")

# From this many entries on, a kernel that passes over them is worth loading Numba for.
_WORTHWHILE = 2**15
_EXTRAS = ("llvmlite", "numba", "qdldl", "scipy")
_broken, _triton_broken, _thread = threading.Event(), threading.Event(), threading.local()
# Where Triton's kernels run. Its interpreter, with which they are tested and counted, takes "cpu".
_TRITON_DEVICE = "cuda"


class KernelError(RuntimeError):
    """A kernel could not be loaded or compiled, so the call has to take the torch path."""


def _summary(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


def is_compilers_fault(error: Exception) -> bool:
    """Whether an error in loading a kernel is its compiler's, and not that of memory, the stack or a signal handler."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    handled = any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))
    return not (handled or isinstance(error, MemoryError | RecursionError | KernelError))


def pass_over(error: Exception) -> KernelError:
    """Say that a kernel does not take these arguments. It may take others. Returns what the call should raise."""
    cause = _summary(error)
    warnings.warn(
        f"One of torch_admm's Numba kernels does not compile for this call ({cause}), which takes the slower torch "
        "path, with the same results.",
        RuntimeWarning,
        stacklevel=1,
    )
    return KernelError(cause)


def give_up(error: Exception) -> KernelError:
    """Turn the kernels off for this process, with one warning. Returns what the failed call should raise."""
    cause = _summary(error)
    if not _broken.is_set():
        _broken.set()
        warnings.warn(
            f"torch_admm's Numba kernels failed ({cause}), so this process takes the slower torch path, with the same "
            "results. If this happens again, reinstall numba and delete its cache (*.nbi and *.nbc).",
            RuntimeWarning,
            stacklevel=2,
        )
    return KernelError(cause)


def give_up_triton(error: Exception) -> KernelError:
    """The same for the kernels of a GPU."""
    cause = _summary(error)
    if not _triton_broken.is_set():
        _triton_broken.set()
        warnings.warn(
            f"torch_admm's Triton kernels failed ({cause}), so this process takes the slower torch path, with the same "
            "results. Triton needs a C compiler, and a cache that it can write (TRITON_CACHE_DIR).",
            RuntimeWarning,
            stacklevel=2,
        )
    return KernelError(cause)


def retrying(call: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Value:
    """A call with no side effects, made once more without kernels if one fails in it."""
    try:
        return call(*args, **kwargs)
    except KernelError:
        with declined():
            return call(*args, **kwargs)


@functools.cache
@uncompiled
def _imported(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except Exception as error:
        if not is_compilers_fault(error):
            raise
        if not (isinstance(error, ModuleNotFoundError) and error.name in _EXTRAS):
            give_up(error)
        return None


def optional(name: str) -> ModuleType | None:
    """The module, or None if what it imports is missing or broken."""
    return None if _broken.is_set() or getattr(_thread, "declined", False) else _imported(name)


def is_declined() -> bool:
    """Whether this thread is to do without kernels."""
    return getattr(_thread, "declined", False)


@contextlib.contextmanager
def declined(decline: bool = True) -> Iterator[None]:
    """Within this, no kernel is offered to this thread."""
    before = getattr(_thread, "declined", False)
    _thread.declined = before or decline
    try:
        yield
    finally:
        _thread.declined = before


def kernel_for(x: Tensor, name: str) -> ModuleType | None:
    """The module of a kernel for large real tensors on a CPU, if `x` is one."""
    suits = x.is_cpu and x.dtype in (torch.float32, torch.float64) and type(x) is Tensor and readable(x)
    return optional(name) if suits and x.numel() >= _WORTHWHILE else None


@functools.cache
@uncompiled
def _imported_triton(name: str, device: torch.device) -> ModuleType | None:
    # The kernels are written for NVIDIA's GPUs, from compute capability 8.0 on.
    if device.type == "cuda" and (torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0)):
        return None
    try:
        return importlib.import_module(f"torch_admm.kernels.cuda.{name}")
    except Exception as error:
        if not is_compilers_fault(error):
            raise
        if not (isinstance(error, ModuleNotFoundError) and error.name == "triton"):
            give_up_triton(error)
        return None


def on_triton_device(x: Tensor) -> bool:
    """Whether `x` is of a dtype and on a device that Triton's kernels take."""
    return x.device.type == _TRITON_DEVICE and x.dtype in (torch.float32, torch.float64)


def triton_for(x: Tensor, name: str) -> ModuleType | None:
    """A module of `kernels.cuda`, if it can take `x`, and no compiler or transform has to see the work."""
    if not on_triton_device(x) or recorded() or transformed() or _triton_broken.is_set():
        return None
    suits = type(x) in (Tensor, torch.nn.Parameter) and readable(x) and x.numel() > 0 and not is_legacy_batched(x)
    return _imported_triton(name, x.device) if suits and not getattr(_thread, "declined", False) else None
