"""Mehrotra's (1992) interior-point method in batched torch, regularised as in Friedlander and Orban (2012).

Each step factors P + σI + AᵀWA once. The regularisation is centred on the iterate, so it moves no solution. It lets P
be singular and rows be redundant, and it turns the steps into a certificate where there is no solution.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download
from torch_admm._core.status import Status
from torch_admm._core.tensors import add_all, choose, take
from torch_admm.form.algebra import Explicit
from torch_admm.form.certificates import verdicts
from torch_admm.form.equilibration import equilibrate
from torch_admm.form.lifting import Lifted, Part
from torch_admm.form.rays import Rays
from torch_admm.form.sizes import FLOOR, Sizes, from_kinks, kinks, sizes
from torch_admm.functions._primitives import Kind
from torch_admm.linalg.dense import dot, finite_part, largest
from torch_admm.linalg.matrices import Linear
from torch_admm.linalg.normal import NormalMatrix, weighted
from torch_admm.solvers.direct import barriers
from torch_admm.solvers.direct.barriers import Barrier, Model
from torch_admm.solvers.direct.found import NEAR, Found, Watch
from torch_admm.solvers.direct.loop import followed
from torch_admm.solvers.direct.nonsymmetric import Nonsymmetric

_MOST_STEPS = 150
# The share of the way to the boundary that a step goes, after a predictor of length 0 and of length 1.
_TO_BOUNDARY = 0.9, 0.995
# A sample stops after this many steps that have not halved its residual. Within `tol`, each counts for half of them.
_PATIENCE = 30
# Multipliers or variables that have grown by this factor are tried as a certificate.
_RUNAWAY = 1e12
_HALVINGS = 20
# A bound beyond this stands for none.
_LOOSE = 1e10


class _Best(NamedTuple):
    """The point of least residual, and the last step, in equilibrated units."""

    u: Tensor
    y: Tensor
    residual: Tensor
    steps: Tensor
    du: Tensor
    dy: Tensor


class _Direction(NamedTuple):
    """The change of the unknowns, of the rows, of the multipliers beyond W·dv, and of each pair."""

    du: Tensor
    dv: Tensor
    offset: Tensor
    changes: list[Tensor]


class CentralPath:
    """The method on one problem, in units in which its solution and its multipliers should be of size 1.

    It has no `normal` matrix if a sample's factors would hold over `room` numbers, or take over `most` work.
    """

    def __init__(self, lifted: Lifted, room: int, most: float) -> None:
        self.lifted, algebra, matrices = lifted, lifted.algebra, lifted.matrices
        self.batch, own = len(lifted.q), matrices is algebra and _tied_alike(lifted)
        column, row, _ = algebra.units if own else equilibrate(matrices, lifted.parts)
        P, A = matrices.P, matrices.A
        # Shared matrices stay shared, since a sample's own sizes only scale P, by one number.
        self.matrices = matrices.with_values(
            P.values / (column[:, P.rows] * column[:, P.columns]), A.values * row[:, A.rows] / column[:, A.columns]
        )
        self.column, self.row = column, row
        self.normal = NormalMatrix.of(self.matrices, lifted.parts, self.batch, room, most)

    def solve(self, start: Tensor | None, goal: float, tol: float, most_steps: int, watch: Watch | None) -> Found:
        """Run each sample to a residual of `goal`, to a certificate, or until it stalls.

        With a `goal` of 0 it takes exactly `most_steps`. A `start` is needed where a smooth term has a domain.
        """
        lifted, algebra, n = self.lifted, self.lifted.algebra, self.lifted.algebra.size
        q = algebra.form.gradient(lifted.q.new_zeros(self.batch, n))
        natural = _beyond_noise(algebra, q, sizes(algebra, q))
        unit, dual_unit = natural.length / self.column, natural.force * self.row
        run = _Run(self, natural, start, goal, tol)

        def seen(best: _Best) -> None:
            assert watch is not None
            watch((best.u * unit)[:, :n], best.residual, best.steps)

        best = followed(run, min(most_steps, _MOST_STEPS) if goal else most_steps, q, watch and seen)
        x, y = (best.u * unit)[:, :n], lifted.multipliers(best.y * dual_unit)
        residual, verdict = best.residual, torch.zeros_like(best.steps)
        # Far out along a ray, every residual is small beside x.
        doubted = ~((residual <= NEAR * tol) & (FLOOR * largest(best.u)[:, 0] < 1)) & algebra.form.problem.finite
        if goal and anywhere(doubted):
            dx, dy = (choose(doubted, t, 0) for t in ((best.du * unit)[:, :n], lifted.lowered(best.dy * dual_unit)))
            rays = Rays(algebra, q, natural, algebra.times(x))
            verdict = verdicts(rays, dx, dy, tol) * doubted
            # A falling ray counts only from a feasible point, which Newton's method looks for.
            unproven = (verdict == int(Status.UNBOUNDED)) & ~rays.is_feasible(algebra.times(x), tol)
            residual, verdict = residual.masked_fill(unproven, torch.inf), verdict * ~unproven
        residual = residual.masked_fill(_is_pinched(algebra, q, x, y), torch.inf) if goal else residual
        return Found(x, y, residual, verdict, best.steps)


def _beyond_noise(algebra: Explicit, q: Tensor, natural: Sizes) -> Sizes:
    """A right side that is only rounding tells no length, and the path can't grow out of so small a start."""
    bounds = (kinks(algebra, q).abs() * algebra.units.row[:, None]).flatten(1)
    widest = largest(bounds.where(bounds < _LOOSE, 0))
    return natural._replace(length=widest.where(natural.length < torch.finfo(q.dtype).eps * widest, natural.length))


