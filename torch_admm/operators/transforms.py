"""Unitary transforms."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, per_sample
from torch_admm.linalg.arrays import as_shape, check_trailing, inexact, window
from torch_admm.linalg.fourier import Cosine, axes, fourier
from torch_admm.linalg.gram import CosineGram, DiagonalGram, FourierGram, Gram, ScalarGram
from torch_admm.operators.base import Operator


class _Unitary(Operator):
    """A change of orthonormal basis on the last `len(shape)` axes."""

    def __init__(self, shape: Sequence[int] | int) -> None:
        super().__init__()
        self.shape = as_shape("shape", shape)

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return self._transform(inexact(x), inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.output_shape(tuple(y.shape[1:]))
        return self._transform(inexact(y), inverse=True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        raise NotImplementedError

    def input_shape(self, output: Shape | None = None) -> Shape:
        return self.shape if output is None else self.output_shape(output)

    def output_shape(self, shape: Shape) -> Shape:
        check_trailing(self, self.shape, shape)
        return tuple(shape)

    def _gram(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(1.0, like))

    def _cogram(self, like: Tensor) -> Gram:
        return self._gram(like)

    def _full(self, gram: DiagonalGram) -> Tensor:
        """The diagonal, with every axis of the transform at full length."""
        return gram.diagonal * gram.diagonal.new_ones(self.shape)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class FFT(_Unitary):
    """The unitary discrete Fourier transform over the last `len(shape)` axes, with frequency zero at index 0.

    Input and output are `(B, …, *shape)`. The output is complex, and so is a problem's variable. Systems in
    `Mask(m) @ FFT(shape)` are solved exactly.

    Args:
        shape: The sizes of the last axes, on which it acts.

    Examples:
        >>> FFT((4,))(torch.ones(1, 4)).abs()
        tensor([[2., 0., 0., 0.]])
    """

    makes_complex = True

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        return fourier(x, len(self.shape), inverse=inverse, norm="ortho")

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        return FourierGram(self._full(gram), self.shape, real=False) if isinstance(gram, DiagonalGram) else None


class DCT(_Unitary):
    """The orthonormal discrete cosine transform, of type II, over the last `len(shape)` axes.

    Input and output are `(B, …, *shape)`.

    Args:
        shape: The sizes of the last axes, on which it acts.

    Examples:
        >>> DCT((4,))(torch.ones(1, 4)).abs().round()
        tensor([[2., 0., 0., 0.]])
    """

    def _cosine(self, like: Tensor) -> Cosine:
        return self.cached("tables", lambda: Cosine(self.shape, like))

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        return self._cosine(x)(x, inverse)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        return CosineGram(self._full(gram), self.shape, self._cosine(like)) if isinstance(gram, DiagonalGram) else None


def _daubechies(moments: int) -> tuple[float, ...]:
    """The minimum-phase low-pass filter with this many vanishing moments, by spectral factorisation."""
    zeros = [-1.0] * moments
    for y in np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))]):
        zeros.append(min(np.roots([1, 4 * y - 2, 1]), key=abs))
    taps = np.poly(zeros).real
    return tuple((taps * math.sqrt(2) / taps.sum()).tolist())


_WAVELETS = {"haar": _daubechies(1)} | {f"db{moments}": _daubechies(moments) for moments in range(1, 9)}


class Wavelet(_Unitary):
    """An orthogonal wavelet transform over the last `len(shape)` axes, with periodic boundaries.

    Input and output are `(B, …, *shape)`, with the coarsest approximation in the corner at index 0. Any size works: at
    an odd length the last entry joins the details unchanged.

    Args:
        shape: The sizes of the last axes, on which it acts.
        wavelet: `"haar"`, or one of Daubechies's `"db1"` to `"db8"`.
        levels: How often every axis that is longer than 1 is halved.

    Examples:
        >>> Wavelet((4,), "haar", levels=2)(torch.tensor([[3.0, 3.0, 1.0, 1.0]])).abs().round()
        tensor([[4., 2., 0., 0.]])
    """

    def __init__(self, shape: Sequence[int] | int, wavelet: str = "haar", levels: int = 3) -> None:
        super().__init__(shape)
        if wavelet not in _WAVELETS:
            raise ValueError(f"wavelet must be one of {', '.join(map(repr, _WAVELETS))}, but got {wavelet!r}.")
        if not isinstance(levels, int) or levels < 1:
            raise ValueError(f"levels must be a positive integer, but got {levels!r}.")
        self.wavelet, self.levels = wavelet, levels

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        return self._level(x, self.levels, inverse)

    def _level(self, x: Tensor, levels: int, inverse: bool) -> Tensor:
        dims = [dim for dim in axes(len(self.shape)) if x.shape[dim] > 1]
        if levels == 0 or not dims:
            return x
        corner = window([slice(max(x.shape[dim] // 2, 1)) for dim in axes(len(self.shape))])
        if inverse:
            coarse, x = self._level(x[corner], levels - 1, True), x.clone()
            x[corner] = coarse
        for dim in dims:
            x = self._split(x, dim, inverse)
        if not inverse and levels > 1:
            coarse, x = self._level(x[corner], levels - 1, False), x.clone()
            x[corner] = coarse
        return x

    def _split(self, x: Tensor, dim: int, inverse: bool) -> Tensor:
        """One level along one axis, as a sum of shifted 2 × 2 mixes of the two halves or the two phases."""
        low, half = _WAVELETS[self.wavelet], x.shape[dim] // 2
        high = [(-1) ** k * tap for k, tap in enumerate(reversed(low))]
        body, spare = x.split([2 * half, x.shape[dim] % 2], dim)
        first, second = body.split(half, dim) if inverse else body.unflatten(dim, (half, 2)).unbind(dim)
        outputs: list[Tensor] = []
        for j in range(len(low) // 2):
            shift = (j - len(low) // 4) * (1 if inverse else -1)
            a, b = (first, second) if shift == 0 else (first.roll(shift, dim), second.roll(shift, dim))
            mix = [(low[2 * j], low[2 * j + 1]), (high[2 * j], high[2 * j + 1])]
            rows = [(mix[0][0], mix[1][0]), (mix[0][1], mix[1][1])] if inverse else mix
            starts = [outputs[i].add(a, alpha=rows[i][0]) if j else a * rows[i][0] for i in range(2)]
            outputs = [starts[i].add(b, alpha=rows[i][1]) for i in range(2)]
        if inverse:
            outputs = [torch.stack(outputs, dim).flatten(dim - 1, dim)]
        return torch.cat((*outputs, spare), dim)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, wavelet={self.wavelet!r}, levels={self.levels}"
