"""What products and factors take from the patterns of P and A. After one read of those, it comes from a cache."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import download, upload
from torch_admm.linalg.ordering import distinct, members
from torch_admm.linalg.sparse import Entries
from torch_admm.linalg.sums import Sums

_KEPT = 32


class Pattern(NamedTuple):
    """That of one matrix, with each place once and row by row.

    Attributes:
        by_rows, by_columns: The sums of a product with it, and with its transpose.
        transposed: The entries in the order of the latter.
        merge: Its entries from those that were given, unless they are the same.
    """

    by_rows: Sums
    by_columns: Sums
    transposed: Tensor
    merge: Sums | None

    def entries(self, given: Tensor) -> Entries:
        values = given if self.merge is None else self.merge(given.T).T.contiguous()
        return Entries(self.by_rows.targets, self.by_rows.sources, values)


class Sparsity:
    """The patterns of P and A on the device, and their rows and columns on the host."""

    def __init__(self, P: ndarray, A: ndarray, size: int, height: int, device: torch.device) -> None:
        self.size, self.height, self.device = size, height, device
        (self.P_places, self.P), (self.A_places, self.A) = self._pattern(P, size), self._pattern(A, height)
        self.P_is_diagonal = np.array_equal(*self.P_places)

    def _pattern(self, given: ndarray, height: int) -> tuple[ndarray, Pattern]:
        keys, device = given[0] * self.size + given[1], self.device
        rows, columns = places = np.stack(np.divmod(merged := distinct(keys), self.size))
        merge = None
        if not np.array_equal(keys, merged):
            merge = Sums.of(np.searchsorted(merged, keys), np.arange(len(keys)), len(merged), device)
        sums = Sums.of(rows, columns, height, device), Sums.of(columns, rows, self.size, device)
        return places, Pattern(*sums, upload(columns.argsort(kind="stable"), device), merge)


def _read(first: Entries, second: Entries) -> tuple[bytes, int]:
    indices = torch.cat([first.rows, first.columns, second.rows, second.columns]).int()
    return download(indices).tobytes(), len(first.rows)


def _places(indices: bytes, in_first: int) -> list[ndarray]:
    return [part.reshape(2, -1) for part in np.split(np.frombuffer(indices, np.int32).astype(np.int64), [2 * in_first])]


@functools.lru_cache(maxsize=_KEPT)
def _sparsity(indices: bytes, in_P: int, size: int, height: int, device: torch.device) -> Sparsity:
    P, A = _places(indices, in_P)
    return Sparsity(P, A, size, height, device)


def sparsity_of(P: Entries, A: Entries, size: int, height: int) -> Sparsity:
    return _sparsity(*_read(P, A), size, height, A.values.device)


@functools.lru_cache(maxsize=_KEPT)
def _composed(inner: Sparsity, indices: bytes, in_R: int, size: int, height: int) -> tuple[Sparsity, Tensor, Tensor]:
    (R, added), (rows, columns) = _places(indices, in_R), inner.A_places
    firsts, stops = np.searchsorted(rows, R[1]), np.searchsorted(rows, R[1], "right")
    left, right = members(firsts, stops - firsts)
    places = np.concatenate([np.stack([R[0][left], columns[right]]), added], 1)
    sparsity = Sparsity(inner.P_places, places, size, height, inner.device)
    return sparsity, upload(left, inner.device), upload(right, inner.device)


def composed(inner: Sparsity, R: Entries, added: Entries, size: int, height: int) -> tuple[Sparsity, Tensor, Tensor]:
    """That of P and R·A + `added`, and the entries of R and of A in each product. The added entries come last."""
    return _composed(inner, *_read(R, added), size, height)
