"""The pivoting of `lasso` in NumPy, for a few samples so small that each torch operation dwarfs its arithmetic."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import on_host

_EPS = float(np.finfo(np.float64).eps)
# The most entries of a matrix, and of the supports of all samples together, each of which costs a round.
_MATRIX, _SUPPORTS = 2**12, 48


def suits(A: Tensor, batch: int) -> bool:
    """Whether this is the quickest way for a batch of lassos with these matrices."""
    return on_host(A) and 0 < A.shape[-2:].numel() <= _MATRIX and batch * min(A.shape[-2:]) <= _SUPPORTS


def solved(A: Tensor, b: Tensor, weight: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The solutions, the pulls Aᵀ(b − Ax) there, and which samples reached them."""
    (batch, n), m = like.shape, A.shape[-2]
    matrices, targets, weights = np.empty((batch, m, n)), np.empty((batch, m)), np.empty((batch, n))
    matrices[:], targets[:], weights[:] = (t.numpy(force=True) for t in (A, b, weight))
    dtype = np.float32 if like.dtype == torch.float32 else np.float64
    with np.errstate(all="ignore"):
        points, pulls, found = zip(*map(_pivot, matrices, targets, weights.clip(min=0)), strict=True)
        x, pull = np.array(points, dtype), np.array(pulls, dtype)
    return torch.from_numpy(x), torch.from_numpy(pull), torch.from_numpy(np.array(found))


def _pivot(A: ndarray, b: ndarray, weight: ndarray) -> tuple[ndarray, ndarray, bool]:
    x, lengths, size = np.zeros(A.shape[1]), np.sqrt(np.square(A).sum(0)), np.sqrt(b @ b)
    for _ in range(8 * min(A.shape) + 8):
        pull, sign = (b - A @ x) @ A, np.sign(x)
        noise, free = 64 * _EPS * (size + abs(x) @ lengths) * lengths, sign != 0
        # Off the support this is how far the pull exceeds the weight, and on it how far they differ.
        excess = abs(pull - weight * sign) - noise - weight * ~free
        if not (excess[free] > 0).any():
            worst = excess.argmax()
            if not excess[worst] > 0:
                # If an unused column ties, the solution may not be unique, and the iteration favours no column.
                return x, pull, bool((excess <= -4 * noise)[~free].all() and np.isfinite(excess).all())
            sign[worst], free[worst] = np.sign(pull[worst]), True
        columns, own, sign, kinked = A[:, free], x[free], sign[free], weight[free]
        gram = columns.T @ columns
        # On dependent columns this goes far along their null space, until an entry reaches zero and leaves.
        gram.flat[:: len(own) + 1] *= 1 + 4 * len(own) * _EPS
        try:
            move = np.linalg.solve(gram, pull[free] - kinked * sign)
        except np.linalg.LinAlgError:
            break
        reach = np.where((move * sign < 0) & (kinked > 0), -own / move, 2)
        length = min(reach.min(), 1)
        x[free] = np.where(reach <= length, 0, own + length * move)
    return x, pull, False
