"""Small dense matrices in lanes. A k × k matrix is a vector of its rows."""

import math

from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Mask, Vector, inner, some, splat, sqrt, where

ROOT_TWO = math.sqrt(2)
_SWEEPS = 30


@compiled
def unfold(v: Vector, k: int, M: Vector) -> None:
    """The symmetric matrix whose lower triangle, by columns and with √2 off the diagonal, is v."""
    for j in range(k):
        M[j * k + j] = v[0]
        for i in range(j + 1, k):
            M[i * k + j] = M[j * k + i] = v[i - j] * (1 / ROOT_TWO)
        v = v + (k - j)


@compiled
def fold(M: Vector, k: int, v: Vector) -> None:
    """The inverse of `unfold`."""
    for j in range(k):
        v[0] = M[j * k + j]
        for i in range(j + 1, k):
            v[i - j] = M[i * k + j] * ROOT_TWO
        v = v + (k - j)


@compiled
def transpose(M: Vector, k: int, out: Vector) -> None:
    """`out` may be M."""
    for i in range(k):
        for j in range(i + 1):
            out[i * k + j], out[j * k + i] = M[j * k + i], M[i * k + j]


@compiled
def product(A: Vector, B: Vector, k: int, symmetric: bool, out: Vector) -> None:
    """ABᵀ."""
    for i in range(k):
        for j in range(i + 1 if symmetric else k):
            out[i * k + j] = inner(A + i * k, B + j * k, k)
            if symmetric:
                out[j * k + i] = out[i * k + j]


@compiled
def congruence(R: Vector, M: Vector, k: int, scratch: Vector) -> None:
    """Replaces a symmetric M by RMRᵀ."""
    product(R, M, k, False, scratch)
    product(scratch, R, k, True, M)


@compiled
def cholesky(M: Vector, k: int) -> Mask:
    """Replaces M by its lower factor, and tells whether it is definite."""
    definite = splat(1.0) > 0
    for j in range(k):
        row = M + j * k
        pivot = row[j] - inner(row, row, j)
        definite, row[j] = definite & (pivot > 0), sqrt(pivot)
        inverse = 1 / row[j]
        for i in range(j + 1, k):
            M[i * k + j], row[i] = (M[i * k + j] - inner(M + i * k, row, j)) * inverse, 0.0
    return definite


@compiled
def orthogonalise(M: Vector, k: int, count: int, squares: Vector) -> None:
    """Rotates pairs of rows until they are orthogonal (Hestenes, 1958), and gives their squared lengths.

    The rotations go to `count` matrices, of which M is the first.
    """
    for _ in range(_SWEEPS):
        worst = splat(0.0)
        for i in range(k):
            squares[i] = inner(M + i * k, M + i * k, k)
        # Successive pairs share no row, so that a rotation need not wait for the one before it.
        for total in range(1, 2 * k - 2):
            for i in range(max(0, total - k + 1), (total + 1) // 2):
                j = total - i
                mixed, half = inner(M + i * k, M + j * k, k), (squares[j] - squares[i]) / 2
                worst = max(worst, mixed * mixed / (squares[i] * squares[j]))
                tangent = where(half < 0, -mixed, mixed) / (abs(half) + sqrt(half * half + mixed * mixed) + 1e-300)
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = cosine * tangent
                squares[i], squares[j] = squares[i] - tangent * mixed, squares[j] + tangent * mixed
                for matrix in range(count):
                    a, b = M + (matrix * k + i) * k, M + (matrix * k + j) * k
                    for p in range(k):
                        a[p], b[p] = cosine * a[p] - sine * b[p], sine * a[p] + cosine * b[p]
        if not some(worst > 1e-26):
            break
