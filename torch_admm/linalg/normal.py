"""Factors P + diag(σ) + AᵀWA from its entries, for a block-diagonal W: sparsely where that pays, or densely."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.tensors import take
from torch_admm.linalg.dense import cholesky_solve, diagonal
from torch_admm.linalg.matrices import INDEXED, Linear, Matrices
from torch_admm.linalg.sparse import TooLarge, added, ranges

if TYPE_CHECKING:
    from torch_admm.kernels.ldl import Pattern

# For each span, its blocks of W, flattened.
Weights = list[Tensor]

# From this many entries of the batch's matrices on, the sparse kernel is worth loading Numba for.
_KERNEL_ENTRIES = 2**14
_MOST_PRODUCTS = 2**24
# A row is long from this many entries on, and matters from this many unknowns on.
_LONG, _MANY = 24, 256
_REFINEMENTS = 2


class Span(Protocol):
    """The rows `start` to `stop` of A, on which W has diagonal blocks of one size."""

    @property
    def start(self) -> int: ...

    @property
    def stop(self) -> int: ...

    @property
    def block(self) -> int: ...


def weighted(spans: Sequence[Span], weights: Weights, v: Tensor) -> Tensor:
    """W·v."""
    parts = []
    for span, w in zip(spans, weights, strict=True):
        own, k = v[:, span.start : span.stop], span.block
        parts.append(w * own if k == 1 else (own.reshape(-1, 1, k) @ w.reshape(-1, k, k)).view_as(own))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class _Sparsity(NamedTuple):
    """The kernel's analysis of a pattern, each target's place among its `count` entries, and the diagonal's places."""

    pattern: "Pattern"
    places: Tensor
    count: int  # type: ignore[assignment]
    diagonal: Tensor


