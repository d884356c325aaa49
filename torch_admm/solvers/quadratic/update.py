"""The linear solve inside an ADMM step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core import linalg
from torch_admm._core.linalg import cholesky, cholesky_solve
from torch_admm.solvers.quadratic.equilibration import units
from torch_admm.solvers.quadratic.normal import normal_matrix
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.reuse import same
from torch_admm.solvers.quadratic.screening import convexity

# The penalty of an equality, and of a row with no bound, as multiples of an inequality's.
_EQUALITY = {torch.float64: 1e3, torch.float32: 1e2}
_FREE = 1e-6
# Stiff equalities slow conjugate gradients more than they speed ADMM.
_ITERATIVE_EQUALITY = 10.0


class Update(NamedTuple):
    """Solves (P + σ + AᵀρA)·x = rhs: by `factor` and Cholesky, or as basis·diag(gain)·basisᵀ for shared matrices."""

    sigma: Tensor
    rho: Tensor
    factor: Tensor
    gain: Tensor | None = None

    def solve(self, program: QuadraticProgram, rhs: Tensor, guess: Tensor) -> Tensor:
        if self.gain is None:
            return cholesky_solve(self.factor, rhs)
        return rhs.mm(self.factor).mul_(self.gain).mm(self.factor.mT)


def weights(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    """σ and ρ at a penalty of 1."""

    def build() -> tuple[Tensor, Tensor]:
        (column, row, _), (equal, free) = units(program), program.kinds()
        rho = row.square()
        stiffer = _EQUALITY[program.dtype] if program.dense else _ITERATIVE_EQUALITY
        rho = torch.where(equal, stiffer * rho, torch.where(free, _FREE * rho, rho))
        return torch.finfo(program.dtype).eps ** 0.4 * column.square(), rho

    return program.reused("weights", build)


def dense_update(program: QuadraticProgram, penalty: Tensor, graph: bool) -> Update:
    """The solve at each sample's penalty. With `graph` it is differentiable in the matrices."""
    unit_sigma, unit_rho = weights(program)
    shift, penalty = convexity(program).shift, penalty.unsqueeze(1)
    sigma, rho = penalty * unit_sigma, penalty * unit_rho
    sigma = sigma if shift is None else sigma + shift
    if graph or not (program.shared and program.may_wait):
        return Update(sigma, rho, cholesky(normal_matrix(program, sigma, rho))[0])
    if program.batch == 1:
        return Update(sigma, rho, _single_factor(program, penalty, sigma, rho))
    basis, share = program.reused("pencil", lambda: _pencil(program, unit_sigma, unit_rho, shift))
    return Update(sigma, rho, basis[0], torch.addcmul(1 - share, share, penalty).reciprocal())


def _single_factor(program: QuadraticProgram, penalty: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
    store = {} if program.store is None else program.store
    entry = store.get("factor")
    if entry is None or not same(entry[0], penalty):
        matrix = normal_matrix(program, sigma, rho, repeated=rho.shape[1] > 256)
        entry = store["factor"] = (penalty.clone(), cholesky(matrix)[0])
    return entry[1]


def _pencil(program: QuadraticProgram, sigma: Tensor, rho: Tensor, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    """A basis that makes the matrix at a penalty of 1 the identity, and its penalty terms the diagonal `share`.

    A penalty for each sample then costs nothing.
    """
    whole = normal_matrix(program, sigma if shift is None else sigma + shift, rho)
    identity = torch.eye(whole.shape[1], dtype=whole.dtype, device=whole.device)
    inverse = torch.linalg.solve_triangular(cholesky(whole)[0], identity, upper=False)
    cost = program.P if shift is None else program.P + torch.diag_embed(shift)
    values, vectors = linalg.eigh((inverse @ cost @ inverse.mT).nan_to_num(0.0, 0.0, 0.0))
    return inverse.mT @ vectors, 1 - values.clamp(0, 1)
