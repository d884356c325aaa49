"""Takes some samples along the interior-point path, and polishes them as soon as that may work."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from torch_admm.kernels import lanes
from torch_admm.kernels.conic import interior
from torch_admm.kernels.conic.certificates import separates
from torch_admm.kernels.conic.polish import polish
from torch_admm.kernels.conic.structure import Structure
from torch_admm.kernels.conic.system import FINE, USUAL, System

# The errors at which the polish is tried, and how many of its steps may miss.
_STAGES = ((1e-5, 2), (1e-8, 2), (1e-11, 4))
# With equalities alone, one Newton step from anywhere solves the program.
_EQUALITY_STAGES = ((np.inf, 2), *_STAGES[1:])
# An error that is as good as exact.
_ENOUGH = 1e-11
# x can be much further off than the gap of an interior point says, so such a point's error counts this many times.
UNPOLISHED = 100
# Redundant equalities in single precision can disagree by this share.
_DISCORD = 1e-6
MOST_ITERATIONS = 200
# Compiled code can't be interrupted, so it pauses after about this many multiplications.
_BETWEEN_PAUSES = 2**27


def in_lanes(chosen: ndarray) -> ndarray:
    """A mask of samples as a packed scalar."""
    packed = np.zeros((-(-len(chosen) // lanes.LANES), 1, lanes.LANES))
    packed.ravel()[: len(chosen)] = chosen
    return packed


class Run:
    """Its masks, and the results of `finish`, have one entry for each sample. `watch` is called at each iterate."""

    error: ndarray
    iterations: ndarray
    watch: Callable[["Run"], None] | None = None

    def __init__(
        self, structure: Structure, system: System, states: ndarray, batch: int, tol: float, max_iter: int
    ) -> None:
        self.structure, self.system, self.states, self.batch = structure, system, states, batch
        self.tol, self.max_iter, self.infeasible = (
            float(tol),
            int(min(max_iter, MOST_ITERATIONS)),
            np.zeros(batch, bool),
        )
        self._memory = system.words, system.workspace(), states
        states[:, system.least], states[:, system.iterations], states[:, system.leeway] = np.inf, 1, max(tol, _DISCORD)

    def read(self, scalar: slice) -> ndarray:
        return self.states[:, scalar].flatten()[: self.batch]

    @property
    def best(self) -> ndarray:
        """(x, z) and the extra unknowns, in the user's units."""
        return lanes.unpack(self.states[:, self.system.best] * self.states[:, self.system.units], self.batch)

    def program(self, chosen: ndarray) -> tuple[ndarray, ...]:
        """The entries of P and of A, q and b, in equilibrated units."""
        w = self.system
        entries, linear = (lanes.unpack(self.states[:, v], self.batch)[chosen] for v in (w.values, w.linear))
        return entries[:, : w.in_P], entries[:, w.in_P :], linear[:, : w.n], linear[:, w.n : w.n + w.m]

    def finish(self, chosen: ndarray, regulariser: float = USUAL) -> None:
        w, given = self.system, (*self._memory, regulariser)
        self.states[:, w.wanted] = in_lanes(chosen)
        interior.start(*given)
        # A loose tolerance asks for less work, but the one of float32 must still find the active constraints.
        enough = min(max(_ENOUGH, self.tol**3), self.tol)
        turns = 1 if self.watch else 1 + _BETWEEN_PAUSES // (self.structure.pattern.work * len(self.states))
        for goal, patience in _STAGES if w.degree else _EQUALITY_STAGES:
            for first in itertools.count(0, turns):
                more = interior.follow(*given, max(goal, enough), self.max_iter, first, first + turns)
                if self.watch:
                    self.watch(self)
                if not more:
                    break
            if not polish(*given, max(goal, 0.1), enough, patience, self.max_iter):
                break
        self.error = np.maximum(
            self.read(w.least) * np.where(self.read(w.polished), 1, UNPOLISHED), self.read(w.discord)
        )
        self.iterations = self.read(w.iterations)
        if (suspect := self.read(w.refuted) > 0).any():
            (_, A, _, b), point = self.program(suspect), lanes.unpack(self.states[:, w.point], self.batch)
            self.infeasible[suspect] = separates(self.structure, A, b, point[suspect, w.n : w.n + w.m])

    def retry(self, chosen: ndarray) -> None:
        """Start again with the fine regulariser, and keep the better result."""
        self.states[:, self.system.iterations] += in_lanes(chosen)
        self.states[:, self.system.leeway] = 0
        self.finish(chosen, FINE)
