"""The KKT system of a strictly convex program, reduced to the active rows.

With P = LLᵀ and W = AL⁻ᵀ, the multipliers of the active rows solve a system in their part of WWᵀ. Only that small
matrix is factored for each sample and each guess. Equalities are folded into P by a stiff penalty, whose error
refinement removes: they may then be redundant, and P need be definite only along them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, gather, transformed
from torch_admm._core.linalg import (
    backward_solve,
    cholesky,
    cholesky_solve,
    diagonal,
    forward_solve,
    subset,
    times,
    transposed_times,
)
from torch_admm._core.tensors import take
from torch_admm.solvers.quadratic.equilibration import units
from torch_admm.solvers.quadratic.normal import normal_matrix
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.screening import convexity

# A shared WWᵀ is formed once if it has at most this many rows.
_GRAM_ROWS = 2048
# Below this many entries in all factors, refactoring every sample costs less than picking some out.
_SMALL = 10_000


class Whitened(NamedTuple):
    """What all guesses share.

    Attributes:
        factor: L.
        rows: W, or None if no sample is usable.
        usable: The samples whose L is safely nonsingular.
        stiff: The penalty of each equality and 0 for other rows, or None if there are no equalities.
        ridge: For each row, what keeps the reduced matrix definite when active rows are dependent.
        gram: WWᵀ, with a row and a column of zeros to pad with, where that is worth forming.
    """

    factor: Tensor
    usable: Tensor
    rows: Tensor | None = None
    stiff: Tensor | None = None
    ridge: Tensor | None = None
    gram: Tensor | None = None


def whitened(program: QuadraticProgram) -> Whitened:
    return program.reused("whitened", lambda: _whiten(program))


def _whiten(program: QuadraticProgram) -> Whitened:
    (column, row, _), (equal, _), found = units(program), program.kinds(), convexity(program)
    eps, stiff, weight = torch.finfo(program.q.dtype).eps, None, row.to(program.q.dtype).square()
    if anywhere(equal):
        stiff = equal * weight * eps**-0.4
        factor, definite = cholesky(normal_matrix(program, torch.zeros_like(column), stiff, repeated=True))
    elif found.factor is not None and found.definite is not None and found.factor.dtype == program.q.dtype:
        factor, definite = found.factor, found.definite
    else:
        factor, definite = cholesky(program.P)
    # A singular matrix often has a factor, whose last pivots are rounding.
    usable = definite & ((diagonal(factor) / column).amin(1) > eps ** (0.3 if stiff is None else 0.22))
    if not anywhere(usable):
        return Whitened(factor[:, :0], usable)
    A = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device) if program.A is None else program.A
    rows = torch.linalg.solve_triangular(factor, A.mT, upper=False).mT.contiguous()
    ridge = eps**0.65 * torch.linalg.vector_norm(rows, dim=2).square() + eps**0.8 / weight
    count, width = rows.shape[1:]
    if len(rows) > 1 or len(ridge) > 1 or count > _GRAM_ROWS or count > 16 * width:
        return Whitened(factor, usable, rows, stiff, ridge)
    gram = torch.nn.functional.pad(rows @ rows.mT, (0, 1, 0, 1))
    return Whitened(factor, usable, rows, stiff, ridge, gram)


class Reduced(NamedTuple):
    """Solves Px + Aᵀy = a, with Ax = b on the equalities and the `active` rows, and y = 0 on the others.

    Attributes:
        active: `(B, m)`, without the equalities.
        rows: `(B, k)` distinct rows of each sample: its active ones, and others as padding.
        factor: `(B, k, k)`, with an identity for the padding.
    """

    active: Tensor
    rows: Tensor
    factor: Tensor

    def multipliers(self, excess: Tensor) -> Tensor:
        """The y that takes `excess` off the active rows' values."""
        y = cholesky_solve(self.factor, excess.where(self.active, 0).gather(1, self.rows))
        return torch.zeros_like(excess).scatter(1, self.rows, y)

    def solve(self, program: QuadraticProgram, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        factor, _, rows, stiff, _, _ = whitened(program)
        assert rows is not None
        free = forward_solve(factor, a if stiff is None else a + program.apply_At(stiff * b))
        y = self.multipliers(times(rows, free) - b)
        x = backward_solve(factor, free - transposed_times(rows, y))
        return x, y if stiff is None else torch.addcmul(y, stiff, program.apply_A(x) - b)


def reduce(base: Whitened, active: Tensor, earlier: Reduced | None = None) -> Reduced:
    """The system for these active rows. Samples whose rows are those of `earlier` keep their factor."""
    size = max(int(gather(active.sum(1)).max()), 1)
    if earlier is None or earlier.factor.numel() < _SMALL:
        return _factored(base, active, size, None)
    index = subset((active != earlier.active).any(1), share=0.9)
    if index is None:
        return _factored(base, active, size, None)
    if size > earlier.rows.shape[1]:
        earlier = _padded(earlier, size)
    new = _factored(base, active.index_select(0, index), earlier.rows.shape[1], index)
    factor = earlier.factor.mT.index_copy(0, index, new.factor.mT).mT
    return Reduced(active, earlier.rows.index_copy(0, index, new.rows), factor)


def _order(active: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The active rows in order and then the others, and which are the active."""
    real, index = active.sort(dim=1, descending=True, stable=True)
    return real[:, :size], index[:, :size]


def _padded(system: Reduced, size: int) -> Reduced:
    extra = size - system.rows.shape[1]
    factor = torch.nn.functional.pad(system.factor.mT, (0, extra, 0, extra)).mT
    diagonal(factor)[:, -extra:] = 1
    return Reduced(system.active, _order(system.active, size)[1], factor)


def _factored(base: Whitened, active: Tensor, size: int, samples: Tensor | None) -> Reduced:
    assert base.rows is not None and base.ridge is not None
    real, index = _order(active, size)
    batch, count = active.shape
    if base.gram is not None:
        places = index.where(real, count)
        rows = base.gram[0].index_select(0, places.flatten()).view(batch, size, count + 1)
        matrix = rows.gather(2, places.unsqueeze(1).expand(-1, size, -1))
    else:
        owners = torch.arange(batch, device=active.device) if samples is None else samples
        places = index + count * owners.unsqueeze(1) if len(base.rows) > 1 else index
        rows = base.rows.flatten(0, 1).index_select(0, places.flatten()).view(batch, size, base.rows.shape[2])
        rows = rows * real.unsqueeze(2) if transformed() else rows.mul_(real.unsqueeze(2))
        matrix = rows.bmm(rows.mT)
    ridge = (base.ridge if samples is None else take(base.ridge, samples)).expand(batch, -1)
    diagonal(matrix).add_(ridge.gather(1, index).where(real, 1))
    return Reduced(active, index, cholesky(matrix)[0])
