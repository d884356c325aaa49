"""The polishes of least squares with a matrix and a penalty, which work on the few columns that a solution uses."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import norm, per_sample
from torch_admm.engine.algorithm import where_state
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.polish import lasso, reweighting, working_set
from torch_admm.solvers.polish.base import Derivative, Polish
from torch_admm.solvers.splitting.state import SplitState
from torch_admm.theory.facts import is_convex


class _Regression(Polish):
    solver: Any

    def _moved(
        self, problem: Constrained, state: SplitState, tuned: SplitState, x: Tensor, found: Tensor
    ) -> SplitState:
        """The state after a step with the parameters of `tuned` from the stationary `x`, where that was found."""
        if not anywhere(found):
            return state
        s = x + per_sample(tuned.step, x) * problem.blocks[1].function.grad(x)
        moved = self.solver.step(problem, tuned._replace(s=s))
        return where_state(moved, state, found) if anywhere(~found) else moved


class ActiveSet(_Regression):
    """Solves a lasso by pivoting, and differentiates its reduced system."""

    @staticmethod
    def applies(solver: Any, problem: Constrained) -> bool:
        return solver.splits and lasso.applies(problem)

    def describe(self, problem: Constrained) -> str:
        return "pivoting on the lasso's active set"

    def improve(self, problem: Constrained, state: SplitState, iteration: int | None) -> SplitState:
        if not lasso.is_due(problem, iteration, self.solver.history or self.solver.progress):
            return state
        if _is_exact(state, iteration):
            return state
        return self._moved(problem, state, state, *lasso.finish(problem, state.v, iteration))

    def differentiate(self, problem: Constrained, state: SplitState, generic: Derivative) -> tuple[Blocks, Tensor]:
        return lasso.differentiate(problem, state.v)


class WideRegression(_Regression):
    """Solves a wide nonconvex regression by weighted lassos, or failing that on a working set."""

    @staticmethod
    def applies(solver: Any, problem: Constrained) -> bool:
        return solver.splits and solver.auto and working_set.is_wide(problem) and not is_convex(problem)

    def describe(self, problem: Constrained) -> str:
        return "a sequence of weighted lassos" if reweighting.applies(problem) else "a working set of columns"

    def improve(self, problem: Constrained, state: SplitState, iteration: int | None) -> SplitState:
        step = state.control.safe
        if iteration == reweighting.ITERATION and reweighting.applies(problem):
            x, found = reweighting.finish(problem, state.control.first, step, self.tol)
        elif working_set.is_due(problem, iteration):
            options = {self.solver.parameter: "certified", "acceleration": "lbfgs", "on_failure": "ignore"}
            inner = type(self.solver)(tol=self.tol / 4, max_iter=300, **options)
            x, found = working_set.finish(problem, state.v, step, self.tol, inner)
        else:
            return state
        return self._moved(problem, state, state._replace(step=step, penalty=1 / step), x, found & (step > 0))


def _is_exact(state: SplitState, iteration: int | None) -> bool:
    """Whether, after the loop, every sample is already a fixed point to within rounding."""
    rounding = 16 * torch.finfo(state.u.dtype).eps
    return iteration is None and not anywhere(norm(state.u - state.v) > rounding * norm(state.origin))
