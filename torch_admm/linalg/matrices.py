"""A Hessian P and a matrix A that are held by their entries, and the products with them."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_admm._core.host import queued
from torch_admm._core.tensors import take
from torch_admm.linalg.dense import finite_part, times, transposed_times
from torch_admm.linalg.sparse import Entries, added, joined, picked
from torch_admm.linalg.sparsity import Sparsity, composed, sparsity_of
from torch_admm.linalg.sums import Sums

Linear = Callable[[Tensor], Tensor]

# How many multiplications of a dense product take the time of one that goes through an index.
INDEXED = 12
# Any matrix of so few entries is held densely. So is, on a GPU, one of the second size, in a batch of up to the third.
_TINY, _SMALL, _SMALL_BATCH = 2**11, 2**17, 2**22


class Squares(NamedTuple):
    """Products with the squared entries of A and of Aᵀ."""

    times: Linear
    transposed_times: Linear


class Matrices:
    """Both act on `(B, size)` vectors, and A has `height` rows. P has both triangles.

    The entries go row by row, with each place once.
    """

    # It holds arrays on the host, which no product needs.
    unreplayed = ("sparsity",)

    def __init__(self, P: Entries, A: Entries, size: int, height: int) -> None:
        self._take(sparsity_of(P, A, size, height), P.values, A.values)

    def _take(self, sparsity: Sparsity, P: Tensor, A: Tensor) -> None:
        self.sparsity, self.size, self.height = sparsity, sparsity.size, sparsity.height
        self.P, self.A = sparsity.P.entries(P), sparsity.A.entries(A)
        self._P_sums, self._A_sums = sparsity.P.by_rows, (sparsity.A.by_rows, sparsity.A.by_columns)
        self._transposed, self._P_is_diagonal = sparsity.A.transposed, sparsity.P_is_diagonal

    def composed(self, R: Entries, more: Sequence[Entries], size: int, height: int) -> "Matrices":
        """P, and R·A plus `more` entries, which may lie in new columns."""
        added = joined(more) if more else R.picked(R.rows[:0])
        sparsity, left, right = composed(self.sparsity, R, added, size, height)
        products = picked(R.values, left) * picked(self.A.values, right)
        batch, twin = max(len(products), len(added.values)), object.__new__(Matrices)
        twin._take(sparsity, self.P.values, torch.cat([products.expand(batch, -1), added.values.expand(batch, -1)], 1))
        return twin

    @cached_property
    def dense_A(self) -> Tensor:
        """`(1 or B, height, size)`."""
        return self.A.dense(self.height, self.size)

    @cached_property
    def dense_P(self) -> Tensor:
        """`(1 or B, size, size)`."""
        return self.P.dense(self.size, self.size)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        """The values of A in the order of each of its sums."""
        return (values := self.A.values.T.contiguous()), values.index_select(0, self._transposed)

    @cached_property
    def _diagonal(self) -> Tensor:
        rows, columns, values = self.P
        return added(values if self._P_is_diagonal else values * (rows == columns), rows, self.size)

    def with_values(self, P: Tensor, A: Tensor) -> Self:
        """The matrices of the same patterns with other values."""
        twin = copy.copy(self)
        twin.P, twin.A = self.P._replace(values=P), self.A._replace(values=A)
        for name in ("dense_A", "dense_P", "_factors", "_diagonal"):
            vars(twin).pop(name, None)
        return twin

    def bare(self) -> "Matrices":
        """Without what a subclass adds, which a slice or a graph would have to copy too."""
        twin = object.__new__(Matrices)
        vars(twin).update({name: value for name, value in vars(self).items() if name not in ("form", "units")})
        return twin

    def select(self, index: Tensor) -> Self:
        """Those of the samples `index`."""
        return self.with_values(*take((self.P.values, self.A.values), index))

    def _is_dense(self, values: Tensor, height: int) -> bool:
        """Whether a dense product is the quicker. On a GPU it is one launch in place of several."""
        (batch, count), entries = values.shape, height * self.size
        if entries <= (INDEXED if batch == 1 else INDEXED // 2) * count or entries <= _TINY:
            return True
        return entries <= _SMALL and batch * entries <= _SMALL_BATCH and queued(values)

    def times(self, x: Tensor) -> Tensor:
        """Ax."""
        if self._is_dense(self.A.values, self.height):
            return times(self.dense_A, x)
        return _summed(self._A_sums[0], self._factors[0], x)

    def transposed_times(self, y: Tensor) -> Tensor:
        """Aᵀy."""
        if self._is_dense(self.A.values, self.height):
            return transposed_times(self.dense_A, y)
        return _summed(self._A_sums[1], self._factors[1], y)

    def hessian_times(self, x: Tensor) -> Tensor:
        """Px."""
        if not len(self.P.rows):
            return torch.zeros_like(x)
        if self._P_is_diagonal:
            return self._diagonal * x
        if self._is_dense(self.P.values, self.size):
            return transposed_times(self.dense_P, x)
        return _summed(self._P_sums, self.P.values.T, x)

    def diagonal(self) -> Tensor:
        """That of P."""
        return self._diagonal

    def row_lengths(self) -> Tensor:
        """How many entries of each row are not zero, `(1 or B, height)`."""
        return added(self.A.values.sign().abs(), self.A.rows, self.height)

    def squares(self) -> Squares:
        squared = self.with_values(self.P.values, self.A.values.square())
        return Squares(squared.times, lambda y: squared.transposed_times(finite_part(y)))


def _summed(sums: Sums, factors: Tensor, x: Tensor) -> Tensor:
    return sums(x.T if queued(x) else x.T.contiguous(), factors).T.contiguous()
