"""Checks a certificate entry by entry (Oettli and Prager, 1964), for samples in the rows of arrays.

A solution that is merely far away, as an unstable system's is, gives a vector that passes for a certificate in any
norm. Its entries fall off geometrically, and wherever they are cut off, the last one is left with nothing to cancel it.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.layout import Layout
from torch_admm.kernels.conic.structure import Structure
from torch_admm.kernels.jit import axpy, entry

# Entries below one of these shares of the largest are taken for noise, and the rest must cancel to this accuracy.
_NOISE, _ACCURACY = (1e-3, 1e-5, 1e-7, 1e-9), 1e-6


@entry
def _add_products(values: ndarray, targets: ndarray, sources: ndarray, v: ndarray, image: ndarray) -> None:
    """The samples are on the last axis, where `values` may have just one."""
    for k in range(len(targets)):
        out, given = image[targets[k]], v[sources[k]]
        if values.shape[1] == 1:
            axpy(out, values[k, 0], given)
        else:
            own = values[k]
            for j in range(len(out)):
                out[j] += own[j] * given[j]


def product(values: ndarray, targets: ndarray, sources: ndarray, v: ndarray, size: int) -> ndarray:
    """A sparse matrix times v."""
    image = np.zeros((size, len(v)))
    _add_products(*map(np.ascontiguousarray, (values.T, targets, sources, v.T)), image)
    return image.T


def _cleaned(v: ndarray, sizes: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
    for share in _NOISE:
        kept = sizes > share * sizes.max(1, keepdims=True)
        yield v * kept, sizes * kept


def separates(structure: Structure, A: ndarray, b: ndarray, z: ndarray) -> ndarray:
    """Whether Aᵀz = 0 and bᵀz < 0, for a z in the dual cone."""
    (rows, columns), n, proven = structure.layout.A, structure.n, np.zeros(len(z), bool)
    starts = structure.unit_starts[n:].astype(np.int64) - n
    # A cone's entries are kept or dropped together, which keeps them in it.
    for clean, sizes in _cleaned(z, np.maximum.reduceat(abs(z), starts[:-1], 1).repeat(np.diff(starts), 1)):
        leak, terms = abs(product(A, columns, rows, clean, n)), product(abs(A), columns, rows, sizes, n)
        proven |= (leak <= _ACCURACY * terms).all(1) & ((b * clean).sum(1) < 0)
    return proven


def recedes(layout: Layout, A: ndarray, q: ndarray, ray: ndarray) -> ndarray:
    """Whether qᵀd < 0, and no equality or inequality resists the direction d."""
    (rows, columns), cones, proven = layout.A, layout.cones, np.zeros(len(ray), bool)
    linear, size = rows < cones.zero + cones.nonnegative, cones.zero + cones.nonnegative
    A, rows, columns = A[:, linear], rows[linear], columns[linear]
    for clean, sizes in _cleaned(ray, abs(ray)):
        image, terms = product(A, rows, columns, clean, size), product(abs(A), rows, columns, sizes, size)
        image[:, : cones.zero] = abs(image[:, : cones.zero])
        proven |= (image <= _ACCURACY * terms).all(1) & ((q * clean).sum(1) < 0)
    return proven
