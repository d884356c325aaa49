"""Turns a good guess of the active rows into the exact solution."""

from typing import Protocol

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.linalg import (
    backward_solve,
    finite_part,
    forward_solve,
    largest,
    times,
    transposed_times,
)
from torch_admm._core.tensors import choose, tree_map
from torch_admm.solvers.quadratic.equilibration import units
from torch_admm.solvers.quadratic.normal import Penalised, Pivoted
from torch_admm.solvers.quadratic.optimality import Errors, Point, errors
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.schur import reduce, whitened

_GUESSES = 8
_REFINEMENTS = 5

Found = tuple[Point, Errors]


class System(Protocol):
    """Nearly solves Px + Aᵀy = a, with Ax = b on the active rows and y = 0 on the others."""

    def solve(self, program: QuadraticProgram, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]: ...


def exact(program: QuadraticProgram) -> float:
    """The residual below which nothing is gained by going on."""
    return max(torch.finfo(program.q.dtype).eps ** 0.75, torch.finfo(program.dtype).eps / 100)


def better(first: Found, second: Found) -> Found:
    """For each sample, the point of least residual."""
    wins = (second[1].residual < first[1].residual) | first[1].residual.isnan()
    return tree_map(lambda old, new: choose(wins, new, old), first, second)


def rigid(side: Tensor) -> Tensor:
    """A stiffness of ∞ for the active rows, and 0 for the others."""
    return side.abs().masked_fill(side != 0, torch.inf)


def penalised(program: QuadraticProgram, stiffness: Tensor) -> Penalised:
    """The system for any convex program. `stiffness` is ∞ for an active row and 0 for a free one."""
    (column, row, _), eps = units(program), torch.finfo(program.q.dtype).eps
    # Curvature below the rounding of the data is none.
    sigma = max(eps**0.5, 30 * torch.finfo(program.dtype).eps) * column.to(stiffness.dtype).square()
    return Penalised.of(program, sigma, (stiffness.reciprocal() + eps**0.375 / row.square()).reciprocal())


def pivoted(program: QuadraticProgram, stiffness: Tensor) -> Pivoted:
    """The same with next to no regularisation, for a solution that is far larger than the data."""
    (column, row, _), eps = units(program), torch.finfo(program.q.dtype).eps
    rho = (stiffness.reciprocal() + eps**2 / row.to(stiffness.dtype).square()).reciprocal()
    return Pivoted.of(program, eps * column.to(stiffness.dtype).square(), rho)


def _bound(program: QuadraticProgram, side: Tensor) -> Tensor:
    return finite_part(torch.where(side > 0, program.u, program.l))


def newton_step(program: QuadraticProgram, system: System, side: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """x and y, moved to the stationary point that has the active rows of `side` at their bounds."""
    stationarity = program.q + program.apply_P(x) + program.apply_At(y)
    dx, dy = system.solve(program, -stationarity, _bound(program, side) - program.apply_A(x))
    return x + dx, y + dy


def snapped(program: QuadraticProgram, side: Tensor, x: Tensor, y: Tensor) -> Found:
    """The point with the active rows at their bounds, and no multiplier that pulls."""
    l, u = program.l, program.u
    z = _bound(program, side).where(side != 0, program.apply_A(x).clamp(l, u))
    point = Point(z if program.A is None else x, z, y.where((y * side >= 0) | (l == u), 0))
    return point, errors(program, point)


def next_guess(side: Tensor, y: Tensor, z: Tensor, low: Tensor, high: Tensor, fixed: Tensor) -> Tensor:
    """Release the active rows whose multiplier pulls, and activate the free ones that are out of bounds."""
    return torch.where(side != 0, side * ((y * side > 0) | fixed), (z - z.clamp(low, high)).sign())


def settle(program: QuadraticProgram, system: System, side: Tensor, x: Tensor, y: Tensor, solved: bool) -> Found:
    """Refine x and y towards the solution with the active rows of `side`. `solved` says that they may be there."""
    best = None
    for count in range(_REFINEMENTS):
        if count or not solved:
            x, y = newton_step(program, system, side, x, y)
        found = snapped(program, side, x, y)
        gaining = found[1].residual > exact(program)
        if best is not None:
            gaining = gaining & (found[1].residual < best[1].residual / 2)
        best = found if best is None else better(best, found)
        if not anywhere(gaining):
            break
    assert best is not None
    return best


def correct_guess(program: QuadraticProgram, side: Tensor, y: Tensor) -> Found:
    """The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), from the guess `side`.

    It ends in a few rounds from a good guess. From a poor one it may cycle, and the residual then says so.
    """
    base, l, u = whitened(program), program.l, program.u
    assert base.rows is not None and base.ridge is not None
    force = -program.q
    if base.stiff is not None:
        equal = base.stiff > 0
        level, pushes = finite_part(l), y * equal
        force = force + program.apply_At(base.stiff * level - pushes)
    free = forward_solve(base.factor, force)
    unconstrained = times(base.rows, free)
    # Without some play, rounding would move a row that only touches its bound in and out for ever.
    row = units(program).row
    play = 1000 * torch.finfo(free.dtype).eps * largest(unconstrained * row) / row
    low, high, fixed = l - play, u + play, l == u
    if base.stiff is not None:
        low, high, fixed = low.masked_fill(equal, -torch.inf), high.masked_fill(equal, torch.inf), fixed & ~equal
        side = side * ~equal
    guess, system, centre = side * base.usable.unsqueeze(1), None, base.ridge * y
    for _ in range(_GUESSES):
        side = guess
        system = reduce(base, side != 0, system)
        y = system.multipliers(unconstrained + centre - torch.where(side > 0, u, l))
        moved = free - transposed_times(base.rows, y)
        z = times(base.rows, moved)
        guess = next_guess(side, y, z, low, high, fixed).where(base.usable.unsqueeze(1), 0)
        if not anywhere(guess != side):
            break
    assert system is not None
    program.remember("reduced", system)
    x = backward_solve(base.factor, moved)
    if base.stiff is not None:
        y, side = y + pushes + base.stiff * (program.apply_A(x) - level), side.masked_fill(equal, -1)
    return settle(program, system, side, x, y, solved=base.stiff is None)


def try_guess(program: QuadraticProgram, side: Tensor, point: Point, corrections: int = 0, far: bool = False) -> Found:
    """The solution nearest to `point` whose active rows are those of `side`, for any convex program."""
    system, y = pivoted(program, rigid(side)) if far else penalised(program, rigid(side)), point.y * side.abs()
    x, y = newton_step(program, system, side, point.x, y)
    found = settle(program, system, side, x, y, solved=True)
    if corrections and anywhere(open_ := found[1].residual > exact(program)):
        guess = corrected(program, side, x, y, found[1].length)
        if anywhere(open_ & (guess != side).any(1)):
            return better(found, try_guess(program, guess, point, corrections - 1, far))
    return found


def corrected(program: QuadraticProgram, side: Tensor, x: Tensor, y: Tensor, length: Tensor) -> Tensor:
    """`next_guess` at the point that `side` led to."""
    l, u, play = program.l, program.u, exact(program) * length / units(program).row
    return next_guess(side, y, program.apply_A(x), l - play, u + play, l == u)
