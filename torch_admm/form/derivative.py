"""The derivative of a solution and its multipliers.

The solution has Px + q + Aᵀy = 0 and y = Y(Ax + y/ρ), where Y gives the Lagrangian's multipliers, with the derivative
W. So its change solves

    P·dx + Aᵀ·dy = r,    dy − W·(A·dx + dy/ρ) = e,

which is the system of `linearised` in dy − e, for the force r − Aᵀe and the shift e/ρ.
"""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_admm._core.host import download, untransformed
from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.tensors import choose, tree_map
from torch_admm.form import pivoted
from torch_admm.form.algebra import Explicit
from torch_admm.form.folding import folded
from torch_admm.form.lagrangian import Lagrangian, Point
from torch_admm.form.linearised import Linearised, Response, checked
from torch_admm.form.standard import StandardForm
from torch_admm.form.widening import promoting, widened
from torch_admm.linalg.dense import finite_part, largest
from torch_admm.linalg.normal import NormalMatrix, weighted
from torch_admm.operators._entries import Limits
from torch_admm.problem import Blocks, Constrained

# A method's own solve of the system: from the force, the shift and the samples that are wanted.
Respond = Callable[[Tensor, Tensor, Tensor], Response]

_REFINEMENTS = 100
# Where slow passes change dy by less than the first, the error is that of dx and the residual, and the second will do.
_SLIGHT, _NEGLIGIBLE = 1e-2, 1e-5


class System(Protocol):
    """The linear system at a solution, for the penalties ρ of its rows."""

    @property
    def penalty(self) -> Tensor: ...

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        """The two parts of the solution of the system or its transpose, and their relative error."""


