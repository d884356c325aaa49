"""Keeps PyTorch's compiler out of code that it can't trace, and gives the oldest supported PyTorch what it needs.

A version counts as old until it is known to do without.
"""

import functools
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import transformed
from torch_admm._core.internals import Tracer, disable_compiler, while_tracing

Wrapped = TypeVar("Wrapped", bound=Callable[..., Any])

OLD_TORCH = torch.__version__ < "2.13"
TOO_OLD = f"torch_admm needs PyTorch 2.13 or later to be compiled or exported, and this is {torch.__version__}."


def uncompiled(function: Wrapped) -> Wrapped:
    """`torch.compile` runs the function, and all that it calls, in eager mode. An eager call imports no compiler."""
    disabled = disable_compiler(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # The compiler may be watching for frames although it is not tracing this one.
        watched = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if watched else function)(*args, **kwargs)

    return call  # type: ignore[return-value]


is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def _break_graph(tracer: Tracer) -> None:
    tracer.graph_break(f"{TOO_OLD} Without fullgraph=True it runs between the graphs of a compiled model.")


def hidden_from_old_compilers(function: Wrapped) -> Wrapped:
    """Those fail on this library's Python, so they leave the function to eager mode, or say why they can't."""
    if not OLD_TORCH:
        return function
    disabled = disable_compiler(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if torch.compiler.is_dynamo_compiling():
            while_tracing(_break_graph)
        elif torch.compiler.is_compiling():
            raise RuntimeError(TOO_OLD)
        return disabled(*args, **kwargs)

    return call  # type: ignore[return-value]


def for_fft(x: Tensor) -> Tensor:
    """`x`, in memory of its own where MKL's FFT would refuse an expanded tensor. `vmap` may hide such an axis."""
    refused = OLD_TORCH and x.is_cpu and (0 in x.stride() or transformed())
    return x.clone(memory_format=torch.contiguous_format) if refused else x


def _guarded(transform: Callable[..., Tensor], x: Tensor, *args: Any, **options: Any) -> Tensor:
    y = transform(for_fft(x), *args, **options)
    # The gradient of a sum is expanded too, and a product's backward writes it out.
    return y * 1 if y.is_cpu and differentiated(y) else y


_TRANSFORMS = ("fft", "ifft", "rfft", "irfft", "fftn", "ifftn", "rfftn", "irfftn")
# `torch.fft`, for any strides.
fft: Any = (
    SimpleNamespace(**{name: functools.partial(_guarded, getattr(torch.fft, name)) for name in _TRANSFORMS})
    if OLD_TORCH
    else torch.fft
)
