"""Products with a standard form's matrices, and solves with P + diag(σ) + AᵀWA for a block-diagonal W."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.linalg import cholesky_solve, finite_part, times, transposed_times
from torch_admm._core.tensors import probe, take
from torch_admm.operators._entries import Entries, TooLarge, entries, gram_entries, gram_probes, joined, probes
from torch_admm.solvers.common.equilibration import Squares, Units, equilibrate
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.pieces import Piece

Linear = Callable[[Tensor], Tensor]
# For each piece, its blocks of W, flattened.
Weights = list[Tensor]

# How many multiplications of a dense product take the time of one that goes through an index.
_INDEXED = 12
# From this many entries of the batch's matrices on, the sparse kernel is worth loading Numba for.
_KERNEL_ENTRIES = 2**14
_MOST_PRODUCTS, _PASSES = 2**24, 5
_PROBES = 8


def weighted(pieces: Sequence[Piece], weights: Weights, v: Tensor) -> Tensor:
    """W·v."""
    parts = []
    for piece, w in zip(pieces, weights, strict=True):
        own, k = piece.own(v), piece.block
        parts.append(w * own if k == 1 else (own.reshape(-1, 1, k) @ w.reshape(-1, k, k)).view_as(own))
    return torch.cat(parts, 1)


def _tied(pieces: Sequence[Piece], values: Tensor) -> Tensor:
    """The values, with their mean over the rows that must share a penalty."""
    if all(piece.tied == 1 for piece in pieces):
        return values
    groups = [piece.own(values).unflatten(1, (-1, piece.tied)) for piece in pieces]
    return torch.cat([group.mean(2, keepdim=True).expand_as(group).flatten(1) for group in groups], 1)


class MatrixFree:
    """Uses the operators themselves, which is enough for a certificate."""

    units: Units

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        zero = torch.zeros(form.problem.batch, form.size, dtype=form.dtype, device=form.problem.device)
        curvature = self._mean_square(form.hessian_times, zero + 1).sqrt()
        # Probes are too rough to tell rows apart, so each piece has one unit, and so has x.
        squares = self._mean_square(form.times, zero + 1)
        rows = torch.cat([p.own(squares).mean(1, keepdim=True).expand(-1, p.stop - p.start) for p in form.pieces], 1)
        weight = curvature.mean(1, keepdim=True)
        weight = weight.where(weight > 0, 1)
        self.units = Units(weight.sqrt().expand_as(zero), (weight / rows).sqrt().nan_to_num(1, 1), curvature / weight)

    @staticmethod
    def _mean_square(product: Linear, weight: Tensor) -> Tensor:
        """An estimate of the product of the squared entries with `weight`."""
        root = (3 * weight).sqrt()
        return sum(product(root * probe(weight, k)).square() for k in range(_PROBES)) / _PROBES  # type: ignore[return-value]

    def squares(self) -> Squares:
        times, transposed = (partial(self._mean_square, product) for product in (self.times, self.transposed_times))
        return Squares(times, transposed, torch.ones_like(self.units.row))

    def times(self, x: Tensor) -> Tensor:
        return self.form.times(x)

    def transposed_times(self, y: Tensor) -> Tensor:
        return self.form.transposed_times(y)

    def hessian_times(self, x: Tensor) -> Tensor:
        return self.form.hessian_times(x)


def probing_cost(form: StandardForm) -> int:
    """How many numbers it takes to find the entries of a form's matrices."""
    operators = [(A, form.variables[i]) for output in form.outputs for i, A in output.operators.items()]
    inputs = [probes(A, x) for A, x in operators] + [
        gram_probes(q[1], form.variables[i]) for i, q in form.quadratics.items()
    ]
    return max(inputs) * max(form.height, form.size)


