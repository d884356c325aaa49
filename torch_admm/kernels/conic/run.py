"""Takes some samples along the interior-point path, and polishes them as soon as that may work."""

import numpy as np
from numpy import ndarray

from torch_admm.kernels import lanes
from torch_admm.kernels.conic.certificates import separates
from torch_admm.kernels.conic.equilibration import Data
from torch_admm.kernels.conic.interior import Path
from torch_admm.kernels.conic.polish import Newton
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


def in_lanes(chosen: ndarray) -> ndarray:
    """A mask of samples as one of lanes."""
    return np.concatenate([chosen, np.zeros(-len(chosen) % lanes.LANES, bool)]).reshape(-1, lanes.LANES)


class Run:
    """Its masks and results have one entry for each sample. `path` holds the best point."""

    def __init__(self, structure: Structure, data: Data, batch: int, tol: float, max_iter: int) -> None:
        self.structure, self.data, self.batch = structure, data, batch
        self.tol, self.max_iter = tol, min(max_iter, MOST_ITERATIONS)
        self.path = Path(System(structure, data, batch, USUAL), max(tol, _DISCORD))
        self.infeasible, self._polished = np.zeros(batch, bool), np.zeros(self.path.least.shape, bool)

    @property
    def error(self) -> ndarray:
        own = np.where(self._polished, self.path.least, UNPOLISHED * self.path.least)
        return np.maximum(own, self.path.discord).ravel()[: self.batch]

    @property
    def iterations(self) -> ndarray:
        return self.path.iterations.ravel()[: self.batch]

    def program(self, chosen: ndarray) -> tuple[ndarray, ...]:
        """The entries of P and of A, q and b, in equilibrated units."""
        entries, linear = (lanes.unpack(v, self.batch)[chosen] for v in (self.data.entries, self.data.linear))
        in_P, n, m = len(self.structure.layout.P[0]), self.structure.n, self.structure.m
        return entries[:, :in_P], entries[:, in_P:], linear[:, :n], linear[:, n : n + m]

    def finish(self, chosen: ndarray) -> None:
        path, newton, wanted, structure = self.path, Newton(self.path.system), in_lanes(chosen), self.structure
        # A loose tolerance asks for less work, but the one of float32 must still find the active constraints.
        enough = min(max(_ENOUGH, self.tol**3), self.tol)
        for goal, patience in _STAGES if structure.degree else _EQUALITY_STAGES:
            before = path.least.copy()
            path.follow(wanted, max(goal, enough), self.max_iter)
            self._polished &= ~(path.least < before)
            near = wanted & ~self._polished & (path.least < max(goal, 0.1)) & (path.iterations < self.max_iter)
            if near.any():
                self._polished |= newton.polish(near, path.best, path.best_s, path.least, enough, patience)
            if not (wanted := wanted & ~(self._polished & (path.least <= enough))).any():
                break
        if (suspect := path.infeasible.ravel()[: self.batch]).any():
            (_, A, _, b), z = self.program(suspect), lanes.unpack(path.point, self.batch)[suspect, structure.n :]
            self.infeasible[suspect] = separates(structure, A, b, z[:, : structure.m])

    def retry(self, chosen: ndarray) -> None:
        """Start again with the fine regulariser, and keep the better result."""
        first, self.path = self.path, Path(System(self.structure, self.data, self.batch, FINE))
        self.path.watch = first.watch
        self.path.best[:], self.path.best_s[:], self.path.least[:] = first.best, first.best_s, first.least
        self.path.iterations[:], self.path.discord[:] = first.iterations + in_lanes(chosen), first.discord
        self.finish(chosen)
