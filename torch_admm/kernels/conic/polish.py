"""Newton's method on the optimality conditions, and their derivative.

With v = s − z, the pair s = Π(v) and z = s − v lies in the cones and is complementary, whatever v is. What remains is
Px + Aᵀz + q = 0 and Ax + s = b, in the unknowns (x, v). Its linearisation is the KKT system with H = J(I − J)⁻¹ for the
projection's Jacobian J. That H has eigenvalues 0 and ∞, so a softened one is factored, and refinement undoes that.
"""

import math

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.system import MOST_REFINEMENTS, USUAL, System, add, opened, row_sum
from torch_admm.kernels.jit import compiled, entry, inlined
from torch_admm.kernels.lanes import (
    Mask,
    Pack,
    Vector,
    clear,
    copy,
    group,
    inner,
    largest,
    some,
    splat,
    sqrt,
    take,
    where,
)
from torch_admm.kernels.tables import call

_ROUNDS, _STEP_REFINEMENTS = 12, 4
# Rounding leaves about this error.
_EXACT = 1e-13
# The residual above which a derivative's system may be singular, and the gain that shows that it is.
_SINGULAR, _BLOWN_UP = 1e-9, 1e5


@compiled
def _exchange(w: System, given: Vector, s: Vector, out: Vector) -> None:
    """(x, z) from (x, v), or (x, v) from (x, z)."""
    copy(given, w.n, out)
    for i in range(w.n, w.n + w.m):
        out[i] = s[i] - given[i]


@compiled
def _project(w: System) -> None:
    """Writes the (x, z) and the s of the `unknowns` to `trial` and `trial_s`."""
    for k in range(w.kinds):
        call(w.cones[k].project, w.cones[k], w.unknowns, w.trial_s)
    _exchange(w, w.unknowns, w.trial_s, w.trial)


@compiled
def _factor(w: System) -> None:
    for k in range(w.kinds):
        call(w.cones[k].linearise, w.cones[k], w.values)
    call(w.factors.factor, w.factors, w.values)


@compiled
def _differentiate(w: System, step: Vector) -> None:
    """Writes (dx, dz) to `move`, and ds, for a step (dx, dv)."""
    for k in range(w.kinds):
        call(w.cones[k].differentiate, w.cones[k], step, w.ds)
    _exchange(w, step, w.ds, w.move)


@entry
def apply(w: System, step: Vector, out: Vector) -> None:
    """How (Px + Aᵀz, Ax + s) changes."""
    _differentiate(w, step)
    for i in range(w.n + w.m):
        out[i] = row_sum(w, w.starts[i], w.ends[i] if i < w.n else w.middles[i], w.move) + w.ds[i]
    # The extra unknowns have no equation here.
    clear(out + (w.n + w.m), w.size - w.n - w.m)


@entry
def invert(w: System, right: Vector, d: Vector) -> None:
    """Solves the KKT system for (dx, dz), and turns that into (dx, dv) with the ds that meets the rows."""
    call(w.solve, w, right, d)
    for i in range(w.n, w.n + w.m):
        d[i] = right[i] - row_sum(w, w.starts[i], w.middles[i], d) - d[i]


@compiled
def _solve(w: System, live: Mask, right: Vector, goal: Pack, steps: int) -> None:
    call(w.invert, w, right, w.d)
    call(w.refine, w, w.apply, w.invert, right, where(live, goal, math.inf), steps)


@inlined
def _newton(w: System, live: Mask, enough: float, patience: int) -> None:
    """Replaces the best point and its error where Newton's method lowers that, or gets it to `enough`.

    A sample is given up after `patience` steps that fail to halve its least error.
    """
    least, misses, bar = splat(math.inf), splat(0.0), max(w.least[0], enough)
    _exchange(w, w.best, w.best_s, w.unknowns)
    for remaining in range(_ROUNDS, -1, -1):
        _project(w)
        call(w.assess, w, w.trial, w.trial_s)
        found = w.error[0]
        better, missed = live & (found < bar), ~(found < least / 2)
        take(better, w.trial, w.size, w.best)
        take(better, w.trial_s, w.size, w.best_s)
        w.least[0], w.polished[0] = where(better, found, w.least[0]), where(better, 1.0, w.polished[0])
        bar, misses, least = where(better, found, bar), where(missed, misses + 1, misses), min(least, found)
        live = live & (found > _EXACT) & (misses < patience) & ~(missed & (least < enough))
        if not (remaining and some(live)):
            break
        _factor(w)
        _solve(w, live, w.residual, max(1e-6 * found, _EXACT / 100) * w.length[0], np.int64(_STEP_REFINEMENTS))
        add(w.unknowns, w.size, where(live, -1.0, 0.0), w.d)


