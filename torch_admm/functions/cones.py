"""The exponential and power cones.

A point outside such a cone and its polar is the sum of a point p on a ray of the boundary and a normal d to that ray.
One equation in one unknown finds the ray. The projection's Jacobian has the eigenvalue 1 along p, 0 along d, and one
in between, which the boundary's curvature gives, along the tangent across the ray.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import anywhere
from torch_admm._core.precision import has_float64
from torch_admm._core.rules import Gradients, rule
from torch_admm.functions._arguments import Data, check_range, conform, is_trained, require_inexact, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions._ranges import clamped
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.sets import Indicator

# Each round of a search cuts its bracket into this many cells at once. Newton's steps then square an error of 0.1.
_CELLS, _ROUNDS, _NEWTON_STEPS = 8, 3, 4

# A function's value, and what gives its slope.
Rising = Callable[[Tensor], tuple[Tensor, Callable[[], Tensor]]]


def _root(rising: Rising, low: Tensor, high: Tensor) -> Tensor:
    """Where a smooth function crosses zero, or the end nearest to that. A GPU never waits for it."""
    ladder, width = torch.arange(1, _CELLS, dtype=low.dtype, device=low.device).view(-1, *(1,) * low.ndim), high - low
    for _ in range(_ROUNDS):
        width = width / _CELLS
        below = rising(torch.addcmul(low, width, ladder))[0] < 0
        low = torch.addcmul(low, width, below.sum(0, dtype=low.dtype))
    x, high = low.add(width, alpha=0.5), low + width
    for _ in range(_NEWTON_STEPS):
        value, slope = rising(x)
        x = (x - (value / slope().abs()).nan_to_num(0)).clamp(low, high)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _unit(*entries: Tensor) -> tuple[Tensor, Tensor]:
    length = functools.reduce(torch.hypot, entries)
    return torch.stack(entries) / length, length


class _Projection(NamedTuple):
    """That of vectors on the first axis.

    Attributes:
        flat: Where it is none of `point` and `derivatives`, but keeps some entries of v and sets the others to zero.
        kept: Which those are.
        derivatives: Gives the ray, the tangent, the share of that which passes, and the derivative in the exponent.
    """

    point: Tensor
    flat: Tensor
    kept: Tensor
    derivatives: Callable[[], tuple[Tensor, Tensor, Tensor, Tensor]]

    def jacobians(self) -> tuple[Tensor, Tensor]:
        """In the point and in the exponent, with vectors on the last axis."""
        ray, tangent, passed, drift = self.derivatives()
        curved = torch.addcmul(ray[:, None] * ray, tangent[:, None], passed * tangent).movedim((0, 1), (-2, -1))
        flat = self.kept.expand_as(ray).movedim(0, -1).to(ray.dtype).diag_embed()
        return torch.where(self.flat[..., None, None], flat, curved), drift.masked_fill(self.flat, 0).movedim(0, -1)


def _onto_exponential(v: Tensor) -> _Projection:
    """The ray is (ρ, 1, e^ρ) and its normal (1, 1 − ρ, −e^−ρ), as in Friberg (2023)."""
    (r, s, t), eps = v.unbind(), torch.finfo(v.dtype).eps
    lead = s - r

    def height(rho: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """How far above v the sum ends that matches its first two entries, times e^ρ(ρ² − ρ + 1), as is the slope."""
        growth, on_ray, on_normal = rho.exp(), torch.addcmul(lead, rho, r), torch.addcmul(r, rho, s, value=-1)
        falling = torch.addcmul(t, t, rho, value=-1)
        rest = torch.addcmul(torch.addcmul(t, falling, rho, value=-1), on_ray, growth, value=-1)

        def slope() -> Tensor:
            inner = torch.addcmul(torch.addcmul(falling, t, rho, value=-1), on_ray + r, growth)
            return torch.addcmul(on_normal + s, inner, growth)

        return torch.addcmul(on_normal, rest, growth).neg_(), slope

    # Between these, both coefficients are positive. A root that is `far` out lies within rounding of one of them.
    ends, far = (torch.where(r > 0, 1 - s / r, -1 / eps), torch.where(s > 0, r / s, 1 / eps)), 9 - math.log(eps)
    rho = _root(height, *(end.clamp(-far, far) for end in ends)).clamp(*ends).clamp(-1 / eps, 1 / eps)
    above, below = (-rho).clamp(max=0).exp(), rho.clamp(max=0).exp()
    ray, ray_length = _unit(rho * above, above, below)
    along = _dot(v, ray).clamp(min=torch.finfo(v.dtype).tiny)

    def derivatives() -> tuple[Tensor, Tensor, Tensor, Tensor]:
        normal, normal_length = _unit(below, (1 - rho) * below, -above)
        across = _dot(v, normal).clamp(min=torch.finfo(v.dtype).tiny)
        passed = ((along / across).log() - rho).add(torch.log(normal_length / ray_length), alpha=3).sigmoid()
        return ray, torch.linalg.cross(ray, normal, dim=0), passed, torch.zeros_like(v)

    (positive, negative), logs = (v > 0, v < 0), v.abs().log()
    inside = positive[1] & positive[2] & (r <= s * (logs[2] - logs[1]))
    polar = positive[0] & negative[2] & (lead <= r * (logs[2] - logs[0]))
    edge = ~(positive[0] | positive[1])
    kept = torch.where(edge, torch.cat([negative[:1], positive[1:]]), inside)
    return _Projection(along * ray, edge | inside | polar, kept, derivatives)


def _onto_power(v: Tensor, alpha: Tensor) -> _Projection:
    """|z| splits into the projection's height r and the multiplier μ, which give the rest, as in Hien (2015)."""
    base, z, eps = v[:2], v[2], torch.finfo(v.dtype).eps
    weights, height, half = torch.stack([alpha, 1 - alpha]), z.abs().clamp(min=eps), base.abs() / 2
    above, below, squares = base.relu(), (-base).relu(), half.square()

    def parts(odds: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """r and μ, and for each entry of the base two numbers with that difference and the product weight·r·μ."""
        r, mu, at = height * odds.sigmoid(), height * (-odds).sigmoid(), (slice(None), *(None,) * (odds.ndim - z.ndim))
        product = weights[at] * (r * mu)
        lesser = product / (half[at] + (squares[at] + product).sqrt())
        return r, mu, lesser + above[at], lesser + below[at]

    def excess(odds: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        r, mu, kept, removed = parts(odds)
        x, y = kept.log()
        return r.log() - y.lerp(x, alpha), lambda: _dot(weights, (mu * kept + r * removed) / (kept + removed)) / height

    far = torch.full_like(height, 4 - 2 * math.log(eps))
    r, mu, kept, removed = parts(odds := _root(excess, -far, far))

    def derivatives() -> tuple[Tensor, Tensor, Tensor, Tensor]:
        (x, y), sign = kept, 1 - 2 * (z < 0).to(v.dtype)
        (ray, along), (normal, across) = _unit(x, y, sign * r), _unit(*-removed, sign * mu)
        tangent = torch.linalg.cross(ray, normal, dim=0)
        # The constraint's Hessian, times μ, is bend·qqᵀ.
        q, bend = torch.stack([1 / x, -1 / y, torch.zeros_like(x)]), mu * r * alpha * (1 - alpha)
        q_tangent, tilt = _dot(q, tangent), (x / y).log()
        passed = 1 / (1 + bend * q_tangent * q_tangent)
        outward = r * tilt * mu / across
        sideways = mu * (tilt * sign * tangent[2] + r * q_tangent) - bend * q_tangent * _dot(q, normal) * outward
        return ray, tangent, passed, outward * normal + mu * tilt * r / along * ray + passed * sideways * tangent

    inside = (base >= 0).all(0) & (_dot(weights, base.log()) >= z.abs().log())
    polar = (base <= 0).all(0) & (_dot(weights, (-base / weights).log()) >= z.abs().log())
    return _Projection(torch.cat([kept, (z * odds.sigmoid())[None]]), inside | polar, inside, derivatives)


def _backward(
    needs: Sequence[bool], grad: Tensor, x: Tensor, v: None, alpha: None, point: None, jacobian: Tensor, drift: Tensor
) -> Gradients:
    return (jacobian * grad[..., None, :]).sum(-1), (drift * grad).sum(-1, keepdim=True) if needs[1] else None


_attach = rule("ConeProx", lambda v, alpha, point, *_: point.clone(), _backward, twice=False, unsaved=(1, 2, 3))


class _Cone(Indicator, Rowwise):
    convex = True

    def _exponent(self, v: Tensor) -> Tensor | None:
        """A power cone's α, laid out as `_rows` does."""
        return None

    def _vectors(self, v: Tensor) -> tuple[Tensor, ...]:
        """Each cone's three entries on the last axis, and then α, if there is one."""
        require_real(self, v)
        require_inexact(v)
        rows = self._rows(v)
        if rows.shape[-1] != 3:
            where = "in a sample" if self.dim is None else f"along dim={self.dim}"
            raise ValueError(f"{type(self).__name__} needs 3 entries {where}, but got shape {tuple(v.shape)}.")
        if (alpha := self._exponent(v)) is None:
            return (rows,)
        rows, alpha = torch.broadcast_tensors(rows, alpha)
        return rows, alpha[..., :1]

    def project(self, v: Tensor) -> Tensor:
        rows, *alpha = given = self._vectors(v)
        found, unit, size = _scaled_projection(*given)
        point = (size * torch.where(found.flat, found.kept * unit, found.point)).movedim(0, -1).to(v.dtype)
        if not differentiated(*given):
            return self._restore(point.contiguous(), v)
        jacobian, drift = found.jacobians()
        derivatives = jacobian.to(v.dtype), (size[..., None] * drift).to(v.dtype)
        return self._restore(_attach(rows, *alpha or [rows.new_zeros(1)], point.contiguous(), *derivatives), v)

    def _jacobian(self, v: Tensor, step: Data) -> Tensor:
        return _scaled_projection(*self._vectors(v))[0].jacobians()[0].to(v.dtype)


def _scaled_projection(rows: Tensor, alpha: Tensor | None = None) -> tuple[_Projection, Tensor, Tensor]:
    """That of each vector over its largest entry, in the widest precision, and then those quotients and entries."""
    wide = torch.float64 if has_float64(rows.device) else torch.float32
    v = rows.detach().movedim(-1, 0).to(wide).contiguous()
    size = v.abs().amax(0).clamp(min=torch.finfo(wide).tiny)
    v = v / size
    return _onto_exponential(v) if alpha is None else _onto_power(v, alpha.detach()[..., 0].to(wide)), v, size


class ExponentialCone(_Cone):
    """The closure of the set y·exp(x/y) ≤ z, y > 0, for the entries (x, y, z) of a sample or along `dim`.

    Args:
        dim: The negative axis, of size 3, along which each cone lies. None takes the whole sample.

    Examples:
        >>> ExponentialCone().prox(torch.tensor([[1.0, 2.0, 0.0]]), 1.0).round(decimals=4).abs()
        tensor([[0., 1., 1.]])
    """

    semialgebraic, definable = False, True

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

    def _exponent(self, v: Tensor) -> Tensor:
        eps = torch.finfo(v.dtype).eps
        alpha = conform(self, "alpha", self._in_range("alpha", v, lambda alpha: clamped(alpha, eps, 1 - eps)), v)
        return self._per_row("alpha", alpha, v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.POWER, (self._datum("alpha", like),))]
