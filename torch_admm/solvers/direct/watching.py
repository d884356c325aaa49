"""The history and the progress bar of a direct method, whose samples each count their own steps."""

from contextlib import AbstractContextManager
from types import TracebackType

import torch
from torch import Tensor

from torch_admm.engine.loop import progress_bar


class Watcher(AbstractContextManager["Watcher"]):
    """Is called with each sample's best x, its residual and its number of steps. It changes nothing."""

    def __init__(self, progress: bool, max_iter: int) -> None:
        self.seen: list[tuple[Tensor, Tensor, Tensor]] = []
        self.bar = progress_bar(max_iter) if progress else None

    def __call__(self, x: Tensor, residual: Tensor, steps: Tensor) -> None:
        self.seen.append((x, residual, steps))
        if self.bar is not None and len(steps):
            self.bar.update(max(int(steps.max()) - self.bar.n, 0))

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self.bar is not None:
            self.bar.close()


def by_iteration(values: list[Tensor], steps: list[Tensor]) -> Tensor:
    """`(iterations, B)`, from values that were seen after so many steps. A finished sample repeats its last."""
    counts = torch.stack(steps, 1).minimum(steps[-1][:, None]).cummax(1).values
    wanted = torch.arange(1, max(counts.flatten().tolist(), default=1) + 1, device=counts.device)
    latest = torch.searchsorted(counts, wanted.expand(len(counts), -1).contiguous(), right=True) - 1
    return torch.stack(values, 1).gather(1, latest.clamp(min=0)).T
