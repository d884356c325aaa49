"""Solves CVXPY's cone program as a `Composite`, in torch and on the data's device."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm import functions as fn
from torch_admm._core.host import upload
from torch_admm._core.precision import has_float64
from torch_admm._core.status import Status
from torch_admm._core.tensors import Shape, choose
from torch_admm.compat._cone_form import Answer, ConeForm, Values
from torch_admm.compat._packed import PackedPSD
from torch_admm.functions._arguments import trusted
from torch_admm.functions._operator_quadratic import OperatorQuadratic
from torch_admm.functions._reshaped import Reshaped
from torch_admm.kernels.conic.layout import Cones
from torch_admm.linalg.sparse import Entries, added
from torch_admm.operators import SparseMatrix
from torch_admm.problem import Composite
from torch_admm.solvers.choice import Automatic
from torch_admm.solvers.quadratic.screening import is_semidefinite

# A matrix with this share of its entries is no larger when it is dense.
_FULL = 1 / 3
# A second-order cone joins larger ones while that adds at most this many entries to its block of W.
_PADDING = 256


class _Group(NamedTuple):
    """Cones that one function takes, with CVXPY's row for each entry, `(count, size)`. −1 stands for a row of zeros."""

    cone: fn.Function
    rows: ndarray


def _groups(cones: Cones, device: torch.device) -> tuple[ndarray, list[_Group]]:
    """The rows of the equalities and the inequalities, and all other cones in few groups."""
    sizes = np.array([*cones.second_order, *(k * (k + 1) // 2 for k in cones.semidefinite)], np.int64)
    flat, curved = cones.zero + cones.nonnegative, len(cones.second_order)
    starts, second_order = flat + sizes.cumsum() - sizes, np.arange(len(sizes)) < curved

    def rows(chosen: ndarray) -> ndarray:
        places = np.arange(sizes[chosen].max())
        return np.where(places < sizes[chosen, None], starts[chosen, None] + places, -1)

    groups, left = [], second_order & (sizes > 1)
    while left.any():
        alike = left & (sizes**2 + _PADDING >= sizes[left].max() ** 2)
        groups.append(_Group(fn.SecondOrderCone(dim=-1), rows(alike)))
        left &= ~alike
    for size in np.unique(sizes[~second_order & (sizes > 1)]):
        groups.append(_Group(PackedPSD(), rows(~second_order & (sizes == size))))
    triples = flat + sizes.sum() + np.arange(3 * (cones.exponential + len(cones.power))).reshape(-1, 3)
    if cones.exponential:
        groups.append(_Group(fn.ExponentialCone(dim=-1), triples[: cones.exponential]))
    if cones.power:
        alphas = torch.tensor(cones.power, dtype=torch.float64 if has_float64(device) else torch.float32, device="cpu")[
            :, None
        ]
        groups.append(_Group(fn.PowerCone(alphas, dim=-1), triples[cones.exponential :]))
    return np.concatenate([np.arange(flat), starts[sizes == 1]]), groups


class _Pattern(NamedTuple):
    """A matrix's places in row-major order, and which of the `Values` belongs in each."""

    rows: Tensor
    columns: Tensor
    sources: Tensor

    @staticmethod
    def of(rows: ndarray, columns: ndarray, device: torch.device) -> "_Pattern":
        order = np.lexsort((columns, rows))
        return _Pattern(*(upload(index, device) for index in (rows[order], columns[order], order)))

    def entries(self, values: Tensor, fixed: bool) -> Entries:
        own = (values[:1].detach() if fixed else values).index_select(1, self.sources)
        return Entries(self.rows, self.columns, own)


def _operator(entries: Entries, size: tuple[int, int]) -> SparseMatrix:
    rows, columns, values = entries
    return SparseMatrix._of_entries(size, rows, columns, values[0] if len(values) == 1 else values)


class TorchPath:
    """A layer's patterns and cones on one device, which serve every call.

    Attributes:
        places: For each of CVXPY's rows, its place among the grouped ones.
        in_b: Those places for the entries of b.
        equal: Which of the first rows are equalities. The rest of those are inequalities.
        cones: The function of each group of other rows, and its shape.
    """

    def __init__(self, form: ConeForm, device: torch.device) -> None:
        (flat, groups), (rows, columns) = _groups(form.layout.cones, device), form.layout.A
        sources = np.concatenate([flat, *(group.rows.ravel() for group in groups)])
        places = sources.argsort()[len(sources) - form.m :]
        self.form, self.height, self.places = form, len(sources), upload(places, device)
        self.P, self.A = _Pattern.of(*form.P, device), _Pattern.of(places[rows], columns, device)
        self.in_b = upload(places[form.A[0][form.in_matrix :]], device)
        self.equal = upload(flat < form.layout.cones.zero, device)
        self.cones: list[tuple[fn.Function, Shape]] = [(group.cone.to(device), group.rows.shape) for group in groups]
        # P's pattern among just the variables that it touches.
        touched, among = np.unique(np.concatenate(form.P), return_inverse=True)
        self.touched, self.within = len(touched), _Pattern.of(among[: len(form.P[0])], among[len(form.P[0]) :], device)
        self.is_diagonal, self._verdicts = bool(np.equal(*form.P).all()), dict[torch.dtype, Tensor]()

    def _is_convex(self, P: Tensor) -> Tensor:
        """For each sample, or once and for all if no parameter moves P."""
        if (known := self._verdicts.get(P.dtype)) is not None:
            return known
        entries, k = self.within.entries(P.detach(), self.form.fixed_P), self.touched
        like = entries.values.new_zeros(len(entries.values), k)
        if self.is_diagonal:
            valid = ~(entries.values < 0).any(1)
        elif len(entries.rows) >= _FULL**2 * k * k:
            valid = is_semidefinite(entries.dense(k, k), like, may_wait=False)
        else:
            valid = is_semidefinite(_operator(entries, (k, k)), like, may_wait=True)
        if self.form.fixed_P and len(P):
            with torch.inference_mode(False):
                self._verdicts[P.dtype] = valid.clone()
        return valid

    def _objective(self, P: Tensor | None, q: Tensor) -> tuple[fn.Function, Tensor | None]:
        """The function, and for which samples it is convex. The others get one that does no harm."""
        if P is None or not P.shape[1]:
            return fn.Linear(q), None
        entries, valid, n = self.P.entries(P, self.form.fixed_P), self._is_convex(P), q.shape[1]
        entries, q = entries._replace(values=choose(valid, entries.values, 0)), choose(valid, q, 0)
        if self.is_diagonal:
            return fn.Tilted(fn.SquaredL2(trusted(added(entries.values, entries.rows, n))), q), valid
        if len(entries.rows) >= _FULL * n * n:
            return fn.Quadratic(entries.dense(n, n), q, convex=True), valid
        return OperatorQuadratic(_operator(entries, (n, n)), q), valid

    def _constraints(self, A: Tensor) -> tuple[fn.Function, SparseMatrix, Tensor]:
        """The indicator and the operator, and the samples with a bound of −∞, which is taken out."""
        form, sizes = self.form, [len(self.equal), *(math.prod(shape) for _, shape in self.cones)]
        bounds, *centres = added(-A[:, form.in_matrix :], self.in_b, self.height).split(sizes, 1)
        parts: list[fn.Function] = []
        lower = bounds.masked_fill(self.equal & bounds.isinf(), math.nan)
        impossible = lower == math.inf
        if sizes[0]:
            parts.append(fn.Box._unchecked(lower.masked_fill(impossible, 0), lower.where(self.equal, math.inf)))
        for (cone, shape), centre in zip(self.cones, centres, strict=True):
            parts.append(Reshaped(fn.Translated(cone, centre.unflatten(1, shape)), shape))
        indicator = fn.SeparableSum(parts, sizes[-len(parts) :])
        return indicator, _operator(self.A.entries(A, form.fixed_A), (self.height, form.layout.n)), impossible.any(1)

    def solve(self, values: Values, needs_grad: bool, options: dict[str, Any]) -> Answer:
        """It reports no failure. Its backward pass does."""
        P, q, A = leaves = [None if t is None else t.detach().contiguous().requires_grad_(needs_grad) for t in values]
        assert q is not None and A is not None
        with torch.set_grad_enabled(needs_grad):
            objective, valid = self._objective(P, q[:, :-1])
            start, z = torch.zeros_like(q[:, :-1]), q.new_zeros(len(q), 0)
            indicator, operator, impossible = self._constraints(A) if self.height else (fn.Zero(), None, z.any(1))
            solution = Automatic(**options).quietly(Composite(objective, indicator, operator, start))
            if self.height:
                z = -solution.dual.index_select(1, self.places)
        fault = impossible * int(Status.INFEASIBLE)
        fault = fault if valid is None else fault.where(valid, int(Status.INVALID))
        status = solution.status.where((fault == 0) | (solution.status == int(Status.NON_FINITE)), fault)
        x = solution.x

        def pull(in_x: Tensor, in_z: Tensor) -> Values:
            usable, sources = status <= int(Status.MAX_ITER), [t for t in leaves if t is not None]
            outputs, grads = zip(
                *((t, choose(usable, g.to(t.dtype), 0)) for t, g in ((x, in_x), (z, in_z)) if t.requires_grad),
                strict=True,
            )
            found = iter(torch.autograd.grad(outputs, sources, grads, retain_graph=True, materialize_grads=True))
            return Values(*(None if t is None else choose(usable, next(found), 0) for t in leaves))

        return Answer(x.detach(), z.detach(), status, solution.iterations, solution.residual, pull)
