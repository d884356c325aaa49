"""The table of polishes, and the part of a solver that calls the one that applies."""

from typing import ClassVar

import torch
from torch import Tensor

from torch_admm.engine.algorithm import State
from torch_admm.engine.candidates import candidate
from torch_admm.engine.loop import Outcome, Polished
from torch_admm.engine.solver import Solver
from torch_admm.engine.verdict import Candidate
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.newton import costs
from torch_admm.solvers.polish.base import Polish
from torch_admm.solvers.polish.newton import FoldedNewton, Newton
from torch_admm.solvers.polish.regression import ActiveSet, WideRegression

# The first that applies is taken.
POLISHES: tuple[type[Polish], ...] = (ActiveSet, WideRegression, Newton, FoldedNewton)


class Polishing(Solver[Constrained]):
    """A solver whose runs a polish may end.

    Attributes:
        splits: Whether its state is that of Douglas-Rachford splitting.
    """

    splits: ClassVar[bool] = False
    _polish_name: ClassVar[str] = "polish"

    @property
    def auto(self) -> bool:
        """Whether the solver chooses, and changes, its own parameters."""
        raise NotImplementedError

    @property
    def _polishes(self) -> bool:
        return self.auto

    def _iteration_cost(self, problem: Constrained) -> int:
        return costs.iteration_cost(problem)

    def _moved(self, problem: Constrained, state: State, blocks: Blocks, dual: Tensor, free: bool = False) -> State:
        """The state at another point. If `free`, it may change its penalty to hold that point more accurately."""
        raise NotImplementedError

    def _placeholder(self, problem: Constrained, warm: State | None) -> State:
        """A state at the start, or where `warm` left off, from which no step will be taken."""
        return self.init(problem, warm)

    def _polish(self, problem: Constrained) -> Polish | None:
        def first() -> Polish | None:
            if not (self._polishes and self.backward == "implicit" and self.tolerance(problem)):
                return None
            return next((kind(self, problem) for kind in POLISHES if kind.applies(self, problem)), None)

        return problem.constant(self._polish_name, first)

    def _run(self, problem: Constrained, warm: State | None) -> tuple[Outcome, State]:
        polish = self._polish(problem)
        found = None if polish is None else polish.ahead(problem, warm)
        if found is None:
            return super()._run(problem, warm)
        return found.outcome(problem.finite, self.tolerance(problem)), found.state

    def _iterate(self, problem: Constrained, state: State, unjudged: bool = False, done: int = 0) -> Outcome:
        if done and (polish := self._polish(problem)) is not None:
            polish.doubt()
        return super()._iterate(problem, state, unjudged, done)

    def polish(self, problem: Constrained, state: State, iteration: int | None) -> State | Polished:
        polish = self._polish(problem)
        return state if polish is None else polish.improve(problem, state, iteration)

    def _evidence(self, problem: Constrained, state: State) -> tuple[Blocks, Tensor]:
        """The blocks, and the multiplier that best shows them to be a solution."""
        return self.read(problem, state)

    def candidate(self, problem: Constrained, state: State) -> Candidate:
        polish, evidence = self._polish(problem), self._evidence(problem, state)
        return candidate(problem, *(evidence if polish is None else polish.unrounded(*evidence)))

    def _derivative(self, problem: Constrained, state: State) -> tuple[Blocks, Tensor]:
        """`differentiate`, where no polish does it."""
        return super().differentiate(problem, state)

    def differentiate(self, problem: Constrained, state: State) -> tuple[Blocks, Tensor]:
        polish, generic = self._polish(problem), self._derivative
        return generic(problem, state) if polish is None else polish.differentiate(problem, state, generic)


@torch.no_grad()
def describe(solver: Solver, problem: Constrained) -> str:
    """The polish that a solver will use on a problem that it has bound."""
    polish = solver._polish(problem) if isinstance(solver, Polishing) else None
    return "none" if polish is None else polish.describe(problem)
