"""Solves CVXPY's cone program as a `Composite`, in torch and on the data's device."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_admm import functions as fn
from torch_admm._core.host import upload
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose
from torch_admm.compat._cone_form import Answer, ConeForm, Values
from torch_admm.functions._arguments import trusted
from torch_admm.functions._reshaped import Reshaped
from torch_admm.operators import SparseMatrix
from torch_admm.problem import Composite
from torch_admm.solvers.choice import Automatic
from torch_admm.solvers.quadratic.screening import is_semidefinite


def _blocks(form: ConeForm) -> list[tuple[fn.Function, tuple[int, ...]]]:
    """The cones after the orthant, with the shape of each run of like ones."""
    cones, blocks = form.layout.cones, list[tuple[fn.Function, tuple[int, ...]]]()
    for size, run in itertools.groupby(cones.second_order):
        blocks.append((fn.SecondOrderCone(dim=-1) if size > 1 else fn.NonNegative(), (len(list(run)), size)))
    for order, run in itertools.groupby(cones.semidefinite):
        blocks.append((fn.PSD(), (len(list(run)), order, order)))
    if cones.exponential:
        blocks.append((fn.ExponentialCone(dim=-1), (cones.exponential, 3)))
    if cones.power:
        alphas = torch.tensor(cones.power, dtype=torch.float64)[:, None]
        blocks.append((fn.PowerCone(alphas, dim=-1), (len(alphas), 3)))
    return blocks


class TorchPath:
    """A semidefinite cone gets a row for each entry of its matrix: row i is `weights[i]` times CVXPY's `sources[i]`."""

    def __init__(self, form: ConeForm) -> None:
        self.form, cones = form, form.layout.cones
        start = cones.zero + cones.nonnegative + sum(cones.second_order)
        sources, weights = [np.arange(start)], [np.ones(start)]
        for order in cones.semidefinite:
            square, (rows, columns) = np.zeros((order, order), np.int64), np.triu_indices(order)
            square[rows, columns] = square[columns, rows] = start + np.arange(len(rows))
            sources.append(square.ravel())
            weights.append(np.where(np.eye(order), 1, math.sqrt(0.5)).ravel())
            start += len(rows)
        self.sources = np.concatenate([*sources, np.arange(start, form.m)])
        self.weights = np.concatenate([*weights, np.ones(form.m - start)])
        rows, columns = form.layout.A
        counts, by_rows = np.bincount(rows, minlength=form.m), np.lexsort((columns, rows))
        own = counts[self.sources]
        new_rows = np.arange(len(own)).repeat(own)
        within = np.arange(len(new_rows)) - (own.cumsum() - own)[new_rows]
        self.entries = by_rows[(counts.cumsum() - counts)[self.sources[new_rows]] + within]
        self.places = np.stack([new_rows, columns[self.entries]])

    def _objective(self, P: Tensor | None, q: Tensor) -> tuple[fn.Function, Tensor | None]:
        """The function, and for which samples it is convex. The others get one that does no harm."""
        form, n = self.form, self.form.layout.n
        if P is None or not P.shape[1]:
            return fn.Linear(q), None
        P, (rows, columns) = P[:1] if form.fixed_P else P, (upload(index, q.device) for index in form.P)
        if (form.P[0] == form.P[1]).all():
            diagonal = P.new_zeros(len(P), n).index_add(1, rows, P)
            valid = ~(diagonal < 0).any(1)
            return fn.Tilted(fn.SquaredL2(trusted(diagonal)), choose(valid, q, 0)), valid
        P = P.new_zeros(len(P), n * n).index_add(1, rows * n + columns, P).unflatten(1, (n, n))
        valid = is_semidefinite(P, q, may_wait=False)
        return fn.Quadratic(choose(valid, P, 0), choose(valid, q, 0), convex=True), valid

    def _constraints(self, A: Tensor) -> tuple[fn.Function, SparseMatrix, Tensor]:
        """The indicator and the operator, and the samples with a bound of −∞, which is taken out."""
        form, cones, device = self.form, self.form.layout.cones, A.device
        weights, places = upload(self.weights, device).to(A.dtype), upload(self.places, device)
        b = A.new_zeros(len(A), form.m).index_add(
            1, upload(form.A[0][form.in_matrix :], device), A[:, form.in_matrix :]
        )
        blocks = _blocks(form)
        sizes = [cones.zero, cones.nonnegative, *(math.prod(shape) for _, shape in blocks)]
        levels, bounds, *centres = (-b[:, upload(self.sources, device)] * weights).split(sizes, 1)
        levels, impossible = levels.masked_fill(levels.isinf(), math.nan), bounds.isposinf()
        parts: list[fn.Function] = [fn.Box(levels, levels), fn.Box(bounds.masked_fill(impossible, 0))]
        for (cone, shape), centre in zip(blocks, centres, strict=True):
            parts.append(Reshaped(fn.Translated(cone, centre.unflatten(1, shape)), shape))
        values = (A[0] if form.fixed_A else A)[..., upload(self.entries, device)] * weights[places[0]]
        shape = len(self.sources), form.layout.n
        pattern = torch.sparse_coo_tensor(places, places[0], shape, is_coalesced=True, check_invariants=False)
        indicator = fn.SeparableSum(list(itertools.compress(parts, sizes)), [size for size in sizes if size])
        return indicator, SparseMatrix(pattern, values.detach() if form.fixed_A else values), impossible.any(1)

    def solve(self, values: Values, needs_grad: bool, options: dict[str, Any]) -> Answer:
        """It reports no failure. Its backward pass does."""
        form = self.form
        P, q, A = leaves = [None if t is None else t.detach().contiguous().requires_grad_(needs_grad) for t in values]
        assert q is not None and A is not None
        with torch.set_grad_enabled(needs_grad):
            objective, valid = self._objective(P, q[:, :-1])
            start, z = torch.zeros_like(q[:, :-1]), q.new_zeros(len(q), form.m)
            indicator, operator, impossible = self._constraints(A) if form.m else (fn.Zero(), None, z.any(1))
            solution = Automatic(**options).quietly(Composite(objective, indicator, operator, start))
            if form.m:
                weights = upload(self.weights, q.device).to(q.dtype)
                z = z.index_add(1, upload(self.sources, q.device), -solution.dual * weights)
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
