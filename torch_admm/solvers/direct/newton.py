"""The proximal method of multipliers (Rockafellar, 1976), with a semismooth Newton method for each subproblem.

A subproblem minimises the augmented Lagrangian, with a penalty ρ, plus σ/2·‖x − centre‖². Each sample moves its own
centre, and raises its own ρ, once it has solved its subproblem well enough.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download
from torch_admm._core.replay import replayed
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose, take, tree_map
from torch_admm.form.algebra import Explicit
from torch_admm.form.certificates import verdicts
from torch_admm.form.lagrangian import Lagrangian, Point
from torch_admm.form.rays import Rays
from torch_admm.form.regularised import Regularised
from torch_admm.form.sizes import FLOOR, Expected, Sizes, measured, spread
from torch_admm.linalg.dense import dot, finite_part, largest
from torch_admm.linalg.normal import NormalMatrix, weighted
from torch_admm.solvers.direct.entering import entered
from torch_admm.solvers.direct.loop import followed

# A subproblem is left after this many steps, solved or not.
_PATIENCE = 30
# Iterates that have grown by this factor are tried as certificates.
_RUNAWAY = 1e3
# A sample goes on beyond its aim while a step gains this factor.
_FAST = 30
# The most full steps, and the passes that refine each.
_FULL_STEPS, _PASSES = 7, 3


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


class _Measure(NamedTuple):
    """A point's own sizes, and its errors in equilibrated units."""

    length: Tensor
    force: Tensor
    extent: Tensor
    scale: Tensor
    gap: Tensor
    stationarity: Tensor
    rounding: Tensor
    residual: Tensor
    short: Tensor


class _Run:
    """The samples that are still in the batch, at the point x with the image Ax, and (z, y) from the subproblem."""

    state: tuple[str, ...] = ("x", "image", "z", "y", "slope", "sub", "best", "live")
    normal: NormalMatrix
    best: Point

    def __init__(
        self, algebra: Explicit, expected: Expected, x: Tensor, y: Tensor, wanted: Tensor, aim: float, stiffness: Tensor
    ) -> None:
        self.algebra, self.expected, self.aim, self.eps = algebra, expected, aim, torch.finfo(x.dtype).eps
        self.can_slice, self.live = algebra.form.problem.can_slice(), wanted
        vars(self).update(zip(self.state, replayed(x, type(self)._begun, self, x, y, stiffness), strict=True))

    def _begun(self, x: Tensor, y: Tensor, stiffness: Tensor) -> tuple[object, ...]:
        units, (_, natural, kinks), cold = self.algebra.units, self.expected, stiffness == 1
        self._go_to(x)
        length, force = measured(units, natural, x, self.image, y, self.slope, self.aim)
        length, force = torch.maximum(length, cold * natural.length), torch.maximum(force, cold * natural.force)
        scale = force / spread(units, natural, Sizes(length, force), self.image + cold * length / units.row, kinks)
        # On a large offset, the rounding that ρ magnifies is large beside the force.
        highest = (self.eps**-0.33 * force / (scale * length)).clamp(min=10)
        self.sub = _Subproblem.at(x, y, scale, torch.minimum(stiffness, highest))
        self.z, self.y = self._lagrangian().pair(self.image)
        none = torch.zeros_like(self.live, dtype=torch.long)
        self.best = Point(x, self.z, self.y, torch.full_like(length[:, 0], torch.inf), none, none.clone(), scale)
        self._assess()
        return tuple(getattr(self, name) for name in self.state)

    def _go_to(self, x: Tensor) -> None:
        self.x, self.image, self.slope = x, self.algebra.times(x), self.algebra.hessian_times(x) + self.expected.q

    def _lagrangian(self) -> Lagrangian:
        return Lagrangian.around(
            self.algebra.form.pieces, self.sub.y, self.sub.penalty * self.algebra.units.row.square()
        )

    def _measure(self) -> _Measure:
        units, (_, natural, kinks), aim = self.algebra.units, self.expected, self.aim
        stationarity = (self.slope + self.algebra.transposed_times(self.y)) / units.column
        length, force = own = measured(units, natural, self.x, self.z, self.y, self.slope, aim)
        extent = spread(units, natural, own, self.image, kinks)
        # A large ρ magnifies the rounding of z in y, and a point must not pass by that luck.
        rounding = self.eps * self.sub.penalty * torch.maximum(length, natural.length) / force
        # A solution far larger than the data must still meet the constraints to the data's own accuracy.
        unit = torch.minimum(extent, natural.length).clamp(min=FLOOR * length)
        gap = largest((self.image - self.z) * units.row).sub(length, alpha=16 * self.eps).relu()
        primal, dual = gap / unit, largest(stationarity) / force
        short = torch.maximum(primal, dual.sub(rounding, alpha=8)) > aim
        residual = torch.maximum(primal, dual) + rounding
        return _Measure(length, force, extent, force / extent, gap, stationarity, rounding, residual[:, 0], short[:, 0])

    def _keep_if_better(self, found: _Measure) -> None:
        better = self.live & (found.residual < self.best.residual)
        now = self.best._replace(x=self.x, z=self.z, y=self.y, residual=found.residual, scale=found.scale)
        self.best = tree_map(lambda new, old: new if new is old else choose(better, new, old), now, self.best)

    def _assess(self) -> None:
        raise NotImplementedError

    def keep(self, index: Tensor) -> None:
        self.algebra = self.algebra.select(index)
        self.normal = self.normal.on(self.algebra, index)
        vars(self).update({name: take(getattr(self, name), index) for name in ("expected", *self.state)})


