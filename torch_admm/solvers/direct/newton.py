"""The proximal method of multipliers (Rockafellar, 1976), with a semismooth Newton method for each subproblem.

A subproblem minimises the augmented Lagrangian, with a penalty ρ, plus σ/2·‖x − centre‖². Each sample moves its own
centre, and raises its own ρ, once it has solved its subproblem well enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.form.algebra import Explicit
from torch_admm.form.certificates import verdicts
from torch_admm.form.lagrangian import Lagrangian, Point
from torch_admm.form.rays import Rays
from torch_admm.form.sizes import FLOOR, Sizes, kinks, measured, sizes, spread
from torch_admm.linalg.dense import dot, largest
from torch_admm.linalg.normal import NormalMatrix, weighted
from torch_admm.solvers.direct.entering import entered
from torch_admm.solvers.direct.loop import followed

# A subproblem is left after this many steps, solved or not.
_PATIENCE = 30
# Iterates that have grown by this factor are tried as certificates.
_RUNAWAY = 1e3
# A sample goes on beyond its aim while a step gains this factor.
_FAST = 30


class _Subproblem(NamedTuple):
    """Each sample's centre and multipliers, with ρ and σ in equilibrated units.

    Attributes:
        stiffness: ρ over the natural penalty.
        age: How many steps it has taken on this subproblem.
    """

    x: Tensor
    y: Tensor
    penalty: Tensor
    sigma: Tensor
    stiffness: Tensor
    age: Tensor

    @staticmethod
    def at(x: Tensor, y: Tensor, scale: Tensor, stiffness: Tensor) -> "_Subproblem":
        # σ keeps the Newton matrix definite beside the rounding of its largest entries.
        sigma = scale * torch.maximum(1 / stiffness, 100 * torch.finfo(x.dtype).eps * stiffness)
        return _Subproblem(x, y, scale * stiffness, sigma, stiffness, torch.zeros_like(scale))

    def stiffer(self) -> Tensor:
        """The next subproblem's stiffness. An easy one allows a long stride, until rounding starts to show in y."""
        eps, grown = torch.finfo(self.x.dtype).eps, self.stiffness * (10 / self.age.clamp(1, 5))
        return torch.minimum(grown, (2 * self.stiffness).clamp(eps**-0.33, eps**-0.45))


