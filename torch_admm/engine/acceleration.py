"""Safeguarded Anderson acceleration of any algorithm's fixed-point iteration."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.repetition import Change
from torch_admm._core.tensors import choose, norm, pack, ratio, unpack
from torch_admm._core.term import all_tensors
from torch_admm.engine.algorithm import Algorithm, P, State, unknowns, where_state, with_unknowns

Step = Callable[[Any, State], State]


class Accelerator(Generic[P]):
    """Runs an algorithm's step from better points. This one is the plain iteration.

    Its memory is laid out like a state, so that it is sliced when samples finish.

    Attributes:
        keeps_guarantee: Whether the algorithm's theorem still covers the run.
    """

    keeps_guarantee = True

    def __init__(self, algorithm: Algorithm, step: Step) -> None:
        self.algorithm, self.step = algorithm, step

    def advance(self, problem: P, state: State, memory: Any) -> tuple[State, Any]:
        """One iteration. `memory` is None at first."""
        return self.step(problem, state), memory

    def skips(self, count: int) -> bool:
        """Whether the next `count` iterations are plain steps with no memory. If so, the caller takes them."""
        return type(self) is Accelerator

    def forget(self, problem: P, state: State, memory: Any, samples: Tensor) -> Any:
        """The memory after the masked samples' iteration has changed."""
        return memory

    def repeatable(self, problem: P, memory: Any, count: int, change: Change) -> tuple["Accelerator", Any]:
        """An accelerator and a problem for the next `count` iterations, with `change` applied to their tensors."""
        return self, refreshed(problem, change)

    def is_transparent(self, problem: P) -> bool:
        """Whether a step reads no tensor but the state's and those that `repeatable` changes."""
        own = (*self.algorithm.parameters(), *self.algorithm.buffers())
        return problem.can_slice() and not any(tensor.requires_grad for tensor in own)

    def for_checkpoint(self, state: State) -> State:
        """A state that holds as little as `advance` needs."""
        return self.algorithm.for_checkpoint(state) if type(self) is Accelerator else state


def refreshed(problem: P, change: Change) -> Any:
    """A copy of a bound problem that shares its factorisations, but nothing that it has cached with a graph."""
    return problem.with_tensors([change(tensor) for tensor in all_tensors(problem)])


class _Memory(NamedTuple):
    point: Tensor  # Where the next step starts.
    image: Tensor  # The last accepted step's result,
    move: Tensor  # and how far it went.
    images: Tensor  # Differences of results and of moves, (B, depth, n).
    moves: Tensor
    known: Tensor  # How many accepted steps in a row the memory has seen.
    slot: int = 0  # The column that was written last.


class Anderson(Accelerator[P]):
    """Type-II Anderson acceleration. A sample whose residual grows goes back to its plain iterate and starts afresh."""

    keeps_guarantee = False
    depth = 10

    def advance(self, problem: P, state: State, memory: Any) -> tuple[State, Any]:
        names = self.algorithm.carried(problem)
        like = unknowns(state, names)
        if memory is None:
            point = pack(like)
            empty = point.new_zeros(point.shape[0], min(self.depth, point.shape[1]), point.shape[1])
            memory = _Memory(point, point, torch.zeros_like(point), empty, empty, torch.zeros_like(norm(point)))
        trial = self.step(problem, with_unknowns(state, names, unpack(memory.point, like)))
        image = pack(unknowns(trial, names))
        move = (image - memory.point).detach()
        accepted = (memory.known < 2) | (norm(move) <= norm(memory.move))
        known = torch.where(self.allowed(problem, state, accepted), memory.known + 1, 0)
        # Columns of unit length keep the ridge relative to each of them.
        change = move - memory.move
        weight = torch.where(known > 1, ratio(torch.ones_like(known), norm(change)), 0)[:, None]
        slot = (memory.slot + 1) % memory.moves.shape[1]
        images = memory.images.select_scatter(choose(known > 1, (image - memory.image) * weight, 0), 1, slot)
        moves = memory.moves.select_scatter(choose(known > 1, change * weight, 0), 1, slot)
        proposal = image - (self._mix(moves, move, known, slot) @ images)[:, 0]
        point = choose(accepted, choose(proposal.sum(1).isfinite(), proposal, image), memory.image)
        return where_state(trial, state, accepted), _Memory(point, image, move, images, moves, known, slot)

    def allowed(self, problem: P, state: State, samples: Tensor) -> Tensor:
        """Those of the masked samples that may be accelerated."""
        return samples

    def _mix(self, moves: Tensor, move: Tensor, known: Tensor, slot: int) -> Tensor:
        """The least-squares weights of the columns that are still valid."""
        depth = moves.shape[1]
        age = (slot - torch.arange(depth, device=move.device)) % depth
        valid = (age < known[:, None] - 1).to(move.dtype)
        ridge = torch.finfo(move.dtype).eps ** 0.6 * torch.eye(depth, dtype=move.dtype, device=move.device)
        gram = moves @ moves.mT * valid[:, :, None] * valid[:, None] + ridge
        return torch.linalg.solve_ex(gram, moves @ move[:, :, None] * valid[:, :, None]).result.mT

    def forget(self, problem: P, state: State, memory: Any, samples: Tensor) -> Any:
        if memory is None:
            return None
        point = choose(samples, pack(unknowns(state, self.algorithm.carried(problem))), memory.point)
        return memory._replace(point=point, known=torch.where(samples, 0, memory.known))
