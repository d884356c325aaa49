"""Moves a start into the domains of a user's smooth terms, where alone their gradients mean anything."""

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import choose
from torch_admm.form.algebra import Explicit
from torch_admm.form.pieces import Piece
from torch_admm.functions._domain import inside
from torch_admm.linalg.dense import finite_part, largest
from torch_admm.linalg.normal import NormalMatrix, weighted

_STEPS, _HALVINGS = 50, 30
# The weight of the distance from the last point, beside the terms' curvature.
_PROXIMAL = 1e-4


def _defined(pieces: list[Piece], rows: Tensor) -> Tensor:
    return torch.stack([piece.value(piece.own(rows)) for piece in pieces]).isfinite().all(0)


def entered(algebra: Explicit, normal: NormalMatrix, x: Tensor) -> Tensor:
    """Newton's method on those terms, from a point z of their domains that is not Ax. A full step makes it so.

    That is the infeasible start of Boyd and Vandenberghe (2004, section 10.3).
    """
    pieces = algebra.form.pieces
    partial = [piece for piece in pieces if piece.has_edge]
    if not partial or not anywhere(outside := ~_defined(partial, z := algebra.times(x).clone())):
        return x
    for piece in partial:
        piece.own(z).copy_(piece.rows(inside(piece.function, piece.argument(piece.own(z)))))
    for _ in range(_STEPS):
        weights = [p.hessian(p.own(z)) if p.has_edge else p.own(z).repeat(1, p.block) * 0 for p in pieces]
        slope = torch.cat([p.grad(p.own(z)) if p.has_edge else p.own(z) * 0 for p in pieces], 1)
        bends = weighted(pieces, weights, algebra.units.row.expand_as(z) ** -2).abs()
        solve = normal.factor(weights, _PROXIMAL * largest(bends) * algebra.units.column.square())
        move = finite_part(-solve(algebra.transposed_times(slope + weighted(pieces, weights, algebra.times(x) - z))))
        along, length = algebra.times(x + move) - z, torch.ones_like(x[:, :1])
        for _ in range(_HALVINGS):
            # Going somewhat further must be possible too, so that the point keeps clear of the edge.
            if not anywhere(beyond := outside & ~_defined(partial, z + 1.1 * length * along)):
                break
            length = choose(beyond, length / 2, length)
        x, z = choose(outside, x + length * move, x), choose(outside, z + length * along, z)
        if not anywhere(outside := outside & (length[:, 0] < 1)):
            break
    return x