class _Run:
    """The samples that are still in the batch, at the point x with the image Ax, and (z, y) from the subproblem."""

    _PER_SAMPLE = ("q", "natural", "kinks", "x", "image", "z", "y", "slope", "sub", "best", "running", "recentred")

    # A run that only assesses its start needs none.
    normal: NormalMatrix
    # The samples whose subproblem is new, if any is.
    recentred: Tensor | None = None

    def __init__(
        self, algebra: Explicit, natural: Sizes, x: Tensor, y: Tensor, wanted: Tensor, aim: float, stiffness: Tensor
    ) -> None:
        self.algebra, self.aim, self.eps, self.running = algebra, aim, torch.finfo(x.dtype).eps, wanted
        self.can_slice = algebra.form.problem.can_slice()
        self.q = algebra.form.gradient(torch.zeros_like(x))
        self.natural, self.kinks = natural, kinks(algebra, self.q)
        self.x, self.image, self.slope = x, algebra.times(x), algebra.hessian_times(x) + self.q
        length, force = measured(algebra.units, self.natural, x, self.image, y, self.slope, aim)
        cold = stiffness == 1
        length, force = (
            torch.maximum(length, cold * self.natural.length),
            torch.maximum(force, cold * self.natural.force),
        )
        moved = self.image + cold * length / algebra.units.row
        scale = force / spread(algebra.units, self.natural, Sizes(length, force), moved, self.kinks)
        # On a large offset, the rounding that ρ magnifies is large beside the force.
        highest = (self.eps**-0.33 * force / (scale * length)).clamp(min=10)
        self.sub = _Subproblem.at(x, y, scale, torch.minimum(stiffness, highest))
        self.enter()
        self.z, self.y = self.lagrangian.pair(self.image)
        none = torch.zeros_like(wanted, dtype=torch.long)
        self.best = Point(x, self.z, self.y, torch.full_like(length[:, 0], torch.inf), none, none, scale)

    def enter(self) -> None:
        """Sets up the subproblems."""
        column, row, _ = self.algebra.units
        self.lagrangian = Lagrangian.around(self.algebra.form.pieces, self.sub.y, self.sub.penalty * row.square())
        self.metric = self.sub.sigma * column.square()

    def assess(self) -> np.ndarray:
        solved, doubted, scale = self.measure()
        code = download(self.running + 2 * solved + 4 * doubted)
        if (code & 4).any() and all(piece.function.convex for piece in self.algebra.form.pieces):
            self.certify(doubted)
        self.recentred = solved if (code & 2).any() else None
        if self.recentred is not None:
            self.recentre(solved, scale)
        return (code & 1).astype(bool)

    def measure(self) -> tuple[Tensor, Tensor, Tensor]:
        """Keeps the best point, and stops the samples that have converged.

        Returns which samples have solved their subproblem, which of those seem to run away, and the natural penalty.
        """
        (column, row, _), x, z, y, sub, aim = self.algebra.units, self.x, self.z, self.y, self.sub, self.aim
        stationarity, pull = (self.slope + self.algebra.transposed_times(y)) / column, sub.sigma * (x - sub.x) * column
        length, force = measured(self.algebra.units, self.natural, x, z, y, self.slope, aim)
        extent = spread(self.algebra.units, self.natural, Sizes(length, force), self.image, self.kinks)
        scale, curved = force / extent, largest(self.algebra.units.curvature) > 0
        # Without curvature an offset comes to light late, and the stiffness must give way as the scale catches up.
        self.highest = (self.eps**-0.45 * extent / length).clamp(min=10).masked_fill(curved, torch.inf)
        # A large ρ magnifies the rounding of z in y, and a point must not pass by that luck.
        rounding = self.eps * sub.penalty * torch.maximum(length, self.natural.length) / force
        # A solution far larger than the data must still meet the constraints to the data's own accuracy.
        unit = torch.minimum(extent, self.natural.length).clamp(min=FLOOR * length)
        gap = (largest((self.image - z) * row) - 16 * self.eps * length).relu()
        primal, dual = gap / unit, largest(stationarity) / force
        residual = (torch.maximum(primal, dual) + rounding)[:, 0]
        better, now = (
            self.running & (residual < self.best.residual),
            self.best._replace(x=x, z=z, y=y, residual=residual, scale=scale),
        )
        # Once the active set is right, a step or two more leave only rounding.
        gaining = (_FAST * residual < self.best.residual) & (residual > self.eps**0.75)
        self.best = tree_map(lambda new, old: new if new is old else choose(better, new, old), now, self.best)
        short = ((primal > aim) | (dual > aim + 8 * rounding))[:, 0]
        self.running = self.running & (short | gaining) & residual.isfinite()
        progress = torch.maximum(gap / extent * sub.stiffness.sqrt(), largest(pull) / force)
        # A run that makes no progress must still solve its subproblems ever better, to give a certificate.
        enough = torch.minimum(progress / 10, 1000 / sub.stiffness.square()).clamp(aim / 4, 0.1) + 8 * rounding
        solved = self.running & ((largest(stationarity + pull) <= enough * force) | (sub.age >= _PATIENCE))[:, 0]
        growth = torch.maximum(length / self.natural.length, force / self.natural.force)
        return solved, solved & (torch.minimum(growth, sub.stiffness) >= _RUNAWAY)[:, 0], scale

    def certify(self, doubted: Tensor) -> None:
        """Stops the masked samples whose last move proves that they have no solution."""
        rays = Rays(self.algebra, self.q, self.natural, self.image)
        dx, dy = choose(doubted, self.x - self.sub.x, 0), choose(doubted, self.y - self.sub.y, 0)
        verdict = verdicts(rays, dx, dy, 1000 * self.aim) * doubted
        self.best = self.best._replace(verdict=torch.maximum(verdict, self.best.verdict))
        self.running = self.running & (verdict == 0)

    def recentre(self, solved: Tensor, scale: Tensor) -> None:
        """Gives the masked samples their next subproblem."""
        # The multipliers grow with the penalty, so it follows them only so far.
        scale = torch.minimum(scale, 10 * self.sub.penalty / self.sub.stiffness)
        new = _Subproblem.at(self.x, self.y, scale, torch.minimum(self.sub.stiffer(), self.highest))
        self.sub = tree_map(lambda new, old: choose(solved, new, old), new, self.sub)
        # Updates leave rounding in the products, which a long detour makes large.
        self.image, self.slope = self.algebra.times(self.x), self.algebra.hessian_times(self.x) + self.q
        self.enter()

    def keep(self, index: Tensor) -> None:
        self.algebra = self.algebra.select(index)
        self.normal = self.normal.on(self.algebra, index)
        vars(self).update({name: take(getattr(self, name), index) for name in self._PER_SAMPLE})
        self.enter()

    def step(self) -> None:
        """One Newton step on each subproblem."""
        algebra, sub, lagrangian, image, y = self.algebra, self.sub, self.lagrangian, self.image, self.y
        if (recentred := self.recentred) is None:
            weights, predicted = lagrangian.weights(image), y
        else:
            # A new subproblem's own pair may have jumped off the active set, so its first step keeps the last one.
            weights, y = (
                lagrangian.weights(choose(recentred, self.z, image)),
                lagrangian.pair(image)[1],
            )
            predicted = choose(recentred, sub.y + weighted(lagrangian.pieces, weights, image - self.z), y)
        own = torch.addcmul(self.slope, self.metric, self.x - sub.x)
        column, _, curvature = algebra.units
        sigma = torch.addcmul(self.metric, curvature, column.square(), value=100 * self.eps)
        solve = self.normal.factor(weights, sigma)
        direction = -solve(own + algebra.transposed_times(predicted))
        usable = direction.sum(1).isfinite()
        direction = choose(usable & self.running, direction, 0)
        along, bent = algebra.times(direction), algebra.hessian_times(direction)
        first, bend = dot(direction, own) + dot(along, y), dot(direction, torch.addcmul(bent, self.metric, direction))
        t, (self.z, self.y) = lagrangian.search(image, along, y, first, bend)
        self.x, self.image = torch.addcmul(self.x, t, direction), torch.addcmul(image, t, along)
        self.slope = torch.addcmul(self.slope, t, bent)
        growth = torch.where(usable, 1, 100)[:, None]
        self.sub, self.metric = sub._replace(age=sub.age + 1, sigma=sub.sigma * growth), self.metric * growth
        self.best = self.best._replace(steps=self.best.steps + self.running)


