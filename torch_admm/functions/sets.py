"""Indicators of sets that constrain each entry on its own, and what all indicators share."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Self

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, on_host
from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import total
from torch_admm.functions._arguments import Data, accept, check_step, is_exempt, require_inexact, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import Function, flag, in_sample
from torch_admm.functions.separable import between, exceeds


def largest(x: Tensor) -> Tensor:
    """The largest magnitude in each sample, shaped to broadcast against it."""
    size = x.detach().abs()
    return size.amax(tuple(range(1, x.ndim)), keepdim=True) if x.ndim > 1 else size


def barrier(excess: Tensor, scale: Tensor) -> Tensor:
    """0 where `excess` is within rounding of numbers of size `scale`, and ∞ elsewhere."""
    inside = excess <= torch.finfo(excess.dtype).eps ** 0.5 * scale
    return torch.zeros_like(inside, dtype=excess.dtype).masked_fill(~inside, math.inf)


def crossed(lower: Tensor, upper: Tensor, like: Tensor, tol: float) -> Tensor | None:
    """In which samples a lower bound is above its upper one, by more than `tol` of their size."""
    if on_host(lower) and not (lower > upper).any():
        return None
    return in_sample(lower - upper > tol * torch.maximum(lower.abs(), upper.abs()), like)


class Indicator(Function):
    """0 on a set and ∞ off it. A point counts as inside if it is within √eps of the set, relative to its size."""

    indicator = bounded_below = semialgebraic = True

    def project(self, v: Tensor) -> Tensor:
        """A nearest point of the set."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return total(self.terms(x))

    def terms(self, x: Tensor) -> Tensor:
        require_inexact(x)
        x = x.detach()
        return barrier((x - self.project(x).detach()).abs(), largest(x))

    def prox(self, v: Tensor, step: Data) -> Tensor:
        check_step(step, v)
        return self.project(v)

    @property
    def _is_reported(self) -> bool:
        """Whether a solve has asked for `_empty`, and so reports those samples itself."""
        return "reported" in (self._constants or ())

    def _report(self) -> None:
        """For the `_empty` of a set whose projection would otherwise refuse those samples."""
        self.constant("reported", tuple)


def _clamp_backward(needs: Sequence[bool], grad: Tensor, x: None, v: Tensor, lower: Tensor, upper: Tensor) -> Gradients:
    v, lower, upper = v.detach(), lower.detach(), upper.detach()
    free = grad * exceeds(upper, v)
    inside = free * exceeds(v, lower)
    return inside, free - inside if needs[1] else None, grad - free if needs[2] else None


clamp = rule("BoxProx", between, _clamp_backward, unsaved=(0,))


class Box(Indicator):
    """The set lower ≤ x ≤ upper.

    An entry exactly on a bound passes its gradient to the bound.

    Args:
        lower: It broadcasts against the variable, and may be −∞. None is no bound.
        upper: The same, and may be ∞.

    Examples:
        >>> Box(0, 1).prox(torch.tensor([[-1.0, 0.5, 2.0]]), 1.0)
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    convex = separable = True
    coercive = flag(lambda self: not (anywhere(self._held("lower").isinf()) or anywhere(self._held("upper").isinf())))
    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Data | None = None, upper: Data | None = None) -> None:
        super().__init__()
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self.register_data("lower", lower, infinite=True)
        self.register_data("upper", upper, infinite=True)
        if self.lower.is_complex() or self.upper.is_complex():
            raise TypeError(f"lower and upper must be real, but got {self.lower.dtype} and {self.upper.dtype}.")
        if isinstance(lower, Real | float) and isinstance(upper, Real | float):
            empty = not lower <= upper or lower == math.inf or upper == -math.inf
            self.keeps_zeros = float(lower) <= 0 <= float(upper)
        else:
            empty = not (is_exempt(lower) or is_exempt(upper)) and anywhere(
                (self.lower > self.upper) | self.lower.isposinf() | self.upper.isneginf()
            )
        if empty:
            raise ValueError("The box is empty: it needs lower ≤ upper everywhere, lower < ∞ and upper > −∞.")
        accept(self.lower, self.upper)

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        return crossed(self._held("lower"), self._held("upper"), like, tol)

    @classmethod
    def _unchecked(cls, lower: Tensor, upper: Tensor) -> Self:
        """A box of bounds that a solve has screened, and that are not read again."""
        box = cls.__new__(cls)
        Indicator.__init__(box)
        box._buffers.update(lower=lower, upper=upper)
        vars(box).update(_declared=("lower", "upper"), _may_be_infinite=("lower", "upper"))
        return box

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        return clamp(v, self._datum("lower", v), self._datum("upper", v))

    def _slope(self, v: Tensor, step: Data) -> Tensor:
        return exceeds(v, self._datum("lower", v)) * exceeds(self._datum("upper", v), v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.BOUNDS, (self._datum("lower", like), self._datum("upper", like)))]


def _relu_backward(needs: Sequence[bool], grad: Tensor, x: Tensor, v: None) -> Gradients:
    return (torch.ops.aten.threshold_backward(grad, x.detach(), 0),)


relu = rule("NonNegativeProx", torch.relu, _relu_backward, unsaved=(1,))


class NonNegative(Indicator):
    """The set x ≥ 0.

    Examples:
        >>> NonNegative().prox(torch.tensor([[-1.0, 2.0]]), 1.0)
        tensor([[0., 2.]])
    """

    convex = separable = keeps_zeros = True

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        return relu(v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.BOUNDS, (0.0, math.inf))]
