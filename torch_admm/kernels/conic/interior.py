"""A primal-dual interior-point method on the homogeneous embedding of Goulart and Chen (2024).

The embedding's τ is kept at 1, by rescaling the point after each step. A step is sought as a multiple dτ of the point
plus the rest, so that every right side shrinks with the residuals and nothing large has to cancel.
"""

import math

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.system import MARGIN, System, add, opened, regularise, row_sum
from torch_admm.kernels.jit import compiled, entry, inlined
from torch_admm.kernels.lanes import Pack, Vector, clear, copy, group, inner, largest, scale, some, splat, take, where
from torch_admm.kernels.tables import call

_TO_BOUNDARY, _REFINEMENTS = 0.99, 4
# Equalities that disagree by less than this share do no harm.
_AGREED = 1e-13
# The sizes of x and of the cost's gradient are kept within this factor, for which the regulariser is chosen.
_UNEVEN = 32.0
# A sample is given up after this many iterations that bring neither a solution nor a certificate nearer.
_PATIENCE = 6
# A step's linear system is solved to this share of the error.
_ACCURACY = 1e-4


@compiled
def _limit(w: System, s: Vector, z: Vector, ds: Vector, dz: Vector, rate: Pack) -> Pack:
    """The inverse of the longest step within the cones, or `rate` if that is more."""
    w.rate[0] = rate
    for k in range(w.kinds):
        call(w.cones[k].limit, w.cones[k], s, z, ds, dz, w.rate)
    return w.rate[0]


@entry
def start(words: ndarray, memory: ndarray, states: ndarray, regulariser: float) -> None:
    """Least-squares solutions of the primal and of the dual equations, moved into the cones. One iteration."""
    w = opened(words, group(memory, 0))
    n, m, size, point, s, centre = w.n, w.m, w.size, w.point, w.s, w.ds
    for g in range(len(states)):
        call(w.enter, w, group(states, g), regulariser)
        regularise(w, regulariser, 1.0)
        call(w.factors.factor, w.factors, w.values)
        copy(w.linear + n, m, w.right + n)
        add(w.for_tau, n, splat(-1.0), w.linear)
        call(w.solve, w, w.right, w.d)
        call(w.solve, w, w.for_tau, point)
        copy(w.d, n, point)
        clear(point + (n + m), size - n - m)
        for i in range(size):
            s[i], centre[i] = -w.d[i] if n + w.equalities <= i < n + m else splat(0.0), w.centre[i]
        for v in (s, point):
            add(v, size, 1.5 * _limit(w, centre, centre, v, v, splat(1e-2)), centre)
        w.kappa[0] = 1.0
        if w.degree:
            product = abs(inner(s, point, size)) / 2
            shifts = product / inner(centre, point, size), product / inner(centre, s, size)
            add(s, size, shifts[0], centre)
            add(point, size, shifts[1], centre)
            w.kappa[0] = inner(s, point, size) / w.degree
        w.stuck[0], w.refuted[0], w.idle[0], w.nearest[0], w.step[0] = 0.0, 0.0, 0.0, math.inf, 1.0
        copy(w.linear, w.kept, group(states, g))


@inlined
def _rebalance(w: System) -> None:
    """Rescales the objective of each live sample whose force has drifted from its length."""
    n, m, ratio = w.n, w.m, w.length[0] / w.force[0]
    uneven = (w.live[0] > 0) & ((ratio > _UNEVEN) | (ratio < 1 / _UNEVEN))
    if some(uneven):
        factor = where(uneven, ratio, 1.0)
        for v, size in ((w.values, w.in_P), (w.linear, n), (w.residual, n), (w.point + n, m), (w.best + n, m)):
            scale(v, size, factor)
        scale(w.units + n, m, 1 / factor)
        for v in (w.force, w.most_force, w.slope, w.curvature, w.sz, w.kappa):
            v[0] *= factor
        w.cost[0] /= factor


@inlined
def _record(w: System, goal: float, max_iter: int) -> None:
    """Keeps the best point, and decides who goes on."""
    alive, error, least, nearest = w.live[0] > 0, w.error[0], w.least[0], w.nearest[0]
    doubt, better = min(w.infeasible[0], w.unbounded[0]), alive & (error < least)
    take(better, w.point, w.size, w.best)
    take(better, w.s, w.size, w.best_s)
    w.polished[0] = where(better, 0.0, w.polished[0])
    w.refuted[0] = where(alive & (w.infeasible[0] <= 1 / MARGIN), 1.0, w.refuted[0])
    # Far from the end, long steps are progress that the relative error may not show.
    early = (w.step[0] > 0.1) & (min(least, nearest) > 1e-6)
    progress = early | (error < 0.9 * least) | (doubt < 0.9 * nearest)
    w.idle[0] = where(alive & progress, 0.0, w.idle[0] + w.live[0])
    w.least[0], w.nearest[0] = where(better, error, least), where(alive, min(nearest, doubt), nearest)
    hopeful = (w.iterations[0] < max_iter) & (w.idle[0] <= _PATIENCE) & (w.step[0] > 1e-8) & (error < 1e300)
    w.stuck[0] = where(alive & ~(hopeful & (doubt > 1 / MARGIN)), 1.0, w.stuck[0])
    w.live[0] = where(alive & (w.stuck[0] < 1) & (error > goal), 1.0, 0.0)


@compiled
def _filter(w: System, part: Vector, out: Vector) -> None:
    """The regulariser times the inverse, on the equalities."""
    copy(part, w.equalities, w.right + w.n)
    call(w.solve, w, w.right, w.d)
    copy(w.d + w.n, w.equalities, out)
    scale(out, w.equalities, w.values[w.first_regulariser + w.n])


