"""Keeps a solve's arithmetic in full precision, whatever autocast and TF32 are set to, and changes no setting."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_admm._core.internals import dispatch_modes
from torch_admm._core.tensors import WIDER, tree_map

Wrapped = TypeVar("Wrapped", bound=Callable[..., Any])

_NARROWER = {wide: narrow for narrow, wide in WIDER.items()}
_ROUNDING = ("tf32", "bf16")
# The functions that reach a BLAS matrix product, as functions or as methods.
_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "addmm", "addbmm", "baddbmm", "addmv", "einsum"),
    *("tensordot", "inner", "linear", "linalg_matmul", "linalg_pinv", "linalg_solve_triangular", "cholesky_solve"),
}
_CONVOLUTIONS = {
    *("conv1d", "conv2d", "conv3d", "conv_transpose1d", "conv_transpose2d", "conv_transpose3d"),
    *("convolution", "convolution_backward"),
}
_CPU, _CUDA = torch.device("cpu"), torch.device("cuda")
# Older versions of PyTorch have one setting for all products, and one for cuDNN.
_BY_BACKEND = hasattr(torch.backends, "fp32_precision")
_thread = threading.local()


def has_float64(device: torch.device) -> bool:
    """Whether the device computes in double precision. Apple's GPUs and some of Intel's don't."""
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return device.type in ("cpu", "cuda", "meta") or (device.type != "mps" and _makes_float64(device))


@functools.cache
def _makes_float64(device: torch.device) -> bool:
    try:
        return torch.ones(1, dtype=torch.float64, device=device).dtype == torch.float64
    except (TypeError, RuntimeError):
        return False


def autocasting(device: torch.device) -> bool:
    """Whether autocast is on for this device."""
    kind = device.type
    return (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast is off for this device."""
    return torch.autocast(device.type, enabled=False) if autocasting(device) else nullcontext()


def _has_tf32(device: torch.device) -> bool:
    return not torch.cuda.is_initialized() or torch.cuda.get_device_capability(device)[0] >= 8


def _rounds_products(device: torch.device) -> bool:
    """Whether PyTorch is allowed to round a float32 product there, and the hardware can."""
    if device.type == "cuda":
        matmul = torch.backends.cuda.matmul
        allowed = matmul.fp32_precision in _ROUNDING if _BY_BACKEND else matmul.allow_tf32
        return allowed and _has_tf32(device)
    onednn: Any = torch.backends.mkldnn
    older = not _BY_BACKEND and torch.get_float32_matmul_precision() == "medium"
    setting = onednn.matmul.fp32_precision if _BY_BACKEND else "bf16" if older else "ieee"
    if device.type != "cpu" or setting not in _ROUNDING:
        return False
    # A dispatch mode may do the products itself, in a way that can't be tried out unseen.
    return dispatch_modes() > 0 or _cpu_rounds(setting, torch.backends.mkldnn.enabled)


@functools.cache
def _cpu_rounds(setting: str, enabled: bool) -> bool:
    """Most CPUs ignore the setting, so one product, large enough to reach oneDNN, is tried under it."""

    def rounds() -> bool:
        fine = torch.full((128, 128), 1 + 2**-20, dtype=torch.float32, device="cpu")
        return not torch.equal(fine @ torch.eye(128, dtype=torch.float32, device="cpu"), fine)

    # A new thread is out of sight of the caller's modes, transforms and autocast.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(rounds).result()


def _in_double(function: Callable[..., Tensor], *args: Any, out: Tensor | None = None, **kwargs: Any) -> Tensor:
    def widen(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(widen, value))
        return value.to(WIDER[value.dtype]) if isinstance(value, Tensor) and value.dtype in WIDER else value

    result = function(*widen(args), **{name: widen(value) for name, value in kwargs.items()})
    if out is not None:
        return out.resize_(result.shape).copy_(result)
    return tree_map(lambda part: part.to(_NARROWER[part.dtype]), result)


class _DoubleProducts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", None)
        if (name in _PRODUCTS or name in _CONVOLUTIONS) and is_exact():
            given = (*args, *kwargs.values())
            operands = [t for a in given for t in (a if isinstance(a, list | tuple) else (a,)) if isinstance(t, Tensor)]
            single = operands and all(t.dtype in WIDER and t.layout == torch.strided for t in operands)
            if single and (_rounds_products if name in _PRODUCTS else _rounds_convolutions)(operands[0].device):
                return _in_double(func, *args, **kwargs)
        return func(*args, **kwargs)


class exact_products:
    """Within this, a single-precision product that PyTorch is set to round to TF32 or bfloat16 is taken in double.

    The setting belongs to the whole process, so turning it off would reach other threads.
    """

    def __enter__(self) -> None:
        rounds = _rounds_products(_CPU) or (torch.cuda.is_initialized() and _rounds_products(_CUDA))
        self.mode = _DoubleProducts().__enter__() if rounds else None
        self.before, _thread.exact = is_exact(), True

    def __exit__(self, *details: Any) -> None:
        _thread.exact = self.before
        if self.mode is not None:
            self.mode.__exit__(*details)


def is_exact() -> bool:
    """Whether this thread is within `exact_products`."""
    return getattr(_thread, "exact", False)


def within_solve() -> bool:
    """Whether a solver or a layer is running. What is built meanwhile lasts only as long."""
    return not torch.compiler.is_compiling() and is_exact()


def as_set(network: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`network(*inputs)` in the precision that the user has set, even within `exact_products`."""
    if torch.compiler.is_compiling():
        return network(*inputs)
    before, _thread.exact = is_exact(), False
    try:
        return network(*inputs)
    finally:
        _thread.exact = before


def _rounds_convolutions(device: torch.device) -> bool:
    """Whether PyTorch is allowed to round a float32 convolution there. cuDNN is by default."""
    cudnn: Any = torch.backends.cudnn
    onednn: Any = torch.backends.mkldnn
    if device.type != "cuda":
        return _BY_BACKEND and device.type == "cpu" and onednn.conv.fp32_precision in _ROUNDING
    allowed = cudnn.conv.fp32_precision in _ROUNDING if _BY_BACKEND else cudnn.allow_tf32
    # Without cuDNN, a convolution is a matrix product.
    return (allowed and cudnn.enabled and _has_tf32(device)) or _rounds_products(device)


def exact_convolutions(function: Wrapped) -> Wrapped:
    """Marks code that may convolve the tensors that it is given. Within `exact_products` that is not rounded either.

    Watching a whole solve would slow each of its operations on any GPU, since cuDNN rounds by default.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_compiling() and is_exact():
            x = next((value for value in args if isinstance(value, Tensor)), None)
            if x is not None and x.dtype in WIDER and _rounds_convolutions(x.device):
                with _DoubleProducts():
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call  # type: ignore[return-value]
