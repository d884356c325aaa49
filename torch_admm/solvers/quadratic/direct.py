"""Offers a program to the compiled kernel before the first ADMM step, and differentiates what that solves."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.extras import optional
from torch_admm._core.host import readable
from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.linalg import finite_part, times
from torch_admm._core.tensors import take
from torch_admm.solvers.quadratic.gradients import Pair, conditions, unchanged
from torch_admm.solvers.quadratic.optimality import Point
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.reuse import Reuse

# The kernel forms the KKT matrix of all rows on one core, so it leaves large or very tall programs to LAPACK.
_LARGEST, _SPARE_ROWS = 2048, 512
# Below this size, factoring is quicker than comparing.
_REUSED = 64
# A smaller pivot, relative to P's diagonal, may be the rounding of a singular P.
_LEAST_PIVOT = {torch.float64: 1e-10, torch.float32: 1e-5}
_ACCEPTED = 1e-9
_PLAIN = {Tensor, nn.Parameter, type(None)}


def kernel() -> ModuleType | None:
    """The kernel's operators, or None without Numba."""
    return optional("torch_admm.solvers.quadratic.kernel.operators")


def suits(program: QuadraticProgram, tol: float) -> bool:
    """Whether the kernel can take this unbound program."""
    q = program.q
    if not (program.dense and q.is_cpu and q.dtype in _LEAST_PIVOT and readable(q)) or untracked_derivatives():
        return False
    (batch, n), m = q.shape, program.l.shape[1]
    plain = _PLAIN.issuperset(map(type, program._buffers.values()))
    fits = batch > 0 and n + m <= _LARGEST and m <= 8 * n + _SPARE_ROWS
    return plain and fits and tol >= 100 * torch.finfo(q.dtype).eps and kernel() is not None


class Attempt(NamedTuple):
    """What the kernel found. The point and the residual are in the data's dtype. `solved` is None if all are."""

    point: Point
    residual: Tensor
    steps: Tensor
    solved: Tensor | None
    factors: list[Tensor]


def _double(tensor: Tensor) -> Tensor:
    tensor = tensor.detach() if tensor.requires_grad else tensor
    return tensor if tensor.dtype == torch.float64 else tensor.double()


def _wide(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    P, A = _double(program.P), program.A
    return P, torch.eye(P.shape[1], dtype=P.dtype, device=P.device).unsqueeze(0) if A is None else _double(A)


def _step_limit(program: QuadraticProgram) -> int:
    return 10 * program.l.shape[1] + 20


def attempt(program: QuadraticProgram, y: Tensor | None, tol: float, max_iter: int, reuse: Reuse) -> Attempt | None:
    """Run the kernel from the multipliers y. None if the shared P is not definite."""
    operators, dtype, factors = kernel(), program.q.dtype, []
    assert operators is not None
    (P, A), (q, l, u) = _wide(program), map(_double, (program.q, program.l, program.u))
    large = sum(A.shape[1:]) >= _REUSED
    if (large or q.shape[0] > 1) and program.shared:
        order, least_pivot = operators.sort_rows(l, u), _LEAST_PIVOT[dtype]
        store = reuse.store_for(P, A, order) if large else {}
        if dtype not in store:
            store[dtype] = operators.factorise(P, A, order, least_pivot)
        if not (factors := store[dtype]):
            return None
    limit, y = min(max_iter, _step_limit(program)), None if y is None else y.detach().double()
    x, z, y, residual, steps = operators.solve(P, q, A, l, u, y, factors, limit, _LEAST_PIVOT[dtype])
    accepted = min(tol, _ACCEPTED)
    if dtype == torch.float64 and _largest(residual) <= accepted:
        return Attempt(Point(x, z, y), residual, steps, None, factors)
    x, z, y = x.to(dtype), z.to(dtype), y.to(dtype)
    solved = (residual <= accepted) & (x.sum(1) + y.sum(1)).isfinite()
    residual = residual if dtype == torch.float64 else residual.to(dtype).clamp(min=torch.finfo(dtype).eps)
    return Attempt(Point(x, z, y), residual, steps, None if solved.all() else solved, factors)


def _largest(residual: Tensor) -> float:
    return (residual if residual.shape[0] == 1 else residual.max()).item()


def attach_direct(
    program: QuadraticProgram, point: Point, factors: list[Tensor], fall_back: Callable[[Tensor, Tensor, Tensor], Pair]
) -> Pair:
    """x and y of an unbound program, with their derivative.

    The adjoint system is a program whose active rows are equalities, so the same kernel solves it. Where that fails,
    `fall_back` gets the index of those samples and their incoming gradients.
    """
    (x, z, y), P, q, A, l, u = point, program.P, program.q, program.A, program.l, program.u
    values = z if A is None else x, y
    in_A = A is not None and A.requires_grad
    if not (torch.is_grad_enabled() and (in_A or any(t.requires_grad for t in (P, q, l, u)))):
        return values[0].clone(), y.clone()
    # Only the derivative of the conditions counts, so their constant terms are left out.
    stationarity, excess = q, times(A, x) if in_A else y
    if P.requires_grad:
        stationarity = stationarity + torch.lerp(program.apply_P(x), times(P, x), 0.5)
    if in_A:
        stationarity = stationarity + program.apply_At(y)
    if l.requires_grad or u.requires_grad:
        excess = excess - finite_part(torch.where(y > 0, u, l))
    check, equal = unchanged(program), l.numpy(force=True) == u.numpy(force=True)

    def solve(a: Tensor | None, b: Tensor | None) -> Pair:
        check()
        operators, (P, A) = kernel(), _wide(program)
        assert operators is not None
        a = torch.zeros_like(x) if a is None else a
        # The rows that are not active have no bounds.
        width = np.where((y.numpy() != 0) | equal, 0.0, np.inf)
        low, high = torch.from_numpy(-width), torch.from_numpy(width)
        if b is not None:
            low, high = [torch.where(bound == 0, -b, bound) for bound in (low, high)]
        dx, _, dy, residual, _ = operators.solve(
            P, _double(a), A, low, high, None, factors, _step_limit(program), _LEAST_PIVOT[x.dtype]
        )
        if x.dtype != torch.float64:
            dx, dy = dx.to(x.dtype), dy.to(x.dtype)
        if _largest(residual) > _ACCEPTED:
            index = (residual > _ACCEPTED).nonzero()[:, 0]
            more_x, more_y = fall_back(index, *take((a, torch.zeros_like(y) if b is None else b), index))
            dx, dy = dx.index_copy(0, index, more_x), dy.index_copy(0, index, more_y)
        return dx, dy

    def residuals(unbound: QuadraticProgram, x: Tensor, y: Tensor) -> Pair:
        pull, gap = conditions(unbound, x, y, (y > 0).to(y.dtype))
        return pull + (times(unbound.P, x) - unbound.apply_P(x)) / 2, gap

    return attach_all(values, (stationarity, excess), solve, solve, Equations(program, residuals))  # type: ignore[return-value]
