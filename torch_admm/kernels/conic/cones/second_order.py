"""The second-order cone ‖s[1:]‖ ≤ s[0], with the scaling of Nesterov and Todd (1997).

Every block has one eigenvalue along (1, u), a smaller one along (1, −u), and one in between on all other directions,
for a unit vector u. So it is a multiple of I and two terms of rank one, each of which gets an extra unknown.
"""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.cones.base import Cone, compliance
from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.lanes import Pack, Vector, inner, sqrt, where

_TINY = 1e-300


@compiled
def _determinant(v: Vector, size: int) -> Pack:
    length = sqrt(inner(v + 1, v + 1, size - 1))
    return (v[0] - length) * (v[0] + length)


@compiled
def _write_block(block: Vector, size: int, axis: Vector, large: Pack, middle: Pack, small: Pack) -> None:
    """The diagonal, the two extra columns and their pivots. u lies along `axis[1:]`."""
    up, down = sqrt(max(large - middle, 0.0) / 2), sqrt(max(middle - small, 0.0) / 2)
    scale = 1 / sqrt(inner(axis + 1, axis + 1, size - 1) + _TINY)
    block[0], block[size], block[2 * size] = -middle, up, down
    for i in range(1, size):
        u = scale * axis[i]
        block[i], block[size + i], block[2 * size + i] = -middle, up * u, -down * u
    block[3 * size], block[3 * size + 1] = 1.0, -1.0


@compiled
def _boost(w: Vector, size: int, sign: float, v: Vector, out: Vector) -> None:
    """The hyperbolic rotation that takes (1, 0) to w, or with `sign` −1 its inverse."""
    along, first = inner(w + 1, v + 1, size - 1), v[0]
    out[0], shift = w[0] * first + sign * along, sign * first + along / (1 + w[0])
    for i in range(1, size):
        out[i] = v[i] + shift * w[i]


@entry
def _scale(cone: Cone, all_s: Vector, all_z: Vector, values: Vector) -> None:
    w, starts = cone.kept, cone.starts
    block = values + cone.first_entry
    for k in range(cone.count):
        s, z, size = all_s + starts[k], all_z + starts[k], np.int64(starts[k + 1] - starts[k])
        s_norm, z_norm = sqrt(_determinant(s, size)), sqrt(_determinant(z, size))
        norm = sqrt(2 + 2 * inner(s, z, size) / (s_norm * z_norm))
        of_s, of_z = 1 / (s_norm * norm), 1 / (z_norm * norm)
        for i in range(1, size):
            w[i] = of_s * s[i] - of_z * z[i]
        square = inner(w + 1, w + 1, size - 1)
        w[0] = sqrt(1 + square)
        stretch, middle = w[0] + sqrt(square), s_norm / z_norm
        _write_block(block, size, w, middle * stretch * stretch, middle, middle / (stretch * stretch))
        w, block = w + (4 * size), block + (3 * size + 2)


@entry
def _correct(
    cone: Cone, all_s: Vector, all_z: Vector, ds: Vector, dz: Vector, target: Vector, weight: Vector, all_c: Vector
) -> None:
    w, starts = cone.kept, cone.starts
    for k in range(cone.count):
        start, size = starts[k], np.int64(starts[k + 1] - starts[k])
        s, z, c, a, b, point = all_s + start, all_z + start, all_c + start, w + size, w + 2 * size, w + 3 * size
        _boost(w, size, -1.0, ds + start, a)
        _boost(w, size, 1.0, dz + start, b)
        _boost(w, size, 1.0, z, point)
        # Divide the Jordan product of a and b by the scaled point.
        first, determinant = inner(a, b, size), _determinant(z, size)
        for i in range(1, size):
            a[i] = a[0] * b[i] + b[0] * a[i]
        a[0] = (point[0] * first - inner(point + 1, a + 1, size - 1)) / determinant
        inverse, pull = 1 / point[0], target[0] / determinant
        for i in range(1, size):
            a[i] = (a[i] - a[0] * point[i]) * inverse
        _boost(w, size, 1.0, a, b)
        c[0] = s[0] + weight[0] * b[0] - pull * z[0]
        for i in range(1, size):
            c[i] = s[i] + weight[0] * b[i] + pull * z[i]
        w = w + 4 * size


