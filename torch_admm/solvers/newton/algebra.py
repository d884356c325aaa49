"""Products with a standard form's matrices, and the units that equilibrate them."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.linalg import finite_part, times, transposed_times
from torch_admm._core.tensors import probe, take
from torch_admm.engine.linearised import Linear
from torch_admm.operators._entries import Limits, entries, gram_entries
from torch_admm.operators._sparse_algebra import Entries, added, joined
from torch_admm.solvers.common.equilibration import Squares, Units, equilibrate
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.pieces import Piece

# How many multiplications of a dense product take the time of one that goes through an index.
INDEXED = 12
_PASSES, _PROBES = 5, 8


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


class Matrices(MatrixFree):
    """Holds the entries of P and of A, the latter by rows. Raises `TooLarge` beyond the limits."""

    _per_sample = ("units", "a", "p", "dense_a", "dense_p")
    dense_a: Tensor | None = None
    dense_p: Tensor | None = None

    def __init__(self, form: StandardForm, limits: Limits) -> None:
        self.form, n = form, form.size
        firsts = [0]
        for x in form.variables:
            firsts.append(firsts[-1] + x.shape[1:].numel() * (1 + form.complex))
        parts, first = [], 0
        for output in form.outputs:
            operators = output.operators.items()
            parts += [entries(A, form.variables[i], limits).moved(first, firsts[i]) for i, A in operators]
            first += torch.Size(output.shape).numel() * (1 + form.complex)
        A = joined(parts)
        self.rows, order = form.row_of[A.rows].sort(stable=True)
        self.columns, self.a = A.columns[order], A.values.index_select(1, order)
        parts = [
            gram_entries(gram, form.variables[i], limits).moved(firsts[i], firsts[i]) for i, _, gram in form.quadratics
        ]
        self.p_rows, self.p_columns, self.p = (
            joined(parts) if parts else Entries(self.rows[:0], self.rows[:0], self.a[:1, :0])
        )
        if form.height * n <= (INDEXED if len(self.a) > 1 else 4 * INDEXED) * len(self.rows):
            self.dense_a = self.dense()
        if n * n <= INDEXED * len(self.p_rows):
            self.dense_p = self.dense_hessian()
        self.units = self._units()

    def dense(self) -> Tensor:
        """A, `(1 or B, rows, n)`."""
        if self.dense_a is not None:
            return self.dense_a
        height, n = self.form.height, self.form.size
        return added(self.a, self.rows * n + self.columns, height * n).unflatten(1, (height, n))

    def dense_hessian(self) -> Tensor:
        """P, `(1 or B, n, n)`."""
        if self.dense_p is not None:
            return self.dense_p
        n = self.form.size
        return added(self.p, self.p_rows * n + self.p_columns, n * n).unflatten(1, (n, n))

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
        tied = own._replace(times=lambda x: _tied(self.form.pieces, own.times(x)))
        return equilibrate(diagonal, tied, _PASSES, self._start(diagonal, tied))

    def _start(self, diagonal: Tensor, squares: Squares) -> Tensor | None:
        """Squared units from the rows of several entries. Tied rows of one hold their variables where they start."""
        form = self.form
        if all(piece.tied == 1 for piece in form.pieces):
            return None
        several = (added(self.a.square().sign(), self.rows, form.height) > 1).to(self.a.dtype)
        alone = (squares.general - several)[:, self.rows] * (self.a != 0)
        # Where one function holds all variables, they have one unit in any case.
        if not anywhere(alone) or any(piece.tied == form.size == alone[0].sum() for piece in form.pieces):
            return None
        logs = 2 * equilibrate(diagonal, squares._replace(general=several), _PASSES).column.log()
        known = (diagonal + squares.transposed_times(several) > 0).to(logs.dtype).expand_as(logs)

        def pooled(values: Tensor) -> Tensor:
            rows = _tied(form.pieces, added(alone * values[:, self.columns], self.rows, form.height))
            return added(alone * rows[:, self.rows], self.columns, form.size)

        count = pooled(known)
        return torch.where(count > 0, pooled(known * logs) / count, logs).exp()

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
