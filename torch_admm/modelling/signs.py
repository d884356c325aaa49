"""Quadratic terms of which some have a negative weight. Their sum may still be convex, and is then solved as such."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import add_all, total
from torch_admm.functions import Quadratic, Scaled, SquaredL2
from torch_admm.functions._arguments import trusted
from torch_admm.functions._signed import Signed, as_written
from torch_admm.linalg.arrays import squared
from torch_admm.modelling.building import reshaped
from torch_admm.modelling.forms import is_quadratic
from torch_admm.modelling.graph import Join, conformed, filled
from torch_admm.modelling.pieces import Piece, by_owner, without
from torch_admm.modelling.program_form import multiplied_out
from torch_admm.modelling.smooth_sum import Pulled
from torch_admm.modelling.space import Space


def with_signs(pieces: Sequence[Piece], space: Space) -> tuple[list[Piece], Tensor | None]:
    """The pieces with every weight's sign in force, and the constant that this takes out of the objective."""
    constants = []
    for own in by_owner((piece for piece in pieces if type(piece.function) is SquaredL2), space.owner).values():
        own = [piece for piece in own if piece.node.shape == own[0].node.shape]
        if len(own) > 1 and (found := _one_square(own, space)) is not None:
            pieces = [found[0], *without(pieces, own)]
            constants.append(found[1])
    pieces = [p if p.function is None else replace(p, function=as_written(p.function)) for p in pieces]
    squares = [piece for piece in pieces if is_quadratic(_unsigned(piece), space)]
    small = len(space.shape) == 1 and not space.numbers.complex and squares and space.fits([p.node for p in squares])
    if small and any(type(piece.function) is Signed for piece in squares):
        whole, constant = _one_quadratic(squares, space)
        pieces = [whole, *without(pieces, squares)]
        constants.append(constant)
    return pieces, add_all(constants) if constants else None


def _unsigned(piece: Piece) -> Piece:
    return replace(piece, function=piece.function.f) if type(piece.function) is Signed else piece


def _text(pieces: Sequence[Piece]) -> str:
    return " + ".join(piece.text for piece in pieces)


def _one_square(squares: Sequence[Piece], space: Space) -> tuple[Piece, Tensor] | None:
    """Squares of one unknown as one, if their weights add up to positive ones."""
    numbers, shape = space.numbers, squares[0].node.shape
    weights, centers = (
        [numbers.clean(filled(getattr(piece.function, name), shape, numbers.like)) for piece in squares]
        for name in ("weight", "center")
    )
    if anywhere((weight := add_all(weights)) <= 0):
        return None
    center = add_all(w * c for w, c in zip(weights, centers, strict=True)) / weight
    constant = add_all(total(w * squared(c - center)) / 2 for w, c in zip(weights, centers, strict=True))
    return Piece(squares[0].node, _text(squares), SquaredL2(trusted(weight), center)), constant


def _one_quadratic(squares: Sequence[Piece], space: Space) -> tuple[Piece, Tensor]:
    """Their sum as a dense matrix, whose eigenvalues tell whether it is convex."""
    numbers, parts = space.numbers, []
    for piece in squares:
        f: Any = piece.function
        A, shape = space.operator([piece.node])[0], piece.node.shape
        sides = [(1, f)] if type(f) is not Signed else [(s, Scaled(f.f, trusted(w))) for s, w in _by_sign(f.weight)]
        parts += [[sign * t for t in multiplied_out(Pulled(side, A, shape), space)] for sign, side in sides]
    P, q, constant = (conformed(add_all(column), numbers.like) for column in zip(*parts, strict=True))
    node = Join(space.unknowns) if len(space.unknowns) > 1 else reshaped(space.unknowns[0], space.shape)
    return Piece(node, _text(squares), Quadratic(P, q)), constant


def _by_sign(weight: Tensor) -> list[tuple[int, Tensor]]:
    """A weight as the difference of two that are not negative. At zero the first has its gradient."""
    return [(1, weight * (weight >= 0)), (-1, -weight * (weight < 0))]
