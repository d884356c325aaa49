"""Solves a dense, strictly convex quadratic program on its active set: by the kernel on a CPU, or by `schur`."""

import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.extras import optional
from torch_admm._core.host import anywhere, on_host, readable, recorded
from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.internals import version_of
from torch_admm._core.precision import has_float64, without_autocast
from torch_admm._core.tensors import take
from torch_admm.engine.report import report_gradient
from torch_admm.engine.solution import Solution
from torch_admm.engine.solver import Solver, default_tolerance
from torch_admm.engine.starts import PrimalDual
from torch_admm.form import verdict
from torch_admm.form.candidates import of_matrices
from torch_admm.form.derivative import AtPoint
from torch_admm.form.lagrangian import paired
from torch_admm.functions import Box
from torch_admm.linalg.dense import finite_part
from torch_admm.solvers.direct.factoring import Factoring
from torch_admm.solvers.direct.watching import Watcher, by_iteration
from torch_admm.solvers.quadratic import schur
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.reuse import Reuse
from torch_admm.theory.guarantee import Guarantee
from torch_admm.theory.optimality import by_optimality

METHOD = "active set"

# It forms the KKT matrix of all rows, which for a large or very tall program costs more than it saves.
_LARGEST, _SPARE_ROWS, _MOST_HELD = 2048, 512, 2**28
# Below this size, factoring is quicker than comparing.
_REUSED = 64
# A smaller pivot, relative to P's diagonal, may be the rounding of a singular P.
_LEAST_PIVOT = {torch.float64: 1e-10, torch.float32: 1e-5}
_ACCEPTED = 1e-9
_PLAIN = {Tensor, nn.Parameter, type(None)}

Pair = tuple[Tensor, Tensor]
# From q, l, u, the multipliers to start at and a limit on the steps: x, z, y, the residuals and the step counts.
Factored = Callable[[Tensor, Tensor, Tensor, Tensor | None, int], tuple[Tensor, ...]]


def kernel(q: Tensor) -> ModuleType | None:
    """The kernel's operators, if it can take a program like this."""
    return optional("torch_admm.kernels.active_set.operators") if q.is_cpu else None


def fits(program: QuadraticProgram, tol: float) -> bool:
    q = program.q
    if not (program.dense and q.dtype in _LEAST_PIVOT and readable(q)) or untracked_derivatives():
        return False
    (batch, n), m = q.shape, program.l.shape[1]
    plain = _PLAIN.issuperset(map(type, program._buffers.values())) and (on_host(q) or not recorded())
    small = batch > 0 and n + m <= _LARGEST and m <= 8 * n + _SPARE_ROWS
    if not (plain and small and has_float64(q.device) and tol >= 100 * torch.finfo(q.dtype).eps):
        return False
    return batch * m * m <= _MOST_HELD or kernel(q) is not None


def guarantee(program: QuadraticProgram) -> Guarantee:
    return by_optimality(len(program.q), None).assuming("P is positive semidefinite")


def _double(tensor: Tensor) -> Tensor:
    tensor = tensor.detach() if tensor.requires_grad else tensor
    return tensor if tensor.dtype == torch.float64 else tensor.double()


def _factored(program: QuadraticProgram, reuse: Reuse | None) -> Factored | None:
    """The method on this program's matrices, in float64. None if P is plainly not definite."""
    P, q, A = program.P, program.q, program.A
    assert isinstance(P, Tensor)
    P, operators, least_pivot = _double(P), kernel(q), _LEAST_PIVOT[q.dtype]
    A = _double(A) if isinstance(A, Tensor) else torch.eye(P.shape[1], dtype=P.dtype, device=P.device).unsqueeze(0)
    shared, large = P.shape[0] == A.shape[0] == 1, sum(A.shape[1:]) >= _REUSED
    if operators is not None and not (shared and (large or q.shape[0] > 1)):
        return lambda q, l, u, y, limit: operators.solve(P, q, A, l, u, y, [], limit, least_pivot)
    method = operators or schur
    order = method.sort_rows(_double(program.l), _double(program.u))
    store = reuse.store_for(P, A, order) if reuse is not None and shared and large else {}
    if (key := (method, q.dtype)) not in store:
        store[key] = method.factorise(P, A, order, least_pivot)
    factors = store[key]
    if operators is None:
        return (
            (lambda q, l, u, y, limit: schur.solve(q, A, l, u, y, factors, limit))
            if anywhere(factors.definite)
            else None
        )
    return (
        (lambda q, l, u, y, limit: operators.solve(P, q, A, l, u, y, factors, limit, least_pivot)) if factors else None
    )


