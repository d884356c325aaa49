"""Lists the terms that the entries of P + diag(σ) + AᵀWA sum, from the patterns alone and on the host.

Rows that share most of their columns are left to a dense product, and only the other terms are listed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.linalg.levels import Prices
from torch_admm.linalg.ordering import members, starts
from torch_admm.linalg.sparse import TooLarge

_MOST_TERMS = 2**24
# What a term's share of the analysis costs each factorisation.
_LISTED = 100
# A dense product may take the groups of so many entries, and the columns that this share of them has, or all.
_HEAVY, _SHARES = 6, (0.3, 0.0)
# A row is long from this many entries on, and matters from this many unknowns on.
_LONG, _MANY = 24, 256


class Rows(NamedTuple):
    """The rows `start` to `stop` of A, on which W has diagonal blocks of one size. Each block's rows are a group."""

    start: int
    stop: int
    block: int


class Patterns(NamedTuple):
    """Those of P, with both triangles, and of A, row by row."""

    P_rows: ndarray
    P_columns: ndarray
    rows: ndarray
    columns: ndarray
    size: int
    spans: tuple[Rows, ...]

    def long_rows(self) -> ndarray:
        """Those whose products alone would be more than a row of their own can add to the factors."""
        lengths = np.bincount(self.rows, minlength=self.spans[-1].stop)
        alone = np.concatenate([np.full(span.stop - span.start, span.block == 1) for span in self.spans])
        long = np.flatnonzero(lengths * alone >= max(_LONG, 2 * math.sqrt(self.size)))
        return long if len(long) < self.size and self.size >= _MANY else long[:0]


class Terms(NamedTuple):
    """Each is a product of two of the values [A, P, 1] and one of the weights [W, σ, share, √|w|, −sign w].

    Here w is the part of W for the rows apart. Each of those has an unknown of its own, after the others.

    Attributes:
        rows, columns: Its place, in the lower triangle.
        dense_columns: Which unknowns the dense products cover.
        dense_rows: For each span that has such a product, its rows.
        dense_entries: Which entries of A are in them.
        has_dense_P: Whether P is added as a dense matrix.
        apart: Where W has w.
        cost: That of forming the batch's matrices.
    """

    rows: ndarray
    columns: ndarray
    left: ndarray
    right: ndarray
    weights: ndarray
    dense_columns: ndarray
    dense_rows: dict[int, Rows]
    dense_entries: ndarray
    has_dense_P: bool
    apart: ndarray
    cost: float


