"""The Cholesky factors of many small matrices, held as their inverses where a GPU has a kernel for those."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.extras import KernelError, triton_for
from torch_admm.linalg.dense import backward_solve, cholesky, diagonal, forward_solve, times, transposed_times


class Whitening(NamedTuple):
    """L or L⁻¹ for `(1 or B, n, n)` matrices LLᵀ. A GPU multiplies by a triangle far sooner than it solves with one.

    Attributes:
        failed: Which have no factor, unless the pivots tell.
    """

    triangle: Tensor
    is_inverse: bool
    failed: Tensor | None = None

    @staticmethod
    def of(matrices: Tensor) -> "Whitening":
        kernel = triton_for(matrices, "whitening")
        if kernel is not None and matrices.shape[1] <= kernel.LARGEST:
            with contextlib.suppress(KernelError):
                return Whitening(kernel.inverse_factors(matrices), True)
        factor, definite = cholesky(matrices)
        return Whitening(factor, False, ~definite)

    def pivots(self) -> Tensor:
        """The squares of L's diagonal. A matrix that is not definite has a NaN among them."""
        squares = diagonal(self.triangle) ** (-2 if self.is_inverse else 2)
        return squares if self.failed is None else squares.masked_fill(self.failed[:, None], torch.nan)

    def forward(self, rhs: Tensor) -> Tensor:
        """L⁻¹·rhs."""
        return (times if self.is_inverse else forward_solve)(self.triangle, rhs)

    def backward(self, rhs: Tensor) -> Tensor:
        """L⁻ᵀ·rhs."""
        return (transposed_times if self.is_inverse else backward_solve)(self.triangle, rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        """(LLᵀ)⁻¹·rhs."""
        return self.backward(self.forward(rhs))

    def of_rows(self, rows: Tensor, whole: bool = False) -> Tensor:
        """`forward` of each of a matrix's rows, or the `whole` solve."""
        L = self.triangle
        if self.is_inverse:
            return rows @ L.mT @ L if whole else rows @ L.mT
        half = torch.linalg.solve_triangular(L, rows.mT, upper=False)
        return (torch.linalg.solve_triangular(L.mT, half, upper=True) if whole else half).mT

    def inverse(self) -> Tensor:
        """(LLᵀ)⁻¹."""
        L = self.triangle
        if not self.is_inverse:
            identity = torch.eye(L.shape[1], dtype=L.dtype, device=L.device)
            L = torch.linalg.solve_triangular(L, identity, upper=False)
        return L.mT @ L
