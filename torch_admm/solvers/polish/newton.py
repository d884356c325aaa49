"""When the general Newton method runs, and how its result enters a solver's run."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.binding import working_dtype
from torch_admm._core.host import anywhere, readable, recorded, transformed
from torch_admm._core.linalg import finite_part, largest
from torch_admm._core.tensors import WIDER, choose, norm, pack, tree_map, with_derivative_of
from torch_admm.engine.algorithm import State, where_state
from torch_admm.engine.loop import Polished
from torch_admm.engine.report import report_gradient
from torch_admm.engine.solution import Status
from torch_admm.engine.widening import promoting, widened
from torch_admm.problem import Blocks, Composite, Constrained
from torch_admm.solvers.newton import costs, derivative, multipliers, pivoted
from torch_admm.solvers.newton.direct import Direct
from torch_admm.solvers.newton.folding import can_fold, folded
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.interior import Found
from torch_admm.solvers.newton.multipliers import Point
from torch_admm.solvers.newton.rays import drift_verdicts, falls_but_for_rounding
from torch_admm.solvers.polish.base import Derivative, Polish
from torch_admm.theory.facts import is_convex

# The cost that any call may spend on an exact result.
_AFFORDABLE = 10**9
# How many steps a cold and a warm start take, and the most that a cold, a warm and a nonconvex one may.
_COLD, _WARM, _MOST_STEPS, _WARM_STEPS, _LOCAL_STEPS = 25, 5, 200, 60, 12
# The most iterations' cost at which the interior-point method and Newton's go first, and that either may then spend.
_INTERIOR_FIRST, _NEWTON_FIRST, _AHEAD = 300, 1000, 8000
# It is tried at this iteration times a power of two.
_FIRST = 80
# A nonconvex run has found its basin below this residual.
_NEAR = 1e-2
# The first penalty over the natural one, by how good the start is. A nonconvex problem's keeps it in its basin.
_COLD_START, _IN_LOOP, _WARM_START, _AT_SOLUTION, _LOCAL = 1, 30, 100, 10**3, 10**4


class Newton(Polish[Constrained]):
    """Solves any problem whose Newton matrix can be factored, and certifies any convex one that has no solution.

    It goes first where the iteration would need a linear solve of its own. Otherwise it is tried once the iteration
    has cost as much as it would, and after the loop, unless a small residual is known to mean a small error.

    Attributes:
        direct: The methods for the whole batch, once they have been looked for.
        form: That of the last result that a state has taken.
        point: The last result for the whole batch. It has an infinite residual for the samples that did not take it.
        found: The last result of the interior-point method, unless Newton's method went on from it.
    """

    direct: Direct | None = None
    form: StandardForm | None = None
    found: Found | None = None
    point: Point | None = None
    # `_paid` is the budget under which the interior-point method has run.
    _tried, _iterations, _paid = False, 0, 0
    # Its aim over `tol`, and whether a try is owed to samples that the verdict has rejected.
    _aim, _owed = 1e-3, False

    def __init__(self, solver: Any, problem: Constrained) -> None:
        super().__init__(solver, problem)
        self.batch, self.composite = problem.batch, isinstance(problem, Composite)

    @staticmethod
    def applies(solver: Any, problem: Constrained) -> bool:
        return not transformed() and _suits(solver, problem)

    def describe(self, problem: Constrained) -> str:
        budget = max(_AFFORDABLE, _NEWTON_FIRST * self.solver._iteration_cost(problem))
        first, direct = self.goes_first(problem), self._direct(problem, 0)
        when = "if the iteration is slow" + ("" if costs.is_benign(problem) else ", and at its end")
        when = "ahead of the iteration" if first else when
        if direct is not None and first and direct.interior(budget) is not None:
            return f"an interior-point method with sparse factors, which Newton's method confirms, {when}"
        if direct is not None and direct.steps(budget, _COLD) and direct.normal is not None:
            return f"Newton's method with {direct.normal.kind} factors of size {direct.form.size}, {when}"
        return "none at first, since the problem is large. A long run tries a direct method, or a certificate"

    def _direct(self, problem: Constrained, budget: int) -> Direct | None:
        spent, whole = self._iterations * self.solver._iteration_cost(problem), problem.batch == self.batch
        direct = (self.direct if whole else None) or Direct.of(problem, spent, budget)
        if direct is not None:
            direct.spent, self.direct = spent, direct if whole else self.direct
        return direct

    def goes_first(self, problem: Constrained) -> bool:
        watched = self.solver.history or self.solver.progress
        quick = costs.is_structured(problem) and not costs.has_inner_iteration(problem)
        return not (quick or watched) and is_convex(problem) and self._is_cheap(problem)

    def _is_cheap(self, problem: Constrained, interior: bool = True) -> bool:
        each = self.solver._iteration_cost(problem)
        if (direct := self._direct(problem, _INTERIOR_FIRST * each)) is None:
            return False
        if interior and direct.interior(_INTERIOR_FIRST * each) is not None:
            return True
        return direct.steps(_NEWTON_FIRST * each, _COLD) > 0

    def ahead(self, problem: Constrained, warm: State | None) -> Polished | None:
        if not self.goes_first(problem):
            return None
        assert self.direct is not None
        start, stiffness = self.solver._placeholder(problem, warm), _COLD_START if warm is None else _WARM_START
        budget = _AHEAD * self.solver._iteration_cost(problem)
        self.point = self._solve(self.direct, self.solver.read(problem, start), budget, _MOST_STEPS, stiffness)
        # If some samples are left, the loop takes the others from it at its first test.
        settled = not anywhere(problem.finite & self.point.residual.isinf())
        return self._result(problem, self.direct.form, start, self.point, free=True) if settled else None

    def improve(self, problem: Constrained, state: State, iteration: int | None) -> State | Polished:
        if iteration is None:
            return self._after_loop(problem, state)
        self._iterations, owed, self._owed = iteration, self._owed, False
        if owed and self.direct is not None and problem.batch == self.batch:
            result, self.point = self._try(problem, self.direct, state, max(_AFFORDABLE, self._paid), _AT_SOLUTION)
            return result
        if iteration == 1 and self.point is not None and self.direct is not None:
            # Without float64 the derivative is that of a step from here, so its size must suit the solution.
            return self._result(problem, self.direct.form, state, self.point, self.point.x.dtype != torch.float64)
        if iteration % _FIRST or (iteration // _FIRST).bit_count() != 1:
            return state
        if iteration < 4 * _FIRST and (self.point is not None or costs.is_benign(problem)):
            return state
        budget, convex = 4 * iteration * self.solver._iteration_cost(problem), is_convex(problem)
        direct = self._direct(problem, budget // 4)
        if direct is not None and _affords(direct, budget, _COLD if convex else _WARM, convex):
            near = convex or anywhere(self.solver.assess(problem, state).residual < _NEAR)
            return self._try(problem, direct, state, budget, _IN_LOOP)[0] if near else state
        # An unbounded run soon diverges, so a residual that has not fallen at all is looked into early.
        doubtful = 10 * self.tol if iteration >= 4 * _FIRST else 10 * _NEAR
        return self._certified(problem, direct, state, doubtful) if convex else state

    def doubt(self) -> None:
        if self.point is not None and self.direct is not None:
            self._owed = self.direct.steps(max(_AFFORDABLE, self._paid), _WARM) > 0
            self._aim, self._tried, self.point = 1e-6, True, None

    def _certified(
        self, problem: Constrained, direct: Direct | None, state: State, doubtful: float
    ) -> State | Polished:
        """Where Newton's method is too costly, the iteration's own drift may prove that there is no solution."""
        solver, residual = self.solver, self.solver.assess(problem, state).residual
        if not anywhere(residual > doubtful) or (algebra := (direct or Direct(problem)).for_certificates()) is None:
            return state
        states = (state, solver.step(problem, state))
        with promoting(problem):
            (x, y), (next_x, next_y) = (algebra.form.point(*solver.read(problem, one)) for one in states)
            verdict = drift_verdicts(algebra, x, next_x - x, next_y - y, self.tol)
        return Polished(state, residual.where(verdict > 0, math.inf), verdict, torch.zeros_like(verdict))

    def _after_loop(self, problem: Constrained, state: State) -> State | Polished:
        before, self.point = self.point, None
        if not (self._tried or before is not None) and costs.is_benign(problem):
            return state
        budget = max(_AFFORDABLE, 2 * self._iterations * self.solver._iteration_cost(problem))
        # What has paid for a run of the interior-point method once pays for it again.
        budget, direct = max(budget, self._paid), self._direct(problem, budget // 2)
        if direct is None or not _affords(direct, budget, _WARM, is_convex(problem)):
            return state
        result, self.point = self._try(problem, direct, state, 2 * budget, _AT_SOLUTION)
        return result

    def _try(
        self, problem: Constrained, direct: Direct, state: State, budget: int, stiffness: float
    ) -> tuple[State | Polished, Point]:
        self._tried, solver, start = True, self.solver, self.solver.read(problem, state)
        if is_convex(problem):
            point = self._solve(direct, start, budget, _WARM_STEPS, stiffness)
            return self._result(problem, direct.form, state, point), point
        # A nonconvex run takes a stationary point only if its merit function falls, which keeps its guarantee.
        point = self._solve(direct, start, 3 * budget, _LOCAL_STEPS, _LOCAL)
        if not anywhere(taken := point.residual.isfinite()):
            return state, point
        moved = solver.step(problem, self._result(problem, direct.form, state, point).state)
        before, after = (solver.merit(problem, one) for one in (state, moved))
        old, new = (solver.assess(problem, one).residual for one in (state, moved))
        falls = after <= before + 16 * torch.finfo(before.dtype).eps * before.abs()
        taken = taken & falls & (new <= old.clamp(min=self.tol))
        state = where_state(moved, state, taken) if anywhere(taken) else state
        return state, point._replace(residual=point.residual.where(taken, math.inf))

    def _solve(self, direct: Direct, start: tuple[Blocks, Tensor], budget: int, most: int, stiffness: float) -> Point:
        """Its point, which is zero with an infinite residual for the samples that it does not settle."""
        with promoting(direct.form.problem):
            point = self._run(direct, start, budget, most, stiffness)
            ill = pivoted.is_ill_conditioned(direct.algebra) if is_convex(direct.form.problem) else None
            if ill is not None and anywhere(ill := ill & direct.form.problem.finite & (point.verdict == 0)):
                point, self.found = pivoted.refined(direct.algebra, point, ill, self.tol), None
            if is_convex(direct.form.problem) and working_dtype(direct.form.problem.result_dtype) in WIDER:
                falls = falls_but_for_rounding(direct.algebra, point.x, point.z, point.residual <= self.tol, self.tol)
                point = point._replace(verdict=point.verdict.masked_fill(falls, int(Status.UNBOUNDED)))
        certified = point.verdict > 0
        settled = (point.residual <= self.tol) | certified
        # The multipliers of a sample with no solution have run away, and only their direction counts.
        y = choose(certified, point.y / largest(point.y).clamp(min=1), point.y)
        x, z, y = (choose(settled, t, 0) for t in (direct.algebra.snapped(point.x, point.z, y), point.z, y))
        residual, steps = point.residual.where(settled, math.inf), point.steps.clamp(min=1)
        return Point(x, z, y, residual, point.verdict, steps, choose(settled & ~certified, point.scale, 1))

    def _run(self, direct: Direct, start: tuple[Blocks, Tensor], budget: int, most: int, stiffness: float) -> Point:
        """The interior-point method where it serves, and Newton's from there unless nothing is left for it to do."""
        form, wanted, self.found = direct.form, direct.form.problem.finite, None
        aim, (x, y) = (
            max(self._aim * self.tol, torch.finfo(form.dtype).eps ** 0.75),
            map(finite_part, form.point(*start)),
        )
        stiff = torch.full_like(x[:, :1], stiffness)

        def by_newton(wanted: Tensor, spent: int) -> Point:
            assert direct.normal is not None
            steps = max(min(direct.steps(budget, 1), most, self.solver.max_iter - spent), 0)
            return multipliers.solve(direct.normal, x, y, wanted, aim, steps, stiff)

        warm = stiffness >= _WARM_START and direct.steps(budget, _WARM) > 0
        if warm or (interior := direct.interior(budget)) is None:
            return by_newton(wanted, 0)
        found, self._paid = interior.solve(aim, self.solver.max_iter), budget
        tol = interior.kernel.UNPOLISHED * self.tol
        near, verdict = found.near(tol), found.verdicts(tol) * wanted
        x, y, wanted = choose(near, found.x, x), choose(near, found.y, y), wanted & (verdict == 0)
        stiff = stiff.masked_fill(near[:, None], _AT_SOLUTION)
        point = multipliers.paired(direct.algebra, x, y, _AT_SOLUTION)
        if anywhere(~(wanted & near & (point.residual <= 2 * aim))):
            point = multipliers.assessed(direct.algebra, x, y, wanted, aim, stiff)
        if not anywhere(wanted & ~(near & (point.residual <= 2 * aim))):
            self.found = found
        elif direct.steps(budget, _COLD if anywhere(wanted & ~near) else _WARM):
            point = by_newton(wanted, int(found.steps.min()))
        else:
            # A high penalty would magnify an error that no step is left to remove.
            self.found, point = found, multipliers.assessed(direct.algebra, x, y, wanted & near, aim, 0 * stiff + 2)
        residual, verdict = point.residual.masked_fill(verdict > 0, 1), verdict.maximum(point.verdict)
        return point._replace(residual=residual, verdict=verdict, steps=point.steps + found.steps)

    def _result(
        self, problem: Constrained, form: StandardForm, state: State, point: Point, free: bool = False
    ) -> Polished:
        if problem.batch == self.batch:
            self.form = form
        blocks, dual = tree_map(lambda t: t.to(problem.dtype), form.blocks(point.x, point.z, point.y))
        moved = where_state(self.solver._moved(problem, state, blocks, dual, free), state, point.residual.isfinite())
        return Polished(moved, point.residual.to(dual.real.dtype), point.verdict, point.steps)

    def _holds_point(self, blocks: Blocks) -> Tensor:
        """The samples whose blocks are still those of `point`. The verdict may have sent a run on from there."""
        assert self.point is not None
        x = pack(blocks[self.composite :])
        return self.point.residual.isfinite() & (norm(x - self.point.x) <= 10 * self.tol * norm(self.point.x))

    def unrounded(self, blocks: Blocks, dual: Tensor) -> tuple[Blocks, Tensor]:
        if (point := self.point) is None or self.form is None or len(dual) != self.batch:
            return blocks, dual
        return tree_map(partial(choose, self._holds_point(blocks)), self.form.blocks(*point[:3]), (blocks, dual))

    def differentiate(self, problem: Constrained, state: State, generic: Derivative) -> tuple[Blocks, Tensor]:
        point = self.point
        if point is None or point.x.dtype != torch.float64:
            return generic(problem, state)
        with torch.no_grad():
            values = self.solver.read(problem, state)
        held = self._holds_point(values[0])
        if not anywhere(solved := held & (point.verdict == 0)):
            return generic(problem, state)
        point = point._replace(**{name: choose(solved, getattr(point, name), 0) for name in "xzy"})
        report = partial(report_gradient, limit=max(self.tol, self.tol**0.5), on_failure=self.solver.on_failure)
        with promoting(problem):
            exact = derivative.differentiate(
                StandardForm(widened(problem)), point, self._system(problem, point), report
            )
        exact = with_derivative_of(values, exact)
        left = anywhere(problem.finite & ~held & (point.verdict == 0))
        return tree_map(partial(choose, solved), exact, generic(problem, state)) if left else exact

    def _system(self, problem: Constrained, point: Point) -> derivative.System:
        assert self.direct is not None
        return derivative.AtPoint(self.direct.algebra, point, self.direct.any_normal, self.found)


