"""Loops over whole vectors and over the KKT matrix. A scalar for each sample is an array `(groups, LANES)`."""

from numpy import ndarray

from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.lanes import Pack, Vector, group, inner, some, splat, sqrt, where

Batches = tuple[ndarray, ...]
# The gap is relative to the objective's terms, or to this share of a length times a force if they cancel or vanish.
_SHARE = 1e-4
# A certificate must rule out every solution up to this many times the size of the data that it involves.
MARGIN = 1e10


@compiled
def row_sum(matrix: Batches, first: int, last: int, values: Vector, v: Vector) -> Pack:
    """Some consecutive entries of `Structure.matrix`, times v."""
    columns, sources = matrix[3:]
    even, odd, p = splat(0.0), splat(0.0), first + 0
    while p + 1 < last:
        even += values[sources[p]] * v[columns[p]]
        odd += values[sources[p + 1]] * v[columns[p + 1]]
        p += 2
    if p < last:
        even += values[sources[p]] * v[columns[p]]
    return even + odd


@entry
def multiply(groups: ndarray, matrix: Batches, batches: Batches) -> None:
    starts, _, ends = matrix[:3]
    for g in groups:
        values, v, out = group(g, batches)
        for i in range(len(starts)):
            out[i] = row_sum(matrix, starts[i], ends[i], values, v)


@entry
def subtract(groups: ndarray, n: int, batches: Batches) -> bool:
    """Replaces v by right − v, and tells whether the norm of that is above the goal for some sample."""
    above = False
    for g in groups:
        right, v, goal = group(g, batches)
        for i in range(n):
            v[i] = right[i] - v[i]
        above |= some(inner(v, v, n) > goal[0] * goal[0])
    return above


@entry
def dot(groups: ndarray, n: int, batches: Batches) -> None:
    for g in groups:
        a, b, out = group(g, batches)
        out[0] = inner(a, b, n)


@entry
def combine(groups: ndarray, start: int, stop: int, batches: Batches) -> None:
    """out = a·x + b·y. A factor of 0 or NaN drops its vector, even one that is not finite."""
    for g in groups:
        out, a, x, b, y = group(g, batches)
        with_x, with_y, first, second = abs(a[0]) > 0, abs(b[0]) > 0, a[0], b[0]
        for i in range(start, stop):
            out[i] = where(with_x, first * x[i], 0.0) + where(with_y, second * y[i], 0.0)


@entry
def extremes(start: int, stop: int, batches: Batches) -> None:
    """The largest magnitude, and the least that is not zero."""
    for g in range(len(batches[0])):
        v, largest, least = group(g, batches)
        for i in range(start, stop):
            size = abs(v[i])
            largest[0], least[0] = max(largest[0], size), where(size > 0, min(least[0], size), least[0])


@entry
def equilibrate(groups: ndarray, places: Batches, starts: ndarray, passes: int, batches: Batches) -> None:
    """Ruiz's method (2001) on a symmetric matrix, in place. The rows between two `starts` share one scale."""
    rows, columns = places
    for g in groups:
        values, scales, work = group(g, batches)
        for _ in range(passes):
            for i in range(starts[-1]):
                work[i] = 0.0
            for p in range(len(rows)):
                size = abs(values[p])
                work[rows[p]] = max(work[rows[p]], size)
                work[columns[p]] = max(work[columns[p]], size)
            for k in range(len(starts) - 1):
                size = splat(0.0)
                for i in range(starts[k], starts[k + 1]):
                    size = max(size, work[i])
                scale = where(size > 0, 1 / sqrt(size), 1.0)
                for i in range(starts[k], starts[k + 1]):
                    work[i] = scale
                    scales[i] *= scale
            for p in range(len(rows)):
                values[p] *= work[rows[p]] * work[columns[p]]


@entry
def assess(groups: ndarray, n: int, m: int, matrix: Batches, given: Batches, sizes: Batches, found: Batches) -> None:
    """Writes the residual and the `system.Measures` of a point."""
    starts, middles, ends = matrix[:3]
    for g in groups:
        values, linear, point, s, residual = group(g, given)
        _, least_length, most_length, most_force, slope, curvature = group(g, sizes)
        error, length, force, complementarity, infeasible, unbounded = group(g, found)
        x_size = z_size = Px_size = ray_size = primal = dual = xPx = leak = bz_terms = splat(0.0)
        for j in range(n):
            Px = row_sum(matrix, starts[j], middles[j], values, point)
            Atz = row_sum(matrix, middles[j], ends[j], values, point)
            residual[j], xPx, leak = Px + Atz + linear[j], xPx + point[j] * Px, leak + abs(Atz)
            x_size, dual, Px_size = max(x_size, abs(point[j])), max(dual, abs(residual[j])), max(Px_size, abs(Px))
        length[0] = max(x_size, least_length[0])
        reach = min(length[0], most_length[0])
        for i in range(n, n + m):
            image = row_sum(matrix, starts[i], middles[i], values, point) + s[i]
            residual[i], bz_terms = image - linear[i], bz_terms + abs(linear[i] * point[i])
            primal = max(primal, abs(residual[i]) / max(reach, abs(linear[i])))
            z_size, ray_size = max(z_size, abs(point[i])), max(ray_size, abs(image))
        z, qx = point + n, inner(point, linear, n)
        complementarity[0], drift = inner(z, s + n, m), inner(point, residual, n) - inner(z, residual + n, m)
        force[0] = max(max(Px_size, z_size), slope[0] + _SHARE * curvature[0] * length[0])
        gap = (abs(complementarity[0]) + abs(drift)) / (abs(xPx) + abs(qx) + _SHARE * length[0] * force[0])
        # The gap comes first, to pass on any NaN.
        error[0] = max(max(gap, primal), dual / min(force[0], most_force[0]))
        # Farkas's lemma: z in the dual cone with Aᵀz = 0 and bᵀz < 0 leaves no feasible x.
        depth = -inner(z, linear + n, m) - bz_terms / MARGIN
        infeasible[0] = where(depth > 0, leak * bz_terms / (z_size * depth), 1e300)
        # Along a ray with Px = 0 and −Ax in the cone, a falling cost falls for ever.
        unbounded[0] = where(qx < 0, max(ray_size, Px_size / (curvature[0] + 1e-300)) * slope[0] / -qx, 1e300)
