"""A quadratic program by its five data, which the active-set method takes as they are."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.tensors import Shape, inner, take
from torch_admm.engine.starts import PrimalDual, fitted
from torch_admm.functions import Box, Function, Quadratic
from torch_admm.functions._operator_quadratic import OperatorQuadratic
from torch_admm.linalg.dense import times, transposed_times
from torch_admm.operators import Operator
from torch_admm.problem import Blocks, Composite, Problem


class Ranges(Box):
    """The rows' bounds. A row that only touches one counts as free, as it does in the active-set method."""

    def project(self, v: Tensor) -> Tensor:
        held = super().project(v)
        return v.where(self._slope(v, 1.0) > 0, held) if v.requires_grad or untracked_derivatives() else held

    def _slope(self, v: Tensor, step: Tensor | float) -> Tensor:
        lower, upper = self._datum("lower", v), self._datum("upper", v)
        return ((lower <= v) & (v <= upper) & (lower < upper)).to(v.dtype)


class QuadraticProgram(Problem):
    """Minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u, where only P's symmetric part counts.

    `q` is `(B, n)`. The other tensors have a first axis of B, or of 1 where they are shared. `P` and `A` may be
    operators, and None is the identity.

    Attributes:
        rows: The shape of A's output for one sample. `l` and `u` have it flattened.
        unexpanded: Gives the objective as the user stated it, where P is a product of its data.
    """

    P: Tensor | Operator
    A: Tensor | Operator | None
    q: Tensor
    l: Tensor
    u: Tensor
    rows: Shape
    unexpanded: Callable[[], Function] | None = None

    def __init__(
        self, P: Tensor | Operator, q: Tensor, A: Tensor | Operator | None, l: Tensor, u: Tensor, rows: Shape = ()
    ) -> None:
        super().__init__()
        # A solve is short enough for `register_data` to show in its profile.
        self._buffers.update(q=q, l=l, u=u)
        for name, matrix in (("P", P), ("A", A)):
            (self._modules if isinstance(matrix, Operator) else self._buffers)[name] = matrix  # type: ignore[assignment]
        vars(self).update(_declared=("P", "q", "A", "l", "u"), _may_be_infinite=("l", "u"), rows=rows or l.shape[1:])

    @property
    def dense(self) -> bool:
        return not self._modules

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 3 if name in ("P", "A") and name in self._buffers else 2

    def apply_P(self, x: Tensor) -> Tensor:
        if isinstance(P := self.P, Tensor):
            return torch.lerp(times(P, x), transposed_times(P, x), 0.5)
        return torch.lerp(P(x), P.adjoint(x), 0.5)

    def apply_A(self, x: Tensor) -> Tensor:
        if isinstance(A := self.A, Operator):
            return A(x).flatten(1)
        return x if A is None else times(A, x)

    def apply_At(self, y: Tensor) -> Tensor:
        """For a dense A."""
        return transposed_times(A, y) if isinstance(A := self.A, Tensor) else y

    def objective(self, blocks: Blocks) -> Tensor:
        return inner(blocks[-1], self.apply_P(blocks[-1]) / 2 + self.q)

    def samples(self, index: Tensor) -> "QuadraticProgram":
        """Some samples of a dense program."""
        part = QuadraticProgram(*take((self.P, self.q, self.A, self.l, self.u), index))
        if (whole := self.unexpanded) is not None:
            part.unexpanded = lambda: whole().mapped(
                2, lambda d: d.tensor[index] if d.batched else d.tensor, cache=False
            )
        return part

    def fitted(self, point: PrimalDual) -> PrimalDual:
        """A warm start, after checking that it fits."""
        *blocks, dual = fitted(point, (tuple(self.rows), tuple(self.q.shape[1:]), tuple(self.rows)), len(self.q))
        return PrimalDual(tuple(blocks), dual)

    def composite(self) -> Composite:
        """The same problem as every solver takes it. Its bounds are not read."""
        P, q, A = self.P, self.q, self.A
        if self.unexpanded is not None:
            f = self.unexpanded()
        else:
            f = (
                Quadratic(P[0] if len(P) == 1 else P, q, convex=True)
                if isinstance(P, Tensor)
                else OperatorQuadratic(P, q)
            )
        box = Ranges._unchecked(*(bound.unflatten(1, self.rows) for bound in (self.l, self.u)))
        # The start carries the mark of a bad sample, which the unexpanded objective lacks.
        problem = Composite(f, box, A[0] if isinstance(A, Tensor) and len(A) == 1 else A, 0 * q.detach())
        problem.blocks[1].default_start = True
        return problem
