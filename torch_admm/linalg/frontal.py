"""Sparse Cholesky factors of a batch of matrices with one pattern, level by level (Duff and Reid, 1983).

A level sums its supernodes' rows from the matrix and from the updates of earlier levels, factors them in one batch, and
leaves its own updates in the same workspace. What the levels leave is one dense matrix, the root. Samples lie along the
last axis, so that small supernodes vectorise over them. Nothing here reads the device, and no sum depends on timing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import upload
from torch_admm.linalg.levels import Prices, Schedule, Shape
from torch_admm.linalg.matrices import Linear
from torch_admm.linalg.ordering import Tree, distinct, members
from torch_admm.linalg.sums import Sums
from torch_admm.linalg.supernodes import Batched, Entrywise


class Level(NamedTuple):
    """A batch of supernodes.

    Attributes:
        rows: Their rows, from the factorisation's workspace.
        sides: Their right sides, from the solve's workspace.
        later: Where that has the later unknowns.
    """

    shape: Shape
    entrywise: bool
    rows: Sums
    sides: Sums
    later: Tensor


class Elimination(NamedTuple):
    """All that the factors take from the pattern.

    The factorisation's workspace holds the entries, a one, and the levels' updates. The solve's holds the right side,
    the levels' changes to it, and the solution.

    Attributes:
        root: The root's entries that are not zero, in its upper triangle.
        places: Where they lie in it.
        order: Where the solve's workspace has each unknown.
    """

    levels: tuple[Level, ...]
    root_size: int
    root: Sums
    places: Tensor
    root_sides: Sums
    order: Tensor

    def factor(self, entries: Tensor, factor_root: Callable[[Tensor], Linear]) -> Linear:
        """The solve with the matrices whose entries are the columns of `entries`.

        `factor_root` gets the root's entries likewise. A sample whose matrix is not definite gets NaN.
        """
        if not self.levels:
            return factor_root(entries)
        sizes, batch = [shape.updates * shape.height**2 for shape, *_ in self.levels], entries.shape[1]
        space = entries.new_empty(len(entries) + 1 + sum(sizes), batch)
        own, one, *updates = space.split_with_sizes([len(entries), 1, *sizes])
        own.copy_(entries)
        one.fill_(1)
        factors: list[Entrywise | Batched] = []
        for (shape, entrywise, rows, *_), flat in zip(self.levels, updates, strict=True):
            factor, update = (
                Entrywise.of if entrywise else Batched.of,
                flat.view(shape.updates, *[shape.height] * 2, batch),
            )
            factors.append(factor(rows(space).view(shape.count, shape.width, -1, batch), update))
        return partial(self._solve, factors, factor_root(self.root(space)) if self.root_size else None)

    def _solve(self, factors: list[Entrywise | Batched], root: Linear | None, rhs: Tensor) -> Tensor:
        (batch, size), levels, forward = rhs.shape, self.levels, []
        heights, widths = [len(own.later) for own in levels], [own.shape.count * own.shape.width for own in levels]
        space = rhs.new_empty(size + sum(heights) + sum(widths) + self.root_size, batch)
        given, *changes, solution = space.split_with_sizes([size, *heights, sum(widths) + self.root_size])
        *parts, last = solution.split_with_sizes([*widths, self.root_size])
        given.copy_(rhs.detach().T)
        for level, factor, change in zip(levels, factors, changes, strict=True):
            sides = level.sides(space).view(level.shape.count, -1, batch)
            forward.append(factor.forward(sides, change.view(level.shape.updates, level.shape.height, batch)))
        if root is not None:
            last.copy_(root(self.root_sides(space).T).T)
        for level, factor, own, part in [*zip(levels, factors, forward, parts, strict=True)][::-1]:
            later = space.index_select(0, level.later).view(level.shape.updates, level.shape.height, batch)
            factor.backward(own, later, part.view(level.shape.count, -1, batch))
        # So a NaN reaches all of its sample.
        spoilt = solution.sum(0)[:, None]
        return torch.add(space.index_select(0, self.order).T, spoilt, alpha=0, out=rhs.new_empty(batch, size))


class _Slots:
    """Numbers the unknowns in the order of elimination, with gaps for the padding.

    Attributes:
        slots: Each unknown's number.
        firsts: The first number of each level, and of the root.
        below: For each level, the numbers that its supernodes are coupled to, ascending, and padded with `size`.
    """

    def __init__(self, tree: Tree, schedule: Schedule) -> None:
        fronts = schedule.fronts[tree.owners]
        widths = np.bincount(fronts, minlength=len(schedule.fronts))
        self.firsts = np.cumsum([0, *(count * width for count, width, *_ in schedule.shapes)]).tolist()
        self.size = self.firsts[-1] + schedule.root_size
        first = np.full(len(widths), self.firsts[-1])
        for own, start, (count, width, *_) in zip(schedule.levels, self.firsts, schedule.shapes, strict=False):
            first[own] = start + width * np.arange(count)
        self.slots = np.empty_like(fronts)
        self.slots[fronts.argsort(kind="stable")] = members(first, widths)[1]
        self.below = []
        for own, shape in zip(schedule.levels, schedule.shapes, strict=True):
            below, slots = np.full((shape.updates, shape.height), self.size), self.slots[tree.coupled(own)]
            if shape.pooled:
                below[0] = distinct(slots)
            else:
                below[np.arange(shape.height) < tree.heights[own, None]] = slots
            self.below.append(np.sort(below, 1))


class _Inbox:
    """Hands the terms of sums to the levels that own their slots."""

    def __init__(self, firsts: list[int]) -> None:
        self.firsts, self.parts = firsts, [list[ndarray]() for _ in firsts]

    def send(self, slots: ndarray, *rest: ndarray) -> None:
        levels = (np.searchsorted(self.firsts, slots, "right") - 1).astype(np.int16)
        whole = np.stack([slots, *rest])[:, levels.argsort(kind="stable")]
        for own, part in zip(self.parts, np.split(whole, np.bincount(levels).cumsum()[:-1], 1), strict=False):
            own.append(part)

    def take(self, level: int, rows: int) -> ndarray:
        """Their slots, which count from the level's first, and then their sources."""
        whole, self.parts[level] = np.concatenate([np.empty((rows, 0), np.int64), *self.parts[level]], 1), []
        whole[:-1] -= self.firsts[level]
        return whole

    def sums(self, level: int, size: int, device: torch.device) -> Sums:
        slots, sources = self.take(level, 2)
        return Sums.of(slots, sources, size, device)


