"""Finite differences."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.host import launch_bound
from torch_admm._core.tensors import Shape, add_all, real_dtype
from torch_admm.linalg.arrays import as_shape, check_trailing, inexact
from torch_admm.linalg.fourier import Cosine, axes
from torch_admm.linalg.gram import CosineGram, Gram, LaplacianGram
from torch_admm.operators.base import Differences, Operator

# Up to this many entries, fewer operations beat fewer passes over memory.
_FEW = 2**12


class Gradient(Operator):
    """Forward differences along each of the last `len(shape)` axes, stacked on a new axis before them.

    The input is `(B, …, *shape)` and the output `(B, …, len(shape), *shape)`. Systems in its Gram matrix are solved
    exactly, by the DCT or the FFT.

    Args:
        shape: The sizes of the last axes, on which it acts.
        periodic: Whether the difference at the far edge wraps around. Otherwise it is zero.

    Examples:
        >>> Gradient((3,))(torch.tensor([[1.0, 4.0, 9.0]]))
        tensor([[[3., 5., 0.]]])
    """

    def __init__(self, shape: Sequence[int] | int, periodic: bool = False) -> None:
        super().__init__()
        self.shape, self.periodic = as_shape("shape", shape), periodic

    def forward(self, x: Tensor) -> Tensor:
        shape, ndim = self.output_shape(tuple(x.shape[1:])), len(self.shape)
        x = inexact(x)
        if self._gathers(x):
            ahead = x.flatten(-ndim).index_select(-1, self._neighbours(x)[0][0])
            return ahead.view(x.shape[0], *shape) - x.unsqueeze(-ndim - 1)
        if not plain(x) or x.numel() <= _FEW:
            edges = [x.narrow(dim, 0 if self.periodic else -1, 1) for dim in axes(ndim)]
            return torch.stack([x.diff(dim=dim, append=edges[dim]) for dim in axes(ndim)], -ndim - 1)
        y = x.new_empty(x.shape[0], *shape)
        for dim, n, part in zip(axes(ndim), self.shape, y.unbind(-ndim - 1), strict=True):
            torch.sub(x.narrow(dim, 1, n - 1), x.narrow(dim, 0, n - 1), out=part.narrow(dim, 0, n - 1))
            if self.periodic:
                torch.sub(x.select(dim, 0), x.select(dim, -1), out=part.select(dim, -1))
            else:
                part.select(dim, -1).zero_()
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        shape, ndim = self.input_shape(tuple(y.shape[1:])), len(self.shape)
        y = inexact(y)
        if self._gathers(y):
            _, behind, edges = self._neighbours(y)
            y = y if self.periodic else y.masked_fill(edges[0], 0)
            return (y.flatten(-ndim - 1).index_select(-1, behind[0]).view(y.shape) - y).sum(-ndim - 1)
        parts = list(zip(axes(ndim), self.shape, y.unbind(-ndim - 1), strict=True))
        if not plain(y):
            return add_all([self._difference_adjoint(part, dim, n) for dim, n, part in parts])
        x = y.new_empty(y.shape[0], *shape)
        for dim, n, part in parts:
            head = part.narrow(dim, 0, n - 1)
            if dim == -ndim:
                # The first axis writes x, which saves clearing it.
                torch.sub(head, part.narrow(dim, 1, n - 1), out=x.narrow(dim, 1, n - 1))
                torch.neg(part.select(dim, 0), out=x.select(dim, 0))
                if not self.periodic:
                    x.select(dim, -1).copy_(part.select(dim, -2)) if n > 1 else x.zero_()
            else:
                x.narrow(dim, 1, n - 1).add_(head)
                x.sub_(part) if self.periodic else x.narrow(dim, 0, n - 1).sub_(head)
            if self.periodic:
                x.select(dim, 0).add_(part.select(dim, -1))
        return x

    def _gathers(self, x: Tensor) -> bool:
        """Whether to fetch the neighbours along all axes at once, by an index that a solve keeps."""
        return self._constants is not None and launch_bound(x) and plain(x)

    def _neighbours(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each difference: the entry that it ends at, the difference before it, and whether it wraps around."""

        def build() -> tuple[Tensor, Tensor, Tensor]:
            count, dims = math.prod(self.shape), range(len(self.shape))
            places = torch.arange(len(dims) * count, dtype=torch.int32, device=like.device).view(-1, *self.shape)
            ahead = torch.stack([places[0].roll(-1, dim) for dim in dims])
            behind, edges = torch.stack([places[dim].roll(1, dim) for dim in dims]), ahead <= places[0]
            return (ahead if self.periodic else ahead.maximum(places[0])).view(1, -1), behind.view(1, -1), edges[None]

        return self.constant("neighbours", build)

    def _difference_adjoint(self, part: Tensor, dim: int, n: int) -> Tensor:
        last, head = part.narrow(dim, -1, 1), part.narrow(dim, 0, n - 1)
        if self.periodic:
            return torch.cat((last, head), dim) - part
        zero = torch.zeros_like(last)
        return torch.cat((zero, head), dim) - torch.cat((head, zero), dim)

    def input_shape(self, output: Shape | None = None) -> Shape:
        if output is None:
            return self.shape
        check_trailing(self, (len(self.shape), *self.shape), output, "output")
        return (*output[: -len(self.shape) - 1], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        check_trailing(self, self.shape, shape)
        return (*shape[: -len(self.shape)], len(self.shape), *self.shape)

    def output_ndim(self, ndim: int) -> int:
        return ndim + 1

    def norm(self, like: Tensor | None = None) -> Tensor:
        return super().norm(torch.zeros(1, *self.shape, dtype=torch.float64) if like is None else like)

    def _gram(self, like: Tensor) -> Gram:
        self.output_shape(tuple(like.shape[1:]))
        # The axis in front keeps them whole when samples are dropped.
        values = self.constant(f"eigenvalues {like.dtype}", lambda: self._eigenvalues(like)[None])[0]
        if self.periodic:
            return LaplacianGram(values, self.shape)
        return CosineGram(values, self.shape, Cosine(self.shape, like))

    def _eigenvalues(self, like: Tensor) -> Tensor:
        def along(n: int) -> Tensor:
            k = torch.arange(n, dtype=real_dtype(like.dtype), device=like.device)
            turns = torch.minimum(k, n - k) / n if self.periodic else k / (2 * n)
            return 4 * torch.sin(math.pi * turns).square()

        lines = [along(self.shape[0])]
        for before, n in itertools.pairwise(self.shape):
            lines.append(lines[-1] if n == before else along(n))
        return functools.reduce(lambda values, line: values[..., None] + line, lines)

    def _differences(self) -> Differences:
        return Differences(self.shape, self.periodic)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, periodic={self.periodic}"
