"""Groups the rounds of an elimination into levels, by what launches and arithmetic cost on the device.

A level is a batch of supernodes, padded to one shape. One that spans several rounds takes whole subtrees as dense
supernodes, which costs arithmetic and saves launches. With no level at all, the matrix is factored densely.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.linalg.ordering import Tree, distinct

# How many solves follow a factorisation.
_SOLVES = 3


class Rates(NamedTuple):
    """What things cost on a device, in multiplications of a dense product on a CPU, of about 0.1 ns.

    Attributes:
        launch: Any operation, however small.
        entry: One pass over a number, in an entrywise operation.
        lookup: Following an index, for all samples at once.
        product: A multiplication in a dense product or factorisation.
        matrix: Each matrix of a batched LAPACK call.
        column: Each column of such a call's matrices, which must wait for the one before it.
    """

    launch: float
    entry: float
    lookup: float
    product: float
    matrix: float
    column: float


HOST = Rates(launch=6e4, entry=4, lookup=100, product=1, matrix=1500, column=0)
QUEUE = Rates(launch=1e5, entry=0.1, lookup=10, product=0.02, matrix=50, column=3e3)


class Shape(NamedTuple):
    """`count` supernodes of `width` unknowns, each coupled to `height` later ones.

    Those that are `pooled` are padded to the same later ones, as in an arrow, so that one product sums their updates.
    """

    count: int  # type: ignore[assignment]
    width: int
    height: int
    pooled: bool = False

    @property
    def updates(self) -> int:
        return 1 if self.pooled else self.count


class Prices(NamedTuple):
    """The cost of the parts of one factorisation and its solves, for a whole batch."""

    rates: Rates
    batch: int

    def indexed(self, count: float) -> float:
        """Of so many terms of sums."""
        return count * (min(self.rates.lookup, 20 * self.batch) + 2 * self.rates.entry * self.batch)

    def products(self, count: float) -> float:
        return count * self.rates.product * self.batch

    def root(self, size: int) -> float:
        rates = self.rates
        own = self.products(size**3 / 3) + self.batch * (5 * rates.entry * size**2 + rates.matrix)
        return (own + (1 + 2 * _SOLVES) * rates.column * size + (4 + 5 * _SOLVES) * rates.launch) * (size > 0)

    def entrywise(self, shape: Shape) -> float:
        count, width, height, pooled = shape
        rates, front = self.rates, width + height
        passes = width * ((8 * height if pooled else height**2) + width * front / 2 + (2 + 3 * _SOLVES) * front)
        launches = 3 * width + 2 + _SOLVES * (3 * width + 1) + pooled * (3 + _SOLVES)
        own = self.batch * rates.entry * passes + pooled * self.products(width * height**2)
        return count * own + launches * rates.launch

    def batched(self, shape: Shape) -> float:
        count, width, height, pooled = shape
        rates, front, calls = self.rates, width + height, 3 + 4 * _SOLVES
        passes = 3 * front**2 + 2 * _SOLVES * width * front
        each = rates.product * width * front**2 + rates.entry * passes + calls * rates.matrix
        waits = (2 + 2 * _SOLVES) * rates.column * width + 2 * calls * rates.launch
        return math.inf if pooled else count * self.batch * each + waits

    def level(self, shape: Shape) -> float:
        count, width, height, _ = shape
        terms = count * width * (width + height + 2 * _SOLVES) + shape.updates * height * (height / 2 + 2 * _SOLVES)
        own = min(self.entrywise(shape), self.batched(shape))
        return own + self.indexed(terms) + (1 + 2 * _SOLVES) * self.rates.launch


class Schedule(NamedTuple):
    """The levels, in order.

    Attributes:
        fronts: For each supernode of the tree, the one that it has become part of, or the root.
        levels: Those of each level.
    """

    fronts: ndarray
    levels: list[ndarray]
    shapes: list[Shape]
    root_size: int

    @property
    def held(self) -> int:
        """How many numbers one sample's factors hold."""
        own = (2 * s.count * s.width * (s.width + s.height) + s.updates * s.height**2 for s in self.shapes)
        return sum(own) + self.root_size**2

    def cost(self, prices: Prices) -> float:
        return sum(prices.level(shape) for shape in self.shapes) + prices.root(self.root_size)