class _Groups:
    """The entries of A by the blocks of W, but for the rows apart."""

    def __init__(self, patterns: Patterns, apart: ndarray, prices: Prices) -> None:
        self.patterns, self.prices = patterns, prices
        blocks = np.concatenate([np.full(span.stop - span.start, span.block) for span in patterns.spans])
        self.within = np.concatenate([np.arange(span.stop - span.start) % span.block for span in patterns.spans])
        self.offsets, self.weight_count = starts(blocks), int(blocks.sum())
        self.entries = np.flatnonzero(~np.isin(patterns.rows, apart))
        self.rows, self.columns = patterns.rows[self.entries], patterns.columns[self.entries]
        # A group goes by its first row.
        self.groups = self.rows - self.within[self.rows]
        self.sizes = np.bincount(self.groups, minlength=len(blocks))

    def listing_cost(self, count: float) -> float:
        return self.prices.indexed(count) + _LISTED * count

    def _pairs(self, chosen: ndarray) -> float:
        return float((np.bincount(self.groups[chosen]).astype(float) ** 2).sum()) / 2

    def _product_cost(self, rows: Rows, width: int) -> float:
        count, prices = (rows.stop - rows.start) * width, self.prices
        passes = prices.rates.entry * prices.batch * (count + width**2)
        return prices.products(count * (width + rows.block)) + passes + 2 * prices.rates.launch

    def _inside(self, rows: Rows, columns: ndarray) -> ndarray:
        return (self.rows >= rows.start) & (self.rows < rows.stop) & columns[self.columns]

    def dense_part(self, share: float) -> tuple[float, float, ndarray, dict[int, Rows], ndarray]:
        """The cost and the number of terms with dense products on the columns of this share, and what those take."""
        size, found = self.patterns.size, {}
        columns, inside = np.zeros(size, bool), np.zeros(len(self.rows), bool)
        for i, span in enumerate(self.patterns.spans):
            heavy = span.start + np.flatnonzero(self.sizes[span.start : span.stop] >= _HEAVY)
            if len(heavy):
                rows = Rows(int(heavy[0]), int(heavy[-1]) + span.block, span.block)
                counts = np.bincount(self.columns[slice(*np.searchsorted(self.rows, rows[:2]))], minlength=size)
                own = counts > share * (rows.stop - rows.start) / math.sqrt(span.block)
                if self._product_cost(rows, own.sum()) < self.listing_cost(self._pairs(self._inside(rows, own))):
                    found[i], columns = rows, columns | own
        for rows in found.values():
            inside |= self._inside(rows, columns)
        count = self._pairs(np.ones_like(inside)) - self._pairs(inside)
        # In a small matrix, the unknowns between those columns are likely to stay in the root.
        width = len(np.trim_zeros(columns)) if size < _MANY else columns.sum()
        cost = self.listing_cost(count) + sum(self._product_cost(rows, width) for rows in found.values())
        return cost, count, columns, found, inside

    def products(self, inside: ndarray) -> list[ndarray]:
        """The terms of AᵀWA but those of two entries that are both `inside`."""
        outside, columns = np.flatnonzero(~inside), self.columns
        left, right = members(starts(self.sizes)[self.groups[outside]], self.sizes[self.groups[outside]])
        kept = inside[right] | (columns[left := outside[left]] >= columns[right])
        left, right = left[kept], right[kept]
        places = np.maximum(columns[left], columns[right]), np.minimum(columns[left], columns[right])
        weights = self.offsets[self.rows[left]] + self.within[self.rows[right]]
        return [*places, self.entries[left], self.entries[right], weights]


def listed(patterns: Patterns, apart: ndarray, prices: Prices, most: float) -> Terms:
    """Raises `TooLarge` if there would be over `most` of them."""
    groups, (P_rows, P_columns, rows, columns, n, _) = _Groups(patterns, apart, prices), patterns
    # The choice is kept for calls with other limits, so it must not depend on `most`.
    options = map(groups.dense_part, _SHARES)
    cost, count, dense_columns, dense_rows, inside = min(options, key=lambda own: (own[1] > _MOST_TERMS, own[0]))
    if count > min(most, _MOST_TERMS):
        raise TooLarge
    has_dense_P = 4 * len(P_rows) >= n * n and not len(apart)
    lower = np.flatnonzero((P_rows >= P_columns) & (not has_dense_P))
    own, new, unknowns = np.flatnonzero(np.isin(rows, apart)), np.arange(len(apart)), np.arange(n)
    row, one, unit = np.searchsorted(apart, rows[own]), len(rows) + len(P_rows), groups.weight_count + n
    kinds: list[Sequence[ndarray | int]] = [
        groups.products(inside),
        (P_rows[lower], P_columns[lower], len(rows) + lower, one, unit),
        (unknowns, unknowns, one, one, groups.weight_count + unknowns),
        (n + row, columns[own], own, one, unit + 1 + row),
        (n + new, n + new, one, one, unit + 1 + len(apart) + new),
    ]
    a, b, left, right, weights = np.concatenate([np.broadcast_arrays(*kind) for kind in kinds], 1)
    dense = dense_columns | has_dense_P, dense_rows, groups.entries[inside], has_dense_P
    cost += groups.listing_cost(len(lower) + len(own))
    return Terms(a, b, left, right, weights, *dense, groups.offsets[apart], cost)
