"""Vectors of three entries in lanes, as tuples. A matrix is a tuple of its rows."""

from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Mask, Pack, Vector, splat, sqrt, where

Triple = tuple[Pack, Pack, Pack]
Matrix = tuple[Triple, Triple, Triple]


@compiled
def load(v: Vector) -> Triple:
    return v[0], v[1], v[2]


@compiled
def store(v: Vector, a: Triple) -> None:
    v[0], v[1], v[2] = a


@compiled
def dot(a: Triple, b: Triple) -> Pack:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def times(scale: Pack, a: Triple) -> Triple:
    return scale * a[0], scale * a[1], scale * a[2]


@compiled
def plus(a: Triple, scale: Pack, b: Triple) -> Triple:
    """a + scale·b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@compiled
def choose(mask: Mask, a: Triple, b: Triple) -> Triple:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@compiled
def unit(a: Triple) -> tuple[Triple, Pack]:
    length = sqrt(dot(a, a))
    return times(1 / length, a), length


@compiled
def apply(M: Matrix, a: Triple) -> Triple:
    return dot(M[0], a), dot(M[1], a), dot(M[2], a)


@compiled
def diagonal(a: Triple) -> Matrix:
    zero = splat(0.0)
    return (a[0], zero, zero), (zero, a[1], zero), (zero, zero, a[2])


@compiled
def update(M: Matrix, scale: Pack, a: Triple) -> Matrix:
    """M + scale·aaᵀ."""
    return plus(M[0], scale * a[0], a), plus(M[1], scale * a[1], a), plus(M[2], scale * a[2], a)
