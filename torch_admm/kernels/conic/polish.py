"""Newton's method on the optimality conditions, and their derivative.

With v = s − z, the pair s = Π(v) and z = s − v lies in the cones and is complementary, whatever v is. What remains is
Px + Aᵀz + q = 0 and Ax + s = b, in the unknowns (x, v). Its linearisation is the KKT system with H = J(I − J)⁻¹ for the
projection's Jacobian J. That H has eigenvalues 0 and ∞, so a softened one is factored, and refinement undoes that.
"""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.equilibration import extremes
from torch_admm.kernels.conic.kernel import Batches, row_sum
from torch_admm.kernels.conic.system import System, groups_of
from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import group

_ROUNDS, _STEP_REFINEMENTS, _REFINEMENTS = 12, 4, 30
# Rounding leaves about this error.
_EXACT = 1e-13
# The residual above which a derivative's system may be singular, and the gain that shows that it is.
_SINGULAR, _BLOWN_UP = 1e-9, 1e5


@entry
def _exchange(groups: ndarray, n: int, m: int, batches: Batches) -> None:
    """(x, z) from (x, v), or (x, v) from (x, z)."""
    for g in groups:
        given, s, out = group(g, batches)
        for j in range(n):
            out[j] = given[j]
        for i in range(n, n + m):
            out[i] = s[i] - given[i]


@entry
def _conditions(groups: ndarray, n: int, m: int, matrix: Batches, batches: Batches) -> None:
    """(Px + Aᵀz, Ax + s)."""
    starts, middles, ends = matrix[:3]
    for g in groups:
        values, point, s, out = group(g, batches)
        for j in range(n):
            out[j] = row_sum(matrix, starts[j], ends[j], values, point)
        for i in range(n, n + m):
            out[i] = row_sum(matrix, starts[i], middles[i], values, point) + s[i]


@entry
def _recover(groups: ndarray, n: int, m: int, matrix: Batches, batches: Batches) -> None:
    """Turns a solution (dx, dz) of the KKT system into (dx, dv), with the ds that meets the rows."""
    starts, middles, _ = matrix[:3]
    for g in groups:
        values, right, d = group(g, batches)
        for i in range(n, n + m):
            d[i] = right[i] - row_sum(matrix, starts[i], middles[i], values, d) - d[i]


