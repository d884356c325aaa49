"""Arranges the rows and the entries of CVXPY's cone program for the torch path, once for a layer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm import functions as fn
from torch_admm._core.host import upload
from torch_admm._core.precision import has_float64
from torch_admm.compat._packed import PackedPSD
from torch_admm.kernels.conic.layout import Cones
from torch_admm.linalg.sparse import Entries, added

# A second-order cone joins larger ones while that adds at most this many entries to its block of W.
_PADDING = 256


def floats(array: ndarray, device: torch.device) -> Tensor:
    """The array on the device, in its widest precision."""
    return upload(array.astype(np.float64 if has_float64(device) else np.float32), device)


class Group(NamedTuple):
    """Cones that one function takes, with CVXPY's row for each entry, `(count, size)`. −1 stands for a row of zeros."""

    cone: fn.Function
    rows: ndarray


def grouped(cones: Cones, kept: ndarray, device: torch.device) -> tuple[ndarray, list[Group]]:
    """Of the `kept` rows, those of the equalities and the inequalities, and all other cones in few groups."""
    sizes = np.array([*cones.second_order, *(k * (k + 1) // 2 for k in cones.semidefinite)], np.int64)
    flat, curved = cones.zero + cones.nonnegative, len(cones.second_order)
    starts, second_order = flat + sizes.cumsum() - sizes, np.arange(len(sizes)) < curved

    def rows(chosen: ndarray) -> ndarray:
        places = np.arange(sizes[chosen].max())
        return np.where(places < sizes[chosen, None], starts[chosen, None] + places, -1)

    groups, left = [], second_order & (sizes > 1)
    while left.any():
        alike = left & (sizes**2 + _PADDING >= sizes[left].max() ** 2)
        groups.append(Group(fn.SecondOrderCone(dim=-1), rows(alike)))
        left &= ~alike
    for size in np.unique(sizes[~second_order & (sizes > 1)]):
        groups.append(Group(PackedPSD(), rows(~second_order & (sizes == size))))
    triples = flat + sizes.sum() + np.arange(3 * (cones.exponential + len(cones.power))).reshape(-1, 3)
    if len(exponential := triples[: cones.exponential][kept[triples[: cones.exponential, 0]]]):
        groups.append(Group(fn.ExponentialCone(dim=-1), exponential))
    if cones.power:
        alphas = floats(np.array(cones.power)[:, None], device)
        groups.append(Group(fn.PowerCone(alphas, dim=-1), triples[cones.exponential :]))
    return np.concatenate([np.flatnonzero(kept[:flat]), starts[sizes == 1]]), groups


class Pattern(NamedTuple):
    """A matrix's places in row-major order. Its entry `targets[i]` has a term of `factors[i]` times a value."""

    rows: Tensor
    columns: Tensor
    sources: Tensor
    factors: Tensor
    targets: Tensor

    @staticmethod
    def of(rows: ndarray, columns: ndarray, sources: ndarray, factors: ndarray, device: torch.device) -> "Pattern":
        width = columns.max(initial=0) + 1
        places, targets = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        rows, columns, sources = places // width, places % width, sources.astype(np.int64)
        indices = [upload(index, device) for index in (rows, columns, sources, targets)]
        return Pattern(indices[0], indices[1], indices[2], floats(factors, device), indices[3])

    def entries(self, values: Tensor, fixed: bool = False) -> Entries:
        terms = (values[:1].detach() if fixed else values).index_select(1, self.sources) * self.factors.to(values.dtype)
        return Entries(self.rows, self.columns, added(terms, self.targets, len(self.rows)))


def combinations(parts: Sequence[tuple[ndarray, ndarray]], m: int) -> scipy.sparse.csr_array:
    """A matrix with a row for each row of each part, which has some of CVXPY's rows and factors for the first ones."""
    blocks = [scipy.sparse.coo_array((0, m))]
    for rows, factors in parts:
        i, j = factors.nonzero()
        blocks.append(scipy.sparse.coo_array((factors[i, j], (i, rows[i, j])), (len(rows), m)))
    return scipy.sparse.vstack(blocks, format="csr")