def _joined(tree: Tree, first: int, stop: int) -> ndarray:
    """For the supernodes `first` to `stop`, the last ancestor among them, counted from `first`."""
    parents = tree.parents[first:stop] - first
    tops = np.where(parents < stop - first, parents, np.arange(stop - first))
    while not np.array_equal(higher := tops[tops], tops):
        tops = higher
    return tops


class _Level(NamedTuple):
    fronts: ndarray
    shape: Shape
    cost: float


def _pooled(tree: Tree, level: _Level, prices: Prices) -> _Level:
    """The same supernodes with one update, if that is cheaper. Each of a sum's terms waits for the one before it."""
    fronts, shape, cost = level
    waits = (1 + _SOLVES) * prices.rates.column / 4 * shape.count
    if shape.count == 1 or not shape.height or prices.level(shape._replace(pooled=True)) > cost + waits:
        return level
    shape = shape._replace(height=len(distinct(tree.coupled(fronts))), pooled=True)
    cost += waits * level.shape.height / shape.height
    return min(level._replace(cost=cost), _Level(fronts, shape, prices.level(shape)), key=lambda own: own.cost)


def _padded(tree: Tree, first: int, stop: int, prices: Prices) -> list[_Level]:
    """The levels that these supernodes make. Shapes that are far apart get one each, where padding would cost more."""
    widths = np.bincount(_joined(tree, first, stop), tree.widths[first:stop])
    tops = np.flatnonzero(widths)
    widths, heights = widths[tops].astype(np.int64), tree.heights[first + tops]
    kinds = 64 * np.frexp((widths + heights).astype(float) ** 2)[1] + np.frexp(widths - 0.5)[1]
    order = kinds.argsort(kind="stable")[::-1]
    bounds = np.flatnonzero(np.diff(kinds[order], prepend=-1))
    largest = (np.maximum.reduceat(sizes[order], bounds).tolist() for sizes in (widths, heights))
    levels: list[_Level] = []
    for own, width, height in zip(np.split(first + tops[order], bounds[1:]), *largest, strict=True):
        place, level = len(levels), _Level(own, shape := Shape(len(own), width, height), prices.level(shape))
        added = level.cost
        for i, (fronts, other, cost) in enumerate(levels):
            shape = Shape(other.count + len(own), max(width, other.width), max(height, other.height))
            if (both := prices.level(shape)) - cost < added:
                place, level, added = i, _Level(np.append(fronts, own), shape, both), both - cost
        levels[place : place + 1] = [level]
    return [_pooled(tree, level, prices) for level in levels]


def scheduled(tree: Tree, prices: Prices) -> Schedule:
    """The cheapest one, as a shortest path over the rounds."""
    bounds, size = tree.rounds.tolist(), len(tree.owners)
    left = (size - np.append(0, tree.widths.cumsum())[bounds]).tolist()
    costs, steps = [0.0] + [math.inf] * (len(bounds) - 1), dict[int, tuple[int, list[_Level]]]()
    least, end = math.inf, 0
    for i, first in enumerate(bounds):
        if (whole := costs[i] + prices.root(left[i])) < least:
            least, end = whole, i
        span = 1
        while (j := i + span) < len(bounds) and costs[i] < least:
            found = _padded(tree, first, bounds[j], prices)
            cost = sum(level.cost for level in found)
            if costs[i] + cost < costs[j]:
                costs[j], steps[j] = costs[i] + cost, (i, found)
            span = len(bounds) if costs[i] + cost > least else span + 1 + span // 4
    fronts, levels, root_size = np.full(len(tree.widths) + 1, len(tree.widths)), list[_Level](), left[end]
    while end:
        start, own = steps[end]
        fronts[bounds[start] : bounds[end]] = bounds[start] + _joined(tree, bounds[start], bounds[end])
        levels, end = own + levels, start
    return Schedule(fronts, [np.sort(level.fronts) for level in levels], [level.shape for level in levels], root_size)