class Newton:
    """`unknowns` holds (x, v), and `point` (x, z)."""

    def __init__(self, system: System) -> None:
        self.system, self._shape = system, (system.n, system.m)
        self.unknowns, self.point, self.s, self._step, self._ds, self._move = system.vectors(6)

    def _project(self, groups: ndarray) -> None:
        for cone, kept in self.system.cones:
            cone.project(groups, kept, self.unknowns, self.s)
        _exchange(groups, *self._shape, (self.unknowns, self.s, self.point))

    def _factor(self, groups: ndarray) -> None:
        for cone, kept in self.system.cones:
            cone.linearise(groups, kept, self.system.values)
        self.system.factor(groups)

    def _differentiate(self, groups: ndarray, step: ndarray) -> None:
        """Writes (dx, dz) to `_move` and ds to `_ds`, for a step (dx, dv)."""
        for cone, kept in self.system.cones:
            cone.differentiate(groups, kept, step, self._ds)
        _exchange(groups, *self._shape, (step, self._ds, self._move))

    def _apply(self, groups: ndarray, step: ndarray, out: ndarray) -> None:
        self._differentiate(groups, step)
        _conditions(groups, *self._shape, self.system.structure.matrix, (self.system.values, self._move, self._ds, out))
        # The extra unknowns have no equation here.
        out[:, sum(self._shape) :] = 0

    def _invert(self, groups: ndarray, right: ndarray, out: ndarray) -> None:
        self.system.factors.solve(groups, right, out)
        _recover(groups, *self._shape, self.system.structure.matrix, (self.system.values, right, out))

    def _solve(self, live: ndarray, right: ndarray, goal: ndarray, steps: int) -> ndarray:
        groups, goal = groups_of(live), np.where(live, goal, np.inf)
        self._invert(groups, right, self._step)
        return self.system.refine(groups, self._apply, self._invert, right, self._step, goal, steps)

    def polish(
        self, live: ndarray, point: ndarray, s: ndarray, error: ndarray, enough: float, patience: int
    ) -> ndarray:
        """Replace a point and its error where Newton's method lowers that, or gets it to `enough`. Tells where.

        A sample is given up after `patience` steps that fail to halve its least error.
        """
        system, groups, done = self.system, groups_of(live), np.zeros_like(live)
        (least, misses), found, bar = system.scalars(np.inf, 0), system.measures.error, np.maximum(error, enough)
        _exchange(groups, *self._shape, (point, s, self.unknowns))
        for remaining in range(_ROUNDS, -1, -1):
            self._project(groups)
            system.assess(groups, self.point, self.s)
            if (better := live & (found < bar)).any():
                system.copy(better, (point, self.point), (s, self.s))
                error[better] = bar[better] = found[better]
                done |= better
            missed = ~(found < least / 2)
            misses, least = misses + missed, np.fmin(least, found)
            live = live & (found > _EXACT) & (misses < patience) & ~(missed & (least < enough))
            if not (remaining and len(groups := groups_of(live))):
                break
            self._factor(groups)
            goal = np.maximum(1e-6 * found, _EXACT / 100) * system.measures.length
            self._solve(live, system.residual, goal, _STEP_REFINEMENTS)
            system.combine(groups, self.unknowns, system.one, self.unknowns, -1.0 * live, self._step)
        return done

    def linearise(self, point: ndarray, s: ndarray) -> None:
        """Prepare `respond` at this point."""
        groups = self.system.everyone
        _exchange(groups, *self._shape, (point, s, self.unknowns))
        # Rounding must not decide: a constraint that touches its bound with no multiplier counts as free.
        self._ds[:], size = self.system.structure.centre, extremes(point, 0, sum(self._shape))[0]
        self.system.combine(groups, self.unknowns, self.system.one, self.unknowns, 10 * _EXACT * size, self._ds)
        self._ds[:] = 0
        self._project(groups)
        self._factor(groups)

    def respond(self, live: ndarray, right: ndarray) -> tuple[ndarray, ndarray]:
        """The (dx, dz) for which the two conditions change by `right`, and its relative residual.

        That stands in for `Linearised.error`. Where the solution is not unique the system is singular, and the part of
        `right` outside its range is dropped. It still counts as missed, since faint curvature looks the same.
        """
        system, groups = self.system, self.system.everyone
        size, (result,) = np.sqrt(system.dot(groups, right, right)) + 1e-300, system.vectors(1)

        def attempt(chosen: ndarray) -> tuple[ndarray, ndarray]:
            rest = self._solve(chosen, right, 1e-11 * size, _REFINEMENTS)
            self._differentiate(groups_of(chosen), self._step)
            system.copy(chosen, (result, self._move))
            return rest, np.where(chosen, np.sqrt(system.dot(groups, rest, rest)) / size, 0)

        rest, error = attempt(live)
        if not (doubtful := error > _SINGULAR).any():
            return result, error
        # What is left is outside the range if the system's inverse blows it up.
        self._invert(groups, rest, self._step)
        singular = doubtful & (np.sqrt(system.dot(groups, self._step, self._step)) > _BLOWN_UP * error * size)
        # Each pass leaves rounding of the last one's solution, whose part in the null space starts large.
        for _ in range(2 if singular.any() else 0):
            # What the softening has left on inactive rows is no part of the null space.
            self._differentiate(groups, rest)
            system.combine(groups, rest, system.one, rest, system.minus_one, self._ds)
            system.combine(groups, right, system.one, right, system.minus_one, rest)
            rest = attempt(singular)[0]
        return result, error
