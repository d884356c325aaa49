"""The negative entropy and its conjugate on the simplex."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import ratio, total
from torch_admm.functions._arguments import Data, check_weight, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import Curvature, flag, positive
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.separable import Separable
from torch_admm.functions.sets import barrier, largest


def _omega(z: Tensor) -> Tensor:
    """Wright's omega function, the w with w + log w = z."""
    w = torch.nn.functional.softplus(z)
    w = w * (1 - w.log1p() / (2 + w))
    low = z < -50
    z, w, tail = z.clamp(min=-50), w.clamp(min=1e-22), z.clamp(max=0).exp()
    # From Winitzki's start, which is within 2%, three of Newton's steps reach rounding.
    for _ in range(3):
        w = w + (z - w - w.log()) * (w / (1 + w))
    return torch.where(low, tail, w)


class Entropy(Separable):
    """weight · Σ x·log x for x ≥ 0, and ∞ elsewhere. A weight of zero leaves the constraint x ≥ 0.

    Args:
        weight: Not negative. A number, or a tensor that broadcasts against the variable.

    Examples:
        >>> Entropy(1.0).prox(torch.tensor([[2.0, 0.0]]), 1.0)
        tensor([[1.0000, 0.2785]])
    """

    convex = bounded_below = definable = True
    coercive = flag(lambda self: positive(self.weight))

    def terms(self, x: Tensor) -> Tensor:
        require_real(self, x)
        inside = x > 0
        safe = torch.where(inside, x, 1)
        return torch.where(inside, self._weight(x) * safe * safe.log(), barrier(-x.detach(), largest(x)))

    @staticmethod
    def _prox(v: Tensor, t: Tensor) -> Tensor:
        # x + t·(log x + 1) = v. Where t is lost beside v, the prox is the projection.
        lost = t <= torch.finfo(v.dtype).eps ** 2 * v.abs()
        t = torch.where(lost, 1, t)
        return torch.where(lost, v.relu(), t * _omega(v / t - 1 - t.log()))

    @classmethod
    def _backward(cls, needs: Sequence[bool], grad: Tensor, x: Tensor, *inputs: Any, **settings: Any) -> Gradients:
        _, t = inputs
        grad = grad * ratio(x, x + t)
        return grad, -grad * (1 + torch.where(x > 0, x, 1).log()) if needs[1] else None

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.ENTROPY, weight=self._weight(like))]


def _softmax_prox(v: Tensor, t: Tensor) -> Tensor:
    """The x with x + t·softmax(x) = v. The pull p = v − x has p + log p = v − c, for the c that makes Σp = t."""
    tiny = torch.finfo(v.dtype).tiny
    shifted, t = v - v.amax(-1, keepdim=True), t.clamp(min=tiny**0.5)
    # Both starts lie below the root, from where Newton's method on the convex, falling Σp − t climbs to it.
    counts = torch.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=v.device)
    ranked = shifted.sort(descending=True).values
    level = (ranked - t / counts - (t / counts).log()).amax(-1, keepdim=True)
    level = torch.maximum(level, ((ranked.cumsum(-1) - t) / counts).amax(-1, keepdim=True) - t.log())
    for _ in range(12):
        pull = _omega(shifted - level)
        mass = pull.sum(-1, keepdim=True)
        level = level + (mass - t) / (pull / (1 + pull)).sum(-1, keepdim=True)
    return v - _omega(shifted - level)


def _softmax_backward(needs: Sequence[bool], grad: Tensor, x: Tensor, v: None, t: Tensor) -> Gradients:
    """(I + t·diag(s) − t·ssᵀ)⁻¹ by Sherman and Morrison's formula, in which 1 − t·sᵀDs = Σ Ds does not cancel."""
    share = x.softmax(-1)
    damping = 1 / (1 + t * share)
    weights = damping * share
    mean = (weights * grad).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return damping * grad + t * weights * mean, -mean if needs[1] else None


_prox = rule("LogSumExpProx", _softmax_prox, _softmax_backward, unsaved=(1,))


class LogSumExp(Rowwise):
    """weight · log Σ exp x, over a sample, or the sum of those along `dim`.

    Args:
        weight: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> LogSumExp().prox(torch.tensor([[1.0, 1.0]]), 1.0)
        tensor([[0.5000, 0.5000]])
    """

    convex = smooth = definable = True

    def __init__(self, weight: Data = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("weight", check_weight("weight", weight))

    def forward(self, x: Tensor) -> Tensor:
        require_real(self, x)
        return total(self._per_row("weight", self._weight(x), x) * self._rows(x).logsumexp(-1, keepdim=True))

    def prox(self, v: Tensor, step: Data) -> Tensor:
        require_real(self, v)
        return self._restore(_prox(self._rows(v), self._per_row("weight", self._weighted_step(step, v), v)), v)

    def grad(self, x: Tensor) -> Tensor:
        require_real(self, x)
        return self._restore(self._per_row("weight", self._weight(x), x) * self._rows(x).softmax(-1), x)

    def curvature(self, like: Tensor) -> Curvature:
        weight = self._weight(like)
        return Curvature.of(like, 0.0, weight / 2, weight / max(self._rows(like).shape[-1], 2))