class FoldedNewton(Newton):
    """The same under `torch.func`, where it runs out of sight of the transforms, and only ahead of the iteration."""

    @staticmethod
    def applies(solver: Any, problem: Constrained) -> bool:
        return transformed() and _suits(solver, problem) and is_convex(problem) and can_fold(problem)

    def goes_first(self, problem: Constrained) -> bool:
        return not (self.solver.history or self.solver.progress or costs.is_benign(problem))

    def ahead(self, problem: Constrained, warm: State | None) -> Polished | None:
        def solve(plain: Constrained) -> tuple[Tensor, ...]:
            polish = Newton(self.solver, plain)
            if not polish._is_cheap(plain, interior=False):
                return ()
            direct, budget = polish.direct, _AHEAD * self.solver._iteration_cost(plain)
            assert direct is not None
            point = polish._solve(direct, plain.start(), budget, _MOST_STEPS, _COLD_START)
            return (*point, point.scale * direct.algebra.units.row.square())

        if not self.goes_first(problem) or not (found := folded(solve, problem)):
            return None
        point, self.penalty = Point(*found[:-1]), found[-1]
        if anywhere(problem.finite & point.residual.isinf()):
            return None
        self.point, start = point, self.solver._placeholder(problem, warm)
        return self._result(problem, StandardForm(widened(problem)), start, point, free=True)

    def improve(self, problem: Constrained, state: State, iteration: int | None) -> State:
        return state

    def _system(self, problem: Constrained, point: Point) -> derivative.System:
        return derivative.Refactored(problem, point, self.penalty)


def _affords(direct: Direct, budget: int, steps: int, convex: bool) -> bool:
    return direct.steps(budget, steps) > 0 or (convex and direct.interior(budget) is not None)


def _suits(solver: Any, problem: Constrained) -> bool:
    if not (solver.auto and problem.batch and costs.entries(problem) and readable(problem.finite)) or recorded():
        return False
    # A nonconvex coupling, as of two factors, rarely has an isolated minimiser.
    return all(block.function.true_prox for block in problem.blocks) and (
        problem.coupling is None or is_convex(problem)
    )