@entry
def reconcile(w: System) -> None:
    """Takes out of b what no x can meet, if that is only rounding, as in two marginals that each sum to one.

    The iterates would drift along it for ever. The filter keeps it, and damps the rest.
    """
    count, b, excess, change = w.equalities, w.linear + w.n, w.response, w.rest
    _filter(w, b, excess)
    _filter(w, excess, excess)
    amount, size = largest(excess, count), largest(b, count)
    moved, w.leeway[0] = (amount > _AGREED * size) & (amount <= w.leeway[0] * size), 0.0
    if some(moved):
        # Rows that are only ill-conditioned are damped further.
        _filter(w, excess, change)
        add(change, count, splat(-1.0), excess)
        moved = moved & (largest(change, count) < 1e-3 * amount)
        add(b, count, where(moved, -1.0, 0.0), excess)
        add(w.residual + w.n, count, where(moved, 1.0, 0.0), excess)
        w.discord[0] = where(moved, amount / size, 0.0)


@compiled
def _direction(w: System, c: Vector, shrink: Pack, c_kappa: Pack, stiffness: Pack, steps: int) -> tuple[Pack, ...]:
    """Writes the step that takes `shrink` of the residual away. Gives dτ, dκ and the inverse of the longest step."""
    n, m, point, s, residual, right, d = w.n, w.m, w.point, w.s, w.residual, w.right, w.d
    kappa, alive = w.kappa[0], w.live[0] > 0
    for i in range(n + m):
        right[i] = c[i] - shrink * residual[i]
    call(w.solve, w, right, d)
    # The embedding's last equation.
    push = inner(residual, d, n) - inner(residual + n, d + n, m) - inner(point + n, c + n, m)
    d_tau = (push + shrink * (w.sz[0] + kappa) - c_kappa) / stiffness
    for i in range(w.size):
        d[i] += d_tau * w.response[i]
    if steps:
        add(right, n + m, d_tau, w.for_tau)
        goal = _ACCURACY * min(min(w.error[0], w.nearest[0]), 1.0) * w.length[0]
        call(w.refine, w, w.multiply, w.solve, right, where(alive, goal, math.inf), steps)
    for i in range(n, n + m):
        w.ds[i] = row_sum(w, w.middles[i], w.ends[i], d) - c[i] - d_tau * s[i]
    for i in range(n + m):
        d[i] += d_tau * point[i]
    d_kappa = -c_kappa - kappa * d_tau
    # A sample that has stopped must cost no search along its line.
    rate = where(alive, max(max(_TO_BOUNDARY, -d_tau), -d_kappa / kappa), 1e100)
    return d_tau, d_kappa, _limit(w, s, point, w.ds, d, rate)


@inlined
def _iterate(w: System) -> None:
    """Mehrotra's predictor and corrector."""
    n, m, point, s, residual, kappa = w.n, w.m, w.point, w.s, w.residual, w.kappa[0]
    for k in range(w.kinds):
        call(w.cones[k].scale, w.cones[k], s, point, w.values)
    call(w.factors.factor, w.factors, w.values)
    if w.equalities > 1 and some(w.leeway[0] > 0):
        call(w.reconcile, w)
    for i in range(n + m):
        w.for_tau[i] = s[i] - residual[i] + s[i]
    call(w.solve, w, w.for_tau, w.response)
    gap = w.sz[0] + kappa
    stiffness = gap - inner(residual, w.response, n) + inner(residual + n, w.response + n, m)
    d_tau, d_kappa, rate = _direction(w, s, splat(1.0), kappa, stiffness, np.int64(0))

    step = min(1 / rate, 1.0)
    centring = (1 - step) * (1 - step) * (1 - step)
    # After a short step the second-order term is a poor guide.
    w.target[0], w.weight[0] = centring * gap / (w.degree + 1), where(w.step[0] < 0.1, step, 1.0)
    for k in range(w.kinds):
        call(w.cones[k].correct, w.cones[k], s, point, w.ds, w.d, w.target, w.weight, w.c)
    c_kappa = kappa + w.weight[0] * d_tau * d_kappa - w.target[0]
    d_tau, d_kappa, rate = _direction(w, w.c, 1 - centring, c_kappa, stiffness, np.int64(_REFINEMENTS))

    alive, step = w.live[0] > 0, _TO_BOUNDARY / rate
    over_tau = 1 / (1 + step * d_tau)
    for i in range(n + m):
        point[i] = where(alive, (point[i] + step * w.d[i]) * over_tau, point[i])
        s[i] = where(alive, (s[i] + step * w.ds[i]) * over_tau, s[i])
    w.kappa[0] = where(alive, (kappa + step * d_kappa) * over_tau, kappa)
    w.step[0], w.iterations[0] = where(alive, step, w.step[0]), w.iterations[0] + w.live[0]


@entry
def follow(
    words: ndarray,
    memory: ndarray,
    states: ndarray,
    regulariser: float,
    goal: float,
    max_iter: int,
    first: int,
    last: int,
) -> bool:
    """Iterates on the `wanted` samples until each is within `goal`, or more iterations are of no use to it.

    It pauses before the turn `last`, and tells whether there is more to do. Turn 0 only looks at the point.
    """
    w, more = opened(words, group(memory, 0)), False
    for g in range(len(states)):
        own = opened(words, group(states, g))
        if first == 0:
            own.live[0] = own.wanted[0] * (1 - own.stuck[0])
        if not some(own.live[0] > 0):
            continue
        call(w.enter, w, own.linear, regulariser)
        for turn in range(first, last):
            if turn:
                _iterate(w)
            call(w.assess, w, w.point, w.s)
            _rebalance(w)
            _record(w, goal, max_iter)
            if not some(w.live[0] > 0):
                break
        copy(w.linear, w.kept, own.linear)
        more |= some(w.live[0] > 0)
    return more
