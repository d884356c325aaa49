"""Gives each sample to compiled code where that can solve it, and to ADMM otherwise."""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode
from torch_admm._core.extras import optional
from torch_admm._core.host import anywhere, readable, transformed
from torch_admm._core.linalg import has_faint_pivot
from torch_admm._core.precision import without_autocast
from torch_admm._core.symbolic import Statement
from torch_admm._core.tensors import take, tree_map
from torch_admm._core.term import shallow_copy, swap
from torch_admm.engine.entry import solving
from torch_admm.engine.report import report_gradient, report_solve
from torch_admm.engine.solution import Solution, Status
from torch_admm.engine.solver import default_tolerance
from torch_admm.functions import Box, Quadratic
from torch_admm.operators import Matrix, SparseMatrix
from torch_admm.problem import Composite, Problem
from torch_admm.solvers.admm import ADMM
from torch_admm.solvers.quadratic.direct import Attempt, attach_direct, attempt, suits
from torch_admm.solvers.quadratic.gradients import Pair, solve_kkt
from torch_admm.solvers.quadratic.optimality import Point, on_offset
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.reuse import Reuse
from torch_admm.solvers.quadratic.solver import QuadraticADMM, QuadraticState, check_start

# How many ADMM iterations a sparse program gets first if its factors are costly.
_BRIEF = 200
# A program on which the factors stall below this residual is too ill-conditioned for ADMM to do better.
_BEYOND_ADMM = 1e-3
_GRADIENT_ERROR = 1e-3
# The polish's regulariser drowns a pivot of P below this share of its diagonal.
_FAINT = 1e-7


def _sparse_module(problem: QuadraticProgram, tol: float) -> ModuleType | None:
    """The module that factors this unbound program, if its operators are matrices and that can."""
    q, explicit = problem.q, {type(problem.P), type(problem.A)} <= {SparseMatrix, Matrix, type(None)}
    plain = q.is_cpu and q.dtype in (torch.float32, torch.float64) and readable(q) and len(q) > 0
    if explicit and plain and tol and not (transformed() or forward_mode()):
        return optional("torch_admm.solvers.quadratic.sparse")
    return None


