"""The cone of positive semidefinite matrices, with the scaling of Todd, Toh and Tütüncü (1998).

A matrix is given by its lower triangle, by columns, with the entries off the diagonal times √2.
"""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.cones.base import BISECTIONS, HALVINGS, Cone, compliance
from torch_admm.kernels.conic.cones.matrices import (
    ROOT_TWO,
    cholesky,
    congruence,
    fold,
    orthogonalise,
    product,
    transpose,
    unfold,
)
from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.lanes import Mask, Pack, Vector, inner, some, splat, sqrt, where

_MATRICES = 6


@compiled
def _parts(kept: Vector, k: int) -> tuple[Vector, ...]:
    """Two matrices of scratch, a basis by rows and by columns, its weights, and one more of scratch."""
    return kept, kept + k * k, kept + 2 * k * k, kept + 3 * k * k, kept + 4 * k * k, kept + 5 * k * k


@compiled
def _write_kronecker(W: Vector, k: int, block: Vector) -> Vector:
    """The lower triangle of the map X ↦ −WXW. Returns the end of the block."""
    for j in range(k):
        for i in range(j, k):
            first, second, scale = W + i * k, W + j * k, -1.0 if i > j else -1 / ROOT_TWO
            for b in range(j, k):
                for a in range(i if b == j else b, k):
                    block[0] = (first[a] * second[b] + first[b] * second[a]) * (scale if a > b else scale / ROOT_TWO)
                    block = block + 1
    return block


@entry
def _scale(cone: Cone, s: Vector, z: Vector, values: Vector) -> None:
    kept, starts = cone.kept, cone.starts
    block = values + cone.first_entry
    for index in range(cone.count):
        k = int(cone.parameters[index])
        W, M, Rt, R, spectrum, _ = _parts(kept, k)
        unfold(s + starts[index], k, Rt)
        unfold(z + starts[index], k, W)
        for factor in (Rt, W):
            cholesky(factor, k)
            transpose(factor, k, factor)
        product(Rt, W, k, False, M)
        orthogonalise(M, k, 2, spectrum)
        for i in range(k):
            spectrum[i] = sqrt(spectrum[i])
            scale = 1 / sqrt(spectrum[i])
            for j in range(k):
                Rt[i * k + j] = R[j * k + i] = Rt[i * k + j] * scale
        product(R, R, k, True, W)
        block, kept = _write_kronecker(W, k, block), kept + _MATRICES * k * k


@entry
def _correct(
    cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, target: Vector, weight: Vector, c: Vector
) -> None:
    kept, starts = cone.kept, cone.starts
    for index in range(cone.count):
        k = int(cone.parameters[index])
        B, Y, Rt, R, spectrum, _ = _parts(kept, k)
        unfold(dz + starts[index], k, B)
        congruence(Rt, B, k, Y)
        # The scaled ds of an affine step is −B − diag(spectrum).
        product(B, B, k, True, Y)
        for i in range(k):
            for j in range(k):
                Y[i * k + j] = -weight[0] * (B[i * k + j] + 2 * Y[i * k + j] / (spectrum[i] + spectrum[j]))
            Y[i * k + i] -= target[0] / spectrum[i]
        congruence(R, Y, k, B)
        fold(Y, k, c + starts[index])
        for i in range(starts[index], starts[index + 1]):
            c[i] += s[i]
        kept = kept + _MATRICES * k * k


