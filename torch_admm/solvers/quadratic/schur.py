"""The active-set method in batched torch, on the multipliers of the inequalities.

With P = LLᵀ, and with the equalities eliminated, the rows' values are z₀ − G·y for one Gram matrix G. A few
Douglas-Rachford steps on that guess the active rows, and the primal-dual active-set method (Hintermüller, Ito and
Kunisch, 2002) corrects the guess. It factors only the active rows' part of G.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, TypeVarTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download, queued
from torch_admm._core.replay import replayed
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.linalg.dense import diagonal, finite_part, largest, subset, times, transposed_times
from torch_admm.linalg.whitening import Whitening
from torch_admm.solvers.splitting.boxed import box_steps

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

# From a poor guess the corrections may cycle. They then get a better one, from this many steps.
_GUESSING_STEPS, _CORRECTIONS = (15, 60, 240), 8
_RELAXATION, _PENALTY = 1.6, 2.0
_REFINEMENTS = 10
# A size counts as at least this share of the terms that cancel in it.
_SHARE = 7e-4
# Up to this many entries of the batch's Gram matrices, a correction costs a GPU only its launches. The batch then keeps
# its shape, and the active rows are padded to a multiple of the second number, so that a few graphs serve all calls.
_LAUNCH_BOUND, _PADDING = 2**22, 8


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
        factor, row = _ridged(own @ own.mT), scale.index_select(1, places)
        equalities = _Equalities(own, factor, factor.of_rows(rows @ own.mT, whole=True))
        rows = torch.baddbmm(rows, equalities.coupling, own, alpha=-1)
    column = diagonal(P).sqrt()
    return Factors(definite, P, whitening, order, places, column, row, scale, equalities, rows, rows @ rows.mT)


def _ridged(gram: Tensor) -> Whitening:
    """The factor, with a ridge that lets rows be dependent. Refinement removes its error."""
    diagonal(gram).add_(torch.finfo(gram.dtype).eps ** 0.75)
    return Whitening.of(gram)


class _Active(NamedTuple):
    """The factor of G on each sample's active rows, which `order` lists before some others, as padding."""

    mask: Tensor
    order: Tensor
    factor: Whitening

    @staticmethod
    def of(gram: Tensor, mask: Tensor, size: int) -> "_Active":
        """No sample has more than `size` active rows."""
        real, index = (t[:, :size] for t in mask.sort(dim=1, descending=True, stable=True))
        gram, real = gram.expand(len(mask), -1, -1), real.to(gram.dtype)
        if queued(gram):
            matrix = gram.flatten(1).gather(
                1, torch.add(index[:, None], index[..., None], alpha=mask.shape[1]).flatten(1)
            )
        else:
            # Whole rows are the quicker to copy.
            matrix = gram[torch.arange(len(mask), device=mask.device)[:, None], index].gather(
                2, index[:, None].expand(-1, size, -1)
            )
        matrix = matrix.view(len(mask), size, size).mul_(real[:, None]).mul_(real[..., None])
        diagonal(matrix).add_(1 - real)
        return _Active(mask, index, _ridged(matrix))

    def multipliers(self, excess: Tensor) -> Tensor:
        """The y that takes `excess` off the active rows' values."""
        y = self.factor.solve(excess.masked_fill(~self.mask, 0).gather(1, self.order))
        return torch.zeros_like(excess).scatter_(1, self.order, y)


class _Rows(NamedTuple):
    """The inequalities: their values are `free` − gram·y."""

    gram: Tensor
    free: Tensor
    low: Tensor
    high: Tensor

    @property
    def is_launch_bound(self) -> bool:
        return queued(self.free) and self.free.numel() * self.free.shape[1] <= _LAUNCH_BOUND


