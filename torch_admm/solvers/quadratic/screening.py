"""Finds the samples that need no iteration to fail: those with crossed bounds or an indefinite P."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.linalg import cholesky, diagonal, dot, finite_part, largest
from torch_admm._core.tensors import choose, probe
from torch_admm._core.term import swap
from torch_admm.engine.solution import Status
from torch_admm.operators import SparseMatrix
from torch_admm.solvers.quadratic.program import QuadraticProgram

# P counts as semidefinite if it is definite after adding this share of its diagonal.
_OWN_SLACK = {torch.float64: 1e-5, torch.float32: 1e-4}
# A row that holds only the rounding of the others may also gain this share of the diagonal's largest entry.
_COMMON_SLACK = {torch.float64: 1e-9, torch.float32: 1e-5}
# The search takes up to this many rounds of steps, which resolve a curvature as faint as the slack.
_STEPS, _ROUNDS = 30, 40


class Convexity(NamedTuple):
    """Whether P is semidefinite, what to add to its diagonal to make it definite, and its factor if it has one."""

    valid: Tensor
    shift: Tensor | None = None
    factor: Tensor | None = None
    definite: Tensor | None = None


def slack(curvature: Tensor, noisy: Tensor | bool = True) -> Tensor:
    """How far below semidefinite a matrix with this diagonal may be."""
    dtype = curvature.dtype
    common = _COMMON_SLACK[dtype] * largest(curvature) * noisy
    return _OWN_SLACK[dtype] * curvature.abs() + common


def convexity_of(P: Tensor, may_wait: bool) -> Convexity:
    """Test symmetric matrices. Rescaling a variable does not hide its negative curvature behind the others'."""
    factor, definite = cholesky(P)
    if may_wait and not anywhere(~definite):
        return Convexity(definite, None, factor, definite)
    own, sizes = diagonal(P), P.abs()
    large = own > _COMMON_SLACK[P.dtype] * largest(own)
    # Terms that cancel leave their rounding all along a row, where it meets the large ones too.
    noisy = (sizes * large[:, None]).any(2) & (sizes.amax(2) <= _COMMON_SLACK[P.dtype] * largest(own))
    valid = definite | cholesky(P + torch.diag_embed(slack(own, noisy) + torch.finfo(P.dtype).tiny ** 0.5))[1]
    return Convexity(valid, choose(~definite, slack(own), 0), factor, definite)


def _searched(program: QuadraticProgram) -> Convexity:
    """Looks for negative curvature along the directions of conjugate gradients, which can't converge beside any."""
    with torch.no_grad():
        curvature = program.diagonal()
        # An operator's small rows may be all rounding, where a sparse matrix would have left them out.
        shift = slack(curvature, noisy=not isinstance(program.P, SparseMatrix))
        weight = finite_part((curvature.abs() + shift).reciprocal())
        valid, residual = (curvature >= 0).all(1), probe(curvature) * weight.rsqrt().nan_to_num(0, 0)
        direction = residual * weight
        energy = dot(residual, direction)
        # Each eigenvector holds about 1/n of the first energy.
        gone = 1e-6 * energy / curvature.shape[1]
        for _ in range(_ROUNDS if program.may_wait else 1):
            for _ in range(min(_STEPS, curvature.shape[1])):
                image = torch.addcmul(program.apply_P(direction), shift, direction, value=2)
                bend = dot(direction, image)
                valid = valid & ~(bend < 0)[:, 0]
                residual = residual - energy / bend * image
                energy, previous = dot(residual * weight, residual), energy
                direction = residual * weight + energy / previous * direction
            if program.may_wait and not anywhere(valid & (energy > gone)[:, 0]):
                break
    return Convexity(valid, slack(curvature))


def convexity(program: QuadraticProgram) -> Convexity:
    if not program.dense:
        return program.constant("convexity", lambda: _searched(program))
    return program.reused("convexity", lambda: convexity_of(program.P.detach(), program.may_wait))


def crossed(l: Tensor, u: Tensor) -> Tensor:
    """The rows whose bounds leave no room."""
    return ~(u.detach() - l.detach() >= 0)


def screen_bounds(program: QuadraticProgram) -> None:
    """Note the samples with crossed bounds on a bound copy, and give them bounds that do no harm."""
    if program.sound:
        return
    empty = crossed(program.l, program.u)
    program.remember("crossed", empty.any(1))
    swap(program, "l", torch.where(empty, -1, program.l))
    swap(program, "u", torch.where(empty, 1, program.u))


def screen_curvature(program: QuadraticProgram) -> None:
    """Give the samples of a bound copy whose P is indefinite one that does no harm."""
    found = convexity(program)
    if program.dense and found.shift is not None and (not program.may_wait or anywhere(~found.valid)):
        swap(program, "P", choose(found.valid, program.P, 0))


def faults(program: QuadraticProgram) -> Tensor | None:
    """The `Status` of the samples that were screened out and 0 for the others, or None if none can have been."""
    found = convexity(program)
    if program.sound and found.shift is None:
        return None
    empty = program.constant("crossed", lambda: torch.zeros_like(found.valid))
    return torch.where(found.valid, empty * int(Status.INFEASIBLE), int(Status.INVALID)).expand(program.batch)
