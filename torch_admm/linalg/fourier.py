"""The Fourier and cosine transforms, over the last axes of a tensor."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated, plain
from torch_admm._core.host import on_host
from torch_admm._core.rules import Gradients, factor_gradient, rule, spare
from torch_admm._core.tensors import Shape, real_dtype
from torch_admm._core.versions import fft
from torch_admm.linalg.arrays import inexact


def axes(ndim: int) -> tuple[int, ...]:
    return tuple(range(-ndim, 0))


def fourier(x: Tensor, ndim: int, *, inverse: bool = False, norm: str = "backward") -> Tensor:
    """The full FFT, which unlike PyTorch's accepts an empty batch."""
    if x.numel() == 0:
        return x.to(torch.promote_types(x.dtype, torch.complex64))
    return (fft.ifftn if inverse else fft.fftn)(x, dim=axes(ndim), norm=norm)


def fast_length(n: int) -> int:
    """The least even length from `n` on with no prime factor above 7."""
    length = n + n % 2
    while 210 ** length.bit_length() % length:
        length += 2
    return length


def transfer(kernel: Tensor, shape: Shape) -> Tensor:
    """The full spectrum of periodic convolution with `kernel`. A kernel larger than `shape` wraps around."""
    for dim, n in zip(axes(len(shape)), shape, strict=True):
        size, target = kernel.shape[dim], list(kernel.shape)
        target[dim] = n
        places = (torch.arange(size, device=kernel.device) - size // 2) % n
        kernel = kernel.new_zeros(target).index_add(dim, places, kernel)
    return fourier(kernel, len(shape))


def _suits_columns(values: Tensor, shape: Shape) -> bool:
    """Whether to leave a large spectrum column by column, as its second transform gives it, which saves copies."""
    return math.prod(shape) >= 2**16 and values.is_cpu and values.ndim >= 2 and plain(values)


def real_inverse(z: Tensor, shape: Shape, norm: str) -> Tensor:
    """`irfftn`. On a CPU that reads a large picture's rows at a stride, which takes longer than transposing them."""
    if len(shape) != 2 or not (_suits_columns(z, shape) and on_host(z)):
        return fft.irfftn(z, shape, axes(len(shape)), norm)
    columns = fft.ifft(z, dim=-2, norm=norm).reshape(-1, *z.shape[-2:])
    rows = torch.empty_like(columns, memory_format=torch.contiguous_format)
    # Only a matrix is transposed block by block.
    for target, source in zip(rows, columns, strict=True):
        target.copy_(source)
    return fft.irfft(rows.view(z.shape), shape[-1], norm=norm)


def fourier_filter(values: Tensor, shape: Shape, real: bool) -> Callable[[Tensor], Tensor]:
    """The map that multiplies a spectrum by `values`. `real` says that it takes real signals to real signals."""
    dims = axes(len(shape))
    # The multiplier carries the transform's 1/N, which saves a pass.
    values = (values[..., : shape[-1] // 2 + 1] if real else values) / math.prod(shape)
    # A real multiplier is stored once for each part of a complex number, so that the product is one contiguous pass.
    by_columns = real and len(shape) == 2 and not values.is_complex() and _suits_columns(values, shape)
    if by_columns:
        columns = values.mT.contiguous()
        pairs: Any = torch.view_as_real(torch.complex(columns, columns).mT)
    else:
        pairs = None if values.is_complex() else torch.stack((values, values), -1)

    def apply(x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x * (values.real if real else values).sum()
        if by_columns and plain(x) and x.dtype == values.dtype and x.shape[:-2] == values.shape[:-2]:
            z = fft.fft(fft.rfft(x), dim=-2)
            torch.view_as_real(z).mul_(pairs)
            return real_inverse(z, shape, "forward")
        z = fft.rfftn(x, dim=dims) if real else fft.fftn(x, dim=dims)
        fits = values.ndim <= z.ndim and all(a in (1, b) for a, b in zip(values.shape[::-1], z.shape[::-1]))  # noqa: B905
        if plain(x, values) and fits and real_dtype(z.dtype) == real_dtype(values.dtype):
            z.mul_(values) if pairs is None else torch.view_as_real(z).mul_(pairs)
        else:
            z = z * values if pairs is None else torch.view_as_complex((torch.view_as_real(z) * pairs).contiguous())
        if real:
            return real_inverse(z, shape, "forward")
        return fft.ifftn(z, dim=dims, norm="forward")

    return apply


def _filtered(x: Tensor, gain: Tensor, shape: Shape, change: Callable[[Tensor], Tensor] = lambda z: z) -> Tensor:
    """The signal whose half spectrum is `change` of that of `x`, times `gain`. Both act on real pairs."""
    dims = axes(len(shape))
    parts = change(torch.view_as_real(fft.rfftn(x, dim=dims)))
    parts = torch.mul(parts, gain, out=spare(parts, gain)).contiguous()
    return fft.irfftn(torch.view_as_complex(parts), s=shape, dim=dims, norm="forward")


def _gain(t: Tensor, values: Tensor, shape: Shape) -> Tensor:
    """1/(1 + tG), with the transform's 1/N."""
    return torch.addcmul(t.new_ones(()), t[..., None], values).reciprocal() / math.prod(shape)


def _descent(v: Tensor, gain: Tensor, values: Tensor, pull: Tensor, shape: Shape) -> Tensor:
    """(I + tG)⁻¹(c − Gv), where `pull` is the half spectrum of c, and `values` that of G."""
    return _filtered(v, gain, shape, lambda z: torch.addcmul(pull, z, values, value=-1, out=spare(z)))


def _prox_backward(
    needs: Sequence[bool], grad: Tensor, x: None, v: Tensor, t: Tensor, *known: Tensor, shape: Shape
) -> Gradients:
    d, gain, values, pull = known
    if differentiated(v, t):
        # A second derivative needs them with their graphs.
        gain = _gain(t, values, shape)
        d = _descent(v, gain, values, pull, shape)
    pulled = _filtered(grad, gain, shape)
    return pulled, factor_gradient(pulled, d, t) if needs[1] else None


_prox = rule("FourierProx", lambda v, t, d, *_, shape: torch.addcmul(v, t, d), _prox_backward, unsaved=(0,))


def fourier_prox(values: Tensor, pull: Tensor, shape: Shape) -> Callable[[Tensor, Tensor], Tensor]:
    """The prox (v, t) ↦ v + t(I + tG)⁻¹(c − Gv) of ½⟨x, Gx⟩ − ⟨c, x⟩, for real signals and a fixed G and c.

    Its backward takes two real transforms. Autograd's takes a complex one too, and several passes for the step.
    """
    half = values[..., : shape[-1] // 2 + 1]
    pairs, spectrum = torch.stack((half, half), -1), torch.view_as_real(fft.rfftn(pull, dim=axes(len(shape))))

    def prox(v: Tensor, t: Tensor) -> Tensor:
        gain = _gain(t.detach(), pairs, shape)
        return _prox(v, t, _descent(v.detach(), gain, pairs, spectrum, shape), gain, pairs, spectrum, shape=shape)

    return prox


# Up to this length a matrix product beats the FFT with its reordering passes.
_LONGEST_DENSE_COSINE = 256


class Cosine:
    """The orthonormal DCT-II over the last `len(shape)` axes, with its tables made for tensors like `like`."""

    def __init__(self, shape: Shape, like: Tensor) -> None:
        dtype = real_dtype(inexact(like).dtype)
        self.shape = shape
        self.tables = [_cosine_table(n, dtype, like.device) for n in shape]

    def __call__(self, x: Tensor, inverse: bool = False) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real, inverse), self(x.imag, inverse))
        x = inexact(x)
        if x.numel() == 0:
            return x
        for dim, table in zip(axes(len(self.tables)), self.tables, strict=True):
            if table.ndim == 2:
                matrix = table.mT if inverse else table
                x = matrix @ x if dim == -2 else (x.movedim(dim, -1) @ matrix.mT).movedim(-1, dim)
            else:
                x = (_inverse_cosine if inverse else _cosine)(x.movedim(dim, -1), table).movedim(-1, dim)
        return x

    def filter(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        """The map that multiplies the transform's coefficients by `values`."""
        if values.is_complex() or max(self.shape) < _LONGEST_DENSE_COSINE:
            return lambda x: self(values * self(x), inverse=True)
        return _cosine_filter(values, self.shape)


def _cosine_filter(values: Tensor, shape: Shape) -> Callable[[Tensor], Tensor]:
    """A product in the cosine basis with one FFT each way.

    In the FFT of the reordered signal, cosines k and n − k share frequencies k and −k. So along each axis the product
    takes their mean value times frequency k, plus half their difference, twiddled, times frequency −k.
    """
    dims, half = axes(len(shape)), shape[-1] // 2 + 1
    places = [torch.arange(n, device=values.device) for n in shape]
    opposite = [(n - k) % n for n, k in zip(shape, places, strict=True)]
    order = [torch.where(2 * k < n, 2 * k, 2 * (n - k) - 1) for n, k in zip(shape, places, strict=True)]
    back = [torch.where(k % 2 == 0, k // 2, n - 1 - k // 2) for n, k in zip(shape, places, strict=True)]
    weights = [values / (math.prod(shape) * 2 ** len(shape))]
    for dim in reversed(dims):
        angle = places[dim].to(values.dtype) * (math.pi / shape[dim])
        twiddle = torch.complex(angle.cos(), angle.sin()).reshape(-1, *(1,) * (-dim - 1))
        pairs = [(w[..., :half], w.index_select(dim, opposite[dim])[..., :half]) for w in weights]
        weights = [a + b for a, b in pairs] + [(a - b) * twiddle[..., :half] for a, b in pairs]
    weights = [w.to(weights[-1].dtype) for w in weights]

    def reorder(x: Tensor, indices: list[Tensor]) -> Tensor:
        for dim in dims[:-1]:
            x = x.index_select(dim, indices[dim])
        return x.gather(-1, indices[-1].expand(x.shape))

    def apply(x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(apply(x.real), apply(x.imag))
        if x.numel() == 0:
            return x
        spectra = [fft.rfftn(reorder(x, order), dim=dims)]
        for dim in reversed(dims[:-1]):
            spectra += [z.index_select(dim, opposite[dim]) for z in spectra]
        # The FFT is of real data, so negating the last frequency is conjugating with all the others negated.
        factors = [z for pair in zip(spectra, spectra[::-1], strict=True) for z in (pair[0], pair[1].conj())]
        total = weights[0] * factors[0]
        for weight, z in zip(weights[1:], factors[1:], strict=True):
            total = torch.addcmul(total, weight, z)
        return reorder(fft.irfftn(total, s=shape, dim=dims, norm="forward"), back)

    return apply


def _cosine_table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The DCT's matrix for a short axis; for a long one, the twiddle factors of Makhoul's (1980) algorithm."""
    k = torch.arange(n, device=device)
    scale = ((2 - (k == 0).to(dtype)) / n).sqrt()
    if n <= _LONGEST_DENSE_COSINE:
        # Reducing the angle in integers keeps float32 accurate.
        angle = (k[:, None] * (2 * k + 1) % (4 * n)).to(dtype) * (math.pi / (2 * n))
        return scale[:, None] * angle.cos()
    return torch.polar(scale, k.to(dtype) * (-math.pi / (2 * n)))[: n // 2 + 1]


def _cosine(x: Tensor, twiddle: Tensor) -> Tensor:
    n = x.shape[-1]
    z = fft.rfft(torch.cat((x[..., ::2], x[..., 1::2].flip(-1)), -1)) * twiddle
    return torch.cat((z.real, -z.imag[..., 1 : (n + 1) // 2].flip(-1)), -1)


def _inverse_cosine(y: Tensor, twiddle: Tensor) -> Tensor:
    n = y.shape[-1]
    mirrored = torch.cat((torch.zeros_like(y[..., :1]), -y[..., (n + 1) // 2 :].flip(-1)), -1)
    x = fft.irfft(torch.complex(y[..., : n // 2 + 1], mirrored) / twiddle, n)
    k = torch.arange(n, device=y.device)
    return x.index_select(-1, torch.where(k % 2 == 0, k // 2, n - 1 - k // 2))
