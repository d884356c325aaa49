"""Proofs that a convex problem has no solution, from the direction in which its iterates drift (Banjac et al., 2019).

A drift looks the same if the solution is merely far away. So a ray counts only if, cleaned in float64, it is an exact
certificate of a problem whose matrix differs from this one, entry by entry, by rounding (Oettli and Prager, 1964).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.binding import working_dtype
from torch_admm._core.host import anywhere
from torch_admm._core.status import Status
from torch_admm._core.tensors import norm, ratio
from torch_admm.form.algebra import Algebra
from torch_admm.form.rays import Rays
from torch_admm.form.sizes import expected
from torch_admm.linalg.dense import dot, finite_part, largest, least_positive
from torch_admm.linalg.krylov import cg

# A ray's entries below these shares of its largest are taken for noise. Each is tried in turn.
_NOISE = (1e-4, 1e-8, 1e-12)
_PROJECTIONS, _DRAGGED = 3, 1e-2


def verdicts(problem: Rays, dx: Tensor, dy: Tensor, tol: float) -> Tensor:
    """`INFEASIBLE` where dy proves it, `UNBOUNDED` where dx does, and 0 elsewhere."""
    tol, (column, row, _) = max(tol, 100 * problem.eps), problem.units
    dy = problem.normal(dy)[0]
    dx, dy = finite_part(dx / largest(dx * column)), finite_part(dy / largest(dy / row))
    infeasible = _confirmed(problem, dy, _separates(problem, dy, tol), _farkas_ray, tol)
    unbounded = _confirmed(problem, dx, _descends_for_ever(problem, dx, tol), _falling_ray, tol)
    return torch.where(infeasible, int(Status.INFEASIBLE), unbounded * int(Status.UNBOUNDED))[:, 0]


def _confirmed(
    problem: Rays, ray: Tensor, likely: Tensor, check: Callable[[Rays, Tensor, float, float], Tensor], tol: float
) -> Tensor:
    """The `likely` samples that pass `check`."""
    proven = torch.zeros_like(likely)
    for noise in _NOISE:
        if anywhere(left := likely & ~proven):
            proven = proven | (left & check(problem, ray.where(left, 0), noise, tol))
    return proven


def _margin(problem: Rays) -> float:
    """A ray is worth checking if it rules out every solution up to this many times the size of the present point."""
    return problem.eps**-0.4


def _rounding(problem: Rays) -> float:
    """The share of its terms below which a sum is zero: the rounding of the data, or of the projection."""
    return max(8 * problem.eps, 1e-12)


def _onto_null_space(problem: Rays, gram: Callable[[Tensor], Tensor], ray: Tensor) -> Tensor:
    """The nearest vector that a semidefinite map of norm about 1 sends to zero."""
    image = gram(ray)
    tol = ratio(_rounding(problem) / 1000 * norm(ray), norm(image))
    return ray - finite_part(cg(gram, image, tol=tol))


def _separates(problem: Rays, y: Tensor, tol: float) -> Tensor:
    """Farkas's lemma: Aᵀy = 0 and a negative support of the domain at y leave no feasible x."""
    terms, margin = y * problem.normal(y)[1], _margin(problem)
    depth = -terms.sum(1, keepdim=True)
    leak = (problem.apply_At(y) / problem.units.column).abs().sum(1, keepdim=True)
    return (depth > tol * torch.maximum(largest(terms), problem.length)) & (depth > margin * leak * problem.length)


def _farkas_ray(problem: Rays, y: Tensor, noise: float, tol: float) -> Tensor:
    """Whether the rows that y holds have an exact certificate near it."""
    (column, row, _), squares = problem.units, problem.squares()
    for left in range(_PROJECTIONS, -1, -1):
        y = problem.normal(y * ((y / row).abs() > noise))[0]
        terms = squares.transposed_times(y.square()).sqrt()
        exact = (problem.apply_At(y).abs() <= _rounding(problem) * terms).all(1, keepdim=True)
        if not left or not anywhere(~exact):
            break

        held = row * (y != 0)

        def gram(v: Tensor, held: Tensor = held) -> Tensor:
            return held * problem.apply_A(problem.apply_At(held * v) / column.square())

        y = y.where(exact, row * _onto_null_space(problem, gram, y / row))
    return exact & _separates(problem, y, tol)