class _Guess(NamedTuple):
    """+1 for each row that its upper bound seems to hold, −1 for the lower, and 0 for the others.

    Attributes:
        tried: How many guesses each sample has had.
        tally: For each sample, how many rows are active, and whether that may be wrong.
    """

    side: Tensor
    tried: Tensor
    tally: Tensor

    @staticmethod
    def of(side: Tensor, tried: Tensor, wrong: Tensor) -> "_Guess":
        return _Guess(side, tried, torch.stack([side.count_nonzero(1), wrong], 1))

    def read(self, pads: bool) -> tuple[int, int]:
        """The size of the active rows' matrices, and how many samples may be wrong."""
        counts, wrong = download(self.tally).reshape(-1, 2).T
        most = int(counts.max(initial=0))
        return min(-(-most // _PADDING) * _PADDING, self.side.shape[1]) if pads else most, int(wrong.sum())


def _guessed(rows: _Rows, y: Tensor | None, steps: int, dtype: torch.dtype) -> _Guess:
    """From multipliers, or from so many Douglas-Rachford steps in this precision."""
    gram, free, low, high = rows
    if y is None:
        # Eliminating the equalities may have left little of a row.
        root = (_PENALTY / diagonal(gram).clamp(min=1e-6)).sqrt()
        matrix = finite_part((gram * root[:, None] * root[..., None]).to(dtype))
        diagonal(matrix).add_(1)
        # Around the free values, and in units of the worst miss, no offset or scale is left to round.
        unit = root / largest((free.clamp(low, high) - free) * root).clamp(min=torch.finfo(free.dtype).tiny ** 0.5)
        below, above = (((bound - free) * unit).to(dtype) for bound in (low, high))
        zero = torch.zeros_like(below)
        point = box_steps(
            Whitening.of(matrix).inverse(), zero, below, above, zero.clamp(below, above), _RELAXATION, steps
        )
        side = finite_part(point - point.clamp(below, above)).sign().to(free.dtype)
    else:
        side = y.sign() * (torch.where(y > 0, high, low).abs() < torch.inf)
    tried = torch.zeros_like(side[:, 0], dtype=torch.long)
    return _Guess.of(side.masked_fill(low >= high, -1), tried, tried == 0)


def _correction(rows: _Rows, guess: _Guess, size: int, is_last: bool) -> _Guess:
    (gram, free, low, high), side = rows, guess.side
    active = _Active.of(gram, side != 0, size)
    y = active.multipliers(free - torch.where(side > 0, high, low))
    # Without some play, rounding would move a row that only touches its bound in and out for ever.
    z, play = free - transposed_times(gram, y), 1000 * torch.finfo(free.dtype).eps * largest(free)
    # Release the active rows whose multiplier pulls, and activate the free ones that are out of bounds.
    new = torch.where(
        active.mask, side * ((y * side > 0) | (low >= high)), (z - z.clamp(low - play, high + play)).sign()
    )
    wrong = (new != side).any(1) & (largest(z)[:, 0] < torch.inf)
    return _Guess.of(side if is_last else choose(wrong, new, side), guess.tried + guess.tally[:, 1], wrong)


def _called(replays: bool, like: Tensor, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
    """A slice of the batch has a shape that won't come again, and so gets no graph."""
    return replayed(like, function, *arguments) if replays else function(*arguments)


def _corrected(rows: _Rows, guess: _Guess, most: int, steady: bool) -> tuple[_Guess, int]:
    """The last guess, and how many samples it is wrong for."""
    for left in range(most, -1, -1):
        size, count = guess.read(steady)
        if not (left and count):
            break
        if not steady and 2 * count <= len(guess.side) and (index := subset(guess.tally[:, 1] > 0, 1)) is not None:
            part, count = _corrected(take(rows, index), tree_map(lambda t: t[index], guess), left, False)
            return _merged(guess, index, part), count
        guess = _called(steady, rows.free, _correction, rows, guess, size, left == 1)
    return guess, count


def _merged(whole: _Guess, index: Tensor, part: _Guess) -> _Guess:
    return tree_map(lambda old, new: old.index_copy(0, index, new), whole, part)


def _sides(rows: _Rows, y: Tensor | None, limit: int, steady: bool, attempt: int = 0) -> _Guess:
    """The active rows, from the multipliers `y` or from none. Most GPUs are far quicker in single precision."""
    dtype = rows.free.dtype if attempt else torch.float32
    guess = _called(steady, rows.free, _guessed, rows, y, _GUESSING_STEPS[attempt], dtype)
    guess, count = _corrected(rows, guess, min(limit, _CORRECTIONS), steady)
    attempt += y is None
    if attempt == len(_GUESSING_STEPS) or limit <= _CORRECTIONS or not count:
        return guess
    index = subset(guess.tally[:, 1] > 0, 1)
    assert index is not None
    part = _sides(take(rows, index), None, limit - _CORRECTIONS, False, attempt)
    return _merged(guess, index, part._replace(tried=part.tried + guess.tried[index]))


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

    active: _Active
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
    active = _Active.of(factors.gram, side != 0, size)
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
        rows = _Rows(factors.gram, *replayed(q, _inequalities, factors, program))
        guess = _sides(rows, None if y is None else _sorted(factors, y)[1], limit, rows.is_launch_bound)
    else:
        fixed = (l >= u).expand(len(q), -1)
        fixed = fixed if factors.order is None else fixed.index_select(1, factors.order[l.shape[1] - count :])
        ones = torch.ones_like(q[:, 0], dtype=torch.long)
        guess = _Guess.of(-fixed.to(q.dtype), ones, ones)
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
