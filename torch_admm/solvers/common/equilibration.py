"""Finds the units in which a problem's variables and rows are all of one size.

No matrix is rescaled. The units enter as diagonal weights: in the penalties, the regularisers and the norms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_admm._core.linalg import finite_part


class Squares(NamedTuple):
    """Products with the squared entries of A and of Aᵀ, and 1 for each row that holds several variables."""

    times: Callable[[Tensor], Tensor]
    transposed_times: Callable[[Tensor], Tensor]
    general: Tensor


class Units(NamedTuple):
    """The equilibrated problem has the variables `column · x` and the rows `row · Ax`.

    Attributes:
        column: `(1 or B, n)`.
        row: `(1 or B, m)`.
        curvature: The equilibrated diagonal of P, at most 1.
    """

    column: Tensor
    row: Tensor
    curvature: Tensor


def equilibrate(curvature: Tensor, squares: Squares | None, passes: int = 3, start: Tensor | None = None) -> Units:
    """Ruiz's alternation in the 2-norm, from the diagonal of P, or from the squared units `start`.

    A bound on one variable can be rescaled at will, so it has no say in that variable's unit. Where the diagonal is
    positive, the result is the same in whatever units the problem is stated.
    """
    curvature = curvature.relu()
    logs = curvature.log().nan_to_num(neginf=math.nan)
    weight = logs.where(curvature > 0, logs.nanmean(1, keepdim=True).nan_to_num(0.0)).exp()
    if squares is None:
        column = weight.sqrt()
        return Units(column, column, curvature / weight)
    weight = weight if start is None else start
    if weight.shape[0] == 1:
        weight = weight.expand(squares.general.shape[0], -1)
    # Unit rows and unit columns hold the same mass only with this share.
    share = squares.general * (weight.shape[1] / squares.general.sum(1, keepdim=True).clamp(min=1))
    for _ in range(passes):
        load = curvature + squares.transposed_times(finite_part(share / squares.times(weight.reciprocal())))
        weight = load.where(load > 0, weight)
    row = squares.times(weight.reciprocal()).rsqrt().nan_to_num(1.0, 1.0)
    return Units(weight.sqrt(), row, curvature / weight)