def _step_limit(program: QuadraticProgram) -> int:
    return 10 * program.l.shape[1] + 20


def solve(
    program: QuadraticProgram, warm: PrimalDual | None, settings: Solver, reuse: Reuse
) -> tuple[Solution | None, Tensor | None]:
    """The solution of the samples that it solves, if any, and a mask of the others, if any."""
    dtype, limit = program.q.dtype, min(settings.max_iter, _step_limit(program))
    tol = settings.tol or default_tolerance(dtype)
    with without_autocast(program.q.device):
        if (factored := _factored(program, reuse)) is None:
            return None, None
        start = None if warm is None else warm.dual.to(program.q.device, torch.float64)
        run = partial(factored, _double(program.q), _double(program.l), _double(program.u), start)
        found = run(limit)
        history = _watched(program, run, found[4], settings) if settings.history or settings.progress else None
        left = _left(program, found, tol)
        if dtype != torch.float64:
            found = (*(t.to(dtype) for t in found[:3]), found[3].to(dtype).clamp(min=torch.finfo(dtype).eps), found[4])
        if left is not None:
            if not len(solved := (~left).nonzero()[:, 0]):
                return None, None
            program, found = program.samples(solved), take(found, solved)
            history, factored = history and {name: rows[:, solved] for name, rows in history.items()}, None
        return _solution(program, found, history, factored, settings.on_failure), left


def _left(program: QuadraticProgram, found: tuple[Tensor, ...], tol: float) -> Tensor | None:
    """The samples that it has not solved. The kernel's own test stands in for the verdict, which is longer than it."""
    (x, z, y, residual, _), dtype, accepted = found, program.q.dtype, min(tol, _ACCEPTED)
    compiled = kernel(program.q) is not None
    if compiled and dtype == torch.float64 and (residual if len(residual) == 1 else residual.max()).item() <= accepted:
        return None
    solved = (residual <= accepted) & (x.to(dtype).sum(1) + y.to(dtype).sum(1)).isfinite()
    if not compiled:
        wide = program.mapped(0, lambda datum: _double(datum.tensor), cache=False)
        point = x.to(dtype).double(), z, y
        candidate = of_matrices(wide, Box._unchecked(wide.l, wide.u), point, dtype, program.A is None)
        solved = solved & (verdict.rejected(candidate, solved, tol) == 0)
    return ~solved if anywhere(~solved) else None


def _watched(
    program: QuadraticProgram, run: Callable[[int], tuple[Tensor, ...]], steps: Tensor, settings: Solver
) -> dict[str, Tensor] | None:
    """The run keeps no iterates, so each is found by cutting it short."""
    most, dtype = int(steps.max()), program.q.dtype
    with torch.no_grad(), Watcher(settings.progress, settings.max_iter) as watcher:
        for limit in range(1 if settings.history else most, most + 1):
            x, _, _, residual, _ = run(limit)
            watcher(x.to(dtype), residual.to(dtype), steps.clamp(max=limit))
        if not (settings.history and most):
            return None
        xs, residuals, counts = map(list, zip(*watcher.seen, strict=True))
        objective = by_iteration([program.objective((x,)) for x in xs], counts)
    return {"residual": by_iteration(residuals, counts), "objective": objective, "merit": objective}


def _solution(
    program: QuadraticProgram,
    found: tuple[Tensor, ...],
    history: dict[str, Tensor] | None,
    factored: Factored | None,
    on_failure: str,
) -> Solution:
    (x, z, y, residual, steps), graph = found, torch.is_grad_enabled()
    state = PrimalDual((z, z if program.A is None else x), y)
    shown, dual = _attached(program, state, factored, on_failure)
    # NumPy makes it in a third of the time.
    status = torch.from_numpy(np.zeros(len(steps), np.int64)) if on_host(steps) else torch.zeros_like(steps)

    def objective() -> Tensor:
        with torch.set_grad_enabled(graph), without_autocast(x.device):
            return program.objective((shown,))

    solution = Solution(
        shown, dual, status, steps, residual, state, history, objective, lambda: by_optimality(len(status), status)
    )
    solution.method, solution._all_converged = METHOD, True
    return solution


