"""Solves with the Newton matrix P + diag(σ) + AᵀWA, for a block-diagonal W: sparsely where that pays, or densely."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.linalg import cholesky_solve
from torch_admm._core.tensors import take
from torch_admm.engine.linearised import Linear
from torch_admm.operators._sparse_algebra import TooLarge, added, ranges
from torch_admm.solvers.newton.algebra import INDEXED, Matrices
from torch_admm.solvers.newton.pieces import Piece

# For each piece, its blocks of W, flattened.
Weights = list[Tensor]

# From this many entries of the batch's matrices on, the sparse kernel is worth loading Numba for.
_KERNEL_ENTRIES = 2**14
_MOST_PRODUCTS = 2**24
# A row is long from this many entries on, and matters from this many unknowns on.
_LONG, _MANY = 24, 256
_REFINEMENTS = 2


def weighted(pieces: Sequence[Piece], weights: Weights, v: Tensor) -> Tensor:
    """W·v."""
    parts = []
    for piece, w in zip(pieces, weights, strict=True):
        own, k = piece.own(v), piece.block
        parts.append(w * own if k == 1 else (own.reshape(-1, 1, k) @ w.reshape(-1, k, k)).view_as(own))
    return torch.cat(parts, 1)


class NormalMatrix:
    """What the matrix's factors take that does not depend on W and σ.

    It raises `TooLarge` if a sample's factors would hold over `room` numbers, or take over `most` work.

    One sum over all unknowns would fill the matrix. So each of the rows `apart` gets an unknown of its own, which
    leaves a sparse, quasi-definite matrix.

    Attributes:
        work: What one sample's factorisation costs.
    """

    def __init__(self, algebra: Matrices, room: int, most: float, apart: Tensor | None = None) -> None:
        self.algebra, self.apart, n, height = algebra, apart, algebra.form.size, algebra.form.height
        self._plan(algebra, room, most)
        self.sparse = self._analysed(algebra, most)
        if self.sparse is None and apart is not None:
            raise TooLarge
        self.kind = "dense" if self.sparse is None else "sparse"
        self.work += n**3 // 3 + INDEXED * n * n if self.sparse is None else 2 * self.sparse[0].work
        held = n * (n + height * bool(self.dense_pieces)) if self.sparse is None else self.sparse[0].nonzeros
        if held > room or self.work > most:
            raise TooLarge
        self.dense_a = algebra.dense() if self.dense_pieces else None

    @staticmethod
    def of(algebra: Matrices, room: int, most: float) -> "NormalMatrix | None":
        long = _long_rows(algebra)
        for apart in (None,) if long is None else (long, None):
            try:
                return NormalMatrix(algebra, room, most, apart)
            except TooLarge:
                continue
        return None

    def select(self, index: Tensor) -> Self:
        """That of the samples `index`."""
        twin = copy.copy(self)
        twin.algebra, (twin.products, twin.dense_a) = (
            self.algebra.select(index),
            take((self.products, self.dense_a), index),
        )
        return twin

    def without_cost(self) -> Self:
        twin = copy.copy(self)
        twin.algebra = self.algebra.without_cost()
        return twin

    def _plan(self, algebra: Matrices, room: int, most: float) -> None:
        """Lists the products of two entries of A and one of W that the lower triangle sums, for the sparse pieces."""
        pieces, n, device = algebra.form.pieces, algebra.form.size, algebra.rows.device
        groups, within, offsets, counts = [], [], [], [0, 0]
        for piece in pieces:
            local = torch.arange(piece.stop - piece.start, device=device)
            groups.append(local // piece.block + counts[0])
            within.append(local % piece.block)
            offsets.append(local * piece.block + counts[1])
            counts = [counts[0] + len(local) // piece.block, counts[1] + len(local) * piece.block]
        rows, columns, group_of, offset = algebra.rows, algebra.columns, torch.cat(groups), torch.cat(offsets)
        group = group_of[rows]
        sizes = torch.bincount(group, minlength=counts[0])
        firsts = sizes.cumsum(0) - sizes
        if self.apart is not None:
            sizes = sizes.index_fill(0, group_of[self.apart], 0)
        pairs = torch.stack(
            [part.sum() for part in sizes.square().split([(p.stop - p.start) // p.block for p in pieces])]
        )
        self.dense_pieces, self.work, partners = [], 0, sizes[group]
        for i, (piece, count) in enumerate(zip(pieces, pairs.tolist(), strict=True)):
            cost = (piece.stop - piece.start) * n * (n + piece.block)
            if cost < INDEXED * count / 2:
                self.dense_pieces.append(i)
                partners = partners.masked_fill((rows >= piece.start) & (rows < piece.stop), 0)
            self.work += min(cost, INDEXED * count // 2)
        if self.work > most or partners.sum() > min(room, _MOST_PRODUCTS):
            raise TooLarge
        left, right = ranges(firsts[group], partners)
        kept = (columns[left] >= columns[right]).nonzero()[:, 0]
        left, right = left[kept], right[kept]
        self.products = algebra.a.index_select(1, left) * algebra.a.index_select(1, right)
        self.sources = offset[rows[left]] + torch.cat(within)[rows[right]]
        self.lower_p = (algebra.p_rows >= algebra.p_columns).nonzero()[:, 0]
        self.size = size = n + (0 if self.apart is None else len(self.apart))
        places = (algebra.p_rows * size + algebra.p_columns)[self.lower_p]
        targets = [columns[left] * size + columns[right], places, torch.arange(size, device=device) * (size + 1)]
        if self.apart is not None:
            # The entries of the rows apart, which of those rows each is in, and the rows' places in W.
            own = torch.isin(rows, self.apart).nonzero()[:, 0]
            self.border = own, torch.searchsorted(self.apart, rows[own]), offset[self.apart]
            targets.append((n + self.border[1]) * size + columns[own])
        self.targets = torch.cat(targets)

    def _analysed(self, algebra: Matrices, most: float) -> tuple[Any, Tensor, int] | None:
        """The kernel's analysis of the pattern, each target's place in that, and how many places there are."""
        n, size = algebra.form.size, self.size
        worthwhile = algebra.a.is_cpu and algebra.form.problem.batch * n * n >= _KERNEL_ENTRIES
        if self.dense_pieces or not worthwhile or (ldl := optional("torch_admm._core.ldl")) is None:
            return None
        places, index = self.targets.unique(return_inverse=True)
        if 4 * len(places) > n * n:
            return None
        pattern = ldl.analyse(places // size, places % size, size, min(n**3 / INDEXED, most / 2))
        return None if pattern is None else (pattern, index, len(places))

    def factor(self, weights: Weights, sigma: Tensor) -> Linear:
        """The solve. It gives NaN for a sample whose matrix is not definite."""
        algebra, (batch, n), blocks = self.algebra, sigma.shape, torch.cat(weights, 1)
        products = blocks.index_select(1, self.sources) * self.products
        values = torch.cat([products, algebra.p.index_select(1, self.lower_p).expand(batch, -1), sigma], 1)
        if self.apart is not None:
            return self._bordered(weights, sigma, values, blocks)
        if self.sparse is not None:
            return self._sparse_solve(values, 0)
        matrix = added(values, self.targets, n * n).view(batch, n, n)
        for i in self.dense_pieces:
            piece, k = algebra.form.pieces[i], algebra.form.pieces[i].block
            assert self.dense_a is not None
            own = self.dense_a[:, piece.start : piece.stop]
            if k == 1:
                pushed = weights[i][:, :, None] * own
            else:
                pushed = (weights[i].view(batch, -1, k, k) @ own.unflatten(1, (-1, k))).flatten(1, 2)
            matrix.baddbmm_(own.mT.expand(batch, -1, -1), pushed)
        factor, info = torch.linalg.cholesky_ex(matrix)
        definite = (info == 0)[:, None]
        return lambda rhs: cholesky_solve(factor, rhs).where(definite, torch.nan)

    def _sparse_solve(self, values: Tensor, negative_pivots: Tensor | int) -> Linear:
        assert self.sparse is not None
        pattern, places, count = self.sparse
        factors = pattern.factor(added(values, places, count))
        definite = (factors.negative_pivots == negative_pivots)[:, None]
        return lambda rhs: factors.solve(rhs).where(definite, torch.nan)

    def _bordered(self, weights: Weights, sigma: Tensor, values: Tensor, blocks: Tensor) -> Linear:
        """By the factors of [H Cᵀ; C −S], where C is √|W| times the rows apart, and S the signs of their W."""
        algebra, (own, row, places), n = self.algebra, self.border, sigma.shape[1]
        w = blocks.index_select(1, places)
        border = w.abs().sqrt().index_select(1, row) * algebra.a.index_select(1, own)
        whole = self._sparse_solve(torch.cat([values, torch.where(w < 0, 1.0, -1.0), border], 1), (w >= 0).sum(1))

        def solve(rhs: Tensor) -> Tensor:
            x, rest = torch.zeros_like(rhs), rhs
            # Pivots as small as σ cost digits in the stiff directions.
            for left in range(_REFINEMENTS, -1, -1):
                x = x + whole(torch.nn.functional.pad(rest, (0, self.size - n)))[:, :n]
                if left:
                    pushed = algebra.transposed_times(weighted(algebra.form.pieces, weights, algebra.times(x)))
                    rest = rhs - algebra.hessian_times(x) - sigma * x - pushed
            return x

        return solve


def _long_rows(algebra: Matrices) -> Tensor | None:
    """Those to keep apart, if that may leave a matrix that is cheaper to factor than the dense one."""
    form, n = algebra.form, algebra.form.size
    if n < _MANY or not algebra.a.is_cpu:
        return None
    lengths = torch.bincount(algebra.rows, minlength=form.height)
    alone = torch.cat([lengths.new_full((piece.stop - piece.start,), piece.block == 1) for piece in form.pieces])
    long = (lengths * alone >= _LONG).nonzero()[:, 0]
    count = int(lengths[long].sum())
    return long if 0 < len(long) < n and INDEXED * count**2 < 2 * n**4 else None
