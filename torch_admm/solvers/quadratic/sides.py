"""Finds which bounds hold at the solution of a quadratic program, from the Gram matrix G of its rows.

A few Douglas-Rachford steps guess them, and the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002)
corrects the guess. It factors only the active rows' part of G.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, TypeVarTuple

import torch
from torch import Tensor

from torch_admm._core.host import download, queued
from torch_admm._core.replay import replayed
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.linalg.dense import diagonal, finite_part, largest, subset, transposed_times
from torch_admm.linalg.whitening import Whitening
from torch_admm.solvers.splitting.boxed import box_steps

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

# From a poor guess the corrections may cycle. They then get a better one, from this many steps.
_GUESSING_STEPS, _CORRECTIONS = (15, 60, 240), 8
_RELAXATION, _PENALTY = 1.6, 2.0
# Up to this many entries of the batch's Gram matrices, a correction costs a GPU only its launches. The batch then keeps
# its shape, and the active rows are padded to a multiple of the second number, so that a few graphs serve all calls.
_LAUNCH_BOUND, _PADDING = 2**22, 8


def ridged(gram: Tensor) -> Whitening:
    """The factor, with a ridge that lets rows be dependent. Refinement removes its error."""
    diagonal(gram).add_(torch.finfo(gram.dtype).eps ** 0.75)
    return Whitening.of(gram)


class Active(NamedTuple):
    """The factor of G on each sample's active rows, which `order` lists before some others, as padding."""

    mask: Tensor
    order: Tensor
    factor: Whitening

    @staticmethod
    def of(gram: Tensor, mask: Tensor, size: int) -> "Active":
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
        return Active(mask, index, ridged(matrix))

    def multipliers(self, excess: Tensor) -> Tensor:
        """The y that takes `excess` off the active rows' values."""
        y = self.factor.solve(excess.masked_fill(~self.mask, 0).gather(1, self.order))
        return torch.zeros_like(excess).scatter_(1, self.order, y)


class Rows(NamedTuple):
    """The inequalities: their values are `free` − gram·y."""

    gram: Tensor
    free: Tensor
    low: Tensor
    high: Tensor

    @property
    def is_launch_bound(self) -> bool:
        return queued(self.free) and self.free.numel() * self.free.shape[1] <= _LAUNCH_BOUND


class Guess(NamedTuple):
    """+1 for each row that its upper bound seems to hold, −1 for the lower, and 0 for the others.

    Attributes:
        tried: How many guesses each sample has had.
        tally: For each sample, how many rows are active, and whether that may be wrong.
    """

    side: Tensor
    tried: Tensor
    tally: Tensor

    @staticmethod
    def of(side: Tensor, tried: Tensor, wrong: Tensor) -> "Guess":
        return Guess(side, tried, torch.stack([side.count_nonzero(1), wrong], 1))

    def read(self, pads: bool) -> tuple[int, int]:
        """The size of the active rows' matrices, and how many samples may be wrong."""
        counts, wrong = download(self.tally).reshape(-1, 2).T
        most = int(counts.max(initial=0))
        return min(-(-most // _PADDING) * _PADDING, self.side.shape[1]) if pads else most, int(wrong.sum())


def _guessed(rows: Rows, y: Tensor | None, steps: int, dtype: torch.dtype) -> Guess:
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
    return Guess.of(side.masked_fill(low >= high, -1), tried, tried == 0)


def _correction(rows: Rows, guess: Guess, size: int, is_last: bool) -> Guess:
    (gram, free, low, high), side = rows, guess.side
    active = Active.of(gram, side != 0, size)
    y = active.multipliers(free - torch.where(side > 0, high, low))
    # Without some play, rounding would move a row that only touches its bound in and out for ever.
    z, play = free - transposed_times(gram, y), 1000 * torch.finfo(free.dtype).eps * largest(free)
    # Release the active rows whose multiplier pulls, and activate the free ones that are out of bounds.
    new = torch.where(
        active.mask, side * ((y * side > 0) | (low >= high)), (z - z.clamp(low - play, high + play)).sign()
    )
    wrong = (new != side).any(1) & (largest(z)[:, 0] < torch.inf)
    return Guess.of(side if is_last else choose(wrong, new, side), guess.tried + guess.tally[:, 1], wrong)


def _called(replays: bool, like: Tensor, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
    """A slice of the batch has a shape that won't come again, and so gets no graph."""
    return replayed(like, function, *arguments) if replays else function(*arguments)


def _corrected(rows: Rows, guess: Guess, most: int, steady: bool) -> tuple[Guess, int]:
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


def _merged(whole: Guess, index: Tensor, part: Guess) -> Guess:
    return tree_map(lambda old, new: old.index_copy(0, index, new), whole, part)


def sides(rows: Rows, y: Tensor | None, limit: int, steady: bool, attempt: int = 0) -> Guess:
    """The active rows, from the multipliers `y` or from none. Most GPUs are far quicker in single precision."""
    dtype = rows.free.dtype if attempt else torch.float32
    guess = _called(steady, rows.free, _guessed, rows, y, _GUESSING_STEPS[attempt], dtype)
    guess, count = _corrected(rows, guess, min(limit, _CORRECTIONS), steady)
    attempt += y is None
    if attempt == len(_GUESSING_STEPS) or limit <= _CORRECTIONS or not count:
        return guess
    index = subset(guess.tally[:, 1] > 0, 1)
    assert index is not None
    part = sides(take(rows, index), None, limit - _CORRECTIONS, False, attempt)
    return _merged(guess, index, part._replace(tried=part.tried + guess.tried[index]))
