"""Puts a batch into the units in which its variables, rows and objective are all of about size 1."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm._core import lanes
from torch_admm.solvers.conic import kernel
from torch_admm.solvers.conic.structure import Structure
from torch_admm.solvers.conic.system import Data

_PASSES = 5


class Matrices(NamedTuple):
    """The packed entries of weight·DPD and EAD, the diagonals of D and E, and the weight. q and b have no say."""

    entries: ndarray
    scales: ndarray
    weight: ndarray


def _largest(packed: ndarray) -> ndarray:
    out = np.empty((len(packed), lanes.LANES))
    kernel.largest(packed.shape[1], (np.ascontiguousarray(packed), out))
    return out


def equilibrate_matrices(structure: Structure, entries: ndarray) -> Matrices:
    """`entries` is `(B, nnz)`: P's, then A's."""
    entries, inside = lanes.pack(entries), len(structure.P[0])
    groups, size = np.arange(len(entries)), structure.n + structure.m
    scales, work = np.ones((len(entries), size, lanes.LANES)), lanes.zeros(len(entries), size)
    # The objective's unit is arbitrary, so it must have no say.
    curvature = _largest(entries[:, :inside])
    weight = 1 / np.where(curvature > 1e-300, curvature, 1)
    entries[:, :inside] *= weight[:, None]
    kernel.equilibrate(
        groups, structure.rows, structure.columns, structure.unit_starts, _PASSES, (entries, scales, work)
    )
    return Matrices(entries, scales, weight)


def equilibrate(structure: Structure, matrices: Matrices, q: ndarray, b: ndarray) -> Data:
    """`matrices` has a group for each four samples, or one for all."""
    n, m, inside = structure.n, structure.m, len(structure.P[0])
    linear = lanes.pack(np.concatenate([q, b, np.zeros((len(q), structure.size - n - m))], 1))
    linear[:, : n + m] *= matrices.scales
    weight, sizes = matrices.weight, abs(linear[:, n : n + m])
    slope, curvature = weight * _largest(linear[:, :n]), _largest(matrices.entries[:, :inside])
    # Where the objective alone would put x, and the nearest bound.
    free = np.where((slope > 0) & (curvature > 0), slope / curvature, np.inf)
    nearest = np.where(sizes > 0, sizes, np.inf).min(1, initial=np.inf)
    least = np.minimum(free, nearest)
    least = np.where(least < np.inf, least, 1)
    length = np.maximum(least, np.minimum(free, _largest(sizes)))
    force = np.maximum(slope, curvature * length)
    idle, force = force == 0, np.where(force > 0, force, 1)

    entries, units = lanes.zeros(len(linear), structure.data_entries), lanes.zeros(len(linear), n + m)
    entries[:], units[:] = matrices.entries, matrices.scales
    groups, zero = np.arange(len(linear)), np.zeros_like(force)
    for v, start, stop, scale in (
        (entries, 0, inside, length / force),
        (linear, 0, n, weight / force),
        (linear, n, n + m, 1 / length),
        (units, 0, n, length),
        (units, n, n + m, force / weight),
    ):
        kernel.combine(groups, start, stop, (v, scale, v, zero, v))
    cost = length * force / weight
    return Data(entries, linear, units, cost, least / length, slope / force + idle, curvature * length / force)
