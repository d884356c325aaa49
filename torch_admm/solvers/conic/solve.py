"""Solves a batch of cone programs with one pattern, and differentiates the solutions. All arrays are in float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torch_admm._core import lanes
from torch_admm._core.heap import keep_temporaries
from torch_admm._core.threads import in_shares
from torch_admm.engine.solution import Status
from torch_admm.solvers.conic.equilibration import Matrices, equilibrate, equilibrate_matrices
from torch_admm.solvers.conic.interior import Path
from torch_admm.solvers.conic.polish import Newton
from torch_admm.solvers.conic.screening import screen
from torch_admm.solvers.conic.structure import Structure
from torch_admm.solvers.conic.system import Data, System

__all__ = ["Matrices", "Result", "Structure", "equilibrate_matrices", "solve"]

# The errors at which the polish is tried. An error within the last is as good as exact.
_STAGES = (1e-7, 1e-11)
_ENOUGH = 1e-11
# x can be much further off than the gap of an interior point says, so such a point's error counts this many times.
_UNPOLISHED = 100
_MOST_ITERATIONS = 200
# The samples that are solved together take about this many bytes, so that they stay in the processor's cache.
_CACHE = 2**23


class _Part(NamedTuple):
    """What the derivative of some samples needs."""

    data: Data
    point: ndarray
    s: ndarray


class Result:
    """x `(B, n)`, z `(B, m)`, and each sample's `Status`, relative residual and count of factorisations on the path."""

    def __init__(self, structure: Structure, batch: int) -> None:
        self.structure, self._parts = structure, dict[int, _Part]()
        self.x, self.z = np.zeros((batch, structure.n)), np.zeros((batch, structure.m))
        self.status, self.iterations, self.residual = (
            np.zeros(batch, np.int64),
            np.zeros(batch, np.int64),
            np.zeros(batch),
        )
        pattern = structure.pattern
        group = 8 * lanes.LANES * (2 * pattern.entries + pattern.nonzeros + 24 * structure.size)
        shares = max(
            -(-batch * group // (lanes.LANES * _CACHE)), torch.get_num_threads() if batch * group > _CACHE else 1
        )
        self._length = lanes.LANES * max(-(-batch // (lanes.LANES * shares)), 1)

    def _each(self, job: Callable[[slice], None]) -> None:
        starts = range(0, len(self.x), self._length)

        def share(first: int, last: int) -> None:
            # The lanes of a failed sample hold anything.
            with np.errstate(all="ignore"):
                for start in starts[first:last]:
                    job(slice(start, min(start + self._length, len(self.x))))

        keep_temporaries()
        in_shares(share, len(starts))

    def respond(self, a: ndarray, b: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The dx and dz with P·dx + Aᵀdz = a and A·dx + ds = b that keep s and z complementary, and their errors.

        The map is symmetric. It gives zeros for a sample that failed, other than by `MAX_ITER`.
        """
        structure, (n, m) = self.structure, (self.structure.n, self.structure.m)
        moves, errors = np.zeros((len(a), n + m)), np.zeros(len(a))

        def job(part: slice) -> None:
            (data, point, s), batch = self._parts[part.start], part.stop - part.start
            newton = Newton(System(structure, data, batch))
            newton.linearise(point, s)
            right = lanes.pack(np.concatenate([a[part], b[part], np.zeros((batch, structure.size - n - m))], 1))
            right[:, : n + m] *= data.units
            usable = self.status[part] <= Status.MAX_ITER
            move, error = newton.respond(_mask(usable), right)
            moves[part] = lanes.unpack(move[:, : n + m] * data.units, batch) / data.cost.reshape(-1, 1)[:batch]
            moves[part][~usable], errors[part] = 0, error.ravel()[:batch]

        self._each(job)
        return moves[:, :n], moves[:, n:], errors


def _mask(chosen: ndarray) -> ndarray:
    return np.concatenate([chosen, np.zeros(-len(chosen) % lanes.LANES, bool)]).reshape(-1, lanes.LANES)


def solve(
    structure: Structure,
    entries: ndarray,
    q: ndarray,
    b: ndarray,
    tol: float,
    max_iter: int,
    known: Matrices | None = None,
) -> Result:
    """`entries` holds P's and then A's, `(B or 1, nnz)`. `known` is `equilibrate_matrices` of shared ones."""
    result, (faults, sound, q, b) = Result(structure, len(q)), screen(structure, entries, q, b)
    known, wanted = known if sound is entries else None, faults == 0
    if known is None and len(sound) == 1:
        with np.errstate(all="ignore"):
            known = equilibrate_matrices(structure, sound)

    def job(part: slice) -> None:
        matrices = equilibrate_matrices(structure, sound[part]) if known is None else known
        data, batch = equilibrate(structure, matrices, q[part], b[part]), part.stop - part.start
        path, error = _run(System(structure, data, batch), _mask(wanted[part]), tol, min(max_iter, _MOST_ITERATIONS))
        status = np.where(error <= tol, Status.CONVERGED, np.where(path.verdict, path.verdict, Status.MAX_ITER))
        if (falling := status == Status.UNBOUNDED).any():
            status[falling] = _without_cost(structure, data, batch, falling, tol)[falling]
        result.status[part] = np.where(wanted[part], status.ravel()[:batch], faults[part])
        result.iterations[part], result.residual[part] = path.iterations.ravel()[:batch], error.ravel()[:batch]
        point = lanes.unpack(path.best[:, : structure.n + structure.m] * data.units, batch)
        result.x[part], result.z[part] = point[:, : structure.n], point[:, structure.n :]
        result._parts[part.start] = _Part(data, path.best, path.best_s)

    result._each(job)
    for values in (result.x, result.z, result.residual):
        values[~wanted] = 0
        values[faults == Status.NON_FINITE] = np.nan
    return result


def _run(system: System, wanted: ndarray, tol: float, max_iter: int) -> tuple[Path, ndarray]:
    path, newton, polished = Path(system), Newton(system), np.zeros_like(wanted)
    # A loose tolerance asks for less work, but the one of float32 must still find the active constraints.
    enough = min(max(_ENOUGH, tol**3), tol)
    for goal in _STAGES:
        before = path.least
        path.follow(wanted, max(goal, enough), max_iter)
        moved = path.least < before
        near = wanted & moved & (path.verdict == 0) & (path.iterations < max_iter)
        polished = polished & ~moved
        if near.any():
            polished |= newton.polish(near, path.best, path.best_s, path.least, enough)
        if not (wanted := wanted & ~(polished & (path.least <= enough))).any():
            break
    return path, np.where(polished, path.least, _UNPOLISHED * path.least)


def _without_cost(structure: Structure, data: Data, batch: int, wanted: ndarray, tol: float) -> ndarray:
    """The status of samples that have a falling ray, which means nothing unless some point is feasible."""
    data = Data(*map(np.copy, data))
    data.linear[:, : structure.n] = 0
    path, error = _run(System(structure, data, batch), wanted, tol, _MOST_ITERATIONS)
    return np.where(error <= tol, Status.UNBOUNDED, np.where(path.verdict, path.verdict, Status.MAX_ITER))
