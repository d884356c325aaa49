"""A shallow order of elimination for a sparse symmetric matrix, found on the host.

Each round eliminates unknowns of low degree that are not neighbours, as in Liu's (1985) multiple minimum degree, but
with a wide tolerance. On a band that is cyclic reduction, and on a grid it is close to nested dissection.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.linalg.sparse import TooLarge

# A round takes degrees up to this multiple of this quantile. The least degree would peel a band from its ends.
_TOLERANCE, _QUANTILE = 1.25, 0.2
# The rest is left to the root once a supernode's neighbours outnumber its own unknowns and this share of all others.
_FILLED = 0.2
_FEW, _MOST_EDGES = 64, 2**24
# A graph whose edges multiply by this has no small separators, and about half of what is left will end in the root.
_SWOLLEN = 4


class Tree(NamedTuple):
    """Supernodes, which are unknowns that are eliminated together, round by round. The root has the next number.

    Attributes:
        owners: The supernode of each unknown.
        widths: How many unknowns each has.
        heights: How many later unknowns each is coupled to when its turn comes.
        below: Those unknowns, for one supernode after the other.
        firsts: Where each supernode's begin.
        parents: The first supernode among them.
        rounds: The first supernode of each round, and then the root.
    """

    owners: ndarray
    widths: ndarray
    heights: ndarray
    below: ndarray
    firsts: ndarray
    parents: ndarray
    rounds: ndarray

    def coupled(self, supernodes: ndarray) -> ndarray:
        """The later unknowns of these, for one after the other."""
        return self.below[members(self.firsts[supernodes], self.heights[supernodes])[1]]

    @property
    def multiplications(self) -> float:
        """Those of one factorisation, with no padding."""
        heights, root = self.heights.astype(float), len(self.owners) - int(self.widths.sum())
        return (float(((heights + self.widths) ** 3 - heights**3).sum()) + root**3) / 6


def starts(lengths: ndarray) -> ndarray:
    """Where each of these consecutive ranges begins."""
    return lengths.cumsum() - lengths


def members(firsts: ndarray, lengths: ndarray) -> tuple[ndarray, ndarray]:
    """Those of the ranges that begin at `firsts`: which range each belongs to, and the member."""
    ranges = np.repeat(np.arange(len(lengths)), lengths)
    return ranges, np.arange(len(ranges)) + (firsts - starts(lengths))[ranges]


def distinct(keys: ndarray) -> ndarray:
    """`np.unique`, whose hash table is several times slower than a sort."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