def _conditions(program: QuadraticProgram, x: Tensor, y: Tensor) -> Pair:
    """Px + q + Aᵀy, and how far each row is from the bound that its multiplier pushes against."""
    bound = finite_part(torch.where(y > 0, program.u, program.l))
    return program.q + program.apply_P(x) + program.apply_At(y), program.apply_A(x) - bound


def _attached(program: QuadraticProgram, state: PrimalDual, factored: Factored | None, on_failure: str) -> Pair:
    """x and y with their derivative, whose system is a program with the active rows as equalities."""
    (_, x), y = state
    P, q, A, l, u = (program._buffers[name] for name in "PqAlu")
    assert P is not None and q is not None and l is not None and u is not None
    in_A = A is not None and A.requires_grad
    if not (torch.is_grad_enabled() and (in_A or any(t.requires_grad for t in (P, q, l, u)))):
        return x.clone(), y.clone()
    # Only the derivative of the conditions counts, so their constant terms are left out.
    stationarity, excess = q + program.apply_P(x) if P.requires_grad else q, program.apply_A(x) if in_A else y
    if in_A:
        stationarity = stationarity + program.apply_At(y)
    if l.requires_grad or u.requires_grad:
        excess = excess - finite_part(torch.where(y > 0, u, l))
    compiled = kernel(q) is not None
    versions, equal = [(t, version_of(t)) for t in (P, A) if t is not None], l == u

    def respond(a: Tensor | None, b: Tensor | None) -> Pair:
        if any(version_of(t) != version for t, version in versions):
            raise RuntimeError("P or A was modified by an inplace operation between the solve and its backward pass.")
        a, own = torch.zeros_like(x) if a is None else a, factored or _factored(program, None)
        assert own is not None
        # The rows that are not active have no bounds.
        width = torch.full_like(y, torch.inf, dtype=torch.float64).masked_fill_(y.logical_or(equal), 0)
        low, high = (-width, width) if b is None else (-width - b, width - b)
        # In torch there is then nothing to search for.
        limit = _step_limit(program) if (compiled if factored else kernel(q)) else 0
        dx, _, dy, residual, _ = own(_double(a), low, high, None, limit)
        if x.dtype != torch.float64:
            dx, dy = dx.to(x.dtype), dy.to(x.dtype)
        if not anywhere(missed := residual > _ACCEPTED):
            return dx, dy
        index = missed.nonzero()[:, 0]
        sides = take((state, a, torch.zeros_like(y) if b is None else b), index)
        more_x, more_y = _by_the_general_solve(program.samples(index), *sides, on_failure)
        return dx.index_copy(0, index, more_x), dy.index_copy(0, index, more_y)

    return attach_all((x, y), (stationarity, excess), respond, respond, Equations(program, _conditions))  # type: ignore[return-value]


def _by_the_general_solve(program: QuadraticProgram, state: PrimalDual, a: Tensor, b: Tensor, on_failure: str) -> Pair:
    problem = program.composite().bound().detached()
    factoring, spoilt = Factoring(problem), ~(a.sum(1, keepdim=True) + b.sum(1, keepdim=True)).isfinite()
    factoring.spent = sys.maxsize
    factoring.any_normal()
    point = paired(factoring.algebra, *factoring.form.point(*state), 1e3)
    system = AtPoint(factoring.algebra, point._replace(residual=torch.zeros_like(point.residual)), factoring.any_normal)
    dx, dy, error = system.respond(-a.double(), b.double())
    report_gradient(error, default_tolerance(a.dtype) ** 0.5, on_failure)
    # An incoming NaN goes on, as it does through any other operation.
    return dx.to(a.dtype).masked_fill(spoilt, torch.nan), dy.to(a.dtype).masked_fill(spoilt, torch.nan)