class Matrices(MatrixFree):
    """Holds the entries of P and A, and factorises: sparsely where the kernel is at hand and pays, or else densely."""

    _per_sample = ("units", "a", "p", "dense_a", "dense_p", "products")

    def __init__(self, form: StandardForm, room: int, most: int) -> None:
        self.form, n = form, form.size
        firsts = [0]
        for x in form.variables:
            firsts.append(firsts[-1] + x.shape[1:].numel() * (1 + form.complex))
        parts, first = [], 0
        for output in form.outputs:
            parts += [entries(A, form.variables[i], most).moved(first, firsts[i]) for i, A in output.operators.items()]
            first += torch.Size(output.shape).numel() * (1 + form.complex)
        A = joined(parts)
        self.rows, order = form.row_of[A.rows].sort(stable=True)
        self.columns, self.a = A.columns[order], A.values.index_select(1, order)
        parts = [
            gram_entries(gram, form.variables[i], most).moved(firsts[i], firsts[i])
            for i, (_, gram) in form.quadratics.items()
        ]
        self.p_rows, self.p_columns, self.p = (
            joined(parts) if parts else Entries(self.rows[:0], self.rows[:0], self.a[:1, :0])
        )
        self._plan(room)
        self.sparse = self._analysed()
        self.kind = "dense" if self.sparse is None else "sparse"
        self.work += n**3 // 3 + _INDEXED * n * n if self.sparse is None else 2 * self.sparse[0].work
        if (n * (n + form.height * bool(self.dense_pieces)) if self.sparse is None else self.sparse[0].nonzeros) > room:
            raise TooLarge
        dense = self.dense_pieces or form.height * n <= (_INDEXED if len(self.a) > 1 else 4 * _INDEXED) * len(self.rows)
        self.dense_a = (
            added(self.a, self.rows * n + self.columns, form.height * n).unflatten(1, (-1, n)) if dense else None
        )
        dense = n * n <= _INDEXED * len(self.p_rows)
        self.dense_p = added(self.p, self.p_rows * n + self.p_columns, n * n).unflatten(1, (n, n)) if dense else None
        self.units = self._units()

    @staticmethod
    def of(form: StandardForm, room: int, most: int) -> "Matrices | None":
        """Its matrices, unless a sample's factors would hold over `room` numbers, or a probed matrix over `most`."""
        try:
            return Matrices(form, room, most)
        except TooLarge:
            return None

    def without_cost(self) -> Self:
        """That of the problem of finding any point of the domains."""
        twin = copy.copy(self)
        twin.form, twin.units = self.form.without_cost(), self.units._replace(curvature=self.units.curvature * 0)
        twin.p, twin.dense_p = self.p * 0, None
        return twin

    def select(self, index: Tensor) -> Self:
        """That of the samples `index`."""
        twin, form = copy.copy(self), self.form.select(index)
        vars(twin).update({name: take(getattr(self, name), index) for name in self._per_sample}, form=form)
        return twin

    def snapped(self, x: Tensor, z: Tensor, y: Tensor) -> Tensor:
        """x with the exact values of z, where an active row is a multiple of one entry."""
        alone = torch.bincount(self.rows, minlength=self.form.height)[self.rows] == 1
        for piece in sorted(self.form.pieces, key=lambda piece: piece.function.indicator):
            own = (alone & (self.rows >= piece.start) & (self.rows < piece.stop)).nonzero()[:, 0]
            if not piece.smooth and len(own):
                rows, columns, a = self.rows[own], self.columns[own], self.a[:, own]
                x = x.index_copy(1, columns, torch.where((y[:, rows] != 0) & (a != 0), z[:, rows] / a, x[:, columns]))
        return x

    def _plan(self, room: int) -> None:
        """Lists the products of two entries of A and one of W that the lower triangle sums, for the sparse pieces."""
        pieces, n, device = self.form.pieces, self.form.size, self.rows.device
        groups, within, offsets, counts = [], [], [], [0, 0]
        for piece in pieces:
            local = torch.arange(piece.stop - piece.start, device=device)
            groups.append(local // piece.block + counts[0])
            within.append(local % piece.block)
            offsets.append(local * piece.block + counts[1])
            counts = [counts[0] + len(local) // piece.block, counts[1] + len(local) * piece.block]
        group = torch.cat(groups)[self.rows]
        sizes = torch.bincount(group, minlength=counts[0])
        pairs = torch.stack(
            [part.sum() for part in sizes.square().split([(p.stop - p.start) // p.block for p in pieces])]
        )
        self.dense_pieces, self.work, partners = [], 0, sizes[group]
        for i, (piece, count) in enumerate(zip(pieces, pairs.tolist(), strict=True)):
            cost = (piece.stop - piece.start) * n * (n + piece.block)
            if cost < _INDEXED * count / 2:
                self.dense_pieces.append(i)
                partners = partners.masked_fill((self.rows >= piece.start) & (self.rows < piece.stop), 0)
            self.work += min(cost, _INDEXED * count // 2)
        if partners.sum() > min(room, _MOST_PRODUCTS):
            raise TooLarge
        left = torch.repeat_interleave(partners)
        right = (
            torch.arange(len(left), device=device)
            + ((sizes.cumsum(0) - sizes)[group] - partners.cumsum(0) + partners)[left]
        )
        kept = (self.columns[left] >= self.columns[right]).nonzero()[:, 0]
        left, right = left[kept], right[kept]
        self.products = self.a.index_select(1, left) * self.a.index_select(1, right)
        self.sources = torch.cat(offsets)[self.rows[left]] + torch.cat(within)[self.rows[right]]
        self.lower_p = (self.p_rows >= self.p_columns).nonzero()[:, 0]
        diagonal = torch.arange(n, device=device) * (n + 1)
        places = (self.p_rows * n + self.p_columns)[self.lower_p]
        self.targets = torch.cat([self.columns[left] * n + self.columns[right], places, diagonal])

    def _analysed(self) -> tuple[Any, Tensor, int] | None:
        """The kernel's analysis of the pattern, each target's place in that, and how many places there are."""
        n = self.form.size
        worthwhile = self.a.is_cpu and self.form.problem.batch * n * n >= _KERNEL_ENTRIES
        if self.dense_pieces or not worthwhile or (ldl := optional("torch_admm._core.ldl")) is None:
            return None
        places, index = self.targets.unique(return_inverse=True)
        if 4 * len(places) > n * n:
            return None
        pattern = ldl.analyse(places // n, places % n, n)
        return (pattern, index, len(places)) if 12 * pattern.work < n**3 else None

    def squares(self) -> Squares:
        form, squares = self.form, self.a.square()
        # A row of one entry can be rescaled at will, unless it shares its penalty.
        tied = torch.cat([squares.new_full((piece.stop - piece.start,), piece.tied > 1) for piece in form.pieces])
        return Squares(
            lambda x: added(squares * x.index_select(1, self.columns), self.rows, form.height),
            lambda y: added(squares * finite_part(y).index_select(1, self.rows), self.columns, form.size),
            (added(squares.sign(), self.rows, form.height) + tied > 1).to(squares.dtype),
        )

    def _units(self) -> Units:
        diagonal, own = added(self.p * (self.p_rows == self.p_columns), self.p_rows, self.form.size), self.squares()
        return equilibrate(diagonal, own._replace(times=lambda x: _tied(self.form.pieces, own.times(x))), _PASSES)

    def times(self, x: Tensor) -> Tensor:
        if self.dense_a is not None:
            return times(self.dense_a, x)
        return added(self.a * x.index_select(1, self.columns), self.rows, self.form.height)

    def transposed_times(self, y: Tensor) -> Tensor:
        if self.dense_a is not None:
            return transposed_times(self.dense_a, y)
        return added(self.a * y.index_select(1, self.rows), self.columns, self.form.size)

    def hessian_times(self, x: Tensor) -> Tensor:
        if self.dense_p is not None:
            return transposed_times(self.dense_p, x)
        return added(self.p * x.index_select(1, self.p_columns), self.p_rows, self.form.size)

    def factor(self, weights: Weights, sigma: Tensor) -> Linear:
        """The solve with P + diag(σ) + AᵀWA. It gives NaN for a sample where that is not definite."""
        batch, n = sigma.shape
        products = torch.cat(weights, 1).index_select(1, self.sources) * self.products
        values = torch.cat([products, self.p.index_select(1, self.lower_p).expand(batch, -1), sigma], 1)
        if self.sparse is not None:
            pattern, places, count = self.sparse
            factors = pattern.factor(added(values, places, count))
            definite = (factors.negative_pivots == 0)[:, None]
            return lambda rhs: factors.solve(rhs).where(definite, torch.nan)
        matrix = added(values, self.targets, n * n).view(batch, n, n)
        for i in self.dense_pieces:
            piece, k = self.form.pieces[i], self.form.pieces[i].block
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


def added(values: Tensor, places: Tensor, size: int) -> Tensor:
    """Each sample's values, summed into `size` places."""
    return values.new_zeros(len(values), size).scatter_add_(1, places.expand_as(values), values)
