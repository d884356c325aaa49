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
from torch_admm.linalg.levels import HOST, QUEUE, Prices, Schedule, scheduled
from torch_admm.linalg.matrices import INDEXED
from torch_admm.linalg.ordering import Tree, distinct, ordered
from torch_admm.linalg.sparse import TooLarge
from torch_admm.linalg.sparsity import Sparsity
from torch_admm.linalg.sums import Sums
from torch_admm.linalg.terms import Patterns, Rows, Terms, listed

if TYPE_CHECKING:
    from torch_admm.kernels.ldl import Pattern

# Rows apart need refinement, so they must save this factor.
_APART_LEAD = 3


class DenseRows(NamedTuple):
    """Rows of a span that go into a dense product: their `entries` among A's, and their `places` in the block."""

    span: int
    rows: Rows
    entries: Tensor
    places: Tensor


class Apart(NamedTuple):
    """The rows apart, and their places in W."""

    rows: Tensor
    weights: Tensor


class Layout(NamedTuple):
    """The `Terms` of a matrix, and its factorisation, by levels or by the kernel.

    Attributes:
        entries: The distinct entries from the terms, the diagonal first.
        dense_columns: The start and the stop of the root's columns that the dense products cover.
    """

    entries: Sums
    left: Tensor
    right: Tensor
    dense_rows: tuple[DenseRows, ...]
    dense_columns: tuple[int, int]
    has_dense_P: bool
    apart: Apart | None
    method: "Elimination | Pattern"


class Setting(NamedTuple):
    """All that an analysis depends on. `kernel` is the module of the compiled factors, if they may be used."""

    patterns: Patterns
    prices: Prices
    device: torch.device
    kernel: ModuleType | None


class _Draft(NamedTuple):
    """A layout on the host. `targets` has each term's place among the distinct entries at `rows` and `columns`."""

    terms: Terms
    apart: ndarray
    targets: ndarray
    rows: ndarray
    columns: ndarray
    method: "tuple[Tree, Schedule] | Pattern"


class Option:
    """One way to factor the matrix. Raises `TooLarge` where it is sure to take over `most` work or `room` numbers.

    Attributes:
        cost: The time that it takes the batch, with its launches.
        work: What a budget is charged for each sample.
        held: How many numbers a sample's terms and factors take.
    """

    def __init__(self, setting: Setting, apart: ndarray, room: int, most: float) -> None:
        self._setting, (patterns, prices, _, kernel) = setting, setting
        terms, n, size = listed(patterns, apart, prices, min(room, most)), patterns.size, patterns.size + len(apart)
        places = distinct(keys := (terms.rows - terms.columns) * size + terms.columns)
        rows, columns, width = places // size + places % size, places % size, int(terms.dense_columns.sum())
        dense = width * sum(own.stop - own.start for own in terms.dense_rows.values())
        self.held, self.work, pattern = len(keys) + dense, INDEXED * len(keys) + dense * width, None
        if kernel is not None and not width and 4 * len(places) <= n * n:
            pattern = kernel.analyse(*map(torch.from_numpy, (rows, columns)), size, min(n**3 / INDEXED, most / 2))
            if pattern is None and most / 2 < n**3 / INDEXED:
                raise TooLarge
        method = pattern or self._levels(terms, rows, columns, len(apart), most)
        if pattern is not None:
            self.held, self.work = self.held + pattern.nonzeros, self.work + 2 * pattern.work
            self.cost = float(prices.batch * self.work)
        self._known: _Draft | Layout = _Draft(terms, apart, np.searchsorted(places, keys), rows, columns, method)

    def _levels(self, terms: Terms, rows: ndarray, columns: ndarray, apart: int, most: float) -> tuple[Tree, Schedule]:
        tree = ordered(rows, columns, np.append(terms.dense_columns, np.ones(apart, bool)), most)
        schedule = scheduled(tree, prices := self._setting.prices)
        self.cost, self.held = terms.cost + schedule.cost(prices), self.held + schedule.held
        if prices.rates is QUEUE:
            # Less than a CPU's kernel is charged, so that a GPU affords whatever method a CPU does.
            self.work = self.work // 2 + int(tree.multiplications)
        else:
            self.work += int(schedule.cost(Prices(HOST._replace(launch=0), prices.batch)) / prices.batch)
        return tree, schedule

    @property
    def layout(self) -> Layout:
        """It is made when first asked for, and then takes the place of its draft."""
        if isinstance(known := self._known, _Draft):
            self._known = known = _laid_out(known, self._setting)
        return known


