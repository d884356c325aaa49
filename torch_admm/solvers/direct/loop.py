"""The loop of a method whose every step takes a factorisation, and so is worth a look at which samples still run."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from torch import Tensor

from torch_admm._core.host import upload
from torch_admm._core.tensors import tree_map

Best = TypeVar("Best")


class Run(Protocol[Best]):
    """Some samples on their way. `best` is a tuple of tensors, with what each has found so far."""

    best: Best
    can_slice: bool

    def assess(self) -> np.ndarray:
        """Updates `best`, and tells which samples go on."""

    def keep(self, index: Tensor) -> None:
        """Takes all other samples out of the batch."""

    def step(self) -> None: ...


def followed(run: Run[Best], most_steps: int, like: Tensor, watch: Callable[[Best], None] | None) -> Best:
    """The best of every sample, which `watch` sees after each step too. `like` is on the run's device."""
    finished, rows = run.best, None

    def whole() -> Best:
        if rows is None:
            return run.best
        return tree_map(lambda old, new: old.index_copy(0, rows, new), finished, run.best)

    for step in range(most_steps + 1):
        running = run.assess()
        if step and watch is not None:
            watch(whole())
        if step == most_steps or not running.any():
            break
        if run.can_slice and len(running) > 4 and 2 * running.sum() <= len(running):
            finished, index = whole(), upload(running.nonzero()[0], like.device)
            rows = index if rows is None else rows[index]
            run.keep(index)
        run.step()
    return whole()
