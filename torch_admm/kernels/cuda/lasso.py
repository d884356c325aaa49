"""The lasso's pivoting in one launch, with a program for each sample.

A triangular solve is sequential, so in place of a factor it updates the inverse of the listed columns' Gram matrix. As
in Goldfarb and Idnani (1983), a column is listed only once it is independent of the others. Every move is an exact line
search, so an error in the inverse costs rounds and no accuracy.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_admm.kernels.cuda.launching import Value, allocated, kernel, stride

# The most columns that can be listed, which is also the width of a tile, and the depth of a tile.
_SLOTS, _DEPTH = tl.constexpr(128), tl.constexpr(16)
# The most entries of a matrix, over which every round passes, and the most samples, which share no product here.
_LARGEST, _MOST_SAMPLES = 2**16, 2**12
_PROGRAMS = 1024
_NOISE, _INFINITY = tl.constexpr(64 * torch.finfo(torch.float64).eps), tl.constexpr(float("inf"))
# The squared sine of the angle within which a column counts as dependent on others.
_DEPENDENT = tl.constexpr(1e-12)
# After this many of Newton's steps in a row, the inverse is too poor to go on with.
_REFINEMENTS = tl.constexpr(24)


@triton.jit
def _weight(pointer: Value, mask: Value) -> Value:
    return tl.maximum(tl.load(pointer, mask, 0).to(tl.float64), 0)


@triton.jit
def _combined(factors: Value, matrix: Value, listed: Value, j: Value, depth: Value, width: Value) -> Value:
    """The entries j of a combination of a matrix's rows: of the first `depth`, or of those that are `listed`."""
    terms = tl.zeros((_DEPTH, _SLOTS), tl.float64)
    for start in range(0, depth, _DEPTH):
        k = start + tl.arange(0, _DEPTH)[:, None]
        rows = tl.where(k < depth, k, -1) if listed is None else tl.load(listed + k, k < depth, -1).to(tl.int32)
        entries = tl.load(matrix + rows * width + j[None, :], (rows >= 0) & (j[None, :] < width), 0)
        terms += tl.load(factors + k, k < depth, 0) * entries
    return tl.sum(terms, 0)


@triton.jit
def _overlaps(matrix: Value, column: Value, index: Value, m: Value, n: Value) -> Value:
    """The products of a column with those at `index`."""
    terms = tl.zeros((_DEPTH, _SLOTS), tl.float64)
    for start in range(0, m, _DEPTH):
        k = start + tl.arange(0, _DEPTH)[:, None]
        terms += tl.load(column + k, k < m, 0).to(tl.float64) * tl.load(
            matrix + k * n + index[None, :], (k < m) & (index[None, :] >= 0), 0
        )
    return tl.sum(terms, 0)


@triton.jit
def _update(inverse: Value, room: Value, vector: Value, gain: Value, slot: Value, top: Value) -> None:
    """Add gain·vector·vectorᵀ to the inverse, after clearing one slot's row and column."""
    lanes = tl.arange(0, _SLOTS)
    tl.debug_barrier()
    tl.store(room + lanes, vector)
    tl.debug_barrier()
    row = gain * tl.load(room + lanes[None, :])
    for start in range(0, top, _DEPTH):
        k = start + tl.arange(0, _DEPTH)[:, None]
        place, inside = inverse + k * _SLOTS + lanes[None, :], (k < top) & (lanes[None, :] < top)
        new = tl.load(place, inside & (k != slot) & (lanes[None, :] != slot), 0) + tl.load(room + k) * row
        tl.debug_barrier()
        tl.store(place, new, inside)


@triton.jit
def _candidate(
    matrix: Value,
    residual: Value,
    pulls: Value,
    x: Value,
    marks: Value,
    weight: Value,
    lengths: Value,
    noise: Value,
    m: Value,
    n: Value,
    weight_pitch: Value,
) -> tuple[Value, Value]:
    """Store Aᵀresidual. Gives the unlisted entry that most violates optimality, and how much: ∞ if it is not zero."""
    lanes = tl.arange(0, _SLOTS)
    best, places = tl.full((_SLOTS,), -_INFINITY, tl.float64), lanes
    for start in range(0, n, _SLOTS):
        j = start + lanes
        own, length = tl.load(x + j, j < n, 0), tl.load(lengths + j, j < n, 1)
        limit, unlisted = _weight(weight + j * weight_pitch, j < n), tl.load(marks + j, j < n, 1) == 0
        pull = _combined(residual, matrix, None, j, m, n)
        tl.store(pulls + j, pull, j < n)
        score = tl.where(own != 0, _INFINITY, (tl.abs(pull) - limit) / length - noise)
        better = unlisted & (score > best)
        best, places = tl.where(better, score, best), tl.where(better, j, places)
    most = tl.max(best)
    return tl.min(tl.where(best == most, places, n)), most


