"""Functions whose prox is constant on runs of neighbouring entries. One taut-string search serves them all."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_admm._core.host import anywhere
from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import Shape, total
from torch_admm.functions._arguments import Data, check_weight, require_real
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import flag, positive
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.sets import Indicator


def _starts(cut: Tensor) -> Tensor:
    """For each entry, the position of the first of its run. `cut` says which gaps between entries end a run."""
    positions = torch.arange(1, cut.shape[-1] + 1, device=cut.device)
    return pad(cut * positions, (1, 0)).cummax(-1).values


def _run_means(v: Tensor, starts: Tensor) -> Tensor:
    sums = torch.zeros_like(v).scatter_add(-1, starts, v)
    counts = torch.zeros_like(starts).scatter_add(-1, starts, torch.ones_like(starts))
    return (sums / counts.clamp(min=1)).gather(-1, starts)


def _run_means_backward(needs: Sequence[bool], grad: Tensor, x: None, v: None, starts: Tensor) -> Gradients:
    return (_run_means(grad, starts),)


_pool = rule("TautStringProx", _run_means, _run_means_backward, unsaved=(0, 1))


def _search(v: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    """Where the minimiser of ‖x − v‖²/2 + Σ rise·max(Δx, 0) + fall·max(−Δx, 0) rises (1), falls (−1) or is flat (0).

    The running sum of x − v stays in [−fall, rise], and touches an end where x jumps. With x constant on each run,
    the place where that sum leaves the range furthest is sure to be a jump. So each round splits every run at once.
    """
    sides = ((rise == 0) & (fall == 0)).to(torch.int8)
    while True:
        cut = sides != 0
        starts, touch = _starts(cut), torch.where(sides > 0, rise, torch.where(cut, -fall, 0))
        moved = v + pad(touch, (1, 1)).diff()
        sums = (_run_means(moved, starts) - moved).cumsum(-1)
        # Each run starts its sum afresh, so that it inherits no rounding.
        sums = (sums - pad(sums, (1, 0)).gather(-1, starts))[..., :-1]
        starts = starts[..., :-1]
        for side, excess in ((1, sums - rise), (-1, -fall - sums)):
            excess = excess.masked_fill(cut, 0)
            worst = torch.zeros_like(excess).scatter_reduce(-1, starts, excess, "amax").gather(-1, starts)
            sides = sides.masked_fill((excess > 0) & (excess == worst), side)
        if not anywhere((sides != 0) != cut):
            return sides


def _search_under_vmap(info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
    pairs = zip(inputs, axes, strict=True)
    moved = [x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0) for x, axis in pairs]
    return torch.ops.torch_admm.taut_string(*moved), 0


# The search stops on values. As an operator of its own it is one opaque call to a trace.
_NAME = "torch_admm::taut_string"
torch.library.define(_NAME, "(Tensor v, Tensor rise, Tensor fall) -> Tensor")
torch.library.impl(_NAME, "default", lambda v, rise, fall: _search(v, rise, fall).contiguous())
torch.library.register_fake(_NAME, lambda v, rise, fall: rise.new_empty(rise.shape, dtype=torch.int8))
torch.library.register_vmap(_NAME, _search_under_vmap)


def _taut_string(v: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    """The minimiser that `_search` describes, along the last axis."""
    if v.shape[-1] < 2:
        return v
    gaps, rise, fall = torch.broadcast_tensors(v[..., 1:], rise, fall)
    v = v.expand(*gaps.shape[:-1], -1)
    sides = torch.ops.torch_admm.taut_string(v.detach(), rise.detach(), fall.detach())
    # With no weight, the side that a small one would take decides the gradient in it.
    up = torch.where((rise == 0) & (fall == 0), v.diff() > 0, sides > 0)
    touch = torch.where(sides == 0, 0, torch.where(up, rise, -fall))
    return _pool(v + pad(touch, (1, 1)).diff(), _starts(sides != 0))


def ascending(v: Tensor) -> Tensor:
    """The nearest sequence that never falls."""
    return _taut_string(v, v.new_zeros(()), v.new_full((), torch.inf))


class TV1D(Rowwise):
    """weight · Σ|x[i+1] − x[i]| along `dim`, with an exact prox.

    Args:
        weight: Not negative. It broadcasts against the differences.
        dim: The negative axis of the sequences.

    Examples:
        >>> TV1D(0.5).prox(torch.tensor([[0.0, 0.2, 4.0]]), 1.0)
        tensor([[0.3500, 0.3500, 3.5000]])
    """

    convex = bounded_below = semialgebraic = True

    def __init__(self, weight: Data = 1.0, dim: int = -1) -> None:
        if dim is None:
            raise ValueError("dim must be a negative axis, but got None.")
        super().__init__(dim)
        self.register_data("weight", check_weight("weight", weight))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(tuple(n - (axis == self.dim) for axis, n in enumerate(shape, -len(shape))))

    def _differences(self, x: Tensor) -> Tensor:
        require_real(self, x)
        return self._rows(x).diff().movedim(-1, self.dim or -1)

    def forward(self, x: Tensor) -> Tensor:
        differences = self._differences(x)
        return total(self._weight(differences) * differences.abs())

    def prox(self, v: Tensor, step: Data) -> Tensor:
        t = self._rows(self._weighted_step(step, self._differences(v.detach())))
        return self._restore(_taut_string(self._rows(v), t, t), v)


class Monotone(Indicator, Rowwise):
    """The set of sequences along `dim` that never fall, or never rise if `decreasing`: isotonic regression.

    Args:
        decreasing: Whether the sequences never rise, rather than never fall.
        dim: The negative axis along which each vector lies. None takes the whole sample as one.

    Examples:
        >>> Monotone().prox(torch.tensor([[1.0, 3.0, 2.0]]), 1.0)
        tensor([[1.0000, 2.5000, 2.5000]])
    """

    convex = True

    def __init__(self, decreasing: bool = False, dim: int | None = -1) -> None:
        super().__init__(dim)
        self.decreasing = decreasing

    def project(self, v: Tensor) -> Tensor:
        require_real(self, v)
        rows = self._rows(v)
        return self._restore(-ascending(-rows) if self.decreasing else ascending(rows), v)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.DIFFERENCES, (-math.inf, 0.0) if self.decreasing else (0.0, math.inf))]


class SortedL1(Rowwise):
    """Σ wᵢ·|x|₍ᵢ₎ along the last axis, where the i-th largest weight meets the i-th largest magnitude (SLOPE).

    Args:
        weight: Not negative, with one entry for each position on the last axis, in any order.

    Examples:
        >>> SortedL1(torch.tensor([2.0, 1.0])).prox(torch.tensor([[-3.0, 3.5]]), 1.0)
        tensor([[-1.7500,  1.7500]])
    """

    convex = keeps_zeros = bounded_below = semialgebraic = True
    coercive = flag(lambda self: positive(self.weight.amax(-1)))

    def __init__(self, weight: Data) -> None:
        super().__init__(-1)
        self.register_data("weight", check_weight("weight", weight))

    def forward(self, x: Tensor) -> Tensor:
        return total(self._weight(x).sort(-1).values * self._rows(x).abs().sort(-1).values)

    def prox(self, v: Tensor, step: Data) -> Tensor:
        sizes, order = self._rows(v).abs().sort(stable=True)
        shrunk = ascending(sizes - self._weighted_step(step, v).sort(stable=True).values).relu()
        return v.sgn() * torch.zeros_like(shrunk).scatter(-1, order.expand_as(shrunk), shrunk)