@entry
def polish(
    words: ndarray,
    memory: ndarray,
    states: ndarray,
    regulariser: float,
    near: float,
    enough: float,
    patience: int,
    max_iter: int,
) -> bool:
    """Polishes the `wanted` samples whose error is below `near`. Tells whether any is still short of `enough`."""
    w, more = opened(words, group(memory, 0)), False
    for g in range(len(states)):
        own = opened(words, group(states, g))
        live = (own.wanted[0] > own.polished[0]) & (own.least[0] < near) & (own.iterations[0] < max_iter)
        if some(live):
            call(w.enter, w, own.linear, regulariser)
            _newton(w, live, enough, patience)
            copy(w.linear, w.kept, own.linear)
        own.wanted[0] = where((own.polished[0] > 0) & (own.least[0] <= enough), 0.0, own.wanted[0])
        more |= some(own.wanted[0] > 0)
    return more


@compiled
def _norm(w: System, v: Vector) -> Pack:
    return sqrt(inner(v, v, w.size))


@compiled
def _attempt(w: System, chosen: Mask, goal: Pack, out: Vector) -> None:
    _solve(w, chosen, w.right, goal, np.int64(MOST_REFINEMENTS))
    _differentiate(w, w.d)
    take(chosen, w.move, w.n + w.m, out)


@entry
def respond(words: ndarray, memory: ndarray, states: ndarray, wanted: ndarray, moves: ndarray, errors: ndarray) -> None:
    """Replaces a change of the two conditions at the best point by the (dx, dz) that causes it, in the user's units.

    The error is its relative residual, which stands in for `Linearised.error`. Where the solution is not unique the
    system is singular, and the part of the change outside its range is dropped. It still counts as missed, since faint
    curvature looks the same.
    """
    w = opened(words, group(memory, 0))
    for g in range(len(states)):
        live, move, rows = group(wanted, g)[0] > 0, group(moves, g), w.n + w.m
        call(w.enter, w, group(states, g), USUAL)
        _exchange(w, w.best, w.best_s, w.unknowns)
        # Rounding must not decide: a constraint that touches its bound with no multiplier counts as free.
        nudge = 10 * _EXACT * largest(w.best, rows)
        for i in range(rows):
            w.unknowns[i], w.right[i] = w.unknowns[i] + nudge * w.centre[i], move[i] * w.units[i]
        _project(w)
        _factor(w)
        size = _norm(w, w.right) + 1e-300
        _attempt(w, live, 1e-11 * size, move)
        group(errors, g)[0] = error = where(live, _norm(w, w.rest) / size, 0.0)
        singular = error > _SINGULAR
        if some(singular):
            # What is left is outside the range if the system's inverse blows it up.
            call(w.invert, w, w.rest, w.d)
            singular = singular & (_norm(w, w.d) > _BLOWN_UP * error * size)
        # Each pass leaves rounding of the last one's solution, whose part in the null space starts large.
        for _ in range(2 if some(singular) else 0):
            # What the softening has left on inactive rows is no part of the null space.
            _differentiate(w, w.rest)
            for i in range(rows):
                w.right[i] -= w.rest[i] - w.ds[i]
            _attempt(w, singular, 1e-11 * size, move)
        for i in range(rows):
            move[i] = where(live, move[i] * w.units[i] / w.cost[0], 0.0)


@entry
def project(words: ndarray, memory: ndarray, rows: ndarray) -> None:
    """Projects values of the last rows onto their cones, in place. They must be whole kinds of cones."""
    w, count = opened(words, group(memory, 0)), rows.shape[1]
    first = w.n + w.m - count
    for g in range(len(rows)):
        copy(group(rows, g), count, w.unknowns + first)
        for k in range(w.kinds):
            if w.cones[k].start >= first:
                call(w.cones[k].project, w.cones[k], w.unknowns, w.trial_s)
        copy(w.trial_s + first, count, group(rows, g))
