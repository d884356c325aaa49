"""Sets and norms whose prox shifts all entries by one threshold, found by sorting."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import total
from torch_admm.functions._arguments import Data, check_weight, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import in_sample
from torch_admm.functions.rows import RadialSet, RowNorm, Rowwise
from torch_admm.functions.sets import Indicator


def _count(mask: Tensor) -> Tensor:
    return mask.sum(-1, keepdim=True).clamp(min=1)


def _onto_simplex(v: Tensor, mass: Tensor) -> Tensor:
    # Measured from the largest entry, the threshold is of the size of the result, however large the entries are.
    v = v - v.amax(-1, keepdim=True)
    counts = torch.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=v.device)
    thresholds = (v.sort(descending=True).values.cumsum(-1) - mass) / counts
    return (v - thresholds.amax(-1, keepdim=True)).relu()


def _simplex_backward(needs: Sequence[bool], grad: Tensor, x: Tensor, v: Tensor, mass: None) -> Gradients:
    # At a mass of zero it is the largest entry that would grow.
    support = (x > 0) | (v == v.amax(-1, keepdim=True))
    mean = (grad * support).sum(-1, keepdim=True) / _count(support)
    return (grad - mean) * support, mean


project_simplex = rule("SimplexProx", _onto_simplex, _simplex_backward, unsaved=(2,))


def _onto_capped(v: Tensor, mass: Tensor, cap: Tensor) -> Tensor:
    v, cap = torch.broadcast_tensors(v, cap, mass)[:2]
    # The second pass works on numbers of the size of the result, and so regains what the first lost to rounding.
    for _ in range(2):
        # As the threshold falls, an entry starts to grow at v and stops at v − cap.
        corners, order = torch.cat([v, v - cap], -1).sort(descending=True, stable=True)
        growing = torch.where(order < v.shape[-1], 1, -1).cumsum(-1)[..., :-1]
        gains = -corners.diff() * growing
        before = gains.cumsum(-1) - gains
        piece = ((before < mass).sum(-1, keepdim=True) - 1).clamp(min=0)
        rest = (mass - before.gather(-1, piece)) / growing.gather(-1, piece).clamp(min=1)
        v = v - corners.gather(-1, piece) + rest
    return torch.minimum(v.relu(), cap)


def _capped_backward(needs: Sequence[bool], grad: Tensor, x: Tensor, v: None, mass: None, cap: Tensor) -> Gradients:
    # An entry that only rounding keeps off a bound is on it.
    margin = 8 * torch.finfo(x.dtype).eps * x.amax(-1, keepdim=True)
    full = x >= cap - margin
    free = (x > margin) & ~full
    mean = (grad * free).sum(-1, keepdim=True) / _count(free)
    return (grad - mean) * free, mean, (grad - mean) * full


project_capped = rule("CappedSimplexProx", _onto_capped, _capped_backward, unsaved=(1, 2))


def _onto_l1_ball(v: Tensor, radius: Tensor) -> Tensor:
    size = v.abs()
    return torch.where(size.sum(-1, keepdim=True) < radius, v, v.sgn() * project_simplex(size, radius))


class Simplex(Indicator, Rowwise):
    """The set x ≥ 0 with Σx = total, over a sample or along `dim`.

    Args:
        total: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> Simplex().prox(torch.tensor([[1.0, 0.5, -1.0]]), 1.0)
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    convex = coercive = True

    def __init__(self, total: Data = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("total", check_weight("total", total))

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        return in_sample(self._held("total") < 0, like)

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        return self._restore(project_simplex(self._rows(v), self._per_row("total", self._weight(v, "total"), v)), v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        total = self._weight(like, "total")
        return [Primitive(Kind.SUM, (total, total, 1.0)), Primitive(Kind.BOUNDS, (0.0, math.inf))]


class CappedSimplex(Indicator, Rowwise):
    """The set 0 ≤ x ≤ cap with Σx = total, over a sample or along `dim`. With a whole `total` it is a soft top-k.

    Args:
        total: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        cap: The upper bound on each entry.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> CappedSimplex(2.0).prox(torch.tensor([[5.0, 0.5, 0.0]]), 1.0)
        tensor([[1.0000, 0.7500, 0.2500]])
    """

    convex = coercive = True

    def __init__(self, total: Data = 1.0, cap: Data = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("total", check_weight("total", total))
        self.register_data("cap", check_weight("cap", cap))

    def _limits(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The total and the caps of each row."""
        mass, cap = self._per_row("total", self._weight(v, "total"), v), self._weight(v, "cap")
        return mass, self._rows(torch.broadcast_tensors(cap, v[:1])[0])

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        mass, cap = self._limits(like)
        self._report()
        negative = in_sample((self._held("total") < 0) | (self._held("cap") < 0), like)
        return negative | in_sample(mass > cap.sum(-1, keepdim=True) * (1 + tol), like)

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        mass, cap = self._limits(v)
        rows = project_capped(self._rows(v), mass, cap)
        if not self._is_reported:
            rows = rows + self._refuse(
                mass > cap.sum(-1, keepdim=True) * (1 + 8 * torch.finfo(v.dtype).eps),
                f"The capped simplex is empty: total is more than the caps of {cap.shape[-1]} entries add up to.",
            )
        return self._restore(rows, v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        total = self._weight(like, "total")
        return [Primitive(Kind.SUM, (total, total, 1.0)), Primitive(Kind.BOUNDS, (0.0, self._weight(like, "cap")))]


class L1Ball(RadialSet):
    """The set Σ|x| ≤ radius, over a sample or along `dim`.

    Args:
        radius: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> L1Ball(1.0).prox(torch.tensor([[1.0, -0.5, 0.1]]), 1.0)
        tensor([[ 0.7500, -0.2500,  0.0000]])
    """

    convex = keeps_zeros = True

    def project(self, v: Tensor) -> Tensor:
        return self._restore(_onto_l1_ball(self._rows(v), self._radius(v)), v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.BALL, (self._weight(like, "radius"),), p=1)]


class LInf(RowNorm):
    """weight · max|x|, over a sample or along `dim`.

    Args:
        weight: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> LInf(1.0).prox(torch.tensor([[3.0, -2.5, 1.0]]), 1.0)
        tensor([[ 2.2500, -2.2500,  1.0000]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return total(self._per_row("weight", self._weight(x), x) * self._rows(x).abs().amax(-1, keepdim=True))

    def prox(self, v: Tensor, step: Data) -> Tensor:
        t = self._per_row("weight", self._weighted_step(step, v), v)
        return v - self._restore(_onto_l1_ball(self._rows(v), t), v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.NORM, weight=self._weight(like), p=math.inf)]
