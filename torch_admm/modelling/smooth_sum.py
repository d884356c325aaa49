"""The smooth terms of a problem, gathered into one function of its variable."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_admm._core.autodiff import differentiated, functional, gradients
from torch_admm._core.host import anywhere, readable
from torch_admm._core.implicit import attach
from torch_admm._core.tensors import Shape, add_all, choose, norm
from torch_admm.functions import Function, LeastSquares, Quadratic, Smooth, SquaredL2
from torch_admm.functions._arguments import Data, as_step
from torch_admm.functions.base import Curvature, Summand, flag
from torch_admm.linalg.eigenbasis import materialise
from torch_admm.linalg.gram import Gram, MatvecGram, ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators import Identity, Operator
from torch_admm.operators._entries import SymmetricPart
from torch_admm.operators.algebra import Product
from torch_admm.operators.base import pull_back
from torch_admm.theory.couplings import uncached

_LARGEST_HESSIAN, _NEWTON_STEPS = 200, 200


class Pulled(Function):
    """f(Ax) for a smooth f. It has no prox of its own."""

    def __init__(self, f: Function, A: Operator, shape: Shape) -> None:
        super().__init__()
        self.f, self.A, self.shape = f, A, shape

    def operand_ndim(self, name: str, ndim: int) -> int:
        return len(self.shape) + 1 if name == "f" else ndim

    def image(self, x: Tensor) -> Tensor:
        return self.A(x).reshape(-1, *self.shape) if x.shape[0] else x.new_zeros(0, *self.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.f(self.image(x))

    def back(self, y: Tensor, like: Tensor) -> Tensor:
        output = self.cached("output", lambda: self.A.output_shape(tuple(like.shape[1:])))
        y = y if self.A.can_slice() or y.shape[0] != 1 else y.expand(like.shape[0], *y.shape[1:])
        return self.A.adjoint(y.reshape(y.shape[0], *output))

    def quadratic(self, like: Tensor) -> tuple[Gram, Tensor] | None:
        form = self.f.quadratic(self.image(like))
        if form is None or type(self.A) is Identity:
            return form
        hessian, pull = form
        alike = isinstance(hessian, ScalarGram) or self.A.output_shape(tuple(like.shape[1:])) == self.shape
        gram = pull_back(self.A, hessian, like) if alike else None
        if gram is None and alike and isinstance(hessian, SymmetricPart):
            # A direct method finds its entries from those of the operators.
            gram = SymmetricPart(Product(self.A.H, Product(hessian.operator, self.A)), like.ndim)
        if gram is None:
            shared = self.A._shared(like.ndim) and hessian.shared(self.image(like))
            gram = MatvecGram(lambda x: self.back(hessian.apply(self.image(x)), x), shared)
        return gram, self.back(pull, like)

    @property
    def has_hessian(self) -> bool:
        return self.f.convex and (self.f.separable or type(self.f) in (LeastSquares, Quadratic))

    def hessian(self, x: Tensor) -> Tensor:
        """The detached `(1, n, n)` or `(B, n, n)` Hessian at a vector."""
        if not self.f.separable or type(self.f) is SquaredL2:
            return self.constant("hessian", lambda: self.quadratic(x)[0].to_matrix(x))  # type: ignore[index]
        matrix = self.constant("matrix", lambda: materialise(self.A, x, bool(self.A._shared(2)), any_batch=True))
        bends = gradients(self.f.grad, self.image(x))[0]
        return matrix.mT @ (bends.reshape(x.shape[0], -1, 1) * matrix)

    def curvature(self, like: Tensor) -> Curvature:
        own, spectrum = self.f.curvature(self.image(like)), self.A.spectrum(like)
        lower = own.lower * torch.where(own.lower < 0, spectrum.largest, spectrum.injective)
        return Curvature(
            lower, own.lipschitz * spectrum.largest, own.mean * spectrum.mean, own.estimated or spectrum.estimated
        )


def _of_all(name: str) -> Any:
    return flag(lambda self: all(getattr(part.f, name) for part in self.parts))


class SmoothSum(Function):
    """Σ fᵢ(Aᵢx) for smooth fᵢ. Its prox is a linear solve if all are `quadratic`, and otherwise Newton's method."""

    smooth = True
    convex, bounded_below = _of_all("convex"), _of_all("bounded_below")
    semialgebraic, definable, true_prox = _of_all("semialgebraic"), _of_all("definable"), _of_all("true_prox")
    coercive = flag(
        lambda self: self.bounded_below and any(type(part.A) is Identity and part.f.coercive for part in self.parts)
    )

    def __init__(self, parts: Sequence[Pulled], quadratic: bool) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(parts)
        self.iterative = not quadratic

    def check_shape(self, shape: Shape) -> None:
        """Each term was checked when it was stated."""

    def _summands(self, like: Tensor) -> list[Summand]:
        return [Summand(part.f, part.A, part.shape) for part in self.parts]

    def _images(self, x: Tensor) -> Iterator[tuple[Pulled, Tensor]]:
        return ((part, part.image(x)) for part in self.parts)

    def forward(self, x: Tensor) -> Tensor:
        return add_all(part.f(image) for part, image in self._images(x))

    def grad(self, x: Tensor) -> Tensor:
        return add_all(part.back(part.f.grad(image), x) for part, image in self._images(x))

    def _tangents(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(v, part.back(slope, x)) for part, image in self._images(x) for v, slope in part.f._tangents(image)]

    def quadratic(self, like: Tensor) -> tuple[Gram, Tensor] | None:
        if self.iterative:
            return None
        grams, pulls = zip(*(part.quadratic(like) for part in self.parts), strict=True)
        return sum(grams[1:], grams[0]), add_all(pulls).to(like.dtype)

    def prox(self, v: Tensor, step: Data) -> Tensor:
        if self.iterative:
            small = v.ndim == 2 and v.shape[1] <= _LARGEST_HESSIAN and not v.is_complex() and readable(v)
            known = small and not functional() and self.can_slice() and all(part.has_hessian for part in self.parts)
            return self._newton_prox(v, as_step(step, v)) if known else Smooth(uncached(self).forward).prox(v, step)
        hessian, pull = self.cached("form", lambda: self.quadratic(v))  # type: ignore[misc]
        return solve_normal(self, (hessian, ScalarGram(1.0)), (step, 1.0), v + as_step(step, v) * pull, v)

    def _newton_prox(self, v: Tensor, step: Tensor) -> Tensor:
        """The prox from dense Hessians, which at this size are far cheaper than products through autograd."""
        with torch.no_grad():
            x, factor = self._minimise(v.detach(), step.detach())
        if not torch.is_grad_enabled() or not differentiated(residual := v - x - step * self.grad(x)):
            return x

        def solve(rhs: Tensor) -> Tensor:
            return torch.cholesky_solve(rhs[..., None], factor)[..., 0]

        return attach(x, residual, solve, solve)

    def _minimise(self, v: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method on x − v + step·∇f(x) = 0, halving a step that does not lower that, and its last factor."""
        residual, close = step * self.grad(v), torch.finfo(v.dtype).eps ** 0.6
        x, error, identity = (
            v.expand_as(residual),
            norm(residual),
            torch.eye(v.shape[1], dtype=v.dtype, device=v.device),
        )
        length = torch.ones_like(error)
        for _ in range(_NEWTON_STEPS):
            hessian = add_all(part.hessian(x) for part in self.parts)
            factor = torch.linalg.cholesky_ex(identity + step[..., None] * hessian).L
            trial = x - length[:, None] * torch.cholesky_solve(residual[..., None], factor)[..., 0]
            # The error after so short a step is its square, which is below rounding.
            if not anywhere(norm(trial - x) > close * (norm(x) + norm(v))):
                return trial, factor
            new = trial - v + step * self.grad(trial)
            better = norm(new) <= (1 - length / 4) * error
            x, residual = choose(better, trial, x), choose(better, new, residual)
            error, length = norm(residual), torch.where(better, 1, length / 2)
        return x, factor

    def curvature(self, like: Tensor) -> Curvature:
        *columns, estimated = zip(*(part.curvature(like) for part in self.parts), strict=True)
        lower, lipschitz, mean = map(add_all, columns)
        return Curvature(lower, lipschitz, mean, any(estimated))