class NormalMatrix:
    """What the matrix's factors take that does not depend on W and σ.

    It raises `TooLarge` if a sample's factors would hold over `room` numbers, or take over `most` work.

    One sum over all unknowns would fill the matrix. So each of the rows `apart` gets an unknown of its own, which
    leaves a sparse, quasi-definite matrix.

    Attributes:
        work: What one sample's factorisation costs.
    """

    def __init__(
        self, matrices: Matrices, spans: Sequence[Span], batch: int, room: int, most: float, apart: Tensor | None
    ) -> None:
        self.matrices, self.spans, self.apart, n = matrices, spans, apart, matrices.size
        self._list_products(room, most)
        self.sparse = self._analysed(batch, most)
        if self.sparse is None and apart is not None:
            raise TooLarge
        self.work += n**3 // 3 + INDEXED * n * n if self.sparse is None else 2 * self.sparse.pattern.work
        dense = n * (n + matrices.height * bool(self.dense_spans))
        if (dense if self.sparse is None else self.sparse.pattern.nonzeros) > room or self.work > most:
            raise TooLarge

    @staticmethod
    def of(matrices: Matrices, spans: Sequence[Span], batch: int, room: int, most: float) -> "NormalMatrix | None":
        long = _long_rows(matrices, spans)
        for apart in (None,) if long is None else (long, None):
            try:
                return NormalMatrix(matrices, spans, batch, room, most, apart)
            except TooLarge:
                continue
        return None

    @property
    def kind(self) -> str:
        return "dense" if self.sparse is None else "sparse"

    def on(self, matrices: Matrices, index: Tensor | None = None) -> Self:
        """That of other matrices with the same A, or with its samples `index`."""
        twin = copy.copy(self)
        twin.matrices, twin.products = matrices, self.products if index is None else take(self.products, index)
        return twin

    def _list_products(self, room: int, most: float) -> None:
        """Those of two entries of A and one of W that the lower triangle sums, for the sparse spans."""
        (rows, columns, values), P, n = self.matrices.A, self.matrices.P, self.matrices.size
        groups, within, offsets, counts = [], [], [], [0, 0]
        for span in self.spans:
            local = torch.arange(span.stop - span.start, device=rows.device)
            groups.append(local // span.block + counts[0])
            within.append(local % span.block)
            offsets.append(local * span.block + counts[1])
            counts = [counts[0] + len(local) // span.block, counts[1] + len(local) * span.block]
        group_of, offset = torch.cat(groups), torch.cat(offsets)
        group = group_of[rows]
        sizes = torch.bincount(group, minlength=counts[0])
        firsts = sizes.cumsum(0) - sizes
        if self.apart is not None:
            sizes = sizes.index_fill(0, group_of[self.apart], 0)
        by_span = sizes.square().split([(span.stop - span.start) // span.block for span in self.spans])
        self.dense_spans, self.work, partners = [], 0, sizes[group]
        for i, count in enumerate(torch.stack([part.sum() for part in by_span]).tolist()):
            span = self.spans[i]
            cost = (span.stop - span.start) * n * (n + span.block)
            if cost < INDEXED * count / 2:
                self.dense_spans.append(i)
                partners = partners.masked_fill((rows >= span.start) & (rows < span.stop), 0)
            self.work += min(cost, INDEXED * count // 2)
        if self.work > most or partners.sum() > min(room, _MOST_PRODUCTS):
            raise TooLarge
        left, right = ranges(firsts[group], partners)
        kept = (columns[left] >= columns[right]).nonzero()[:, 0]
        left, right = left[kept], right[kept]
        self.products = values.index_select(1, left) * values.index_select(1, right)
        self.sources = offset[rows[left]] + torch.cat(within)[rows[right]]
        self.lower_P = (P.rows >= P.columns).nonzero()[:, 0]
        self.size = size = n + (0 if self.apart is None else len(self.apart))
        places = (P.rows * size + P.columns)[self.lower_P]
        targets = [columns[left] * size + columns[right], places, torch.arange(size, device=rows.device) * (size + 1)]
        if self.apart is not None:
            # The entries of the rows apart, which of those rows each is in, and the rows' places in W.
            own = torch.isin(rows, self.apart).nonzero()[:, 0]
            self.border = own, torch.searchsorted(self.apart, rows[own]), offset[self.apart]
            targets.append((n + self.border[1]) * size + columns[own])
        self.targets = torch.cat(targets)

    def _analysed(self, batch: int, most: float) -> _Sparsity | None:
        n, size = self.matrices.size, self.size
        worthwhile = self.targets.is_cpu and batch * n * n >= _KERNEL_ENTRIES
        if self.dense_spans or not worthwhile or (ldl := optional("torch_admm.kernels.ldl")) is None:
            return None
        places, index = self.targets.unique(return_inverse=True)
        if 4 * len(places) > n * n:
            return None
        pattern = ldl.analyse(places // size, places % size, size, min(n**3 / INDEXED, most / 2))
        first = len(self.sources) + len(self.lower_P)
        return None if pattern is None else _Sparsity(pattern, index, len(places), index[first : first + n])

    def factor(self, weights: Weights, sigma: Tensor, jitter: Tensor | None = None) -> Linear:
        """The solve. It gives NaN for a sample whose matrix is not definite.

        Args:
            jitter: The share by which to raise the diagonal, `(B, 1)`, so that rounding leaves it definite.
        """
        (batch, n), blocks = sigma.shape, torch.cat(weights, 1)
        products = blocks.index_select(1, self.sources) * self.products
        own = self.matrices.P.values.index_select(1, self.lower_P).expand(batch, -1)
        values = torch.cat([products, own, sigma], 1)
        if self.apart is not None:
            return self._bordered(weights, sigma, values, blocks, jitter)
        if self.sparse is not None:
            return self._sparse_solve(values, 0, jitter)
        matrix = added(values, self.targets, n * n).view(batch, n, n)
        for i in self.dense_spans:
            span, k = self.spans[i], self.spans[i].block
            rows = self.matrices.dense_A[:, span.start : span.stop]
            if k == 1:
                scaled = weights[i][:, :, None] * rows
            else:
                scaled = (weights[i].view(batch, -1, k, k) @ rows.unflatten(1, (-1, k))).flatten(1, 2)
            matrix.baddbmm_(rows.mT.expand(batch, -1, -1), scaled)
        if jitter is not None:
            diagonal(matrix).mul_(1 + jitter)
        factor, info = torch.linalg.cholesky_ex(matrix)
        definite = (info == 0)[:, None]
        return lambda rhs: cholesky_solve(factor, rhs).where(definite, torch.nan)

    def _sparse_solve(self, values: Tensor, negative_pivots: Tensor | int, jitter: Tensor | None) -> Linear:
        assert self.sparse is not None
        entries = added(values, self.sparse.places, self.sparse.count)
        if jitter is not None:
            entries[:, self.sparse.diagonal] *= 1 + jitter
        factors = self.sparse.pattern.factor(entries)
        definite = (factors.negative_pivots == negative_pivots)[:, None]
        return lambda rhs: factors.solve(rhs).where(definite, torch.nan)

    def _bordered(
        self, weights: Weights, sigma: Tensor, values: Tensor, blocks: Tensor, jitter: Tensor | None
    ) -> Linear:
        """By the factors of [H Cᵀ; C −S], where C is √|W| times the rows apart, and S the signs of their W."""
        matrices, (own, row, places), n = self.matrices, self.border, sigma.shape[1]
        w = blocks.index_select(1, places)
        border = w.abs().sqrt().index_select(1, row) * matrices.A.values.index_select(1, own)
        values = torch.cat([values, torch.where(w < 0, 1.0, -1.0), border], 1)
        whole = self._sparse_solve(values, (w >= 0).sum(1), jitter)

        def solve(rhs: Tensor) -> Tensor:
            x, rest = torch.zeros_like(rhs), rhs
            # Pivots as small as σ cost digits in the stiff directions.
            for left in range(_REFINEMENTS, -1, -1):
                x = x + whole(torch.nn.functional.pad(rest, (0, self.size - n)))[:, :n]
                if left:
                    of_rows = matrices.transposed_times(weighted(self.spans, weights, matrices.times(x)))
                    rest = rhs - matrices.hessian_times(x) - sigma * x - of_rows
            return x

        return solve


def _long_rows(matrices: Matrices, spans: Sequence[Span]) -> Tensor | None:
    """Those to keep apart, if that may leave a matrix that is cheaper to factor than the dense one."""
    n, rows = matrices.size, matrices.A.rows
    if n < _MANY or not rows.is_cpu:
        return None
    lengths = torch.bincount(rows, minlength=matrices.height)
    alone = torch.cat([lengths.new_full((span.stop - span.start,), span.block == 1) for span in spans])
    long = (lengths * alone >= _LONG).nonzero()[:, 0]
    count = int(lengths[long].sum())
    return long if 0 < len(long) < n and INDEXED * count**2 < 2 * n**4 else None