class _Local(_Run):
    """Full steps on the optimality conditions, which converge fast from near a solution, and from nowhere else.

    Attributes:
        allowed: How many steps each sample may take.
        has_moved: Whether any has been taken.
    """

    state = (*_Run.state, "scale", "allowed")
    has_moved = False

    def __init__(
        self,
        algebra: Explicit,
        expected: Expected,
        x: Tensor,
        y: Tensor,
        allowed: Tensor,
        aim: float,
        stiffness: Tensor,
    ) -> None:
        self.allowed = allowed
        super().__init__(algebra, expected, x, y, allowed >= 0, aim, stiffness)

    def _assess(self) -> None:
        self._keep_if_better(found := self._measure())
        # Away from curved constraints one step leaves only rounding, so that is taken unless nothing else is left.
        inexact = found.residual > min(exact(self.aim, self.x.dtype), 1 if self.has_moved else self.eps**0.7)
        self.scale, self.live = found.scale, self.live & inexact & (self.best.steps < self.allowed)

    def running(self) -> tuple[np.ndarray, int]:
        live = download(self.live)
        self.has_moved |= bool(live.any())
        return live, 1

    def step(self) -> None:
        system = Regularised(self.algebra, self.normal, self.best._replace(z=self.z, y=self.y, scale=self.scale))
        force = -self.slope - self.algebra.transposed_times(self.y)
        dx, dy, _ = system.quickly(force, self.image - self.z, _PASSES)
        self._go_to(self.x + finite_part(dx))
        self.sub = self.sub._replace(y=self.y + finite_part(dy))
        self.z, self.y = self._lagrangian().pair(self.image)
        self.best = self.best._replace(steps=self.best.steps + self.live)
        self._assess()


