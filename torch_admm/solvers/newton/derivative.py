"""The derivative of a solution and its multipliers, from one factor of the Newton matrix.

The solution has Px + q + Aᵀy = 0 and y = Y(Ax + y/ρ), where Y gives the Lagrangian's multipliers, with the derivative
W. So its change solves

    P·dx + Aᵀ·dy = r,    dy − W·(A·dx + dy/ρ) = e.

The factor of P + σI + AᵀWA solves that but for the terms σ·dx and W·dy/ρ, which refinement then removes.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_admm._core.host import download, untransformed
from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.linalg import finite_part, largest
from torch_admm.operators._entries import Limits
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.newton.algebra import Linear, Matrices
from torch_admm.solvers.newton.folding import folded
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.interior import Found
from torch_admm.solvers.newton.lagrangian import Lagrangian
from torch_admm.solvers.newton.multipliers import Point
from torch_admm.solvers.newton.normal import NormalMatrix, Weights, weighted
from torch_admm.solvers.newton.widening import widened

_REFINEMENTS = 100


class System(Protocol):
    """The linear system at a solution, for the penalties ρ of its rows."""

    @property
    def penalty(self) -> Tensor: ...

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        """The two parts of the solution of the system or its transpose, and their relative error."""


def _memory(form: StandardForm, penalty: Tensor) -> Tensor:
    """1/ρ, and zero for a smooth piece, whose multiplier is its gradient and does not depend on the last one."""
    memory = penalty.reciprocal()
    for piece in form.pieces:
        if piece.smooth:
            piece.own(memory).zero_()
    return memory


def _by_batch(solve: Callable[..., tuple[Tensor, ...]], batch: int, *sides: Tensor) -> tuple[Tensor, ...]:
    """`solve(*sides)`, also under `vmap` over a backward pass, which gives several right sides for each sample."""

    def each(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        pairs = zip(first.split(batch), second.expand(len(first), -1).split(batch), strict=True)
        return tuple(map(torch.cat, zip(*(solve(*pair) for pair in pairs), strict=True)))

    return untransformed(each, *sides)


class OfCones:
    """A `System` that the cone program of the interior-point method solves, at the point that it found.

    dy − e is what the functions answer to the change A·dx + e/ρ of their rows.
    """

    def __init__(self, found: Found, point: Point) -> None:
        self.found, self.algebra = found, found.method.algebra
        self.penalty = point.scale * self.algebra.units.row.square()
        self.memory = _memory(self.algebra.form, self.penalty)
        self.solved = point.residual.isfinite() & (point.verdict == 0)

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        return _by_batch(self._adjoint if adjoint else self._forward, len(self.solved), first, second)

    def _forward(self, r: Tensor, e: Tensor) -> tuple[Tensor, ...]:
        dx, dy, error = self.found.respond(r - self.algebra.transposed_times(e), self.memory * e, self.solved)
        return finite_part(dx), finite_part(dy + e), error

    def _adjoint(self, g: Tensor, h: Tensor) -> tuple[Tensor, ...]:
        dx, dy, error = self.found.respond(g, -h, self.solved)
        return finite_part(dx), finite_part(h - self.algebra.times(dx) - self.memory * dy), error


class Factored:
    """A `System` that is factored when the first derivative is asked for."""

    def __init__(self, normal: NormalMatrix, point: Point) -> None:
        algebra = normal.algebra
        self.algebra, self.normal, self.point, eps = algebra, normal, point, torch.finfo(point.x.dtype).eps
        column, row, curvature = algebra.units
        self.penalty = eps**-0.38 * point.scale * row.square()
        self.sigma = (eps**0.44 * point.scale + 100 * eps * curvature) * column.square()
        self.tol, self.memory = eps**0.5, _memory(algebra.form, self.penalty)
        self._factored: tuple[Weights, Linear] | None = None
        if not algebra.form.problem.can_slice():
            # A closure in the problem may see other tensors by the time of the backward pass.
            self.factor()

    @torch.no_grad()
    def factor(self) -> tuple[Weights, Linear]:
        if self._factored is None:
            lagrangian = Lagrangian.around(self.algebra.form.pieces, self.point.y, self.penalty)
            weights = lagrangian.weights(self.point.z)
            self._factored = weights, self.normal.factor(weights, self.sigma)
        return self._factored

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        return _by_batch(partial(self._refined, adjoint), len(self.point.x), first, second)

    def _refined(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        """Where the solution is not unique the system has none, and the part of the right side at fault is dropped."""
        (weights, solve), algebra, (column, row, _) = self.factor(), self.algebra, self.algebra.units
        W = partial(weighted, algebra.form.pieces, weights)
        r, e, last = first, second, None
        dx = dy = size = first.new_zeros(())
        for _ in range(_REFINEMENTS):
            if adjoint:
                move = solve(r + algebra.transposed_times(W(e)))
                push = e - algebra.times(move)
            else:
                move = solve(r - algebra.transposed_times(e))
                push = e + W(algebra.times(move))
            pushed = W(push)
            r, e, dx, dy = self.sigma * move, self.memory * pushed, dx + move, dy + push
            change = torch.cat([move * column * self.point.scale, (pushed if adjoint else push) / row], 1)
            size = size + change
            error = largest(change) / largest(size)
            stalled = error > self.tol
            stalled = stalled & False if last is None else stalled & (largest(change - last) < largest(change) / 100)
            code, last = download((error > self.tol) + 2 * stalled), change
            if not code.any():
                break
            if (code & 2).any():
                first, second = first - r * stalled, second - e * stalled
                r, e = first.where(stalled, r), second.where(stalled, e)
                dx, dy, size, last = (t * ~stalled for t in (dx, dy, size, last))
        failed = ~change.sum(1).isfinite() & (largest(first) + largest(second) > 0)[:, 0]
        return finite_part(dx), finite_part(dy), error[:, 0].nan_to_num(0.0).masked_fill(failed, 1)


class Refactored(NamedTuple):
    """The same for a problem under `torch.func`. Each solve may see other hidden axes, and so factors afresh."""

    problem: Constrained
    point: Point
    penalty: Tensor

    def solve(self, adjoint: bool, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        def plain(problem: Constrained, first: Tensor, second: Tensor, *point: Tensor) -> tuple[Tensor, ...]:
            algebra = Matrices(StandardForm(widened(problem)), Limits(sys.maxsize, sys.maxsize))
            normal = NormalMatrix.of(algebra, sys.maxsize, sys.maxsize)
            assert normal is not None
            return Factored(normal, Point(*point)).solve(adjoint, first, second)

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
