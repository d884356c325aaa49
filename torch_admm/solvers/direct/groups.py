"""Gathers the lifted rows of one kind, so that one barrier handles them all in one call."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_admm.form.lifting import Part, side_by_side
from torch_admm.functions._primitives import Kind
from torch_admm.linalg.normal import Weights, block_product


class Groups(NamedTuple):
    """The parts of one kind and one size of block form a group.

    Attributes:
        heights: How many rows each part has.
        members: The numbers of each group's parts.
        blocks: Each group's size of block.
    """

    heights: tuple[int, ...]
    members: tuple[tuple[int, ...], ...]
    blocks: tuple[int, ...]

    @staticmethod
    def of(parts: Sequence[Part]) -> "Groups":
        found: dict[tuple[Kind, int, int], list[int]] = {}
        for i, part in enumerate(parts):
            found.setdefault((part.kind, part.block, i if part.kind is Kind.SMOOTH else len(part.data)), []).append(i)
        heights = tuple(part.stop - part.start for part in parts)
        return Groups(heights, tuple(map(tuple, found.values())), tuple(block for _, block, _ in found))

    def merged(self, parts: Sequence[Part]) -> list[Part]:
        """One part for each group, with the data of all its members."""
        data = (zip(*(parts[i].data for i in group), strict=True) for group in self.members)
        pairs = zip(self.members, data, strict=True)
        return [parts[group[0]]._replace(data=tuple(map(side_by_side, own))) for group, own in pairs]

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        """Each group's rows."""
        if self._are_in_order:
            return rows.split_with_sizes([sum(self.heights[i] for i in group) for group in self.members], 1)
        parts = rows.split_with_sizes(self.heights, 1)
        return [side_by_side([parts[i] for i in group]) for group in self.members]

    def joined(self, groups: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        return side_by_side(groups if self._are_in_order else self._by_part(groups, [1] * len(groups)))

    def by_part(self, weights: Weights) -> Weights:
        """Each part's blocks of W, from each group's."""
        return self._by_part(weights, self.blocks)

    def weighted(self, weights: Weights, groups: Sequence[Tensor]) -> Tensor:
        """W·v, from each group's blocks and rows."""
        own = zip(weights, groups, self.blocks, strict=True)
        return self.joined([block_product(w, v, k) for w, v, k in own])

    @property
    def _are_in_order(self) -> bool:
        return all(group[-1] - group[0] == len(group) - 1 for group in self.members)

    def _by_part(self, groups: Sequence[Tensor], widths: Sequence[int]) -> list[Tensor]:
        parts: dict[int, Tensor] = {}
        for group, values, width in zip(self.members, groups, widths, strict=True):
            parts.update(zip(group, values.split_with_sizes([self.heights[i] * width for i in group], 1), strict=True))
        return [parts[i] for i in range(len(parts))]
