"""Takes a large offset out of data whose penalty sees only differences, so that it costs no accuracy and no work."""

import torch
from torch import Tensor

from torch_admm._core.host import on_host, transformed
from torch_admm._core.tensors import choose, norm
from torch_admm._core.term import Datum
from torch_admm.engine.algorithm import State
from torch_admm.engine.loop import Outcome
from torch_admm.engine.solver import Solver
from torch_admm.functions import LeastSquares, SquaredL2
from torch_admm.operators import Gradient
from torch_admm.problem import Blocks, Composite, Constrained

# An offset is worth taking out once it is this many times the rest of the data.
_LARGE = 8


class Centring(Solver[Constrained]):
    """A solver that, under `"auto"`, works on x minus the constant that fits the data best."""

    @property
    def auto(self) -> bool:
        """Whether the solver chooses, and changes, its own parameters."""
        raise NotImplementedError

    def _shifted(self, state: State, level: Tensor) -> State:
        """The state with `level` added to the last block."""
        raise NotImplementedError

    def _solve(self, problem: Constrained, warm: State | None) -> tuple[Outcome, Blocks, Tensor]:
        level = _level(problem) if self.auto and self.tolerance(problem) else None
        if level is None:
            return super()._solve(problem, warm)
        if warm is not None:
            # Starting from it checks that it fits the problem, before anything is added to it.
            warm = self._shifted(self.init(problem.detached(), warm), -level)
        assert isinstance(problem, Composite)
        outcome, (z, x), dual = super()._solve(_centred(problem, level), warm)
        return outcome._replace(state=self._shifted(outcome.state, level)), (z, x + level), dual


@torch.no_grad()
def _level(problem: Constrained) -> Tensor | None:
    """The offset of each signal or picture, and 0 where it is not large. None if there is plainly none."""
    if not isinstance(problem, Composite) or type(problem.A) is not Gradient or transformed():
        return None
    if type(problem.f) not in (SquaredL2, LeastSquares):
        return None
    ones, axes = torch.ones_like(problem.start()[0][1]), tuple(range(-len(problem.A.shape), 0))
    hessian, pull = problem.f.quadratic(ones)  # type: ignore[misc]
    response = hessian.apply(ones)
    level = pull.sum(axes, keepdim=True) / response.sum(axes, keepdim=True)
    share = norm(pull - level * response) / norm(pull)
    # Of a flat picture only rounding would be left, and would take many iterations to fit.
    large = (share < 1 / _LARGE) & (share > 4 * torch.finfo(share.dtype).eps)
    return None if on_host(large) and not large.any() else choose(large, level, 0).detach()


def _centred(problem: Composite, level: Tensor) -> Composite:
    f, last = problem.f, problem.blocks[1]

    def change(datum: Datum) -> Tensor:
        if datum.owner is f and datum.name == "b":
            return datum.tensor - f.A(level.expand_as(problem.start()[0][1]))  # type: ignore[operator]
        start = datum.owner is last and datum.name == "x0" and not last.default_start
        return datum.tensor - level if start or (datum.owner is f and datum.name == "center") else datum.tensor

    twin = problem.mapped(0, change)
    # What was found from the data as they were, such as their size, no longer holds.
    twin.__dict__["_constants"] = {}
    return twin
