"""Convex penalties on the magnitude of each entry."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.rules import Gradients, factor_gradient, spare
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import Function, Shrinkage, flag, positive
from torch_admm.functions.separable import Even, between, moving


class L1(Even):
    """weight · Σ|x|, for real or complex `x` of any shape.

    Args:
        weight: Not negative. A number, or a tensor that broadcasts against the variable.

    Examples:
        >>> L1(0.5).prox(torch.tensor([[2.0, 0.25, -1.0]]), 1.0)
        tensor([[ 1.5000,  0.0000, -0.5000]])
    """

    convex = semialgebraic = True
    coercive = flag(lambda self: positive(self.weight))

    @staticmethod
    def _value(r: Tensor) -> Tensor:
        return r

    @classmethod
    def _solve(cls, v: Tensor, t: Tensor, *theta: Tensor, **settings: Any) -> Tensor:
        inside = between(v, -t, t)
        return torch.sub(v, inside, out=spare(inside, v))

    @classmethod
    def _backward(cls, needs: Sequence[bool], grad: Tensor, x: Tensor, *inputs: Any, **settings: Any) -> Gradients:
        _, t = inputs
        sign = x.detach().sign()
        pull = -factor_gradient(grad, sign, t).sum_to_size(t.shape) if needs[1] else None
        return grad * moving(sign * sign, t), pull

    def _shrinkage(self) -> Shrinkage:
        return Shrinkage(self.weight)

    def reweighted(self, x: Tensor) -> Function:
        return self

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.KINK, (-1.0, 1.0), self._weight(like))]
