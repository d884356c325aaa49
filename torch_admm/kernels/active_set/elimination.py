"""Cholesky elimination of an upper triangle that is stored by rows, and solves with its factor."""

import math

from numpy import ndarray

from torch_admm.kernels.active_set.vectors import COLUMNS, LANES, ROWS, axpy4, dot4, update_tile
from torch_admm.kernels.jit import axpy, compiled, dot


@compiled
def eliminate(matrix: ndarray, size: int, first: int, last: int, floors: ndarray) -> bool:
    """Turn rows first ≤ k < last into those of the factor U, and the rows below into their Schur complement.

    A pivot is raised to its floor, and the result says whether none was. Entries just left of the diagonal and right of
    `size` are overwritten.
    """
    definite = True
    for row in range(first, size, ROWS):
        if row > first:
            for column in range(row // LANES * LANES, size, COLUMNS):
                update_tile(matrix, row, column, first, min(row, last))  # type: ignore[call-arg]
        for k in range(row, min(row + ROWS, last)):
            pivot = matrix[k, k]
            if not pivot > floors[k]:
                pivot, definite = floors[k], False
            # Whole vectors need no remainder loop.
            start, stop = k // LANES * LANES, -(-size // LANES) * LANES
            line, scale = matrix[k, start:stop], 1 / math.sqrt(pivot)
            matrix[k, k] = pivot
            for j in range(len(line)):
                line[j] *= scale
            for below in range(k + 1, min(row + ROWS, size)):
                axpy(matrix[below, start:stop], -matrix[k, below], line)
    return definite


# A triangular solve waits on each entry in turn. Four rows at a time, it waits a quarter as often.


@compiled
def solve_transposed(U: ndarray, inverse: ndarray, v: ndarray, pivots: int) -> None:
    """Apply U⁻ᵀ to the first `pivots` entries of v, and take their effect off the rest. `inverse` is 1/diag(U)."""
    for k in range(0, pivots - 3, 4):
        if v[k] == 0 and v[k + 1] == 0 and v[k + 2] == 0 and v[k + 3] == 0:
            continue
        a = v[k] * inverse[k]
        b = (v[k + 1] - a * U[k, k + 1]) * inverse[k + 1]
        c = (v[k + 2] - a * U[k, k + 2] - b * U[k + 1, k + 2]) * inverse[k + 2]
        d = (v[k + 3] - a * U[k, k + 3] - b * U[k + 1, k + 3] - c * U[k + 2, k + 3]) * inverse[k + 3]
        v[k], v[k + 1], v[k + 2], v[k + 3], rest = a, b, c, d, k + 4
        axpy4(v[rest:], (-a, -b, -c, -d), U[k, rest:], U[k + 1, rest:], U[k + 2, rest:], U[k + 3, rest:])
    for k in range(pivots - pivots % 4, pivots):
        v[k] *= inverse[k]
        axpy(v[k + 1 :], -v[k], U[k, k + 1 :])


@compiled
def solve(U: ndarray, inverse: ndarray, v: ndarray, pivots: int) -> None:
    """Solve the first `pivots` rows of U for those entries of v, given the rest."""
    for k in range(pivots - 1, pivots - pivots % 4 - 1, -1):
        v[k] = (v[k] - dot(v[k + 1 :], U[k, k + 1 :])) * inverse[k]
    for k in range(pivots - pivots % 4 - 4, -1, -4):
        rest = k + 4
        a, b, c, d = dot4(v[rest:], U[k, rest:], U[k + 1, rest:], U[k + 2, rest:], U[k + 3, rest:])
        d = (v[k + 3] - d) * inverse[k + 3]
        c = (v[k + 2] - c - d * U[k + 2, k + 3]) * inverse[k + 2]
        b = (v[k + 1] - b - d * U[k + 1, k + 3] - c * U[k + 1, k + 2]) * inverse[k + 1]
        a = (v[k] - a - d * U[k, k + 3] - c * U[k, k + 2] - b * U[k, k + 1]) * inverse[k]
        v[k], v[k + 1], v[k + 2], v[k + 3] = a, b, c, d
