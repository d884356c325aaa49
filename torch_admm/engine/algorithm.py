"""What an algorithm supplies to the engine."""

from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torch_admm._core.tensors import choose, leaves, tree_map
from torch_admm._core.term import QuickModule
from torch_admm.form.candidates import candidate
from torch_admm.form.verdict import Candidate
from torch_admm.problem import Blocks, Constrained, Problem
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

# A NamedTuple of tensors, tuples of tensors and None. Each tensor has a first axis of B, or is shared: it has no axis
# or a first axis of 1. One that `init` shares stays shared.
State = Any
P = TypeVar("P", bound=Problem)


class Assessment(NamedTuple):
    """An algorithm's view of an iterate, for each sample.

    Attributes:
        residual: The relative residual of the original problem.
        verdict: A failing `Status` where the algorithm has evidence of one, and 0 elsewhere.
        settled: False where the run must go on although the residual is small.
        details: Whatever `adapt` wants to reuse.
    """

    residual: Tensor
    verdict: Tensor | None = None
    settled: Tensor | None = None
    details: Any = None


class Algorithm(QuickModule, Generic[P]):
    """An iteration with no loop, no stopping rule and no backward pass. Each `problem` here is a bound `P`."""

    # False if a step needs other processes to take it too.
    steps_alone: ClassVar[bool] = True

    def prepare(self, problem: Problem) -> P:
        """The problem as this algorithm runs it. Raises if it can't, and names a solver that can."""
        return cast(P, problem)

    def init(self, problem: P, warm: State | None = None) -> State:
        """The first state: at the problem's start, or where the state `warm` left off."""
        raise NotImplementedError

    def step(self, problem: P, state: State) -> State:
        """One iteration. It is pure, reads its parameters from the state, and never waits for the device."""
        raise NotImplementedError

    def carried(self, problem: P) -> tuple[str, ...]:
        """The fields of the state that `step` both reads and updates: the unknown of its fixed-point equation."""
        raise NotImplementedError

    def _adjoint_guess(self, problem: P, state: State, rhs: Tensor, tol: float) -> Tensor | None:
        """A start for the solve of (I − Jᵀ)w = rhs, with J the Jacobian of `step`, if there is a quick way to one."""
        return None

    def summed(self, own: Tensor) -> Tensor:
        """An inner product of whole states, from that of this process's part of them."""
        return own

    def for_checkpoint(self, state: State) -> State:
        """A state with the same next step that keeps fewer tensors alive, for a checkpoint."""
        return state

    def read(self, problem: P, state: State) -> tuple[Blocks, Tensor]:
        """The blocks and the multiplier."""
        raise NotImplementedError

    def assess(self, problem: P, state: State) -> Assessment:
        """How far the state seems to be from a solution. Within `tol`, it goes to the verdict.

        It runs without a graph, and never waits for the device.
        """
        raise NotImplementedError

    def candidate(self, problem: P, state: State) -> Candidate:
        """The state as the verdict sees it, once `assess` has put it forward."""
        return candidate(cast(Constrained, problem), *self.read(problem, state))

    def is_test(self, problem: P, iteration: int) -> bool:
        """Whether a convergence test follows. One costs an iteration and waits for the device, so they thin out."""
        return iteration == 1 or iteration % (5 if iteration <= 40 else 10) == 0

    def tunable(self, problem: P, state: State) -> dict[str, Any]:
        """The parameters in force, by the names of the constructor's arguments."""
        return {}

    def learned(self, problem: P) -> dict[str, Any]:
        """The parameters that were given as tensors with a gradient, as `tune` takes them."""
        return {}

    def tune(self, problem: P, state: State, **parameters: Any) -> State:
        """The same point with other parameters. It is differentiable in them."""
        raise NotImplementedError

    def adapts(self, problem: P) -> bool:
        """Whether `adapt` is to be called."""
        return False

    def adapts_at(self, problem: P, iteration: int) -> bool:
        """False if `adapt` would change nothing at this test, which the loop may then leave out."""
        return True

    def adapt(self, problem: P, state: State, assessment: Assessment, iteration: int) -> tuple[State, Tensor]:
        """After a convergence test: the state to go on from, and which samples' parameters changed."""
        raise NotImplementedError

    def polish(self, problem: P, state: State, iteration: int | None) -> State:
        """A better state by a direct method, before a convergence test or (None) after the loop. It has no graph."""
        return state

    def merit(self, problem: P, state: State) -> Tensor:
        """The function that the paper proves to decrease."""
        return problem.objective(self.read(problem, state)[0])

    def records(self, problem: P, state: State) -> dict[str, Tensor]:
        """Further values for the history, one for each sample."""
        return {}

    def certify(self, problem: P, state: State | None) -> Guarantee:
        """The guarantee of a run that ended in `state`, or (None) of one yet to be made."""
        unknown = Condition(f"a theorem is known for {type(self).__name__}", False)
        return Guarantee("Convergence theory", Promise.NOTHING, (unknown,), batch=problem.batch)


def unknowns(state: State, names: tuple[str, ...]) -> tuple[Tensor, ...]:
    """The tensors in the named fields."""
    return tuple(leaves(tuple(getattr(state, name) for name in names)))


def with_unknowns(state: State, names: tuple[str, ...], tensors: tuple[Tensor, ...]) -> State:
    """The state with other tensors in the named fields."""
    rest = list(tensors)
    return state._replace(**{name: tree_map(lambda _: rest.pop(0), getattr(state, name)) for name in names})


def check_warm_start(warm: State, cold: State) -> State:
    """`warm` in the dtypes and on the device of `cold`, after checking that it fits the same problem."""
    if type(warm) is not type(cold):
        raise TypeError(f"init must be the Solution.state of this kind of solver, but got {type(warm).__name__}.")
    given, wanted = list(leaves(warm)), list(leaves(cold))
    if len(given) != len(wanted):
        raise ValueError("init comes from another kind of problem, or from a solver with other options.")
    batch = next((t.shape[0] for t in wanted if t.ndim and t.shape[0] != 1), 1)

    def fit(new: Tensor, old: Tensor) -> Tensor:
        if old.shape[1:] != new.shape[1:] or old.ndim != new.ndim or (old.ndim and old.shape[0] not in (1, batch)):
            raise ValueError(
                f"init holds a tensor of shape {tuple(old.shape)}, but this problem needs {tuple(new.shape)}."
            )
        return old.to(new).expand(torch.broadcast_shapes(old.shape, new.shape))

    return tree_map(fit, cold, warm)


def where_state(state: State, start: State, keep: Tensor) -> State:
    """The state with all but the kept samples back at `start`."""
    batch = keep.shape[0]

    def pick(new: Tensor, old: Tensor) -> Tensor:
        return choose(keep, new, old) if new is not old and new.ndim and new.shape[0] == batch else new

    return tree_map(pick, state, start)
