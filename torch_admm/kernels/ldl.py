"""Sparse LDLᵀ factors of a batch of symmetric matrices with one pattern, on a CPU and in float64.

There is no pivoting, so the matrices must be definite or quasi-definite (Vanderbei, 1995). Importing this needs the
`fast` extra: load it with `extras.optional`.
"""

import functools
from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm.kernels import elimination as ldl_kernel
from torch_admm.kernels import lanes
from torch_admm.kernels.fill import AFFORDABLE, CHEAP, estimated_work
from torch_admm.kernels.threads import in_shares

# With this many entries of L beyond four a column, a lone matrix goes to QDLDL: its copies in the spare lanes would not
# fit the cache. A thinner factor costs less than ordering it again and copying its vectors.
_LARGE = 2**18
# Below this many multiplications, waking other threads costs more than it saves.
_THREADED = 2**17


def indices(array: ndarray) -> ndarray:
    """As the kernels take them. Unsigned, so that Numba does not test whether they count from the end."""
    return np.ascontiguousarray(array, dtype=np.uint32)


def starts_of(sorted_keys: ndarray, n: int) -> ndarray:
    """Where each of the keys 0 to n begins."""
    return indices(np.searchsorted(sorted_keys, np.arange(n + 1)))


class Pattern:
    """The order of elimination and the pattern of L, for n × n matrices with entries at `(rows, columns)`.

    An entry off the diagonal stands for its mirror image too, so give one of the two. Repeated entries add up.

    Attributes:
        nonzeros: The number of entries of L below its diagonal. A solve takes twice as many multiplications.
        work: The multiplications of one factorisation. A dense one takes n³/6.
    """

    def __init__(self, rows: ndarray, columns: ndarray, n: int) -> None:
        self.n, self.entries = n, len(rows)
        keys = np.maximum(rows, columns).astype(np.int64) * n + np.minimum(rows, columns)
        keys, places = np.unique(np.concatenate([keys, np.arange(n) * (n + 1)]), return_inverse=True)
        self._places, self._upper = places[: len(rows)], (keys % n, starts_of(keys // n, n).astype(np.int64))
        L, _, order = self.library().factors()
        self.order, self.starts, self.rows = indices(order), indices(L.indptr), indices(L.indices)
        counts = np.diff(L.indptr).astype(np.int64)
        self.nonzeros, self.work = int(counts.sum()), int((counts * (counts + 3) // 2).sum()) + n
        self._given = rows, columns

    def upper(self, values: ndarray) -> scipy.sparse.csc_matrix:
        """One sample's upper triangle."""
        summed = np.bincount(self._places, values, len(self._upper[0]))
        return scipy.sparse.csc_matrix((summed, *self._upper), shape=(self.n, self.n))

    def library(self) -> qdldl.Solver:
        """QDLDL's factors of the identity in this pattern. Its order is approximate minimum degree."""
        identity = np.zeros(len(self._upper[0]))
        identity[self._upper[1][1:] - 1] = 1
        return qdldl.Solver(scipy.sparse.csc_matrix((identity, *self._upper), shape=(self.n, self.n)), upper=True)

    @functools.cached_property
    def schedule(self) -> tuple[tuple[ndarray, ...], ndarray]:
        """What the kernel follows: where the given entries go, and which columns update each column."""
        place = np.empty(self.n, np.int64)
        place[self.order] = np.arange(self.n)
        rows, columns = (place[index] for index in self._given)
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        sources = np.argsort(columns, kind="stable")
        row_starts = indices(np.concatenate([[0], np.bincount(self.rows, minlength=self.n).cumsum()]))
        updates = np.zeros((self.nonzeros, 3), np.uint32)
        ldl_kernel.list_updates(self.starts, self.rows, row_starts, updates, np.zeros(self.n, np.uint32))
        entries = starts_of(columns[sources], self.n), indices(rows[sources]), indices(sources)
        return (self.starts, self.rows, row_starts, *entries), updates

    def storage(self, batch: int, signs: ndarray | None = None) -> "InLanes | Alone":
        """Room for the factors of a batch. With `signs`, a pivot that rounding has ruined is given its sign back."""
        return Alone(self) if batch == 1 and self.nonzeros - 4 * self.n >= _LARGE else InLanes(self, batch, signs)

    def factor(self, values: Tensor) -> "Factors":
        """The factors of the matrices whose entries are the rows of `values`, `(B, entries)`."""
        if values.ndim != 2 or values.shape[1] != self.entries:
            raise ValueError(f"values must have shape (B, {self.entries}), but has shape {tuple(values.shape)}.")
        return Factors(self, values)


def _unpacked(rows: bytes, columns: bytes) -> tuple[ndarray, ndarray]:
    return np.frombuffer(rows, np.int64), np.frombuffer(columns, np.int64)


@functools.lru_cache(maxsize=16)
def _estimate(rows: bytes, columns: bytes, n: int) -> float:
    return estimated_work(*_unpacked(rows, columns), n)


@functools.lru_cache(maxsize=16)
def _analysed(rows: bytes, columns: bytes, n: int) -> Pattern:
    return Pattern(*_unpacked(rows, columns), n)


def analyse(rows: Tensor, columns: Tensor, n: int, most: float = np.inf) -> Pattern | None:
    """The `Pattern` of these entries, unless its `work` would exceed `most`. The latest few are kept."""
    both = torch.stack([rows, columns]).long().numpy()
    if n < 1 or (both.size and not 0 <= both.min() <= both.max() < n):
        raise ValueError(f"The entries must lie in a matrix of {n} rows and columns, which can't be empty.")
    key = both[0].tobytes(), both[1].tobytes(), n
    if most < np.inf and _estimate(*key) > min(max(most, CHEAP), AFFORDABLE):
        return None
    return pattern if (pattern := _analysed(*key)).work <= most else None


class InLanes:
    """Factors of packed batches, which are overwritten by each call of `factor`. `groups` says which to work on."""

    def __init__(self, pattern: Pattern, batch: int, signs: ndarray | None) -> None:
        count = -(-batch // lanes.LANES)
        self.pattern, self.L = pattern, lanes.zeros(count, pattern.nonzeros)
        self.D, self.inverse, self.work = (lanes.zeros(count, pattern.n) for _ in range(3))
        self.signs = np.zeros(pattern.n) if signs is None else signs[pattern.order].astype(np.float64)

    def factor(self, groups: ndarray, values: ndarray, least: float = 0.0, substitute: float = 0.0) -> None:
        batches = values, self.L, self.D, self.inverse, self.work
        ldl_kernel.factor(groups, *self.pattern.schedule, self.signs, least, substitute, batches)

    def solve(self, groups: ndarray, right: ndarray, x: ndarray) -> None:
        pattern = self.pattern
        ldl_kernel.solve(
            groups, pattern.order, pattern.starts, pattern.rows, (self.L, self.inverse, self.work, right, x)
        )


class Alone:
    """As `InLanes`, for one large matrix."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.solver = pattern, pattern.library()

    def factor(self, groups: ndarray, values: ndarray, least: float = 0.0, substitute: float = 0.0) -> None:
        self.solver.update(self.pattern.upper(values[0, :, 0]), upper=True)

    def solve(self, groups: ndarray, right: ndarray, x: ndarray) -> None:
        x[0] = self.solver.solve(np.ascontiguousarray(right[0, :, 0]))[:, None]

    @property
    def D(self) -> ndarray:
        return lanes.pack(self.solver.factors()[1][None])


class Factors:
    """The factors of a batch. A sample with a zero or non-finite pivot gets NaN from `solve`."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern, self.batch = pattern, len(values)
        self._storage, packed = pattern.storage(self.batch), lanes.pack(values.detach().numpy())
        self._share(lambda groups: self._storage.factor(groups, packed), pattern.work)
        pivots = lanes.unpack(self._storage.D, self.batch)
        self.ok = torch.from_numpy((np.isfinite(pivots) & (pivots != 0)).all(1))
        self.negative_pivots = torch.from_numpy((pivots < 0).sum(1))

    def _share(self, job: Callable[[ndarray], None], work: int) -> None:
        groups = np.arange(-(-self.batch // lanes.LANES))
        if work * len(groups) < _THREADED:
            return job(groups)
        in_shares(lambda start, stop: job(groups[start:stop]), len(groups))

    def solve(self, right: Tensor) -> Tensor:
        """The solutions for right sides `(B, n)`, in their dtype. The factors of one matrix serve any B."""
        if right.ndim != 2 or right.shape[1] != self.pattern.n or self.batch not in (1, len(right)):
            raise ValueError(f"right must have shape ({self.batch}, {self.pattern.n}), but has {tuple(right.shape)}.")
        if len(right) != self.batch:
            return self._solve_shared(right)
        x = lanes.pack(right.detach().numpy())
        self._share(lambda groups: self._storage.solve(groups, x, x), 2 * self.pattern.nonzeros)
        return self._result(lanes.unpack(x, self.batch), right)

    def _solve_shared(self, right: Tensor) -> Tensor:
        # The lone matrix fills every lane of its group, which so serves four right sides at a time.
        in_lanes, only, rows = isinstance(self._storage, InLanes), np.zeros(1, np.int64), right.detach().numpy()
        x = lanes.pack(rows if in_lanes else rows.repeat(lanes.LANES, 0))
        for part in x[:, None]:
            self._storage.solve(only, part, part)
        return self._result(lanes.unpack(x, len(rows)) if in_lanes else x[:, :, 0], right)

    def _result(self, x: ndarray, right: Tensor) -> Tensor:
        return torch.where(self.ok[:, None], torch.from_numpy(x).to(right.dtype), torch.nan).contiguous()
