"""The step of ADMM on total variation: its two stencils, and for small pictures many whole steps in one launch.

Pictures are `(B, planes, H, W)` and their differences `(B, planes, 2, H, W)`. The differences that a step updates, its
field, are either s of the splitting, or in a sweep the multiplier over the penalty.
"""

import functools
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_admm.kernels.cuda.launching import Value, kernel, multiplies, product, stride, tiles

# The rows and columns of a stencil's tile. Then those of a product's, and how many terms it takes at once.
_STRIP, _TILE = (4, 128), (16, 32, 32)
# Up to this many multiplications in a transform by matrices, a step is too short to be worth five launches with FFTs.
_MOST_WORK = 2**27
# The programs that share a run, and its most steps, which keep the count of its jobs within 32 bits.
_PROGRAMS, _LONGEST = 512, 2**12
_STAGES = tl.constexpr(6)


@triton.jit
def _fresh(pointer: Value, mask: Value) -> Value:
    """A load of what another program may have written in this launch."""
    return tl.load(pointer, mask, 0, cache_modifier=".cg")


@triton.jit
def _adjoint(field: Value, i: Value, j: Value, height: Value, width: Value, wraps: Value) -> Value:
    """Dᵀ of one plane's differences, at the pixels (i, j)."""
    inside, across = (i < height) & (j < width), field + height * width
    above = _fresh(field + tl.where(i == 0, height - 1, i - 1) * width + j, inside & ((i > 0) | (wraps != 0)))
    before = _fresh(across + i * width + tl.where(j == 0, width - 1, j - 1), inside & ((j > 0) | (wraps != 0)))
    down = _fresh(field + i * width + j, inside & ((i < height - 1) | (wraps != 0)))
    right = _fresh(across + i * width + j, inside & ((j < width - 1) | (wraps != 0)))
    return (above - down) + (before - right)


@triton.jit
def _laplacian(x: Value, here: Value, i: Value, j: Value, height: Value, width: Value) -> Value:
    """DᵀD of one plane, for differences that wrap around, given its values at the pixels (i, j)."""
    inside, row = (i < height) & (j < width), x + i * width
    above, below = tl.where(i == 0, height, i) - 1, tl.where(i == height - 1, 0, i + 1)
    before, after = tl.where(j == 0, width, j) - 1, tl.where(j == width - 1, 0, j + 1)
    vertical = (here - _fresh(x + above * width + j, inside)) + (here - _fresh(x + below * width + j, inside))
    return vertical + ((here - _fresh(row + before, inside)) + (here - _fresh(row + after, inside)))


@triton.jit
def _reflected(
    x: Value, field: Value, i: Value, j: Value, height: Value, width: Value, wraps: Value, sweeps: Value
) -> tuple[Value, Value, Value, Value, Value, Value]:
    """The two components of u = Dx, of the field, and of the point at which the prox is taken."""
    inside, place = (i < height) & (j < width), i * width + j
    here = _fresh(x + place, inside)
    below = _fresh(x + tl.where(i < height - 1, place + width, tl.where(wraps != 0, j, place)), inside)
    beside = _fresh(x + tl.where(j < width - 1, place + 1, tl.where(wraps != 0, place - j, place)), inside)
    u0, u1, s0, s1 = (
        below - here,
        beside - here,
        _fresh(field + place, inside),
        _fresh(field + height * width + place, inside),
    )
    return u0, u1, s0, s1, u0 + tl.where(sweeps != 0, s0, u0 - s0), u1 + tl.where(sweeps != 0, s1, u1 - s1)


@triton.jit
def _counted(
    r0: Value, r1: Value, at: Value, i: Value, j: Value, height: Value, width: Value, free: Value, linear: Value
) -> tuple[Value, Value, Value, Value]:
    """The point without the differences that are free, and the point whose lengths decide the slope."""
    r0, r1 = tl.where((free != 0) & (i == height - 1), 0, r0), tl.where((free != 0) & (j == width - 1), 0, r1)
    at, given = at + i * width + j, (i < height) & (j < width) & (linear != 0)
    a0, a1 = tl.load(at, given, 0), tl.load(at + height * width, given, 0)
    return r0, r1, tl.where(linear != 0, a0, r0), tl.where(linear != 0, a1, r1)


