"""Finds the samples that need no iteration to fail, and disarms the rows whose bound is or stands for infinity."""

import numpy as np
import torch
from numpy import ndarray

from torch_admm._core.status import Status
from torch_admm.kernels.conic.structure import Structure

# P counts as semidefinite if it is definite after adding this share of its diagonal.
_SLACK = 1e-5
_LARGE, _APART = 1e6, 1e5


def _convex(structure: Structure, P: ndarray) -> ndarray:
    rows, columns = structure.layout.P
    own = rows == columns
    diagonal = np.zeros((len(P), structure.n))
    diagonal[:, rows[own]] = P[:, own]
    slack = _SLACK * abs(diagonal) + 1e-300
    if own.all():
        return (diagonal + slack).min(1) > 0
    factors = structure.curvature_pattern.factor(torch.from_numpy(np.concatenate([P, slack], 1)))
    return (factors.ok & (factors.negative_pivots == 0)).numpy()


def _inequalities(structure: Structure) -> ndarray:
    cones, rows = structure.layout.cones, np.arange(structure.m)
    return (rows >= cones.zero) & (rows < cones.zero + cones.nonnegative)


def stand_ins(structure: Structure, b: ndarray) -> ndarray | None:
    """The bounds that are so far beyond all others that they are likely to stand for none, or None if there is none."""
    if not (large := (b >= _LARGE) & (b < np.inf)).any():
        return None
    large &= _inequalities(structure)
    large &= b >= _APART * np.where(large | np.isinf(b), 0, abs(b)).max(1, keepdims=True)
    return large if large.any() else None


def screen(structure: Structure, entries: ndarray, q: ndarray, b: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The `Status` of each sample that fails and 0 for the others, and the data to solve with."""
    faults, inside = np.zeros(len(q), np.int64), len(structure.layout.P[0])
    with np.errstate(all="ignore"):
        if inside:
            faults[:] = np.where(_convex(structure, entries[:, :inside]), 0, Status.INVALID)
    finite = np.isfinite(entries).all(1) & np.isfinite(q).all(1)
    if not np.isfinite(b).all():
        inequality = _inequalities(structure)
        absent, impossible = inequality & (b == np.inf), inequality & (b == -np.inf)
        faults[(faults == 0) & impossible.any(1)] = Status.INFEASIBLE
        finite = finite & (np.isfinite(b) | absent | impossible).all(1)
        # Such a row becomes 0 ≤ b, for a b that is like the others.
        size = np.where(np.isfinite(b), abs(b), 0).max(1, keepdims=True)
        b = np.where(absent, np.where(size > 0, size, 1), b)
        entries = np.where(np.pad(absent[:, structure.layout.A[0]], ((0, 0), (inside, 0))), 0, entries)
    faults[~finite] = Status.NON_FINITE
    return faults, entries, q, b
