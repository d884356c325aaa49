"""Tells whether a quadratic program's P is positive semidefinite, up to rounding."""

import torch
from torch import Tensor

from torch_admm._core.binding import working_dtype
from torch_admm._core.host import anywhere, readable
from torch_admm._core.tensors import probe
from torch_admm.linalg.dense import cholesky, diagonal, dot, finite_part, largest
from torch_admm.linalg.sparse import added
from torch_admm.operators import Operator, SparseMatrix

# P counts as semidefinite if it is definite after adding this share of its diagonal.
_OWN_SLACK = {torch.float64: 1e-5, torch.float32: 1e-4}
# A row that holds only the rounding of the others may also gain this share of the diagonal's largest entry.
_COMMON_SLACK = {torch.float64: 1e-9, torch.float32: 1e-5}
# The search takes up to this many rounds of steps, which resolve a curvature as faint as the slack.
_STEPS, _ROUNDS = 6, 200
# An operator's entries are unknown, so their sizes are estimated from this many products.
_PROBES = 24


def is_semidefinite(P: Tensor | Operator, like: Tensor, may_wait: bool) -> Tensor:
    """For each sample, or for all at once. Entries that are not finite are left for a solve to report."""
    dtype, may_wait = working_dtype(like.dtype), may_wait and readable(like)
    if isinstance(P, Operator):
        return _searched(P, torch.zeros_like(like, dtype=dtype), may_wait)
    matrix = finite_part(P.detach().to(dtype))
    return _factored(torch.lerp(matrix, matrix.mT, 0.5), may_wait)


def _slack(curvature: Tensor, noisy: Tensor | bool) -> Tensor:
    """How far below semidefinite a matrix with this diagonal may be."""
    dtype = curvature.dtype
    return _OWN_SLACK[dtype] * curvature.abs() + _COMMON_SLACK[dtype] * largest(curvature) * noisy


def _factored(P: Tensor, may_wait: bool) -> Tensor:
    """Rescaling a variable does not hide its negative curvature behind the others'."""
    definite = cholesky(P)[1]
    if may_wait and not anywhere(~definite):
        return definite
    own, sizes = diagonal(P), P.abs()
    large = own > _COMMON_SLACK[P.dtype] * largest(own)
    # Terms that cancel leave their rounding all along a row, where it meets the large ones too.
    noisy = (sizes * large[:, None]).any(2) & (sizes.amax(2) <= _COMMON_SLACK[P.dtype] * largest(own))
    return definite | cholesky(P + torch.diag_embed(_slack(own, noisy) + torch.finfo(P.dtype).tiny ** 0.5))[1]


def _searched(P: Operator, zero: Tensor, may_wait: bool) -> Tensor:
    """Looks for negative curvature along the directions of conjugate gradients, which can't converge beside any."""

    def times(x: Tensor) -> Tensor:
        return torch.lerp(P(x), P.adjoint(x), 0.5).to(x.dtype)

    if isinstance(P, SparseMatrix):
        own = torch.atleast_2d(P.values * (P.rows == P.columns)).to(zero.dtype)
        curvature, others = zero + finite_part(added(own, P.rows, P.size[0])), (P.values - own).abs().to(zero.dtype)
        # Gershgorin's discs settle most sparse matrices.
        dominant = (2 * curvature >= added(others, P.rows, P.size[0]) + added(others, P.columns, P.size[0])).all(1)
        if may_wait and not anywhere(~dominant):
            return dominant
    else:
        # The norms of the rows stand in for the diagonal. A probe's entries have a variance of ⅓.
        images = torch.stack([times(zero + probe(zero, k)) for k in range(_PROBES)])
        curvature = finite_part(3 * images.square().mean(0)).sqrt()
    # An operator's small rows may be all rounding, where a sparse matrix would have left them out.
    shift = _slack(curvature, noisy=not isinstance(P, SparseMatrix))
    weight = finite_part((curvature.abs() + shift).reciprocal())
    valid, residual = (curvature >= 0).all(1), probe(curvature) * weight.rsqrt().nan_to_num(0, 0)
    direction = residual * weight
    energy = dot(residual, direction)
    # Each eigenvector holds about 1/n of the first energy.
    gone = 1e-6 * energy / curvature.shape[1]
    for _ in range(_ROUNDS if may_wait else 5):
        for _ in range(min(_STEPS, curvature.shape[1])):
            image = torch.addcmul(times(direction), shift, direction, value=2)
            bend = dot(direction, image)
            valid = valid & ~(bend < 0)[:, 0]
            residual = residual - energy / bend * image
            energy, previous = dot(residual * weight, residual), energy
            direction = residual * weight + energy / previous * direction
        if may_wait and not anywhere(valid & (energy > gone)[:, 0]):
            break
    return valid
