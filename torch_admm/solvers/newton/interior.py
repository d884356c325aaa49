"""A standard form as a cone program, which the compiled interior-point method solves and differentiates.

On a CPU that finds the active set many times faster than Newton's method in torch, which then only has to confirm it.
Its matrices also stay sparse where a norm or a simplex ties all unknowns together.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.host import on_host
from torch_admm._core.structure import library_only
from torch_admm.engine.solution import Status
from torch_admm.functions._cone_form import ConeProgram, Entries, NoConeForm
from torch_admm.operators import _sparse_algebra as sparse
from torch_admm.operators._sparse_algebra import added
from torch_admm.solvers.conic.layout import Cones, Layout
from torch_admm.solvers.newton import costs
from torch_admm.solvers.newton.algebra import Matrices
from torch_admm.solvers.newton.form import StandardForm


def cone_program(form: StandardForm) -> ConeProgram | None:
    """None where a function has no cone form. Its first unknowns are the rows Ax."""
    if form.complex or not on_host(form.problem.finite):
        return None
    program, rows = ConeProgram(form.height), torch.arange(form.height)[None]
    try:
        for piece in form.pieces:
            if not library_only(piece.function):
                return None
            z = Entries.of(piece.argument(piece.own(rows)))
            piece.function._cone_form(program, z, torch.ones((), dtype=form.dtype))
    except NoConeForm:
        return None
    return program if any(program.cones.values()) else None


def _stacked(program: ConeProgram) -> tuple[Cones, sparse.Entries, Tensor]:
    """The cones, and the matrix and the constant that give their rows from the unknowns."""
    matrices, constants, first = [], [], 0
    sizes: dict[str, list[int]] = {kind: [] for kind in program.cones}
    for kind, arrays in program.cones.items():
        for parts in arrays:
            widths = [part.constant.shape[-1] for part in parts]
            shape = (*parts[0].constant.shape[1:-1], sum(widths))
            if not (count := math.prod(shape)):
                continue
            for part, rows in zip(parts, torch.arange(first, first + count).view(shape).split(widths, -1), strict=True):
                each = rows[..., None].expand(part.unknowns.shape[1:]).flatten()
                matrices.append(sparse.Entries(each, part.unknowns.flatten(), part.factors.flatten(1)))
                constants.append(sparse.Entries(rows.flatten(), rows.flatten(), part.constant.flatten(1)))
            sizes[kind] += [shape[-1]] * (count // shape[-1])
            first += count
    orders = tuple(math.isqrt(2 * size) for size in sizes["semidefinite"])
    cones = Cones(
        sum(sizes["zero"]), sum(sizes["nonnegative"]), tuple(sizes["second_order"]), orders, len(sizes["exponential"])
    )
    places, _, values = sparse.joined(constants)
    return cones, sparse.joined(matrices), added(values, places, first)


def _places(matrix: sparse.Entries, width: int) -> bytes:
    return (matrix.rows * width + matrix.columns).numpy().tobytes()


class _Pattern:
    """What follows from a program's sparsity. Its order of elimination is found only when the cost allows."""

    def __init__(self, kernel: ModuleType, size: int, P: bytes, A: bytes, cones: Cones) -> None:
        quadratic, linear = (np.divmod(np.frombuffer(places, np.int64), size) for places in (P, A))
        self.kernel, self.layout = kernel, Layout(size, quadratic, linear, cones)

    @functools.cached_property
    def work(self) -> float:
        return self.kernel.rough_work(self.layout)

    @functools.cached_property
    def structure(self) -> Any:
        return self.kernel.Structure(self.layout)


_pattern = functools.lru_cache(maxsize=32)(_Pattern)


