"""When the general Newton method is worth its cost, and how its result enters a solver's run."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable, recorded, transformed
from torch_admm._core.linalg import finite_part
from torch_admm._core.structure import structural
from torch_admm._core.tensors import choose, tree_map
from torch_admm.engine.algorithm import State, where_state
from torch_admm.engine.loop import Polished
from torch_admm.engine.report import report_gradient
from torch_admm.operators.gram import Multiplier, ScalarGram
from torch_admm.problem import Blocks, Composite, Constrained
from torch_admm.solvers.common.subproblem import form as quadratic_form
from torch_admm.solvers.newton import derivative, multipliers
from torch_admm.solvers.newton.algebra import Matrices, MatrixFree, probing_cost
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.interior_start import interior_start
from torch_admm.solvers.newton.multipliers import Point
from torch_admm.solvers.newton.widening import promoting, widened
from torch_admm.solvers.polish.base import Derivative, Polish
from torch_admm.theory.facts import is_convex

# Costs count the multiplications of a dense product that would take as long. These are the fixed ones of an
# iteration and of a Newton step, and what any call may spend on an exact result.
_ITERATION, _STEP, _AFFORDABLE = 10**6, 10**7, 10**9
# How many steps a cold and a warm start take, and the most that they may.
_COLD, _WARM, _MOST_STEPS, _LOCAL_STEPS = 25, 5, 300, 12
# The most numbers that the batch's matrices may hold, and that finding their entries may take at first and ever.
_MOST_HELD, _QUICK_PROBE, _LONGEST_PROBE = 2**26, 2**22, 2**28
# It is tried at this iteration times a power of two, and with no factors only from the second on.
_FIRST, _FIRST_MATRIX_FREE = 80, 640
# A nonconvex run has found its basin below this residual, and a convex one that stays above it may have no solution.
_NEAR = 1e-2
# The first penalty over the natural one, by how good the start is. A nonconvex problem's keeps it in its basin.
_COLD_START, _IN_LOOP, _WARM_START, _AT_SOLUTION, _LOCAL = 1, 30, 100, 10**3, 10**4


class Newton(Polish):
    """Solves any problem whose Newton matrix can be factored, and certifies any convex one that has no solution.

    It goes first where the iteration would need a dense factor of its own. Otherwise it is tried once the iteration
    has cost as much as it would, and after the loop, unless a small residual is known to mean a small error.
    """

    def __init__(self, solver: Any, problem: Constrained) -> None:
        super().__init__(solver, problem)
        self.convex, self.batch, self.iterations = is_convex(problem), problem.batch, 0
        blocks, dual = problem.start()
        self.entries = sum(t.shape[1:].numel() for t in (*blocks, dual))
        # What is known of the whole batch: its matrices, the last result, and which samples that solved.
        self.algebra: Matrices | None = None
        self.point: Point | None = None
        self.solved: Tensor | None = None
        self.used = False

    @staticmethod
    def applies(solver: Any, problem: Constrained) -> bool:
        blocks, dual = problem.start()
        seen = readable(dual) and not (transformed() or recorded()) and all(t.numel() for t in (*blocks, dual))
        exact = all(block.function.true_prox for block in problem.blocks)
        # A nonconvex coupling, as of two factors, rarely has an isolated minimiser.
        return solver.auto and seen and exact and (problem.coupling is None or is_convex(problem))

    def describe(self, problem: Constrained) -> str:
        algebra = self._matrices(problem, _QUICK_PROBE)
        if algebra is None:
            return "Newton's method, only if the iteration stalls, since the problem is large"
        when = "ahead of the iteration" if self._goes_first(problem) else "if the iteration is slow"
        after = "" if self._goes_first(problem) or _is_benign(problem) else ", and at its end"
        return f"Newton's method with {algebra.kind} factors of size {algebra.form.size}, {when}{after}"

    def _matrices(self, problem: Constrained, budget: int) -> Matrices | None:
        """The problem's matrices, unless finding them would take more than `budget`, or their factors too much room."""
        if problem.batch == self.batch and self.algebra is not None:
            return self.algebra
        if self.entries > budget:
            return None
        with promoting(problem):
            form = StandardForm(widened(problem))
            blocks = problem.batch * sum((piece.stop - piece.start) * piece.block for piece in form.pieces)
            if blocks > _MOST_HELD or probing_cost(form) > budget or not _evaluates(form):
                return None
            algebra = Matrices.of(form, _MOST_HELD // problem.batch)
        if problem.batch == self.batch:
            self.algebra = algebra
        return algebra

    def _iteration_cost(self, problem: Constrained) -> int:
        dense = 0 if _is_structured(problem) else self.entries**2
        return _ITERATION + problem.batch * (200 * self.entries + dense)

    def _goes_first(self, problem: Constrained) -> bool:
        watched = self.solver.history or self.solver.progress
        if watched or not self.convex or _is_structured(problem):
            return False
        algebra = self._matrices(problem, _QUICK_PROBE)
        return algebra is not None and _COLD * _step_cost(algebra) <= 1000 * self._iteration_cost(problem)

    def ahead(self, problem: Constrained, warm: State | None) -> Polished | None:
        if not self._goes_first(problem):
            return None
        assert self.algebra is not None
        start = self.solver._placeholder(problem, warm)
        point = self._solve(
            problem,
            self.algebra,
            start,
            min(_MOST_STEPS, self.solver.max_iter),
            _COLD_START if warm is None else _WARM_START,
        )
        self._keep(point)
        if anywhere(problem.finite & ~(point.residual <= self.tol) & (point.verdict == 0)):
            # The loop then takes the samples that it did settle at its first test.
            return None
        return self._result(problem, self.algebra, start, point, free=True)

    def improve(self, problem: Constrained, state: State, iteration: int | None) -> State | Polished:
        self.iterations = iteration or self.iterations
        if self.point is not None and iteration == 1:
            assert self.algebra is not None
            return self._result(problem, self.algebra, state, self.point)
        if iteration is None:
            return self._after_loop(problem, state)
        if iteration % _FIRST or (iteration // _FIRST).bit_count() != 1:
            return state
        spent = iteration * self._iteration_cost(problem)
        if _is_benign(problem) and iteration < 4 * _FIRST:
            return state
        residual = self.solver.assess(problem, state).residual
        if not (self.convex or anywhere(residual < _NEAR)):
            return state
        algebra: MatrixFree | None = self._matrices(problem, min(max(_QUICK_PROBE, spent // 100), _LONGEST_PROBE))
        if isinstance(algebra, Matrices) and (_COLD if self.convex else _WARM) * _step_cost(algebra) <= 4 * spent:
            return self._tried(problem, algebra, state, _IN_LOOP)
        if self.convex and iteration >= _FIRST_MATRIX_FREE and anywhere(residual > _NEAR / 10):
            with promoting(problem):
                form = StandardForm(widened(problem))
                algebra = algebra or (MatrixFree(form) if _evaluates(form) else None)
            if algebra is not None:
                return self._tried(problem, algebra, state, _IN_LOOP, min(iteration // 16, _MOST_STEPS))
        return state

    def _after_loop(self, problem: Constrained, state: State) -> State | Polished:
        spent = max(_AFFORDABLE, 2 * self.iterations * self._iteration_cost(problem))
        wanted = self.used or self.point is not None or not _is_benign(problem)
        algebra = self._matrices(problem, min(max(_QUICK_PROBE, spent // 400), _LONGEST_PROBE)) if wanted else None
        if algebra is None or _WARM * _step_cost(algebra) > spent:
            self.point = None
            return state
        return self._tried(problem, algebra, state, _AT_SOLUTION, keep=True)

    def _tried(
        self,
        problem: Constrained,
        algebra: MatrixFree,
        state: State,
        stiffness: float,
        steps: int = _MOST_STEPS,
        keep: bool = False,
    ) -> State | Polished:
        self.used = True
        if not self.convex:
            return self._descended(problem, algebra, state, keep)
        point = self._solve(problem, algebra, state, min(steps, self.solver.max_iter), stiffness)
        if keep:
            self._keep(point)
        return self._result(problem, algebra, state, point)

    def _descended(self, problem: Constrained, algebra: MatrixFree, state: State, keep: bool) -> State:
        """A nonconvex run takes a stationary point only if its merit function falls, which keeps its guarantee."""
        solver, point = (
            self.solver,
            self._solve(problem, algebra, state, min(_LOCAL_STEPS, self.solver.max_iter), _LOCAL),
        )
        taken = point.residual <= self.tol
        if anywhere(taken):
            moved = solver.step(problem, self._result(problem, algebra, state, point).state)
            before, after = solver.merit(problem, state), solver.merit(problem, moved)
            residuals = [solver.assess(problem, one).residual for one in (state, moved)]
            falls = after <= before + 16 * torch.finfo(before.dtype).eps * before.abs()
            taken = taken & falls & (residuals[1] <= residuals[0].clamp(min=self.tol))
            state = where_state(moved, state, taken) if anywhere(taken) else state
        if keep:
            self.point, self.solved = point, taken
        return state

    def _keep(self, point: Point) -> None:
        self.point, self.solved = point, point.residual <= self.tol

    def _solve(self, problem: Constrained, algebra: MatrixFree, state: State, steps: int, stiffness: float) -> Point:
        aim = max(self.tol / 1000, torch.finfo(algebra.form.dtype).eps ** 0.75)
        with promoting(problem):
            x, y = map(finite_part, algebra.form.point(*self.solver.read(problem, state)))
            stiff, spent = torch.full_like(x[:, :1], stiffness), 0
            if (
                stiffness < _WARM_START
                and isinstance(algebra, Matrices)
                and (start := interior_start(algebra, aim, steps))
            ):
                *found, good, spent = start
                x, y, stiff = (
                    choose(good, new, old)
                    for new, old in zip((*found, stiff * 0 + _AT_SOLUTION), (x, y, stiff), strict=True)
                )
                steps -= int(spent.min())
            point = multipliers.solve(algebra, x, y, problem.finite, aim, max(steps, 0), stiff)
        return point._replace(steps=point.steps + spent)

    def _result(
        self, problem: Constrained, algebra: MatrixFree, state: State, point: Point, free: bool = False
    ) -> Polished:
        """The state at the point for the samples that it settles, which alone have a finite residual."""
        settled = (point.residual <= self.tol) | (point.verdict > 0)
        x, z, y = (choose(settled, t, 0) for t in (algebra.snapped(point.x, point.z, point.y), point.z, point.y))
        blocks, dual = tree_map(lambda t: t.to(problem.dtype), algebra.form.blocks(x, z, y))
        moved = where_state(self.solver._moved(problem, state, blocks, dual, free), state, settled)
        residual = point.residual.where(settled, math.inf).to(dual.real.dtype)
        return Polished(moved, residual, point.verdict, point.steps.clamp(min=1))

    def differentiate(self, problem: Constrained, state: State, generic: Derivative) -> tuple[Blocks, Tensor]:
        algebra, point, solved = self.algebra, self.point, self.solved
        if algebra is None or point is None or solved is None or algebra.form.dtype != torch.float64:
            return generic(problem, state)
        left = problem.finite & ~solved & (point.verdict == 0)
        if not anywhere(solved):
            return generic(problem, state)
        x, z, y = (choose(solved, t, 0) for t in point[:3])
        point = point._replace(x=x, z=z, y=y, scale=choose(solved, point.scale, 1))
        report = partial(report_gradient, limit=max(self.tol, self.tol**0.5), on_failure=self.solver.on_failure)
        with promoting(problem):
            exact = derivative.differentiate(StandardForm(widened(problem)), algebra, point, report)
        with torch.no_grad():
            values = self.solver.read(problem, state)
        exact = tree_map(lambda value, t: value + (t - t.detach()).to(value.dtype), values, exact)
        return tree_map(partial(choose, solved), exact, generic(problem, state)) if anywhere(left) else exact


def _step_cost(algebra: Matrices) -> int:
    form = algebra.form
    return _STEP + form.problem.batch * (algebra.work + 1000 * (form.height + form.size))


def _evaluates(form: StandardForm) -> bool:
    """Whether a user's own code takes the form's precision."""
    if form.problem.can_slice():
        return True
    x = torch.zeros(form.problem.batch, form.size, dtype=form.dtype, device=form.problem.device)
    try:
        rows, step = form.times(x), x.new_ones(1)
        found = [p.grad(p.own(rows)) if p.smooth else p.prox(p.own(rows), step) for p in form.pieces]
        return all(t.dtype == x.dtype for t in (rows, form.transposed_times(rows), form.gradient(x), *found))
    except (RuntimeError, TypeError):
        return False


@structural
def _is_structured(problem: Constrained) -> bool:
    """Whether the iteration's subproblems need only proxes and transforms, and it has one function to balance."""
    for block, x in zip(problem.blocks, problem.start()[0], strict=True):
        f, gram = block.function, block.operator.gram(x)
        if f.iterative or len(f._parts(x)) > 1 or not isinstance(gram, Multiplier):
            return False
        scalar = gram.eigenvalues(x).shape[1] == 1
        if not scalar and ((own := quadratic_form(f, x)) is None or not isinstance(own[0] + gram, Multiplier)):
            return False
    return True


@structural
def _is_round(problem: Composite) -> bool:
    """Whether f is a quadratic with one curvature in all directions."""
    own = quadratic_form(problem.f, problem.start()[0][1])
    return own is not None and isinstance(own[0], ScalarGram)


def _is_benign(problem: Constrained) -> bool:
    """Whether a well-conditioned f ties the error to the residual."""
    if not (isinstance(problem, Composite) and problem.f.smooth and _is_structured(problem)):
        return False
    if _is_round(problem):
        return problem.f.coercive
    curvature = problem.f.curvature(problem.start()[0][1])
    return not anywhere(~(10 * curvature.lower >= curvature.lipschitz) | (curvature.lower <= 0))
