"""The active-set method in batched torch, on the multipliers of the inequalities.

With P = LLᵀ, and with the equalities eliminated, the rows' values are z₀ − G·y for one Gram matrix G. `sides` finds the
active rows from that, and the solution on them is then refined.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download, queued
from torch_admm._core.replay import replayed
from torch_admm._core.tensors import choose, tree_map
from torch_admm.linalg.dense import diagonal, finite_part, largest, times, transposed_times
from torch_admm.linalg.whitening import Whitening
from torch_admm.solvers.quadratic.sides import Active, Guess, Rows, ridged, sides

_REFINEMENTS = 10
# A size counts as at least this share of the terms that cancel in it.
_SHARE = 7e-4


class Factors(NamedTuple):
    """What depends on P and A alone. Each row is scaled to a length of 1 in the metric of P⁻¹.

    Attributes:
        definite: Whether P is safely so.
        P: Its symmetric part, and `whitening` its factor.
        order: The rows, with those that are equalities in every sample first, and `places` its inverse. With no such
            rows they are None.
        column, row: The units of the variables and of the rows. `scale` has the latter in that order.
        rows: What is left of the other rows of AL⁻ᵀ once the `equalities` are eliminated.
    """

    definite: Tensor
    P: Tensor
    whitening: Whitening
    order: Tensor | None
    places: Tensor | None
    column: Tensor
    row: Tensor
    scale: Tensor
    equalities: "_Equalities | None"
    rows: Tensor
    gram: Tensor


class _Equalities(NamedTuple):
    """Their part of AL⁻ᵀ, the factor of its Gram matrix, and the other rows' part along them."""

    rows: Tensor
    factor: Whitening
    coupling: Tensor


def sort_rows(l: Tensor, u: Tensor) -> Tensor:
    """Which rows are equalities in every sample."""
    return (l >= u).all(0)


def factorise(P: Tensor, A: Tensor, equal: Tensor, least_pivot: float) -> Factors:
    return replayed(P, _factorised, P, A, equal, int(download(equal).sum()), least_pivot)


def _factorised(P: Tensor, A: Tensor, equal: Tensor, count: int, least_pivot: float) -> Factors:
    whitening = Whitening.of(P := torch.lerp(P, P.mT, 0.5))
    definite = (whitening.pivots() > least_pivot * diagonal(P)).all(1)
    order = equal.sort(descending=True, stable=True).indices if count else None
    rows = whitening.of_rows(A if order is None else A.index_select(1, order))
    row = scale = torch.linalg.vector_norm(rows, dim=2).reciprocal().nan_to_num(1.0, 1.0)
    rows, places, equalities = (rows * scale[..., None]).contiguous(), None, None
    if order is not None:
        (own, rows), places = rows.split([count, len(order) - count], 1), order.argsort()
        factor, row = ridged(own @ own.mT), scale.index_select(1, places)
        equalities = _Equalities(own, factor, factor.of_rows(rows @ own.mT, whole=True))
        rows = torch.baddbmm(rows, equalities.coupling, own, alpha=-1)
    column = diagonal(P).sqrt()
    return Factors(definite, P, whitening, order, places, column, row, scale, equalities, rows, rows @ rows.mT)


class _Program(NamedTuple):
    q: Tensor
    A: Tensor
    l: Tensor
    u: Tensor


def _sorted(factors: Factors, values: Tensor) -> tuple[Tensor, Tensor]:
    """The scaled values of the equalities, and those of the other rows."""
    values = (values if factors.order is None else values.index_select(1, factors.order)) * factors.scale
    count = values.shape[1] - factors.rows.shape[1]
    return values[:, :count], values[:, count:]


def _unsorted(factors: Factors, first: Tensor, rest: Tensor) -> Tensor:
    return rest if factors.places is None else torch.cat([first, rest], 1).index_select(1, factors.places)


