"""The kernel as torch operators. All tensors are float64 on the CPU, with a first axis of B or, if shared, of 1."""

import numpy as np
import torch
from torch import Tensor

from torch_admm.kernels.active_set import samples
from torch_admm.kernels.active_set.dual import TABLE_ROWS
from torch_admm.kernels.active_set.vectors import COLUMNS, LANES, ROWS
from torch_admm.kernels.jit import operator
from torch_admm.kernels.threads import in_parallel

# A thread pays from about this many entries of KKT matrices for each.
_ENTRIES_PER_THREAD = 50_000
# For fewer entries, finding the alignment costs more than it saves.
_UNALIGNED = 2048


def _array(tensor: Tensor) -> np.ndarray:
    try:
        return np.ascontiguousarray(tensor.numpy())
    except RuntimeError:
        return np.ascontiguousarray(tensor.numpy(force=True))


def _matrix(rows: int, columns: int) -> np.ndarray:
    """Rows start on a cache line, an odd number of lines apart, so that a column does not evict itself."""
    columns = (-(-columns // LANES) | 1) * LANES
    if rows * columns < _UNALIGNED:
        return np.empty((rows, columns))
    memory = np.empty(rows * columns + LANES)
    start = -memory.__array_interface__["data"][0] // memory.itemsize % LANES
    return memory[start : start + rows * columns].reshape(rows, columns)


def _room(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    return _matrix(n + m + ROWS, n + m + COLUMNS), np.empty((samples.SCALE_ROWS, n + m))


@operator("qp_sort_rows(Tensor l, Tensor u) -> Tensor", small=True)
def sort_rows(l: Tensor, u: Tensor) -> Tensor:
    order = np.zeros(l.shape[1] + 2, np.int64)
    samples.sort_rows(_array(l), _array(u), order)
    return torch.from_numpy(order)


@operator("qp_factorise(Tensor P, Tensor A, Tensor order, float least_pivot) -> Tensor[]")
def factorise(P: Tensor, A: Tensor, order: Tensor, least_pivot: float) -> list[Tensor]:
    """The factors of shared matrices, or none if P is not safely definite."""
    kkt, scales = _room(*A.shape[1:])
    definite = samples.factorise(_array(P)[0], _array(A)[0], _array(order), least_pivot, kkt, scales)
    return [order.clone(), torch.from_numpy(kkt), torch.from_numpy(scales)] if definite else []


@operator(
    "qp_solve(Tensor P, Tensor q, Tensor A, Tensor l, Tensor u, Tensor? y, Tensor[] factors, int limit, "
    "float least_pivot) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    small=True,
)
def solve(
    P: Tensor,
    q: Tensor,
    A: Tensor,
    l: Tensor,
    u: Tensor,
    y: Tensor | None,
    factors: list[Tensor],
    limit: int,
    least_pivot: float,
) -> tuple[Tensor, ...]:
    """x, z, y, the residuals and the step counts, from the multipliers `y`. A failure has a large residual."""
    batch, (m, n) = q.shape[0], A.shape[1:]
    data, shared = [_array(t) for t in (P, q, A, l, u)], [_array(t) for t in factors]
    start = np.zeros((batch, m)) if y is None else _array(y).copy()
    results = np.zeros((batch, n)), np.zeros((batch, m)), start, np.empty(batch), np.zeros(batch, np.int64)
    count = max(min(torch.get_num_threads(), batch, batch * (n + m) ** 2 // _ENTRIES_PER_THREAD), 1)

    def work(first: int) -> None:
        own = shared or (np.empty(m + 2, np.int64), *_room(m, n))
        space = _matrix(TABLE_ROWS, m), np.empty(m, np.int64), _matrix(m, m + 1), _matrix(2, n + m)
        samples.solve_samples(first, count, *data, limit, least_pivot, bool(shared), *own, *results, *space)

    in_parallel(work, count)
    return tuple(map(torch.from_numpy, results))
