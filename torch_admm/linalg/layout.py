"""How P + diag(σ) + AᵀWA is formed and factored. That depends on the patterns alone, so it is kept between calls."""

import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import upload
from torch_admm.linalg.frontal import Elimination, eliminated
from torch_admm.linalg.levels import HOST, QUEUE, Prices, scheduled
from torch_admm.linalg.matrices import INDEXED
from torch_admm.linalg.ordering import distinct, ordered
from torch_admm.linalg.sparse import TooLarge
from torch_admm.linalg.sparsity import Sparsity
from torch_admm.linalg.sums import Sums
from torch_admm.linalg.terms import Patterns, Rows, Terms, listed

if TYPE_CHECKING:
    from torch_admm.kernels.ldl import Pattern

# Rows apart need refinement, so they must save this factor.
_APART_LEAD = 2


class DenseRows(NamedTuple):
    """Rows of a span that go into a dense product: their `entries` among A's, and those's `places` in the block."""

    span: int
    rows: Rows
    entries: Tensor
    places: Tensor


class Layout(NamedTuple):
    """The `Terms` of a matrix, and its factorisation, by levels or by the kernel.

    Attributes:
        entries: The distinct entries from the terms, the diagonal first.
        dense_columns: The first and the last but one of the root's columns that the dense products cover.
    """

    entries: Sums
    left: Tensor
    right: Tensor
    dense_rows: tuple[DenseRows, ...]
    dense_columns: tuple[int, int]
    has_dense_P: bool
    apart: Tensor | None
    method: "Elimination | Pattern"


class Option:
    """One way to factor the matrix. Raises `TooLarge` where it is sure to take over `most` work or `room` numbers.

    Attributes:
        cost: The time that it takes the batch, with its launches.
        work: What a budget is charged for each sample.
        held: How many numbers a sample's terms and factors take.
    """

    def __init__(self, analysis: "Analysis", apart: ndarray, room: int, most: float) -> None:
        self.patterns, self.prices, self.device = patterns, prices, _ = (
            analysis.patterns,
            analysis.prices,
            analysis.device,
        )
        self.terms = terms = listed(patterns, apart, prices, min(room, most))
        n, size = patterns.size, patterns.size + len(apart)
        keys = (terms.rows - terms.columns) * size + terms.columns
        places = distinct(keys)
        self.targets, self.columns = np.searchsorted(places, keys), places % size
        self.rows, width = places // size + self.columns, int(terms.dense_columns.sum())
        dense = width * sum(rows.stop - rows.start for rows in terms.dense_rows.values())
        self.held, self.work, self.pattern = len(keys) + dense, INDEXED * len(keys) + dense * width, None
        if analysis.kernel is not None and not width and 4 * len(places) <= n * n:
            rows, columns = map(torch.from_numpy, (self.rows, self.columns))
            self.pattern = analysis.kernel.analyse(rows, columns, size, min(n**3 / INDEXED, most / 2))
        if self.pattern is not None:
            self.held, self.work = self.held + self.pattern.nonzeros, self.work + 2 * self.pattern.work
            self.cost = float(prices.batch * self.work)
            return
        self.tree = ordered(self.rows, self.columns, np.append(terms.dense_columns, np.ones(len(apart), bool)), most)
        self.schedule = scheduled(self.tree, prices)
        self.cost, self.held = terms.cost + self.schedule.cost(prices), self.held + self.schedule.held
        if prices.rates is QUEUE:
            # Less than a CPU's kernel is charged, so that a GPU affords whatever method a CPU does.
            self.work = self.work // 2 + int(self.tree.multiplications)
        else:
            self.work += int(self.schedule.cost(Prices(HOST._replace(launch=0), prices.batch)) / prices.batch)

    @functools.cached_property
    def layout(self) -> Layout:
        terms, device, order = self.terms, self.device, self.targets.argsort(kind="stable")
        entries = Sums.of(self.targets[order], terms.weights[order], len(self.rows), device)
        factors = upload(terms.left[order], device), upload(terms.right[order], device)
        apart = upload(terms.apart, device) if len(terms.apart) else None
        if self.pattern is not None:
            return Layout(entries, *factors, (), (0, 0), False, apart, self.pattern)
        in_root = self.schedule.fronts[self.tree.owners[: self.patterns.size]] == len(self.tree.widths)
        places = in_root.cumsum() - 1
        covered = places[terms.dense_columns]
        first, stop = (int(covered[0]), int(covered[-1]) + 1) if len(covered) else (0, 0)
        dense = tuple(self._dense_rows(terms, places - first, stop - first))
        method = eliminated(self.rows, self.columns, self.tree, self.schedule, self.prices, device)
        return Layout(entries, *factors, dense, (first, stop), terms.has_dense_P, apart, method)

    def _dense_rows(self, terms: Terms, places: ndarray, width: int) -> Iterator[DenseRows]:
        rows, columns = self.patterns.rows[terms.dense_entries], self.patterns.columns[terms.dense_entries]
        for span, own in terms.dense_rows.items():
            inside = (rows >= own.start) & (rows < own.stop)
            index = terms.dense_entries[inside], (rows[inside] - own.start) * width + places[columns[inside]]
            yield DenseRows(span, own, *(upload(part, self.device) for part in index))


class Analysis:
    """The options for one pattern, on one device, and for batches of about one size."""

    def __init__(self, patterns: Patterns, prices: Prices, device: torch.device, kernel: ModuleType | None) -> None:
        self.patterns, self.prices, self.device, self.kernel = patterns, prices, device, kernel
        self._long = patterns.long_rows()
        self._options: dict[bool, Option] = {}
        self._refused: dict[bool, tuple[int, float]] = {}

    def _option(self, apart: bool, room: int, most: float) -> Option | None:
        refused = self._refused.get(apart, (-1, -1.0))
        if apart not in self._options and (room > refused[0] or most > refused[1]):
            try:
                self._options[apart] = Option(self, self._long if apart else self._long[:0], room, most)
            except TooLarge:
                self._refused[apart] = room, most
        option = self._options.get(apart)
        return option if option is not None and option.held <= room and option.work <= most else None

    def best(self, room: int, most: float) -> Option | None:
        """The quickest, unless a sample's factors would hold over `room` numbers or take over `most` work."""
        apart = self._option(True, room, most) if len(self._long) else None
        limit = math.inf if apart is None else _APART_LEAD * apart.cost
        whole = self._option(False, room, min(most, limit / self.prices.products(1)))
        return whole if whole is not None and whole.cost <= limit else apart


@functools.lru_cache(maxsize=32)
def analysed(sparsity: Sparsity, spans: tuple[Rows, ...], prices: Prices, kernel: ModuleType | None) -> Analysis:
    (P_rows, P_columns), (rows, columns) = sparsity.P_places, sparsity.A_places
    return Analysis(Patterns(P_rows, P_columns, rows, columns, sparsity.size, spans), prices, sparsity.device, kernel)
