"""Puts a batch into the units in which its variables, rows and objective are all of about size 1."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.kernels import lanes
from torch_admm.kernels.conic.structure import Structure
from torch_admm.kernels.conic.system import System, opened
from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import clear, copy, group, largest, scale, splat, sqrt, where

_PASSES = 4
# x and z count as at most these multiples of the data's size, or a point that runs away would pass for a solution.
_FURTHEST, _STRONGEST = 30, 1e4


class Matrices(NamedTuple):
    """The packed entries of weight·DPD and EAD, the diagonals of D and E, and the weight. q and b have no say."""

    entries: ndarray
    scales: ndarray
    weight: ndarray


@entry
def _ruiz(rows: ndarray, columns: ndarray, starts: ndarray, in_P: int, spare: ndarray, *matrices: ndarray) -> None:
    """Ruiz's method (2001) on a symmetric matrix, in place. The rows between two `starts` share one scale."""
    work = group(spare, 0)
    for g in range(len(matrices[0])):
        values, scales, weight = group(matrices[0], g), group(matrices[1], g), group(matrices[2], g)
        # The objective's unit is arbitrary, so it must have no say.
        curvature = largest(values, in_P)
        weight[0] = 1 / where(curvature > 1e-300, curvature, 1.0)
        scale(values, in_P, weight[0])
        for _ in range(_PASSES):
            clear(work, spare.shape[1])
            for p in range(len(rows)):
                size = abs(values[p])
                work[rows[p]] = max(work[rows[p]], size)
                work[columns[p]] = max(work[columns[p]], size)
            for k in range(len(starts) - 1):
                size = largest(work + starts[k], np.int64(starts[k + 1] - starts[k]))
                factor = where(size > 0, 1 / sqrt(size), 1.0)
                for i in range(starts[k], starts[k + 1]):
                    work[i] = factor
                    scales[i] *= factor
            for p in range(len(rows)):
                values[p] *= work[rows[p]] * work[columns[p]]


def equilibrate_matrices(structure: Structure, entries: ndarray) -> Matrices:
    """`entries` is `(B, nnz)`: P's, then A's."""
    entries, size = lanes.pack(entries), structure.n + structure.m
    matrices = Matrices(entries, np.ones((len(entries), size, lanes.LANES)), lanes.zeros(len(entries), 1))
    _ruiz(*structure.places, structure.unit_starts, len(structure.layout.P[0]), lanes.zeros(1, size), *matrices)
    return matrices


@entry
def _to_units(words: ndarray, states: ndarray, entries: ndarray, scales: ndarray, weights: ndarray) -> None:
    for g in range(len(states)):
        w, own = opened(words, group(states, g)), g % len(entries)
        n, m, linear, weight = w.n, w.m, w.linear, group(weights, own)[0]
        copy(group(entries, own), entries.shape[1], w.values)
        copy(group(scales, own), n + m, w.units)
        for i in range(n + m):
            linear[i] *= w.units[i]
        slope, curvature = weight * largest(linear, n), largest(w.values, w.in_P)
        # Where the objective alone would put x, and where the bounds are.
        least = free = where(slope > 0, slope / curvature, splat(math.inf))
        for i in range(n, n + m):
            least = where(abs(linear[i]) > 0, min(least, abs(linear[i])), least)
        least, furthest = where(least < math.inf, least, 1.0), largest(linear + n, m)
        length = max(least, min(free, furthest))
        force, reach = max(slope, curvature * length), max(length, furthest)
        idle = where(force > 0, 0.0, 1.0)
        force += idle

        scale(w.values, w.in_P, length / force)
        scale(linear, n, weight / force)
        scale(linear + n, m, 1 / length)
        scale(w.units, n, length)
        scale(w.units + n, m, force / weight)
        w.cost[0], w.slope[0], w.curvature[0] = (
            length * force / weight,
            slope / force + idle,
            curvature * length / force,
        )
        most_length = max(reach / length, where(w.curvature[0] > 0, w.slope[0] / w.curvature[0], 0.0))
        w.least_length[0], w.most_length[0] = least / length, _FURTHEST * most_length
        w.most_force[0] = _STRONGEST * (1 + curvature * reach / force)


def equilibrate(system: System, matrices: Matrices, q: ndarray, b: ndarray) -> ndarray:
    """The states of the groups, which are zero but for the data. `matrices` has a group for each, or one for all."""
    linear = lanes.pack(np.concatenate([q, b], 1))
    states = lanes.zeros(len(linear), system.kept)
    states[:, : linear.shape[1]] = linear
    _to_units(system.words, states, *matrices)
    return states
