"""ADMM for quadratic programs, in the splitting of OSQP (Stellato et al., 2020)."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode
from torch_admm._core.host import anywhere, transformed
from torch_admm._core.linalg import dot
from torch_admm._core.tensors import tree_map
from torch_admm._core.term import shallow_copy
from torch_admm.engine.algorithm import Assessment
from torch_admm.engine.loop import Outcome
from torch_admm.engine.report import EXPLANATIONS, report_gradient
from torch_admm.engine.solution import Status
from torch_admm.engine.solver import Solver, default_tolerance
from torch_admm.engine.verdict import Candidate
from torch_admm.functions import Box
from torch_admm.problem import Blocks, Problem
from torch_admm.solvers.common.certificates import verdicts
from torch_admm.solvers.quadratic.candidates import candidate
from torch_admm.solvers.quadratic.equilibration import sizes, typical_lengths, units
from torch_admm.solvers.quadratic.gradients import attach_kkt, attach_smoothed
from torch_admm.solvers.quadratic.krylov import IterativeUpdate, iterative_update
from torch_admm.solvers.quadratic.optimality import Errors, Point, errors
from torch_admm.solvers.quadratic.polish import polish_dense, polish_matrix_free
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.rays import ProgramRays
from torch_admm.solvers.quadratic.reuse import Reuse
from torch_admm.solvers.quadratic.screening import faults, screen_bounds, screen_curvature
from torch_admm.solvers.quadratic.update import Update, dense_update
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

_RELAXATION = 1.6
_FIRST_TEST, _TEST_INTERVAL = 10, 25
# The penalty changes only by more than this factor, and ever more rarely, so that it can't swing for ever.
_WORTHWHILE = 3.0
_ADAPTATIONS = (10, 25, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1200, 1600, 2400, 3200, 4800, 6400)
# The polish falls back on its interior-point method from this iteration on.
_PATIENCE = 75

QP_EXPLANATIONS = {
    **EXPLANATIONS,
    Status.DIVERGED: "overflowed. Rescale their data, or use float64",
    Status.INVALID: "have a P that is not positive semidefinite. Build P as a product LLᵀ, or add a multiple of I",
}


class QuadraticState(NamedTuple):
    """The point, in the problem's own units.

    Attributes:
        penalty: Each sample's multiple of the equilibrated penalties, or 0 if ADMM has not run.
        before: The point before the last step. Their difference tends to a certificate where there is no solution.
        finished: Whether the polish has nothing more to try.
        verdict: A failing `Status` that the polish has proven, or 0.
    """

    x: Tensor
    z: Tensor
    y: Tensor
    penalty: Tensor
    before: Point
    finished: Tensor
    verdict: Tensor

    @property
    def point(self) -> Point:
        return Point(self.x, self.z, self.y)


def check_start(problem: QuadraticProgram, warm: Any) -> QuadraticState | None:
    """A warm start with one entry for each sample, after checking that it fits the problem."""
    if warm is None:
        return None
    if not isinstance(warm, QuadraticState):
        raise TypeError(f"init must be the Solution.state of a QP layer, but got {type(warm).__name__}.")
    (batch, n), m = problem.q.shape, problem.l.shape[1]
    if warm.x.shape not in ((batch, n), (1, n)) or warm.y.shape[1] != m:
        raise ValueError(
            f"init has x of shape {tuple(warm.x.shape)} and {warm.y.shape[1]} rows, "
            f"but this problem has shape {(batch, n)} and {m} rows."
        )
    return warm if len(warm.x) == batch else tree_map(lambda t: t.expand(batch, *t.shape[1:]), warm)


class QuadraticADMM(Solver[QuadraticProgram]):
    """ADMM in equilibrated units, with a penalty for each sample, certificates and a polish."""

    explanations: ClassVar[dict[Status, str]] = QP_EXPLANATIONS
    smoothing: float
    _reuse: Reuse

    def __init__(self, *, smoothing: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        if isinstance(smoothing, bool) or not (isinstance(smoothing, Real) and 0 <= smoothing < float("inf")):
            raise ValueError(f"smoothing must be a non-negative number, but got {smoothing!r}.")
        if smoothing and self.backward != "implicit":
            raise ValueError(f'smoothing needs backward="implicit", but got backward={self.backward!r}.')
        self.smoothing = float(smoothing)
        self._reuse = Reuse()

    def bind(self, problem: Problem) -> QuadraticProgram:  # type: ignore[override]
        problem = shallow_copy(problem)
        problem.__dict__["may_wait"] = self.tol != 0
        return super().bind(problem)

    def prepare(self, problem: Problem) -> QuadraticProgram:
        if not isinstance(problem, QuadraticProgram):
            raise TypeError(f"This solver belongs to layers.QP. Give a {type(problem).__name__} to ADMM.")
        if self.smoothing and not problem.dense:
            raise ValueError("smoothing needs dense P and A. For a sparse problem, add a multiple of I to P.")
        screen_bounds(problem)
        if problem.dense and problem.shared and problem.may_wait and not transformed():
            matrices = (problem.P,) if problem.A is None else (problem.P, problem.A)
            problem.__dict__["store"] = self._reuse.store_for(*matrices, *problem.kinds())
        screen_curvature(problem)
        return problem

    def init(self, problem: QuadraticProgram, warm: QuadraticState | None = None) -> QuadraticState:
        x = torch.zeros_like(problem.q)
        y = x.new_zeros(problem.batch, problem.l.shape[1])
        point = Point(x, y.clamp(min=problem.l).clamp(max=problem.u), y)
        verdict = torch.zeros(problem.batch, dtype=torch.long, device=x.device)
        cold = QuadraticState(*point, _first_penalties(problem)[0], point, verdict.bool(), verdict)
        if (warm := check_start(problem, warm)) is None:
            return cold
        problem.__dict__["warm"] = True
        warm = tree_map(lambda t: t.to(x.device, x.dtype if t.is_floating_point() else t.dtype), warm)
        # A sample that failed has nothing to hand on.
        good = (warm.verdict == 0) & (warm.x.sum(1) + warm.z.sum(1) + warm.y.sum(1)).isfinite()
        x, z, y = (new.where(good.unsqueeze(1), old) for new, old in zip(warm.point, point, strict=True))
        return cold._replace(x=x, z=z, y=y, penalty=warm.penalty.where(good & (warm.penalty > 0), cold.penalty))

    def _update(self, problem: QuadraticProgram, penalty: Tensor) -> Update | IterativeUpdate:
        def build() -> Update | IterativeUpdate:
            graph = (self.backward != "implicit" and (torch.is_grad_enabled() or forward_mode())) or transformed()
            return dense_update(problem, penalty, graph) if problem.dense else iterative_update(problem, penalty, graph)

        return problem.cached("update", build)

    def step(self, problem: QuadraticProgram, state: QuadraticState) -> QuadraticState:
        x, z, y = before = state.point
        update = self._update(problem, state.penalty)
        rho = update.rho
        rhs = torch.addcmul(problem.apply_At(rho * z - y) - problem.q, update.sigma, x)
        target = update.solve(problem, rhs, x)
        s = torch.addcdiv(torch.lerp(z, problem.apply_A(target), _RELAXATION), y, rho)
        # In older versions of PyTorch, one clamp between equal bounds gives neither a gradient.
        z = s.clamp(min=problem.l).clamp(max=problem.u)
        return QuadraticState(torch.lerp(x, target, _RELAXATION), z, rho * (s - z), state.penalty, before, *state[5:])

    def carried(self, problem: QuadraticProgram) -> tuple[str, ...]:
        return ("x", "z", "y")

    def read(self, problem: QuadraticProgram, state: QuadraticState) -> tuple[Blocks, Tensor]:
        return (state.z if problem.A is None else state.x,), state.y

    def is_test(self, problem: QuadraticProgram, iteration: int) -> bool:
        # With a matrix for each sample, a step costs more and a round of the polish no more.
        first = _TEST_INTERVAL if problem.shared and problem.batch > 1 else _FIRST_TEST
        return (
            iteration == first
            or (iteration > first and iteration % _TEST_INTERVAL == 0)
            or (problem.warm and iteration == 1)
        )

    def _proof_tolerance(self, problem: QuadraticProgram) -> float:
        return min(self.tolerance(problem) or 1, default_tolerance(problem.dtype))

    def polish(self, problem: QuadraticProgram, state: QuadraticState, iteration: int | None) -> QuadraticState:
        if iteration is None or not self.is_test(problem, iteration) or not problem.batch:
            return state
        assert problem.finite is not None
        wanted, screened = ~state.finished & problem.finite, faults(problem)
        wanted = wanted if screened is None else wanted & (screened == 0)
        if not anywhere(wanted):
            return state
        wide = problem.widened()
        start = state.point if wide is problem else tree_map(Tensor.double, state.point)
        tol = self.tolerance(problem)
        if problem.dense:
            end, done = polish_dense(wide, start, wanted, tol, patient=iteration < _PATIENCE)
        else:
            # A failed try is costly, so the tries thin out.
            end, done = polish_matrix_free(
                wide, start, wanted, tol, eager=(iteration // _TEST_INTERVAL).bit_count() == 1
            )
        (point, error), verdict = end
        if wide is not problem:
            point = tree_map(lambda t: t.to(problem.dtype), point)
        if not anywhere(~(done & wanted)):
            if wide is problem:
                problem.cached("errors", lambda: error, *point)
            return QuadraticState(*point, state.penalty, point, done, verdict)
        done = done & wanted
        point = tree_map(lambda new, old: new.where(done.unsqueeze(1), old), point, state.point)
        before = tree_map(lambda new, old: new.where(done.unsqueeze(1), old), point, state.before)
        return QuadraticState(*point, state.penalty, before, state.finished | done, verdict.where(done, state.verdict))

    def assess(self, problem: QuadraticProgram, state: QuadraticState) -> Assessment:
        point, before, verdict = state.point, state.before, state.verdict
        error = problem.cached("errors", lambda: errors(problem, point), *point)
        if before.x is not state.x:
            tol = self._proof_tolerance(problem)
            proof = verdicts(ProgramRays(problem), state.x - before.x, state.y - before.y, error.length, tol)
            verdict = verdict.where((verdict > 0) | (error.residual <= tol), proof)
        if (screened := faults(problem)) is not None:
            verdict = screened.where(screened > 0, verdict)
        return Assessment(error.residual, verdict, details=error)

    def candidate(self, problem: QuadraticProgram, state: QuadraticState) -> Candidate:
        wide = problem.widened()
        return candidate(wide, Box._unchecked(wide.l, wide.u), state.point, problem.dtype, problem.A is None)

    def _confirmed(self, problem: QuadraticProgram, outcome: Outcome) -> Outcome:
        """ADMM's falling ray means nothing if no point is feasible, which a run with no linear cost tells."""
        outcome = super()._confirmed(problem, outcome)
        falling = (outcome.status == int(Status.UNBOUNDED)) & (outcome.state.verdict == 0)
        if not (problem.may_wait and anywhere(falling)):
            return outcome
        with torch.no_grad():
            bare = problem.detached().without_linear_cost()
            bare.finite = falling
            status = self._run(bare, None)[0].status
        return outcome._replace(status=status.where(falling & (status != int(Status.CONVERGED)), outcome.status))

    def adapts(self, problem: QuadraticProgram) -> bool:
        return True

    def adapt(
        self, problem: QuadraticProgram, state: QuadraticState, assessment: Assessment, iteration: int
    ) -> tuple[QuadraticState, Tensor]:
        """Balance the primal and the dual residual."""
        if iteration not in _ADAPTATIONS:
            return state, torch.zeros_like(state.finished)
        error: Errors = assessment.details
        factor = (error.primal / error.dual).sqrt().nan_to_num(1.0).clamp(0.01, 100)[:, 0]
        limit = torch.finfo(problem.dtype).eps ** -0.4
        first, lowest = _first_penalties(problem)
        penalty = (state.penalty * factor).clamp(lowest / limit, first * limit)
        changed = (penalty > _WORTHWHILE * state.penalty) | (penalty * _WORTHWHILE < state.penalty)
        if problem.may_wait and not anywhere(changed):
            return state, changed
        return self.tune(problem, state, penalty=penalty.where(changed, state.penalty)), changed

    def tunable(self, problem: QuadraticProgram, state: QuadraticState) -> dict[str, Any]:
        return {"penalty": state.penalty}

    def tune(self, problem: QuadraticProgram, state: QuadraticState, **parameters: Any) -> QuadraticState:
        problem.forget("update")
        self._update(problem, parameters["penalty"])
        return state._replace(penalty=parameters["penalty"])

    def merit(self, problem: QuadraticProgram, state: QuadraticState) -> Tensor:
        """The squared length of the last step, in the norm in which ADMM is nonexpansive."""
        update, before = self._update(problem, state.penalty), state.before
        dx, ds = state.x - before.x, state.z - before.z + (state.y - before.y) / update.rho
        return (dot(update.sigma * dx, dx) + dot(update.rho * ds, ds))[:, 0]

    def gradient_reporter(self, problem: QuadraticProgram) -> Callable[[Tensor], None]:
        return partial(report_gradient, limit=default_tolerance(problem.dtype) ** 0.5, on_failure=self.on_failure)

    def differentiate(self, problem: QuadraticProgram, state: QuadraticState) -> tuple[Blocks, Tensor]:
        report = self.gradient_reporter(problem)
        if self.smoothing:
            x, y = attach_smoothed(problem, state.point, self.smoothing, report)
        else:
            x, y = attach_kkt(problem, state.point, report)
        return (x,), y

    def certify(self, problem: QuadraticProgram, state: QuadraticState | None) -> Guarantee:
        verdict = faults(problem) if state is None else self.assess(problem, state).verdict
        verdict = torch.zeros_like(problem.q[:, 0]) if verdict is None else verdict
        conditions = (
            Condition("P is positive semidefinite", verdict != int(Status.INVALID), estimated=not problem.dense),
            Condition("the constraints were not shown to be infeasible", verdict != int(Status.INFEASIBLE)),
            Condition("the objective was not shown to be unbounded", verdict != int(Status.UNBOUNDED)),
            Condition("0 < relaxation < 2, and the penalty changes finitely often", True, {"relaxation": _RELAXATION}),
        )
        assumed = (
            "the problem has a solution",
            *(
                ()
                if problem.dense
                else ("P is semidefinite, as it was where probed", "the linear solves' errors are summable")
            ),
        )
        theorem = "The convergence of ADMM for convex quadratic programs (Stellato et al., 2020, section 3)"
        return Guarantee(theorem, Promise.OPTIMAL_VALUE, conditions, assumed, problem.batch)


def _first_penalties(problem: QuadraticProgram) -> tuple[Tensor, ...]:
    """A force over a length, in equilibrated units: P's, or the linear cost over the bounds where that is more.

    There is one for each of `typical_lengths`. A run starts from the higher, since a low one throws x far away.
    """

    def build() -> tuple[Tensor, ...]:
        cost, reach = sizes(problem).cost, torch.cat(typical_lengths(problem), 1)
        slope = torch.maximum((cost / reach).nan_to_num(0.0, 0.0) / 8, units(problem).curvature.mean(1, keepdim=True))
        # Powers of two let like problems share a factor.
        return slope.log2().round().nan_to_num(0.0, 0.0, 0.0).exp2().unbind(1)

    return problem.constant("penalty", build)
