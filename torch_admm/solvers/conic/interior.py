"""A primal-dual interior-point method on the homogeneous embedding of Goulart and Chen (2024).

The embedding's τ is kept at 1, by rescaling the point after each step. A step is sought as a multiple dτ of the point
plus the rest, so that every right side shrinks with the residuals and nothing large has to cancel.
"""

import numpy as np
from numpy import ndarray

from torch_admm.engine.solution import Status
from torch_admm.solvers.conic import kernel
from torch_admm.solvers.conic.system import System, groups_of

_TO_BOUNDARY = 0.99
# A certificate must rule out every solution up to this many times the size of the data that it involves.
_MARGIN = 1e10
# A sample is given up after this many iterations that neither lower its error nor bring a certificate nearer.
_PATIENCE = 12
_REFINEMENTS = 3
_ACCURACY = 1e-4


class Path:
    """The iterates of some samples.

    Attributes:
        best, best_s, least: The iterate of least error, and that error.
        verdict: `INFEASIBLE` or `UNBOUNDED` for a sample that has a certificate, and otherwise 0.
        stuck: Whether more iterations are of no use.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.point, self.s, self.best, self.best_s = (system.vector() for _ in range(4))
        self._right, self._scaling, self._d, self._ds, self._c, self._flipped = (system.vector() for _ in range(6))
        self.kappa, self.least, self._nearest = system.scalar(1.0), system.scalar(np.inf), system.scalar(np.inf)
        self.verdict, self.iterations, self._idle = (np.zeros(self.kappa.shape, np.int64) for _ in range(3))
        self.stuck, self._last_step = self.verdict > 0, system.scalar(1.0)
        self._start()

    def _start(self) -> None:
        """Least-squares solutions of the primal and of the dual equations, moved into the cones. One iteration."""
        system, (n, m) = self.system, (self.system.n, self.system.m)
        groups, linear, one = system.everyone, system.data.linear, system.one
        system.regularise(1.0)
        system.factor(groups)
        system.regularise(0.0)
        self.iterations += 1
        self._right[:, n:] = linear[:, n:]
        system.factors.solve(groups, self._right, self._d)
        system.combine(groups, self._right, one, self._right, -one, linear)
        system.factors.solve(groups, self._right, self.point)
        self.point[:, :n], self.point[:, n + m :] = self._d[:, :n], 0
        first = n + system.structure.kinds.zero
        self.s[:, first : n + m] = -self._d[:, first : n + m]
        centre = self._ds
        centre[:] = system.structure.centre[:, None]
        for v in (self.s, self.point):
            rate = self._rate(groups, centre, centre, v, v, system.scalar(1e-2))
            system.combine(groups, v, one, v, 1.5 * rate, centre)
        product = abs(system.dot(groups, self.s, self.point)) / 2
        shifts = [product / np.maximum(system.dot(groups, centre, v), 1e-300) for v in (self.point, self.s)]
        for v, shift in zip((self.s, self.point), shifts, strict=True):
            system.combine(groups, v, one, v, shift, centre)
        if system.structure.degree:
            self.kappa = system.dot(groups, self.s, self.point) / system.structure.degree

    def _rate(self, groups: ndarray, s: ndarray, z: ndarray, ds: ndarray, dz: ndarray, rate: ndarray) -> ndarray:
        for cone, kept in self.system.cones:
            cone.limit(groups, kept, s, z, ds, dz, rate)
        return rate

    def follow(self, wanted: ndarray, goal: float, max_iter: int) -> None:
        """Iterate on the `wanted` samples until each is within `goal`, has a verdict or is stuck."""
        system, live = self.system, wanted & ~self.stuck
        while len(groups := groups_of(live)):
            error, length, force = system.assess(groups, self.point, self.s)
            ratio = length / force
            if (uneven := live & ((ratio > 32) | (ratio < 1 / 32))).any():
                factor = np.where(uneven & (ratio > 0) & (ratio < np.inf), np.exp2(np.log2(ratio).round()), 1.0)
                system.rescale_cost(factor, self.point, self.best)
                self.kappa = self.kappa * factor
                error, length, force = system.assess(groups, self.point, self.s)
            self._record(live, error)
            self.stuck |= live & ((self.iterations >= max_iter) | (self._idle > _PATIENCE) | ~(error < np.inf))
            live = live & ~self.stuck & (error > goal)
            if live.any():
                self._step(live, _ACCURACY * np.minimum(error, 1) * length)
                self.iterations += live

    def _record(self, live: ndarray, error: ndarray) -> None:
        system, found, data = self.system, self.system.measures, self.system.data
        better = live & (error < self.least)
        system.copy(better, self.best, self.point)
        system.copy(better, self.best_s, self.s)
        # Farkas's lemma: z in the dual cone with Aᵀz = 0 and bᵀz < 0 leaves no feasible x.
        depth = np.maximum(-found.bz - found.bz_terms / _MARGIN, 0)
        infeasible = found.Atz_sum * found.bz_terms / (found.z_size * depth)
        # Along a ray with Px = 0 and −Ax in the cone, a falling cost falls for ever.
        flat = np.maximum(found.Px_size / (data.curvature + 1e-300), found.ray_size)
        unbounded = flat * data.slope / np.maximum(-found.qx, 0)
        doubt = np.fmin(infeasible, unbounded)
        if (proven := live & (doubt < 1 / _MARGIN)).any():
            self.verdict[proven] = np.where(infeasible < 1 / _MARGIN, Status.INFEASIBLE, Status.UNBOUNDED)[proven]
            self.stuck |= proven
        gaining = (error < 0.9 * self.least) | (doubt < 0.9 * self._nearest)
        self._idle = np.where(gaining, 0, self._idle + live)
        self.least, self._nearest = np.where(better, error, self.least), np.fmin(self._nearest, doubt)

    def _step(self, live: ndarray, accuracy: ndarray) -> None:
        """Mehrotra's predictor and corrector."""
        system, groups, point, s, kappa = self.system, groups_of(live), self.point, self.s, self.kappa
        residual, one, gap = system.residual, system.one, system.measures.sz + kappa
        for cone, kept in system.cones:
            cone.scale(groups, kept, s, point, system.values)
        system.factor(groups)
        kernel.combine(groups, 0, system.n, (self._flipped, one, residual, system.zero, residual))
        kernel.combine(groups, system.n, system.n + system.m, (self._flipped, -one, residual, system.zero, residual))
        system.combine(groups, self._right, -one, residual, 2 * one, s)
        system.solve(live, self._right, self._scaling, accuracy, _REFINEMENTS)
        stiffness = gap - system.dot(groups, self._flipped, self._scaling)

        def direction(shrink: ndarray, c: ndarray, c_kappa: ndarray) -> tuple[ndarray, ndarray, ndarray]:
            system.combine(groups, self._right, -shrink, residual, one, c)
            system.solve(live, self._right, self._d, accuracy, _REFINEMENTS)
            push = system.dot(groups, self._flipped, self._d) - system.dot(groups, point, c) + shrink * gap - c_kappa
            d_tau = push / stiffness
            system.combine(groups, self._d, one, self._d, d_tau, self._scaling)
            system.multiply(groups, system.structure.blocks, self._d, self._ds)
            kernel.complete(groups, system.n + system.m, (self._d, self._ds, point, s, c, d_tau))
            d_kappa = -c_kappa - kappa * d_tau
            rate = np.maximum(np.maximum(-d_tau, -d_kappa / kappa), _TO_BOUNDARY)
            return d_tau, d_kappa, 1 / self._rate(groups, s, point, self._ds, self._d, rate)

        d_tau, d_kappa, step = direction(one, s, kappa)
        step = np.minimum(step, 1)
        centring = (1 - step) ** 3
        # After a short step the second-order term is a poor guide, and the point needs centring.
        weight = np.where(self._last_step < 0.1, step, 1.0)
        target = centring * gap / (system.structure.degree + 1)
        for cone, kept in system.cones:
            cone.correct(groups, kept, s, point, self._ds, self._d, target, weight, self._c)
        d_tau, d_kappa, step = direction(1 - centring, self._c, kappa + weight * d_tau * d_kappa - target)
        step = np.where(live, _TO_BOUNDARY * step, 0.0)
        tau = np.where(live, 1 + step * d_tau, 1.0)
        for v, dv in ((point, self._d), (s, self._ds)):
            kernel.combine(groups, 0, system.n + system.m, (v, 1 / tau, v, step / tau, dv))
        self.kappa = np.where(live, (kappa + step * d_kappa) / tau, kappa)
        self._last_step = np.where(live, step, self._last_step)
        self.stuck |= live & ~((step > 1e-8) & (tau > 0))
