"""The arithmetic of an interior-point iteration that is the same for all cones. A truth value is stored as 0 or 1."""

from numpy import ndarray

from torch_admm.kernels.conic.kernel import MARGIN, Batches, row_sum
from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.lanes import Pack, Vector, group, inner, some, where

_TO_BOUNDARY = 0.99
# The sizes of x and of the cost's gradient are kept within this factor, for which the regulariser is chosen.
_UNEVEN = 32.0
# A sample is given up after this many iterations that bring neither a solution nor a certificate nearer.
_PATIENCE = 6
# A step's linear system is solved to this share of the error.
_ACCURACY = 1e-4


@compiled
def _scale(v: Vector, n: int, factor: Pack) -> None:
    for i in range(n):
        v[i] *= factor


@entry
def rebalance(groups: ndarray, n: int, m: int, in_P: int, vectors: Batches, scalars: Batches) -> None:
    """Rescales the objective of each live sample whose force has drifted from its length."""
    for g in groups:
        values, entries, linear, residual, units, point, best = group(g, vectors)
        live, length, cost, force, most_force, slope, curvature, sz, kappa = group(g, scalars)
        ratio = length[0] / force[0]
        uneven = (live[0] > 0) & ((ratio > _UNEVEN) | (ratio < 1 / _UNEVEN))
        if some(uneven):
            factor = where(uneven, ratio, 1.0)
            for v, size in ((values, in_P), (entries, in_P), (linear, n), (residual, n), (point + n, m), (best + n, m)):
                _scale(v, size, factor)
            _scale(units + n, m, 1 / factor)
            for v in (force, most_force, slope, curvature, sz, kappa):
                v[0] *= factor
            cost[0] /= factor


@entry
def record(
    groups: ndarray, size: int, goal: float, max_iter: int, vectors: Batches, found: Batches, state: Batches
) -> int:
    """Keeps the best point, and decides who goes on. It moves their groups to the front, and returns how many."""
    count = 0
    for g in groups:
        point, s, best, best_s = group(g, vectors)
        error, length, _, _, infeasible, unbounded = group(g, found)
        live, stuck, iterations, idle, least, nearest, step, accuracy, _ = group(g, state)
        alive, doubt = live[0] > 0, min(infeasible[0], unbounded[0])
        better = alive & (error[0] < least[0])
        for i in range(size if some(better) else 0):
            best[i], best_s[i] = where(better, point[i], best[i]), where(better, s[i], best_s[i])
        # Far from the end, long steps are progress that the relative error may not show.
        early = (step[0] > 0.1) & (min(least[0], nearest[0]) > 1e-6)
        idle[0] = where(early | (error[0] < 0.9 * least[0]) | (doubt < 0.9 * nearest[0]), 0.0, idle[0] + live[0])
        least[0], nearest[0] = where(better, error[0], least[0]), where(alive, min(nearest[0], doubt), nearest[0])
        hopeful = (iterations[0] < max_iter) & (idle[0] <= _PATIENCE) & (step[0] > 1e-8) & (error[0] < 1e300)
        stuck[0] = where(alive & ~(hopeful & (doubt > 1 / MARGIN)), 1.0, stuck[0])
        alive = alive & (stuck[0] < 1) & (error[0] > goal)
        live[0] = where(alive, 1.0, 0.0)
        accuracy[0] = where(alive, _ACCURACY * min(min(error[0], nearest[0]), 1.0) * length[0], 1e150)
        if some(alive):
            groups[count] = g
            count += 1
    return count


@entry
def begin(groups: ndarray, size: int, batches: Batches) -> None:
    """The right sides of the response to dτ and of the affine step, and the latter's aims."""
    for g in groups:
        residual, s, kappa, for_tau, right, shrink, c_kappa = group(g, batches)
        for i in range(size):
            right[i] = s[i] - residual[i]
            for_tau[i] = right[i] + s[i]
        shrink[0], c_kappa[0] = 1.0, kappa[0]


@entry
def couple(groups: ndarray, n: int, m: int, vectors: Batches, scalars: Batches) -> None:
    """Finds dτ from the embedding's last equation, and adds its response to the step and to the step's right side."""
    for g in groups:
        residual, point, c, for_tau, response, right, d = group(g, vectors)
        sz, kappa, shrink, c_kappa, d_tau = group(g, scalars)
        gap = sz[0] + kappa[0]
        stiffness = gap - inner(residual, response, n) + inner(residual + n, response + n, m)
        push = inner(residual, d, n) - inner(residual + n, d + n, m) - inner(point + n, c + n, m)
        d_tau[0] = share = (push + shrink[0] * gap - c_kappa[0]) / stiffness
        for i in range(len(vectors[0][0])):
            d[i], right[i] = d[i] + share * response[i], right[i] + share * for_tau[i]


@entry
def complete(groups: ndarray, n: int, m: int, matrix: Batches, vectors: Batches, scalars: Batches) -> None:
    """Writes ds and dκ, adds dτ times the point to the step, and starts the inverse of the longest step."""
    _, middles, ends = matrix[:3]
    for g in groups:
        values, point, s, c, d, ds = group(g, vectors)
        kappa, c_kappa, d_tau, d_kappa, rate = group(g, scalars)
        share = d_tau[0]
        for i in range(n, n + m):
            ds[i] = row_sum(matrix, middles[i], ends[i], values, d) - c[i] - share * s[i]
        for i in range(n + m):
            d[i] += share * point[i]
        d_kappa[0] = -c_kappa[0] - kappa[0] * share
        rate[0] = max(max(_TO_BOUNDARY, -share), -d_kappa[0] / kappa[0])


@entry
def aim(groups: ndarray, degree: int, batches: Batches) -> None:
    """From the affine step, Mehrotra's choice of how much to centre."""
    for g in groups:
        sz, kappa, last_step, rate, d_tau, d_kappa, target, weight, shrink, c_kappa = group(g, batches)
        step = min(1 / rate[0], 1.0)
        centring = (1 - step) * (1 - step) * (1 - step)
        target[0], shrink[0] = centring * (sz[0] + kappa[0]) / (degree + 1), 1 - centring
        # After a short step the second-order term is a poor guide.
        weight[0] = where(last_step[0] < 0.1, step, 1.0)
        c_kappa[0] = kappa[0] + weight[0] * d_tau[0] * d_kappa[0] - target[0]


@entry
def redirect(groups: ndarray, size: int, batches: Batches) -> None:
    """The right side of the corrected step."""
    for g in groups:
        residual, c, shrink, right = group(g, batches)
        for i in range(size):
            right[i] = c[i] - shrink[0] * residual[i]


@entry
def advance(groups: ndarray, size: int, vectors: Batches, scalars: Batches) -> None:
    """Takes the step, and rescales the point so that τ is 1 again."""
    for g in groups:
        point, s, d, ds = group(g, vectors)
        live, iterations, last_step, kappa, rate, d_tau, d_kappa = group(g, scalars)
        alive, step = live[0] > 0, _TO_BOUNDARY / rate[0]
        scale = 1 / (1 + step * d_tau[0])
        for i in range(size):
            point[i] = where(alive, (point[i] + step * d[i]) * scale, point[i])
            s[i] = where(alive, (s[i] + step * ds[i]) * scale, s[i])
        kappa[0] = where(alive, (kappa[0] + step * d_kappa[0]) * scale, kappa[0])
        last_step[0], iterations[0] = where(alive, step, last_step[0]), iterations[0] + live[0]
