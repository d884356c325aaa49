"""Newton's method on the optimality conditions, and their derivative.

With v = s − z, the pair s = Π(v) and z = s − v lies in the cones and is complementary, whatever v is. What remains is
Px + Aᵀz + q = 0 and Ax + s = b, in the unknowns (x, v). Its linearisation is the KKT system with H = J(I − J)⁻¹ for the
projection's Jacobian J. That H has eigenvalues 0 and ∞, so a softened one is factored, and refinement undoes that.
"""

import numpy as np
from numpy import ndarray

from torch_admm.solvers.conic import kernel
from torch_admm.solvers.conic.system import System, groups_of

_ROUNDS, _MISSES, _REFINEMENTS = 8, 2, 12
# Rounding leaves about this error.
_EXACT = 1e-13


class Newton:
    """A vector of `unknowns` holds (x, v)."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.unknowns, self.point, self.s, self._right, self._step, self._ds, self._work = (
            system.vector() for _ in range(7)
        )

    def _over_rows(self, groups: ndarray, out: ndarray, a: ndarray, x: ndarray, b: ndarray, y: ndarray) -> None:
        kernel.combine(groups, self.system.n, self.system.n + self.system.m, (out, a, x, b, y))

    def _separate(self, groups: ndarray, unknowns: ndarray, s: ndarray, point: ndarray) -> None:
        """(x, s − v) from (x, v), and back."""
        system = self.system
        kernel.combine(groups, 0, system.n, (point, system.one, unknowns, system.zero, unknowns))
        self._over_rows(groups, point, system.one, s, system.minus_one, unknowns)

    def _project(self, groups: ndarray) -> None:
        for cone, kept in self.system.cones:
            cone.project(groups, kept, self.unknowns, self.s)
        self._separate(groups, self.unknowns, self.s, self.point)

    def _factor(self, groups: ndarray) -> None:
        for cone, kept in self.system.cones:
            cone.linearise(groups, kept, self.system.values)
        self.system.factor(groups)

    def _move(self, groups: ndarray, step: ndarray) -> ndarray:
        """(dx, dz) from (dx, dv). It leaves ds in `_ds`."""
        for cone, kept in self.system.cones:
            cone.differentiate(groups, kept, step, self._ds)
        self._separate(groups, step, self._ds, self._work)
        return self._work

    def _apply(self, groups: ndarray, step: ndarray, out: ndarray) -> None:
        system = self.system
        system.multiply(groups, system.structure.data, self._move(groups, step), out)
        self._over_rows(groups, out, system.one, out, system.one, self._ds)

    def _invert(self, groups: ndarray, right: ndarray, out: ndarray) -> None:
        system = self.system
        system.factors.solve(groups, right, out)
        system.multiply(groups, system.structure.left, out, self._work)
        self._over_rows(groups, self._work, system.one, right, system.minus_one, self._work)
        self._over_rows(groups, out, system.one, self._work, system.minus_one, out)

    def _solve(self, live: ndarray, right: ndarray, goal: ndarray, steps: int) -> ndarray:
        return self.system.refine(live, self._apply, self._invert, right, self._step, goal, steps)

    def polish(self, wanted: ndarray, point: ndarray, s: ndarray, error: ndarray, enough: float) -> ndarray:
        """Replace a point and its error where Newton's method lowers that, or gets it to `enough`. Tells where."""
        system, live, done = self.system, wanted, np.zeros_like(wanted)
        self._separate(groups_of(live), point, s, self.unknowns)
        least, misses = system.scalar(np.inf), np.zeros(wanted.shape, np.int64)
        for remaining in range(_ROUNDS, -1, -1):
            self._project(groups := groups_of(live))
            found, length, _ = system.assess(groups, self.point, self.s)
            better = live & (found < np.where(done, error, np.maximum(error, enough)))
            system.copy(better, point, self.point)
            system.copy(better, s, self.s)
            error[better], done = found[better], done | better
            missed = ~(found < least / 2)
            misses, least = misses + missed, np.fmin(least, found)
            live = live & (found > _EXACT) & (misses < _MISSES) & ~(missed & (least < enough))
            if not (remaining and len(groups := groups_of(live))):
                break
            self._factor(groups)
            self._solve(live, system.residual, np.maximum(1e-6 * found, _EXACT / 100) * length, 4)
            system.combine(groups, self.unknowns, system.one, self.unknowns, -1.0 * live, self._step)
        return done

    def linearise(self, point: ndarray, s: ndarray) -> None:
        """Prepare `respond` at this point."""
        groups = self.system.everyone
        self._separate(groups, point, s, self.unknowns)
        self._project(groups)
        self._factor(groups)

    def respond(self, live: ndarray, right: ndarray) -> tuple[ndarray, ndarray]:
        """The (dx, dz) for which the two conditions change by `right`, and its relative residual.

        Where the solution is not unique the system is singular, and the part of `right` outside its range is dropped.
        """
        system, groups = self.system, self.system.everyone
        size = np.sqrt(system.dot(groups, right, right))
        result, error = system.vector(), system.scalar(0.0)
        for _ in range(3):
            rest = self._solve(live, right, 1e-11 * size, _REFINEMENTS)
            error = np.where(live, np.sqrt(system.dot(groups, rest, rest)) / (size + 1e-300), error)
            system.copy(live, result, self._move(groups_of(live), self._step))
            if not (live := live & (error > 1e-9)).any():
                break
            system.combine(groups, right, system.one, right, -1.0 * live, rest)
        return result, error
