"""Sums over fixed sets of rows, in one launch, and with the same bits at each call."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import queued, upload

# Below this many samples, a CPU is quicker number by number than row by row.
_FEW = 8


class Sums(NamedTuple):
    """Term i adds the row `sources[i]` to the row `targets[i]`. The terms of each target begin at its `firsts`."""

    targets: Tensor
    sources: Tensor
    firsts: Tensor

    @staticmethod
    def of(targets: ndarray, sources: ndarray, size: int, device: torch.device) -> "Sums":
        """It orders the terms by their targets, and keeps the order of those with the same one."""
        order, counts = targets.argsort(kind="stable"), np.bincount(targets, minlength=size)
        return Sums(*(upload(index, device) for index in (targets[order], sources[order], counts.cumsum() - counts)))

    def __call__(self, x: Tensor, factors: Tensor | None = None) -> Tensor:
        """Those of `(rows, B)`, whose terms may have `factors`, `(terms, 1 or B)`."""
        targets, sources, firsts = self
        # Other devices may have no bags.
        if not (x.is_cuda or (x.is_cpu and (x.shape[1] >= _FEW or queued(x)))):
            terms = x.gather(0, sources[:, None].expand(-1, x.shape[1]))
            terms = terms if factors is None else terms * factors
            return x.new_zeros(len(firsts), terms.shape[1]).scatter_add_(0, targets[:, None].expand_as(terms), terms)
        if factors is not None and factors.shape[1] > 1:
            x, sources, factors = (
                x.index_select(0, sources) * factors,
                torch.arange(len(sources), device=x.device),
                None,
            )
        # A scatter on CUDA adds in any order, and this adds each bag from its first term to its last.
        return torch.embedding_bag(
            x, sources, firsts, per_sample_weights=factors if factors is None else factors[:, 0]
        )[0]
