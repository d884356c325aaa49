"""Tells the size of a solution from an offset that it merely sits on.

A norm measures from zero, which means nothing to a problem whose data were shifted. These measure from where each
function has its kink or its bound, and leave out the entries that it ignores, such as an intercept.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import choose, norm, per_sample
from torch_admm.form.scales import LONG_STEP, least_at_zero, scale
from torch_admm.functions import Function, SeparableSum, Spectral, Zero
from torch_admm.linalg.dense import finite_part
from torch_admm.operators import Identity, Operator
from torch_admm.problem import Block, Constrained

# How many times larger than the data a point is at which a function shows which entries it ignores.
_FAR = 1e4


class Origin(NamedTuple):
    """What a block's size is measured from.

    Attributes:
        point: Where its function is least, or None for zero.
        seen: 1 at the entries that its function sees, or None for all.
        start: How far from `point` a start lay that the user had shifted along, since the solution may lie on it.
    """

    point: Tensor | None = None
    seen: Tensor | None = None
    start: Tensor | None = None

    @property
    def plain(self) -> bool:
        return self.point is None and self.seen is None

    def distance(self, x: Tensor) -> Tensor:
        x = x if self.point is None else x - self.point
        length = norm(x if self.seen is None else x * self.seen)
        return length if self.start is None else torch.maximum(length, self.start)


def origins(problem: Constrained) -> tuple[Origin | None, ...]:
    """For each block its origin, or None for a smooth one: its distance from that is the multiplier, which may be 0."""

    def find() -> tuple[Origin | None, ...]:
        rough = [not block.function.smooth for block in problem.blocks]
        rough[0] = rough[0] or not any(rough)
        return tuple(origin_of(problem, b) if use else None for b, use in zip(problem.blocks, rough, strict=True))

    return problem.cached("origins", find)


def origin_of(problem: Constrained, block: Block) -> Origin:
    """The origin of one block of a bound problem, found once per solve."""

    @torch.no_grad()
    def find() -> Origin:
        origin = _origin(problem, block)
        if origin.point is None or all(one.default_start for one in problem.blocks):
            return origin
        x0 = problem.start()[0][problem.blocks.index(block)].detach()
        length = origin.distance(x0)
        return origin._replace(start=length * (2 * length < norm(x0)))

    return block.constant("origin", find)


def _origin(problem: Constrained, block: Block) -> Origin:
    f = block.function
    assert block.x0 is not None
    exact = f.true_prox and f.bounded_below and not f.iterative and (f.separable or not f.smooth)
    varies = exact and not isinstance(f, Spectral) and _varies_by_entry(f, block.x0.ndim)
    if not exact or (least_at_zero(f) and not varies):
        return Origin()
    sizes, zero = scale(problem), torch.zeros_like(block.x0).expand(problem.batch, *block.x0.shape[1:])
    step = (LONG_STEP / sizes.penalty).clamp(max=torch.finfo(sizes.penalty.dtype).max ** 0.5)
    point = None if least_at_zero(f) else f.prox(zero, step).detach().nan_to_num(0.0, 0.0, 0.0)
    if not varies:
        return Origin(point)
    far = zero + per_sample(_FAR * sizes.primal.where(sizes.primal > 0, _FAR), zero)
    low, high = f.prox(-far, step).detach(), f.prox(far, step).detach()
    no_floor, no_ceiling = low == -far, high == far
    if (f.indicator and f.separable) or isinstance(f, SeparableSum):
        bound = torch.where(no_ceiling, low, high)
        # A cone or a half-space leaves a far point far away, and has no bound to measure from.
        one_sided = (no_floor != no_ceiling) & (100 * bound.abs() < far.abs())
        point = torch.where(one_sided, bound, zero if point is None else point)
    ignored = no_floor & no_ceiling
    # To a function that ignores everything, no part of the solution is more of an offset than another.
    return Origin(point, choose(ignored.flatten(1).all(1), torch.ones_like(ignored), ~ignored).to(step.dtype))


def _varies_by_entry(f: Function, ndim: int) -> bool:
    """Whether `f` may ignore some entries, or bound them from one side only."""
    if any(type(part) is Zero for part in f.modules()):
        return True
    return any(d.may_be_infinite or d.tensor.shape[d.tensor.ndim == d.ndim :].numel() > 1 for d in f.data(ndim))


def spread(problem: Constrained, blocks: Sequence[Tensor]) -> Tensor:
    """The largest distance of a block from its origin, in the constraint's units."""
    lengths = []
    for block, origin, x in zip(problem.blocks, origins(problem), blocks, strict=True):
        if origin is not None:
            lengths.append(_stretched(block, x, origin.distance(x)) if block.constrained else origin.distance(x))
    return functools.reduce(torch.maximum, lengths)


def extent(block: Block, x: Tensor) -> Tensor:
    """What ‖Ax‖ would be if the block's operator had no null space to hide an offset in."""
    return _stretched(block, x, norm(x))


def gains(A: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """‖A‖ and its inverse, which is 0 where A is."""

    def build() -> tuple[Tensor, Tensor]:
        gain = A.spectrum(like).largest.sqrt()
        return gain, finite_part(gain.reciprocal())

    return A.constant("gains", build)


def _stretched(block: Block, like: Tensor, length: Tensor) -> Tensor:
    return length if type(block.operator) is Identity else gains(block.operator, like)[0] * length
