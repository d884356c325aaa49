"""A dense quadratic program, for the solver of `layers.QP`."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.precision import has_float64
from torch_admm._core.tensors import choose, padded
from torch_admm.engine.solver import default_tolerance
from torch_admm.functions import Function, Quadratic
from torch_admm.linalg.gram import DenseGram, DiagonalGram, Gram, ScalarGram
from torch_admm.modelling.forms import Form, flat_bounds, listed, smooth_function
from torch_admm.modelling.graph import Key, conformed, filled
from torch_admm.modelling.maps import rows_of
from torch_admm.modelling.pieces import Piece
from torch_admm.modelling.space import Layout, Space
from torch_admm.solvers.quadratic.program import QuadraticProgram

_ROUNDING = 64


def dense_matrix(hessian: Gram, like: Tensor) -> Tensor:
    """A Hessian as a differentiable `(1, n, n)` or `(B, n, n)` matrix."""
    size, whole = like.shape[1], like.new_zeros(())
    for weight, gram in hessian.terms():
        if isinstance(gram, DenseGram):
            part = gram.source() if gram.factor is None else gram.factor.mT @ gram.factor
        elif isinstance(gram, ScalarGram | DiagonalGram):
            part = torch.diag_embed(gram.values * like.new_ones(1, size))
        else:
            part = torch.func.vmap(gram.apply, 0, 1)(torch.eye(size, dtype=like.dtype, device=like.device)[:, None])
        whole = whole + (weight.reshape(-1, 1, 1) if isinstance(weight, Tensor) else weight) * padded(part, 3)
    return whole


def multiplied_out(f: Function, space: Space) -> tuple[Tensor, Tensor, Tensor]:
    """P, q and the constant, in double precision where there is any, since P squares the condition of the data."""
    numbers = space.numbers
    wide = numbers.like.double() if has_float64(numbers.like.device) else numbers.like

    def widened(datum: Any) -> Tensor:
        tensor = numbers.clean(datum.tensor) if datum.batched else datum.tensor
        return conformed(tensor, wide) if tensor.is_floating_point() else tensor

    f, zeros = f.mapped(2, widened, cache=False), wide.expand(1, space.size)
    hessian, pull = f.quadratic(zeros)  # type: ignore[misc]
    return dense_matrix(hessian, zeros), -pull, f(zeros)


def _unknowns(
    layout: Layout, bounded: Sequence[tuple[Key, int]], program: QuadraticProgram, point: Tensor
) -> list[Tensor]:
    """`bounded` has the unknowns with bounds of their own, and the first row of each."""
    values = layout.split(point)
    for key, first in bounded:
        # The active bounds hold to rounding, and this makes them hold exactly.
        x = values[key]
        inside = rows_of(x.detach())
        rounding = _ROUNDING * torch.finfo(x.dtype).eps * inside.abs().amax(1, keepdim=True)
        lower, upper = (bound.detach().narrow(1, first, inside.shape[1]).to(x) for bound in (program.l, program.u))
        inside = torch.where(inside <= lower + rounding, lower, inside)
        inside = torch.where(inside >= upper - rounding, upper, inside)
        values[key] = inside.reshape(x.shape) + (x - x.detach())
    return list(values.values())


class ProgramForm(Form):
    """½xᵀPx + qᵀx subject to l ≤ Ax ≤ u."""

    def __init__(
        self, space: Space, squares: Sequence[Piece], linear: Tensor | None, rows: Sequence[Piece], batch: int
    ):
        self.space, self.squares, self.linear, self.rows = space, squares, linear is not None, rows
        self.pieces = [*squares, *rows]
        numbers, like, size = space.numbers, space.numbers.like, space.size
        plain = len(squares) == 1 and not space.flat and space.owner(squares[0].node) is not None
        if plain and type(f := squares[0].function) is Quadratic:
            P, q = conformed(f.P if f.P.ndim == 3 else f.P[None], like), filled(f._held("q"), (size,), like)
        elif squares:
            P, q, self.constant = multiplied_out(smooth_function(squares, None, space), space)
        else:
            P, q = like.new_zeros(1, size, size), like.new_zeros(1, size)
        q = q if linear is None else q + linear
        whole = len(rows) == 1 and space.owner(rows[0].node) is not None and rows[0].node.size == size
        A = None if whole or not rows else space.matrix([piece.node for piece in rows]).to(q.dtype)
        free = q.new_full((1, size), math.inf)
        lower, upper = flat_bounds(rows, q.new_zeros(())) if rows else (-free, free)
        if any(piece.may_cross for piece in rows):
            # Bounds that cross by less than a solve resolves fix their row.
            lower = torch.where(
                (lower > upper) & (lower - upper <= default_tolerance(like.dtype) * upper.abs()), upper, lower
            )
        # This solver looks for bad samples itself.
        q = q if numbers.finite is None else choose(numbers.finite, q, math.nan)
        self.problem = QuadraticProgram(P, q.expand(batch, size) if batch != 1 else q, A, lower, upper)
        if squares and not plain and self.problem.q.dtype == like.dtype:
            self.problem.unexpanded = partial(smooth_function, squares, linear, space)
        firsts = zip(rows, accumulate((piece.node.size for piece in rows), initial=0), strict=False)
        own = [(owner.key, first) for piece, first in firsts if (owner := space.owner(piece.node)) is not None]
        self.reader = partial(_unknowns, space.layout, [] if whole else own)

    def duals(self, dual: Tensor, values: dict[Key, Tensor]) -> Iterator[tuple[Piece, Tensor]]:
        parts = zip(self.rows, dual.split([piece.node.size for piece in self.rows] or dual.shape[1], 1), strict=False)
        return ((piece, part.reshape(dual.shape[0], *piece.node.shape)) for piece, part in parts)

    def outline(self) -> list[str]:
        return [
            f"a dense quadratic program of {self.space.size} variables and {self.problem.l.shape[1]} rows",
            f"½xᵀPx + qᵀx: {listed(self.squares, ['the linear terms'] * self.linear)}",
            f"l ≤ Ax ≤ u: {listed(self.rows)}",
        ]
