"""The polishes of least squares with a matrix and a penalty, which work on the few columns that a solution uses."""

from typing import Any

from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import per_sample
from torch_admm.engine.algorithm import where_state
from torch_admm.problem import Blocks, Composite
from torch_admm.solvers.polish import lasso, reweighting
from torch_admm.solvers.polish.base import Derivative, Polish
from torch_admm.solvers.splitting.state import SplitState


class LassoPivoting(Polish[Composite]):
    """Solves a lasso by pivoting, and differentiates its reduced system."""

    solver: Any

    def describe(self, problem: Composite) -> str:
        return "pivoting on the lasso's active set"

    def improve(self, problem: Composite, state: SplitState, iteration: int | None) -> SplitState:
        if not lasso.is_due(problem, iteration):
            return state
        if _is_exact(state, iteration):
            return state
        x, pull, found = lasso.finish(problem, state.v, iteration)
        if not anywhere(found):
            return state
        self.name = "active-set polish"
        # A step from there would spread the rounding of the largest entry, such as an intercept, over the others.
        moved = self.solver._moved(problem, state, (x, x), pull)
        return where_state(moved, state, found) if anywhere(~found) else moved

    def differentiate(self, problem: Composite, state: SplitState, generic: Derivative) -> tuple[Blocks, Tensor]:
        return lasso.differentiate(problem, state.v)


class WideRegression(Polish[Composite]):
    """Solves a wide nonconvex regression by weighted lassos."""

    solver: Any

    def describe(self, problem: Composite) -> str:
        return "a sequence of weighted lassos"

    def improve(self, problem: Composite, state: SplitState, iteration: int | None) -> SplitState:
        if iteration != reweighting.ITERATION:
            return state
        step = state.control.certified
        x, found = reweighting.finish(problem, state.control.first, step, self.tol)
        if not anywhere(found := found & (step > 0)):
            return state
        self.name = "reweighted polish"
        s = x + per_sample(step, x) * problem.blocks[1].function.grad(x)
        moved = self.solver.step(problem, state._replace(s=s, step=step, penalty=1 / step))
        return where_state(moved, state, found) if anywhere(~found) else moved


def _is_exact(state: SplitState, iteration: int | None) -> bool:
    """Whether, after the loop, every sample has been polished already."""
    return iteration is None and not anywhere(state.u != state.v)