class QuadraticSolver(QuadraticADMM):
    """The default solver of `layers.QP`. With `kernel=False`, or without Numba, it is `QuadraticADMM`."""

    def __init__(self, *, kernel: bool = True, **options: Any) -> None:
        super().__init__(**options)
        if not isinstance(kernel, bool):
            raise TypeError(f"kernel must be True or False, but got {kernel!r}.")
        self.kernel = kernel
        self._kernel_reuse = Reuse()

    @solving
    def forward(self, problem: Problem | Statement, init: Any = None) -> Solution:
        # These options ask to see or to differentiate ADMM's iterations.
        plain = self.backward == "implicit" and not (self.history or self.progress or self.smoothing)
        if not (plain and isinstance(problem, QuadraticProgram)):
            return super().forward(problem, init)
        tol = default_tolerance(problem.q.dtype) if self.tol is None else self.tol
        if self.kernel and not problem.dense and (sparse := _sparse_module(problem, tol)) is not None:
            warm = check_start(problem, init.state if isinstance(init, Solution) else init)
            solution = self._sparse_solution(problem, sparse, warm, tol)
            report_solve(solution.status, solution.residual, tol, self.max_iter, self.on_failure, self.explanations)
            return solution
        if not (self.kernel and suits(problem, tol)):
            return self._sharpened(problem, super().forward(problem, init), tol)
        warm = check_start(problem, init.state if isinstance(init, Solution) else init)
        found = attempt(problem, None if warm is None else warm.y, tol, self.max_iter, self._kernel_reuse)
        if found is None or (found.solved is not None and not found.solved.any()):
            return self._sharpened(problem, super().forward(problem, warm), tol)
        if found.solved is None:
            return self._direct_solution(problem, found)
        solution = self._shared_solution(problem, found, warm)
        report_solve(solution.status, solution.residual, tol, self.max_iter, self.on_failure, self.explanations)
        return self._sharpened(problem, solution, tol)

    def _sharpened(self, problem: QuadraticProgram, first: Solution, tol: float) -> Solution:
        """Solves again where ADMM's small residual may hide a large error."""
        if not tol or transformed() or not readable(problem.q) or not first.state.z.numel():
            return first
        return self._unsquared(problem, self._recentred(problem, first, tol))

    def _unsquared(self, problem: QuadraticProgram, first: Solution) -> Solution:
        """The general solver takes the samples whose P is ill-conditioned, with its factors if it has any."""
        if not (problem.dense and problem.q.dtype == torch.float64):
            return first
        with torch.no_grad():
            faint = has_faint_pivot(torch.lerp(problem.P, problem.P.mT, 0.5), _FAINT)[0]
        if not anywhere(ill := faint & (first.status == int(Status.CONVERGED))):
            return first
        P, q, A, l, u = problem.P, problem.q, problem.A, problem.l, problem.u
        f = Quadratic(P, q, convex=True) if problem.unexpanded is None else problem.unexpanded()
        general = Composite(f, Box._unchecked(l, u), A, torch.zeros_like(q))
        solver = ADMM(tol=self.tol, max_iter=min(self.max_iter, _BRIEF), on_failure=self.on_failure)
        second = solver._solved(solver.bind(general), None)
        with torch.no_grad():
            point = Point(second.x.detach(), problem.apply_A(second.x).clamp(l, u), second.dual.detach())
        state = first.state._replace(**point._asdict(), before=point)
        second = self._packaged(
            problem, second.x, second.dual, state, second.status, second.iterations, second.residual
        )
        won = ill & (second.status == int(Status.CONVERGED))
        return self._merged(problem, first, second, torch.arange(len(won), device=won.device) + len(won) * won)

    def _recentred(self, problem: QuadraticProgram, first: Solution, tol: float) -> Solution:
        """Solves again around the first answer wherever an offset, and not the bounds, set the scale of its test."""
        far = on_offset(problem, first.state.z, first.residual, tol) & (first.status == int(Status.CONVERGED))
        if not anywhere(far):
            return first
        with without_autocast(far.device):
            bound, origin = self.bind(problem), first.state.x.where(far[:, None], 0)
            level, moved = bound.apply_A(origin), shallow_copy(problem)
            for name, shift in {"q": bound.apply_P(origin), "l": -level, "u": -level}.items():
                swap(moved, name, getattr(bound, name) + shift)
        second = self._solved(self.bind(moved), None)
        point = Point(second.state.x + origin, second.state.z + level.detach(), second.state.y)
        x, state = (second.x + origin).to(first.x.dtype), second.state._replace(**point._asdict(), before=point)
        second = self._packaged(bound, x, second.dual.to(x), state, second.status, second.iterations, second.residual)
        won = far & ((second.status == int(Status.CONVERGED)) | (first.residual > tol**2))
        report_solve(second.status * won, second.residual, tol, self.max_iter, self.on_failure, self.explanations)
        return self._merged(problem, first, second, torch.arange(len(far), device=far.device) + len(far) * won)

    def _direct_solution(self, problem: QuadraticProgram, found: Attempt) -> Solution:
        point = found.point
        with without_autocast(point.x.device):
            x, y = attach_direct(problem, point, found.factors, partial(self._adjoint_of_some, problem, point))
        # NumPy makes these in a third of the time.
        batch, real = found.steps.shape[0], np.float64 if x.dtype == torch.float64 else np.float32
        blanks = np.zeros(batch, np.int64), np.zeros(batch, real), np.ones(batch, bool), np.zeros(batch, np.int64)
        status, penalty, finished, verdict = map(torch.from_numpy, blanks)
        state = QuadraticState(*point, penalty, point, finished, verdict)
        return self._packaged(problem, x, y, state, status, found.steps, found.residual)

    def _packaged(
        self, problem: QuadraticProgram, x: Tensor, y: Tensor, state: QuadraticState, *outcome: Tensor
    ) -> Solution:
        """What compiled code found. The `outcome` is the status, the iterations and the residual."""
        graph, (status, iterations, residual) = torch.is_grad_enabled(), outcome

        def objective() -> Tensor:
            with torch.set_grad_enabled(graph), without_autocast(x.device):
                return problem.objective((x,))

        guarantee = partial(self._guarantee_of, problem, state)
        return Solution(x, y, status, iterations, residual, state, None, objective, guarantee)

    def _sparse_solution(
        self, problem: QuadraticProgram, sparse: ModuleType, warm: QuadraticState | None, tol: float
    ) -> Solution:
        """By sparse factors where they pay, and by ADMM for the samples on which they stall. It reports no failure."""
        program = sparse.SparseProgram(problem)
        if program.work > sparse.conic.AFFORDABLE:
            return self._solved(self.bind(problem), warm)
        if program.work > sparse.conic.CHEAP:
            brief = QuadraticADMM(tol=self.tol, max_iter=min(self.max_iter, _BRIEF), on_failure=self.on_failure)
            if not ((solution := brief._solved(brief.bind(problem), warm)).status == int(Status.MAX_ITER)).any():
                return solution
        with without_autocast(problem.q.device):
            report = partial(report_gradient, limit=_GRADIENT_ERROR, on_failure=self.on_failure)
            *found, rejected = program.solve(tol, self.max_iter, report, partial(self._adjoint, problem))
            first = self._packaged(problem, *found)
        stalled = (first.status == int(Status.MAX_ITER)) & (first.iterations < self.max_iter)
        if not len(rest := (rejected | (stalled & ~(first.residual < _BEYOND_ADMM))).nonzero()[:, 0]):
            return first
        second = self._solved(self.bind(problem).select(rest), take(warm, rest))
        won = (second.status != int(Status.MAX_ITER)) | (second.residual < first.residual[rest])
        order = torch.arange(len(stalled), device=rest.device)
        order[rest[won]] = len(stalled) + won.nonzero()[:, 0]
        return self._merged(problem, first, second, order)

    def _guarantee_of(self, problem: QuadraticProgram, state: QuadraticState) -> Any:
        return self._guarantee(self.bind(problem).detached(), state)

    def _adjoint(self, problem: QuadraticProgram, point: Point, a: Tensor, b: Tensor) -> Pair:
        bound = self.bind(problem).detached()
        return solve_kkt(bound, point, a, b, self.gradient_reporter(bound))

    def _adjoint_of_some(self, problem: QuadraticProgram, point: Point, index: Tensor, a: Tensor, b: Tensor) -> Pair:
        return self._adjoint(problem.samples(index), take(point, index), a, b)

    def _shared_solution(self, problem: QuadraticProgram, found: Attempt, warm: QuadraticState | None) -> Solution:
        """The kernel's solution for the samples that it solved, and ADMM's for the rest. It reports no failure."""
        assert found.solved is not None
        solved, rest = found.solved.nonzero()[:, 0], (~found.solved).nonzero()[:, 0]
        first = self._direct_solution(problem.samples(solved), Attempt(*take(found[:3], solved), None, found.factors))
        second = self._solved(self.bind(problem.samples(rest)), take(warm, rest))
        return self._merged(problem, first, second, torch.cat([solved, rest]).argsort())

    def _merged(self, problem: QuadraticProgram, first: Solution, second: Solution, order: Tensor) -> Solution:
        """The samples `order` of the two, one after the other."""

        def merged(name: str) -> Any:
            return tree_map(lambda *parts: torch.cat(parts)[order], getattr(first, name), getattr(second, name))

        x, y, status, iterations, residual, state = map(
            merged, ("x", "dual", "status", "iterations", "residual", "state")
        )
        guarantee, objective = partial(self._guarantee_of, problem, state), merged("objective")
        return Solution(x, y, status, iterations, residual, state, None, objective, guarantee)
