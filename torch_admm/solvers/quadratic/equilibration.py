"""Finds the units in which a program's variables and rows are all of one size.

No matrix is rescaled. The units enter as diagonal weights: in the penalties, the regularisers and the norms.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.linalg import finite_part, largest, least_positive
from torch_admm.solvers.quadratic.program import QuadraticProgram, Squares

_PASSES = 3
# A bound this large is most often a stand-in for none.
_STAND_IN = 1e9
# So is one that is this many times the next smaller, unless that is mere rounding beside it.
_LOOSE = (1e3, 1e12)


class Units(NamedTuple):
    """The balanced problem has the variables `column · x` and the rows `row · Ax`.

    Attributes:
        column: `(1 or B, n)`.
        row: `(1 or B, m)`.
        curvature: The balanced diagonal of P, at most 1.
    """

    column: Tensor
    row: Tensor
    curvature: Tensor


class Sizes(NamedTuple):
    """Each sample's data in balanced units, `(B, 1)`: its linear cost, a length that is small for its x, and its
    largest finite bound."""

    cost: Tensor
    length: Tensor
    reach: Tensor


def units(program: QuadraticProgram) -> Units:
    return program.reused("units", lambda: balance(program.diagonal(), program.squares()))


def balance(curvature: Tensor, squares: Squares | None) -> Units:
    """Ruiz's alternation in the 2-norm, from the diagonal of P.

    A bound on one variable can be rescaled at will, so it has no say in that variable's unit. Where the diagonal is
    positive, the result is the same in whatever units the problem is stated.
    """
    curvature = curvature.relu()
    logs = curvature.log().nan_to_num(neginf=math.nan)
    weight = logs.where(curvature > 0, logs.nanmean(1, keepdim=True).nan_to_num(0.0)).exp()
    if squares is None:
        column = weight.sqrt()
        return Units(column, column, curvature / weight)
    if weight.shape[0] == 1:
        weight = weight.expand(squares.general.shape[0], -1)
    # Unit rows and unit columns hold the same mass only with this share.
    share = squares.general * (weight.shape[1] / squares.general.sum(1, keepdim=True).clamp(min=1))
    for _ in range(_PASSES):
        load = curvature + squares.transposed_times(finite_part(share / squares.times(weight.reciprocal())))
        weight = load.where(load > 0, weight)
    row = squares.times(weight.reciprocal()).rsqrt().nan_to_num(1.0, 1.0)
    return Units(weight.sqrt(), row, curvature / weight)


def sizes(program: QuadraticProgram) -> Sizes:
    def build() -> Sizes:
        column, row, _ = units(program)
        cost = largest(program.q.detach() / column)
        bounds = torch.cat(
            [finite_part(bound.detach()) * row for bound in torch.broadcast_tensors(program.l, program.u)], 1
        ).abs()
        return Sizes(cost, torch.minimum(least_positive(bounds), cost), bounds.amax(1, keepdim=True))

    return program.constant("sizes", build)


def typical_lengths(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    """Two guesses of the solution's size from the bounds, `(1 or B, 1)`, or 0 where they say nothing.

    The first takes the bounds that are far larger than the others to be loose, and the second takes them to hold.
    """
    row, (l, u) = units(program).row, torch.broadcast_tensors(program.l.detach(), program.u.detach())
    needed = largest(torch.zeros_like(l).clamp(l, u) * row)
    bounds = torch.cat([bound.abs().where(bound.abs() < _STAND_IN, 0) * row for bound in (l, u)], 1)
    ladder = bounds.maximum(needed).sort(1).values
    lower, upper, widest = ladder[:, :-1], ladder[:, 1:], ladder[:, -1:]
    below_gap = (upper > _LOOSE[0] * lower) & (upper < _LOOSE[1] * lower)
    return lower.where(below_gap, widest).amin(1, keepdim=True), widest
