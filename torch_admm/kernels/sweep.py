"""The commonest terms of a `Sweep`, each as one pass over memory. Importing this needs Numba.

A number that meets the data has their dtype, or Numba would widen the whole loop.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.threads import in_shares

# Below this many entries, waking other threads takes longer than the work.
_SHARED = 2**17


@entry
def _push(first: int, stop: int, pull: ndarray, penalty: ndarray, force: ndarray, start: int) -> None:
    _, planes, _, rows, width = pull.shape
    for index in range(first, stop):
        b, i = divmod(index, rows)
        beta = penalty[b]
        for p in range(planes):
            row = force[b, start + (p * rows + i) * width :][:width]
            above, down, across = pull[b, p, 0, i - 1], pull[b, p, 0, i], pull[b, p, 1, i]
            top, bottom = beta if i else beta - beta, beta if i < rows - 1 else beta - beta
            for j in range(width):
                row[j] += top * above[j] - bottom * down[j]
            inner, right = row[1:], across[1:]
            for j in range(width - 2):
                inner[j] += beta * (across[j] - right[j])
            row[0] -= beta * across[0]
            row[width - 1] += beta * across[width - 2]


@compiled
def _reflect(ahead: ndarray, here: ndarray, pull: ndarray, r: ndarray) -> None:
    for j in range(len(ahead)):
        r[j] = pull[j] + (ahead[j] - here[j])


@compiled
def _add_products(u: ndarray, v: ndarray, total: ndarray) -> None:
    for j in range(len(total)):
        total[j] += u[j] * v[j]


@compiled
def _radial_parts(products: ndarray, squares: ndarray, edge: float, zero: float) -> None:
    for j in range(len(products)):
        part = products[j] / squares[j]
        products[j] = part if squares[j] > edge else zero


@compiled
def _shares(squares: ndarray, t: float, tiny: float) -> None:
    least = max(t, tiny)
    for j in range(len(squares)):
        squares[j] = t / max(math.sqrt(squares[j]), least)


@compiled
def _remove(r: ndarray, parts: ndarray, v: ndarray) -> None:
    for j in range(len(r)):
        r[j] -= parts[j] * v[j]


@compiled
def _relax(pull: ndarray, share: ndarray, r: ndarray, rate: float) -> None:
    for j in range(len(pull)):
        pull[j] += rate * (share[j] * r[j] - pull[j])


@entry
def _advance(
    first: int,
    stop: int,
    pull: ndarray,
    x: ndarray,
    start: int,
    added: ndarray,
    at: ndarray,
    radius: ndarray,
    group: int,
    numbers: ndarray,
    room: ndarray,
) -> None:
    """`added` and `at` are like `pull`, or empty. `group` consecutive rows of differences share a ball."""
    (_, planes, _, rows, width), rate, tiny, zero = pull.shape, numbers[0], numbers[1], numbers[2]
    share, radial = room[2 * planes], room[2 * planes + 1]
    for index in range(first, stop):
        b, i = divmod(index, rows)
        t = radius[b % len(radius)]
        for p in range(planes):
            here = x[b, start + (p * rows + i) * width :]
            _reflect((here[width:] if i < rows - 1 else here)[:width], here, pull[b, p, 0, i], room[2 * p])
            _reflect(here[1:width], here, pull[b, p, 1, i], room[2 * p + 1])
            room[2 * p + 1, width - 1] = pull[b, p, 1, i, width - 1]
        for k in range(2 * planes if len(added) else 0):
            r, more = room[k], added[b, k // 2, k % 2, i]
            for j in range(width):
                r[j] += more[j]
        for head in range(0, 2 * planes, group):
            share[:] = zero
            if len(at):
                radial[:] = zero
            for k in range(head, head + group):
                v = at[b, k // 2, k % 2, i] if len(at) else room[k]
                _add_products(v, v, share)
                if len(at):
                    _add_products(v, room[k], radial)
            if len(at):
                _radial_parts(radial, share, t * t, zero)
            _shares(share, t, tiny)
            for k in range(head, head + group):
                if len(at):
                    _remove(room[k], radial, at[b, k // 2, k % 2, i])
                _relax(pull[b, k // 2, k % 2, i], share, room[k], rate)


def _run(work: Callable[[int, int], None], count: int, entries: int) -> None:
    in_shares(work, count) if entries >= _SHARED else work(0, count)


class Variation:
    """Norms of the differences of the planes that begin at `start` in each sample of x, taken as a vector.

    It changes `pull` in place, as `(B, planes, 2, H, W)`.
    """

    def __init__(
        self, pull: Tensor, start: int, group: int, penalty: Tensor, radius: Tensor, at: Tensor | None
    ) -> None:
        self.pull = pull.numpy().reshape(pull.shape[0], -1, *pull.shape[-3:])
        self.start, self.group, self.none = start, group, self.pull[:0]
        self.penalty, self.radius = (np.ascontiguousarray(t.numpy(force=True).reshape(-1)) for t in (penalty, radius))
        self.at, self.count = self._like_pull(at), pull.shape[0] * pull.shape[-2]
        self.numbers = np.array([1, np.finfo(self.pull.dtype).tiny ** 0.5, 0], self.pull.dtype)

    def _like_pull(self, t: Tensor | None) -> ndarray:
        return self.none if t is None else np.ascontiguousarray(t.numpy(force=True)).reshape(self.pull.shape)

    def push(self, force: Tensor) -> None:
        """Add penalty·Dᵀpull to a contiguous force."""
        entries = force.numpy().reshape(force.shape[0], -1)
        _run(lambda *rows: _push(*rows, self.pull, self.penalty, entries, self.start), self.count, self.pull.size)

    def advance(self, x: Tensor, added: Tensor | None, relaxation: float) -> None:
        """Relax `pull` towards the slope at pull + Dx + added."""
        entries, more = np.ascontiguousarray(x.numpy(force=True)).reshape(x.shape[0], -1), self._like_pull(added)
        self.numbers[0] = relaxation

        def work(first: int, stop: int) -> None:
            room = np.empty((2 * self.pull.shape[1] + 2, self.pull.shape[-1]), self.pull.dtype)
            _advance(
                first, stop, self.pull, entries, self.start, more, self.at, self.radius, self.group, self.numbers, room
            )

        _run(work, self.count, self.pull.size)


@entry
def _clamp(first: int, stop: int, pull: ndarray, x: ndarray, center: ndarray, numbers: ndarray, rate: ndarray) -> None:
    """The arrays are `(B, rows, n)`. `center` may have one sample, or none."""
    for index in range(first, stop):
        b, i = divmod(index, pull.shape[1])
        own, image, given = pull[b, i], x[b, i], numbers[b % len(numbers)]
        linear, clamped, lower, upper, kept = rate[0] * given[0], rate[0] * given[1], given[2], given[3], rate[1]
        if len(center):
            offset = center[b % len(center), i]
            for j in range(len(own)):
                r = own[j] + (image[j] - offset[j])
                own[j] = kept * own[j] + (linear * r + clamped * min(max(r, lower), upper))
        else:
            for j in range(len(own)):
                r = own[j] + image[j]
                own[j] = kept * own[j] + (linear * r + clamped * min(max(r, lower), upper))


class Entries:
    """A term whose slope is a `slopes.Ramp`, with its four `numbers` for each sample. It changes `pull` in place."""

    def __init__(self, pull: Tensor, numbers: ndarray, center: Tensor | None) -> None:
        self.pull, self.numbers = pull.numpy().reshape(pull.shape[0], -1, pull.shape[-1]), numbers
        self.center, self.rate = self.pull[:0] if center is None else self._rows(center), np.empty(2, self.pull.dtype)

    def _rows(self, t: Tensor) -> ndarray:
        return np.ascontiguousarray(t.numpy(force=True)).reshape(-1, *self.pull.shape[1:])

    def advance(self, image: Tensor, relaxation: float) -> None:
        """Relax `pull` towards the slope at pull + image."""
        self.rate[:], arrays = (relaxation, 1 - relaxation), (self.pull, self._rows(image), self.center, self.numbers)
        _run(lambda *rows: _clamp(*rows, *arrays, self.rate), len(self.pull) * self.pull.shape[1], self.pull.size)