@triton.jit
def _solve(
    x: Value,
    pulls: Value,
    matrix: Value,
    columns: Value,
    lengths: Value,
    b: Value,
    weight: Value,
    room: Value,
    m: Value,
    n: Value,
    weight_pitch: Value,
) -> Value:
    """Move x to the solution, and leave Aᵀ(b − Ax) in `pulls`. Returns whether it got to a unique one."""
    lanes, rank = tl.arange(0, _SLOTS), tl.minimum(m, n)
    factors, listed, residual = room, room + _SLOTS, room + 2 * _SLOTS
    image, marks, inverse = residual + m, residual + 2 * m, residual + 2 * m + n
    # For each slot: its column, or −1, and that one's entry, sign, weight and length.
    index, values = lanes * 0 - 1, tl.zeros((_SLOTS,), tl.float64)
    signs, weights, sizes, squares = values, values, values, values
    for start in range(0, n, _SLOTS):
        tl.store(marks + start + lanes, 0, start + lanes < n)
    for start in range(0, m, _SLOTS):
        k = start + lanes
        target = tl.load(b + k, k < m, 0).to(tl.float64)
        tl.store(residual + k, target - _combined(x, columns, None, k, n, m), k < m)
        squares += target * target
    size, top, refinements, left, found = tl.sqrt(tl.sum(squares)), m * 0, m * 0, 4 * n + 32 * rank, m < 0
    while left > 0:
        tl.debug_barrier()
        noise, used = (size + tl.sum(tl.abs(values) * sizes)) * _NOISE, index >= 0
        j, violation = _candidate(matrix, residual, pulls, x, marks, weight, lengths, noise, m, n, weight_pitch)
        tl.debug_barrier()
        excess = tl.where(used, tl.load(pulls + index, used, 0) - weights * signs, 0)
        imbalance = tl.max(tl.where(used & (tl.abs(excess) > noise * sizes), tl.abs(excess) / sizes, 0))
        if (violation <= 0) & (imbalance == 0):
            # If an unused column ties, the solution may not be unique. Torch's path favours no column.
            left, found = 0, (noise < _INFINITY) & (violation <= -4 * noise)
        else:
            # Either the entry j moves and the listed ones keep their balance, or those take Newton's step.
            enters = violation > 1e3 * imbalance
            own, pull, limit = (
                tl.load(x + j, enters, 0),
                tl.load(pulls + j, enters, 0),
                _weight(weight + j * weight_pitch, enters),
            )
            length, sign = (
                tl.load(lengths + j, enters, 0),
                tl.where(tl.where(own != 0, own, pull) < 0, -1.0, 1.0).to(tl.float64),
            )
            force = excess
            if enters:
                force = -_overlaps(matrix, columns + j * m, index, m, n)
            tl.store(factors + lanes, force)
            tl.store(listed + lanes, index)
            tl.debug_barrier()
            move = tl.where(used, _combined(factors, inverse, None, tl.where(used, lanes, _SLOTS), top, _SLOTS), 0)
            tl.debug_barrier()
            tl.store(factors + lanes, move)
            tl.debug_barrier()
            squares = tl.zeros((_SLOTS,), tl.float64)
            for start in range(0, m, _SLOTS):
                k = start + lanes
                part = tl.load(columns + j * m + k, k < tl.where(enters, m, 0), 0) + _combined(
                    factors, columns, listed, k, top, m
                )
                tl.store(image + k, part, k < m)
                squares += part * part
            curvature, slope = tl.sum(squares), tl.sum(move * excess) + (pull - limit * sign)
            hole = tl.min(tl.where(used, _SLOTS, lanes))
            dependent = enters & ((hole >= rank) | (curvature <= length * length * _DEPENDENT))
            # Along a flat direction the entry goes back to zero.
            flat = dependent & (own != 0) & (tl.abs(slope) <= noise * (length + tl.sum(tl.abs(move) * sizes)))
            way = tl.where(flat, -sign, tl.where(enters & (own == 0), sign, tl.where(slope < 0, -1.0, 1.0)))
            best = tl.where(flat, _INFINITY, tl.maximum(way * slope, 0) / curvature)
            # An entry with no weight has no kink to stop at.
            move *= way
            reach = tl.where((move * signs < 0) & (weights > 0), tl.abs(values / move), _INFINITY)
            nearest = tl.min(reach)
            back = tl.where(enters & (way != sign) & ((limit > 0) | dependent), tl.abs(own), _INFINITY)
            t = tl.minimum(best, tl.minimum(nearest, back))
            values += t * move
            values = tl.where((values * signs < 0) & (weights > 0), 0, values)
            own = tl.where(back <= t, 0, own + t * way)
            tl.debug_barrier()
            for start in range(0, m, _SLOTS):
                k = start + lanes
                part = tl.load(residual + k, k < m, 0) - t * way * tl.load(image + k, k < m, 0)
                tl.debug_barrier()
                tl.store(residual + k, part, k < m)
            joins = enters & (back > t) & (nearest > t)
            tl.store(x + j, tl.where(joins, 0, own), enters)
            refinements, left = tl.where(enters | (nearest <= t), 0, refinements + 1), left - 1
            if (t == _INFINITY) | (t != t) | (joins & dependent) | (refinements > _REFINEMENTS):
                left = 0
            elif joins:
                top, here = tl.maximum(top, hole + 1), lanes == hole
                _update(inverse, factors, tl.where(here, way, move), 1 / curvature, hole, top)
                index, values, signs = (
                    tl.where(here, j, index),
                    tl.where(here, own, values),
                    tl.where(here, sign, signs),
                )
                weights, sizes = tl.where(here, limit, weights), tl.where(here, length, sizes)
                tl.store(marks + j, 1)
            elif nearest <= t:
                gone = tl.min(tl.where(reach == nearest, lanes, _SLOTS))
                row, pivot = tl.load(inverse + gone * _SLOTS + lanes, used, 0), tl.load(inverse + gone * _SLOTS + gone)
                here = lanes == gone
                _update(inverse, factors, tl.where(here, 0, row), -1 / pivot, gone, top)
                tl.store(marks + index, 0, here)
                index, values = tl.where(here, -1, index), tl.where(here, 0, values)
    tl.debug_barrier()
    tl.store(x + index, values, index >= 0)
    return found


