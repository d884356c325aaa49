"""Proofs that a convex problem has no solution, from the direction in which its iterates drift (Banjac et al., 2019).

They need nothing of a function but its prox and its value, and are checked in equilibrated units.
"""

import torch
from torch import Tensor

from torch_admm._core.linalg import dot, largest, least_positive
from torch_admm.engine.solution import Status
from torch_admm.solvers.newton.algebra import MatrixFree
from torch_admm.solvers.newton.pieces import extreme
from torch_admm.solvers.newton.sizes import Sizes, cost, onto_domains

# In roundings: how nearly a certificate's equations must hold, and how clearly its inequality.
_EXACT, _CLEAR = 2.0**12, 2.0**26


def verdicts(algebra: MatrixFree, q: Tensor, natural: Sizes, x: Tensor, dx: Tensor, dy: Tensor) -> Tensor:
    """`INFEASIBLE` where dy proves it, `UNBOUNDED` where dx does if any point is feasible, and 0 elsewhere."""
    unbounded = _descends_for_ever(algebra, q, natural, dx) * int(Status.UNBOUNDED)
    return torch.where(_separates(algebra, natural, x, dy), int(Status.INFEASIBLE), unbounded)[:, 0]


def _separates(algebra: MatrixFree, natural: Sizes, x: Tensor, dy: Tensor) -> Tensor:
    """Farkas's lemma: a normal d of the domains at p, with Aᵀd = 0 and ⟨d, p⟩ < 0, leaves no feasible x."""
    (column, row, _), pieces, eps = algebra.units, algebra.form.pieces, torch.finfo(x.dtype).eps
    near = onto_domains(pieces, algebra.times(x))
    length = torch.maximum(largest(near * row), natural.length)
    # What a projection takes away is an exact normal, whatever dy is.
    far = near + dy / row.square() * (length / largest(dy / row))
    p = onto_domains(pieces, far)
    d = (far - p) * row.square()
    size, leak = largest(d / row), largest(algebra.transposed_times(d) / column)
    depth = -dot(d, p)
    clear = depth > _CLEAR * eps * size * length
    return clear & (size > length / 2) & (leak <= _EXACT * eps * size) & (depth > 1e3 * leak * length * x.shape[1])


def _descends_for_ever(algebra: MatrixFree, q: Tensor, natural: Sizes, dx: Tensor) -> Tensor:
    """Whether the cost falls along dx at a steady rate, while P is flat there and no domain is in the way."""
    (column, row, curvature), pieces, eps = algebra.units, algebra.form.pieces, torch.finfo(dx.dtype).eps
    d = dx / largest(dx * column)
    along = algebra.times(d)
    along = along.where((along * row).abs() > _EXACT * eps, 0)
    # Flat means that the terms of dᵀPd cancel, or that d moves only variables that P lacks. A small P is not flat.
    terms = dot(curvature, (d * column).square()) + least_positive(curvature).clamp(max=1) * eps**0.5
    flat = dot(d, algebra.hessian_times(d)) <= 16 * eps * terms
    reach = natural.length * extreme(dx) ** 0.75
    far = onto_domains(pieces, reach * along)
    free = largest((far / reach - along) * row) <= _EXACT * eps
    rate = dot(q, d) + cost(pieces, far) / reach
    return flat & free & (rate < -_CLEAR * eps * torch.maximum(natural.force, largest(q * d)))
