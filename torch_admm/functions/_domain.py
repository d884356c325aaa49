"""Finds a point at which a user's smooth code is finite, for a method that has started where it is not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import choose

# The logarithms and roots of most problems are defined at one of these constants, or at that multiple of I.
_LEVELS = (1.0, 0.5, 1e-3, 1e3, -1.0, -1e-3, -1e3, 0.0)


def inside(value: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`x`, but a plain point of the domain for each sample whose value is not finite, if there is one."""
    if not anywhere(outside := ~value(x).isfinite() & x.flatten(1).isfinite().all(1)):
        return x
    patterns = [torch.ones_like(x)]
    if x.ndim > 2 and x.shape[-1] == x.shape[-2]:
        patterns.insert(0, torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).expand_as(x))
    for trial in (level * pattern for level in _LEVELS for pattern in patterns):
        found = outside & value(trial).isfinite()
        x, outside = choose(found, trial, x), outside & ~found
        if not anywhere(outside):
            break
    return x