def _placed(terms: ndarray, shape: Shape, below: ndarray) -> tuple[ndarray, ndarray]:
    """Where terms lie among a level's rows, and their sources. All numbers count from the level's first."""
    (row, column, sources), (count, width, height, pooled) = terms, shape
    stride, node = int(max(below.max(initial=0), column.max(initial=0))) + 1, 0 if pooled else row // width
    keys = np.append(stride * np.arange(len(below))[:, None] + below, stride * count)
    found, inside = np.searchsorted(keys, stride * node + column), column < count * width
    # A pooled update has zeros for unknowns that share no supernode, and those have no place.
    kept = np.where(inside, column // width == row // width, keys[found] == stride * node + column)
    return (row * (width + height) + np.where(inside, column % width, width + found - node * height))[kept], sources[
        kept
    ]


def eliminated(
    rows: ndarray, columns: ndarray, tree: Tree, schedule: Schedule, prices: Prices, device: torch.device
) -> Elimination:
    """That of a matrix with these entries, which are distinct and stand for their mirror images too."""
    numbering, size, one = _Slots(tree, schedule), len(tree.owners), len(rows)
    slots, firsts, root_size = numbering.slots, numbering.firsts, schedule.root_size
    matrix, vector = _Inbox(firsts), _Inbox(firsts)
    matrix.send(np.minimum(slots[rows], slots[columns]), np.maximum(slots[rows], slots[columns]), np.arange(one))
    vector.send(slots, np.arange(size))
    padding = np.ones(numbering.size, bool)
    padding[slots] = False
    solution = size + sum(below.size for below in numbering.below)
    levels, in_matrix, in_vector = [], one + 1, size
    for i, (shape, below) in enumerate(zip(schedule.shapes, numbering.below, strict=True)):
        count, width, height, _ = shape
        real, nodes = below < numbering.size, np.arange(len(below))[:, None]
        targets, sources = _placed(matrix.take(i, 3), shape, below - firsts[i])
        gaps = np.flatnonzero(padding[firsts[i] : firsts[i + 1]])
        targets = np.append(targets, gaps * (width + height) + gaps % width)
        rows_of_level = Sums.of(
            targets, np.append(sources, np.full_like(gaps, one)), count * width * (width + height), device
        )
        sums = rows_of_level, vector.sums(i, count * width, device)
        later = upload(np.where(real, solution + below, 0).ravel(), device)
        levels.append(Level(shape, prices.entrywise(shape) < prices.batched(shape), *sums, later))

        left, right = np.triu_indices(height)
        filled, update = real[:, right], in_matrix + height**2 * nodes + left * height + right
        matrix.send(below[:, left][filled], below[:, right][filled], update[filled])
        vector.send(below[real], in_vector + np.flatnonzero(real))
        in_matrix, in_vector = in_matrix + below.size * height, in_vector + below.size
    row, slot, sources = matrix.take(len(levels), 3)
    targets = row * root_size + slot
    places = distinct(targets) if levels else targets
    root = Sums.of(np.searchsorted(places, targets) if levels else sources, sources, len(places), device)
    root_sides = vector.sums(len(levels), root_size, device)
    order = upload(solution + slots, device)
    return Elimination(tuple(levels), root_size, root, upload(places, device), root_sides, order)
