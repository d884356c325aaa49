"""The exponential and power cones.

A point outside such a cone and its polar is the sum of a point p on a ray of the boundary and a normal d to that ray.
One equation in one unknown finds the ray. The projection's Jacobian has the eigenvalue 1 along p, 0 along d, and one
in between, which the boundary's curvature gives, along the tangent across the ray.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.precision import has_float64
from torch_admm._core.rules import Gradients, rule
from torch_admm.functions._arguments import Data, check_range, conform, is_trained, require_inexact, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions._ranges import clamped
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.sets import Indicator

_BISECTIONS, _SECANT_STEPS = 14, 5


def _root(rising: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Where a smooth function crosses zero, or the end nearest to that. A GPU never waits for it."""
    width = high - low
    for _ in range(_BISECTIONS):
        width = width / 2
        middle = low + width
        low = torch.where(rising(middle) < 0, middle, low)
    high = low + width
    before, value_before, x = low, rising(low), high
    for _ in range(_SECANT_STEPS):
        value = rising(x)
        # Steps must shrink, or rounding in two equal values could undo the last ones.
        step = (value / (value - value_before)).nan_to_num(0, 0, 0).clamp(-1, 1) * (x - before)
        before, value_before, x = x, value, torch.minimum(torch.maximum(x - step, low), high)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _unit(a: Tensor) -> tuple[Tensor, Tensor]:
    length = torch.hypot(torch.hypot(a[..., :1], a[..., 1:2]), a[..., 2:])
    return a / length, length


def _outer(a: Tensor) -> Tensor:
    return a[..., :, None] * a[..., None, :]


class _Projection(NamedTuple):
    """A projection, and its derivatives in the point and in the cone's exponent."""

    point: Tensor
    jacobian: Tensor
    drift: Tensor

    def unless(self, case: Tensor, v: Tensor, kept: Tensor) -> "_Projection":
        """In `case`, the projection that keeps some entries of v and sets the others to zero."""
        kept = kept.expand_as(v).to(v.dtype)
        jacobian = torch.where(case[..., None], torch.diag_embed(kept), self.jacobian)
        return _Projection(torch.where(case, kept * v, self.point), jacobian, torch.where(case, 0, self.drift))


def _onto_exponential(v: Tensor) -> _Projection:
    """The ray is (ρ, 1, e^ρ) and its normal (1, 1 − ρ, −e^−ρ), as in Friberg (2023)."""
    (r, s, t), far = v.split(1, -1), 1 / torch.finfo(v.dtype).eps

    def height(angle: Tensor) -> Tensor:
        rho = angle.sinh()
        on_ray, on_normal, share = (rho - 1) * r + s, r - rho * s, (2 * rho).sigmoid()
        return on_ray * share - on_normal * (-2 * rho).sigmoid() - t * (rho * (rho - 1) + 1) / (2 * rho.cosh())

    # Between these, both coefficients are positive.
    ends = torch.where(r > 0, 1 - s / r, -far), torch.where(s > 0, r / s, far)
    rho = _root(height, *(end.clamp(-far, far).asinh() for end in ends)).sinh()
    above, below = (-rho.relu()).exp(), (-(-rho).relu()).exp()
    ray, ray_length = _unit(torch.cat([rho * above, above, below], -1))
    normal, normal_length = _unit(torch.cat([below, (1 - rho) * below, -above], -1))
    along, across = (_dot(v, axis).clamp(min=torch.finfo(v.dtype).tiny) for axis in (ray, normal))
    passed = (along.log() - across.log() - rho + 3 * (normal_length / ray_length).log()).sigmoid()
    jacobian = _outer(ray) + passed[..., None] * _outer(torch.linalg.cross(ray, normal))
    inside = (s > 0) & (t > 0) & (r <= s * (t.log() - s.log()))
    polar = (r > 0) & (t < 0) & (s <= r * (1 + (-t).log() - r.log()))
    curved = _Projection(along * ray, jacobian, torch.zeros_like(v))
    flat = curved.unless((r <= 0) & (s <= 0), v, torch.cat([r < 0, s > 0, t > 0], -1))
    return flat.unless(inside | polar, v, inside)


def _split(v: Tensor, product: Tensor) -> tuple[Tensor, Tensor]:
    """The two positive numbers with this difference and product."""
    large = (v.abs() + (v * v + 4 * product).sqrt()) / 2
    small = product / large
    return torch.where(v > 0, large, small), torch.where(v > 0, small, large)