def _is_pinched(algebra: Explicit, q: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """On a large offset, opposite bounds look like one equality, and get multipliers that only cancel each other."""
    units = algebra.units
    cancel = FLOOR * largest(y / units.row) > largest(algebra.form.gradient(x) / units.column)
    if anywhere(cancel := cancel & (largest(units.curvature) > 0)):
        cancel = cancel & (from_kinks(units, algebra.times(x), kinks(algebra, q)) < FLOOR * largest(x * units.column))
    return cancel[:, 0]


def _tied_alike(lifted: Lifted) -> bool:
    """Whether the form's own units suit its parts."""
    pieces = lifted.algebra.form.pieces
    return all(part.tied == pieces[part.piece].tied for part in lifted.parts)


def _barrier(part: Part, lifted: Lifted, gain: Tensor, dual_gain: Tensor) -> Barrier:
    """The part for rows that are multiplied by `gain`, and multipliers that are by `dual_gain`."""
    kind, data, k, value_gain = part.kind, part.data, part.block, gain * dual_gain
    if kind is Kind.BOUNDS:
        return barriers.Bounds.of(data[0] * gain, data[1] * gain)
    if kind is Kind.KINK:
        softness = data[2] * gain / dual_gain if len(data) > 2 else gain.new_zeros(1, 1)
        return barriers.Kink.of(data[0] * dual_gain, data[1] * dual_gain, softness)
    if kind in (Kind.LOGARITHM, Kind.ENTROPY):
        positive = barriers.Bounds.of(torch.zeros_like(gain[:1]), torch.full_like(gain[:1], torch.inf))
        if kind is Kind.ENTROPY:
            return positive._replace(entropy_weight=data[0] * dual_gain, unit=gain)
        return positive._replace(log_weight=(data[0] * value_gain)[:, None] * positive.open)
    if kind is Kind.PACKED:
        return barriers.Semidefinite(k, (data[0] * value_gain[:, ::k])[..., None, None] if data else None)
    if kind in (Kind.NORM, Kind.BALL, Kind.CONE):
        return barriers.SecondOrder.of(
            kind, k, data[0] * (dual_gain if kind is Kind.NORM else gain)[:, ::k] if data else None
        )
    if kind in (Kind.EXPONENTIAL, Kind.POWER):
        return Nonsymmetric.of(data[0] if data else None, gain)
    if kind is Kind.SQUARE:
        return barriers.Smooth((data[0] * dual_gain / gain,))
    if kind is Kind.SOFTPLUS:
        return barriers.Smooth((data[0] * value_gain, data[1] / gain))
    return barriers.Smooth((), lifted.algebra.form.pieces[part.piece], gain.reciprocal(), dual_gain)


class _Run:
    """The samples that are still in the batch, at the point u with each barrier's pair."""

    _PER_SAMPLE = ("q", "offset", "share", "barriers", "degree", "u", "pairs", "best", "patience", "jitter")

    def __init__(self, path: CentralPath, natural: Sizes, start: Tensor | None, goal: float, tol: float) -> None:
        assert path.normal is not None
        lifted, self.normal, self.goal, self.tol = path.lifted, path.normal, goal, tol
        self.form, self.parts, self.eps = lifted.algebra.form, lifted.parts, torch.finfo(lifted.q.dtype).eps
        self.can_slice = self.form.problem.can_slice()
        gain, dual_gain = path.row / natural.length, (path.row * natural.force).reciprocal()
        # P is this share of its equilibrated self.
        self.share = natural.length / natural.force
        self.q, self.offset = lifted.q / (path.column * natural.force), lifted.offset * gain
        rows = zip(self.parts, self._split(gain), self._split(dual_gain), strict=True)
        self.barriers = tuple(_barrier(part, lifted, *gains) for part, *gains in rows)
        self.jitter = torch.full_like(self.share, 4 * self.eps)
        if start is not None:
            start = torch.nn.functional.pad(start, (0, lifted.size - start.shape[1])) * path.column / natural.length
        self._begin(start)

    def _split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split_with_sizes([part.stop - part.start for part in self.parts], 1)

    def _factor(self, weights: list[Tensor], sigma: Tensor) -> Linear:
        """The solve with share·P + σI + AᵀWA."""
        solve = self.normal.factor(
            [w / self.share for w in weights], (sigma / self.share).expand_as(self.q), self.jitter
        )
        return lambda rhs: solve(rhs) / self.share

    def _begin(self, start: Tensor | None) -> None:
        """From the least-squares fit of all rows to their nearest points."""
        matrices, zeros = self.normal.matrices, self._split(torch.zeros_like(self.offset))
        nearest = torch.cat([barrier.nearest(zero) for barrier, zero in zip(self.barriers, zeros, strict=True)], 1)
        if start is None:
            units = [torch.eye(p.block, dtype=self.q.dtype, device=self.q.device).flatten() for p in self.parts]
            weights = [
                unit.repeat(1, zero.shape[1] // p.block) for unit, zero, p in zip(units, zeros, self.parts, strict=True)
            ]
            solve = self._factor(weights, torch.full_like(self.share, self.eps**0.25))
            start = finite_part(solve(matrices.transposed_times(nearest + self.offset) - self.q))
        self.u, v = start, matrices.times(start) - self.offset
        length = largest(v - nearest).clamp(min=1)
        force = largest(torch.addcmul(self.q, self.share, matrices.hessian_times(start))).clamp(min=1)
        self.pairs = tuple(b.start(own, length, force) for b, own in zip(self.barriers, self._split(v), strict=True))
        degrees = (barrier.degree(pair) for barrier, pair in zip(self.barriers, self.pairs, strict=True))
        self.degree = (torch.zeros_like(length) + sum(degrees)).clamp(min=1)
        none = torch.zeros(len(v), dtype=torch.long, device=v.device)
        self.best = _Best(start, 0 * v, torch.full_like(length[:, 0], torch.inf), none, 0 * start, 0 * v)
        self.patience = none + _PATIENCE * self.form.problem.finite

    def _mean_product(self, pairs: Sequence[Tensor]) -> Tensor:
        return add_all(barrier.gap(pair) for barrier, pair in zip(self.barriers, pairs, strict=True)) / self.degree

    def _look(self) -> tuple[Tensor, Tensor]:
        """Sets up the barriers' models and the residuals. Gives the relative residual, and how far the run has gone."""
        matrices = self.normal.matrices
        image, self.mu = matrices.times(self.u), self._mean_product(self.pairs)
        self.v, slope = image - self.offset, torch.addcmul(self.q, self.share, matrices.hessian_times(self.u))
        self.sigma = self.mu.clamp(self.eps**0.75, self.eps**0.6)
        own = zip(self.barriers, self.pairs, self._split(self.v), strict=True)
        self.models = [barrier.model(pair, v, self.sigma) for barrier, pair, v in own]
        self.y = torch.cat([model.y for model in self.models], 1)
        self.stationarity = slope + matrices.transposed_times(self.y)
        length = largest(torch.cat([self.u, image], 1)).clamp(min=FLOOR)
        force = largest(torch.cat([self.y, slope], 1)).clamp(min=FLOOR)
        errors = [self.stationarity / force, self.mu / (length * force)]
        errors += [model.miss / length for model in self.models if model.miss is not None]
        return largest(torch.cat(errors, 1))[:, 0], torch.maximum(length, force)[:, 0]

    def assess(self) -> np.ndarray:
        (residual, size), best, live = self._look(), self.best, self.patience > 0
        better = live & (residual < best.residual)
        lost = torch.where(best.residual <= self.tol, _PATIENCE // 2, 1)
        patience = torch.where(residual < best.residual / 2, _PATIENCE, self.patience - lost)
        self.patience = patience * (live & (residual > max(self.goal, self.eps**0.85)) & (size < _RUNAWAY))
        u, y = choose(better, self.u, best.u), choose(better, self.y, best.y)
        self.best = best._replace(u=u, y=y, residual=residual.where(better, best.residual))
        return download(self.patience > 0) if self.goal else np.ones(1, bool)

    def keep(self, index: Tensor) -> None:
        vars(self).update({name: take(getattr(self, name), index) for name in self._PER_SAMPLE})
        self.normal = self.normal.on(self.normal.matrices.select(index), index)
        if any(part.kind is Kind.SMOOTH for part in self.parts):
            self.form = self.form.select(index)
            self.barriers = tuple(
                b._replace(piece=self.form.pieces[part.piece]) if isinstance(b, barriers.Smooth) and b.piece else b
                for b, part in zip(self.barriers, self.parts, strict=True)
            )
        self._look()

    def step(self) -> None:
        matrices, models, live = self.normal.matrices, self.models, self.patience > 0
        weights = [model.weights for model in models]
        solve = self._factor(weights, self.sigma)

        def direction(target: Tensor | None, predictor: Sequence[Tensor | None]) -> _Direction:
            offsets, changes = zip(
                *(m.aimed(target, own) for m, own in zip(models, predictor, strict=True)), strict=True
            )
            offset = torch.cat(offsets, 1)
            dv = matrices.times(du := solve(-self.stationarity - matrices.transposed_times(offset)))
            if target is not None:
                own = torch.addcmul(self.sigma * du, self.share, matrices.hessian_times(du))
                rest = self.stationarity + own + matrices.transposed_times(offset + weighted(self.parts, weights, dv))
                dv = matrices.times(du := du - solve(rest))
            return _Direction(
                du, dv, offset, [change(own) for change, own in zip(changes, self._split(dv), strict=True)]
            )

        predictor = direction(None, [None] * len(models)).changes
        length = _longest(models, predictor, 1.0)
        reached = self._mean_product(_moved(self.pairs, length, predictor))
        du, dv, offset, changes = direction(self.mu * (reached / self.mu).nan_to_num(0.0).clamp(max=1) ** 3, predictor)
        usable, bent = du.sum(1).isfinite(), weighted(self.parts, weights, dv)
        least, most = _TO_BOUNDARY
        length = _longest(models, changes, least + (most - least) * length)
        length = self._damped(length, du, dv, bent) * (usable & live)[:, None]
        self.u, self.pairs = _moved([self.u], length, [du])[0], _moved(self.pairs, length, changes)
        self.jitter = choose(usable, self.jitter, 100 * self.jitter)
        du, dy = choose(usable & live, du, self.best.du), choose(usable & live, offset + bent, self.best.dy)
        self.best = self.best._replace(steps=self.best.steps + live, du=du, dy=dy)

    def _damped(self, length: Tensor, du: Tensor, dv: Tensor, bent: Tensor) -> Tensor:
        """The length, halved until no smooth term makes the slope along the step overshoot by half of its start."""
        rows = zip(self.barriers, self.models, self._split(self.v), self._split(dv), self.parts, strict=True)
        smooth = [own for own in rows if own[-1].kind in (Kind.SMOOTH, Kind.SOFTPLUS)]
        if not smooth:
            return length
        bends = dv * bent
        own = torch.addcmul(self.sigma * du, self.share, self.normal.matrices.hessian_times(du))
        whole = bends.sum(1, keepdim=True) + dot(du, own)
        foreseen = add_all(bends[:, part.start : part.stop].sum(1, keepdim=True) for *_, part in smooth)
        noise = 100 * self.eps * dot(dv.abs(), self.y.abs())
        for _ in range(_HALVINGS):
            rise = add_all(dot(move, b.gradient(v + length * move) - m.y) for b, m, v, move, _ in smooth)  # type: ignore[attr-defined]
            beyond = ~(rise - length * foreseen <= (1.5 - length) * whole + noise) & whole.isfinite()
            if not anywhere(beyond):
                break
            length = torch.where(beyond, length / 2, length)
        return length


def _longest(models: Sequence[Model], changes: Sequence[Tensor], share: Tensor | float) -> Tensor:
    """The step, up to 1, that goes this share of the way to the boundary."""
    rate = functools.reduce(torch.maximum, (model.rate(own) for model, own in zip(models, changes, strict=True)))
    return finite_part(share / rate.clamp(min=share))


def _moved(points: Sequence[Tensor], length: Tensor, changes: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(
        torch.addcmul(point, length.view(-1, *(1,) * (point.ndim - 1)), finite_part(change))
        for point, change in zip(points, changes, strict=True)
    )
