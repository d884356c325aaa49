"""Proofs that a program has no solution, from the direction in which its iterates drift (Banjac et al., 2019)."""

import torch
from torch import Tensor

from torch_admm._core.linalg import dot, largest, least_positive
from torch_admm.engine.solution import Status
from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.optimality import pushed_bound
from torch_admm.solvers.quadratic.program import QuadraticProgram


def verdicts(program: QuadraticProgram, dx: Tensor, dy: Tensor, length: Tensor, tol: float) -> Tensor:
    """`INFEASIBLE` where dy proves it, `UNBOUNDED` where dx does, and 0 elsewhere. `length` is the size of x."""
    eps = torch.finfo(program.dtype).eps
    # A ray must rule out every solution up to this many times the size of the present point.
    margin, tol = eps**-0.4, max(tol, 100 * eps)
    unbounded = _descends_for_ever(program, dx, margin, tol, eps) * int(Status.UNBOUNDED)
    return torch.where(_separates(program, dy, length, margin, tol), int(Status.INFEASIBLE), unbounded)[:, 0]


def _separates(program: QuadraticProgram, y: Tensor, length: Tensor, margin: float, tol: float) -> Tensor:
    """Farkas's lemma: Aᵀy = 0 and a negative support of the bounds at y leave no feasible x."""
    column, row, _ = units(program)
    y = y.where(torch.where(y > 0, program.u, program.l).isfinite(), 0)
    y = y / largest(y / row)
    terms = y * pushed_bound(program, y)
    depth = -terms.sum(1, keepdim=True)
    leak = (program.apply_At(y) / column).abs().sum(1, keepdim=True)
    # x may run away in an infeasible problem, so the bounds cap its size.
    reach = sizes(program).reach
    deep = depth > tol * torch.maximum(largest(terms), torch.minimum(length, reach))
    return deep & (depth > margin * leak * torch.minimum(length, margin * reach))


def _descends_for_ever(program: QuadraticProgram, x: Tensor, margin: float, tol: float, eps: float) -> Tensor:
    """Whether the cost falls along x, while P is flat there and no bound is in the way."""
    column, row, curvature = units(program)
    x = x / largest(x * column)
    slope, Ax, cost = -dot(program.q, x), program.apply_A(x) * row, sizes(program).cost
    blocked = largest(Ax.where(torch.where(Ax > 0, program.u, program.l).isfinite(), 0))
    # Flat means that the terms of xᵀPx cancel, or that x moves only variables that P lacks. A small P is not flat.
    terms = dot(curvature, (x * column).square()) + least_positive(curvature).clamp(max=1)
    flat = dot(x, program.apply_P(x)) <= 16 * eps * terms
    return flat & (slope > tol * largest(program.q * x)) & (slope > margin * blocked * cost) & (slope > eps**0.5 * cost)
