"""The active-set method in batched torch, on the multipliers of the inequalities.

With P = LLᵀ, and with the equalities eliminated, the rows' values are z₀ − G·y for one Gram matrix G. A few
Douglas-Rachford steps on that guess the active rows, and the primal-dual active-set method (Hintermüller, Ito and
Kunisch, 2002) corrects the guess. It factors only the active rows' part of G.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.linalg.dense import (
    backward_solve,
    cholesky,
    cholesky_solve,
    diagonal,
    finite_part,
    forward_solve,
    largest,
    subset,
    times,
    transposed_times,
)

# From a poor guess the corrections may cycle. They then get a better one, from this many steps.
_GUESSING_STEPS, _CORRECTIONS = (15, 60, 240), 8
_RELAXATION, _PENALTY = 1.6, 2.0
_REFINEMENTS = 10
# A size counts as at least this share of the terms that cancel in it.
_SHARE = 7e-4


class Factors(NamedTuple):
    """What depends on P and A alone. Each row is scaled to a length of 1 in the metric of P⁻¹.

    Attributes:
        definite: Whether P is safely so.
        whitening: L.
        order: The rows, with those that are equalities in every sample first.
        equalities: Their part of AL⁻ᵀ, and `of_equalities` the factor of its Gram matrix.
        coupling: The other rows' part along the equalities, and `rows` what is left of them.
    """

    definite: Tensor
    whitening: Tensor
    order: Tensor
    scale: Tensor
    equalities: Tensor
    of_equalities: Tensor
    coupling: Tensor
    rows: Tensor
    gram: Tensor


def sort_rows(l: Tensor, u: Tensor) -> Tensor:
    """Which rows are equalities in every sample."""
    return (l >= u).all(0)


def factorise(P: Tensor, A: Tensor, equal: Tensor, least_pivot: float) -> Factors:
    whitening, definite = cholesky(torch.lerp(P, P.mT, 0.5))
    definite = definite & (diagonal(whitening).square() > least_pivot * diagonal(P)).all(1)
    order, count = equal.sort(descending=True, stable=True).indices, int(download(equal).sum())
    rows = torch.linalg.solve_triangular(whitening, A.index_select(1, order).mT, upper=False).mT
    scale = torch.linalg.vector_norm(rows, dim=2).reciprocal().nan_to_num(1.0, 1.0)
    equalities, rows = (rows * scale[..., None]).split([count, len(order) - count], 1)
    of_equalities = _ridged(equalities @ equalities.mT)
    coupling = torch.cholesky_solve(equalities @ rows.mT, of_equalities).mT
    rows = (rows - coupling @ equalities if count else rows).contiguous()
    return Factors(definite, whitening, order[None], scale, equalities, of_equalities, coupling, rows, rows @ rows.mT)


def _ridged(gram: Tensor) -> Tensor:
    """The factor, with a ridge that lets rows be dependent. Refinement removes its error."""
    diagonal(gram).add_(torch.finfo(gram.dtype).eps ** 0.75)
    return cholesky(gram)[0]


class _Active(NamedTuple):
    """The factor of G on each sample's active rows, which `order` lists before some others, as padding."""

    mask: Tensor
    order: Tensor
    factor: Tensor

    @staticmethod
    def of(gram: Tensor, mask: Tensor) -> "_Active":
        size = int(download(mask.sum(1)).max(initial=0))
        real, index = (t[:, :size] for t in mask.sort(dim=1, descending=True, stable=True))
        owners = 0 if len(gram) == 1 else torch.arange(len(mask), device=mask.device)[:, None] * mask.shape[1]
        rows = gram.flatten(0, 1).index_select(0, (index + owners).flatten()).view(len(mask), size, mask.shape[1])
        real = real.to(gram.dtype)
        matrix = rows.gather(2, index[:, None].expand(-1, size, -1)).mul_(real[:, None]).mul_(real[..., None])
        diagonal(matrix).add_(1 - real)
        return _Active(mask, index, _ridged(matrix))

    def multipliers(self, excess: Tensor) -> Tensor:
        """The y that takes `excess` off the active rows' values."""
        y = cholesky_solve(self.factor, excess.where(self.mask, 0).gather(1, self.order))
        return torch.zeros_like(excess).scatter(1, self.order, y)


class _Rows(NamedTuple):
    """The inequalities: their values are `free` − gram·y."""

    gram: Tensor
    free: Tensor
    low: Tensor
    high: Tensor


def _guessed(rows: _Rows, steps: int) -> Tensor:
    """+1 for each row that its upper bound seems to hold, −1 for the lower, and 0 for the others."""
    gram, free, low, high = rows
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    # Eliminating the equalities may have left little of a row.
    penalty = _PENALTY / diagonal(gram).clamp(min=1e-6)
    root = penalty.sqrt()
    inverse = torch.cholesky_inverse(cholesky(finite_part(gram * root[:, None] * root[..., None]) + identity)[0])
    inverse = inverse * (root[..., None] / root[:, None])
    point = reflected = free.clamp(low, high)
    for _ in range(steps):
        move = transposed_times(inverse, free - point)
        reflected = point.add(move, alpha=2)
        point = point.add(reflected.clamp(low, high).sub_(point).sub_(move), alpha=_RELAXATION)
    return (reflected - reflected.clamp(low, high)).sign()


