"""Factors P + diag(σ) + AᵀWA from its entries, for a block-diagonal W: sparsely where that pays, or densely."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.host import queued
from torch_admm._core.tensors import take, tree_map
from torch_admm.linalg.dense import (
    backward_solve,
    cholesky_of_upper,
    cholesky_solve,
    diagonal,
    forward_solve,
    times,
    transposed_times,
)
from torch_admm.linalg.frontal import Elimination
from torch_admm.linalg.layout import Layout, analysed
from torch_admm.linalg.levels import HOST, QUEUE, Prices
from torch_admm.linalg.matrices import Linear, Matrices
from torch_admm.linalg.sparse import added, picked
from torch_admm.linalg.terms import Rows

# For each span, its blocks of W, flattened.
Weights = list[Tensor]

# From this many entries of the batch's matrices on, the sparse kernel is worth loading Numba for.
_KERNEL_ENTRIES = 2**14
_REFINEMENTS = 2
# Up to this size, a CPU's batched product takes longer than a pass for each column.
_TINY_BLOCK = 6
# The factors of so many chunks are kept from one solve to the next.
_KEPT_CHUNKS = 4


class Span(Protocol):
    """The rows `start` to `stop` of A, on which W has diagonal blocks of one size."""

    @property
    def start(self) -> int: ...

    @property
    def stop(self) -> int: ...

    @property
    def block(self) -> int: ...


def block_product(blocks: Tensor, v: Tensor, size: int) -> Tensor:
    """The product with flattened symmetric blocks of one size."""
    return blocks * v if size == 1 else (v.reshape(-1, 1, size) @ blocks.reshape(-1, size, size)).view_as(v)


def weighted(spans: Sequence[Span], weights: Sequence[Tensor], v: Tensor) -> Tensor:
    """W·v."""
    parts = [block_product(w, v[:, s.start : s.stop], s.block) for s, w in zip(spans, weights, strict=True)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class _Coefficients(NamedTuple):
    """The arguments of `NormalMatrix.factor`."""

    weights: tuple[Tensor, ...]
    sigma: Tensor
    jitter: Tensor | None
    share: Tensor


class NormalMatrix:
    """What the matrix's factors take that does not depend on W and σ.

    One sum over all unknowns would fill the matrix. So such a row is kept apart, with an unknown of its own, which
    leaves a sparse, quasi-definite matrix.

    Attributes:
        work: What one sample's factorisation costs.
        chunk: How many samples are factored at once.
        products: For each term, all of it but its weight, `(terms, 1 or B)`.
        dense_rows: The blocks of A for the dense products, each `(1 or B, rows, columns)`.
    """

    products: Tensor | None = None
    dense_rows: tuple[Tensor, ...] = ()
    dense_P: Tensor | None = None

    def __init__(self, matrices: Matrices, spans: Sequence[Span], layout: Layout, work: int, chunk: int) -> None:
        self.spans, self.layout, self.work, self.chunk = tuple(spans), layout, work, chunk
        self._take_values(matrices)

    @staticmethod
    def of(matrices: Matrices, spans: Sequence[Span], batch: int, room: int, most: float) -> "NormalMatrix | None":
        """None if one sample's factors would hold over `room` numbers, or take over `most` work."""
        A, n = matrices.A, matrices.size
        compiled = not queued(A.values) and batch * n * n >= _KERNEL_ENTRIES
        kernel = optional("torch_admm.kernels.ldl") if compiled else None
        prices = Prices(QUEUE if queued(A.values) else HOST, 1 << (batch - 1).bit_length())
        rows = tuple(Rows(span.start, span.stop, span.block) for span in spans)
        best = analysed(matrices.sparsity, rows, prices, kernel).best(room, most)
        return None if best is None else NormalMatrix(matrices, spans, best.layout, best.work, room // best.held)

    @property
    def kind(self) -> str:
        method = self.layout.method
        return "dense" if isinstance(method, Elimination) and not method.levels else "sparse"

    def on(self, matrices: Matrices, index: Tensor | None = None) -> Self:
        """That of other matrices with the same patterns. If they are its own samples, `index` says which."""
        twin = copy.copy(self)
        if index is None or self.products is None:
            twin._take_values(matrices)
        else:
            twin.matrices, (twin.dense_rows, twin.dense_P) = matrices, take((self.dense_rows, self.dense_P), index)
            twin.products = self.products if self.products.shape[1] == 1 else self.products.index_select(1, index)
        return twin

    def _take_values(self, matrices: Matrices) -> None:
        layout, A, P = self.layout, matrices.A.values, matrices.P.values
        self.matrices, self.products = matrices, None
        if max(len(A), len(P)) > self.chunk:
            return
        own = P[:1] if layout.has_dense_P else P
        values = _stacked([A, own, A.new_ones(1, 1)], max(len(A), len(own)))
        self.products = values.index_select(0, layout.left).mul_(values.index_select(0, layout.right))
        width = layout.dense_columns[1] - layout.dense_columns[0]
        self.dense_rows = tuple(
            added(picked(A, entries), places, (stop - start) * width).view(len(A), -1, width)
            for _, (start, stop, _), entries, places in layout.dense_rows
        )
        self.dense_P = matrices.dense_P if layout.has_dense_P else None

    def factor(
        self, weights: Weights, sigma: Tensor, jitter: Tensor | None = None, share: Tensor | None = None
    ) -> Linear:
        """The solve. It gives NaN for a sample whose matrix is not definite.

        Args:
            jitter: The share by which to raise the diagonal, `(B, 1)`, so that rounding leaves it definite.
            share: What P is multiplied by, `(B, 1)`.
        """
        share = sigma.new_ones(1, 1) if share is None else share
        return self._of(_Coefficients(tuple(w.detach() for w in weights), sigma.detach(), jitter, share))

    def _of(self, given: _Coefficients) -> Linear:
        batch, apart = len(given.sigma), self.layout.apart
        if batch > self.chunk:
            return self._in_chunks(given)
        if apart is None:
            return self._factor(given, (), None)
        w = picked(torch.cat([own.expand(batch, -1) for own in given.weights], 1), apart.weights)
        root, sign = w.abs().sqrt(), torch.ones_like(w).masked_fill_(w < 0, -1)
        return partial(self._refined, self._factor(given, (root, -sign), w >= 0), given, root, sign)

    def _factor(self, given: _Coefficients, border: tuple[Tensor, ...], positive: Tensor | None) -> Linear:
        """With rows apart, the matrix is [H Cᵀ; C −S], where C is √|w| times them, and S has the signs of their w."""
        method, parts = self.layout.method, (*given.weights, given.sigma, given.share, *border)
        entries = self.layout.entries(_stacked(parts, len(given.sigma)), self.products)
        growth = None if given.jitter is None else 1 + given.jitter
        if growth is not None and self.kind == "sparse":
            entries[: self.matrices.size].mul_(growth.T)
        if isinstance(method, Elimination):
            return method.factor(entries, partial(self._factor_root, method, given, positive, growth))
        factors = method.factor(entries.T)
        definite = (factors.negative_pivots == (0 if positive is None else positive.sum(1)))[:, None]
        return lambda rhs: factors.solve(rhs).where(definite, torch.nan)

    def _factor_root(
        self, method: Elimination, given: _Coefficients, positive: Tensor | None, growth: Tensor | None, entries: Tensor
    ) -> Linear:
        """Only the upper triangle counts, which is the lower one to LAPACK."""
        batch, size, (first, stop) = entries.shape[1], method.root_size, self.layout.dense_columns
        if self.dense_P is None:
            matrix = entries.new_zeros(batch, size, size)
        else:
            matrix = torch.mul(
                self.dense_P, given.share.expand(batch, 1)[..., None], out=entries.new_empty(batch, size, size)
            )
        matrix.view(batch, -1).scatter_add_(1, method.places.expand(batch, -1), entries.T)
        for (i, (start, end, k), *_), rows in zip(self.layout.dense_rows, self.dense_rows, strict=True):
            w = given.weights[i][:, (start - self.spans[i].start) * k : (end - self.spans[i].start) * k].expand(
                batch, -1
            )
            matrix[:, first:stop, first:stop].baddbmm_(rows.mT.expand(batch, -1, -1), _weighted_rows(w, rows, k))
        if growth is not None:
            diagonal(matrix).mul_(growth)
        if positive is None:
            return _definite(matrix)
        own, border = size - positive.shape[1], matrix[:, -positive.shape[1] :, -positive.shape[1] :]
        return _saddle(matrix[:, :own, :own], matrix[:, :own, own:], border, partial(_signed, positive))

    def _refined(self, whole: Linear, given: _Coefficients, root: Tensor, sign: Tensor, rhs: Tensor) -> Tensor:
        """Small pivots cost digits. The residual is that of the bordered system, where no large w magnifies it."""
        assert self.layout.apart is not None
        matrices, rows, n = self.matrices, self.layout.apart.rows.expand_as(root), self.matrices.size
        solution = whole(torch.nn.functional.pad(rhs, (0, root.shape[1])))
        for _ in range(_REFINEMENTS):
            x, t = solution[:, :n], solution[:, n:]
            forces = weighted(self.spans, given.weights, image := matrices.times(x)).scatter_(1, rows, root * t)
            rest = (rhs - matrices.transposed_times(forces)).addcmul_(given.sigma, x, value=-1)
            rest.addcmul_(given.share, matrices.hessian_times(x), value=-1)
            solution = solution + whole(torch.cat([rest, sign * t - root * image.gather(1, rows)], 1))
        return solution[:, :n].contiguous()

    def _in_chunks(self, given: _Coefficients) -> Linear:
        """Those for which there is no room are factored again at each solve."""

        def factor(first: int) -> Linear:
            def own(t: Tensor) -> Tensor:
                return t if len(t) == 1 else t[first : first + self.chunk]

            P, A = self.matrices.P.values, self.matrices.A.values
            normal = self if len(P) == len(A) == 1 else self.on(self.matrices.with_values(own(P), own(A)))
            return normal._of(tree_map(own, given))

        firsts = range(0, len(given.sigma), self.chunk)
        kept = {first: factor(first) for first in firsts[:_KEPT_CHUNKS]}
        return lambda rhs: torch.cat([(kept.get(i) or factor(i))(rhs[i : i + self.chunk]) for i in firsts])


def _weighted_rows(w: Tensor, rows: Tensor, size: int) -> Tensor:
    """W times a matrix, for blocks of one size."""
    blocks, rows = w.reshape(len(w), -1, size, size), rows.unflatten(1, (-1, size))
    if size > (1 if queued(w) else _TINY_BLOCK):
        return (blocks @ rows).flatten(1, 2)
    total = blocks[..., :1] * rows[:, :, :1]
    for j in range(1, size):
        total.addcmul_(blocks[..., j : j + 1], rows[:, :, j : j + 1])
    return total.flatten(1, 2)


def _stacked(parts: Sequence[Tensor], batch: int) -> Tensor:
    """Parts of shape `(1 or B, n)`, one below the other, with the samples along the last axis."""
    return torch.cat([part.T.expand(-1, batch) for part in parts])


def _definite(upper: Tensor) -> Linear:
    return partial(cholesky_solve, cholesky_of_upper(upper))


def _saddle(first: Tensor, coupling: Tensor, second: Tensor, factor_rest: Callable[[Tensor], Linear]) -> Linear:
    """The solve with [first, coupling; couplingᵀ, second], given a way to factor minus the Schur complement."""
    factor = cholesky_of_upper(first)
    side = torch.linalg.solve_triangular(factor, coupling, upper=False)
    rest = factor_rest(torch.baddbmm(second, side.mT, side, beta=-1))

    def solve(rhs: Tensor) -> Tensor:
        upper = forward_solve(factor, rhs[:, : first.shape[1]])
        lower = rest(transposed_times(side, upper) - rhs[:, first.shape[1] :])
        return torch.cat([backward_solve(factor, upper - times(side, lower)), lower], 1)

    return solve


def _signed(positive: Tensor, upper: Tensor) -> Linear:
    """The solve with a matrix that is quasi-definite, with its `positive` rows in other places for each sample."""
    matrix, masks = upper.triu() + upper.triu(1).mT, torch.cat([positive, ~positive], 1).to(upper.dtype)
    doubled, size = matrix.repeat(1, 2, 2) * masks[:, None] * masks[:, :, None], positive.shape[1]
    first, second = doubled[:, :size, :size], doubled[:, size:, size:]
    diagonal(first).add_(masks[:, size:])
    diagonal(second).sub_(masks[:, :size])
    solve = _saddle(first, doubled[:, :size, size:], second, _definite)
    return lambda rhs: solve(rhs.repeat(1, 2) * masks).unflatten(1, (2, size)).sum(1)
