"""Proofs that a convex problem has no solution, from the direction in which its iterates drift (Banjac et al., 2019).

A drift looks the same if the solution is merely far away. So a ray counts only if, cleaned in float64, it is an exact
certificate of a problem whose matrix differs from this one, entry by entry, by rounding (Oettli and Prager, 1964).
"""

from collections.abc import Callable
from typing import Protocol, Self

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.status import Status
from torch_admm._core.tensors import norm, ratio
from torch_admm.form.equilibration import Units
from torch_admm.linalg.dense import dot, finite_part, largest, least_positive
from torch_admm.linalg.krylov import cg
from torch_admm.linalg.matrices import Squares

# A ray's entries below these shares of its largest are taken for noise. Each is tried in turn.
_NOISE = (1e-4, 1e-8, 1e-12)
_PROJECTIONS = 3


class Rays(Protocol):
    """What a problem, minimise ½xᵀPx + qᵀx + g(Ax), looks like from afar.

    Attributes:
        eps: The rounding of its data.
        cost: The size of its gradient, equilibrated, `(B, 1)`.
        reach: That of its largest bound.
        may_wait: Whether the device may be read.
    """

    units: Units
    q: Tensor
    eps: float
    cost: Tensor
    reach: Tensor
    may_wait: bool

    def widened(self) -> Self:
        """The same in float64, where the device has it."""

    def squares(self) -> Squares | None: ...

    def apply_P(self, x: Tensor) -> Tensor: ...

    def apply_A(self, x: Tensor) -> Tensor: ...

    def apply_At(self, y: Tensor) -> Tensor: ...

    def normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The normal of g's domain that is nearest to y, and a point of the domain at which it is one."""

    def blocked(self, rows: Tensor) -> Tensor:
        """The part of a direction along which g does not stay finite, or that must be exactly zero for it to."""

    def growth(self, rows: Tensor) -> Tensor | float:
        """The slope of g far along a direction that is not blocked."""


def verdicts(problem: Rays, dx: Tensor, dy: Tensor, length: Tensor, tol: float) -> Tensor:
    """`INFEASIBLE` where dy proves it, `UNBOUNDED` where dx does, and 0 elsewhere. `length` is the size of x."""
    tol, (column, row, _) = max(tol, 100 * problem.eps), problem.units
    dy = problem.normal(dy)[0]
    dx, dy = finite_part(dx / largest(dx * column)), finite_part(dy / largest(dy / row))
    infeasible = _confirmed(problem, dy, _separates(problem, dy, length, tol), _farkas_ray, length, tol)
    unbounded = _confirmed(problem, dx, _descends_for_ever(problem, dx, tol), _falling_ray, tol)
    return torch.where(infeasible, int(Status.INFEASIBLE), unbounded * int(Status.UNBOUNDED))[:, 0]


def _confirmed(
    problem: Rays, ray: Tensor, likely: Tensor, check: Callable[..., Tensor], *arguments: Tensor | float
) -> Tensor:
    """The `likely` samples that pass `check`. A run that may not wait for the device can't clean their rays."""
    proven = torch.zeros_like(likely)
    for noise in _NOISE:
        if problem.may_wait and not anywhere(likely & ~proven):
            break
        wide = problem.widened()
        proven = proven | (likely & check(wide, ray.where(likely & ~proven, 0).to(wide.q.dtype), noise, *arguments))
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


def _separates(problem: Rays, y: Tensor, length: Tensor, tol: float) -> Tensor:
    """Farkas's lemma: Aᵀy = 0 and a negative support of the domain at y leave no feasible x."""
    terms, margin = y * problem.normal(y)[1], _margin(problem)
    depth = -terms.sum(1, keepdim=True)
    leak = (problem.apply_At(y) / problem.units.column).abs().sum(1, keepdim=True)
    # x may run away in an infeasible problem, so the bounds cap its size.
    deep = depth > tol * torch.maximum(largest(terms), torch.minimum(length, problem.reach))
    return deep & (depth > margin * leak * torch.minimum(length, margin * problem.reach))


def _farkas_ray(problem: Rays, y: Tensor, noise: float, length: Tensor, tol: float) -> Tensor:
    """Whether the rows that y holds have an exact certificate near it."""
    (column, row, _), squares = problem.units, problem.squares()
    if squares is None:
        return torch.zeros_like(length, dtype=torch.bool)
    for left in range(_PROJECTIONS if problem.may_wait else 0, -1, -1):
        y = problem.normal(y * ((y / row).abs() > noise))[0]
        terms = squares.transposed_times(y.square()).sqrt()
        exact = (problem.apply_At(y).abs() <= _rounding(problem) * terms).all(1, keepdim=True)
        if not left or not anywhere(~exact):
            break

        held = row * (y != 0)

        def gram(v: Tensor, held: Tensor = held) -> Tensor:
            return held * problem.apply_A(problem.apply_At(held * v) / column.square())

        y = y.where(exact, row * _onto_null_space(problem, gram, y / row))
    return exact & _separates(problem, y, length, tol)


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
    for left in range(_PROJECTIONS if problem.may_wait else 0, -1, -1):
        moving = ((x * column).abs() > noise) / column
        x = x * (moving > 0)
        Ax, terms = problem.apply_A(x), x.abs() if squares is None else squares.times(x.square()).sqrt()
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
