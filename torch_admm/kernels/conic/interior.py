"""A primal-dual interior-point method on the homogeneous embedding of Goulart and Chen (2024).

The embedding's τ is kept at 1, by rescaling the point after each step. A step is sought as a multiple dτ of the point
plus the rest, so that every right side shrinks with the residuals and nothing large has to cancel.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic import interior_kernel as kernel
from torch_admm.kernels.conic.kernel import MARGIN
from torch_admm.kernels.conic.system import System, groups_of

_REFINEMENTS = 4
# Equalities that disagree by less than this share do no harm.
_AGREED = 1e-13


class Path:
    """The iterates of some samples.

    Attributes:
        best, best_s, least: The iterate of least error, and that error.
        infeasible: Whether the last z is, in norm, a certificate that no point is feasible.
        discord: By what share redundant equalities were moved to agree, which is at most `leeway`.
    """

    watch: Callable[["Path"], None] | None = None

    def __init__(self, system: System, leeway: float = 0.0) -> None:
        self.system, self._leeway, (self.discord,) = system, leeway, system.scalars(0)
        self.best, self.best_s = system.vectors(2)
        self.point, self.s, self._for_tau, self._response, self._right, self._d, self._ds, self._c = system.vectors(8)
        self._state = system.scalars(0, 0, 1, 0, np.inf, np.inf, 1, 0, 1)
        self._live, self._stuck, self.iterations, _, self.least, _, self._step, self._accuracy, self.kappa = self._state
        self._shrink, self._c_kappa, self._d_tau, self._d_kappa, self._rate, self._target, self._weight = (
            system.scalars(*[0] * 7)
        )
        self.infeasible = self._live > 0
        self._start()

    def _start(self) -> None:
        """Least-squares solutions of the primal and of the dual equations, moved into the cones. One iteration."""
        system, (n, m), point, s = self.system, (self.system.n, self.system.m), self.point, self.s
        groups, linear, one, centre = system.everyone, system.data.linear, system.one, self._ds
        system.regularise(1.0)
        system.factor(groups)
        system.regularise(0.0)
        self._right[:, n:], self._for_tau[:, :n] = linear[:, n:], -linear[:, :n]
        system.factors.solve(groups, self._right, self._d)
        system.factors.solve(groups, self._for_tau, point)
        first = n + system.structure.layout.cones.zero
        point[:, :n], point[:, n + m :], s[:, first : n + m] = self._d[:, :n], 0, -self._d[:, first : n + m]
        centre[:] = system.structure.centre
        for v in (s, point):
            self._rate[:] = 1e-2
            self._limit(groups, centre, centre, v, v)
            system.combine(groups, v, one, v, 1.5 * self._rate, centre)
        if degree := system.structure.degree:
            product = abs(system.dot(groups, s, point)) / 2
            for v, shift in [(v, product / system.dot(groups, centre, other)) for v, other in ((s, point), (point, s))]:
                system.combine(groups, v, one, v, shift, centre)
            self.kappa[:] = system.dot(groups, s, point) / degree

    def _limit(self, groups: ndarray, s: ndarray, z: ndarray, ds: ndarray, dz: ndarray) -> None:
        for cone, kept in self.system.cones:
            cone.limit(groups, kept, s, z, ds, dz, self._rate)

    def follow(self, wanted: ndarray, goal: float, max_iter: int) -> None:
        """Iterate on the `wanted` samples until each is within `goal`, or more iterations are of no use to it."""
        system, n, m = self.system, self.system.n, self.system.m
        (entries, linear, units, sizes), found = system.data, system.measures
        self._live[:] = wanted = wanted & (self._stuck == 0)
        rescaled = system.values, entries, linear, system.residual, units, self.point, self.best
        scalars = self._live, found.length, sizes.cost, found.force, *sizes[3:], found.complementarity, self.kappa
        groups, points = groups_of(wanted), (self.point, self.s, self.best, self.best_s)
        while len(groups):
            system.assess(groups, self.point, self.s)
            kernel.rebalance(groups, n, m, len(system.structure.layout.P[0]), rescaled, scalars)
            groups = groups[: kernel.record(groups, n + m, goal, max_iter, points, system.measured, self._state)]
            if self.watch is not None:
                self.watch(self)
            if len(groups):
                self._iterate(groups)
        self.infeasible |= wanted & (found.infeasible <= 1 / MARGIN)

    def _iterate(self, groups: ndarray) -> None:
        """Mehrotra's predictor and corrector."""
        system, point, s, size = self.system, self.point, self.s, self.system.n + self.system.m
        aims, moves = (self._shrink, self._c_kappa), (self._rate, self._d_tau, self._d_kappa)
        for cone, kept in system.cones:
            cone.scale(groups, kept, s, point, system.values)
        system.factor(groups)
        if self._leeway and system.structure.layout.cones.zero > 1:
            self._reconcile(groups)
        kernel.begin(groups, size, (system.residual, s, self.kappa, self._for_tau, self._right, *aims))
        system.factors.solve(groups, self._for_tau, self._response)
        self._direction(groups, s, refine=False)
        known = system.measures.complementarity, self.kappa, self._step
        kernel.aim(groups, system.structure.degree, (*known, *moves, self._target, self._weight, *aims))
        for cone, kept in system.cones:
            cone.correct(groups, kept, s, point, self._ds, self._d, self._target, self._weight, self._c)
        kernel.redirect(groups, size, (system.residual, self._c, self._shrink, self._right))
        self._direction(groups, self._c, refine=True)
        state = self._live, self.iterations, self._step, self.kappa
        kernel.advance(groups, size, (point, s, self._d, self._ds), (*state, *moves))

    def _reconcile(self, groups: ndarray) -> None:
        """Takes out of b what no x can meet, if that is only rounding, as in two marginals that each sum to one.

        The iterates would drift along it for ever. The regulariser times the inverse keeps it, and damps the rest.
        """
        system, leeway, self._leeway = self.system, self._leeway, 0.0
        rows, (right, out) = slice(system.n, system.n + system.structure.layout.cones.zero), system.vectors(2)
        b = system.data.linear[:, rows]

        def filtered(part: ndarray) -> ndarray:
            right[:, rows] = part
            system.factors.solve(groups, right, out)
            return -system.regulariser * out[:, rows]

        excess, size = filtered(filtered(b)), abs(b).max(1)
        if not ((amount := abs(excess).max(1)) > _AGREED * size).any():
            return
        # Rows that are only ill-conditioned are damped further.
        redundant = abs(filtered(excess) - excess).max(1) < 1e-3 * amount
        moved = redundant & (amount > _AGREED * size) & (amount <= leeway * size)
        excess, self.discord[:] = np.where(moved[:, None], excess, 0), np.where(moved, amount / size, 0)
        b -= excess
        system.residual[:, rows] += excess

    def _direction(self, groups: ndarray, c: ndarray, refine: bool) -> None:
        """The step for the present right side, and how far it may go."""
        system, n, m, point, d = self.system, self.system.n, self.system.m, self.point, self._d
        system.factors.solve(groups, self._right, d)
        vectors = system.residual, point, c, self._for_tau, self._response, self._right, d
        scalars = system.measures.complementarity, self.kappa, self._shrink, self._c_kappa, self._d_tau
        kernel.couple(groups, n, m, vectors, scalars)
        if refine:
            system.refine(groups, system.multiply, system.factors.solve, self._right, d, self._accuracy, _REFINEMENTS)
        scalars = self.kappa, self._c_kappa, self._d_tau, self._d_kappa, self._rate
        kernel.complete(groups, n, m, system.structure.matrix, (system.values, point, self.s, c, d, self._ds), scalars)
        self._limit(groups, self.s, point, self._ds, d)