def _unconstrained(factors: Factors, force: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened force, and the other rows' values where only the equalities hold."""
    values = times(factors.rows, free := factors.whitening.forward(force))
    return free, values if factors.equalities is None else values + times(factors.equalities.coupling, levels)


def _inequalities(factors: Factors, program: _Program) -> tuple[Tensor, ...]:
    (levels, low), (_, high) = (_sorted(factors, bound.expand(len(program.q), -1)) for bound in program[2:])
    return _unconstrained(factors, -program.q, levels)[1], low, high


class _Refined(NamedTuple):
    """The system on the active rows, the last pass's point with its products, and the best point so far.

    Attributes:
        held: The sides of all rows, in their own order.
        best: x, z, y and the residual.
        gaining: The samples for which another pass is worth while.
    """

    active: Active
    held: Tensor
    bound: Tensor
    x: Tensor
    y: Tensor
    image: Tensor
    stationarity: Tensor
    best: tuple[Tensor, ...] | None = None
    gaining: Tensor | None = None


def _first_pass(factors: Factors, program: _Program, side: Tensor, size: int) -> _Refined:
    held = _unsorted(factors, side.new_ones(len(side), program.l.shape[1] - side.shape[1]), side)
    bound, zero = finite_part(torch.where(held > 0, program.u, program.l)), torch.zeros_like(held)
    active = Active.of(factors.gram, side != 0, size)
    return _pass(factors, program, _Refined(active, held, bound, torch.zeros_like(program.q), zero, zero, program.q))


def _pass(factors: Factors, program: _Program, last: _Refined) -> _Refined:
    """Each solves for a correction, so the later ones remove the ridge's error and the rounding."""
    (q, A, l, u), held, (levels, rest) = program, last.held, _sorted(factors, last.bound - last.image)
    free, values = _unconstrained(factors, -last.stationarity, levels)
    dy, along = last.active.multipliers(values - rest), levels
    move = free - transposed_times(factors.rows, dy)
    if (equalities := factors.equalities) is not None:
        along = equalities.factor.solve(times(equalities.rows, free) - levels)
        move, along = move - transposed_times(equalities.rows, along), along - transposed_times(equalities.coupling, dy)
    x, y = last.x + factors.whitening.backward(move), torch.addcmul(last.y, _unsorted(factors, along, dy), factors.row)
    image, gradient, pushes = times(A, x), transposed_times(factors.P, x), y * ((y * held >= 0) | (l >= u))
    both = torch.stack([y, pushes], 1)
    stationarity, missed = ((gradient + q)[:, None] + both @ (A[0] if len(A) == 1 else A)).unbind(1)
    z, sound = last.bound.where(held != 0, image.clamp(l, u)), factors.definite & (l <= u).all(1)
    residual = _residual(factors, q, (x, z, y), image, gradient, missed).masked_fill(~sound, torch.inf)
    found, gaining = (x, z, pushes, residual), (residual > torch.finfo(q.dtype).eps ** 0.7) & (residual < torch.inf)
    if last.best is not None:
        gaining = gaining & (residual < last.best[3] / 2)
        found = tree_map(partial(choose, residual < last.best[3]), found, last.best)
    return last._replace(x=x, y=y, image=image, stationarity=stationarity, best=found, gaining=gaining)


def solve(
    q: Tensor, A: Tensor, l: Tensor, u: Tensor, y: Tensor | None, factors: Factors, limit: int
) -> tuple[Tensor, ...]:
    """x, z, y, the residuals and the step counts, from the multipliers `y`. A failure has a large residual.

    With a `limit` of 0, the rows whose bounds are equal are the active ones.
    """
    program, count = _Program(q, A, l, u), factors.rows.shape[1]
    if limit and count:
        rows = Rows(factors.gram, *replayed(q, _inequalities, factors, program))
        guess = sides(rows, None if y is None else _sorted(factors, y)[1], limit, rows.is_launch_bound)
    else:
        fixed = (l >= u).expand(len(q), -1)
        fixed = fixed if factors.order is None else fixed.index_select(1, factors.order[l.shape[1] - count :])
        ones = torch.ones_like(q[:, 0], dtype=torch.long)
        guess = Guess.of(-fixed.to(q.dtype), ones, ones)
    refined = replayed(q, _first_pass, factors, program, guess.side, guess.read(queued(q))[0])
    for _ in range(_REFINEMENTS - 1):
        assert refined.gaining is not None
        if not anywhere(refined.gaining):
            break
        refined = replayed(q, _pass, factors, program, refined)
    assert refined.best is not None
    return *refined.best, guess.tried


def _residual(
    factors: Factors, q: Tensor, point: tuple[Tensor, ...], image: Tensor, Px: Tensor, missed: Tensor
) -> Tensor:
    (x, z, y), column, row, tiny = point, factors.column, factors.row, torch.finfo(q.dtype).tiny
    length = largest(torch.cat([x * column, z * row, q * (_SHARE / column)], 1)).clamp(min=tiny)
    force = largest(torch.maximum(Px.abs(), q.abs()) / column).maximum(_SHARE * length)
    force = force.maximum((_SHARE * largest(y / row)).minimum(force / _SHARE))
    both = torch.cat([(image - z) * row / length, missed / (column * force)], 1)
    return largest(both)[:, 0].nan_to_num(torch.inf, torch.inf)
