"""A convex quadratic whose Hessian is an operator, so that nothing is made dense."""

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, inner
from torch_admm.functions._arguments import Data, as_step
from torch_admm.functions.base import Curvature, Function
from torch_admm.linalg.gram import Gram, ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators._entries import SymmetricPart
from torch_admm.operators.base import Operator


class OperatorQuadratic(Function):
    """½⟨x, Px⟩ + ⟨q, x⟩ on `(B, n)` vectors. The caller has checked that P's symmetric part is semidefinite."""

    convex = smooth = semialgebraic = True
    q: Tensor

    def __init__(self, P: Operator, q: Tensor) -> None:
        super().__init__()
        self.P = P
        self.register_data("q", q)

    def _hessian(self, like: Tensor) -> Gram:
        return self.cached("hessian", lambda: SymmetricPart(self.P, like.ndim))

    def forward(self, x: Tensor) -> Tensor:
        return inner(x, self.P(x) / 2 + self._datum("q", x))

    def grad(self, x: Tensor) -> Tensor:
        return self._hessian(x).apply(x) + self._datum("q", x)

    def prox(self, v: Tensor, step: Data) -> Tensor:
        steps = self.cached("steps", lambda: as_step(step, v).reshape(-1), step)
        grams = self.cached("grams", lambda: [self._hessian(v), ScalarGram(1.0)])
        return solve_normal(self, grams, [steps, 1.0], v - as_step(step, v) * self._datum("q", v), v)

    def curvature(self, like: Tensor) -> Curvature:
        spectrum = self.P.spectrum(like)
        largest = spectrum.largest.sqrt()
        return Curvature(torch.zeros_like(largest), largest, spectrum.mean.sqrt(), spectrum.estimated)

    def quadratic(self, like: Tensor) -> tuple[Gram, Tensor]:
        return self._hessian(like), -self._datum("q", like)

    def variable_shape(self) -> Shape:
        return tuple(self.q.shape[1:])