class _Graph:
    """The unknowns that are left. Those with the same neighbours are one node, and edges go both ways, sorted."""

    def __init__(self, rows: ndarray, columns: ndarray, last: ndarray) -> None:
        self.unknowns = self.nodes = np.arange(len(last))
        self.last, self._random = last, np.random.default_rng(0)
        self._connect(np.concatenate([rows, columns]), np.concatenate([columns, rows]))

    def _connect(self, tails: ndarray, heads: ndarray) -> None:
        size, wanted = len(self.last), (tails != heads) & ~self.last[tails]
        self.tails, self.heads = np.divmod(distinct((tails * size + heads)[wanted]), size)
        self.counts = np.bincount(self.tails, minlength=size)
        self.firsts, self.widths = starts(self.counts), np.bincount(self.nodes, minlength=size)

    def _renumber(self, numbers: ndarray, kept: ndarray, tails: ndarray, heads: ndarray) -> None:
        self.nodes, self.last = numbers[self.nodes], self.last[kept]
        self._connect(numbers[tails], numbers[heads])

    def merge_alike(self) -> None:
        """By sums of random marks. If two agree by chance, the node has both's edges, which only adds zeros."""
        marks = self._random.integers(2**64, size=len(self.last), dtype=np.uint64)
        np.add.at(marks, self.tails, marks[self.heads])
        _, kept, numbers = np.unique(marks * np.uint64(2) + self.last, return_index=True, return_inverse=True)
        if len(kept) < len(marks):
            order = kept.argsort()
            self._renumber(order.argsort()[numbers], kept[order], self.tails, self.heads)

    def degrees(self) -> ndarray:
        return np.bincount(self.tails, self.widths[self.heads], len(self.last)).astype(np.int64)

    def independent(self, degrees: ndarray) -> ndarray:
        """Nodes of low degree, no two of which are neighbours."""
        free = np.flatnonzero(~self.last)
        free = free[degrees[free].argsort(kind="stable")]
        free = free[degrees[free] <= _TOLERANCE * degrees[free[int(_QUANTILE * len(free))]] + 1]
        blocked, chosen = np.zeros(len(degrees), bool), []
        for node, first, count in zip(*(a.tolist() for a in (free, self.firsts[free], self.counts[free])), strict=True):
            if not blocked[node]:
                chosen.append(node)
                blocked[self.heads[first : first + count]] = True
        return np.sort(chosen)

    def unknowns_of(self, nodes: ndarray) -> ndarray:
        return self.unknowns[self.nodes.argsort(kind="stable")][
            members(starts(self.widths)[nodes], self.widths[nodes])[1]
        ]

    def neighbours(self, nodes: ndarray) -> ndarray:
        return self.heads[members(self.firsts[nodes], self.counts[nodes])[1]]

    def eliminate(self, nodes: ndarray) -> None:
        """Takes them out, and joins each one's neighbours to each other."""
        kept, around, counts = np.ones(len(self.last), bool), self.neighbours(nodes), self.counts[nodes]
        kept[nodes] = False
        left, right = members(starts(counts).repeat(counts), counts.repeat(counts))
        stays, old = kept[self.nodes], kept[self.tails] & kept[self.heads]
        self.unknowns, self.nodes = self.unknowns[stays], self.nodes[stays]
        tails, heads = np.append(self.tails[old], around[left]), np.append(self.heads[old], around[right])
        self._renumber(kept.cumsum() - 1, kept, tails, heads)


def ordered(rows: ndarray, columns: ndarray, last: ndarray, most: float) -> Tree:
    """That of a matrix with these entries in one triangle. The unknowns that are marked as `last` stay in the root.

    It raises `TooLarge` once a factorisation is all but sure to take over `most` multiplications.
    """
    graph, none, work = _Graph(rows, columns, last), rows[:0], 0.0
    given, eliminated, widths, heights, below = len(graph.tails), [none], [none], [none], [none]
    while not graph.last.all():
        graph.merge_alike()
        degrees, left = graph.degrees(), len(graph.unknowns)
        nodes = graph.independent(degrees)
        width, height = graph.widths[nodes], degrees[nodes]
        filled = left > _FEW and height.min() > _FILLED * left and _FEW * width.sum() < left
        if filled or len(graph.tails) + (graph.counts[nodes] ** 2).sum() > _MOST_EDGES:
            break
        work += (width * height.astype(float) ** 2).sum() / 2
        # With e entries in n rows, a factor takes at least e²/2n multiplications.
        rest = float(degrees @ graph.widths - 2 * height @ width) ** 2 / (8 * left)
        if work + max(rest, (len(graph.tails) > _SWOLLEN * given) * (left / 2) ** 3 / 6) > most:
            raise TooLarge
        eliminated.append(graph.unknowns_of(nodes))
        below.append(graph.unknowns_of(graph.neighbours(nodes)))
        widths.append(width)
        heights.append(height)
        graph.eliminate(nodes)
    return _tree(len(last), np.cumsum([*map(len, widths)]), *map(np.concatenate, (eliminated, widths, heights, below)))


def _tree(size: int, rounds: ndarray, eliminated: ndarray, widths: ndarray, heights: ndarray, below: ndarray) -> Tree:
    numbers = np.arange(len(widths))
    owners, parents = np.full(size, len(widths)), np.full(len(widths), len(widths))
    owners[eliminated] = numbers.repeat(widths)
    np.minimum.at(parents, numbers.repeat(heights), owners[below])
    return Tree(owners, widths, heights, below, starts(heights), parents, rounds)
