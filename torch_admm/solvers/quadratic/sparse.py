"""Solves a program whose matrices are sparse with the compiled solver of cone programs, and differentiates it.

Importing this needs the `fast` extra.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.linalg import finite_part
from torch_admm._core.tensors import choose
from torch_admm.engine.linearised import Response, checked
from torch_admm.engine.solution import Status
from torch_admm.operators import Matrix, SparseMatrix
from torch_admm.solvers.conic import solve as conic
from torch_admm.solvers.conic import stated
from torch_admm.solvers.conic.layout import Cones, Layout
from torch_admm.solvers.quadratic.gradients import Pair, conditions
from torch_admm.solvers.quadratic.optimality import Point
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.solver import QuadraticState

Adjoint = Callable[[Point, Tensor, Tensor], Pair]


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().double().numpy()


def _entries(matrix: SparseMatrix | Matrix | None, n: int) -> tuple[ndarray, ndarray]:
    """The places, as row·n + column, and the values `(1 or B, nnz)`."""
    if matrix is None:
        return np.arange(n) * (n + 1), np.ones((1, n))
    if isinstance(matrix, SparseMatrix):
        return matrix.rows.numpy() * n + matrix.columns.numpy(), np.atleast_2d(_array(matrix.values))
    values = _array(matrix.matrix).reshape(-1, matrix.matrix.shape[-2] * n)
    places = np.flatnonzero((values != 0).any(0))
    return places, values[:, places]


class _Plan:
    """The cone program of a pattern. Its rows are the equalities, the upper bounds, and the negated lower bounds.

    Attributes:
        rows, signs: The row of the quadratic program that each of them is, and the factor on it.
        entries: The entry of that program's A that each of this one's is.
        symmetrise: The map from P's entries to those of its symmetric part's upper triangle.
    """

    def __init__(self, n: int, P: bytes, A: bytes, kinds: bytes) -> None:
        (i, j), (rows, columns) = (np.divmod(np.frombuffer(places, np.int64), n) for places in (P, A))
        masks = np.frombuffer(kinds, bool).reshape(3, -1)
        keys, upper = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        self.symmetrise = scipy.sparse.csc_array(
            (np.where(i == j, 1.0, 0.5), upper, np.arange(len(i) + 1)), (len(keys), len(i))
        )
        kind, self.rows = masks.nonzero()
        self.signs, (entry_kind, self.entries) = np.where(kind == 2, -1.0, 1.0), masks[:, rows].nonzero()
        places = masks.cumsum().reshape(3, -1)[entry_kind, rows[self.entries]] - 1, columns[self.entries]
        cones = Cones(int(masks[0].sum()), int(masks[1:].sum()))
        self.layout = Layout(n, np.divmod(keys, n), places, cones)
        self.work = conic.rough_work(self.layout)

    @functools.cached_property
    def structure(self) -> conic.Structure:
        return conic.Structure(self.layout)

    def gathered(self, z: ndarray, m: int) -> ndarray:
        """The multipliers of the m rows, from those of their bounds."""
        places = self.rows + m * np.arange(len(z))[:, None]
        return np.bincount(places.ravel(), (z * self.signs).ravel(), len(z) * m).reshape(-1, m)


_plan = functools.lru_cache(maxsize=8)(_Plan)


class Found(NamedTuple):
    """x and y have their derivative, and the state has none. `rejected` marks what the verdict has sent back."""

    x: Tensor
    y: Tensor
    state: QuadraticState
    status: Tensor
    iterations: Tensor
    residual: Tensor
    rejected: Tensor


class SparseProgram:
    """An unbound program in arrays. `work` is about the multiplications of one factorisation."""

    def __init__(self, program: QuadraticProgram) -> None:
        self.program, n = program, program.q.shape[1]
        (P_places, self.P), (A_places, self.A) = _entries(program.P, n), _entries(program.A, n)
        self.l, self.u = l, u = np.broadcast_arrays(_array(program.l), _array(program.u))
        equal = ((l == u) & np.isfinite(u)).all(0)
        kinds = np.stack([equal, ~equal & (u != np.inf).any(0), ~equal & (l != -np.inf).any(0)])
        self.plan = _plan(n, P_places.tobytes(), A_places.tobytes(), kinds.tobytes())
        self.work = self.plan.work

    def solve(self, tol: float, max_iter: int, report: Callable[[Tensor], None], general: Adjoint) -> Found:
        """`general` takes over a derivative that fails its check."""
        program, plan, l, u = self.program, self.plan, self.l, self.u
        (batch, _), m, dtype = program.q.shape, l.shape[1], program.q.dtype
        parts = (plan.symmetrise @ self.P.T).T, self.A[:, plan.entries] * plan.signs[plan.layout.A[0]]
        entries = np.concatenate([np.broadcast_to(p, (max(map(len, parts)), p.shape[1])) for p in parts], 1)
        b = np.broadcast_to(np.where(plan.signs > 0, u[:, plan.rows], -l[:, plan.rows]), (batch, len(plan.rows)))
        result = conic.solve(plan.structure, entries, _array(program.q), b, tol, max_iter)
        rejected = stated.judge(plan.structure, entries, _array(program.q), b, result, tol)
        result.status[(result.status <= Status.MAX_ITER) & (l > u).any(1)] = Status.INFEASIBLE
        x, y, residual = (
            torch.from_numpy(v).to(dtype) for v in (result.x, plan.gathered(result.z, m), result.residual)
        )
        status = torch.from_numpy(result.status.copy())
        if dtype != torch.float64:
            status[(status == 0) & ~(x.isfinite().all(1) & y.isfinite().all(1))] = Status.DIVERGED
            residual = residual.clamp(min=torch.finfo(dtype).eps)
        with torch.no_grad():
            point = Point(x, program.apply_A(x).to(dtype).clamp(program.l, program.u), y)

        def respond(a: Tensor | None, b: Tensor | None) -> Pair:
            in_x = np.zeros(result.x.shape) if a is None else -_array(a)
            in_z = np.zeros(result.z.shape) if b is None else -_array(b)[:, plan.rows] * plan.signs
            dx, dz, errors = result.respond(in_x, in_z)
            found = Response(*(torch.from_numpy(v).to(dtype) for v in (dx, plan.gathered(dz, m), errors)))

            def again(missed: Tensor) -> Response:
                sides = (torch.zeros_like(like) if t is None else t for t, like in ((a, point.x), (b, point.y)))
                return Response(*general(point, *(choose(missed, t, 0) for t in sides)), 0 * found.error)

            found = checked(found, found.error, again)
            report(found.error)
            return found.dx, found.dy

        shown = (point.z if program.A is None else x).clone(), y.clone()
        if torch.is_grad_enabled() and any(datum.tensor.requires_grad for datum in program.data(0)):
            # A failed sample passes zero gradient, and zero times its NaN would be NaN.
            x, y = finite_part(x), finite_part(y)
            upper = torch.where(y == 0, program.u - point.z < point.z - program.l, y > 0).detach()
            residuals = partial(conditions, upper=upper.to(dtype))
            shown = attach_all(shown, residuals(program, x, y), respond, respond, Equations(program, residuals))  # type: ignore[assignment]
        state = QuadraticState(
            *point, 0 * finite_part(residual), point, status == 0, status * (status != Status.MAX_ITER)
        )
        return Found(*shown, state, status, torch.from_numpy(result.iterations), residual, torch.from_numpy(rejected))
