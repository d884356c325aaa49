"""What a polish is, and what it asks of a solver."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

from torch import Tensor

from torch_admm.engine.algorithm import State
from torch_admm.engine.loop import Polished
from torch_admm.problem import Blocks, Constrained

if TYPE_CHECKING:
    from torch_admm.solvers.polish.select import Polishing

P = TypeVar("P", bound=Constrained)
Derivative = Callable[[Constrained, State], tuple[Blocks, Tensor]]


class Polish(Generic[P]):
    """A direct method, for one call of a solver on one bound problem.

    Its methods get that problem, or the part of it whose samples still run.
    """

    def __init__(self, solver: "Polishing", problem: P) -> None:
        self.solver, self.tol = solver, solver.tolerance(problem)

    @staticmethod
    def applies(solver: "Polishing", problem: P) -> bool:
        """Whether it suits the problem's structure and the solver's settings."""
        raise NotImplementedError

    def describe(self, problem: P) -> str:
        """What it will do, in words."""
        raise NotImplementedError

    def goes_first(self, problem: P) -> bool:
        """Whether it runs `ahead` of the first iteration."""
        return False

    def ahead(self, problem: P, warm: State | None) -> Polished | None:
        """Its result, if it goes ahead of the first iteration and settles every sample."""
        return None

    def improve(self, problem: P, state: State, iteration: int | None) -> State | Polished:
        """`Solver.polish`."""
        raise NotImplementedError

    def doubt(self) -> None:
        """Hears that the verdict has rejected some samples, which now go on."""

    def unrounded(self, blocks: Blocks, dual: Tensor) -> tuple[Blocks, Tensor]:
        """A state's point, with its own result in full precision for the samples whose state holds that."""
        return blocks, dual

    def differentiate(self, problem: P, state: State, generic: Derivative) -> tuple[Blocks, Tensor]:
        """`Solver.differentiate`. `generic` is that of the iteration's fixed point."""
        return generic(problem, state)
