"""Quadratic terms without their curvature across a fixed sum.

Where Σx is fixed, only the curvature within that plane matters. That across it is often the largest by far, as a
market's common factor is. Dropping it changes no value on the plane, and lengthens the step that the theorems allow,
which leaves fewer and better stationary points.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_admm._core.tensors import add_all, padded
from torch_admm.functions import LeastSquares, Quadratic, SquaredL2
from torch_admm.functions._arguments import trusted
from torch_admm.functions._joint import Budget
from torch_admm.modelling.building import applied
from torch_admm.modelling.graph import conformed, filled
from torch_admm.modelling.pieces import Piece, with_data
from torch_admm.modelling.space import Space
from torch_admm.operators import Matrix


def centred(pieces: Sequence[Piece], space: Space) -> tuple[list[Piece], Tensor | None]:
    """The pieces after that change, and the constant that it takes out of the objective."""
    budget: Any = next((piece for piece in pieces if type(piece.function) is Budget), None)
    if budget is None or space.flat or space.numbers.complex:
        return list(pieces), None
    numbers, changed, constants = space.numbers, {}, []
    slopes: list[Any] = []
    level = numbers.clean(filled(budget.function._held("total"), (1,), numbers.like)) / space.size

    def ready(tensor: Tensor, ndim: int) -> Tensor:
        # The multiplier is worked out later, from the data as they are now.
        return numbers.clean(padded(conformed(tensor, numbers.like), ndim)).clone()

    for piece in pieces:
        f: Any = piece.function
        node, direct = piece.node, space.owner(piece.node) is not None
        if type(f) is LeastSquares and type(f.A) is Matrix:
            f, node, direct = SquaredL2(center=f.b), applied(f.A, node), False
        if type(f) is Quadratic and direct:
            P, q = ready(f.P, 3), ready(filled(f.q, space.shape, numbers.like), 2)
            P = (P + P.mT) / 2
            rows = P.mean(2)
            mean, pull = rows.mean(1, keepdim=True), q + space.size * level * rows
            inside = P - rows[:, None] - rows[..., None] + mean[..., None]
            changed[piece] = replace(piece, function=with_data(f, P=inside, q=pull - pull.mean(1, keepdim=True)))
            constants.append((level * (q + pull).sum(1, keepdim=True))[:, 0] / 2)
            slopes.append(lambda x, rows=rows, q=q: (rows * x).sum(1, keepdim=True) + q.mean(1, keepdim=True))
        elif type(f) is SquaredL2 and not direct and len(node.shape) == 1 and space.fits([node]):
            A, b, weight = ready(space.matrix([node]), 3), ready(f.center, 2), ready(f.weight, 2)
            rows = A.mean(2)
            square = SquaredL2(trusted(f.weight), b - space.size * level * rows)
            changed[piece] = replace(piece, function=square, node=applied(Matrix(A - rows[..., None]), budget.node))
            slopes.append(lambda x, A=A, b=b, w=weight * rows: (w * (Matrix(A)(x) - b)).sum(1, keepdim=True))
    if changed:
        # The gradient across the plane, which was dropped, belongs to the multiplier of the sum.
        claims = budget.claims_through(lambda y, x: y - add_all(slope(x) for slope in slopes))
        changed[budget] = replace(budget, claims=claims)
    return [changed.get(piece, piece) for piece in pieces], add_all(constants) if constants else None