@compiled
def _inside(v: Vector, dv: Vector, step: Pack, k: int, scratch: Vector) -> Mask:
    moved = scratch + k * k
    for i in range(k * (k + 1) // 2):
        moved[i] = v[i] + step * dv[i]
    unfold(moved, k, scratch)
    return cholesky(scratch, k)


@compiled
def _longest(v: Vector, dv: Vector, high: Pack, k: int, scratch: Vector) -> Pack:
    low = high
    for _ in range(HALVINGS):
        outside = ~_inside(v, dv, low, k, scratch)
        if not some(outside):
            break
        low, high = where(outside, low / 2, low), where(outside, low, high)
    for _ in range(BISECTIONS if some(low < high) else 0):
        middle = (low + high) / 2
        inside = _inside(v, dv, middle, k, scratch)
        low, high = where(inside, middle, low), where(inside, high, middle)
    return low


@entry
def _limit(cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, rate: Vector) -> None:
    kept, starts = cone.kept, cone.starts
    for index in range(cone.count):
        k = int(cone.parameters[index])
        step = _longest(s + starts[index], ds + starts[index], 1 / rate[0], k, kept)
        rate[0] = 1 / _longest(z + starts[index], dz + starts[index], step, k, kept)
        kept = kept + _MATRICES * k * k


@entry
def _project(cone: Cone, v: Vector, s: Vector) -> None:
    kept, starts = cone.kept, cone.starts
    for index in range(cone.count):
        k = int(cone.parameters[index])
        M, scratch, Qt, Q, slopes, spectrum = _parts(kept, k)
        unfold(v + starts[index], k, Qt)
        # The singular vectors of a definite matrix are its eigenvectors.
        size = sqrt(inner(Qt, Qt, k * k)) + 1e-150
        for i in range(k * k):
            Qt[i] = Qt[i] / size + (1.5 if i % (k + 1) == 0 else 0.0)
        orthogonalise(Qt, k, 1, spectrum)
        for i in range(k):
            length = sqrt(spectrum[i])
            spectrum[i] = (length - 1.5) * size
            for j in range(k):
                Qt[i * k + j] = Q[j * k + i] = Qt[i * k + j] / length
                scratch[j * k + i] = Q[j * k + i] * max(spectrum[i], 0.0)
        for i in range(k):
            for j in range(k):
                a, b = spectrum[i], spectrum[j]
                slopes[i * k + j] = (max(a, 0.0) + max(b, 0.0)) / (abs(a) + abs(b) + 1e-300)
        product(scratch, Q, k, True, M)
        fold(M, k, s + starts[index])
        kept = kept + _MATRICES * k * k


@entry
def _linearise(cone: Cone, values: Vector) -> None:
    kept = cone.kept
    block = values + cone.first_entry
    for index in range(cone.count):
        k = int(cone.parameters[index])
        M, column, _, Q, slopes, weights = _parts(kept, k)
        for i in range(k * k):
            weights[i] = -compliance(slopes[i])
        size, done = k * (k + 1) // 2, 0
        for j in range(k):
            for i in range(j, k):
                first, second, scale = Q + i * k, Q + j * k, splat(1 / ROOT_TWO if i > j else 0.5)
                for a in range(k):
                    for b in range(k):
                        M[a * k + b] = (first[a] * second[b] + first[b] * second[a]) * weights[a * k + b] * scale
                congruence(Q, M, k, column)
                fold(M, k, column)
                for p in range(done, size):
                    block[p - done] = column[p]
                block, done = block + (size - done), done + 1
        kept = kept + _MATRICES * k * k


@entry
def _differentiate(cone: Cone, dv: Vector, ds: Vector) -> None:
    kept, starts = cone.kept, cone.starts
    for index in range(cone.count):
        k = int(cone.parameters[index])
        M, scratch, Qt, Q, slopes, _ = _parts(kept, k)
        unfold(dv + starts[index], k, M)
        congruence(Qt, M, k, scratch)
        for i in range(k * k):
            M[i] *= slopes[i]
        congruence(Q, M, k, scratch)
        fold(M, k, ds + starts[index])
        kept = kept + _MATRICES * k * k


class Semidefinite(Cone):
    scale, correct, limit = _scale, _correct, _limit
    project, linearise, differentiate = _project, _linearise, _differentiate

    def __init__(self, orders: ndarray, first_row: int, first_entry: int) -> None:
        sizes = orders * (orders + 1) // 2
        super().__init__(sizes, first_row, first_entry)
        blocks = [np.add(np.triu_indices(size), int(start)) for start, size in zip(self.starts, sizes, strict=False)]
        self.parameters, (self.rows, self.columns) = orders.astype(np.float64), np.concatenate(blocks, 1)
        self.centre = np.concatenate([np.eye(k)[np.triu_indices(k)] for k in orders])
        self.memory = _MATRICES * int(orders @ orders)