@kernel(warps=8)
def _pivot(
    start: Value,
    results: Value,
    found: Value,
    matrix: Value,
    columns: Value,
    lengths: Value,
    b: Value,
    weight: Value,
    room: Value,
    batch: Value,
    m: Value,
    n: Value,
    given: Value,
    matrices: Value,
    b_stride: Value,
    weight_stride: Value,
    weight_pitch: Value,
    room_stride: Value,
) -> None:
    x = room + tl.program_id(0).to(tl.int64) * room_stride
    for row in range(tl.program_id(0), batch, tl.num_programs(0)):
        sample = tl.cast(row, tl.int64)
        first, own = start + sample * n, sample % matrices * n
        for k in range(0, n, _SLOTS):
            j = k + tl.arange(0, _SLOTS)
            value, length = tl.load(first + j, j < given, 0), tl.load(lengths + own + j, j < n, 0)
            tl.store(x + j, tl.where((tl.abs(value) < _INFINITY) & (length > 0), value, 0), j < n)
        tl.debug_barrier()
        solved = _solve(
            x, x + n, matrix + own * m, columns + own * m, lengths + own, b + sample * b_stride,
            weight + sample * weight_stride, x + 2 * n, m, n, weight_pitch,
        )  # fmt: skip
        tl.store(found + sample, solved)
        tl.debug_barrier()
        for k in range(0, n, _SLOTS):
            j = k + tl.arange(0, _SLOTS)
            value = tl.where(solved, tl.load(x + j, j < n, 0), tl.load(first + j, j < given, 0).to(tl.float64))
            tl.store(results + sample * n + j, value, j < n)
            tl.store(results + (batch + sample) * n + j, tl.load(x + n + j, j < n, 0), j < n)
        tl.debug_barrier()


def pays(batch: int, m: int, n: int) -> bool:
    """Whether the kernel takes these sizes, and is to be preferred to torch for them."""
    return min(m, n) <= _SLOTS.value and 0 < m * n <= _LARGEST and batch <= _MOST_SAMPLES


def pivot(
    A: Tensor, b: Tensor, weight: Tensor, batch: int, start: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The solutions, or the start where none was found, Aᵀ(b − Ax) at them, and where one was found.

    A is `(1 or B, m, n)`, and b and the weights broadcast. They have one dtype, and the work is in float64.
    """
    (matrices, m, n), programs = A.shape, min(batch, _PROGRAMS)
    b, weight = torch.atleast_2d(b).expand(-1, m).contiguous(), weight.expand(batch, n)
    lengths = torch.linalg.vector_norm(A, dim=1, dtype=torch.float64).contiguous()
    results, found = allocated(A, ((2, batch, n), A.dtype), ((batch,), torch.bool))
    room = lengths.new_empty(programs, _SLOTS.value * (2 + min(m, n)) + 2 * m + 3 * n)
    first, given = (results, 0) if start is None else (start.contiguous(), n)
    _pivot(
        programs,
        (first, results, found, A.contiguous(), A.mT.contiguous(), lengths, b, weight, room),
        (batch, m, n, given, matrices, stride(b), *weight.stride(), room.stride(0)),
    )
    return results[0], results[1], found
