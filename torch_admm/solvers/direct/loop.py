"""The loop of a method whose every step takes a factorisation, and so is worth a look at which samples still run."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from torch import Tensor

from torch_admm._core.host import queued, upload
from torch_admm._core.replay import replayed
from torch_admm._core.tensors import tree_map
from torch_admm.linalg.normal import NormalMatrix

Best = TypeVar("Best")

# A GPU does up to this much work on a batch's factors in the time that a step's launches take.
_LAUNCH_BOUND = 2**30


class Run(Protocol[Best]):
    """Some samples on their way.

    Attributes:
        best: A tuple of tensors, with what each has found so far.
        state: The names of the attributes that a step changes.
    """

    best: Best
    can_slice: bool
    normal: NormalMatrix
    state: tuple[str, ...]

    def running(self) -> tuple[np.ndarray, int]:
        """Which samples go on, and the fewest steps that the slowest could still need. It reads the device, once."""

    def keep(self, index: Tensor) -> None:
        """Takes all other samples out of the batch."""

    def step(self) -> None:
        """Moves the samples that go on, and updates `best`. It reads nothing."""


def is_launch_bound(normal: NormalMatrix, like: Tensor) -> bool:
    """Whether a step on the batch of `like` costs a GPU little but its launches."""
    return queued(like) and len(like) * normal.work <= _LAUNCH_BOUND


def _stepped(run: Run[Best]) -> tuple[object, ...]:
    run.step()
    return tuple(getattr(run, name) for name in run.state)


def followed(run: Run[Best], most_steps: int, like: Tensor, watch: Callable[[Best], None] | None) -> Best:
    """The best of every sample, which `watch` sees after each step too. `like` has the batch, on the run's device.

    Where a step costs only its launches, the batch keeps its shape, so that one graph serves all steps.
    """
    finished, rows, due = run.best, None, 0
    steady = is_launch_bound(run.normal, like)

    def whole() -> Best:
        if rows is None:
            return run.best
        return tree_map(lambda old, new: old.index_copy(0, rows, new), finished, run.best)

    for step in range(most_steps + 1):
        if step >= min(due, most_steps):
            running, ahead = run.running()
            if step == most_steps or not running.any():
                break
            due = step + ahead * steady
            if run.can_slice and not steady and len(running) > 4 and 2 * running.sum() <= len(running):
                finished, index = whole(), upload(running.nonzero()[0], like.device)
                rows = index if rows is None else rows[index]
                run.keep(index)
        if steady:
            vars(run).update(zip(run.state, replayed(like, _stepped, run), strict=True))
        else:
            run.step()
        if watch is not None:
            watch(whole())
    return whole()
