"""The loops of the sparse LDLᵀ factorisation, for samples in the lanes of a vector register.

L is stored by columns, without its unit diagonal, and in the order of elimination.
"""

from numpy import ndarray

from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import Shared, Vector, clear, group, splat, where
from torch_admm.kernels.tables import Indices, Numbers, Routine, Table, call, opener

# A pivot that rounding has left below the first of these is raised to the second.
_LEAST, _SUBSTITUTE = 1e-14, 1e-7


@entry
def list_updates(starts: ndarray, rows: ndarray, row_starts: ndarray, updates: ndarray, cursor: ndarray) -> None:
    """For each row of L, its entries as (column, position, whether the rest of the column is like the one before)."""
    for k in range(len(starts) - 1):
        for p in range(starts[k], starts[k + 1]):
            j = rows[p]
            u = row_starts[j] + cursor[j]
            alike = False
            if cursor[j] > 0:
                before, length = updates[0, u - 1], starts[k + 1] - p
                if starts[before + 1] - updates[1, u - 1] == length:
                    # What is left of a column lies within the column of its first entry, so these need no comparing.
                    alike = length == starts[j + 1] - starts[j] + 1 or rows[starts[before]] == k
            updates[0, u], updates[1, u], updates[2, u] = k, p, alike
            cursor[j] += 1


@entry
def _factor(e: "Elimination", values: Vector) -> None:
    """Left-looking."""
    starts, rows, columns, places, alike, L, D, work = e.starts, e.rows, e.columns, e.places, e.alike, e.L, e.D, e.work
    clear(work, e.n)
    for j in range(e.n):
        for p in range(e.entry_starts[j], e.entry_starts[j + 1]):
            work[e.entry_rows[p]] += values[e.entry_sources[p]]
        u, last = e.row_starts[j] + 0, e.row_starts[j + 1]
        while u < last:
            k, first = columns[u], places[u]
            a, length = L + first, starts[k + 1] - first
            sa = a[0] * D[k]
            if u + 3 < last and alike[u + 1] & alike[u + 2] & alike[u + 3]:
                b, c, d = L + places[u + 1], L + places[u + 2], L + places[u + 3]
                sb, sc, sd = b[0] * D[columns[u + 1]], c[0] * D[columns[u + 2]], d[0] * D[columns[u + 3]]
                for p in range(length):
                    work[rows[first + p]] -= (sa * a[p] + sb * b[p]) + (sc * c[p] + sd * d[p])
                u += 4
            else:
                for p in range(length):
                    work[rows[first + p]] -= sa * a[p]
                u += 1
        pivot, sign = work[j], e.signs[j]
        if sign != 0:
            pivot = where(pivot * sign < _LEAST, max(abs(pivot), _SUBSTITUTE) * sign, pivot)
        scale = 1.0 / pivot
        D[j], e.inverse[j] = pivot, scale
        for p in range(starts[j], starts[j + 1]):
            L[p] = work[rows[p]] * scale
            work[rows[p]] = 0.0


@entry
def _solve(e: "Elimination", right: Vector, x: Vector) -> None:
    order, starts, rows, L, inverse, work = e.order, e.starts, e.rows, e.L, e.inverse, e.work
    for j in range(e.n):
        work[j] = right[order[j]]
    for j in range(e.n):
        known = work[j]
        for p in range(starts[j], starts[j + 1]):
            work[rows[p]] -= L[p] * known
    for j in range(e.n - 1, -1, -1):
        # Two sums, as each addition must wait for the one before it.
        even, odd, p, first = work[j] * inverse[j], splat(0.0), starts[j + 1] - 1, starts[j]
        while p > first:
            odd -= L[p] * work[rows[p]]
            even -= L[p - 1] * work[rows[p - 1]]
            p -= 2
        if p == first:
            odd -= L[p] * work[rows[p]]
        work[j] = x[order[j]] = even + odd


class Elimination(Table):
    """A pattern's factors, and what the loops follow.

    Attributes:
        row_starts, columns, places, alike: What `list_updates` gives.
        entry_starts, entry_rows, entry_sources: The given entries, by columns.
        signs: Those that the pivots must have, or 0 to leave one alone.
    """

    n: int
    order: Indices
    starts: Indices
    rows: Indices
    row_starts: Indices
    columns: Indices
    places: Indices
    alike: Indices
    entry_starts: Indices
    entry_rows: Indices
    entry_sources: Indices
    signs: Numbers
    L: Vector
    D: Vector
    inverse: Vector
    work: Vector
    factor: Routine = _factor
    solve: Routine = _solve


class Alone(Elimination):
    """That of one matrix, whose L need not be copied into the spare lanes."""

    L: Shared


_opened = opener(Elimination)


@entry
def factor(words: ndarray, memory: ndarray, values: ndarray, first: int, last: int) -> None:
    for g in range(first, last):
        e = _opened(words, group(memory, g))
        call(e.factor, e, group(values, g))


@entry
def solve(words: ndarray, memory: ndarray, x: ndarray, first: int, last: int) -> None:
    """In place. The factors of one group serve all."""
    for g in range(first, last):
        e = _opened(words, group(memory, g % len(memory)))
        call(e.solve, e, group(x, g), group(x, g))
