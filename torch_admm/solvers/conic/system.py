"""Some samples of an equilibrated cone program, in lanes, with their residuals and their KKT system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_admm._core import lanes
from torch_admm.solvers.conic import kernel
from torch_admm.solvers.conic.structure import Structure

REGULARISER = 1e-8
# The gap is relative to the objective's terms, or to this share of a length times a force if they cancel or vanish.
_SHARE = 1e-4
# A direction that the preconditioned matrix shrinks by this much counts as null.
_NULL = 1e-6

Map = Callable[[ndarray, ndarray, ndarray], None]


class Data(NamedTuple):
    """Packed, in equilibrated units.

    Attributes:
        entries: P's and A's.
        linear: q, b, and zeros for the extra unknowns.
        units: What x and z must be multiplied by to be in the user's units.
        cost: The objective's unit. Like the rest below it is one scalar for each sample.
        least_length: The size at which x counts as zero.
        slope, curvature: The largest entries of q and of P.
    """

    entries: ndarray
    linear: ndarray
    units: ndarray
    cost: ndarray
    least_length: ndarray
    slope: ndarray
    curvature: ndarray


class Measures(NamedTuple):
    """Of a point, for each sample. `primal` is relative already, and the sizes are largest entries."""

    x_size: ndarray
    z_size: ndarray
    primal: ndarray
    dual: ndarray
    Px_size: ndarray
    Atz_sum: ndarray
    ray_size: ndarray
    xPx: ndarray
    qx: ndarray
    bz: ndarray
    bz_terms: ndarray
    sz: ndarray
    residual_gap: ndarray


def groups_of(mask: ndarray) -> ndarray:
    """The groups in which some sample is set."""
    return mask.view(np.uint32).ravel().nonzero()[0]


class System:
    """A vector holds x, then z or s, then the extra unknowns. Methods leave alone the groups that are not listed."""

    def __init__(self, structure: Structure, data: Data, batch: int) -> None:
        self.structure, self.data, self.count = structure, data, len(data.linear)
        self.n, self.m = structure.n, structure.m
        self.everyone, self.one, self.zero = np.arange(self.count), self.scalar(1.0), self.scalar(0.0)
        self.minus_one = -self.one
        self.values = lanes.zeros(self.count, structure.pattern.entries)
        self.values[:, : structure.data_entries] = data.entries
        self.regularise(0.0)
        self.factors = structure.pattern.storage(batch, structure.signs)
        self.cones = [(cone, cone.workspace(self.count)) for cone in structure.cones]
        self.residual, self._left, self._right, self._rest = (self.vector() for _ in range(4))
        self._table = lanes.zeros(self.count, len(Measures._fields))
        self.measures = Measures(*self._table.transpose(1, 0, 2))
        self._history: list[tuple[ndarray, ndarray]] = []

    def vector(self) -> ndarray:
        return lanes.zeros(self.count, self.structure.size)

    def scalar(self, value: float) -> ndarray:
        return np.full((self.count, lanes.LANES), value)

    def regularise(self, more: float) -> None:
        """Set the regulariser, with `more` on all unknowns but x."""
        structure = self.structure
        sizes = np.where(np.arange(structure.size) < self.n, REGULARISER, REGULARISER + more)
        sizes[self.n + self.m :] = more
        self.values[:, structure.first_regulariser :] = (sizes * structure.signs).repeat(lanes.LANES).reshape(-1, 4)

    def rescale_cost(self, factor: ndarray, *points: ndarray) -> None:
        """Multiply the objective, and the z of each point, by `factor`."""
        data, n, inside = self.data, self.n, len(self.structure.P[0])
        for v, start, stop in ((self.values, 0, inside), (data.entries, 0, inside), (data.linear, 0, n)):
            kernel.combine(self.everyone, start, stop, (v, factor, v, self.zero, v))
        for v, scale in ((data.units, 1 / factor), *((point, factor) for point in points)):
            kernel.combine(self.everyone, n, n + self.m, (v, scale, v, self.zero, v))
        data.cost[:], data.slope[:], data.curvature[:] = (
            data.cost / factor,
            data.slope * factor,
            data.curvature * factor,
        )

    def combine(self, groups: ndarray, out: ndarray, a: ndarray, x: ndarray, b: ndarray, y: ndarray) -> None:
        """out = a·x + b·y."""
        kernel.combine(groups, 0, self.structure.size, (out, a, x, b, y))

    def copy(self, chosen: ndarray, out: ndarray, x: ndarray) -> None:
        """out = x, for the `chosen` samples."""
        weight = chosen.astype(np.float64)
        self.combine(groups_of(chosen), out, weight, x, 1 - weight, out)

    def dot(self, groups: ndarray, a: ndarray, b: ndarray) -> ndarray:
        out = np.zeros((self.count, lanes.LANES))
        kernel.dot(groups, self.n + self.m, (a, b, out))
        return out

    def multiply(self, groups: ndarray, part: tuple[ndarray, ...], v: ndarray, out: ndarray) -> None:
        kernel.multiply(groups, part, (self.values, v, out))

    def assess(self, groups: ndarray, point: ndarray, s: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Update `residual` and `measures`. Returns the relative error, and the sizes of x and of the gradient."""
        data, found = self.data, self.measures
        self.multiply(groups, self.structure.left, point, self._left)
        self.multiply(groups, self.structure.right, point, self._right)
        vectors = point, s, data.linear, self._left, self._right, self.residual, data.least_length, self._table
        kernel.measure(groups, self.n, self.m, vectors)
        length = np.maximum(found.x_size, data.least_length)
        force = np.maximum(np.maximum(found.Px_size, found.z_size), data.slope + _SHARE * data.curvature * length)
        gap = (abs(found.sz) + abs(found.residual_gap)) / (found.xPx + abs(found.qx) + _SHARE * length * force)
        return np.maximum(np.maximum(found.primal, found.dual / force), gap), length, force

    def factor(self, groups: ndarray) -> None:
        self.factors.factor(groups, self.values, 1e-14, 1e-7)

    def solve(self, live: ndarray, right: ndarray, out: ndarray, goal: ndarray, steps: int) -> ndarray:
        """Solve the KKT system without its regulariser, until the residual's norm is `goal`."""
        whole = self.structure.whole
        return self.refine(
            live,
            lambda groups, v, out: self.multiply(groups, whole, v, out),
            self.factors.solve,
            right,
            out,
            goal,
            steps,
        )

    def refine(
        self, live: ndarray, apply: Map, invert: Map, right: ndarray, out: ndarray, goal: ndarray, steps: int
    ) -> ndarray:
        """Solve apply(out) = right with an approximate inverse, and return the residual until the next call.

        Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983) recover the eigenvalues that are smaller
        than the regulariser, on which plain refinement stalls.
        """
        groups, rest, one = groups_of(live), self._rest, self.one
        invert(groups, right, out)
        apply(groups, out, rest)
        self.combine(groups, rest, one, right, self.minus_one, rest)
        for k in range(steps):
            square = self.dot(groups, rest, rest)
            live = live & (square > goal * goal)
            if not len(groups := groups_of(live)):
                break
            if k == len(self._history):
                self._history.append((self.vector(), self.vector()))
            direction, image = self._history[k]
            invert(groups, rest, direction)
            apply(groups, direction, image)
            for earlier, earlier_image in self._history[:k]:
                overlap = -self.dot(groups, image, earlier_image)
                self.combine(groups, image, one, image, overlap, earlier_image)
                self.combine(groups, direction, one, direction, overlap, earlier)
            norm = np.sqrt(self.dot(groups, image, image))
            live = live & (norm * norm > _NULL**2 * square)
            scale = np.where(live, 1 / norm, 0.0)
            self.combine(groups, image, scale, image, self.zero, image)
            self.combine(groups, direction, scale, direction, self.zero, direction)
            step = self.dot(groups, image, rest)
            self.combine(groups, out, one, out, step, direction)
            self.combine(groups, rest, one, rest, -step, image)
            live = live & (step * step > 0.02 * square)
        return rest