class _Proximal(_Run):
    """The method itself.

    Attributes:
        solved: The samples that have solved their subproblem, of which the `doubted` seem to run away.
        recentres: Whether there are any.
        scale: The natural penalty, and `highest` the most that a stiffness may be.
    """

    state = (*_Run.state, "solved", "doubted", "scale", "highest")
    recentres = False

    def _assess(self) -> None:
        """Keeps the best point, and stops the samples that have converged."""
        (column, _, curvature), natural, sub, found = (
            self.algebra.units,
            self.expected.natural,
            self.sub,
            self._measure(),
        )
        # Without curvature an offset comes to light late, and the stiffness must give way as the scale catches up.
        highest = (self.eps**-0.45 * found.extent / found.length).clamp(min=10)
        self.scale, self.highest = found.scale, highest.masked_fill(largest(curvature) > 0, torch.inf)
        # Once the active set is right, a step or two more leave only rounding.
        gaining = (_FAST * found.residual < self.best.residual) & (found.residual > self.eps**0.75)
        self._keep_if_better(found)
        self.live = self.live & (found.short | gaining) & (found.residual < torch.inf)
        pull = sub.sigma * (self.x - sub.x) * column
        progress = torch.maximum(found.gap / found.extent * sub.stiffness.sqrt(), largest(pull) / found.force)
        # A run that makes no progress must still solve its subproblems ever better, to give a certificate.
        enough = torch.minimum(progress / 10, 1000 / sub.stiffness.square()).clamp(self.aim / 4, 0.1)
        rests = largest(found.stationarity + pull) <= enough.add(found.rounding, alpha=8) * found.force
        self.solved = self.live & (rests | (sub.age >= _PATIENCE))[:, 0]
        growth = torch.maximum(found.length / natural.length, found.force / natural.force)
        self.doubted = self.solved & (torch.minimum(growth, sub.stiffness) >= _RUNAWAY)[:, 0]

    def running(self) -> tuple[np.ndarray, int]:
        live, solved, doubted = download(torch.stack([self.live, self.solved, self.doubted])).reshape(3, -1)
        if doubted.any() and all(piece.function.convex for piece in self.algebra.form.pieces):
            self._certify()
        self.recentres = bool(solved.any())
        return live, 1

    def _certify(self) -> None:
        """Stops the doubted samples whose last move proves that they have no solution."""
        rays, doubted = Rays(self.algebra, *self.expected[:2], self.image), self.doubted
        dx, dy = choose(doubted, self.x - self.sub.x, 0), choose(doubted, self.y - self.sub.y, 0)
        verdict = verdicts(rays, dx, dy, 1000 * self.aim) * doubted
        self.best = self.best._replace(verdict=torch.maximum(verdict, self.best.verdict))
        self.live = self.live & (verdict == 0)

    def _recentre(self) -> None:
        """Gives the samples that have solved their subproblem the next."""
        # The multipliers grow with the penalty, so it follows them only so far.
        scale = torch.minimum(self.scale, 10 * self.sub.penalty / self.sub.stiffness)
        new = _Subproblem.at(self.x, self.y, scale, torch.minimum(self.sub.stiffer(), self.highest))
        self.sub = tree_map(partial(choose, self.solved), new, self.sub)
        # Updates leave rounding in the products, which a long detour makes large.
        self._go_to(self.x)

    def step(self) -> None:
        """One Newton step on each subproblem."""
        if self.recentres:
            self._recentre()
        algebra, sub, lagrangian, image, y = self.algebra, self.sub, self._lagrangian(), self.image, self.y
        if self.recentres:
            # A new subproblem's own pair may have jumped off the active set, so its first step keeps the last one.
            weights, y = lagrangian.weights(choose(self.solved, self.z, image)), lagrangian.pair(image)[1]
            predicted = choose(self.solved, sub.y + weighted(lagrangian.pieces, weights, image - self.z), y)
        else:
            weights, predicted = lagrangian.weights(image), y
        column, _, curvature = algebra.units
        metric = sub.sigma * column.square()
        own = torch.addcmul(self.slope, metric, self.x - sub.x)
        solve = self.normal.factor(weights, torch.addcmul(metric, curvature, column.square(), value=100 * self.eps))
        direction = -solve(own + algebra.transposed_times(predicted))
        usable = largest(direction)[:, 0] < torch.inf
        direction = choose(usable & self.live, direction, 0)
        along, bent = algebra.times(direction), algebra.hessian_times(direction)
        first, bend = dot(direction, own) + dot(along, y), dot(direction, torch.addcmul(bent, metric, direction))
        t, (self.z, self.y) = lagrangian.search(image, along, y, first, bend)
        self.x, self.image = torch.addcmul(self.x, t, direction), torch.addcmul(image, t, along)
        self.slope = torch.addcmul(self.slope, t, bent)
        self.sub = sub._replace(age=sub.age + 1, sigma=choose(usable, sub.sigma, 100 * sub.sigma))
        self.best = self.best._replace(steps=self.best.steps + self.live)
        self._assess()


def exact(aim: float, dtype: torch.dtype) -> float:
    """The residual below which a point needs no further step."""
    return min(2 * aim, torch.finfo(dtype).eps ** 0.55)


def finished(
    algebra: Explicit,
    normal: NormalMatrix | None,
    expected: Expected,
    x: Tensor,
    y: Tensor,
    allowed: Tensor,
    aim: float,
    stiffness: Tensor,
    watch: Callable[[Point], None] | None,
) -> tuple[Point, bool]:
    """The best of an interior point and of a few full steps from it, and whether any was taken.

    Args:
        normal: Without it the point is only assessed.
        allowed: The most steps for each sample, or −1 for one that is not wanted.
    """
    run = _Local(algebra, expected, x, y, allowed, aim, stiffness)
    if normal is None:
        return run.best, False
    run.normal = normal
    return followed(run, _FULL_STEPS, x, watch), run.has_moved


def solve(
    algebra: Explicit,
    normal: NormalMatrix,
    expected: Expected,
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
    run = _Proximal(algebra, expected, entered(algebra, normal, x), y, wanted, aim, stiffness)
    run.normal = normal
    point = followed(run, most_steps, x, watch)
    falling = point.verdict == int(Status.UNBOUNDED)
    if not anywhere(falling):
        return point
    # A falling ray means nothing if no point is feasible, and the drift along it can hide that.
    bare, x, y = algebra.without_cost(), torch.zeros_like(x), torch.zeros_like(y)
    # Zero may lie in every domain, and then only the cost has told a length.
    length = expected.natural.length
    run = _Proximal(
        bare, expected._replace(q=x, natural=Sizes(length, length)), x, y, falling, aim, torch.ones_like(stiffness)
    )
    run.normal = normal.on(bare)
    feasible = followed(run, most_steps, x, None)
    unproven = falling & ~(feasible.residual <= 100 * aim)
    verdict = torch.where(unproven, feasible.verdict, point.verdict)
    return point._replace(verdict=verdict, residual=point.residual.masked_fill(falling, 1))