class InteriorPoint:
    """The program's unknowns are x and the cone forms' new ones. Its cones hold `rows` · (Ax, new unknowns) + b."""

    def __init__(self, kernel: ModuleType, algebra: Matrices, program: ConeProgram) -> None:
        self.kernel, self.algebra, self.program = kernel, algebra, program
        (m, n), new = (algebra.form.height, algebra.form.size), program.size - algebra.form.height
        cones, self.rows, self.b = _stacked(program)
        self.size, ones = n + new, algebra.a.new_ones(1, new)
        lifted = [sparse.Entries(algebra.rows, algebra.columns, algebra.a), sparse.of_diagonal(ones).moved(m, n)]
        hessian = sparse.Entries(algebra.p_rows, algebra.p_columns, algebra.p)
        squares = [
            sparse.Entries(u.unknowns.flatten(), u.unknowns.flatten(), w.flatten(1)).moved(n - m, n - m)
            for u, w in program.squares
        ]
        self.P = sparse.joined([hessian.picked(hessian.rows <= hessian.columns), *squares]).merged(self.size)
        self.A = sparse.product(self.rows, sparse.joined(lifted)).merged(self.size)
        self.pattern = _pattern(kernel, self.size, _places(self.P, self.size), _places(self.A, self.size), cones)

    @staticmethod
    def of(algebra: Matrices, program: ConeProgram) -> "InteriorPoint | None":
        kernel = optional("torch_admm.solvers.conic.solve")
        return None if kernel is None else InteriorPoint(kernel, algebra, program)

    def is_within(self, budget: int) -> bool:
        """Whether a run costs at most `budget`. Each look at the factor costs more than the last, and tells more."""
        batch, size = self.algebra.form.problem.batch, self.size + self.b.shape[1]
        entries = len(self.P.rows) + len(self.A.rows)

        def affords(work: float, nonzeros: int) -> bool:
            return work <= self.kernel.AFFORDABLE and costs.interior_cost(batch, work, nonzeros, size) <= budget

        if not affords(self.pattern.layout.cones.dense_work + entries**2 / (2 * size), entries):
            return False
        if self.pattern.work > self.kernel.CHEAP and not affords(self.pattern.work, entries):
            return False
        return affords(self.pattern.structure.pattern.work, self.pattern.structure.pattern.nonzeros)

    def solve(self, tol: float, most_steps: int) -> "Found":
        form, m, n = self.algebra.form, self.algebra.form.height, self.algebra.form.size
        batch = form.problem.batch
        prices = torch.zeros(batch, self.program.size, dtype=form.dtype)
        for cost in self.program.linear:
            prices += added(cost.factors.flatten(1), cost.unknowns.flatten(), self.program.size)
        q = form.gradient(prices.new_zeros(batch, n)) + self.algebra.transposed_times(prices[:, :m])
        p, a = self.P.values, -self.A.values
        values = torch.cat([t.expand(max(len(p), len(a)), -1) for t in (p, a)], 1)
        data = (t.contiguous().numpy() for t in (values, torch.cat([q, prices[:, m:]], 1), self.b.expand(batch, -1)))
        result = self.kernel.solve(self.pattern.structure, *data, tol, most_steps)
        y = prices[:, :m] - self.pulled(torch.from_numpy(result.z))
        return Found(self, result, torch.from_numpy(result.x[:, :n]), y)

    def pulled(self, duals: Tensor) -> Tensor:
        """The force of the cones' multipliers on the rows Ax."""
        rows, columns, values = self.rows
        return added(duals.index_select(1, rows) * values, columns, self.program.size)[:, : self.algebra.form.height]

    def pushed(self, shift: Tensor) -> Tensor:
        """The adjoint of `pulled`."""
        (rows, columns, values), shift = self.rows, torch.nn.functional.pad(shift, (0, self.size))
        return added(shift.index_select(1, columns) * values, rows, self.b.shape[1])


class Found(NamedTuple):
    """The kernel's `result`, with its x and the multipliers y of the rows."""

    method: InteriorPoint
    result: Any
    x: Tensor
    y: Tensor

    @property
    def steps(self) -> Tensor:
        return torch.from_numpy(self.result.iterations)

    def near(self, tol: float) -> Tensor:
        """The samples that it solved, or would have but for the rounding of their data."""
        result = self.result
        possible = np.isin(result.status, (Status.MAX_ITER, Status.INFEASIBLE))
        return torch.from_numpy((result.status == Status.CONVERGED) | (possible & (result.residual <= tol)))

    def verdicts(self, tol: float) -> Tensor:
        """`INFEASIBLE` or `UNBOUNDED` where it has certified that, and no point came near `tol`. Elsewhere 0."""
        result = self.result
        certified = np.isin(result.status, (Status.INFEASIBLE, Status.UNBOUNDED)) & (result.residual > tol)
        return torch.from_numpy(result.status * certified)

    def respond(self, force: Tensor, shift: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The dx and dy with P·dx + Aᵀdy = `force` when the functions see the rows Ax + `shift`, and their errors.

        The map from (force, −shift) to (dx, dy) is symmetric.
        """
        method, n = self.method, force.shape[1]
        force = torch.nn.functional.pad(force, (0, method.size - n))
        found = self.result.respond(force.numpy(), method.pushed(shift).numpy(), wanted.numpy())
        dx, dz, errors = map(torch.from_numpy, found)
        return dx[:, :n], -method.pulled(dz), errors