def _onto_power(v: Tensor, alpha: Tensor) -> _Projection:
    """|z| splits into the projection's height r and the multiplier μ, which give the rest, as in Hien (2015)."""
    base, z, eps = v[..., :2], v[..., 2:], torch.finfo(v.dtype).eps
    weights, height, sign = torch.cat([alpha, 1 - alpha], -1), z.abs().clamp(min=eps), 1 - 2 * (z < 0).to(v.dtype)

    def excess(odds: Tensor) -> Tensor:
        r, mu = height * odds.sigmoid(), height * (-odds).sigmoid()
        return r.log() - _dot(weights, _split(base, weights * (r * mu))[0].log())

    far = torch.full_like(height, 4 - 2 * math.log(eps))
    odds = _root(excess, -far, far)
    r, mu = height * odds.sigmoid(), height * (-odds).sigmoid()
    kept, removed = _split(base, weights * (r * mu))
    (ray, along), (normal, across) = _unit(torch.cat([kept, sign * r], -1)), _unit(torch.cat([-removed, sign * mu], -1))
    tangent, (x, y) = torch.linalg.cross(ray, normal), kept.split(1, -1)
    # The constraint's Hessian, times μ, is bend·qqᵀ.
    q, bend = torch.cat([1 / x, -1 / y, torch.zeros_like(x)], -1), mu * r * alpha * (1 - alpha)
    q_tangent, tilt = _dot(q, tangent), (x / y).log()
    passed = 1 / (1 + bend * q_tangent * q_tangent)
    outward = r * tilt * mu / across
    sideways = mu * (tilt * sign * tangent[..., 2:] + r * q_tangent) - bend * q_tangent * _dot(q, normal) * outward
    drift = outward * normal + mu * tilt * r / along * ray + passed * sideways * tangent
    point = torch.cat([kept, z * odds.sigmoid()], -1)
    curved = _Projection(point, _outer(ray) + passed[..., None] * _outer(tangent), drift)
    inside = (base >= 0).all(-1, keepdim=True) & (_dot(weights, base.log()) >= z.abs().log())
    polar = (base <= 0).all(-1, keepdim=True) & (_dot(weights, (-base / weights).log()) >= z.abs().log())
    return curved.unless(inside | polar, v, inside)


def _backward(
    needs: Sequence[bool], grad: Tensor, x: Tensor, v: None, alpha: None, point: None, jacobian: Tensor, drift: Tensor
) -> Gradients:
    return (jacobian * grad[..., None, :]).sum(-1), _dot(drift, grad) if needs[1] else None


_attach = rule("ConeProx", lambda v, alpha, point, *_: point.clone(), _backward, twice=False, unsaved=(1, 2, 3))


class _Cone(Indicator, Rowwise):
    convex = True

    def _project(self, v: Tensor, onto: Callable[[Tensor, Tensor], _Projection], alpha: Tensor | None = None) -> Tensor:
        require_real(self, v)
        require_inexact(v)
        rows = self._rows(v)
        if rows.shape[-1] != 3:
            where = "in a sample" if self.dim is None else f"along dim={self.dim}"
            raise ValueError(f"{type(self).__name__} needs 3 entries {where}, but got shape {tuple(v.shape)}.")
        rows, alpha = (rows, rows.new_zeros(1)) if alpha is None else torch.broadcast_tensors(rows, alpha)
        alpha, wide = alpha[..., :1], torch.float64 if has_float64(v.device) else torch.float32
        size = rows.detach().to(wide).abs().amax(-1, keepdim=True).clamp(min=torch.finfo(wide).tiny)
        point, jacobian, drift = onto(rows.detach().to(wide) / size, alpha.detach().to(wide))
        parts = (part.to(v.dtype) for part in (size * point, jacobian, size * drift))
        return self._restore(_attach(rows, alpha, *parts), v)


class ExponentialCone(_Cone):
    """The closure of the set y·exp(x/y) ≤ z, y > 0, for the entries (x, y, z) of a sample or along `dim`.

    Args:
        dim: The negative axis, of size 3, along which each cone lies. None takes the whole sample.

    Examples:
        >>> ExponentialCone().prox(torch.tensor([[1.0, 2.0, 0.0]]), 1.0).round(decimals=4).abs()
        tensor([[0., 1., 1.]])
    """

    semialgebraic, definable = False, True

    def project(self, v: Tensor) -> Tensor:
        return self._project(v, lambda rows, _: _onto_exponential(rows))

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.EXPONENTIAL)]


class PowerCone(_Cone):
    """The set x^α·y^(1−α) ≥ |z|, x ≥ 0, y ≥ 0, for the entries (x, y, z) of a sample or along `dim`.

    Args:
        alpha: α, strictly between 0 and 1. It may be a tensor with one value for each cone, and may be learned.
        dim: The negative axis, of size 3, along which each cone lies. None takes the whole sample.

    Examples:
        >>> PowerCone(0.5).prox(torch.tensor([[1.0, 1.0, 4.0]]), 1.0)
        tensor([[2., 2., 2.]])
    """

    alpha: Tensor

    def __init__(self, alpha: Data, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("alpha", check_range("alpha", alpha, upper=1, strict=True))
        if not is_trained(self.alpha) and anywhere(self.alpha >= 1):
            raise ValueError("alpha must be below 1.")

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        eps = torch.finfo(v.dtype).eps
        alpha = conform(self, "alpha", self._in_range("alpha", v, lambda alpha: clamped(alpha, eps, 1 - eps)), v)
        return self._project(v, _onto_power, self._per_row("alpha", alpha, v))

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.POWER, (self._datum("alpha", like),))]
