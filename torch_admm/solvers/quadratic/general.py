"""A quadratic program as a `Composite`, with what only its five data allow: checks of them, and exact changes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, on_host, readable, transformed
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose
from torch_admm.engine.algorithm import State
from torch_admm.engine.solution import Solution
from torch_admm.engine.solver import Solver, just_bound
from torch_admm.engine.starts import PrimalDual, fitted, point_of
from torch_admm.form.sizes import FLOOR
from torch_admm.linalg.dense import finite_part, largest
from torch_admm.operators import Diagonal, Matrix, Operator, SparseMatrix
from torch_admm.problem import Composite
from torch_admm.solvers.quadratic.program import QuadraticProgram, Ranges
from torch_admm.solvers.quadratic.screening import is_semidefinite
from torch_admm.theory.guarantee import Condition, Guarantee


def solved_as_composite(program: QuadraticProgram, solve: Callable[[Composite], Solution], may_wait: bool) -> Solution:
    """Samples with either fault get a problem that x = 0 solves, and then the status of their fault."""
    P, q, l, u = program.P, program.q, program.l, program.u
    with torch.no_grad():
        valid = is_semidefinite(P, q, may_wait)
        # NaN stays, to be reported as such.
        empty = (~(u - l >= 0) & ~(l.isnan() | u.isnan())).any(1)
        fault = torch.where(valid, empty * int(Status.INFEASIBLE), int(Status.INVALID)).expand(len(q))
    if (may_wait or on_host(fault)) and not anywhere(fault != 0):
        return _around_offsets(program, solve) if may_wait else _solved(program, solve)
    P = choose(valid, P, P.detach() * 0) if isinstance(P, Tensor) else Diagonal(valid[:, None].to(q.dtype)) @ P
    l, u = choose(~empty, l, l.detach().clamp(-1, -1)), choose(~empty, u, u.detach().clamp(1, 1))
    harmless = QuadraticProgram(P, choose(fault == 0, q, q.detach() * 0), program.A, l, u, program.rows)
    solution = _solved(harmless, solve)
    sound, own = (fault == 0) | (solution.status == int(Status.NON_FINITE)), solution._guarantee
    solution.status = solution.status.where(sound, fault)
    solution._objective = solution.objective.masked_fill(solution.status == int(Status.INFEASIBLE), math.inf)
    solution.x, solution.dual = (choose(sound, t, t.detach()) for t in (solution.x, solution.dual))
    conditions = (
        Condition("P is positive semidefinite", valid),
        Condition("no bounds cross, which is infeasible", ~empty),
    )
    solution._guarantee = lambda: (own if isinstance(own, Guarantee) else own()).requiring(*conditions)
    return solution


def _around_offsets(program: QuadraticProgram, solve: Callable[[Composite], Solution]) -> Solution:
    """Where the bounds lie on a large offset, a second solve finds the step from the first answer.

    A quadratic program's data take that shift exactly, so the offset then costs only its own rounding.
    """
    first = _solved(program, solve)
    if transformed() or not (readable(first.x) and first.x.numel() and first.dual.numel()):
        return first
    with torch.no_grad():
        z, eps = point_of(first.state).blocks[0].flatten(1), torch.finfo(first.x.dtype).eps
        room = largest(finite_part(torch.cat([program.u - z, z - program.l], 1)))[:, 0]
        far = first.converged & (first.residual > 16 * eps) & (room > 0) & (room < FLOOR * largest(z)[:, 0])
    if not anywhere(far):
        return first
    origin = choose(far, first.x.detach(), 0)
    level, slope = program.apply_A(origin), program.q + program.apply_P(origin)
    moved = QuadraticProgram(program.P, slope, program.A, program.l - level, program.u - level, program.rows)
    second = _solved(moved, solve)
    (z, x), dual = point_of(second.state)
    second.x, second.iterations = second.x + origin, first.iterations + second.iterations
    second.state = PrimalDual((z + level.detach().view_as(z), x + origin), dual)
    second._objective, second.history = program.objective((second.x,)), first.history
    return second


def with_even_rows(solver: Solver, problem: Composite, warm: State | None) -> Solution:
    """An iteration has one penalty for all rows, so it gets those of a matrix at one length, to a power of two."""
    A, box = problem.A, problem.g
    if not (isinstance(A, Matrix | SparseMatrix) and isinstance(box, Ranges)):
        return solver._unreported(problem, warm)
    (_, x0), _ = problem.start()
    with torch.no_grad():
        logs = _with_entries(A, torch.square)(torch.ones_like(x0[:1])).log2() / 2
        logs = logs.nan_to_num(math.nan, math.nan, math.nan)
        rows = (logs.nanmedian(1, keepdim=True).values - logs).nan_to_num(0.0).round().exp2()
    factors = rows[..., None] if isinstance(A, Matrix) else rows[:, A.rows]
    even = _with_entries(A, lambda entries: (entries * factors).squeeze(0))
    twin = Composite(problem.f, Ranges._unchecked(box.lower * rows, box.upper * rows), even, x0)
    twin.blocks[1].default_start, twin.finite = True, problem.finite
    vars(twin := just_bound(twin)).update(result_dtype=problem.result_dtype)
    if warm is not None:
        z, x, y = (t.to(x0) for t in fitted(point_of(warm), problem.structure.shapes, problem.batch))
        warm = PrimalDual((z * rows, x), y / rows)
    solution = solver._unreported(twin, warm)
    (z, x), y = point_of(solution.state)
    solution.dual, solution.state = solution.dual * rows.to(solution.dual), PrimalDual((z / rows, x), y * rows)
    return solution


def _with_entries(A: Operator, change: Callable[[Tensor], Tensor]) -> Operator:
    return A.mapped(2, lambda d: change(d.tensor) if d.tensor.is_floating_point() else d.tensor, cache=False)


def _solved(program: QuadraticProgram, solve: Callable[[Composite], Solution]) -> Solution:
    solution = solve(problem := program.composite())
    solution.dual = solution.dual.flatten(1)
    if program.unexpanded is not None:
        # That objective has a constant, which the program's lacks.
        constant = problem.f(torch.zeros_like(program.q)).to(solution.x.dtype)
        solution._objective = solution.objective - constant
        if (history := solution.history) is not None:
            history.update({name: history[name] - constant.detach() for name in ("objective", "merit")})
    return solution
