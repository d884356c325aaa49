"""Puts a batch into the units in which its variables, rows and objective are all of about size 1."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.kernels import lanes
from torch_admm.kernels.conic import kernel
from torch_admm.kernels.conic.structure import Structure

_PASSES = 4
# x and z count as at most these multiples of the data's size, or a point that runs away would pass for a solution.
_FURTHEST, _STRONGEST = 30, 1e4


class Matrices(NamedTuple):
    """The packed entries of weight·DPD and EAD, the diagonals of D and E, and the weight. q and b have no say."""

    entries: ndarray
    scales: ndarray
    weight: ndarray


class Sizes(NamedTuple):
    """One scalar of each for each sample.

    Attributes:
        cost: The objective's unit.
        least_length, most_length, most_force: Limits on the sizes that errors are relative to.
        slope, curvature: The largest entries of q and of P.
    """

    cost: ndarray
    least_length: ndarray
    most_length: ndarray
    most_force: ndarray
    slope: ndarray
    curvature: ndarray


class Data(NamedTuple):
    """Packed, in equilibrated units.

    Attributes:
        entries: P's and A's.
        linear: q, b, and zeros for the extra unknowns.
        units: What x and z must be multiplied by to be in the user's units.
    """

    entries: ndarray
    linear: ndarray
    units: ndarray
    sizes: Sizes


def extremes(packed: ndarray, start: int, stop: int) -> tuple[ndarray, ndarray]:
    """The largest magnitude among some entries, and the least that is not zero."""
    largest, least = np.zeros((len(packed), lanes.LANES)), np.full((len(packed), lanes.LANES), np.inf)
    kernel.extremes(start, stop, (packed, largest, least))
    return largest, least


def _scale(packed: ndarray, start: int, stop: int, factor: ndarray) -> None:
    kernel.combine(np.arange(len(packed)), start, stop, (packed, factor, packed, 0 * factor, packed))


def equilibrate_matrices(structure: Structure, entries: ndarray) -> Matrices:
    """`entries` is `(B, nnz)`: P's, then A's."""
    entries, in_P = lanes.pack(entries), len(structure.layout.P[0])
    scales, work = np.ones((2, len(entries), structure.n + structure.m, lanes.LANES))
    # The objective's unit is arbitrary, so it must have no say.
    curvature = extremes(entries, 0, in_P)[0]
    weight = 1 / np.where(curvature > 1e-300, curvature, 1)
    _scale(entries, 0, in_P, weight)
    groups = np.arange(len(entries))
    kernel.equilibrate(groups, structure.places, structure.unit_starts, _PASSES, (entries, scales, work))
    return Matrices(entries, scales, weight)


def equilibrate(structure: Structure, matrices: Matrices, q: ndarray, b: ndarray) -> Data:
    """`matrices` has a group for each four samples, or one for all."""
    n, m, in_P, weight = structure.n, structure.m, len(structure.layout.P[0]), matrices.weight
    linear = lanes.pack(np.concatenate([q, b, np.zeros((len(q), structure.size - n - m))], 1))
    linear[:, : n + m] *= matrices.scales
    slope, curvature = weight * extremes(linear, 0, n)[0], extremes(matrices.entries, 0, in_P)[0]
    # Where the objective alone would put x, and where the bounds are.
    free, (furthest, nearest) = np.where(slope > 0, slope / curvature, np.inf), extremes(linear, n, n + m)
    least = np.minimum(free, nearest)
    least[least == np.inf] = 1
    length = np.maximum(least, np.minimum(free, furthest))
    force, reach = np.maximum(slope, curvature * length), np.maximum(length, furthest)
    idle = force == 0
    force[idle] = 1

    entries, units = lanes.zeros(len(linear), structure.data_entries), lanes.zeros(len(linear), n + m)
    entries[:], units[:] = matrices.entries, matrices.scales
    _scale(entries, 0, in_P, length / force)
    _scale(linear, 0, n, weight / force)
    _scale(linear, n, n + m, 1 / length)
    _scale(units, 0, n, length)
    _scale(units, n, n + m, force / weight)
    slope, curvature, most_force = slope / force + idle, curvature * length / force, 1 + curvature * reach / force
    most_length = np.fmax(reach / length, np.where(curvature > 0, slope / curvature, 0))
    limits = least / length, _FURTHEST * most_length, _STRONGEST * most_force
    return Data(entries, linear, units, Sizes(length * force / weight, *limits, slope, curvature))