def _natural(algebra: Explicit, like: Tensor) -> Sizes:
    return sizes(algebra, algebra.form.gradient(torch.zeros_like(like)))


def assessed(algebra: Explicit, x: Tensor, y: Tensor, wanted: Tensor, aim: float, stiffness: Tensor) -> Point:
    """The point that `solve` would give with no step."""
    run = _Run(algebra, _natural(algebra, x), x, y, wanted, aim, stiffness)
    run.measure()
    return run.best


def solve(
    algebra: Explicit,
    normal: NormalMatrix,
    x: Tensor,
    y: Tensor,
    wanted: Tensor,
    aim: float,
    most_steps: int,
    stiffness: Tensor,
    watch: Callable[[Point], None] | None,
) -> Point:
    """Iterate on the `wanted` samples until each has a residual of `aim`, a certificate, or `most_steps` steps.

    Args:
        stiffness: The first ρ over the natural penalty, `(B, 1)`: 1 from a cold start, and more from a good one.
    """
    natural = _natural(algebra, x)
    run = _Run(algebra, natural, entered(algebra, normal, x), y, wanted, aim, stiffness)
    run.normal = normal
    point = followed(run, most_steps, x, watch)
    falling = point.verdict == int(Status.UNBOUNDED)
    if not anywhere(falling):
        return point
    # A falling ray means nothing if no point is feasible, and the drift along it can hide that.
    bare, x, y = algebra.without_cost(), torch.zeros_like(x), torch.zeros_like(y)
    # Zero may lie in every domain, and then only the cost has told a length.
    run = _Run(bare, Sizes(natural.length, natural.length), x, y, falling, aim, torch.ones_like(stiffness))
    run.normal = normal.on(bare)
    feasible = followed(run, most_steps, x, None)
    unproven = falling & ~(feasible.residual <= 100 * aim)
    verdict = torch.where(unproven, feasible.verdict, point.verdict)
    return point._replace(verdict=verdict, residual=point.residual.masked_fill(falling, 1))
