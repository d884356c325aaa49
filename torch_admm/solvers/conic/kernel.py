"""The solver's loops over whole vectors. A scalar for each sample is an array of shape `(groups, LANES)`."""

from numpy import ndarray

from torch_admm._core.kernels import entry
from torch_admm._core.lanes import group, inner, splat, sqrt, where

Batches = tuple[ndarray, ...]


@entry
def multiply(groups: ndarray, part: Batches, batches: Batches) -> None:
    """A part of the KKT matrix times a vector."""
    starts, ends, columns, sources = part
    for g in groups:
        values, v, out = group(g, batches)
        for i in range(len(starts)):
            even, odd, p, last = splat(0.0), splat(0.0), starts[i] + 0, ends[i] - 1
            while p < last:
                even += values[sources[p]] * v[columns[p]]
                odd += values[sources[p + 1]] * v[columns[p + 1]]
                p += 2
            if p == last:
                even += values[sources[p]] * v[columns[p]]
            out[i] = even + odd


@entry
def dot(groups: ndarray, n: int, batches: Batches) -> None:
    for g in groups:
        a, b, out = group(g, batches)
        out[0] = inner(a, b, n)


@entry
def combine(groups: ndarray, start: int, stop: int, batches: Batches) -> None:
    """out = a·x + b·y. A factor of 0 drops its vector, even one that is not finite."""
    for g in groups:
        out, a, x, b, y = group(g, batches)
        with_x, with_y, first, second = abs(a[0]) > 0, abs(b[0]) > 0, a[0], b[0]
        for i in range(start, stop):
            out[i] = where(with_x, first * x[i], 0.0) + where(with_y, second * y[i], 0.0)


@entry
def complete(groups: ndarray, size: int, batches: Batches) -> None:
    """Adds the multiple dτ of the point to a step, and finishes ds from −H times the rest."""
    for g in groups:
        d, ds, point, s, c, d_tau = group(g, batches)
        for i in range(size):
            d[i], ds[i] = d[i] + d_tau[0] * point[i], ds[i] - c[i] - d_tau[0] * s[i]


@entry
def equilibrate(
    groups: ndarray, rows: ndarray, columns: ndarray, starts: ndarray, passes: int, batches: Batches
) -> None:
    """Ruiz's method (2001) on a symmetric matrix, in place. The rows between two `starts` share one scale."""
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
def measure(groups: ndarray, n: int, m: int, batches: Batches) -> None:
    """Writes the residual, and the sums and largest entries that `system.Measures` lists."""
    for g in groups:
        point, s, linear, left, right, residual, floor, out = group(g, batches)
        length = dual = Px = Ax_s = z_size = primal = splat(0.0)
        leak = z_terms = splat(0.0)
        for j in range(n):
            residual[j] = left[j] + right[j] + linear[j]
            length, dual, Px = max(length, abs(point[j])), max(dual, abs(residual[j])), max(Px, abs(left[j]))
            leak += abs(right[j])
        reach = max(length, floor[0])
        for i in range(n, n + m):
            residual[i] = left[i] + s[i] - linear[i]
            primal = max(primal, abs(residual[i]) / max(reach, abs(linear[i])))
            z_size, Ax_s = max(z_size, abs(point[i])), max(Ax_s, abs(left[i] + s[i]))
            z_terms += abs(linear[i] * point[i])
        z = point + n
        out[0], out[1], out[2], out[3], out[4], out[5], out[6] = length, z_size, primal, dual, Px, leak, Ax_s
        out[7], out[8], out[9] = inner(point, left, n), inner(point, linear, n), inner(z, linear + n, m)
        out[10], out[11], out[12] = z_terms, inner(z, s + n, m), inner(point, residual, n) - inner(z, residual + n, m)


@entry
def largest(n: int, batches: Batches) -> None:
    for g in range(len(batches[0])):
        v, out = group(g, batches)
        size = splat(0.0)
        for i in range(n):
            size = max(size, abs(v[i]))
        out[0] = size
