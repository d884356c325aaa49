"""Sets that linear equations and inequalities define."""

import math

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import Shape, norm, per_sample, ratio
from torch_admm.functions._arguments import Data, accept, is_exempt
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import in_sample, shape_of
from torch_admm.functions.quadratic import Equations
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.sets import Indicator, relu
from torch_admm.linalg.solve import solve_normal


class HalfSpace(Indicator, Rowwise):
    """The set ⟨normal, x⟩ ≤ offset, over a sample or along `dim`.

    Args:
        normal: It broadcasts against the variable.
        offset: A number, or a tensor with size 1 along `dim`.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> HalfSpace(torch.tensor([1.0, 1.0]), 1.0).prox(torch.tensor([[2.0, 1.0]]), 1.0)
        tensor([[1., 0.]])
    """

    convex = True
    normal: Tensor
    offset: Tensor

    def __init__(self, normal: Data, offset: Data = 0.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("normal", normal)
        self.register_data("offset", offset, infinite=True)
        if self.offset.is_complex():
            raise TypeError(f"offset must be real, but got {self.offset.dtype}.")
        trained = is_exempt(normal) or is_exempt(offset)
        if not trained and anywhere(self.offset.isneginf() | ((self.offset < 0) & (self.normal == 0).all())):
            raise ValueError("The half-space is empty: its offset is −∞, or is negative while its normal is zero.")
        accept(self.normal, self.offset)

    def _plane(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's normal, its squared length and the offset."""
        normal = self._rows(torch.broadcast_tensors(self._datum("normal", v), v[:1])[0])
        square = (normal.conj() * normal).real.sum(-1, keepdim=True)
        return normal, square, self._per_row("offset", self._datum("offset", v), v)

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        _, square, offset = self._plane(like)
        self._report()
        return in_sample(((square == 0) & (offset < 0)) | offset.isneginf(), like)

    def project(self, v: Tensor) -> Tensor:
        rows, (normal, square, offset) = self._rows(v), self._plane(v)
        if not self._is_reported:
            # A zero normal leaves nothing to move along, so a sample whose set is empty gets NaN.
            square = square.masked_fill((square == 0) & (offset < 0), torch.nan)
        excess = relu((normal.conj() * rows).real.sum(-1, keepdim=True) - offset)
        return self._restore(rows - normal * ratio(excess, square), v)

    def variable_shape(self) -> Shape | None:
        return shape_of(self.normal)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.SUM, (-math.inf, self._datum("offset", like), self._datum("normal", like)))]


class Affine(Indicator, Equations):
    """The set Ax = b. Rows of A may depend on each other if `b` agrees.

    Args:
        A: An operator, or a matrix `(m, n)` or `(B, m, n)`.
        b: It broadcasts against Ax.

    Examples:
        >>> Affine(torch.tensor([[1.0, 1.0]]), 1.0).prox(torch.tensor([[2.0, 0.0]]), 1.0)
        tensor([[ 1.5000, -0.5000]])
    """

    convex = True

    def _shortest(self, residual: Tensor) -> Tensor:
        """The shortest x that brings Ax nearest to `residual`."""
        gram = self.cached("gram", lambda: self.A.H.gram(residual))
        return self.A.adjoint(solve_normal(self, [gram], [1.0], residual))

    def _inconsistent(self, like: Tensor) -> Tensor:
        """In which samples no x satisfies Ax = b."""

        @torch.no_grad()
        def check() -> Tensor:
            image = self.A(like)
            b = torch.broadcast_tensors(self._datum("b", image).detach().to(image.dtype), image[:1])[0]
            return norm(self.A(self._shortest(b)) - b) > torch.finfo(b.dtype).eps ** (1 / 3) * norm(b)

        return self.constant("inconsistent", check)

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        self._report()
        return self._inconsistent(like)

    def project(self, v: Tensor) -> Tensor:
        image = self.A(v)
        x = v - self._shortest(image - self._datum("b", image))
        if not self._is_reported:
            empty = self._refuse(self._inconsistent(v), "The affine set is empty: no x satisfies Ax = b.")
            x = x + per_sample(empty, v)
        # The normal equations square A's condition number, and a second pass wins that back.
        return x - self._shortest(self.A(x) - self._datum("b", image))
