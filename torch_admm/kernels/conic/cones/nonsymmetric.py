"""Exponential and power cones, with the scaling and the corrector of Dahl and Andersen (2022).

An `alpha` of 0 stands for the exponential cone. The dual cone's barrier is −log ψ(z) − Σ weight·log|z|, and each cone's
file gives:

- `inside` and `inside_dual`;
- `barrier`: ψ, its gradient and Hessian, the weights, and 1/z where the weight is not 0;
- `third`: ψ's third derivative along two directions;
- `shadow`: the z at which the barrier's gradient is −s;
- `mismatch`, whose root gives the `projection` as its Jacobian's eigenvectors and eigenvalues. `functions.cones` has
  the same method in torch.
"""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.cones import exponential, power
from torch_admm.kernels.conic.cones.base import BISECTIONS, HALVINGS, Cone, compliance
from torch_admm.kernels.conic.cones.triples import (
    Matrix,
    Triple,
    apply,
    choose,
    cross,
    diagonal,
    dot,
    load,
    plus,
    store,
    times,
    update,
)
from torch_admm.kernels.jit import compiled, entry, inlined
from torch_admm.kernels.lanes import Mask, Pack, Vector, some, splat, where

_KEPT = 12
_BISECTED, _SECANTS = 14, 5


@compiled
def _barrier(z: Triple, alpha: float) -> tuple[Pack, Triple, Matrix, Triple, Triple]:
    return power.barrier(z, alpha) if alpha else exponential.barrier(z)


@compiled
def _entrywise(a: Triple, b: Triple) -> Triple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@compiled
def _solve(N: Matrix, g: Triple, b: Triple) -> Triple:
    """(N + ggᵀ)⁻¹b, by cofactors. Near the boundary the sum itself would round N away."""
    adjugate = cross(N[1], N[2]), cross(N[2], N[0]), cross(N[0], N[1])
    determinant = dot(N[0], adjugate[0]) + dot(g, apply(adjugate, g))
    return times(1 / determinant, plus(apply(adjugate, b), splat(-1.0), cross(g, apply(N, cross(g, b)))))


@compiled
def _write_block(block: Vector, H: Matrix) -> None:
    block[0], block[1], block[2] = -H[0][0], -H[0][1], -H[0][2]
    block[3], block[4], block[5] = -H[1][1], -H[1][2], -H[2][2]


@compiled
def _derivatives(z: Triple, alpha: float) -> tuple[Triple, Matrix, Triple]:
    """Minus the barrier's gradient, and the N and g for which its Hessian is N + ggᵀ."""
    psi, gradient, M, weights, inverse = _barrier(z, alpha)
    scale, pull = 1 / psi, _entrywise(weights, inverse)
    D, g = diagonal(_entrywise(pull, inverse)), times(scale, gradient)
    return (
        plus(pull, scale, gradient),
        (plus(D[0], -scale, M[0]), plus(D[1], -scale, M[1]), plus(D[2], -scale, M[2])),
        g,
    )


@entry
def _scale(cone: Cone, all_s: Vector, all_z: Vector, values: Vector) -> None:
    start = cone.start
    for k in range(cone.count):
        alpha = cone.parameters[k]
        s, z, zero = load(all_s + (start + 3 * k)), load(all_z + (start + 3 * k)), splat(0.0)
        s_shadow, N, g = _derivatives(z, alpha)
        z_shadow, mu = power.shadow(s, alpha) if alpha else exponential.shadow(s), dot(s, z) / 3
        ds, dz, axis = plus(s, -mu, s_shadow), plus(z, -mu, z_shadow), cross(z, z_shadow)
        H = update(diagonal((zero, zero, zero)), 1 / (3 * mu), s)
        apart, spread = dot(ds, dz), dot(axis, _solve(N, g, axis))
        secant = update(update(H, 1 / apart, ds), mu / spread, axis)
        # On the central path that is 0/0, and its limit is the barrier's Hessian.
        H = plus(H[0], mu, N[0]), plus(H[1], mu, N[1]), plus(H[2], mu, N[2])
        H, off = update(update(H, mu, g), -mu / 3, s_shadow), (apart > 1e-6 * mu) & (spread > 0)
        H = choose(off, secant[0], H[0]), choose(off, secant[1], H[1]), choose(off, secant[2], H[2])
        _write_block(values + (cone.first_entry + 6 * k), H)


@entry
def _correct(
    cone: Cone, s: Vector, all_z: Vector, ds: Vector, dz: Vector, target: Vector, weight: Vector, c: Vector
) -> None:
    for k in range(cone.count):
        alpha = cone.parameters[k]
        row = cone.start + 3 * k
        z, a = load(all_z + row), load(dz + row)
        s_shadow, N, g = _derivatives(z, alpha)
        b, (psi, _, M, weights, inverse) = _solve(N, g, load(ds + row)), _barrier(z, alpha)
        ga, gb, Ma, Mb, scale = dot(g, a), dot(g, b), apply(M, a), apply(M, b), 1 / psi
        third = times(-scale, power.third(z, a, b, alpha) if alpha else exponential.third(z, a, b))
        third = plus(plus(plus(third, scale * gb, Ma), scale * ga, Mb), scale * dot(a, Mb) - 2 * ga * gb, g)
        logs = _entrywise(_entrywise(weights, inverse), _entrywise(_entrywise(a, inverse), _entrywise(b, inverse)))
        aimed = plus(load(s + row), -target[0], s_shadow)
        store(c + row, plus(plus(aimed, -weight[0] / 2, third), weight[0], logs))


