"""Many steps of Douglas-Rachford splitting in one launch, for a quadratic with a dense matrix and an entrywise prox.

A program takes some samples through all the steps. Their vectors stay in its cache and it passes over the matrix tile
by tile, so one compiled kernel serves every size.
"""

import triton
import triton.language as tl
from torch import Tensor

from torch_admm.kernels.cuda.launching import Value, clamp, kernel, multiplies, product, stride, tiles

# The entrywise proxes, by their two parameters: the bounds of a box, the weight of ℓ1, the weight and the knee of MCP,
# and the slope and the offset of an affine map.
BOX, L1, MCP, AFFINE = (tl.constexpr(kind) for kind in range(4))
# A tile's samples, and its columns and rows of the matrix: where the samples share a product, and where each has one.
_TOGETHER, _APART = (16, 64, 32), (1, 64, 64)
# Up to this many samples, a GPU runs a program for each at once.
_FEW = 256
# The most entries of a matrix, since torch spreads one product over the whole device. And the most multiplications in
# a batch's product, beyond which torch is no longer bound by its launches.
_LARGEST, _MOST_WORK = 2**16, 2**28


@triton.jit
def _times(
    x: Value,
    live: Value,
    matrix: Value,
    columns: Value,
    depth: Value,
    width: Value,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
) -> Value:
    """Some columns of x·matrix, for a `(depth, width)` matrix."""
    if ROWS == 1:
        terms = tl.zeros((DEPTH, WIDTH), x.dtype.element_ty)
        for start in range(0, depth, DEPTH):
            k = start + tl.arange(0, DEPTH)[:, None]
            terms += tl.load(x + k, k < depth, 0) * tl.load(
                matrix + k * width + columns, (k < depth) & (columns < width), 0
            )
        total = tl.sum(terms, 0)[None, :]
    else:
        total = tl.zeros((ROWS, WIDTH), x.dtype.element_ty)
        for start in range(0, depth, DEPTH):
            k = start + tl.arange(0, DEPTH)
            own = tl.load(x + k[None, :], live & (k[None, :] < depth), 0)
            shared = tl.load(matrix + k[:, None] * width + columns, (k[:, None] < depth) & (columns < width), 0)
            total = product(own, shared, total)
    return total


@triton.jit
def _prox(kind: Value, r: Value, step: Value, first: Value, second: Value) -> Value:
    if kind == BOX:
        v = clamp(r, first, second)
    elif kind == L1:
        v = r - clamp(r, -step * first, step * first)
    elif kind == MCP:
        t, size = step * first, tl.abs(r)
        ramp = tl.where(t < second, (size - t) * (second / (second - t)), size)
        kept = tl.where(ramp < size, ramp, size)
        threshold = tl.where(t < second, t, tl.sqrt(t) * tl.sqrt(second))
        v = tl.where(size <= threshold, 0, tl.where(r < 0, -kept, kept))
    else:
        v = first * r + second
    return v


@kernel(warps=8)
def _steps(
    source: Value,
    results: Value,
    room: Value,
    analysis: Value,
    synthesis: Value,
    values: Value,
    pull: Value,
    step: Value,
    relaxation: Value,
    first: Value,
    second: Value,
    batch: Value,
    size: Value,
    rank: Value,
    count: Value,
    kind: Value,
    spectral: Value,
    matrix_stride: Value,
    values_stride: Value,
    pull_stride: Value,
    step_stride: Value,
    relaxation_stride: Value,
    first_stride: Value,
    first_pitch: Value,
    second_stride: Value,
    second_pitch: Value,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    leader = tl.program_id(0).to(tl.int64) * ROWS
    rows = leader + tl.arange(0, ROWS)[:, None]
    live, lanes, apart = rows < batch, tl.arange(0, WIDTH)[None, :], batch.to(tl.int64) * size
    t, rate = tl.load(step + rows * step_stride, live, 1), tl.load(relaxation + rows * relaxation_stride, live, 1)
    point, room = results + rows * size, room + rows * rank
    analysis, synthesis = analysis + leader * matrix_stride, synthesis + leader * matrix_stride
    for start in range(0, size, WIDTH):
        j = start + lanes
        tl.store(point + j, tl.load(source + rows * size + j, live & (j < size)), live & (j < size))
    for left in range(count, 0, -1):
        tl.debug_barrier()
        for start in range(0, rank, WIDTH):
            j = start + lanes
            inside = live & (j < rank)
            force = tl.load(pull + rows * pull_stride + j, inside, 0)
            if spectral:
                curvature = tl.load(values + rows * values_stride + j, inside, 0)
                force -= curvature * _times(point, live, analysis, j, size, rank, ROWS, WIDTH, DEPTH)
                force *= t / (1 + t * curvature)
            else:
                force -= tl.load(point + j, inside, 0)
            tl.store(room + j, force, inside)
        tl.debug_barrier()
        for start in range(0, size, WIDTH):
            j = start + lanes
            inside = live & (j < size)
            move = _times(room, live, synthesis, j, rank, size, ROWS, WIDTH, DEPTH)
            s = tl.load(point + j, inside, 0)
            u = s + move
            one = tl.load(first + rows * first_stride + j * first_pitch, inside, 0)
            other = tl.load(second + rows * second_stride + j * second_pitch, inside, 1)
            v = _prox(kind, u + move, t, one, other)
            # Several threads may hold one entry, and all must have read it before one writes it.
            tl.debug_barrier()
            tl.store(point + j, s + rate * (v - u), inside)
            if left == 1:
                tl.store(point + apart + j, s, inside)
                tl.store(point + 2 * apart + j, u, inside)
                tl.store(point + 3 * apart + j, v, inside)


def pays(batch: int, size: int, rank: int) -> bool:
    """Whether to prefer the kernel to torch at these sizes."""
    return 0 < size * rank <= _LARGEST and batch * size * rank <= _MOST_WORK


def steps(
    s: Tensor,
    matrix: Tensor,
    pull: Tensor,
    spectrum: tuple[Tensor, Tensor] | None,
    prox: tuple[int, Tensor, Tensor],
    step: Tensor,
    relaxation: Tensor,
    count: int,
) -> Tensor:
    """s after `count` steps, and s, u and v of the last one, as `(4, B, n)`, where u = s + c·matrix.

    Args:
        s: `(B, n)`. All other tensors have its dtype, and a first axis of 1 or B.
        matrix: `(·, r, n)`.
        pull: `(·, r)`. With no spectrum, c = pull − s.
        spectrum: The matrix's transpose V, and eigenvalues d. Then c = (pull − d·sV)·step/(1 + step·d).
        prox: Its kind, and its two parameters, which broadcast against s.
    """
    (batch, size), rank, (kind, *parameters) = s.shape, matrix.shape[1], prox
    transpose, values = spectrum or (matrix, pull)
    s, transpose, matrix, values, pull = (t.contiguous() for t in (s, transpose, matrix, values, pull))
    first, second = (t.expand_as(s) for t in parameters)
    tile = _TOGETHER if len(matrix) == 1 and batch > _FEW and multiplies(s) else _APART
    results, room = s.new_empty(batch * (4 * size + rank)).split([4 * batch * size, batch * rank])
    strides = (*map(stride, (matrix, values, pull, step, relaxation)), *first.stride(), *second.stride())
    _steps(
        tiles(batch, tile[0]),
        (s, results, room, transpose, matrix, values, pull, step, relaxation, first, second),
        (batch, size, rank, count, kind, spectrum is not None, *strides, *tile),
    )
    return results.view(4, batch, size)
