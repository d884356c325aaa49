"""Operators that scale each entry."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import Shape, padded, per_sample
from torch_admm.linalg.arrays import broadcast_sample, inexact, squared, widened
from torch_admm.linalg.gram import DiagonalGram, Gram, Multiplier, ScalarGram, common_basis, diagonal_gram
from torch_admm.operators.base import Operator, Spectrum


class _Entrywise(Operator):
    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return None if output is None else tuple(output)

    def output_shape(self, shape: Shape) -> Shape:
        return tuple(shape)

    def _cogram(self, like: Tensor) -> Gram:
        return self._gram(like)


class Identity(_Entrywise):
    """x ↦ x, for any shape.

    Examples:
        >>> (-Identity())(torch.ones(1, 2))
        tensor([[-1., -1.]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, like: Tensor | None = None) -> Tensor:
        return super().norm(torch.zeros(1, 1, dtype=torch.float64) if like is None else like)

    def _structure(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(1.0, like))

    def _spectrum(self, like: Tensor) -> Spectrum:
        one = like.real.new_ones(1)
        return Spectrum(one, one, one, one, one)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram:
        return gram


class Zero(_Entrywise):
    """x ↦ 0, of the shape of x.

    Examples:
        >>> Zero()(torch.ones(1, 2))
        tensor([[0., 0.]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def norm(self, like: Tensor | None = None) -> Tensor:
        return super().norm(torch.zeros(1, 1, dtype=torch.float64) if like is None else like)

    def _structure(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(0.0, like))

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram:
        return self._gram(like)


class Diagonal(_Entrywise):
    """x ↦ diagonal ⊙ x.

    Args:
        diagonal: It broadcasts against x: for `(B, n)` input, `(n,)` is shared and `(B, n)` is not.

    Examples:
        >>> Diagonal(torch.tensor([2.0, 3.0]))(torch.ones(1, 2))
        tensor([[2., 3.]])
    """

    diagonal: Tensor

    def __init__(self, diagonal: Any) -> None:
        super().__init__()
        self.register_data("diagonal", diagonal)

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return self.diagonal * inexact(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.output_shape(tuple(y.shape[1:]))
        return self.diagonal.conj() * inexact(y)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """The largest magnitude. Only `like` can tell that the diagonal's first axis is the batch's."""
        size = inexact(self.diagonal).abs()
        return size.amax() if like is None else padded(size, like.ndim)[..., None].flatten(1).amax(1).squeeze(0)

    def output_shape(self, shape: Shape) -> Shape:
        return broadcast_sample(self, self.diagonal.shape, shape, "diagonal")

    def _structure(self, like: Tensor) -> Multiplier:
        return diagonal_gram(widened(self.diagonal, like), like)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        own = self._structure(like)
        if isinstance(own, ScalarGram):
            return gram.scaled(squared(own.values))
        basis = common_basis(own, gram) if isinstance(gram, Multiplier) else None
        return None if basis is None else basis.with_values(squared(own.values) * gram.values)  # type: ignore[attr-defined]


class Mask(_Entrywise):
    """Keeps the entries where `mask` is true or nonzero, and sets the rest to zero, even if they are NaN.

    Args:
        mask: It broadcasts against x.

    Examples:
        >>> Mask(torch.tensor([True, False]))(torch.tensor([[2.0, torch.nan]]))
        tensor([[2., 0.]])
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        super().__init__()
        self.register_data("mask", mask.detach() if isinstance(mask, Tensor) else mask)
        if self.mask.dtype != torch.bool:
            if anywhere((self.mask != 0) & (self.mask != 1)):
                raise ValueError("mask must hold only 0 and 1, or booleans. Use Diagonal for other weights.")
            self.mask = self.mask != 0

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return torch.where(self.mask.bool(), x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def norm(self, like: Tensor | None = None) -> Tensor:
        return inexact(self.mask.any()) if like is None else super().norm(like)

    def output_shape(self, shape: Shape) -> Shape:
        return broadcast_sample(self, self.mask.shape, shape, "mask")

    def _structure(self, like: Tensor) -> Multiplier:
        return diagonal_gram(widened(self.mask, like), like)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        return DiagonalGram(self.mask * gram.diagonal) if isinstance(gram, DiagonalGram) else None
