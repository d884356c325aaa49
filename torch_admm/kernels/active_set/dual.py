"""The dual active-set method (Goldfarb and Idnani, 1983), on the Gram matrix G of the inequality rows.

The rows' values z fall by G·Δy. The method activates the most violated row, moves y until the active rows are at their
bounds, and releases a row whose multiplier reaches zero on the way. A ridge lets active rows be dependent.
"""

import math

from numpy import ndarray

from torch_admm.kernels.active_set.elimination import solve, solve_transposed
from torch_admm.kernels.active_set.vectors import axpy4
from torch_admm.kernels.jit import axpy, compiled, dot, inlined

# The rows of `table`. These are by inequality,
LOW, HIGH, VALUE, MULTIPLIER, RIDGE, PLAY, PRIORITY = range(7)
# and these by place in the working set. The side of an equality is 0, since its multiplier is free.
SIDE, EXCESS, DIRECTION, INVERSE = range(7, 11)
TABLE_ROWS = 11


@compiled
def activate(
    gram: ndarray, offset: int, table: ndarray, active: ndarray, factor: ndarray, size: int, j: int, side: float
) -> int:
    """Add row j to the working set, and a column to its upper factor. Returns the new size."""
    line, column = gram[offset + j, offset:], table[DIRECTION, :size]
    for a in range(size):
        column[a] = line[active[a]]
    solve_transposed(factor, table[INVERSE], column, size)
    for a in range(size):
        factor[a, size] = column[a]
    factor[size, size] = math.sqrt(max(line[j] - dot(column, column), 0.0) + table[RIDGE, j])
    active[size], table[INVERSE, size], table[PRIORITY, j] = j, 1 / factor[size, size], -table[PRIORITY, j]
    table[SIDE, size] = 0.0 if table[LOW, j] == table[HIGH, j] else side
    return size + 1


@inlined
def _release(table: ndarray, active: ndarray, factor: ndarray, size: int, place: int) -> int:
    """Take one row out of the working set, and restore the triangle by Givens rotations."""
    j, size = active[place], size - 1
    table[MULTIPLIER, j], table[PRIORITY, j] = 0.0, -table[PRIORITY, j]
    for a in range(size + 1):
        line = factor[a, max(place, a - 1) : size + 1]
        for b in range(len(line) - 1):
            line[b] = line[b + 1]
    for a in range(place, size):
        active[a], table[SIDE, a], table[EXCESS, a] = active[a + 1], table[SIDE, a + 1], table[EXCESS, a + 1]
        upper, lower = factor[a, a:size], factor[a + 1, a:size]
        table[INVERSE, a] = 1 / math.sqrt(upper[0] ** 2 + lower[0] ** 2)
        cos, sin = upper[0] * table[INVERSE, a], lower[0] * table[INVERSE, a]
        for b in range(len(upper)):
            upper[b], lower[b] = cos * upper[b] + sin * lower[b], cos * lower[b] - sin * upper[b]
    return size


@compiled
def _excess(table: ndarray, j: int, side: float) -> float:
    return table[VALUE, j] - table[HIGH if side > 0 else LOW, j]


@inlined
def _move(gram: ndarray, offset: int, count: int, table: ndarray, active: ndarray, factor: ndarray, size: int) -> int:
    """Move y towards the active rows' bounds. Returns the place of the multiplier that stopped it, or −1."""
    direction, y = table[DIRECTION, :size], table[MULTIPLIER]
    for a in range(size):
        direction[a] = table[EXCESS, a]
    solve_transposed(factor, table[INVERSE], direction, size)
    solve(factor, table[INVERSE], direction, size)
    length, blocker = 1.0, -1
    for a in range(size):
        if table[SIDE, a] * (y[active[a]] + length * direction[a]) < 0:
            length, blocker = max(-y[active[a]] / direction[a], 0.0), a
    for a in range(size):
        y[active[a]] += length * direction[a]
        table[EXCESS, a] *= 1 - length
        direction[a] *= -length
    values = table[VALUE, :count]
    for a in range(0, size - 3, 4):
        g0, g1 = gram[offset + active[a], offset:], gram[offset + active[a + 1], offset:]
        g2, g3 = gram[offset + active[a + 2], offset:], gram[offset + active[a + 3], offset:]
        axpy4(values, (direction[a], direction[a + 1], direction[a + 2], direction[a + 3]), g0, g1, g2, g3)
    for a in range(size - size % 4, size):
        axpy(values, direction[a], gram[offset + active[a], offset:])
    return blocker


@inlined
def descend(
    gram: ndarray, offset: int, count: int, table: ndarray, active: ndarray, factor: ndarray, size: int, limit: int
) -> tuple[int, int]:
    """Run until no row is violated, or for `limit` steps. Returns the working set's size and the number of steps.

    G starts at row and column `offset` of `gram`. An active row has a negative priority.
    """
    for a in range(size):
        table[EXCESS, a] = _excess(table, active[a], table[SIDE, a])
    for step in range(limit):
        blocker = _move(gram, offset, count, table, active, factor, size)
        if blocker >= 0:
            size = _release(table, active, factor, size, blocker)
            continue
        worst, chosen = 0.0, -1
        for j in range(count):
            violation = max(table[VALUE, j] - table[HIGH, j], table[LOW, j] - table[VALUE, j]) - table[PLAY, j]
            score = max(violation, 0.0) * table[PRIORITY, j]
            if score > worst:
                worst, chosen = score, j
        if chosen < 0:
            return size, step + 1
        side = 1.0 if table[VALUE, chosen] > table[HIGH, chosen] else -1.0
        table[EXCESS, size] = _excess(table, chosen, side)
        size = activate(gram, offset, table, active, factor, size, chosen, side)
    return size, limit
