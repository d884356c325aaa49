"""Quadratic terms and smooth code whose weight training has taken below zero. They can still be solved as written."""

import torch
from torch import Tensor

from torch_admm._core.holding import resolved
from torch_admm._core.host import anywhere, on_host, transformed
from torch_admm._core.tensors import total
from torch_admm._core.term import shallow_copy
from torch_admm.functions._arguments import Data, as_step
from torch_admm.functions.base import Curvature, Function, bound, flag
from torch_admm.functions.calculus import Translated
from torch_admm.functions.quadratic import LeastSquares, Linear, Quadratic, SquaredL2
from torch_admm.functions.scaled import Scaled, Wrapper, is_linear
from torch_admm.functions.smooth import Smooth


class Signed(Wrapper):
    """weight · f(x), for a smooth `f` and a weight of any sign. Only a sum over entries takes one for each entry."""

    convex = bounded_below = coercive = keeps_zeros = False
    iterative = flag(lambda self: type(self.f) is not SquaredL2)
    separable = flag(lambda self: not self.iterative)
    weight: Tensor

    def __init__(self, f: Function, weight: Data) -> None:
        super().__init__(f)
        self.register_data("weight", weight)

    def _coupled_axes(self) -> tuple[int, ...] | None:
        return self.f._coupled_axes()

    def forward(self, x: Tensor) -> Tensor:
        return total(self.terms(x)) if self.f.separable else self._datum("weight", x).reshape(-1) * self.f(x)

    def terms(self, x: Tensor) -> Tensor:
        return self._datum("weight", x) * self.f.terms(x)

    def grad(self, x: Tensor) -> Tensor:
        return self._datum("weight", x) * self.f.grad(x)

    def prox(self, v: Tensor, step: Data) -> Tensor:
        if self.iterative:
            return Smooth(self.with_tensors([d.tensor for d in self.data(v.ndim)], cache=False).forward).prox(v, step)
        t = as_step(step, v) * self._datum("weight", v) * self.f._weight(v)
        message = "No minimiser exists at this step: it must be below 1/λ, where −λ is the weight of the square."
        return (v + t * self.f._datum("center", v)) / (1 + t + self._refuse(t <= -1, message))

    def curvature(self, like: Tensor) -> Curvature:
        own, weight = self.f.curvature(like), self._datum("weight", like)
        ends = [bound(weight, like, end) * side for end in (torch.amin, torch.amax) for side in own[:2]]
        lower = torch.stack(torch.broadcast_tensors(*ends)).nan_to_num(0.0, torch.inf, -torch.inf).amin(0)
        size = weight.abs()
        return Curvature(
            lower, bound(size, like) * own.lipschitz, bound(size, like, torch.mean) * own.mean, own.estimated
        )


def keeps_sign(f: Function) -> bool:
    """Whether a negative weight on `f` counts as it is, and not as zero."""
    if isinstance(f, Scaled | Translated):
        return keeps_sign(f.f)
    return isinstance(f, SquaredL2 | LeastSquares | Quadratic | Linear | Smooth)


def is_negative(weight: Tensor) -> bool:
    """Whether an entry is seen to be. Most weights are plain numbers, for which there are quicker ways."""
    if weight.ndim or type(weight) is not Tensor or not weight.is_cpu or transformed():
        return anywhere(weight < 0)
    return weight.item() < 0 if on_host(weight) else weight.requires_grad and anywhere(weight < 0)


def as_written(f: Function) -> Function:
    """`f`, or what stands for it where a weight in it is negative and keeps its sign."""
    if "parametrizations" in f._modules and keeps_sign(f):
        f = resolved(f)
    if type(f) is SquaredL2:
        return Signed(SquaredL2(center=f.center), f.weight) if is_negative(f.weight) else f
    if not (isinstance(f, Wrapper) and type(f) in (Scaled, Translated) and keeps_sign(f)):
        return f
    inner = as_written(f.f)
    if type(f) is Scaled and not is_linear(f) and is_negative(f.weight):
        return Signed(inner, f.weight)
    if inner is not f.f:
        f = shallow_copy(f)
        f._modules["f"] = inner
    return f
