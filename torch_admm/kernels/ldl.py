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

from torch_admm.kernels import elimination, lanes
from torch_admm.kernels.fill import AFFORDABLE, CHEAP, estimated_work
from torch_admm.kernels.tables import Room
from torch_admm.kernels.threads import in_shares

# With this many entries of L beyond four a column, a lone matrix's copies in the spare lanes would not fit the cache.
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
        keys = np.unique(np.concatenate([keys, np.arange(n) * (n + 1)]))
        identity = (keys % (n + 1) == 0).astype(np.float64), keys % n, starts_of(keys // n, n).astype(np.int64)
        # QDLDL's order is approximate minimum degree.
        L, _, order = qdldl.Solver(scipy.sparse.csc_matrix(identity, shape=(n, n)), upper=True).factors()
        self.order, self.starts, self.rows = indices(order), indices(L.indptr), indices(L.indices)
        counts = np.diff(L.indptr).astype(np.int64)
        self.nonzeros, self.work = int(counts.sum()), int((counts * (counts + 3) // 2).sum()) + n
        self._given, self._tables = (rows, columns), dict[bool, elimination.Elimination]()

    @functools.cached_property
    def _schedule(self) -> dict[str, ndarray]:
        """What the kernel follows: where the given entries go, and which columns update each column."""
        place = np.empty(self.n, np.int64)
        place[self.order] = np.arange(self.n)
        rows, columns = (place[index] for index in self._given)
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        sources = np.argsort(columns, kind="stable")
        places = np.arange(self.nonzeros, dtype=np.uint32)
        by_rows = scipy.sparse.csc_matrix((places, self.rows, self.starts), shape=(self.n, self.n)).tocsr()
        listed = indices(np.stack([by_rows.indices, by_rows.data, self.starts[1:][by_rows.indices] - by_rows.data]))
        row_starts, updates = indices(by_rows.indptr), np.zeros((4, self.nonzeros), np.uint32)
        elimination.group_updates(row_starts, listed, np.zeros((3, self.nonzeros + 1), np.uint32), updates)
        return {
            "order": self.order,
            "starts": self.starts,
            "rows": self.rows,
            "row_starts": row_starts,
            "columns": updates[0],
            "places": updates[1],
            "lengths": updates[2],
            "alike": updates[3],
            "entry_starts": starts_of(columns[sources], self.n),
            "entry_rows": indices(rows[sources]),
            "entry_sources": indices(sources),
        }

    def is_alone(self, batch: int) -> bool:
        return batch == 1 and self.nonzeros - 4 * self.n >= _LARGE

    def table(self, room: Room, alone: bool, signs: ndarray) -> elimination.Elimination:
        """Takes room for a group's factors. A pivot that rounding has ruined gets its sign back, unless that is 0."""
        kind, length = (
            (elimination.Alone, self.nonzeros // lanes.LANES + 1) if alone else (elimination.Elimination, self.nonzeros)
        )
        vectors = {name: room.take(self.n) for name in ("D", "inverse", "work")}
        return kind(n=self.n, signs=signs[self.order], L=room.take(length), **vectors, **self._schedule)

    def factor(self, values: Tensor) -> "Factors":
        """The factors of the matrices whose entries are the rows of `values`, `(B, entries)`."""
        if values.ndim != 2 or values.shape[1] != self.entries:
            raise ValueError(f"values must have shape (B, {self.entries}), but has shape {tuple(values.shape)}.")
        if (alone := self.is_alone(len(values))) not in self._tables:
            self._tables.setdefault(alone, self.table(Room(), alone, np.zeros(self.n)))
        return Factors(self, self._tables[alone], values)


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


class Factors:
    """The factors of a batch. A sample with a zero or non-finite pivot gets NaN from `solve`."""

    def __init__(self, pattern: Pattern, table: elimination.Elimination, values: Tensor) -> None:
        self.pattern, self.batch, packed = pattern, len(values), lanes.pack(values.detach().numpy())
        self._table, self._memory = table, lanes.empty(len(packed), table.L.stop)
        self._share(elimination.factor, packed, pattern.work)
        pivots = lanes.unpack(self._memory[:, table.D], self.batch)
        self.ok = torch.from_numpy((np.isfinite(pivots) & (pivots != 0)).all(1))
        self.negative_pivots = torch.from_numpy((pivots < 0).sum(1))

    def _share(self, kernel: Callable[..., None], packed: ndarray, work: int) -> None:
        job = functools.partial(kernel, self._table.words, self._memory, packed)
        # Right sides that share their factors share the room for a solve too.
        if work * len(packed) < _THREADED or len(self._memory) == 1:
            return job(0, len(packed))
        in_shares(job, len(packed))

    def solve(self, right: Tensor) -> Tensor:
        """The solutions for right sides `(B, n)`, in their dtype. The factors of one matrix serve any B."""
        if right.ndim != 2 or right.shape[1] != self.pattern.n or self.batch not in (1, len(right)):
            raise ValueError(f"right must have shape ({self.batch}, {self.pattern.n}), but has {tuple(right.shape)}.")
        packed = lanes.pack(right.detach().numpy())
        self._share(elimination.solve, packed, 2 * self.pattern.nonzeros)
        x = torch.from_numpy(lanes.unpack(packed, len(right)))
        return torch.where(self.ok[:, None], x.to(right.dtype), torch.nan).contiguous()