@compiled
def _rate(v: Vector, dv: Vector, size: int) -> Pack:
    mixed, determinant = v[0] * dv[0] - inner(v + 1, dv + 1, size - 1), _determinant(v, size)
    return (sqrt(max(mixed * mixed - determinant * _determinant(dv, size), 0.0)) - mixed) / determinant


@entry
def _limit(cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, rate: Vector) -> None:
    starts = cone.starts
    for k in range(cone.count):
        start, size = starts[k], np.int64(starts[k + 1] - starts[k])
        rate[0] = max(max(rate[0], _rate(s + start, ds + start, size)), _rate(z + start, dz + start, size))


@entry
def _project(cone: Cone, all_v: Vector, all_s: Vector) -> None:
    u, starts = cone.kept, cone.starts
    for k in range(cone.count):
        v, s, size = all_v + starts[k], all_s + starts[k], np.int64(starts[k + 1] - starts[k])
        length = sqrt(inner(v + 1, v + 1, size - 1))
        inside, edge, inverse = v[0] > length, max(v[0] + length, 0.0) / 2, 1 / (length + _TINY)
        share = where(inside, 1.0, edge * inverse)
        s[0] = where(inside, v[0], edge)
        for i in range(1, size):
            u[i], s[i] = v[i] * inverse, v[i] * share
        u[size], u[size + 1], u[size + 2] = where(edge > 0, 1.0, 0.0), share, where(inside, 1.0, 0.0)
        u = u + 4 * size


@entry
def _linearise(cone: Cone, values: Vector) -> None:
    u, starts = cone.kept, cone.starts
    block = values + cone.first_entry
    for k in range(cone.count):
        size = np.int64(starts[k + 1] - starts[k])
        _write_block(block, size, u, compliance(u[size]), compliance(u[size + 1]), compliance(u[size + 2]))
        u, block = u + 4 * size, block + (3 * size + 2)


@entry
def _differentiate(cone: Cone, all_dv: Vector, all_ds: Vector) -> None:
    u, starts = cone.kept, cone.starts
    for k in range(cone.count):
        dv, ds, size = all_dv + starts[k], all_ds + starts[k], np.int64(starts[k + 1] - starts[k])
        along, middle = inner(u + 1, dv + 1, size - 1), u[size + 1]
        up, down = (u[size] - middle) * (dv[0] + along) / 2, (u[size + 2] - middle) * (dv[0] - along) / 2
        ds[0] = middle * dv[0] + up + down
        for i in range(1, size):
            ds[i] = middle * dv[i] + (up - down) * u[i]
        u = u + 4 * size


class SecondOrder(Cone):
    scale, correct, limit = _scale, _correct, _limit
    project, linearise, differentiate = _project, _linearise, _differentiate

    def __init__(self, sizes: ndarray, first_row: int, first_entry: int, first_extra: int) -> None:
        super().__init__(sizes, first_row, first_entry)
        rows, columns = [], []
        for k, (start, size) in enumerate(zip(self.starts[:-1].tolist(), sizes.tolist(), strict=True)):
            own, extra = list(range(start, start + size)), [first_extra + 2 * k, first_extra + 2 * k + 1]
            rows += 3 * own + extra
            columns += own + size * extra[:1] + size * extra[1:] + extra
        self.rows, self.columns, self.signs = np.array(rows), np.array(columns), np.tile([1.0, -1.0], len(sizes))
        self.centre, self.memory = np.zeros(sizes.sum()), 4 * int(sizes.sum())
        self.centre[self.starts[:-1] - first_row] = 1
