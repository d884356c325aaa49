"""What depends on a cone program's sizes and sparsity alone, and so is worked out once."""

import functools
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic import interior, polish
from torch_admm.kernels.conic.cones.base import Cone
from torch_admm.kernels.conic.cones.nonnegative import Nonnegative
from torch_admm.kernels.conic.cones.nonsymmetric import Nonsymmetric
from torch_admm.kernels.conic.cones.second_order import SecondOrder
from torch_admm.kernels.conic.cones.semidefinite import Semidefinite
from torch_admm.kernels.conic.layout import Layout
from torch_admm.kernels.conic.system import System, assess, enter, lay_out, multiply, refine, solve
from torch_admm.kernels.fill import estimated_work
from torch_admm.kernels.ldl import Pattern, indices, starts_of
from torch_admm.kernels.tables import Room, Tables


def rough_work(layout: Layout) -> float:
    """The `estimated_work` of the KKT matrix, which needs no `Structure`."""
    n, P, (rows, columns), cones = layout
    edges = np.concatenate([P, (rows + n, columns)], 1)
    return estimated_work(edges[0], edges[1], n + int(rows.max(initial=-1)) + 1) + cones.dense_work


class Structure:
    """The KKT matrix [P Aᵀ; A −H].

    Its unknowns are x, z and the cones' extra ones. Its values are P's, A's, the cones' blocks and a regulariser.

    Attributes:
        places: The (rows, columns) of P's and A's entries.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.n, (n, P, A, cones) = layout, layout.n, layout
        orders, sizes = np.array(cones.semidefinite, np.int64), np.array(cones.second_order, np.int64)
        alphas = np.concatenate([np.zeros(cones.exponential), cones.power])
        self.m = int(cones.zero + cones.nonnegative + sizes.sum() + orders @ (orders + 1) // 2 + 3 * len(alphas))
        self.data_entries = len(P[0]) + len(A[0])
        self.cones: list[Cone] = []
        row, entry = n + cones.zero, self.data_entries
        kinds: list[tuple[int, Callable[[int, int], Cone]]] = [
            (cones.nonnegative, functools.partial(Nonnegative, cones.nonnegative)),
            (len(sizes), functools.partial(SecondOrder, sizes, first_extra=n + self.m)),
            (len(orders), functools.partial(Semidefinite, orders)),
            (len(alphas), functools.partial(Nonsymmetric, alphas)),
        ]
        for present, kind in kinds:
            if present:
                self.cones.append(cone := kind(row, entry))
                row, entry = cone.stop, entry + len(cone.rows)
        self.signs = np.concatenate([np.ones(n), -np.ones(self.m), *(cone.signs for cone in self.cones)])
        self.size, self.first_regulariser = len(self.signs), entry
        self.degree = sum(cone.degree for cone in self.cones)
        self.centre = np.zeros(self.size)
        for cone in self.cones:
            self.centre[cone.start : cone.stop] = cone.centre

        rows = np.concatenate([P[0], A[0] + n, *(cone.rows for cone in self.cones)]).astype(np.int64)
        columns = np.concatenate([P[1], A[1], *(cone.columns for cone in self.cones)]).astype(np.int64)
        self.places = indices(rows[: self.data_entries]), indices(columns[: self.data_entries])
        diagonal = np.arange(self.size)
        self.pattern = Pattern(np.concatenate([rows, diagonal]), np.concatenate([columns, diagonal]), self.size)
        self._matrix, self._systems = self._by_rows(rows, columns), dict[bool, System]()
        # The rows of one cone must share their unit.
        alone = np.arange(n + cones.zero + 1)
        self.unit_starts = indices(np.concatenate([alone, *(cone.starts[1:] for cone in self.cones)]))

    def system(self, batch: int) -> System:
        """The table for a batch of this size."""
        if (alone := self.pattern.is_alone(batch)) not in self._systems:
            self._systems.setdefault(alone, self._laid_out(alone))
        return self._systems[alone]

    def _laid_out(self, alone: bool) -> System:
        vectors = lay_out(room := Room(), self.size, self.pattern.entries)
        kept = vectors["values"].start + self.data_entries
        for cone in self.cones:
            cone.kept = room.take(cone.memory)
        return System(
            n=self.n,
            m=self.m,
            size=self.size,
            in_P=len(self.layout.P[0]),
            equalities=self.layout.cones.zero,
            degree=self.degree,
            first_regulariser=self.first_regulariser,
            kept=kept,
            cleared=vectors["history"].start - kept,
            signs=self.signs,
            centre=self.centre,
            kinds=len(self.cones),
            cones=Tables(tables=self.cones),
            factors=self.pattern.table(room, alone, self.signs),
            enter=enter,
            assess=assess,
            multiply=multiply,
            solve=solve,
            refine=refine,
            reconcile=interior.reconcile,
            apply=polish.apply,
            invert=polish.invert,
            **self._matrix,
            **vectors,
        )

    @functools.cached_property
    def curvature_pattern(self) -> Pattern:
        """That of P's entries, and then a diagonal."""
        rows, columns = (np.concatenate([index, np.arange(self.n)]) for index in self.layout.P)
        return Pattern(rows, columns, self.n)

    @functools.cached_property
    def rays(self) -> "Structure":
        """That of minimising ½‖d‖² + qᵀd with Pd = 0 and −Ad in the cones. Its matrix holds P, P's mirror, then A."""
        n, (rows, columns), A, cones = self.layout
        off, diagonal = rows != columns, np.arange(n)
        places = np.concatenate([rows, columns[off], A[0] + n]), np.concatenate([columns, rows[off], A[1]])
        return Structure(Layout(n, (diagonal, diagonal), places, cones._replace(zero=cones.zero + n)))

    def _by_rows(self, rows: ndarray, columns: ndarray) -> dict[str, ndarray]:
        mirrored = np.flatnonzero(rows != columns)
        sources = np.concatenate([np.arange(len(rows)), mirrored])
        rows, columns = np.concatenate([rows, columns[mirrored]]), np.concatenate([columns, rows[mirrored]])
        halves = 2 * rows + (columns >= self.n)
        order = np.argsort(halves, kind="stable")
        bounds = starts_of(halves[order], 2 * self.size)
        parts = bounds[:-1:2], bounds[1::2], bounds[2::2], columns[order], sources[order]
        return dict(zip(("starts", "middles", "ends", "columns", "sources"), map(indices, parts), strict=True))
