"""Keeps each sample's outcome while the batch shrinks."""

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import download, transformed, upload
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.engine.algorithm import Assessment, State
from torch_admm.engine.solution import Status

# Slicing costs a pass over the state, so it waits for this share of the batch to finish.
_DROP_SHARE = 0.2


def judge(assessment: Assessment, tol: float, first: bool) -> Tensor:
    """The status that each sample would have if the run ended here."""
    residual = assessment.residual
    converged = residual <= tol if assessment.settled is None else (residual <= tol) & assessment.settled
    status = (~converged).long()
    # Only the data can spoil the first step.
    status = torch.where(residual.isfinite(), status, int(Status.NON_FINITE if first else Status.DIVERGED))
    return status if assessment.verdict is None else torch.where(assessment.verdict > 0, assessment.verdict, status)


class Tracker:
    """The status, iteration count and best checked state of every sample.

    Attributes:
        rows: The samples that are still in the batch, or None for all.
        running: Which of those have not finished.
    """

    def __init__(self, start: State, finite: Tensor, dtype: torch.dtype) -> None:
        self.rows: Tensor | None = None
        self.running = finite
        self.status = torch.where(finite, int(Status.MAX_ITER), int(Status.NON_FINITE))
        self.iterations = torch.zeros_like(self.status)
        self.residual = torch.full(finite.shape, float("inf"), dtype=dtype, device=finite.device)
        self._least = self.residual
        self._best, self._owned = start, False
        # The last checked state, and the samples whose best it is. Most improve on it, so copying them can wait.
        self._latest, self._unsaved = start, torch.zeros_like(finite)
        # Under `torch.func` a mask may differ along hidden axes, so it can't become an index.
        self._indexable = not transformed()
        self._finished = self._failed = self._unsaved_on_host = np.zeros(0, dtype=bool)

    def enter(self, state: State, residual: Tensor, status: Tensor, iteration: int) -> bool:
        """Record a convergence test, with one read of the device. Returns whether any sample runs on."""
        running = self.running
        ends = (status != int(Status.MAX_ITER)) & (status != int(Status.DIVERGED)) & (status != int(Status.NON_FINITE))
        better = running & (ends | (residual < self._least))
        self._least = torch.where(better, residual, self._least)
        self.status = self.write(self.status, running, status)
        self.iterations = self.write(self.iterations, running, torch.full_like(status, iteration))
        self.residual = self.write(self.residual, better, residual)
        self.running = running & (status == int(Status.MAX_ITER))
        overtaken = self._unsaved & ~better
        failed = status > int(Status.MAX_ITER)
        code = download(~self.running + 2 * failed + 4 * overtaken + 8 * better)
        self._finished, self._failed = code & 1 > 0, code & 2 > 0
        self._save(overtaken, code & 4 > 0)
        self._latest, self._unsaved, self._unsaved_on_host = state, better, code & 8 > 0
        return not bool(self._finished.all())

    def write(self, column: Tensor, mask: Tensor, values: Tensor) -> Tensor:
        """`column`, which covers every sample, with new values for the masked ones that are still in the batch."""
        if self.rows is None:
            return torch.where(mask, values, column)
        return column.index_copy(0, self.rows, torch.where(mask, values, column[self.rows]))

    def _save(self, mask: Tensor, on_host: np.ndarray) -> None:
        """Copy the masked samples of the latest checked state to the best."""
        if not on_host.any():
            return
        batch = self.status.shape[0]

        def shared(tensor: Tensor) -> bool:
            return tensor.ndim == 0 or tensor.shape[0] != batch

        if self.rows is None and on_host.all():
            self._best, self._owned = self._latest, False
        elif not self._indexable:
            self._best = tree_map(
                lambda old, new: new if shared(old) else choose(mask, new, old), self._best, self._latest
            )
        else:
            if not self._owned:
                self._best, self._owned = tree_map(lambda t: t if shared(t) else t.clone(), self._best), True
            index = upload(np.flatnonzero(on_host), mask.device)
            rows = index if self.rows is None else self.rows[index]
            self._best = tree_map(
                lambda old, new: new if shared(old) else old.index_copy_(0, rows, new.index_select(0, index)),
                self._best,
                self._latest,
            )

    @property
    def any_failed(self) -> bool:
        """Whether a sample in the batch had failed at the last test."""
        return bool(self._failed.any())

    def should_drop(self) -> bool:
        """Whether enough samples have finished, or one has failed and might overflow."""
        return self._indexable and (self.any_failed or int(self._finished.sum()) >= _DROP_SHARE * len(self._finished))

    def drop(self) -> tuple[Tensor, State]:
        """Take the finished samples out of the batch. Returns the index of the others, and their last checked state."""
        self._save(self._unsaved & ~self.running, self._unsaved_on_host & self._finished)
        kept = np.flatnonzero(~self._finished)
        index = upload(kept, self.running.device)
        self.rows = index if self.rows is None else self.rows[index]
        self.running, self._least, self._unsaved = self.running[index], self._least[index], self._unsaved[index]
        self._latest, self._unsaved_on_host = take(self._latest, index), self._unsaved_on_host[kept]
        return index, self._latest

    def best(self) -> State:
        """Every sample's best checked state."""
        self._save(self._unsaved, self._unsaved_on_host)
        return self._best