def _corrected(rows: _Rows, side: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The last guess, whether it was right, and how many were tried."""
    gram, free, low, high = rows
    # Without some play, rounding would move a row that only touches its bound in and out for ever.
    play, fixed = 1000 * torch.finfo(free.dtype).eps * largest(free), low >= high
    side, tried = side.where(~fixed, -1), torch.zeros_like(side[:, 0], dtype=torch.long)
    wrong = tried == 0
    for left in range(most - 1, -1, -1):
        y = _Active.of(gram, side != 0).multipliers(free - torch.where(side > 0, high, low))
        z = free - transposed_times(gram, y)
        # Release the active rows whose multiplier pulls, and activate the free ones that are out of bounds.
        guess = torch.where(side != 0, side * ((y * side > 0) | fixed), (z - z.clamp(low - play, high + play)).sign())
        tried, wrong = tried + wrong, (guess != side).any(1) & z.sum(1).isfinite()
        if not (left and (count := int(download(wrong).sum()))):
            break
        side = choose(wrong, guess, side)
        if count <= len(side) // 2 and (index := subset(wrong, 1)) is not None:
            part, right, more = _corrected(take(rows, index), side[index], left)
            return (
                side.index_copy(0, index, part),
                (~wrong).index_copy(0, index, right),
                tried.index_add(0, index, more),
            )
    return side, ~wrong, tried


def _sides(rows: _Rows, y: Tensor | None, limit: int, attempt: int = 0) -> tuple[Tensor, Tensor]:
    """The active rows, from the multipliers `y` or from none, and how many guesses that took."""
    if y is None:
        side = _guessed(rows, _GUESSING_STEPS[attempt])
    else:
        side = y.sign() * torch.where(y > 0, rows.high, rows.low).isfinite()
    side, right, tried = _corrected(rows, side, min(limit, _CORRECTIONS))
    attempt += y is None
    if attempt == len(_GUESSING_STEPS) or limit <= _CORRECTIONS or not anywhere(~right):
        return side, tried
    index = (~right).nonzero()[:, 0]
    part, more = _sides(take(rows, index), None, limit - _CORRECTIONS, attempt)
    return side.index_copy(0, index, part), tried.index_add(0, index, more)


def solve(
    P: Tensor, q: Tensor, A: Tensor, l: Tensor, u: Tensor, y: Tensor | None, factors: Factors, limit: int
) -> tuple[Tensor, ...]:
    """x, z, y, the residuals and the step counts, from the multipliers `y`. A failure has a large residual."""
    definite, whitening, (order,), scale, equalities, of_equalities, coupling, rows, gram = factors
    sizes, places = [equalities.shape[1], rows.shape[1]], order.argsort()

    def sorted_rows(values: Tensor) -> tuple[Tensor, ...]:
        return (values.index_select(1, order) * scale).split(sizes, 1)

    def unconstrained(force: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        free = forward_solve(whitening, force)
        return free, times(rows, free) + times(coupling, levels)

    (levels, low), (_, high) = (sorted_rows(bound.expand(len(q), -1)) for bound in (l, u))
    side, steps = low, torch.ones_like(q[:, 0], dtype=torch.long)
    if sizes[1]:
        start = None if y is None else y.index_select(1, order)[:, sizes[0] :]
        side, steps = _sides(_Rows(gram, unconstrained(-q, levels)[1], low, high), start, limit)
    held = torch.cat([torch.ones_like(levels), side], 1).index_select(1, places)
    active, bound = _Active.of(gram, side != 0), finite_part(torch.where(held > 0, u, l))
    x, y = torch.zeros_like(q), torch.zeros_like(held)
    best: tuple[Tensor, ...] | None = None
    stationarity, image = q, y
    for _ in range(_REFINEMENTS):
        # Each pass solves for a correction, so the later ones remove the ridge's error and the rounding.
        levels, rest = sorted_rows(bound - image)
        free, values = unconstrained(-stationarity, levels)
        dy = active.multipliers(values - rest)
        along = cholesky_solve(of_equalities, times(equalities, free) - levels)
        x = x + backward_solve(whitening, free - transposed_times(equalities, along) - transposed_times(rows, dy))
        y = y + (torch.cat([along - transposed_times(coupling, dy), dy], 1) * scale).index_select(1, places)
        image, gradient = times(A, x), torch.lerp(times(P, x), transposed_times(P, x), 0.5)
        stationarity = gradient + q + transposed_times(A, y)
        z, pushes = bound.where(held != 0, image.clamp(l, u)), y.where((y * held >= 0) | (l >= u), 0)
        missed = stationarity - transposed_times(A, y - pushes)
        residual = _residual(factors, P, q, (x, z, y), image, gradient, missed).where(
            definite & (l <= u).all(1), torch.inf
        )
        found, gaining = (x, z, pushes, residual), residual > torch.finfo(q.dtype).eps ** 0.7
        if best is not None:
            gaining = gaining & (residual < best[3] / 2)
            found = tree_map(partial(choose, residual < best[3]), found, best)
        best = found
        if not anywhere(gaining & residual.isfinite()):
            break
    assert best is not None
    return *best, steps


def _residual(
    factors: Factors, P: Tensor, q: Tensor, point: tuple[Tensor, ...], image: Tensor, Px: Tensor, missed: Tensor
) -> Tensor:
    (x, z, y), column, tiny = point, diagonal(P).sqrt(), torch.finfo(q.dtype).tiny
    row = factors.scale.index_select(1, factors.order[0].argsort())
    length = largest(torch.cat([x * column, z * row], 1)).maximum(_SHARE * largest(q / column)).clamp(min=tiny)
    force = largest(torch.maximum(Px.abs(), q.abs()) / column).maximum(_SHARE * length)
    force = force.maximum((_SHARE * largest(y / row)).minimum(force / _SHARE))
    both = torch.cat([(image - z) * row / length, missed / (column * force)], 1)
    return largest(both)[:, 0].nan_to_num(torch.inf, torch.inf)
