"""Parallel-beam tomography."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.checks import check_count
from torch_admm._core.precision import without_autocast
from torch_admm._core.tensors import Shape
from torch_admm._core.term import as_tensor
from torch_admm._core.versions import fft
from torch_admm.operators._tensors import as_shape, check_trailing, inexact
from torch_admm.operators.base import Operator

# The matrices of up to this many pixels times angles are kept. A larger scan builds them in parts at every product.
_MOST_KEPT = 2**25


@dataclass(frozen=True)
class _Scan:
    shape: Shape
    angles: tuple[float, ...]
    detectors: int


def _share_before(u: Tensor, wide: float, narrow: float) -> Tensor:
    """The share of a pixel whose shadow falls before `u`. The shadow is two boxes of these widths, convolved."""

    def ramp(v: Tensor) -> Tensor:
        return v.relu() + (narrow / 2 - v.abs()).relu().square() / max(2 * narrow, 1e-30)

    return (ramp(u + wide / 2) - ramp(u - wide / 2)) / wide


def _matrices(scan: _Scan, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The projection and its transpose. An entry is the area that a pixel has in common with a detector's strip."""
    (height, width), count = scan.shape, scan.detectors
    up, right = (torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in scan.shape)
    edges, columns, values = torch.arange(4, device="cpu"), [], []
    for k, angle in enumerate(map(math.radians, scan.angles)):
        cos, sin = math.cos(angle), math.sin(angle)
        centres = (cos * right - sin * up[:, None]).reshape(-1, 1) + count / 2
        hit = centres.floor().long() - 1 + edges
        areas = _share_before(hit - centres, max(abs(cos), abs(sin)), min(abs(cos), abs(sin))).diff()
        values.append((areas * ((areas > 1e-12) & (hit[:, :3] >= 0) & (hit[:, :3] < count))).to(dtype))
        columns.append((hit[:, :3] + k * count).int())
    entries, places = torch.cat(values, 1), torch.cat(columns, 1)
    kept = entries != 0
    starts = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0)).int()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CS. tensor support is in beta")
        size = (height * width, len(scan.angles) * count)
        back = torch.sparse_csr_tensor(starts, places[kept], entries[kept], size, check_invariants=False)
        return back.t().to_sparse_csr().to(device), back.to(device)


_kept_matrices = functools.lru_cache(maxsize=4)(_matrices)


def _product(x: Tensor, scan: _Scan, adjoint: bool) -> Tensor:
    """Of real arrays on the last two axes."""
    each, vectors = max(_MOST_KEPT // math.prod(scan.shape), 1), x.flatten(-2).flatten(0, -2)
    build, parts = _kept_matrices if len(scan.angles) <= each else _matrices, []
    for first in range(0, len(scan.angles), each):
        with torch.inference_mode(False):
            matrix = build(replace(scan, angles=scan.angles[first : first + each]), x.dtype, x.device)[adjoint]
        own = vectors[:, first * scan.detectors : (first + each) * scan.detectors] if adjoint else vectors
        parts.append((matrix @ own[0].contiguous())[None] if len(own) == 1 else (matrix @ own.mT.contiguous()).mT)
    whole = sum(parts[1:], parts[0]) if adjoint else torch.cat(parts, 1)
    return whole.reshape(*x.shape[:-2], *(scan.shape if adjoint else (len(scan.angles), scan.detectors)))


class _Projection(torch.autograd.Function):
    """A sparse product has no rule for `torch.func`, and would keep its input for the backward pass."""

    @staticmethod
    def forward(x: Tensor, scan: _Scan, adjoint: bool) -> Tensor:
        return _product(x, scan, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.scan, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(grad, ctx.scan, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Projection.apply(tangent, ctx.scan, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, scan: _Scan, adjoint: bool) -> tuple[Tensor, int]:
        return _Projection.apply(x.movedim(in_dims[0], 0), scan, adjoint), 0


class Radon(Operator):
    """The integrals of a picture along parallel beams: `(B, …, H, W)` to `(B, …, angles, detectors)`.

    Lengths are in pixels. A detector is one pixel wide, and gets the exact area of each pixel that lies in its beam.
    At an angle of 0 the beams run down the columns, and the detectors turn anticlockwise from there.

    Args:
        shape: (H, W).
        angles: In degrees. They are a setting, and take no gradient.
        detectors: How many there are, centred on the picture's centre. By default they cover its diagonal.

    Examples:
        >>> Radon((2, 2), [0, 90], detectors=2)(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[[4., 6.],
                 [7., 3.]]])
    """

    def __init__(self, shape: Sequence[int], angles: Any, detectors: int | None = None) -> None:
        super().__init__()
        self.shape, degrees = as_shape("shape", shape), as_tensor("angles", angles, torch.float64)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be a picture's (H, W), but got {self.shape}.")
        if degrees.ndim != 1 or not len(degrees):
            raise ValueError(
                f"angles must be a vector of degrees, but has shape {tuple(degrees.shape)}. "
                "For n evenly spaced ones, pass torch.arange(n) * 180 / n."
            )
        if degrees.is_complex() or degrees.requires_grad or not degrees.isfinite().all():
            raise ValueError("angles must be real and finite, and take no gradient.")
        self.angles = tuple(map(float, degrees.tolist()))
        # With the parity of W, each detector at an angle of 0 faces one column.
        covering = self.shape[1] + 2 * math.ceil((math.hypot(*self.shape) - self.shape[1]) / 2)
        self.detectors = covering if detectors is None else check_count("detectors", detectors)

    def _apply_matrix(self, x: Tensor, adjoint: bool) -> Tensor:
        x = inexact(x)
        if x.is_complex():
            return torch.complex(self._apply_matrix(x.real, adjoint), self._apply_matrix(x.imag, adjoint))
        scan, wide = _Scan(self.shape, self.angles, self.detectors), torch.promote_types(x.dtype, torch.float32)
        with without_autocast(x.device):
            return _Projection.apply(x.to(wide), scan, adjoint).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return self._apply_matrix(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.input_shape(tuple(y.shape[1:]))
        return self._apply_matrix(y, True)

    def filtered_back_projection(self, y: Tensor) -> Tensor:
        """The picture from its projections by the ramp filter. It is accurate if the angles cover 180° densely."""
        self.input_shape(tuple(y.shape[1:]))
        y, size = inexact(y), 2 * self.detectors
        lags = torch.fft.fftfreq(size, 1 / size, dtype=y.real.dtype, device=y.device).round()
        # Sampled in space, the filter has the right response at frequency zero.
        ramp = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags).square())
        filtered = fft.ifft(fft.fft(y, size) * fft.fft(ramp))[..., : self.detectors]
        # Each angle stands for the directions that are nearest to it.
        turns, order = y.real.new_tensor(self.angles).deg2rad().remainder(math.pi).sort()
        gaps = turns.diff(append=turns[:1] + math.pi)
        widths = torch.empty_like(gaps).index_copy(0, order, (gaps + gaps.roll(1)) / 2)
        return self.adjoint((filtered if y.is_complex() else filtered.real) * widths[:, None])

    def input_shape(self, output: Shape | None = None) -> Shape:
        if output is None:
            return self.shape
        check_trailing(self, (len(self.angles), self.detectors), output, "output")
        return (*output[:-2], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        check_trailing(self, self.shape, shape)
        return (*shape[:-2], len(self.angles), self.detectors)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, {len(self.angles)} angles, detectors={self.detectors}"
