"""A point of a quadratic or a cone program as a candidate for the verdict."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_admm._core.linalg import finite_part
from torch_admm._core.tensors import norm, probe, ratio
from torch_admm.engine.verdict import Candidate, Term
from torch_admm.functions import Function
from torch_admm.solvers.quadratic.optimality import Point


class Matrices(Protocol):
    """Minimise ½xᵀPx + qᵀx over the x for which Ax lies in a set."""

    @property
    def q(self) -> Tensor: ...

    def apply_P(self, x: Tensor) -> Tensor: ...

    def apply_A(self, x: Tensor) -> Tensor: ...

    def apply_At(self, y: Tensor) -> Tensor: ...


class _Objective(Function):
    convex = smooth = True

    def __init__(self, program: Matrices) -> None:
        super().__init__()
        self.product, self.q = program.apply_P, program.q

    def grad(self, x: Tensor) -> Tensor:
        return self.product(x) + self.q


class _Rows(NamedTuple):
    program: Matrices

    def __call__(self, x: Tensor) -> Tensor:
        return self.program.apply_A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.program.apply_At(y)


def candidate(program: Matrices, rows: Function, point: Point, dtype: torch.dtype, direct: bool = False) -> Candidate:
    """The set's indicator is `rows`. With `direct`, A is the identity, and the user gets z.

    The `program` may be in a higher precision than its data's `dtype`.
    """
    x, z, y = (t.to(program.q.dtype) for t in point)
    terms = Term(_Objective(program), {0: None}, x), Term(rows, {0: None if direct else _Rows(program)}, z, y)

    def expected() -> tuple[Tensor, Tensor]:
        direction, pull = probe(x).expand_as(x), norm(program.q)
        gain, curvature = (norm(product(direction)) / norm(direction) for product in (program.apply_A, program.apply_P))
        nearest = norm(finite_part(rows.prox(torch.zeros_like(z), 1.0)))
        # A faint P puts its minimiser far beyond the constraints, so that counts in full only if x went there.
        reach = ratio(pull, curvature)
        length = torch.maximum(nearest, gain * norm(x).clamp(torch.finfo(dtype).eps ** 0.5 * reach, reach))
        force = ratio(torch.maximum(pull, ratio(curvature * length, gain)), gain)
        return length, force.where(force > 0, torch.inf)

    return Candidate((z if direct else x,), terms, torch.finfo(dtype).eps, expected)
