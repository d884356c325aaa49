"""How much of a run's graph is kept for the backward pass: all of it, checkpoints, or its last steps."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.checks import check_count
from torch_admm._core.repetition import Change, repeated
from torch_admm._core.tensors import tree_map
from torch_admm.engine.acceleration import Accelerator
from torch_admm.engine.algorithm import State, unknowns, with_unknowns
from torch_admm.problem import Problem

_BACKWARD_STEPS = 10


class Recording:
    """Takes one run's steps for the loop. This one keeps the graph of each."""

    def advance(
        self, accelerator: Accelerator, problem: Problem, state: State, memory: Any, observed: bool
    ) -> tuple[State, Any]:
        """One iteration. Unless the loop is about to look at its result, it may be put off until a later call."""
        return accelerator.advance(problem, state, memory)


class Leaps(Recording):
    """Keeps no graph, and hands `steps(problem, state, count)` all the steps between two looks at once."""

    def __init__(self, steps: Callable[[Any, State, int], State]) -> None:
        self.steps, self.pending = steps, 0

    def advance(
        self, accelerator: Accelerator, problem: Problem, state: State, memory: Any, observed: bool
    ) -> tuple[State, Any]:
        self.pending += 1
        if not observed:
            return state, memory
        count, self.pending = self.pending, 0
        if accelerator.skips(count):
            return self.steps(problem, state, count), None
        for _ in range(count):
            state, memory = accelerator.advance(problem, state, memory)
        return state, memory


class Checkpoints(Recording):
    """Keeps the state at the start of each segment, and repeats the segment in the backward pass."""

    def __init__(self, length: int) -> None:
        self.length, self.pending = length, 0

    def advance(
        self, accelerator: Accelerator, problem: Problem, state: State, memory: Any, observed: bool
    ) -> tuple[State, Any]:
        self.pending += 1
        if not observed and self.pending < self.length:
            return state, memory
        count, self.pending = self.pending, 0
        # An accelerator may count its steps, so each pass over the segment starts from a copy.
        before, start = copy.copy(accelerator), (accelerator.for_checkpoint(state), memory)
        passes: list[Accelerator] = []

        def segment(change: Change) -> Any:
            passes.append(copy.copy(before))
            own, twin = passes[-1].repeatable(problem, memory, count, change)
            now = tree_map(change, start)
            for _ in range(count):
                now = own.advance(twin, *now)
            return now

        def tensors(change: Change) -> None:
            before.repeatable(problem, memory, count, change)
            tree_map(change, start)

        if accelerator.is_transparent(problem):
            result = repeated(segment, tensors)
        else:
            result = checkpoint(segment, lambda t: t, use_reentrant=False)
        vars(accelerator).update(vars(passes[0]))
        return result


class LastSteps(Recording):
    """Keeps no graph of the first `skipped` steps."""

    def __init__(self, skipped: int) -> None:
        self.skipped = skipped

    def advance(
        self, accelerator: Accelerator, problem: Problem, state: State, memory: Any, observed: bool
    ) -> tuple[State, Any]:
        if self.skipped <= 0:
            return accelerator.advance(problem, state, memory)
        self.skipped -= 1
        with torch.no_grad():
            state, memory = accelerator.advance(problem, state, memory)
        if untracked_derivatives():
            # Tangents pass through `no_grad`.
            names = accelerator.algorithm.carried(problem)
            state = with_unknowns(state, names, tuple(map(Tensor.detach, unknowns(state, names))))
        return state, memory


def check_backward_steps(backward: str, steps: int | None) -> int | None:
    """How many steps `"truncated"` differentiates, or None in any other mode."""
    if backward == "truncated":
        return _BACKWARD_STEPS if steps is None else check_count("backward_steps", steps)
    if steps is not None:
        raise ValueError(f'backward_steps is used only with backward="truncated", but got backward={backward!r}.')
    return None


def recording(backward: str, count: int, last: int | None) -> Recording:
    """The recording of a run of at most `count` steps. `last` is what `check_backward_steps` gave."""
    if last is not None:
        return LastSteps(count - last)
    # A compiler decides for itself what to recompute, and `torch.func` can't. The derivative is the same.
    eager = not (torch.compiler.is_compiling() or untracked_derivatives())
    if backward == "checkpoint" and torch.is_grad_enabled() and eager:
        # A step that is being differentiated takes about three times the memory of a state.
        return Checkpoints(math.ceil(math.sqrt(count / 3)))
    return Recording()