@triton.jit
def _slope(r: Value, a: Value, size: Value, along: Value, radius: Value, linear: Value, LEAST: tl.constexpr) -> Value:
    """The projection of r on the ball, or its Jacobian at a times r. `size` is ‖a‖, and `along` is ⟨a, r⟩."""
    size = tl.where(size < LEAST, LEAST, size)
    inverse = 1 / size
    outside = tl.where(linear != 0, r - (a * inverse) * (along * inverse), r)
    return tl.where(size <= radius, r, outside * (radius * inverse))


@triton.jit
def _advance(
    x: Value,
    field: Value,
    target: Value,
    at: Value,
    apart: Value,
    radius: Value,
    rate: Value,
    i: Value,
    j: Value,
    height: Value,
    width: Value,
    group: Value,
    wraps: Value,
    free: Value,
    linear: Value,
    sweeps: Value,
    LEAST: tl.constexpr,
) -> None:
    """Relax the field of the planes that share their norms. If `apart`, the field, u and v follow at that distance."""
    inside, area = (i < height) & (j < width), height * width
    squares = tl.zeros(inside.shape, x.dtype.element_ty)
    along = squares
    # The first plane comes last, and so is loaded once.
    for plane in range(1, group // 2):
        _, _, _, _, r0, r1 = _reflected(x + plane * area, field + 2 * plane * area, i, j, height, width, wraps, sweeps)
        c0, c1, a0, a1 = _counted(r0, r1, at + 2 * plane * area, i, j, height, width, free, linear)
        squares, along = squares + (a0 * a0 + a1 * a1), along + (a0 * c0 + a1 * c1)
    for plane in range((group + 1) // 2):
        offset = 2 * plane * area
        u0, u1, s0, s1, r0, r1 = _reflected(x + plane * area, field + offset, i, j, height, width, wraps, sweeps)
        c0, c1, a0, a1 = _counted(r0, r1, at + offset, i, j, height, width, free, linear)
        if plane == 0:
            squares, along = squares + (a0 * a0 + a1 * a1), along + (a0 * c0 + a1 * c1)
        size, alone = tl.sqrt(squares), group == 1
        g0 = _slope(c0, a0, tl.where(alone, tl.abs(a0), size), tl.where(alone, a0 * c0, along), radius, linear, LEAST)
        g1 = _slope(c1, a1, tl.where(alone, tl.abs(a1), size), tl.where(alone, a1 * c1, along), radius, linear, LEAST)
        if (group == 1) & (linear != 0):
            # Outside an interval the Jacobian is zero, and not its rounding.
            g0, g1 = tl.where(tl.abs(a0) > radius, 0, g0), tl.where(tl.abs(a1) > radius, 0, g1)
        down = target + offset + i * width + j
        tl.debug_barrier()
        tl.store(down, s0 + rate * tl.where(sweeps != 0, g0 - s0, (r0 - g0) - u0), inside)
        tl.store(down + area, s1 + rate * tl.where(sweeps != 0, g1 - s1, (r1 - g1) - u1), inside)
        if apart != 0:
            tl.store(down + apart, s0, inside)
            tl.store(down + apart + area, s1, inside)
            tl.store(down + 2 * apart, u0, inside)
            tl.store(down + 2 * apart + area, u1, inside)
            tl.store(down + 3 * apart, r0 - g0, inside)
            tl.store(down + 3 * apart + area, r1 - g1, inside)


@triton.jit
def _place(
    job: Value, height: Value, width: Value, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[Value, Value, Value]:
    """The plane of a tile, among those of all samples, and its rows and columns."""
    down, across = tl.cdiv(height, ROWS), tl.cdiv(width, COLUMNS)
    i = job // across % down * ROWS + tl.arange(0, ROWS)[:, None]
    j = job % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return job // (across * down), i, j


@kernel(warps=4)
def _pushed(
    x: Value,
    base: Value,
    field: Value,
    penalty: Value,
    planes: Value,
    height: Value,
    width: Value,
    wraps: Value,
    bases: Value,
    penalty_stride: Value,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    plane, i, j = _place(tl.program_id(0), height, width, ROWS, COLUMNS)
    area, beta = height.to(tl.int64) * width, tl.load(penalty + plane // planes * penalty_stride)
    inside, place = (i < height) & (j < width), i * width + j
    force = beta * _adjoint(field + 2 * plane * area, i, j, height, width, wraps)
    total = tl.load(base + plane % bases * area + place, inside, 0) + force
    tl.debug_barrier()
    tl.store(x + plane * area + place, total, inside)


@kernel(warps=8)
def _advanced(
    x: Value,
    field: Value,
    target: Value,
    at: Value,
    weight: Value,
    step: Value,
    relaxation: Value,
    batch: Value,
    planes: Value,
    height: Value,
    width: Value,
    group: Value,
    wraps: Value,
    free: Value,
    linear: Value,
    sweeps: Value,
    weight_stride: Value,
    step_stride: Value,
    relaxation_stride: Value,
    observed: Value,
    LEAST: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    first, i, j = _place(tl.program_id(0), height, width, ROWS, COLUMNS)
    plane, area = first * ((group + 1) // 2), height.to(tl.int64) * width
    sample, offset, apart = plane // planes, 2 * plane * area, 2 * area * planes * batch * observed
    radius = tl.load(weight + sample * weight_stride) * tl.load(step + sample * step_stride, sweeps == 0, 1)
    rate = tl.load(relaxation + sample * relaxation_stride)
    x, field, target, at = x + plane * area, field + offset, target + offset, at + offset
    _advance(x, field, target, at, apart, radius, rate, i, j, height, width, group, wraps, free, linear, sweeps, LEAST)


@triton.jit
def _factors(
    stage: Value,
    left: Value,
    right: Value,
    start: Value,
    i: Value,
    j: Value,
    height: Value,
    width: Value,
    DEPTH: tl.constexpr,
) -> tuple[Value, Value]:
    """Tiles of the two factors in a stage of the transforms, with each complex number as two real ones.

    Stage 1 transforms the rows and stage 2 the columns. Stages 3 and 4 undo those, in reverse.
    """
    half, k = width // 2 * 2 + 2, start + tl.arange(0, DEPTH)
    depth, paired = tl.where(stage == 1, width, tl.where(stage == 4, half, 2 * height)), (stage > 1).to(tl.int32)
    pitch, q = tl.where((stage == 1) | (stage == 4), 2 * width, half), k[:, None]
    a = _fresh(left + i * depth + k[None, :], (i < height) & (k[None, :] < depth))
    column, inside = tl.where(stage == 4, 2 * j, j), (q < depth) & (j < tl.where(stage == 4, width, half))
    b = _fresh(right + (q >> paired) * pitch + (column ^ (q & paired)), inside)
    return a, tl.where(((q & 1) == 1) & ((j & 1) == stage - 2), -b, b)


@triton.jit
def _transformed(
    stage: Value, left: Value, right: Value, i: Value, j: Value, height: Value, width: Value, DEPTH: tl.constexpr
) -> Value:
    total = tl.zeros((i + j).shape, left.dtype.element_ty)
    a, b = _factors(stage, left, right, 0, i, j, height, width, DEPTH)
    for start in range(0, tl.where(stage == 1, width, tl.where(stage == 4, width // 2 * 2 + 2, 2 * height)), DEPTH):
        # The next tiles are on their way while these are multiplied.
        next_a, next_b = _factors(stage, left, right, start + DEPTH, i, j, height, width, DEPTH)
        total, a, b = product(a, b, total), next_a, next_b
    return total


@kernel(warps=8)
def _run(
    x: Value,
    source: Value,
    field: Value,
    at: Value,
    weight: Value,
    step: Value,
    relaxation: Value,
    base: Value,
    penalty: Value,
    hessian: Value,
    response: Value,
    point: Value,
    move: Value,
    by_height: Value,
    by_width: Value,
    room: Value,
    counters: Value,
    batch: Value,
    planes: Value,
    height: Value,
    width: Value,
    group: Value,
    wraps: Value,
    free: Value,
    linear: Value,
    sweeps: Value,
    weight_stride: Value,
    step_stride: Value,
    relaxation_stride: Value,
    count: Value,
    bases: Value,
    penalty_stride: Value,
    hessian_sample: Value,
    hessian_plane: Value,
    hessian_row: Value,
    hessian_column: Value,
    response_row: Value,
    response_column: Value,
    LEAST: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    # A job is one tile in one stage of one step. Programs draw the jobs in order, and each waits until its sample's
    # earlier stages are done. Those were drawn by programs that are running, so no schedule can deadlock.
    half = width // 2 * 2 + 2
    area, spectrum, each = height * width, height * half, planes * tl.cdiv(height, ROWS) * tl.cdiv(half, COLUMNS)
    jobs, ticket = count * _STAGES * batch * each, tl.atomic_add(counters, 1, sem="acq_rel")
    while ticket < jobs:
        turn = ticket // (batch * each)
        plane, i, j = _place(ticket % (batch * each), height, half, ROWS, COLUMNS)
        stage, sample, offset = turn % _STAGES, plane // planes, 2 * plane * area
        beta, rate = tl.load(penalty + sample * penalty_stride), tl.load(relaxation + sample * relaxation_stride)
        picture, first, second = x + plane * area, room + 2 * plane * spectrum, room + (2 * plane + 1) * spectrum
        now = source + offset if turn < _STAGES else field + offset
        # These transforms round several times more than an FFT, which the penalty magnifies. So where the Hessian is
        # a positive number, they take only the error of the last x.
        own = hessian + sample * hessian_sample + plane % planes * hessian_plane
        level, last = tl.load(own), point + plane * area if turn < _STAGES else picture
        corrects, pixel = (sweeps == 0) & (hessian_row == 0) & (hessian_column == 0) & (level > 0), i * width + j
        while tl.atomic_add(counters + 1 + sample, 0, sem="acquire") < turn * each:
            pass
        tl.debug_barrier()
        if stage == 0:
            pull = tl.load(base + plane % bases * area + pixel, (i < height) & (j < width), 0)
            force = _adjoint(now, i, j, height, width, wraps)
            if corrects:
                here = _fresh(last + pixel, (i < height) & (j < width))
                pull, force = pull - level * here, force - _laplacian(last, here, i, j, height, width)
            tl.store(second + pixel, pull + beta * force, (i < height) & (j < width))
        elif stage == 5:
            if plane % ((group + 1) // 2) == 0:
                radius = tl.load(weight + sample * weight_stride) * tl.load(step + sample * step_stride, sweeps == 0, 1)
                apart = tl.where((turn == count * _STAGES - 1) & (sweeps == 0), 2 * area * planes * batch, 0)
                _advance(
                    picture, now, field + offset, at + offset, apart, radius, rate,
                    i, j, height, width, group, wraps, free, linear, sweeps, LEAST,
                )  # fmt: skip
        else:
            left = second if stage == 1 else first if stage == 4 else by_height
            right = first if stage == 2 else second if stage == 3 else by_width
            z = _transformed(stage, left, right, i, j, height, width, DEPTH)
            inside, place = (i < height) & (j < half), i * half + j
            if stage == 2:
                curvature = tl.load(own + i * hessian_row + j // 2 * hessian_column, inside, 0)
                stiffness = curvature + beta * tl.load(
                    response + i * response_row + j // 2 * response_column, inside, 0
                )
                gain = tl.where(stiffness == 0, 0, 1 / stiffness)
                if sweeps:
                    old = _fresh(point + plane * spectrum + place, inside)
                    z = (z + curvature * old) * gain
                    tl.debug_barrier()
                    tl.store(move + plane * spectrum + place, z, inside)
                    tl.store(point + plane * spectrum + place, old - rate * z, inside)
                    z = old - 2 * z
                else:
                    z *= gain
                # Half of the spectrum stands for the other half too.
                tl.store(second + place, tl.where((j < 2) | (j // 2 * 2 == width), z, 2 * z) / area, inside)
            elif stage == 4:
                if corrects:
                    z += _fresh(last + pixel, (i < height) & (j < width))
                tl.debug_barrier()
                tl.store(picture + pixel, z, (i < height) & (j < width))
            else:
                tl.store(first + place, z, inside)
        tl.debug_barrier()
        tl.atomic_add(counters + 1 + sample, 1, sem="release")
        ticket = tl.atomic_add(counters, 1, sem="acq_rel")
    # The last program to leave clears the counters for the next launch.
    if ticket == jobs + tl.num_programs(0) - 1:
        for start in range(0, batch + 1, COLUMNS):
            tl.store(counters + start + tl.arange(0, COLUMNS), 0, start + tl.arange(0, COLUMNS) <= batch)


class Prox(NamedTuple):
    """The norms of a field, and the relaxation of its update. Each tensor but `at` has one entry, or one a sample.

    Attributes:
        step: That of the splitting. A sweep has none, and its weight is the radius of the norms' balls.
        at: In a sweep, where the prox is replaced by its Jacobian.
    """

    weight: Tensor
    step: Tensor | None
    relaxation: Tensor
    at: Tensor | None = None


class Filters(NamedTuple):
    """The step in x divides a spectrum by hessian + penalty·response. Both are real, and hold its first half or all."""

    hessian: Tensor
    response: Tensor


class Stencil:
    """The differences of contiguous pictures like `like`.

    Args:
        group: How many differences share a norm: 1, the 2 of a pixel, or those of all its planes.
        wraps: Whether those at the far edges wrap around. Otherwise they are zero.
        free: Whether the prox leaves those alone.
    """

    def __init__(self, like: Tensor, group: int, wraps: bool, free: bool) -> None:
        (self.height, self.width), self.batch, self.planes = like.shape[-2:], len(like), like.shape[1:-2].numel()
        self.group, self.wraps, self.free = group, wraps, free
        self.dtype, self.device, self.least = like.dtype, like.device, torch.finfo(like.dtype).tiny ** 0.5
        rows, columns = tiles(self.height, _TILE[0]), tiles(self.width // 2 * 2 + 2, _TILE[1])
        self.jobs = self.batch * self.planes * rows * columns
        # The least picture still takes a whole tile.
        height, width = max(self.height, 32), max(self.width, 32)
        work = self.batch * self.planes * height * width * (2 * height + width)
        self.runs = work <= _MOST_WORK and multiplies(like)
        self._numbers: dict[float, Tensor] = {}

    @staticmethod
    def takes(like: Tensor) -> bool:
        """Whether 32 bits can count one sample's differences."""
        return 2 * like.shape[1:].numel() < 2**31

    def number(self, value: float) -> Tensor:
        """A kernel would get a Python number in single precision."""
        if value not in self._numbers:
            self._numbers[value] = torch.full((1,), value, dtype=self.dtype, device=self.device)
        return self._numbers[value]

    def _strips(self, planes: int) -> int:
        return self.batch * planes * tiles(self.height, _STRIP[0]) * tiles(self.width, _STRIP[1])

    def _bases(self, base: Tensor) -> int:
        return len(base) * self.planes

    def _arguments(self, field: Tensor, prox: Prox) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        numbers = prox.weight, prox.weight if prox.step is None else prox.step, prox.relaxation
        sizes, flags = (self.batch, self.planes, self.height, self.width), (prox.at is not None, prox.step is None)
        tensors = field if prox.at is None else prox.at, *numbers
        return tensors, (*sizes, self.group, self.wraps, self.free, *flags, *map(stride, numbers))

    def push(self, x: Tensor, base: Tensor, field: Tensor, penalty: Tensor) -> None:
        """Fill x with base + penalty·Dᵀfield. `base` may have one sample, or be x."""
        sizes = self.planes, self.height, self.width, self.wraps, self._bases(base), stride(penalty)
        _pushed(self._strips(self.planes), (x, base, field, penalty), (*sizes, *_STRIP))

    def advance(self, x: Tensor, field: Tensor, target: Tensor, prox: Prox, observed: bool = False) -> None:
        """Write the field's update from x to `target`, and if `observed` the field, u and v behind it."""
        tensors, numbers = self._arguments(field, prox)
        programs = self._strips(self.planes // tiles(self.group, 2))
        _advanced(programs, (x, field, target, *tensors), (*numbers, observed, self.least, *_STRIP))

    @functools.cached_property
    def _workspace(self) -> tuple[Tensor, ...]:
        """The matrices of the Fourier transforms, room for two spectra, and the counters of `_run`."""
        eyes = {n: torch.eye(n, dtype=self.dtype.to_complex(), device=self.device) for n in {self.height, self.width}}
        matrices = {n: torch.view_as_real(torch.fft.fft(eye)).contiguous() for n, eye in eyes.items()}
        room = matrices[self.height].new_empty(2 * self.batch * self.planes * self.height * (self.width + 2))
        return matrices[self.height], matrices[self.width], room, room.new_zeros(1 + self.batch, dtype=torch.int32)

    def run(
        self,
        x: Tensor,
        base: Tensor,
        field: Tensor,
        target: Tensor,
        penalty: Tensor,
        filters: Filters,
        prox: Prox,
        count: int,
        point: Tensor,
        move: Tensor | None = None,
    ) -> None:
        """If it `runs`: `count` times, `push`, divide by the filters, and `advance`. A splitting's last is observed.

        A splitting's `point` is its last x. A sweep's is a spectrum, which moves, and `move` is room for another.
        """
        tensors, numbers = self._arguments(field, prox)
        hessian = filters.hessian.expand(self.batch, self.planes, self.height, -1)
        strides = stride(penalty), *hessian.stride(), *filters.response.stride()
        for done in range(0, count, _LONGEST):
            _run(
                min(2 * self.jobs, _PROGRAMS),
                (
                    x,
                    target if done else field,
                    target,
                    *tensors,
                    base,
                    penalty,
                    *filters,
                    x if done and move is None else point,
                    x if move is None else move,
                    *self._workspace,
                ),
                (*numbers, min(count - done, _LONGEST), self._bases(base), *strides, self.least, *_TILE),
            )


class Swept:
    """A sweep's term of norms of differences. It changes `pull` in place."""

    def __init__(self, stencil: Stencil, pull: Tensor, penalty: Tensor, radius: Tensor, at: Tensor | None) -> None:
        self.stencil, self.pull, self.penalty, self.radius = stencil, pull, penalty, radius.reshape(-1)
        self.at = None if at is None else at.contiguous()

    def _prox(self, relaxation: float) -> Prox:
        return Prox(self.radius, None, self.stencil.number(relaxation), self.at)

    def push(self, force: Tensor) -> None:
        """Add penalty·Dᵀpull to a contiguous force."""
        self.stencil.push(force, force, self.pull, self.penalty)

    def advance(self, x: Tensor, added: None, relaxation: float) -> None:
        """Relax `pull` towards the slope at pull + Dx."""
        self.stencil.advance(x.contiguous(), self.pull, self.pull, self._prox(relaxation))

    def leap(
        self, room: Tensor, tilt: Tensor, diagonals: tuple[Tensor, Tensor], point: Tensor, relaxation: float, count: int
    ) -> Tensor:
        """If the stencil `runs` and this is the only term: `count` whole steps. Gives the last move of `point`.

        `diagonals` are the Hessian and the term's majorant. Like `point`, they list a half spectrum's real pairs.
        """
        stencil, move = self.stencil, torch.empty_like(point)
        hessian, response = (t.unflatten(1, (stencil.planes, stencil.height, -1, 2))[..., 0] for t in diagonals)
        filters, prox = Filters(hessian, response[0, 0]), self._prox(relaxation)
        stencil.run(room, tilt, self.pull, self.pull, self.penalty, filters, prox, count, point, move)
        return move