def _descends_for_ever(problem: Rays, x: Tensor, tol: float, flatness: float = 16) -> Tensor:
    """Whether the cost falls along x, while P is flat there and nothing is in the way."""
    (column, row, curvature), eps, cost, Ax = problem.units, problem.eps, problem.cost, problem.apply_A(x)
    slope, blocked = -dot(problem.q, x) - problem.growth(Ax), largest(problem.blocked(Ax) * row)
    # Flat means that the terms of xᵀPx cancel, or that x moves only variables that P lacks. A small P is not flat.
    terms = dot(curvature, (x * column).square()) + least_positive(curvature).clamp(max=1)
    flat = dot(x, problem.apply_P(x)) <= flatness * eps * terms
    steep = (slope > tol * largest(problem.q * x)) & (slope > eps**0.5 * cost)
    return flat & steep & (slope > _margin(problem) * blocked * cost)


def _falling_ray(problem: Rays, x: Tensor, noise: float, tol: float) -> Tensor:
    """Whether a direction near x is exactly clear of all that could block it."""
    (column, row, _), squares = problem.units, problem.squares()
    tight = torch.zeros_like(row, dtype=torch.bool)
    for left in range(_PROJECTIONS, -1, -1):
        moving = ((x * column).abs() > noise) / column
        x = x * (moving > 0)
        Ax, terms = problem.apply_A(x), squares.times(x.square()).sqrt()
        blocked = problem.blocked(Ax).abs() > _rounding(problem) * terms
        exact = ~blocked.any(1, keepdim=True)
        if not left or not anywhere(~exact):
            break
        tight = tight | blocked | ((problem.blocked(-Ax) != 0) & ((Ax * row).abs() <= noise))
        weight = tight * row.square()

        def gram(v: Tensor, moving: Tensor = moving, weight: Tensor = weight) -> Tensor:
            return moving * problem.apply_At(weight * problem.apply_A(moving * v))

        x = x.where(exact, _onto_null_space(problem, gram, x * column) / column)
    # The projection moves x by about its own error, which P then sees.
    return exact & _descends_for_ever(problem, x, tol, flatness=64)


def falls_but_for_rounding(algebra: Algebra, x: Tensor, z: Tensor, solved: Tensor, tol: float) -> Tensor:
    """The `solved` samples whose x lies far out on a falling ray, stopped only by the rounding of the data."""
    (column, row, _), eps = algebra.units, torch.finfo(working_dtype(algebra.form.problem.result_dtype)).eps
    if not anywhere(far := solved & (largest(x * column) * eps**0.5 > largest(z * row))[:, 0]):
        return far
    q, natural, _ = expected(algebra, x)
    rays = Rays(algebra, q, natural, z)
    far = far & (largest(x * column) * eps**0.5 > natural.length)[:, 0]
    # The huge multipliers have dragged the other entries some way too.
    directions = (x, x * ((x * column).abs() > _DRAGGED * largest(x * column)))
    found = torch.stack([verdicts(rays, one, torch.zeros_like(z), tol) for one in directions])
    return far & (found == int(Status.UNBOUNDED)).any(0)


def drift_verdicts(algebra: Algebra, x: Tensor, dx: Tensor, dy: Tensor, tol: float) -> Tensor:
    """The certificates in one iteration's move from x. A falling ray counts only if x or the start is feasible."""
    (q, natural, _), image = expected(algebra, x), algebra.times(x)
    rays = Rays(algebra, q, natural, image)
    found = verdicts(rays, dx, dy, tol)
    start = algebra.times(algebra.form.point(*algebra.form.problem.start())[0])
    return found * (rays.is_feasible(image, tol) | rays.is_feasible(start, tol) | (found == int(Status.INFEASIBLE)))
