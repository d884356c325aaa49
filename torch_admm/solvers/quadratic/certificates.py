"""Proofs that a program has no solution, from the direction in which its iterates drift (Banjac et al., 2019).

A drift looks the same if the solution is merely far away. So a ray counts only if, cleaned in float64, it is an exact
certificate of a program whose matrix differs from this one, entry by entry, by rounding (Oettli and Prager, 1964).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.krylov import cg
from torch_admm._core.linalg import dot, finite_part, largest, least_positive
from torch_admm._core.tensors import norm, ratio
from torch_admm.engine.solution import Status
from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.optimality import pushed_bound
from torch_admm.solvers.quadratic.program import QuadraticProgram

# A ray's entries below these shares of its largest are taken for noise. Each is tried in turn.
_NOISE = (1e-4, 1e-8, 1e-12)
_PROJECTIONS = 3


def verdicts(program: QuadraticProgram, dx: Tensor, dy: Tensor, length: Tensor, tol: float) -> Tensor:
    """`INFEASIBLE` where dy proves it, `UNBOUNDED` where dx does, and 0 elsewhere. `length` is the size of x."""
    tol = max(tol, 100 * torch.finfo(program.dtype).eps)
    column, row, _ = units(program)
    dy = dy * _pushes_a_bound(program, dy)
    dx, dy = dx / largest(dx * column), dy / largest(dy / row)
    infeasible = _confirmed(program, dy, _separates(program, dy, length, tol), _farkas_ray, length, tol)
    unbounded = _confirmed(program, dx, _descends_for_ever(program, dx, tol), _falling_ray, tol)
    return torch.where(infeasible, int(Status.INFEASIBLE), unbounded * int(Status.UNBOUNDED))[:, 0]


def _confirmed(
    program: QuadraticProgram, ray: Tensor, likely: Tensor, check: Callable[..., Tensor], *arguments: Tensor | float
) -> Tensor:
    """The `likely` samples that pass `check`. A run that may not wait for the device can't clean their rays."""
    proven = torch.zeros_like(likely)
    for noise in _NOISE:
        if program.may_wait and not anywhere(likely & ~proven):
            break
        wide = program.widened()
        proven = proven | (likely & check(wide, ray.where(likely & ~proven, 0).to(wide.q.dtype), noise, *arguments))
    return proven


def _margin(program: QuadraticProgram) -> float:
    """A ray is worth checking if it rules out every solution up to this many times the size of the present point."""
    return torch.finfo(program.dtype).eps ** -0.4


def _rounding(program: QuadraticProgram) -> float:
    """The share of its terms below which a sum is zero: the rounding of the data, or of the projection."""
    return max(8 * torch.finfo(program.dtype).eps, 1e-12)


def _pushes_a_bound(program: QuadraticProgram, rows: Tensor) -> Tensor:
    return torch.where(rows > 0, program.u, program.l).isfinite()


def _onto_null_space(program: QuadraticProgram, gram: Callable[[Tensor], Tensor], ray: Tensor) -> Tensor:
    """The nearest vector that a semidefinite map of norm about 1 sends to zero."""
    image = gram(ray)
    tol = ratio(_rounding(program) / 1000 * norm(ray), norm(image))
    return ray - finite_part(cg(gram, image, tol=tol))


def _separates(program: QuadraticProgram, y: Tensor, length: Tensor, tol: float) -> Tensor:
    """Farkas's lemma: Aᵀy = 0 and a negative support of the bounds at y leave no feasible x."""
    terms, margin = y * pushed_bound(program, y), _margin(program)
    depth = -terms.sum(1, keepdim=True)
    leak = (program.apply_At(y) / units(program).column).abs().sum(1, keepdim=True)
    # x may run away in an infeasible problem, so the bounds cap its size.
    reach = sizes(program).reach
    deep = depth > tol * torch.maximum(largest(terms), torch.minimum(length, reach))
    return deep & (depth > margin * leak * torch.minimum(length, margin * reach))


def _farkas_ray(program: QuadraticProgram, y: Tensor, noise: float, length: Tensor, tol: float) -> Tensor:
    """Whether the rows that y holds have an exact certificate near it."""
    (column, row, _), squares = units(program), program.squares()
    if squares is None:
        return torch.zeros_like(length, dtype=torch.bool)
    for left in range(_PROJECTIONS if program.may_wait else 0, -1, -1):
        held = row * (((y / row).abs() > noise) & _pushes_a_bound(program, y))
        y = y * (held > 0)
        terms = squares.transposed_times(y.square()).sqrt()
        exact = (program.apply_At(y).abs() <= _rounding(program) * terms).all(1, keepdim=True)
        if not left or not anywhere(~exact):
            break

        def gram(v: Tensor, held: Tensor = held) -> Tensor:
            return held * program.apply_A(program.apply_At(held * v) / column.square())

        y = y.where(exact, row * _onto_null_space(program, gram, y / row))
    return exact & _separates(program, y, length, tol)


def _descends_for_ever(program: QuadraticProgram, x: Tensor, tol: float, flatness: float = 16) -> Tensor:
    """Whether the cost falls along x, while P is flat there and no bound is in the way."""
    (column, row, curvature), eps = units(program), torch.finfo(program.dtype).eps
    slope, Ax, cost = -dot(program.q, x), program.apply_A(x) * row, sizes(program).cost
    blocked = largest(Ax * _pushes_a_bound(program, Ax))
    # Flat means that the terms of xᵀPx cancel, or that x moves only variables that P lacks. A small P is not flat.
    terms = dot(curvature, (x * column).square()) + least_positive(curvature).clamp(max=1)
    flat = dot(x, program.apply_P(x)) <= flatness * eps * terms
    steep = (slope > tol * largest(program.q * x)) & (slope > eps**0.5 * cost)
    return flat & steep & (slope > _margin(program) * blocked * cost)


def _falling_ray(program: QuadraticProgram, x: Tensor, noise: float, tol: float) -> Tensor:
    """Whether a direction near x is exactly clear of every bound."""
    (column, row, _), squares = units(program), program.squares()
    bounded, tight = program.l.isfinite() | program.u.isfinite(), torch.zeros_like(row, dtype=torch.bool)
    for left in range(_PROJECTIONS if program.may_wait else 0, -1, -1):
        moving = ((x * column).abs() > noise) / column
        x = x * (moving > 0)
        Ax, terms = program.apply_A(x), x.abs() if squares is None else squares.times(x.square()).sqrt()
        blocked = _pushes_a_bound(program, Ax) & (Ax.abs() > _rounding(program) * terms)
        exact = ~blocked.any(1, keepdim=True)
        if not left or not anywhere(~exact):
            break
        tight = tight | blocked | (bounded & ((Ax * row).abs() <= noise))
        weight = tight * row.square()

        def gram(v: Tensor, moving: Tensor = moving, weight: Tensor = weight) -> Tensor:
            return moving * program.apply_At(weight * program.apply_A(moving * v))

        x = x.where(exact, _onto_null_space(program, gram, x * column) / column)
    # The projection moves x by about its own error, which P then sees.
    return exact & _descends_for_ever(program, x, tol, flatness=64)
