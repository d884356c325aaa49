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
def group_updates(row_starts: ndarray, listed: ndarray, scratch: ndarray, updates: ndarray) -> None:
    """Reorders each row's (column, place, length from there on) so that columns whose rests are alike are adjacent.

    The fourth row of `updates` tells how many of those follow. Two rests are alike if they are from their next entry
    on, so the rows are taken from the last.
    """
    kinds, heads, links = scratch[0], scratch[1], scratch[2]
    for j in range(len(row_starts) - 2, -1, -1):
        out = row_starts[j + 1] + 0
        for u in range(row_starts[j], row_starts[j + 1]):
            kind = kinds[listed[1, u] + 1] if listed[2, u] > 1 else len(heads) - 1
            links[u], heads[kind] = heads[kind], u + 1
        for u in range(row_starts[j], row_starts[j + 1]):
            kind = kinds[listed[1, u] + 1] if listed[2, u] > 1 else len(heads) - 1
            v, last, heads[kind] = heads[kind] - 1, out - 1, 0
            while v >= 0:
                out -= 1
                for part in range(3):
                    updates[part, out] = listed[part, v]
                updates[3, out], kinds[listed[1, v]], v = last - out, last, links[v] - 1


@entry
def _factor(e: "Elimination", values: Vector) -> None:
    """Left-looking."""
    starts, rows, columns, places, L, D, work = e.starts, e.rows, e.columns, e.places, e.L, e.D, e.work
    clear(work, e.n)
    for j in range(e.n):
        for p in range(e.entry_starts[j], e.entry_starts[j + 1]):
            work[e.entry_rows[p]] += values[e.entry_sources[p]]
        u, last = e.row_starts[j] + 0, e.row_starts[j + 1]
        while u < last:
            k, first = columns[u], places[u]
            a, length = L + first, e.lengths[u] + 0
            sa = a[0] * D[k]
            if e.alike[u] >= 3:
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
        row_starts, columns, places, lengths, alike: L by rows, as `group_updates` gives it.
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
    lengths: Indices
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
