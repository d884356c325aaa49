"""Tells what a sparse factorisation would cost without making it, which finding QDLDL's order would do."""

import numpy as np
import scipy.sparse
from numpy import ndarray
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from torch_admm.kernels.jit import entry

# The multiplications of one factorisation: up to which it beats ADMM even on an easy program, and the most to try.
CHEAP, AFFORDABLE = 1e9, 3e10
_FIRST_PART = 4000


@entry
def _count(starts: ndarray, rows: ndarray, parents: ndarray, marks: ndarray, counts: ndarray, limit: float) -> float:
    """The multiplications of a factorisation, by walking its elimination tree (Liu, 1990). It stops above `limit`."""
    work = 0.0
    for j in range(len(parents)):
        marks[j] = j
        for i in rows[starts[j] : starts[j + 1]]:
            node = np.int64(i)
            while node < j and marks[node] != j:
                marks[node], counts[node] = j, counts[node] + 1
                parents[node] = j if parents[node] < 0 else parents[node]
                work, node = work + counts[node], parents[node]
        if work > limit:
            break
    return work


def _work(graph: scipy.sparse.csc_array, limit: float) -> float:
    # An incomplete factorisation that drops everything costs only its order of minimum degree.
    n, settings = graph.shape[0], {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
    matrix = scipy.sparse.csc_matrix(1e-12 * graph + scipy.sparse.identity(n))
    order = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, **settings).perm_c.argsort()
    graph = graph[order][:, order]
    pattern = (index.astype(np.int64) for index in (graph.indptr, graph.indices))
    return _count(*pattern, np.full(n, -1), np.full(n, -1), np.zeros(n, np.int64), limit)


def estimated_work(rows: ndarray, columns: ndarray, n: int, cheap: float = CHEAP, limit: float = AFFORDABLE) -> float:
    """About how many multiplications a symmetric matrix with these entries takes to factor.

    Below `cheap` the result may be too high, and above `limit` too low.
    """
    off = rows != columns
    rows, columns = np.concatenate([rows[off], columns[off]]), np.concatenate([columns[off], rows[off]])
    degrees = np.bincount(rows, minlength=n)
    # Eliminating an unknown with two neighbours adds no entry.
    if (bound := float((degrees > 2).sum()) ** 3 / 6) <= cheap:
        return bound
    # Nearly full rows come last in any good order, and would slow the search for one.
    full = degrees > 10 * n**0.5
    kept, work = np.flatnonzero((degrees > 1) & ~full), 0.0
    graph = scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)), (n, n))[kept][:, kept]
    # Ordering a matrix that fills up is slow too, so ever larger parts are tried.
    order = reverse_cuthill_mckee(graph, symmetric_mode=True) if len(kept) else kept
    for halvings in range((len(kept) // _FIRST_PART).bit_length(), -1, -1) if len(kept) else ():
        part = order[: len(kept) >> halvings]
        if (work := _work(graph[part][:, part], limit)) > limit:
            break
    return work + float(full.sum()) ** 2 * (full.sum() / 6 + len(kept) / 2)
