"""Convolution with one kernel, or with a bank of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torch_admm._core.autodiff import differentiated
from torch_admm._core.precision import exact_convolutions
from torch_admm._core.rules import rule
from torch_admm._core.tensors import Shape, real_dtype
from torch_admm.linalg.arrays import (
    as_shape,
    broadcast_sample,
    check_trailing,
    inexact,
    product_dtype,
    squared,
    widened,
)
from torch_admm.linalg.fourier import axes, fast_length, transfer
from torch_admm.linalg.gram import CombGram, FourierGram, Gram, MatvecGram, Multiplier, RankOneGram, common_basis
from torch_admm.operators.base import Operator

_BOUNDARIES = ("periodic", "zero", "reflect", "symmetric", "replicate")


def _without_noise(values: Tensor, ndim: int) -> Tensor:
    """A power spectrum with exact zeros where the FFT left only its rounding, and with its derivatives untouched."""
    fixed = values.detach()
    noise = (4 * torch.finfo(values.dtype).eps) ** 2 * fixed.amax(axes(ndim), keepdim=True)
    return values - fixed * (fixed <= noise)


def copied_places(n: int, size: int, boundary: str, device: torch.device) -> Tensor:
    """For each place of an axis of length `n`, extended to fit a kernel of `size`, the place that it copies."""
    places = torch.arange(size // 2 + 1 - size, n + size // 2, device=device)
    if boundary == "periodic":
        return places % n
    if boundary == "replicate" or n == 1:
        return places.clamp(0, n - 1)
    period = 2 * n if boundary == "symmetric" else 2 * n - 2
    places = places % period
    return torch.where(places < n, places, period - places - int(boundary == "symmetric"))


def _copy_patches(x: Tensor, sizes: Shape) -> Tensor:
    """What `unfold` gives for one channel. A strided copy is several times faster on a CPU."""
    height, width = (n - size + 1 for n, size in zip(x.shape[2:], sizes, strict=True))
    windows = x[:, 0].unfold(1, height, 1).unfold(2, width, 1).clone(memory_format=torch.contiguous_format)
    return windows.view(x.shape[0], math.prod(sizes), height * width)


_patches: Callable[..., Tensor] = rule(
    "Patches",
    _copy_patches,
    lambda needs, grad, _, x, sizes: (_overlaid(grad, shape=tuple(x.shape[2:]), sizes=sizes),),
    unsaved=(0,),
)
_overlaid: Callable[..., Tensor] = rule(
    "OverlaidPatches",
    lambda patches, shape, sizes: fold(patches, shape, sizes),
    lambda needs, grad, *_, shape, sizes: (_patches(grad, sizes=sizes),),
    unsaved=(0, 1),
)


class _Filter(Operator):
    """What convolutions share: the extension of a signal beyond its edges, and the adjoint of that."""

    def __init__(self, shape: Sequence[int] | int, boundary: str) -> None:
        super().__init__()
        if boundary not in _BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(map(repr, _BOUNDARIES))}, but got {boundary!r}.")
        self.shape, self.boundary = as_shape("shape", shape), boundary

    def _places(self, n: int, size: int, like: Tensor) -> Tensor:
        return self.cached(f"places {n} {size}", lambda: copied_places(n, size, self.boundary, like.device))

    def _extend(self, x: Tensor, sizes: Sequence[int]) -> Tensor:
        if self.boundary == "zero":
            return pad(x, [p for k in reversed(sizes) for p in (k - 1 - k // 2, k // 2)])
        for dim, n, size in zip(axes(len(self.shape)), self.shape, sizes, strict=True):
            sources, before = self._places(n, size, x), size - 1 - size // 2
            x = torch.cat((x.index_select(dim, sources[:before]), x, x.index_select(dim, sources[before + n :])), dim)
        return x

    def _fold(self, x: Tensor, sizes: Sequence[int]) -> Tensor:
        for dim, n, size in zip(axes(len(self.shape)), self.shape, sizes, strict=True):
            before = size - 1 - size // 2
            head, x, tail = x.split([before, n, size // 2], dim)
            if self.boundary != "zero":
                sources = self._places(n, size, x)
                x = x.index_add(dim, torch.cat((sources[:before], sources[before + n :])), torch.cat((head, tail), dim))
        return x

    def extra_repr(self) -> str:
        return f"shape={self.shape}, boundary={self.boundary!r}"


class Convolution(_Filter):
    """True convolution over the last `len(shape)` axes, with the kernel's centre at index `size // 2`.

    Input and output are `(B, …, *shape)`.

    Periodic systems are solved by the FFT, and the others by conjugate gradients.

    Args:
        kernel: Any further leading axes broadcast against the input's: for `(B, C, H, W)` input, `(C, h, w)` is per
            channel and `(B, 1, h, w)` per sample.
        shape: The sizes of the last axes, on which it acts.
        boundary: How the signal goes on beyond its edges: `"periodic"`, `"zero"`, `"reflect"` (c b | a b c),
            `"symmetric"` (b a | a b c) or `"replicate"` (a a | a b c).

    Examples:
        >>> blur = Convolution(torch.tensor([1.0, 2.0, 3.0]), (4,))
        >>> blur(torch.tensor([[1.0, 0.0, 0.0, 0.0]])).round().abs()
        tensor([[2., 3., 0., 1.]])
    """

    kernel: Tensor

    def __init__(self, kernel: Any, shape: Sequence[int] | int, boundary: str = "periodic") -> None:
        super().__init__(shape, boundary)
        self.register_data("kernel", kernel)
        if self.kernel.ndim < len(self.shape) or 0 in self.kernel.shape[-len(self.shape) :]:
            raise ValueError(
                f"kernel has shape {tuple(self.kernel.shape)}, but needs {len(self.shape)} nonempty axes "
                f"to act on shape {self.shape}."
            )

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        if self.boundary == "periodic":
            return self._circular(x, self.shape, adjoint=False)
        sizes = self.kernel.shape[-len(self.shape) :]
        x, room = self._extend(x, sizes), self._room()
        if x.shape[-len(sizes) :] != room:
            x = pad(x, [p for dim in reversed(axes(len(room))) for p in (0, room[dim] - x.shape[dim])])
        x = self._circular(x, room, adjoint=False)
        for dim, n, size in zip(axes(len(sizes)), self.shape, sizes, strict=True):
            x = x.narrow(dim, size - 1 - size // 2, n)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        self.output_shape(tuple(y.shape[1:]))
        if self.boundary == "periodic":
            return self._circular(y, self.shape, adjoint=True)
        sizes = self.kernel.shape[-len(self.shape) :]
        room, dims = self._room(), axes(len(sizes))
        before = [k - 1 - k // 2 for k in sizes]
        y = pad(y, [p for dim in reversed(dims) for p in (before[dim], room[dim] - self.shape[dim] - before[dim])])
        y = self._circular(y, room, adjoint=True)
        for dim in dims:
            y = y.narrow(dim, 0, self.shape[dim] + sizes[dim] - 1)
        return self._fold(y, sizes)

    def _room(self) -> Shape:
        """The shape in which an extended signal is transformed."""
        sizes = self.kernel.shape[-len(self.shape) :]
        return tuple([fast_length(n + int(size) - 1) for n, size in zip(self.shape, sizes, strict=True)])

    def _circular(self, x: Tensor, shape: Shape, adjoint: bool) -> Tensor:
        dtype = product_dtype(self.kernel, x)
        x = x.to(dtype if x.is_complex() else real_dtype(dtype))

        def build() -> Any:
            response = self._response(x, shape)
            return response.with_values(response.values.conj() if adjoint else response.values).prepared(x)

        return self.cached(f"filter {adjoint} {x.is_complex()}", build)(x)

    def _response(self, like: Tensor, shape: Shape) -> FourierGram:
        values = self.cached(f"response {shape} {like.dtype}", lambda: transfer(widened(self.kernel, like), shape))
        return FourierGram(values, shape, not self.kernel.is_complex())

    def input_shape(self, output: Shape | None = None) -> Shape:
        return self.shape if output is None else self.output_shape(output)

    def output_shape(self, shape: Shape) -> Shape:
        ndim = len(self.shape)
        check_trailing(self, self.shape, shape)
        broadcast_sample(self, self.kernel.shape[:-ndim], shape[:-ndim], "kernel, before its spatial axes,")
        return tuple(shape)

    def _example(self) -> Tensor:
        return inexact(self.kernel).new_zeros(1, *self.kernel.shape[: -len(self.shape)], *self.shape)

    def _structure(self, like: Tensor) -> Gram | None:
        return self._response(like, self.shape) if self.boundary == "periodic" else None

    def _gram(self, like: Tensor) -> Gram:
        self.output_shape(tuple(like.shape[1:]))
        response = self._response(like, self.shape)
        periodic = response.with_values(_without_noise(squared(response.values), len(self.shape)))
        if self.boundary == "periodic":
            return periodic
        return MatvecGram(lambda x: self.adjoint(self(x)), self._shared(like.ndim), periodic)

    def _cogram(self, like: Tensor) -> Gram | None:
        return self._gram(like) if self.boundary == "periodic" else None

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        own = self.gram(like)
        if not isinstance(own, FourierGram):
            return None
        if isinstance(gram, CombGram) and len(gram.factors) == len(self.shape):
            if any(n % factor for n, factor in zip(self.shape, gram.factors, strict=True)):
                return None
            response = self._response(like, self.shape).values * (own.values > 0) / math.sqrt(math.prod(gram.factors))
            return RankOneGram(response, self.shape, gram.factors, own.real)
        basis = common_basis(own, gram) if isinstance(gram, Multiplier) else None
        return None if basis is None else basis.with_values(own.values * gram.values)  # type: ignore[attr-defined]


class FilterBank(_Filter):
    """Convolution with each of K filters, stacked on a new axis before the last `len(shape)`, which number 1 to 3.

    The input is `(B, …, *shape)` and the output `(B, …, K, *shape)`. With periodic boundaries, systems in the bank or
    in its adjoint, the synthesis Σ filterₖ ∗ zₖ, are solved by the FFT.

    Args:
        filters: `(K, *size)`, shared by all samples. A Parameter is learned.
        shape: The sizes of the last axes, on which it acts.
        boundary: As in `Convolution`, like the filters' centre.

    Examples:
        >>> bank = FilterBank(torch.nn.Parameter(torch.randn(8, 3, 3)), (16, 16))
        >>> bank(torch.ones(2, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    filters: Tensor

    def __init__(self, filters: Any, shape: Sequence[int] | int, boundary: str = "periodic") -> None:
        super().__init__(shape, boundary)
        self.register_data("filters", filters)
        if len(self.shape) > 3:
            raise ValueError(f"FilterBank acts on 1 to 3 axes, but shape is {self.shape}.")
        if self.filters.ndim != len(self.shape) + 1 or 0 in self.filters.shape:
            raise ValueError(
                f"filters has shape {tuple(self.filters.shape)}, but needs an axis of filters and then "
                f"{len(self.shape)} nonempty axes to act on shape {self.shape}."
            )

    def _operands(self, x: Tensor) -> tuple[Tensor, Tensor]:
        filters = widened(self.filters, x)
        dtype = torch.promote_types(filters.dtype, x.dtype)
        return filters.to(dtype), x.to(dtype)

    def _by_patches(self, x: Tensor) -> bool:
        """Whether to multiply patches by a matrix. A CPU's convolution onto one channel is several times slower."""
        return x.device.type == "cpu" and len(self.shape) == 2 and self.filters[0].numel() <= 128 and x.numel() > 0

    @exact_convolutions
    def forward(self, x: Tensor) -> Tensor:
        shape = self.output_shape(tuple(x.shape[1:]))
        filters, signal = self._operands(x)
        signal = self._extend(signal.reshape(-1, 1, *self.shape), filters.shape[1:])
        weight = filters.flip(axes(len(self.shape)))
        if self._by_patches(x) and differentiated(x):
            image = (
                weight.flatten(1).expand(signal.shape[0], -1, -1).bmm(_patches(signal, sizes=tuple(weight.shape[1:])))
            )
        else:
            image = (torch.conv1d, torch.conv2d, torch.conv3d)[len(self.shape) - 1](signal, weight[:, None])
        return image.reshape(x.shape[0], *shape)

    @exact_convolutions
    def adjoint(self, y: Tensor) -> Tensor:
        shape = self.input_shape(tuple(y.shape[1:]))
        filters, signal = self._operands(y)
        weight, sizes = filters.flip(axes(len(self.shape))).conj(), filters.shape[1:]
        signal = signal.reshape(-1, len(filters), *self.shape)
        if self._by_patches(y):
            patches = weight.flatten(1).mT.expand(signal.shape[0], -1, -1).bmm(signal.flatten(2))
            extended = (self.shape[0] + sizes[0] - 1, self.shape[1] + sizes[1] - 1)
            signal = _overlaid(patches, shape=extended, sizes=tuple(sizes))
        else:
            spread = (torch.conv_transpose1d, torch.conv_transpose2d, torch.conv_transpose3d)[len(self.shape) - 1]
            signal = spread(signal, weight[:, None])
        return self._fold(signal, sizes).reshape(y.shape[0], *shape)

    def operand_ndim(self, name: str, ndim: int) -> int:
        return len(self.shape) + 2

    def input_shape(self, output: Shape | None = None) -> Shape:
        if output is None:
            return self.shape
        check_trailing(self, (len(self.filters), *self.shape), output, "output")
        return (*output[: -len(self.shape) - 1], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        check_trailing(self, self.shape, shape)
        return (*shape[: -len(self.shape)], len(self.filters), *self.shape)

    def output_ndim(self, ndim: int) -> int:
        return ndim + 1

    def _gram(self, like: Tensor) -> Gram:
        self.output_shape(tuple(like.shape[1:]))
        values = squared(transfer(widened(self.filters, like), self.shape)).sum(0)
        periodic = FourierGram(_without_noise(values, len(self.shape)), self.shape, not self.filters.is_complex())
        if self.boundary == "periodic":
            return periodic
        return MatvecGram(lambda x: self.adjoint(self(x)), True, periodic)

    def _cogram(self, like: Tensor) -> Gram | None:
        if self.boundary != "periodic":
            return None
        response = transfer(widened(self.filters, like), self.shape).conj()
        kept = _without_noise(squared(response.detach()).sum(0), len(self.shape)) > 0
        return RankOneGram(response - response.detach() * ~kept, self.shape, None, not self.filters.is_complex())
