"""What the Triton kernels share: how they are compiled and launched, and what follows if that fails."""

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_admm._core.extras import give_up_triton, is_compilers_fault
from torch_admm._core.host import eager
from torch_admm._core.versions import uncompiled

# Within a kernel: a pointer, a number or a tile.
Value: TypeAlias = tl.tensor

_library = torch.library.Library("torch_admm", "FRAGMENT")
_library.define("triton(str name, int programs, Tensor(a!)[] tensors, Scalar[] numbers) -> ()")
_ALIGNMENT = 128
KERNELS: dict[str, "Kernel"] = {}


class Kernel:
    """A function of tensors and then numbers. It compiles once for each dtype and each value of its constants.

    No size, stride or alignment is specialised on, so other shapes compile nothing new.
    """

    def __init__(self, function: Callable[..., None], warps: int) -> None:
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        # Unless it is told that it may take all registers, the assembler spills a few to fit more programs.
        self.options = {"num_warps": warps, "num_stages": 1, "maxnreg": 255}
        self.compiled = triton.jit(function, do_not_specialize=self.variables(function))
        KERNELS[self.name] = self

    @staticmethod
    def variables(function: Callable[..., None]) -> list[str]:
        """The names of its arguments that are not constants."""
        parameters = inspect.signature(function).parameters.values()
        return [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]

    def __call__(self, programs: int, tensors: Sequence[Tensor], numbers: Sequence[float]) -> None:
        """Launch it, or raise a `KernelError`. A dispatch mode sees one operation."""
        numbers = [int(number) if isinstance(number, bool) else number for number in numbers]
        if eager():
            _launch(self.name, programs, tensors, numbers)
        else:
            torch.ops.torch_admm.triton(self.name, programs, [tensor.detach() for tensor in tensors], numbers)


def kernel(warps: int) -> Callable[[Callable[..., None]], Kernel]:
    return functools.partial(Kernel, warps=warps)


@uncompiled
def _launch(name: str, programs: int, tensors: Sequence[Tensor], numbers: Sequence[float]) -> None:
    own, device = KERNELS[name], tensors[0].device
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            own.compiled[(programs,)](*tensors, *numbers, **own.options)
    except Exception as error:
        if not is_compilers_fault(error):
            raise
        raise give_up_triton(error) from error


_library.impl("triton", _launch, "CompositeExplicitAutograd")


def allocated(like: Tensor, *parts: tuple[Sequence[int], torch.dtype]) -> list[Tensor]:
    """Tensors of these shapes and dtypes from one allocation, each aligned as one of its own would be."""
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in parts]
    starts = [0, *itertools.accumulate(tiles(size, _ALIGNMENT) * _ALIGNMENT for size in sizes)]
    whole = like.new_empty(starts[-1] // like.itemsize).view(torch.uint8)
    return [
        whole[at : at + n].view(dtype).view(shape) for at, n, (shape, dtype) in zip(starts, sizes, parts, strict=False)
    ]


def tiles(size: int, tile: int) -> int:
    """How many cover it."""
    return -(-size // tile)


def stride(values: Tensor) -> int:
    """How far apart the samples' entries are in a tensor with a first axis of 1 or B."""
    return values.stride(0) if values.ndim and values.shape[0] > 1 else 0


def multiplies(like: Tensor) -> bool:
    """Whether `tl.dot` takes this dtype, and the device is about as quick in it as in single precision."""
    if like.dtype == torch.float32:
        return True
    recent = tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 6)
    return recent and (like.is_cpu or torch.cuda.get_device_capability(like.device) in ((8, 0), (9, 0), (10, 0)))


@triton.jit
def product(left: Value, right: Value, total: Value) -> Value:
    """total + left·right, with no TF32."""
    return tl.dot(left, right, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def clamp(x: Value, lower: Value, upper: Value) -> Value:
    """Unlike `tl.clamp`, it keeps a NaN in any dtype."""
    x = tl.where(x < lower, lower, x)
    return tl.where(x > upper, upper, x)


@triton.jit
def larger(a: Value, b: Value) -> Value:
    """`torch.maximum`, which is NaN if either is."""
    return tl.where((a > b) | (a != a), a, b)