def _laid_out(draft: _Draft, setting: Setting) -> Layout:
    terms, device, order = draft.terms, setting.device, draft.targets.argsort(kind="stable")
    entries = Sums.of(draft.targets[order], terms.weights[order], len(draft.rows), device)
    factors = upload(terms.left[order], device), upload(terms.right[order], device)
    apart = Apart(upload(draft.apart, device), upload(terms.apart, device)) if len(draft.apart) else None
    if not isinstance(draft.method, tuple):
        return Layout(entries, *factors, (), (0, 0), False, apart, draft.method)
    tree, schedule = draft.method
    places = (schedule.fronts[tree.owners[: setting.patterns.size]] == len(tree.widths)).cumsum() - 1
    covered = places[terms.dense_columns]
    first, stop = (int(covered[0]), int(covered[-1]) + 1) if len(covered) else (0, 0)
    dense = tuple(_dense_rows(terms, places - first, stop - first, setting))
    method = eliminated(draft.rows, draft.columns, tree, schedule, setting.prices, device)
    return Layout(entries, *factors, dense, (first, stop), terms.has_dense_P, apart, method)


def _dense_rows(terms: Terms, places: ndarray, width: int, setting: Setting) -> Iterator[DenseRows]:
    rows, columns = setting.patterns.rows[terms.dense_entries], setting.patterns.columns[terms.dense_entries]
    for span, own in terms.dense_rows.items():
        inside = (rows >= own.start) & (rows < own.stop)
        index = terms.dense_entries[inside], (rows[inside] - own.start) * width + places[columns[inside]]
        yield DenseRows(span, own, *(upload(part, setting.device) for part in index))


class Analysis:
    """The options for one pattern, on one device, and for batches of about one size."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._long = setting, setting.patterns.long_rows()
        self._options: dict[bool, Option] = {}
        self._refused: dict[bool, tuple[int, float]] = {}

    def _option(self, apart: bool, room: int, most: float) -> Option | None:
        refused = self._refused.get(apart, (-1, -1.0))
        if apart not in self._options and (room > refused[0] or most > refused[1]):
            try:
                self._options[apart] = Option(self._setting, self._long if apart else self._long[:0], room, most)
            except TooLarge:
                self._refused[apart] = room, most
        option = self._options.get(apart)
        return option if option is not None and option.held <= room and option.work <= most else None

    def best(self, room: int, most: float) -> Option | None:
        """The quickest, unless a sample's factors would hold over `room` numbers or take over `most` work."""
        apart = self._option(True, room, most) if len(self._long) else None
        limit = math.inf if apart is None else _APART_LEAD * apart.cost
        whole = self._option(False, room, min(most, limit / self._setting.prices.products(1)))
        return whole if whole is not None and whole.cost <= limit else apart


@functools.lru_cache(maxsize=32)
def analysed(sparsity: Sparsity, spans: tuple[Rows, ...], prices: Prices, kernel: ModuleType | None) -> Analysis:
    (P_rows, P_columns), (rows, columns) = sparsity.P_places, sparsity.A_places
    patterns = Patterns(P_rows, P_columns, rows, columns, sparsity.size, spans)
    return Analysis(Setting(patterns, prices, sparsity.device, kernel))