class AtPoint:
    """A `System` that is factored when the first derivative is asked for.

    The solve of the method that found the point goes `first`, if it has one. What fails the check goes on to the
    Newton matrix, if `normal` can give that, and what fails again to pivoted factors.
    """

    def __init__(
        self, algebra: Explicit, point: Point, normal: Callable[[], NormalMatrix | None], first: Respond | None = None
    ) -> None:
        self.algebra, self.point, self.normal, self.first = algebra, point, normal, first
        self.penalty = point.scale * algebra.units.row.square()
        self.solved = point.residual.isfinite() & (point.verdict == 0)
        if not algebra.form.problem.can_slice():
            # A closure in the problem may see other tensors by the time of the backward pass.
            with torch.no_grad(), promoting(algebra.form.problem):
                _ = self.linearised, self.factored

    @cached_property
    def linearised(self) -> Linearised:
        return pivoted.linearised(self.algebra, self.point)

    @cached_property
    def factored(self) -> "_Factored | None":
        return None if (normal := self.normal()) is None else _Factored(self.algebra, normal, self.point)

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        # Under `vmap` over a backward pass there are several right sides for each sample.
        def each(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
            batch, solve = len(self.solved), self._adjoint if adjoint else self._forward
            pairs = zip(first.split(batch), second.expand(len(first), -1).split(batch), strict=True)
            return tuple(map(torch.cat, zip(*(solve(*pair) for pair in pairs), strict=True)))

        return untransformed(each, first, second)

    def _forward(self, r: Tensor, e: Tensor) -> tuple[Tensor, ...]:
        dx, dy, error = self.respond(r - self.algebra.transposed_times(e), self.linearised.memory * e)
        return finite_part(dx), finite_part(dy + e), error

    def _adjoint(self, g: Tensor, h: Tensor) -> tuple[Tensor, ...]:
        dx, dy, error = self.respond(g, -h)
        return finite_part(dx), finite_part(h - self.algebra.times(dx) - self.linearised.memory * dy), error

    def respond(self, force: Tensor, shift: Tensor) -> Response:
        def check(found: Response, wanted: Tensor, general: Callable[[Tensor], Response | None]) -> Response:
            return checked(found, self.linearised.error(force, shift, found) * wanted, general)

        def by_newton(wanted: Tensor) -> Response | None:
            if self.factored is None:
                return None
            found = self.factored.respond(force, shift)
            return check(found, wanted, lambda _: by_pivoting(found))

        def by_pivoting(nearest: Response) -> Response:
            """Where that finds no solution either, there is none, and the pseudo-inverse's answer stands."""
            if not (pivoted.fits(self.algebra) and self.algebra.form.problem.can_slice()):
                return nearest
            found = pivoted.Pivoted(self.algebra, self.point).respond(force, shift)
            return tree_map(partial(choose, found.error == 0), found, nearest)

        with promoting(self.algebra.form.problem):
            if self.first is not None:
                return check(self.first(force, shift, self.solved), self.solved, by_newton)
            found = by_newton(self.solved)
        return found or Response(0 * force, 0 * shift, 1.0 * self.solved)


class _Factored:
    """The factor of P + σI + AᵀWA solves the system but for the terms σ·dx and W·dy/ρ, which refinement removes."""

    def __init__(self, algebra: Explicit, normal: NormalMatrix, point: Point) -> None:
        self.algebra, self.scale, eps = algebra, point.scale, torch.finfo(point.x.dtype).eps
        (column, row, curvature), pieces = self.algebra.units, self.algebra.form.pieces
        lagrangian = Lagrangian.around(pieces, point.y, eps**-0.38 * point.scale * row.square())
        self.sigma = (eps**0.44 * point.scale + 100 * eps * curvature) * column.square()
        self.tol, self.memory, weights = eps**0.5, lagrangian.memory, lagrangian.weights(point.z)
        self.weighted, self.solve = partial(weighted, pieces, weights), normal.factor(weights, self.sigma)

    def respond(self, force: Tensor, shift: Tensor) -> Response:
        """Where the solution is not unique the system has none, and the part of the right side at fault is dropped.

        Where active rows are nearly dependent, as in the flat regions of a picture, dy goes on creeping in directions
        that hardly act on dx or on the residual.
        """
        algebra, W, (column, row, _) = self.algebra, self.weighted, self.algebra.units
        r, s, last, ended = force, shift, None, torch.zeros_like(self.scale, dtype=torch.bool)
        dx = dy = size = force.new_zeros(())
        given = largest(torch.cat([force / column, self.scale * shift * row], 1))
        for left in range(_REFINEMENTS - 1, -1, -1):
            move = self.solve(r - algebra.transposed_times(W(s)))
            push = W(algebra.times(move) + s)
            r, s, dx, dy = self.sigma * move, self.memory * push, dx + move, dy + push
            change = torch.cat([move * column * self.scale, push / row], 1)
            size = size + change
            error = largest(change) / largest(size)
            if last is not None:
                missed = largest(self.scale * s * row) / given
                effect = torch.maximum(largest(move * column) / largest(dx * column), missed)
                creeps = (2 * largest(change) > largest(last)) & (error < _SLIGHT)
                ended = ended | (creeps & (effect < _NEGLIGIBLE))
                error = error.minimum(effect).where(creeps, error).masked_fill(ended, 0)
            stalled = error > self.tol
            stalled = stalled & False if last is None else stalled & (largest(change - last) < largest(change) / 100)
            code, last = download((error > self.tol) + 2 * stalled), change
            if not (left and code.any()):
                break
            if (code & 2).any():
                force, shift = force - r * stalled, shift - s * stalled
                r, s = force.where(stalled, r), shift.where(stalled, s)
                dx, dy, size, last = (t * ~stalled for t in (dx, dy, size, last))
        failed = ~change.sum(1).isfinite() & (largest(force) + largest(shift) > 0)[:, 0]
        return Response(finite_part(dx), finite_part(dy), error[:, 0].nan_to_num(0.0).masked_fill(failed, 1))


class Refactored(NamedTuple):
    """The same for a problem under `torch.func`. Each solve may see other hidden axes, and so factors afresh."""

    problem: Constrained
    point: Point
    penalty: Tensor

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        def plain(problem: Constrained, first: Tensor, second: Tensor, *point: Tensor) -> tuple[Tensor, ...]:
            algebra = Explicit(StandardForm(widened(problem)), Limits(sys.maxsize, sys.maxsize))
            normal = partial(algebra.normal, sys.maxsize, sys.maxsize)
            return AtPoint(algebra, Point(*point), normal).solve(adjoint, first, second)

        return folded(plain, self.problem, first, second, *self.point)


def differentiate(
    form: StandardForm, point: Point, system: System, report: Callable[[Tensor], None]
) -> tuple[Blocks, Tensor]:
    """The point's blocks and multiplier, with their derivative in the tensors that `form` has a graph to.

    `report` gets each backward pass's relative errors.
    """
    x, y = point.x, point.y

    def solve(adjoint: bool, first: Tensor | None, second: Tensor | None) -> tuple[Tensor, ...]:
        # Adding zeros gives each the axes that `vmap` hides in the other.
        zero = sum(0 * given[:, :1] for given in (first, second) if given is not None)
        sides = (zero + (torch.zeros_like(like) if side is None else side) for side, like in ((first, x), (second, y)))
        *solution, error = system.solve(adjoint, *sides)
        report(error)
        return tuple(solution)

    def residuals(form: StandardForm, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        image = form.times(x)
        multipliers = Lagrangian.around(form.pieces, y, system.penalty).pair(point.z + (image - image.detach()))[1]
        return -form.gradient(x) - form.transposed_times(y), multipliers - y

    equations = Equations(form.problem, lambda problem, x, y: residuals(StandardForm(problem), x, y))
    attached = attach_all((x, y), residuals(form, x, y), partial(solve, False), partial(solve, True), equations)
    image = form.times(attached[0])
    return form.blocks(attached[0], point.z + (image - image.detach()), attached[1])
