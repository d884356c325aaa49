"""The polish: from ADMM's rough point to a solution at full accuracy."""

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.linalg import subset
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.engine.solution import Status
from torch_admm.solvers.quadratic.active_set import (
    Found,
    better,
    correct_guess,
    corrected,
    exact,
    newton_step,
    rigid,
    snapped,
    try_guess,
)
from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.interior import Ending, follow_path
from torch_admm.solvers.quadratic.krylov import Krylov
from torch_admm.solvers.quadratic.optimality import Point, errors, sides
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.schur import whitened

# Without factors: the residual from which a guess is worth trying, how many are tried, and for how many steps each.
_NEAR, _GUESSES, _KRYLOV_STEPS = 1e-3, 4, 1000


def polish_dense(
    program: QuadraticProgram, point: Point, wanted: Tensor, tol: float, patient: bool
) -> tuple[Ending, Tensor]:
    """The best that the polish finds for the `wanted` samples, and for which of them it has nothing more to try.

    It first corrects ADMM's guess of the active rows. Where that fails it follows the interior-point path, unless it is
    `patient` and more ADMM steps are likely to give a better guess.
    """
    base, side = whitened(program), sides(program, point)
    found = try_guess(program, side, point) if base.rows is None else correct_guess(program, side, point.y)
    end = Ending(found, torch.zeros_like(wanted, dtype=torch.long))
    done = found[1].residual <= min(tol, 100 * exact(program))
    if not anywhere(wanted & ~done):
        return end, done
    rough = errors(program, point)
    # A sample that the engine is about to stop gets no other chance.
    hard = wanted & ~done
    if patient:
        hard = hard & (~base.usable | (torch.minimum(rough.residual, found[1].residual) <= tol))
    end = end._replace(found=tree_map(lambda new, old: choose(done, new, old), found, (point, rough)))
    if not anywhere(hard):
        return end, done
    index = subset(hard)
    if index is None:
        path = _interior(program, point, hard, tol)
    else:
        part = _interior(program.select(index), take(point, index), hard[index], tol)
        path = tree_map(lambda whole, part: whole.index_copy(0, index, part), end, part)
    best = better(better(end.found, found), path.found)
    return Ending(tree_map(lambda new, old: choose(hard, new, old), best, end.found), path.verdict), done | hard


def polish_matrix_free(
    program: QuadraticProgram, point: Point, wanted: Tensor, tol: float, eager: bool
) -> tuple[Ending, Tensor]:
    """Without factors: a few guesses, each solved by MINRES. They wait for convergence unless `eager`."""
    best, verdict = (point, errors(program, point)), torch.zeros_like(wanted, dtype=torch.long)
    converged = best[1].residual <= tol
    if not anywhere(wanted & (converged | (eager & (best[1].residual <= _NEAR)))):
        return Ending(best, verdict), converged
    side, (x, _, y) = sides(program, point), point
    for _ in range(_GUESSES):
        system = Krylov(rigid(side), exact(program) ** 0.7, _KRYLOV_STEPS)
        x, y = newton_step(program, system, side, x, y * side.abs())
        best = better(best, snapped(program, side, x, y))
        guess = corrected(program, side, x, y, best[1].length)
        if not anywhere(wanted & (best[1].residual > exact(program)) & (guess != side).any(1)):
            break
        side = guess
    return Ending(best, verdict), best[1].residual <= tol


def _interior(program: QuadraticProgram, point: Point, wanted: Tensor, tol: float) -> Ending:
    """The end of the path, moved onto the bounds that hold it wherever that loses no accuracy."""
    (inner, error), verdict = follow_path(program, point, wanted, tol)
    # A falling ray means nothing if no point is feasible, and the drift along it can hide that.
    if anywhere(doubt := wanted & ~(error.residual <= tol) & (verdict != int(Status.INFEASIBLE))):
        origin = torch.zeros_like(point.y)
        start = Point(torch.zeros_like(point.x), origin.clamp(program.l, program.u), origin)
        second = follow_path(program.without_linear_cost(), start, doubt, tol).verdict
        verdict = second.where(second == int(Status.INFEASIBLE), verdict)
        # With no cost at all, any multipliers are noise.
        unpushed = inner._replace(y=origin)
        inner, error = better((inner, error), (unpushed, errors(program, unpushed)))
    found = _onto_bounds(program, (inner, error), tol, far=False)
    # With neither a solution nor a proof that there is none, it may be far away, as an unstable system's is.
    if anywhere(lost := doubt & ~(found[1].residual <= tol) & (verdict == 0)):
        distant = _onto_bounds(program, follow_path(program, point, lost, tol, far=True).found, tol, far=True)
        solved = lost & (distant[1].residual <= tol) & _feasible(program, distant[0], tol)
        found = tree_map(lambda new, old: choose(solved, new, old), distant, found)
    return Ending(found, verdict)


def _feasible(program: QuadraticProgram, point: Point, tol: float) -> Tensor:
    """Whether each row holds relative to the data. Relative to a far x, an infeasible program's rows would too."""
    (x, z, _), squares = point, program.squares()
    terms = x.abs() if squares is None else squares.times(x.square()).sqrt()
    slack = tol * sizes(program).reach / units(program).row + 16 * torch.finfo(x.dtype).eps * terms
    return ((program.apply_A(x) - z).abs() <= slack).all(1)


def _onto_bounds(program: QuadraticProgram, found: Found, tol: float, far: bool) -> Found:
    moved = try_guess(program, sides(program, found[0]), found[0], corrections=2, far=far)
    on_bounds = moved[1].residual <= found[1].residual.clamp(min=min(tol, exact(program)))
    return tree_map(lambda new, old: choose(on_bounds, new, old), moved, found)
