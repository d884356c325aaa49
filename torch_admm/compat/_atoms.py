"""Finds the atoms of the objective again that CVXPY has written as epigraphs, such as `abs` and `entr`.

The interior-point method meets them with no variable of their own and half to a seventh of the rows. An atom has a
variable t, and the cone program's rows v less their terms in t give its least value as `level`·v + f(`argument`·v).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm import functions as fn
from torch_admm.compat._cone_form import ConeForm


class Atoms(NamedTuple):
    """Some of one kind. Each array has a row for each of them.

    Attributes:
        function: f, from its weight. That is t's entry of P for a square, and otherwise `gain` times its price.
            None stands for squares of one variable each, which join a diagonal P. They come last.
        variables: t, and then any others that only it needs. Those have no price.
        rows: All that those appear in. The two maps have a factor for each of the first of them.
    """

    function: Callable[..., fn.Function] | None
    variables: ndarray
    rows: ndarray
    argument: ndarray
    level: ndarray
    gain: ndarray

    def only(self, kept: ndarray) -> "Atoms":
        return Atoms(self.function, *(array[kept] for array in self[1:]))


class _Program:
    """The pattern of [−A, b] by columns and by rows, with NaN for the entries that a parameter moves."""

    def __init__(self, form: ConeForm, constants: ndarray) -> None:
        (self.rows, self.columns), self.values, n, cones = form.A, constants, form.layout.n, form.layout.cones
        self.in_column, self.in_row = (
            np.bincount(self.columns, minlength=n + 1),
            np.bincount(self.rows, minlength=form.m),
        )
        self.firsts = self.in_column.cumsum() - self.in_column
        varying = np.bincount(self.columns, ~(np.abs(constants) > 0), n + 1)[:n] > 0
        self.in_P = np.bincount(np.concatenate(form.P), minlength=n)
        self.is_square = (self.in_P == 2) & np.isin(np.arange(n), form.P[0][np.equal(*form.P)])
        self.has_diagonal_P = np.equal(*form.P).all()
        self.variables_in_row = np.bincount(self.rows[: form.in_matrix], minlength=form.m)
        self.is_constant, self.b = ~varying, np.zeros(form.m)
        self.b[self.rows[form.in_matrix :]] = constants[form.in_matrix :]
        self.is_one = (self.in_row == 1) & (self.b == 1)
        places, start = np.arange(form.m), form.m - 3 * (cones.exponential + len(cones.power))
        self.is_equality = places < cones.zero
        self.is_inequality = ~self.is_equality & (places < cones.zero + cones.nonnegative)
        self.starts_exponential = np.isin(places, start + 3 * np.arange(cones.exponential))

    def with_entries(self, count: int, among: ndarray | None = None) -> tuple[ndarray, ndarray, ndarray]:
        """The variables with so many entries, all constant, and those entries' rows and values.

        They are `among` the masked ones, or else outside P.
        """
        among = self.in_P == 0 if among is None else among
        variables = np.flatnonzero(among & self.is_constant & (self.in_column[:-1] == count))[:, None]
        entries = self.firsts[variables] + np.arange(count)
        entries = np.take_along_axis(entries, self.rows[entries].argsort(1), 1)
        return variables, self.rows[entries], self.values[entries]


def _squares(program: _Program) -> Iterator[Atoms]:
    """a·t + v = 0, for a t that P squares."""
    t, rows, a = program.with_entries(1, program.is_square)
    found = Atoms(fn.SquaredL2, t, rows, -1 / a, -1 / a, 0 * a).only(program.is_equality[rows[:, 0]])
    single = (program.variables_in_row[found.rows[:, 0]] == 2) & program.has_diagonal_P
    yield from (found.only(~single), found.only(single)._replace(function=None))


def _kinks(program: _Program) -> Iterator[Atoms]:
    """Two bounds on one side of t. The larger of two numbers is their mean plus half of their distance."""
    t, rows, a = program.with_entries(2)
    found = Atoms(fn.L1, t, rows, [0.5, -0.5] / a, -0.5 / a, np.sign(a[:, :1]))
    yield found.only(program.is_inequality[rows].all(1) & (a.prod(1) > 0))


def _logarithms(program: _Program) -> Iterator[Atoms]:
    """a·t + v ≤ p·log(q/p), where q or p is 1."""
    t, rows, a = program.with_entries(1)
    kept = program.starts_exponential[rows[:, 0]]
    t, rows, a = t[kept], rows[kept], a[kept]
    for function, order in ((fn.Entropy, [0, 1, 2]), (fn.LogBarrier, [0, 2, 1])):
        found = Atoms(function, t, rows + order, np.tile([0.0, 1.0], a.shape), -1 / a, -1 / a)
        yield found.only(program.is_one[found.rows[:, 2]])


def _softplus(program: _Program) -> Iterator[Atoms]:
    """exp(v₁ − t) ≤ s₁ and exp(v₂ − t) ≤ s₂, where s₁ + s₂ ≤ 1."""
    t, rows, a = program.with_entries(2)
    is_share = program.is_inequality[rows[:, 0]] & (program.in_row[rows] == [3, 1]).all(1) & (a == [-1, 1]).all(1)
    is_share &= program.b[rows[:, 0]] == 1
    # For the last row of each cone, its s and the row of their sum.
    shares, sums = np.full((2, len(program.b)), -1)
    shares[rows[is_share, 1]], sums[rows[is_share, 1]] = t[is_share, 0], rows[is_share, 0]
    kept = program.starts_exponential[rows].all(1) & (a == -1).all(1)
    t, rows, ones = t[kept], rows[kept], np.ones((kept.sum(), 1))
    totals = sums[rows + 2]
    variables, all_rows = np.hstack([t, shares[rows + 2]]), np.hstack([rows, rows + 1, rows + 2, totals[:, :1]])
    found = Atoms(lambda weight: fn.Logistic(weight=weight), variables, all_rows, ones * [1, -1], ones, ones)
    yield found.only(program.is_one[rows + 1].all(1) & (totals[:, 0] >= 0) & np.equal(*totals.T))


def atoms_of(form: ConeForm) -> list[Atoms]:
    """Those whose variables and multipliers are no outputs of the layer, and that share no row."""
    if form.constants is None or form.priced is None or form.read is None:
        return []
    program, (variables, rows) = _Program(form, form.constants), form.read
    found = [own for find in (_kinks, _logarithms, _softplus, _squares) for own in find(program)]
    found = [own.only(~variables[own.variables].any(1) & ~rows[own.rows].any(1)) for own in found]
    found = [own.only(~form.priced[own.variables[:, 1:]].any(1)) for own in found]
    claims = np.bincount(np.concatenate([own.rows.ravel() for own in found]), minlength=form.m)
    found = [own.only((claims[own.rows] == 1).all(1)) for own in found]
    return [own for own in found if len(own.rows)] * (sum(own.variables.size for own in found) < form.layout.n)
