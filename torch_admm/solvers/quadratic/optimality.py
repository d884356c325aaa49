"""How far a point is from meeting the optimality conditions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.linalg import dot, finite_part, largest
from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.program import QuadraticProgram


class Point(NamedTuple):
    """Variables x, row values z within the bounds, and multipliers y that push only against finite bounds."""

    x: Tensor
    z: Tensor
    y: Tensor


class Errors(NamedTuple):
    """The relative errors of a point, and the sizes that they are relative to.

    Attributes:
        residual: The largest of the primal and dual residuals and the duality gap, `(B,)`.
        primal: The residual of Ax = z, `(B, 1)` like those below.
        dual: The residual of Px + q + Aᵀy = 0.
        length: The size of x and z in equilibrated units.
        force: The size of the cost's gradient in equilibrated units.
    """

    residual: Tensor
    primal: Tensor
    dual: Tensor
    length: Tensor
    force: Tensor


def pushed_bound(program: QuadraticProgram, y: Tensor) -> Tensor:
    """The bound that each multiplier pushes against, or 0 if that is infinite."""
    return finite_part(torch.where(y > 0, program.u, program.l))


def errors(program: QuadraticProgram, point: Point) -> Errors:
    """Each entry of a residual must be small both in the problem's own units and in equilibrated ones."""
    (x, z, y), (column, row, curvature), data = point, units(program), sizes(program)
    limits = torch.finfo(program.dtype)
    # Terms that cancel leave their rounding behind, so a size counts as at least this share of them.
    share = limits.eps**0.2
    equilibrated, Px, Ax = x * column, program.apply_P(x), program.apply_A(x)
    gradient = Px + program.q
    stationarity = gradient + program.apply_At(y)

    length = torch.maximum(largest(torch.cat([equilibrated, z * row], 1)), data.length).clamp(min=limits.tiny)
    scale = length / row
    primal = largest((Ax - z) / largest(z).clamp(share * scale, scale))

    terms = torch.maximum(Px.abs(), program.q.abs())
    force = (terms / column).amax(1, keepdim=True)
    # With no linear cost nothing is unbounded, and x itself may set the size.
    cancelled = torch.minimum(share * largest(torch.cat([equilibrated * curvature, y / row], 1)), force / share)
    force = torch.maximum(force, cancelled.where(data.cost > 0, share * length)).clamp(min=limits.tiny)
    scale = force * column
    dual = largest(stationarity / terms.amax(1, keepdim=True).clamp(share * scale, scale))

    gap = dot(x, stationarity).abs() + dot(y, pushed_bound(program, y) - Ax).abs()
    value = torch.addcmul(dot(x, Px) + dot(x, program.q).abs(), length, force, value=share).clamp(min=limits.tiny)
    return Errors(torch.cat([primal, dual, gap / value], 1).amax(1), primal, dual, length, force)


def on_offset(program: QuadraticProgram, z: Tensor, residual: Tensor, tol: float) -> Tensor:
    """Whether a residual, which is relative to the rows' values z, is above `tol` of their distance from the bounds."""
    room = largest(finite_part(torch.cat([program.u.detach() - z, z - program.l.detach()], 1)))[:, 0]
    bounded = ((program.l != program.u) & (program.l.isfinite() | program.u.isfinite())).any(1)
    size, rough = largest(z)[:, 0], residual > 16 * torch.finfo(z.dtype).eps
    return bounded & rough & (size > 30 * room) & (residual * size > tol * room)


def sides(program: QuadraticProgram, point: Point) -> Tensor:
    """+1 for each row that its upper bound holds, −1 for the lower, and 0 for a row that is free to move.

    A row is active if its multiplier outweighs its distance from the bound. An equality always is.
    """
    (_, z, y), row = point, units(program).row
    tiny = torch.finfo(z.dtype).tiny
    force, length = largest(y / row), largest(z * row).clamp(min=tiny)
    distance = (pushed_bound(program, y) - z).abs() * row / length
    side = y.sign() * ((y / row).abs() > distance * force)
    return side.where((side != 0) | (program.l != program.u), -1)
