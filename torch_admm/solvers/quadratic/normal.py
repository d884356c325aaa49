"""The matrix P + diag(σ) + Aᵀ·diag(ρ)·A, which ADMM, the interior-point method and the gradients all factor."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, transformed
from torch_admm._core.linalg import cholesky, cholesky_solve, diagonal, lu_factor
from torch_admm._core.tensors import choose
from torch_admm.solvers.quadratic.equilibration import units
from torch_admm.solvers.quadratic.program import QuadraticProgram

_RETRIES = 6


def _split(program: QuadraticProgram) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor] | None:
    """The general rows and their index; and the index, column and squared entry of the rows that hold one variable."""
    A = program.A
    pattern = (A[0] if len(A) == 1 else A.abs().amax(0)) != 0
    single = pattern.sum(1) <= 1
    general, singles = (~single).nonzero()[:, 0], single.nonzero()[:, 0]
    if not len(singles):
        return None
    columns = pattern[singles].byte().argmax(1)
    return A[:, general], general, singles, columns, A[:, singles, columns].square()


def normal_matrix(program: QuadraticProgram, sigma: Tensor, rho: Tensor, repeated: bool = False) -> Tensor:
    """The matrix of each sample. For `repeated` use, rows that bound one variable are found and skip the product."""
    P, A = program.P, program.A
    if A is None:
        return P + torch.diag_embed(sigma + rho)
    if repeated and not transformed() and (split := program.cached("split", lambda: _split(program))):
        A, general, singles, columns, squares = split
        bounds = squares * rho[:, singles]
        sigma = sigma + bounds.new_zeros(len(bounds), sigma.shape[1]).index_add(1, columns, bounds)
        rho = rho[:, general]
    weighted = A.mT * rho.unsqueeze(1)
    matrix = weighted @ (A.squeeze(0) if len(A) == 1 else A)
    if transformed() or len(matrix) < max(len(P), len(sigma)):
        return P + matrix + torch.diag_embed(sigma)
    diagonal(matrix.add_(P)).add_(sigma)
    return matrix


class Penalised(NamedTuple):
    """Solves Px + σx + Aᵀy = a and Ax − y/ρ = b. A row with ρ = 0 has y = 0."""

    factor: Tensor
    sigma: Tensor
    rho: Tensor

    @classmethod
    def of(cls, program: QuadraticProgram, sigma: Tensor, rho: Tensor) -> "Penalised":
        """The factor. Where rounding leaves none, σ grows until there is one."""
        matrix = normal_matrix(program, sigma, rho, repeated=program.may_wait)
        factor, definite = cholesky(matrix)
        jitter, finite = torch.finfo(matrix.dtype).eps * diagonal(matrix), diagonal(matrix).sum(1).isfinite()
        for _ in range(_RETRIES):
            if not anywhere(~definite & finite):
                break
            jitter = choose(~definite, 100 * jitter, 0)
            matrix, sigma = matrix + torch.diag_embed(jitter), sigma + jitter
            factor, definite = cholesky(matrix)
        return cls(factor, sigma, rho)

    def solve(self, program: QuadraticProgram, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        x = cholesky_solve(self.factor, a + program.apply_At(self.rho * b))
        return x, self.rho * (program.apply_A(x) - b)


class Pivoted(NamedTuple):
    """`Penalised` by an LU factor of the whole system, which is slower but does not square A's condition number."""

    factor: Tensor
    pivots: Tensor
    scale: Tensor

    @classmethod
    def of(cls, program: QuadraticProgram, sigma: Tensor, rho: Tensor) -> "Pivoted":
        (batch, n), active, (column, row, _) = program.q.shape, rho > 0, units(program)
        A = torch.eye(n, dtype=rho.dtype, device=rho.device) if program.A is None else program.A
        A = A.expand(batch, -1, -1)
        top = torch.cat([(program.P + torch.diag_embed(sigma)).expand(batch, -1, -1), A.mT], 2)
        bottom = torch.cat([A, torch.diag_embed(-rho.where(active, 1).reciprocal()).expand(batch, -1, -1)], 2)
        # A small P leaves the pivots to A, and so keeps the condition number near A's own (Björck, 1967).
        small = torch.finfo(rho.dtype).eps ** 0.3
        scale = torch.cat([(small / column).expand(batch, -1), (row * active / small).expand(batch, -1)], 1)
        matrix = torch.cat([top, bottom], 1) * scale.unsqueeze(1) * scale.unsqueeze(2)
        return cls(*lu_factor(matrix + torch.diag_embed(scale == 0)), scale)

    def solve(self, program: QuadraticProgram, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        rhs = (torch.cat([a, b], 1) * self.scale).unsqueeze(2)
        pair = torch.linalg.lu_solve(self.factor, self.pivots, rhs).squeeze(2) * self.scale
        return pair[:, : a.shape[1]], pair[:, a.shape[1] :]
