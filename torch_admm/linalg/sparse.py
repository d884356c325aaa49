"""Sparse matrices with one pattern for all samples, and their sums and products. They have no graph."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, padded


class TooLarge(Exception):
    """A matrix has more entries than there is room for."""


class Entries(NamedTuple):
    """`values` is `(1 or B, nnz)`, and entries that repeat add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def moved(self, down: int, right: int) -> "Entries":
        if not (down or right):
            return self
        return Entries(self.rows + down, self.columns + right, self.values)

    def scaled(self, factor: Tensor | float) -> "Entries":
        return self._replace(values=self.values * factor)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def times(self, x: Tensor, height: int) -> Tensor:
        return added(self.values * picked(x, self.columns), self.rows, height)

    def dense(self, height: int, width: int) -> Tensor:
        return added(self.values, self.rows * width + self.columns, height * width).unflatten(1, (height, width))

    def picked(self, index: Tensor) -> "Entries":
        return Entries(self.rows[index], self.columns[index], self.values[:, index])

    def merged(self, width: int) -> "Entries":
        """Each place once, in row-major order."""
        places, index = (self.rows * width + self.columns).unique(return_inverse=True)
        return Entries(places // width, places % width, added(self.values, index, len(places)))


def added(values: Tensor, places: Tensor, size: int) -> Tensor:
    """Each sample's values, summed into `size` places."""
    return values.new_zeros(len(values), size).scatter_add_(1, places.expand_as(values), values)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Each sample's values at these places. On a CPU `index_select` takes three times as long."""
    return values.gather(1, places.expand(len(values), -1))


def of_dense(matrix: Tensor) -> Entries:
    matrix = padded(matrix.detach(), 3)
    places = matrix.abs().sum(0).flatten().nonzero()[:, 0]
    width = matrix.shape[2]
    return Entries(places // width, places % width, picked(matrix.flatten(1), places))


def of_diagonal(values: Tensor) -> Entries:
    places = torch.arange(values.shape[1], device=values.device)
    return Entries(places, places, values.detach())


def joined(parts: Sequence[Entries]) -> Entries:
    """The sum of the matrices."""
    if len(parts) == 1:
        return parts[0]
    batch, (rows, columns, values) = max(len(part.values) for part in parts), zip(*parts, strict=True)
    return Entries(torch.cat(rows), torch.cat(columns), torch.cat([v.expand(batch, -1) for v in values], 1))


def product(outer: Entries, inner: Entries, most: float = math.inf) -> Entries:
    """outer · inner, with an entry for each pair that meets. Raises `TooLarge` beyond `most` of them."""
    rows, order = inner.rows.sort(stable=True)
    firsts, stops = (torch.searchsorted(rows, outer.columns, right=right) for right in (False, True))
    if (count := int((lengths := stops - firsts).sum())) > most:
        raise TooLarge
    left = torch.repeat_interleave(lengths, output_size=count)
    right = torch.arange(count, device=left.device) + (stops - lengths.cumsum(0))[left]
    values = picked(outer.values, left) * picked(inner.values, right := order[right])
    return Entries(outer.rows[left], inner.columns[right], values)


def along(matrix: Entries, height: int, shape: Shape, axis: int, most: float) -> Entries:
    """A matrix of `height` rows, applied along one negative axis of arrays of `shape`."""
    before, width, after = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis:][1:])
    if before * after * len(matrix.rows) > most:
        raise TooLarge
    slow, fast = (torch.arange(n, device=matrix.rows.device) for n in (before, after))
    rows, columns = (
        ((slow[:, None] * size + index)[..., None] * after + fast).flatten()
        for index, size in ((matrix.rows, height), (matrix.columns, width))
    )
    return Entries(rows, columns, matrix.values[:, None, :, None].expand(-1, before, -1, after).flatten(1))
