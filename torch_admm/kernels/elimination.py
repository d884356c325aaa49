"""The loops of the sparse LDLᵀ factorisation, for samples in the lanes of a vector register.

L is stored by columns, without its unit diagonal, and in the order of elimination.
"""

from numpy import ndarray

from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import group, splat, where


@entry
def list_updates(starts: ndarray, rows: ndarray, row_starts: ndarray, updates: ndarray, cursor: ndarray) -> None:
    """For each row of L, its entries as (column, position, whether the rest of the column is like the one before)."""
    for k in range(len(starts) - 1):
        for p in range(starts[k], starts[k + 1]):
            j = rows[p]
            u = row_starts[j] + cursor[j]
            alike = False
            if cursor[j] > 0:
                before, length = updates[u - 1, 0], starts[k + 1] - p
                if starts[before + 1] - updates[u - 1, 1] == length:
                    # What is left of a column lies within the column of its first entry, so these need no comparing.
                    alike = length == starts[j + 1] - starts[j] + 1 or rows[starts[before]] == k
            updates[u, 0], updates[u, 1], updates[u, 2] = k, p, alike
            cursor[j] += 1


@entry
def factor(
    groups: ndarray,
    structure: tuple[ndarray, ...],
    updates: ndarray,
    signs: ndarray,
    least: float,
    substitute: float,
    batches: tuple[ndarray, ...],
) -> None:
    """Left-looking. A pivot that is below `least` when multiplied by its sign is replaced; sign 0 leaves it alone."""
    starts, rows, row_starts, entry_starts, entry_rows, entry_sources = structure
    for g in groups:
        values, L, D, inverse, work = group(g, batches)
        for j in range(len(signs)):
            work[j] = 0.0
        for j in range(len(signs)):
            for p in range(entry_starts[j], entry_starts[j + 1]):
                work[entry_rows[p]] += values[entry_sources[p]]
            u, last = row_starts[j] + 0, row_starts[j + 1]
            while u < last:
                k, first = updates[u, 0], updates[u, 1]
                a, length = L + first, starts[k + 1] - first
                sa = a[0] * D[k]
                if u + 3 < last and updates[u + 1, 2] & updates[u + 2, 2] & updates[u + 3, 2]:
                    b, c, d = L + updates[u + 1, 1], L + updates[u + 2, 1], L + updates[u + 3, 1]
                    sb, sc, sd = b[0] * D[updates[u + 1, 0]], c[0] * D[updates[u + 2, 0]], d[0] * D[updates[u + 3, 0]]
                    for p in range(length):
                        work[rows[first + p]] -= (sa * a[p] + sb * b[p]) + (sc * c[p] + sd * d[p])
                    u += 4
                else:
                    for p in range(length):
                        work[rows[first + p]] -= sa * a[p]
                    u += 1
            pivot = work[j]
            if signs[j] != 0:
                pivot = where(pivot * signs[j] < least, max(abs(pivot), substitute) * signs[j], pivot)
            scale = 1.0 / pivot
            D[j], inverse[j] = pivot, scale
            for p in range(starts[j], starts[j + 1]):
                L[p] = work[rows[p]] * scale
                work[rows[p]] = 0.0


@entry
def solve(groups: ndarray, order: ndarray, starts: ndarray, rows: ndarray, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        L, inverse, work, right, x = group(g, batches)
        for j in range(len(order)):
            work[j] = right[order[j]]
        for j in range(len(order)):
            known = work[j]
            for p in range(starts[j], starts[j + 1]):
                work[rows[p]] -= L[p] * known
        for j in range(len(order) - 1, -1, -1):
            # Two sums, as each addition must wait for the one before it.
            even, odd, p, first = work[j] * inverse[j], splat(0.0), starts[j + 1] - 1, starts[j]
            while p > first:
                odd -= L[p] * work[rows[p]]
                even -= L[p - 1] * work[rows[p - 1]]
                p -= 2
            if p == first:
                odd -= L[p] * work[rows[p]]
            work[j] = x[order[j]] = even + odd
