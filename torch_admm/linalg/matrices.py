"""A Hessian P and a matrix A that are held by their entries, and the products with them."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_admm._core.tensors import take
from torch_admm.linalg.dense import finite_part, times, transposed_times
from torch_admm.linalg.sparse import Entries, added

Linear = Callable[[Tensor], Tensor]

# How many multiplications of a dense product take the time of one that goes through an index.
INDEXED = 12


class Squares(NamedTuple):
    """Products with the squared entries of A and of Aᵀ."""

    times: Linear
    transposed_times: Linear


class Matrices:
    """Both act on `(B, size)` vectors, and A has `height` rows. P has both triangles, and A's entries go row by row."""

    def __init__(self, P: Entries, A: Entries, size: int, height: int) -> None:
        rows, order = A.rows.sort(stable=True)
        self.P, self.A = P, Entries(rows, A.columns[order], A.values.index_select(1, order))
        self.size, self.height = size, height
        self._A_is_dense = height * size <= (INDEXED if len(A.values) > 1 else 4 * INDEXED) * len(rows)
        self._P_is_dense = size * size <= INDEXED * len(P.rows)

    @cached_property
    def dense_A(self) -> Tensor:
        """`(1 or B, height, size)`."""
        return self.A.dense(self.height, self.size)

    @cached_property
    def dense_P(self) -> Tensor:
        """`(1 or B, size, size)`."""
        return self.P.dense(self.size, self.size)

    def with_values(self, P: Tensor, A: Tensor) -> Self:
        """The matrices of the same patterns with other values."""
        twin = copy.copy(self)
        twin.P, twin.A = self.P._replace(values=P), self.A._replace(values=A)
        for name in ("dense_A", "dense_P"):
            vars(twin).pop(name, None)
        return twin

    def select(self, index: Tensor) -> Self:
        """Those of the samples `index`."""
        return self.with_values(*take((self.P.values, self.A.values), index))

    def times(self, x: Tensor) -> Tensor:
        """Ax."""
        return times(self.dense_A, x) if self._A_is_dense else self.A.times(x, self.height)

    def transposed_times(self, y: Tensor) -> Tensor:
        """Aᵀy."""
        return transposed_times(self.dense_A, y) if self._A_is_dense else self.A.transposed().times(y, self.size)

    def hessian_times(self, x: Tensor) -> Tensor:
        """Px."""
        if not len(self.P.rows):
            return torch.zeros_like(x)
        return transposed_times(self.dense_P, x) if self._P_is_dense else self.P.times(x, self.size)

    def diagonal(self) -> Tensor:
        """That of P."""
        rows, columns, values = self.P
        return added(values * (rows == columns), rows, self.size)

    def row_lengths(self) -> Tensor:
        """How many entries of each row are not zero, `(1 or B, height)`."""
        return added(self.A.values.sign().abs(), self.A.rows, self.height)

    def squares(self) -> Squares:
        if self._A_is_dense:
            dense = self.dense_A.square()
            return Squares(partial(times, dense), lambda y: transposed_times(dense, finite_part(y)))
        sparse = self.A._replace(values=self.A.values.square())
        return Squares(
            lambda x: sparse.times(x, self.height), lambda y: sparse.transposed().times(finite_part(y), self.size)
        )
