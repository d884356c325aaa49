"""Some samples of an equilibrated cone program, in lanes, with their residuals and their KKT system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm.kernels import lanes
from torch_admm.kernels.conic import kernel
from torch_admm.kernels.conic.equilibration import Data
from torch_admm.kernels.conic.structure import Structure

# The usual regulariser, and one for systems that are conditioned worse than that. It leaves the factors less stable.
USUAL, FINE = 1e-8, 1e-12
# A pivot that rounding has left below the first of these is raised to the second.
_PIVOTS = 1e-14, 1e-7
# A direction that the preconditioned matrix shrinks by this much counts as null.
_NULL = 1e-6

Map = Callable[[ndarray, ndarray, ndarray], None]


class Measures(NamedTuple):
    """Of a point, for each sample.

    Attributes:
        error: The largest of the relative primal residual, dual residual and gap.
        length, force: The sizes of x and of the cost's gradient.
        complementarity: sᵀz.
        infeasible, unbounded: The relative errors of z and of x as certificates.
    """

    error: ndarray
    length: ndarray
    force: ndarray
    complementarity: ndarray
    infeasible: ndarray
    unbounded: ndarray


def groups_of(mask: ndarray) -> ndarray:
    """The groups in which some sample is set."""
    return np.logical_or.reduce(mask, 1).nonzero()[0]


class System:
    """A vector holds x, then z or s, then the extra unknowns. Methods leave alone the groups that are not listed."""

    def __init__(self, structure: Structure, data: Data, batch: int, regulariser: float) -> None:
        self.regulariser = regulariser
        self.structure, self.data, self.count = structure, data, len(data.linear)
        self.n, self.m, self.everyone = structure.n, structure.m, np.arange(self.count)
        self.one, self.minus_one, self.zero = self.scalars(1, -1, 0)
        self.values = lanes.zeros(self.count, structure.pattern.entries)
        self.values[:, : structure.data_entries] = data.entries
        self.regularise(0.0)
        self.factors = structure.pattern.storage(batch, structure.signs)
        self.cones = [(cone, lanes.zeros(self.count, cone.memory)) for cone in structure.cones]
        self.residual, self._rest = self.vectors(2)
        # Numba takes a plain tuple more quickly than a named one.
        self.measured, self._sizes = self.scalars(*[0] * len(Measures._fields)), tuple(data.sizes)
        self.measures = Measures(*self.measured)
        self._history: list[tuple[ndarray, ...]] = []

    def vectors(self, count: int) -> tuple[ndarray, ...]:
        size = self.structure.size
        return tuple(lanes.zeros(count * self.count, size).reshape(count, self.count, size, lanes.LANES))

    def scalars(self, *values: float) -> tuple[ndarray, ...]:
        return tuple(np.array(values, np.float64).repeat(self.count * lanes.LANES).reshape(-1, self.count, lanes.LANES))

    def regularise(self, more: float) -> None:
        """Set the regulariser, with `more` on all unknowns but x."""
        n, m, diagonal = self.n, self.m, self.values[:, self.structure.first_regulariser :]
        diagonal[:, :n], diagonal[:, n : n + m] = self.regulariser, -self.regulariser - more
        diagonal[:, n + m :] = more * self.structure.signs[n + m :, None]

    def combine(self, groups: ndarray, out: ndarray, a: ndarray, x: ndarray, b: ndarray, y: ndarray) -> None:
        """out = a·x + b·y."""
        kernel.combine(groups, 0, self.structure.size, (out, a, x, b, y))

    def copy(self, chosen: ndarray, *pairs: tuple[ndarray, ndarray]) -> None:
        """For the `chosen` samples, set the first of each pair to the second."""
        groups, weights = groups_of(chosen), (1.0 * chosen, 1.0 - chosen)
        for out, x in pairs:
            self.combine(groups, out, weights[0], x, weights[1], out)

    def dot(self, groups: ndarray, a: ndarray, b: ndarray) -> ndarray:
        out = np.zeros((self.count, lanes.LANES))
        kernel.dot(groups, self.structure.size, (a, b, out))
        return out

    def multiply(self, groups: ndarray, v: ndarray, out: ndarray) -> None:
        """The KKT matrix without its regulariser, times v."""
        kernel.multiply(groups, self.structure.matrix, (self.values, v, out))

    def assess(self, groups: ndarray, point: ndarray, s: ndarray) -> None:
        """Update `residual` and `measures`."""
        given = self.values, self.data.linear, point, s, self.residual
        kernel.assess(groups, self.n, self.m, self.structure.matrix, given, self._sizes, self.measured)

    def factor(self, groups: ndarray) -> None:
        self.factors.factor(groups, self.values, *_PIVOTS)

    def refine(
        self, groups: ndarray, apply: Map, invert: Map, right: ndarray, out: ndarray, goal: ndarray, steps: int
    ) -> ndarray:
        """Improve `out` until apply(out) is within `goal` of `right`. The residual is valid until the next call.

        Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), with `invert` as the preconditioner,
        recover the eigenvalues that are smaller than the regulariser, on which plain refinement stalls.
        """
        rest, one, live = self._rest, self.one, True
        apply(groups, out, rest)
        for k in range(steps * kernel.subtract(groups, self.structure.size, (right, rest, goal))):
            square = self.dot(groups, rest, rest)
            live = live & (square > goal * goal)
            if not len(groups := groups_of(live)):
                break
            if k == len(self._history):
                self._history.append(self.vectors(2))
            direction, image = self._history[k]
            invert(groups, rest, direction)
            apply(groups, direction, image)
            for earlier, earlier_image in self._history[:k]:
                overlap = -self.dot(groups, image, earlier_image)
                self.combine(groups, image, one, image, overlap, earlier_image)
                self.combine(groups, direction, one, direction, overlap, earlier)
            norm = self.dot(groups, image, image)
            live = live & (norm > _NULL**2 * square)
            scale = live / np.sqrt(norm)
            self.combine(groups, image, scale, image, self.zero, image)
            self.combine(groups, direction, scale, direction, self.zero, direction)
            step = self.dot(groups, image, rest)
            self.combine(groups, out, one, out, step, direction)
            self.combine(groups, rest, one, rest, -step, image)
            live = live & (step * step > 0.02 * square)
        return rest
