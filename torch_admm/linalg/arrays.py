"""Small tensor routines that the operators share."""

from collections.abc import Sequence
from numbers import Integral
from operator import index
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, placed, real_dtype


def inexact(x: Tensor) -> Tensor:
    """`x`, in the default dtype if it holds integers or booleans."""
    return x if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype())


def product_dtype(data: Tensor, x: Tensor) -> torch.dtype:
    """The dtype of a product of `data` and `x`. As in PyTorch, 0-d data does not raise the precision."""
    dtype = data.dtype if data.ndim else torch.complex64 if data.is_complex() else x.dtype
    dtype = torch.promote_types(dtype, x.dtype)
    return dtype if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()


def widened(data: Tensor, x: Tensor) -> Tensor:
    """`data` in the precision of its product with `x`. Real data stays real."""
    dtype = product_dtype(data, x)
    return placed(data, x.device, dtype if data.is_complex() else real_dtype(dtype))


def squared(x: Tensor) -> Tensor:
    """|x|², smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def window(slices: Sequence[slice]) -> Any:
    """The index that takes these slices of the last axes."""
    return (..., *slices)


def multiply(matrix: Tensor, x: Tensor, dim: int = -1) -> Tensor:
    """Apply a matrix, `(m, n)` or `(B, m, n)`, along axis `dim` of `x`, which is -1 or -2."""
    if matrix.dtype != x.dtype or not x.is_floating_point():
        dtype = product_dtype(matrix, x)
        matrix, x = matrix.to(dtype), x.to(dtype)
    if matrix.ndim == 3 and matrix.shape[0] == 1:
        matrix = matrix[0]
    if matrix.ndim == 3:
        if x.ndim == 2:
            return (x[:, None] @ matrix.mT)[:, 0]
        matrix = matrix.reshape(matrix.shape[0], *(1,) * (x.ndim - 3), *matrix.shape[1:])
    return x @ matrix.mT if dim == -1 else matrix @ x


def as_shape(name: str, value: Sequence[int] | int) -> Shape:
    """A tuple of positive sizes, from a sequence or a single size."""
    try:
        sizes: Any = (value,) if isinstance(value, Integral | torch.SymInt) else value
        shape = tuple(n if isinstance(n, int | torch.SymInt) else index(n) for n in sizes)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of integers, but got {value!r}.") from None
    if not shape or any(n < 1 for n in shape):
        raise ValueError(f"{name} must have at least one entry, each at least 1, but got {shape}.")
    return shape  # type: ignore[return-value]


def check_trailing(owner: object, expected: Shape, shape: Sequence[int], what: str = "input") -> None:
    """Raise unless one sample's `shape` ends in `expected`."""
    if len(shape) < len(expected) or tuple(shape[len(shape) - len(expected) :]) != tuple(expected):
        raise ValueError(
            f"{type(owner).__name__} needs an {what} with a batch axis and samples that end in {tuple(expected)}, "
            f"but a sample has shape {tuple(shape)}."
        )


def broadcast_sample(owner: object, data: Sequence[int], shape: Sequence[int], name: str) -> Shape:
    """Raise unless data of shape `data` broadcasts against samples of `shape` without enlarging them."""
    sizes = zip(reversed(data), reversed(shape), strict=False)
    if len(data) > len(shape) + 1 or any(size != 1 and size != n for size, n in sizes):
        raise ValueError(
            f"{type(owner).__name__}'s {name} has shape {tuple(data)}, "
            f"which does not broadcast against samples of shape {tuple(shape)}."
        )
    return tuple(shape)