@compiled
def _inside(s: Vector, z: Vector, ds: Vector, dz: Vector, step: Pack, alpha: float) -> Mask:
    primal, dual = plus(load(s), step, load(ds)), plus(load(z), step, load(dz))
    if alpha:
        return power.inside(primal, alpha) & power.inside_dual(dual, alpha)
    return exponential.inside(primal) & exponential.inside_dual(dual)


@entry
def _limit(cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, rate: Vector) -> None:
    low = 1 / rate[0]
    for k in range(cone.count):
        alpha = cone.parameters[k]
        row, high = cone.start + 3 * k, low
        for _ in range(HALVINGS):
            # A lane that has lost its way must not hold up the others.
            outside = ~_inside(s + row, z + row, ds + row, dz + row, low, alpha) & (low > 1e-18)
            if not some(outside):
                break
            low, high = where(outside, low / 2, low), where(outside, low, high)
        for _ in range(BISECTIONS if some(low < high) else 0):
            middle = (low + high) / 2
            inside = _inside(s + row, z + row, ds + row, dz + row, middle, alpha)
            low, high = where(inside, middle, low), where(inside, high, middle)
    rate[0] = 1 / low


@inlined
def _find_roots(cone: Cone, all_v: Vector) -> None:
    """Leaves each cone's scaled v, and then the root, at the start of what it keeps: bisection, then secants.

    Each step goes through all the cones, whose long chains of operations can so overlap.
    """
    for k in range(cone.count):
        own, v = cone.kept + _KEPT * k, load(all_v + (cone.start + 3 * k))
        store(own, times(1 / max(max(abs(v[0]), abs(v[1])), max(abs(v[2]), 1e-300)), v))
        low, high = (splat(-power.FAR), splat(power.FAR)) if cone.parameters[k] else exponential.bracket(load(own))
        own[3], own[4], own[5] = (low + high) / 2, low, high
    for step in range(_BISECTED + 1 + _SECANTS):
        for k in range(cone.count):
            own, alpha = cone.kept + _KEPT * k, cone.parameters[k]
            x, low, high = load(own + 3)
            value = power.mismatch(load(own), x, alpha) if alpha else exponential.mismatch(load(own), x)
            if step < _BISECTED:
                own[4], own[5] = low, high = where(value < 0, x, low), where(value < 0, high, x)
                own[3] = (low + high) / 2 if step + 1 < _BISECTED else low
            elif step == _BISECTED:
                own[3] = high
            else:
                share = value / (value - own[7])
                move = where(abs(share) < 1e300, min(max(share, -1.0), 1.0), 0.0) * (x - own[6])
                own[3] = min(max(x - move, low), high)
            own[6], own[7] = x, value


@compiled
def _jacobian_times(kept: Vector, v: Triple) -> Triple:
    a, b, c = load(kept), load(kept + 3), load(kept + 6)
    return plus(plus(times(kept[9] * dot(a, v), a), kept[10] * dot(b, v), b), kept[11] * dot(c, v), c)


@entry
def _project(cone: Cone, all_v: Vector, s: Vector) -> None:
    kept, start = cone.kept, cone.start
    _find_roots(cone, all_v)
    for k in range(cone.count):
        alpha = cone.parameters[k]
        v = load(all_v + (start + 3 * k))
        scaled, root = load(kept), kept[3]
        frame, slopes = power.projection(scaled, root, alpha) if alpha else exponential.projection(scaled, root)
        for i, part in enumerate((*frame, slopes)):
            store(kept + 3 * i, part)
        # A projection onto a cone is homogeneous, so it is its own Jacobian's image.
        store(s + (start + 3 * k), _jacobian_times(kept, v))
        kept = kept + _KEPT


@entry
def _linearise(cone: Cone, values: Vector) -> None:
    kept = cone.kept
    for k in range(cone.count):
        H = diagonal((splat(0.0), splat(0.0), splat(0.0)))
        for i in range(3):
            H = update(H, compliance(kept[9 + i]), load(kept + 3 * i))
        _write_block(values + (cone.first_entry + 6 * k), H)
        kept = kept + _KEPT


@entry
def _differentiate(cone: Cone, dv: Vector, ds: Vector) -> None:
    kept, start = cone.kept, cone.start
    for k in range(cone.count):
        store(ds + (start + 3 * k), _jacobian_times(kept + _KEPT * k, load(dv + (start + 3 * k))))


class Nonsymmetric(Cone):
    scale, correct, limit = _scale, _correct, _limit
    project, linearise, differentiate = _project, _linearise, _differentiate

    def __init__(self, alphas: ndarray, first_row: int, first_entry: int) -> None:
        super().__init__(np.full(len(alphas), 3), first_row, first_entry)
        self.parameters, self.memory = alphas, _KEPT * len(alphas)
        self.rows, self.columns = ((self.starts[:-1, None] + index).ravel() for index in np.triu_indices(3))
        self.centre = np.ravel([power.centre(alpha) if alpha else exponential.CENTRE for alpha in alphas])
