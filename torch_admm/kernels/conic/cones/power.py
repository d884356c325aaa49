"""The power cone x^α·y^β ≥ |t| with β = 1 − α, for `nonsymmetric`. Its dual is ψ = (u/α)^2α·(v/β)^2β − w² ≥ 0."""

import math

from torch_admm.kernels.conic.cones.elementary import exp, log
from torch_admm.kernels.conic.cones.triples import Matrix, Triple, choose, cross, diagonal, dot, times, unit, update
from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Mask, Pack, splat, sqrt, where

# The projection's unknown is a log-odds of at most this size.
FAR = 76.0


def centre(alpha: float) -> tuple[float, float, float]:
    return math.sqrt(1 + alpha), math.sqrt(2 - alpha), 0.0


@compiled
def _mean(x: Pack, y: Pack, alpha: float) -> Pack:
    return y * exp(alpha * log(x / y))


@compiled
def inside(s: Triple, alpha: float) -> Mask:
    return (s[1] > 0) & (_mean(s[0], s[1], alpha) > abs(s[2]))


@compiled
def inside_dual(z: Triple, alpha: float) -> Mask:
    return inside((z[0] / alpha, z[1] / (1 - alpha), z[2]), alpha)


@compiled
def barrier(z: Triple, alpha: float) -> tuple[Pack, Triple, Matrix, Triple, Triple]:
    (u, v, w), beta, zero = z, 1 - alpha, splat(0.0)
    mean, h = _mean(u / alpha, v / beta, alpha), (2 * alpha / u, 2 * beta / v, zero)
    phi = mean * mean
    hessian = update(diagonal((-phi * h[0] / u, -phi * h[1] / v, splat(-2.0))), phi, h)
    gradient, weights = (phi * h[0], phi * h[1], -2 * w), (splat(beta), splat(alpha), zero)
    return (mean - w) * (mean + w), gradient, hessian, weights, (1 / u, 1 / v, zero)


@compiled
def third(z: Triple, a: Triple, b: Triple, alpha: float) -> Triple:
    (u, v, _), beta = z, 1 - alpha
    mean, au, av, bu, bv = _mean(u / alpha, v / beta, alpha), a[0] / u, a[1] / v, b[0] / u, b[1] / v
    ha, hb = 2 * (alpha * au + beta * av), 2 * (alpha * bu + beta * bv)
    common = ha * hb - 2 * (alpha * au * bu + beta * av * bv)
    first, second = common - au * hb - bu * ha + 2 * au * bu, common - av * hb - bv * ha + 2 * av * bv
    return times(2 * mean * mean, (alpha * first / u, beta * second / v, splat(0.0)))


@compiled
def shadow(s: Triple, alpha: float) -> Triple:
    (x, y, t), beta = s, 1 - alpha
    mean, a, b = _mean(x, y, alpha), beta / (2 * alpha), alpha / (2 * beta)
    # Newton's method for e = ψ/(ψ + w²), on an equation that is nearly linear.
    share = t * t / (mean * mean)
    e, growth = (1 - share) / (1 + share), splat(1.0)
    for _ in range(5):
        growth = _mean(1 + a * e, 1 + b * e, alpha)
        value = share * growth * growth
        e = max(e - (value + e - 1) / (1 + value * (beta / (1 + a * e) + alpha / (1 + b * e))), e / 10)
    return (2 * alpha / e + beta) / x, (2 * beta / e + alpha) / y, -2 * t * growth * growth / (e * mean * mean)


@compiled
def _split(v: Pack, product: Pack) -> tuple[Pack, Pack]:
    large = (abs(v) + sqrt(v * v + 4 * product)) / 2
    small = product / large
    return where(v > 0, large, small), where(v > 0, small, large)


@compiled
def _parts(v: Triple, odds: Pack, alpha: float) -> tuple[Triple, Triple]:
    """The projection of (x, y, |t|) and the normal there, if `odds` is the root."""
    growth = exp(odds)
    mu = max(abs(v[2]), 1e-16) / (1 + growth)
    r = mu * growth
    (x, dx), (y, dy) = _split(v[0], alpha * r * mu), _split(v[1], (1 - alpha) * r * mu)
    return (x, y, r), (-dx, -dy, mu)


@compiled
def mismatch(v: Triple, odds: Pack, alpha: float) -> Pack:
    x, y, r = _parts(v, odds, alpha)[0]
    return log(r / y) - alpha * log(x / y)


@compiled
def projection(v: Triple, odds: Pack, alpha: float) -> tuple[Matrix, Triple]:
    (x, y, r), (dx, dy, mu) = _parts(v, odds, alpha)
    zero, one, sign = splat(0.0), splat(1.0), where(v[2] < 0, -1.0, 1.0)
    ray, normal = unit((x, y, sign * r))[0], unit((dx, dy, sign * mu))[0]
    tangent = cross(ray, normal)
    bend = dot((1 / x, -1 / y, zero), tangent)
    within = inside(v, alpha)
    flat, axes, kept = within | inside_dual(times(-one, v), alpha), diagonal((one, one, one)), where(within, one, zero)
    frame = choose(flat, axes[0], ray), choose(flat, axes[1], tangent), choose(flat, axes[2], normal)
    return frame, choose(flat, (kept, kept, kept), (one, 1 / (1 + mu * r * alpha * (1 - alpha) * bend * bend), zero))
