"""Products with a dense matrix."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, padded
from torch_admm.linalg.arrays import inexact, multiply, product_dtype
from torch_admm.linalg.dense import svdvals
from torch_admm.linalg.gram import DenseGram, DiagonalGram, Gram
from torch_admm.operators.base import Operator


class _Dense(Operator):
    """A matrix that is applied along one of the input's last two axes."""

    matrix: Tensor
    _dim = -1
    _sides = ("columns", "rows")

    def __init__(self, A: Any) -> None:
        super().__init__()
        self.register_data("matrix", A)
        if self.matrix.layout != torch.strided:
            raise TypeError(f"{type(self).__name__} needs a dense matrix. Use SparseMatrix for a sparse one.")
        if self.matrix.ndim not in (2, 3):
            raise ValueError(
                f"{type(self).__name__} needs a matrix, (m, n) or (B, m, n), but got shape {tuple(self.matrix.shape)}."
            )

    def _acting(self, like: Tensor | None = None) -> Tensor:
        """The matrix M for which the output is M times the input's axis `_dim`, in the dtype of that product."""
        return self.matrix if like is None else self.matrix.to(product_dtype(self.matrix, like))

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self._acting(), x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(self._acting().mH, y, 1)

    def _times(self, matrix: Tensor, x: Tensor, side: int) -> Tensor:
        self._resized(tuple(x.shape[1:]), side)
        if matrix.ndim == 3 and 1 != matrix.shape[0] != x.shape[0] != 1:
            raise ValueError(f"The input has {x.shape[0]} samples, but the matrix has {matrix.shape[0]}.")
        return multiply(matrix, x, self._dim)

    def _resized(self, shape: Shape, side: int) -> Shape:
        """The shape after the product with the matrix (side 0) or its adjoint (side 1)."""
        taken, given = self._acting().shape[-1 - side], self._acting().shape[side - 2]
        if len(shape) < -self._dim or shape[self._dim] != taken:
            raise ValueError(
                f"The matrix has {taken} {self._sides[side]}, but they meet axis {self._dim} of samples of shape "
                f"{tuple(shape)}, which follow a batch axis."
            )
        return (*shape[: self._dim], given, *shape[len(shape) + self._dim + 1 :])

    def norm(self, like: Tensor | None = None) -> Tensor:
        """The largest singular value, exact and differentiable."""
        matrix = inexact(self._acting(like))
        finite = matrix.isfinite().flatten(-2).all(-1)
        norm = svdvals(torch.where(finite[..., None, None], matrix, 0)).amax(-1)
        return torch.where(finite, norm, torch.nan)

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 3

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return None if output is None else self._resized(output, 1)

    def output_shape(self, shape: Shape) -> Shape:
        return self._resized(shape, 0)

    def _structure(self, like: Tensor) -> Gram:
        return DenseGram(self._acting(like), dim=self._dim)

    def _gram(self, like: Tensor) -> Gram:
        return DenseGram(factor=self._acting(like), dim=self._dim)

    def _is_factor(self) -> bool:
        return True

    def _cogram(self, like: Tensor) -> Gram:
        return DenseGram(factor=self._acting(like).mH, dim=self._dim)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        matrix = self._acting(like)
        if isinstance(gram, DenseGram) and gram.dim == self._dim:
            dtype = torch.promote_types(gram.source().dtype, matrix.dtype)
            outer, matrix = gram.source().to(dtype), matrix.to(dtype)
            if gram.factor is not None:
                return DenseGram(factor=outer @ matrix, dim=self._dim)
            return DenseGram(matrix.mH @ outer @ matrix, dim=self._dim)
        if isinstance(gram, DiagonalGram):
            weights = padded(gram.diagonal, like.ndim).movedim(self._dim, 1)
            if all(n == 1 for n in weights.shape[2:]):
                return DenseGram(matrix.mH @ (weights.reshape(*weights.shape[:2], 1) * matrix), dim=self._dim)
        return None


class Matrix(_Dense):
    """x ↦ A·x on the last axis: `(B, …, n)` to `(B, …, m)`.

    Args:
        A: `(m, n)` when shared, or `(B, m, n)` with one for each sample.

    Examples:
        >>> A = Matrix(torch.tensor([[3.0, 4.0]]))
        >>> A(torch.ones(1, 2)), A.norm()
        (tensor([[7.]]), tensor(5.))
    """

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return (self.matrix.shape[-1],) if output is None else super().input_shape(output)

    def _matrix(self) -> Tensor:
        return self.matrix


class LeftProduct(_Dense):
    """X ↦ A·X for a matrix variable: `(B, …, n, k)` to `(B, …, m, k)`.

    Args:
        A: `(m, n)` when shared, or `(B, m, n)` with one for each sample.

    Examples:
        >>> LeftProduct(torch.ones(2, 3))(torch.ones(1, 3, 5)).shape
        torch.Size([1, 2, 5])
    """

    _dim = -2


class RightProduct(_Dense):
    """X ↦ X·A for a matrix variable: `(B, …, k, m)` to `(B, …, k, n)`.

    Args:
        A: `(m, n)` when shared, or `(B, m, n)` with one for each sample.

    Examples:
        >>> RightProduct(torch.ones(2, 3))(torch.ones(1, 5, 2)).shape
        torch.Size([1, 5, 3])
    """

    _sides = ("rows", "columns")

    def _acting(self, like: Tensor | None = None) -> Tensor:
        return super()._acting(like).mT
