"""The exponential cone y·exp(x/y) ≤ t, for `nonsymmetric`. Its dual is ψ = v − u − u·log(−w/u) ≥ 0, u < 0 < w."""

from torch_admm.kernels.conic.cones.elementary import exp, log
from torch_admm.kernels.conic.cones.triples import Matrix, Triple, choose, cross, diagonal, dot, times, unit, update
from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Mask, Pack, splat, sqrt, where

# The s that equals minus the barrier's gradient at s.
CENTRE = (-1.051383945322714, 0.556409619469370, 1.258967884768947)
_FAR = 1e15


@compiled
def inside(s: Triple) -> Mask:
    return (s[1] > 0) & (s[1] * log(s[2] / s[1]) > s[0])


@compiled
def inside_dual(z: Triple) -> Mask:
    return (z[0] < 0) & (z[1] - z[0] > z[0] * log(-z[2] / z[0]))


@compiled
def barrier(z: Triple) -> tuple[Pack, Triple, Matrix, Triple, Triple]:
    u, v, w = z
    zero, one, tilt, over_u, over_w = splat(0.0), splat(1.0), log(-w / u), 1 / u, 1 / w
    hessian = update(diagonal((zero, zero, zero)), u, (over_u, zero, -over_w))
    return v - u - u * tilt, (-tilt, one, -u * over_w), hessian, (one, zero, one), (over_u, zero, over_w)


@compiled
def third(z: Triple, a: Triple, b: Triple) -> Triple:
    u, w = z[0], z[2]
    qa, qb = a[0] / u - a[2] / w, b[0] / u - b[2] / w
    return qa * qb - (qb * a[0] + qa * b[0]) / u, splat(0.0), u * (qb * a[2] + qa * b[2]) / (w * w)


@compiled
def shadow(s: Triple) -> Triple:
    x, y, t = s
    margin = log(t / y) - x / y
    # Newton's method on p + log(1 + p) = margin, which is nearly linear.
    p = margin / 2
    for _ in range(3):
        p -= (p + log(1 + p) - margin) * (1 + p) / (2 + p)
    u = -1 / (p * y)
    return u, 1 / y + u * (1 - x / y - p), (1 + p) / (p * t)


@compiled
def _asinh(x: Pack) -> Pack:
    size = min(abs(x), _FAR)
    angle = log(size + sqrt(1 + size * size))
    return where(x < 0, -angle, angle)


@compiled
def _ray(angle: Pack) -> tuple[Pack, Pack, Pack]:
    """ρ, and the lesser of 1 and e^−ρ, and of 1 and e^ρ."""
    growth = exp(angle)
    rho = (growth - 1 / growth) / 2
    decay = exp(-min(abs(rho), 300.0))
    return rho, where(rho > 0, decay, 1.0), where(rho > 0, 1.0, decay)


@compiled
def bracket(v: Triple) -> tuple[Pack, Pack]:
    return _asinh(where(v[0] > 0, 1 - v[1] / v[0], -_FAR)), _asinh(where(v[1] > 0, v[0] / v[1], _FAR))


@compiled
def mismatch(v: Triple, angle: Pack) -> Pack:
    rho, above, below = _ray(angle)
    on_ray, on_normal, height = (rho - 1) * v[0] + v[1], v[0] - rho * v[1], v[2] * (rho * (rho - 1) + 1)
    return ((on_ray * below - height * above) * below - on_normal * above * above) / (above * above + below * below)


@compiled
def projection(v: Triple, angle: Pack) -> tuple[Matrix, Triple]:
    rho, above, below = _ray(angle)
    ray, ray_length = unit((rho * above, above, below))
    normal, normal_length = unit((below, (1 - rho) * below, -above))
    ratio = normal_length / ray_length
    along, across = max(dot(v, ray), 1e-100) * above * ratio * ratio * ratio, max(dot(v, normal), 1e-100) * below
    zero, one = splat(0.0), splat(1.0)
    within, polar, edge = inside(v), inside_dual(times(-one, v)), (v[0] <= 0) & (v[1] <= 0)
    flat, axes, kept = within | polar | edge, diagonal((one, one, one)), where(within, one, zero)
    slopes = choose(edge, (one, zero, where(v[2] > 0, one, zero)), (kept, kept, kept))
    frame = choose(flat, axes[0], ray), choose(flat, axes[1], cross(ray, normal)), choose(flat, axes[2], normal)
    return frame, choose(flat, slopes, (one, along / (along + across), zero))
