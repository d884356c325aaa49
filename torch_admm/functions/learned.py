"""Priors that are learned from data."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_admm._core.host import eager
from torch_admm._core.precision import as_set
from torch_admm._core.rules import Gradients, rule, spare
from torch_admm._core.tensors import ratio, total
from torch_admm.functions._arguments import (
    Data,
    check_range,
    check_step,
    check_weight,
    conform,
)
from torch_admm.functions._ranges import clamped, held_at
from torch_admm.functions.base import Curvature, Function
from torch_admm.functions.separable import least

# A flat last piece would make φ infinite beyond it.
_LEAST_FINAL_SLOPE = 1e-3
_FEW_PIECES = 100
_LARGE_PICTURES = 2**14


def _piece_of(size: Tensor, ends: Tensor) -> Tensor:
    """How many of its row's ascending `ends` lie below each size."""
    if not size.is_cpu or ends.shape[-1] > _FEW_PIECES or size.numel() < 2**14 or spare(size, ends) is None:
        return torch.searchsorted(ends.contiguous(), size.contiguous())
    # A CPU mispredicts half the branches of a binary search, so plain counting is several times faster.
    count, passed = torch.zeros_like(size), torch.empty_like(size)
    for end in ends.split(1, -1):
        count += torch.gt(size, end, out=passed)
    return count.long()


def _lines(v: Tensor, offset: Tensor, gain: Tensor, piece: Tensor) -> Tensor:
    return torch.addcmul(gain.gather(-1, piece) * v, offset.gather(-1, piece), v.sgn())


def _lines_backward(
    needs: Sequence[bool], grad: Tensor, x: None, v: Tensor, offset: Tensor, gain: Tensor, piece: Tensor
) -> Gradients:
    phase, size, pulled = v.sgn(), v.abs(), grad * gain.gather(-1, piece)
    along = (phase.conj() * grad).real if v.is_complex() else phase * grad
    if v.is_complex():
        pulled = pulled + ratio(offset.gather(-1, piece), size) * (grad - phase * along)
    table = along.new_zeros(gain.shape)
    return (
        pulled,
        table.scatter_add(-1, piece, along) if needs[1] else None,
        table.scatter_add(-1, piece, along * size) if needs[2] else None,
    )


_shrink = rule("SplineProx", _lines, _lines_backward, unsaved=(0,))


def _handovers(x: Tensor, w: Tensor, gain: Tensor) -> Tensor:
    """The inputs v at which the maximiser of v·x − h(x) leaves each piece for a later one.

    h′ is piecewise linear through the points (x, w), and its last piece has no end. `gain` is dx/dw on a piece where
    h′ rises. On any other piece it is 0, since only the ends can win there.
    """
    dx, dw = x.diff(), w.diff()
    height = pad((dx * (w[..., :-1] + dw / 2)).cumsum(-1)[..., :-1], (1, 0))
    reach = pad(dw[..., :-1].relu(), (0, 1), value=math.inf)
    start, x = w[..., :-1], x[..., :-1]
    # Beyond its last finite corner every piece but the last has stopped, and the last has overtaken them all.
    far = w.amax(-1, keepdim=True)[..., None].expand(*start.shape, start.shape[-1])
    end = torch.minimum(start + reach, far[..., 0])

    def best(v: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The maximiser within each piece and its worth, with the pieces on `axis`."""
        x0, w0, g, span, h0 = (table.unsqueeze(axis)[..., None] for table in (x, start, gain, reach, height))
        rise = torch.minimum((v - w0).relu(), span)
        return x0 + g * rise, v * x0 - h0 + g * rise * (v - w0 - rise / 2)

    # The lead of piece j over piece i < j grows with v, and is quadratic between the corners of the two.
    corners = [table.unsqueeze(axis) for table in (start, end) for axis in (-1, -2)]
    v = torch.stack(torch.broadcast_tensors(torch.zeros_like(far), far, *corners), -1).sort(-1).values
    (early, early_worth), (late, late_worth) = best(v, -1), best(v, -2)
    lead, rate = late_worth - early_worth, late - early
    left = ((lead < 0).sum(-1, keepdim=True) - 1).clamp(0, v.shape[-1] - 2)
    v0, v1, deficit, rate0, rate1 = (
        table.gather(-1, left + shift)[..., 0] for table, shift in ((v, 0), (v, 1), (-lead, 0), (rate, 0), (rate, 1))
    )
    deficit = deficit.relu()
    root = (rate0 * rate0 + 2 * ratio(rate1 - rate0, v1 - v0) * deficit).relu().sqrt()
    crossing = torch.minimum(v0 + ratio(2 * deficit, rate0 + root), v1)
    # Where h is convex from one piece to another, their lead has a double root at a corner, which rounding would blur.
    falls = (dw < 0).cumsum(-1)
    convex = falls.unsqueeze(-2) == (falls - (dw < 0).long()).unsqueeze(-1)
    crossing = torch.where(convex, start.unsqueeze(-2), crossing)
    # Piece k or an earlier one wins while some i ≤ k leads every j > k.
    first_lost = crossing.flip(-1).cummin(-1).values.flip(-1)[..., 1:]
    return first_lost.triu().amax(-2).cummax(-1).values


class Spline(Function):
    """weight · Σ φ(|x|), where φ is the penalty whose prox at step 1 is a learnable piecewise linear shrinkage.

    The shrinkage is odd, and has the slope `slopes[..., k]` between k·spacing and (k + 1)·spacing. Its last piece has
    no end. It is kept monotone and never above the identity, so whatever the slopes, φ exists, and `prox` is its exact
    prox at every step.

    Args:
        slopes: `(…, K)`, not negative. The leading axes broadcast against the variable, so `(C, 1, 1, K)` gives each
            channel of an image its own shrinkage. A slope above 1 makes φ nonconvex. The last is held in [0.001, 1].
        spacing: The distance between knots.
        weight: A factor on φ.
        convex: Count every slope as at most 1, so that φ is convex.

    Examples:
        >>> firm = Spline(torch.nn.Parameter(torch.tensor([0.0, 2.0, 1.0])), spacing=1.0)
        >>> firm.prox(torch.tensor([[0.5, 1.5, -3.0]]), 1.0).detach()
        tensor([[ 0.,  1., -3.]])
    """

    separable = keeps_zeros = bounded_below = semialgebraic = True
    slopes: Tensor

    def __init__(self, slopes: Tensor, spacing: Data = 1.0, weight: Data = 1.0, *, convex: bool = False) -> None:
        super().__init__()
        self.register_data("slopes", check_weight("slopes", slopes))
        self.register_data("spacing", check_range("spacing", spacing, strict=True))
        self.register_data("weight", check_weight("weight", weight))
        if not self.slopes.ndim or self.slopes.shape[-1] < 2:
            raise ValueError(f"slopes needs two or more entries on its last axis, but has shape {self.slopes.shape}.")
        self.convex = convex

    def operand_ndim(self, name: str, ndim: int) -> int:
        return ndim + 1 if name == "slopes" else ndim

    def _knots(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The corners (x, φ′) of the graph of φ′, on a new last axis."""
        conform(self, "slopes, without its last axis,", self.slopes[..., 0], like)
        x = pad(self._in_range("slopes", like, self._allowed).cumsum(-1), (1, 0))
        gap = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) - x
        # Only rounding can still lift the shrinkage above the identity.
        lift = gap.detach().clamp(max=0)
        spacing = self._above("spacing", like)[..., None]
        return (x + lift) * spacing, (gap - lift) * spacing

    def _allowed(self, slopes: Tensor) -> Tensor:
        """The slopes in their ranges. Whatever would lift the shrinkage above the identity is dropped."""
        fixed = slopes.detach().clamp(0, 1 if self.convex else None)
        fixed = torch.cat([fixed[..., :-1], fixed[..., -1:].clamp(_LEAST_FINAL_SLOPE, 1)], -1)
        dropped = pad((1 - fixed).cumsum(-1), (1, 0)).cummin(-1).values.diff()
        return held_at(slopes, fixed + dropped)

    @staticmethod
    def _tabulate(x: Tensor, *tables: Tensor) -> tuple[Tensor, torch.Size, list[Tensor]]:
        """`x` as rows that each have one spline, its broadcast shape, and each table with a row for each of those."""
        lead = torch.broadcast_shapes((1,) * x.ndim, *(table.shape[:-1] for table in tables))
        shape = torch.broadcast_shapes(x.shape, lead)
        axes = max([axis + 1 for axis, size in enumerate(lead) if size != 1], default=0)
        outer = (*shape[:axes], *lead[axes:])
        rows = [table.expand(*outer, -1).reshape(math.prod(outer), table.shape[-1]) for table in tables]
        return x.expand(shape).reshape(math.prod(outer), math.prod(shape[axes:])), shape, rows

    def forward(self, x: Tensor) -> Tensor:
        return total(self.terms(x))

    def terms(self, x: Tensor) -> Tensor:
        size, shape, (knots, slope) = self._tabulate(x.abs(), *self._knots(x))
        dx, change = knots.diff(), slope.diff()
        height = pad((dx * (slope[:, :-1] + change / 2)).cumsum(-1), (1, 0))
        piece = torch.searchsorted(knots[:, 1:-1].detach().contiguous(), size.detach().contiguous(), right=True)
        x0, h0, g0, bend = (table.gather(-1, piece) for table in (knots, height, slope, ratio(change, dx)))
        return self._weight(x) * (h0 + (size - x0) * (g0 + (size - x0) * bend / 2)).reshape(shape)

    def _pieces(self, t: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The prox of t·φ on each piece, as offset + gain·v, and the inputs at which it changes piece."""
        x, slope = self._knots(like)
        x, w = torch.broadcast_tensors(x, x + t[..., None] * slope)
        dw = w.diff()
        gain = ratio(x.diff(), dw.relu())
        handovers = w[..., 1:-1] if self.convex else _handovers(x.detach(), w.detach(), gain.detach())
        return x[..., :-1] - gain * w[..., :-1], gain, handovers.detach()

    def prox(self, v: Tensor, step: Data) -> Tensor:
        t = self._weighted_step(step, v)
        rows, shape, (offset, gain, ends) = self._tabulate(v, *self.cached("pieces", lambda: self._pieces(t, v), t))
        piece = _piece_of(rows.detach().abs(), ends)
        return _shrink(rows, offset, gain, piece).reshape(shape)

    def curvature(self, like: Tensor) -> Curvature:
        knots, slope = self._knots(like)
        return Curvature.of(like, self._weight(like) * ratio(slope.diff(), knots.diff()).amin(-1).clamp(max=0))


class Denoiser(Function):
    """A denoiser in the place of a prox, for plug-and-play. Its value counts as 0, and no theorem covers it.

    Args:
        module: Called as `module(v)`, or with `weight` as `module(v, sigma)`. It must treat each sample on its own.
            On a CPU, a solve gives a convolutional network its pictures in `torch.channels_last`, if it takes them.
        weight: If given, sigma is √(weight · step), of shape `(B,)`: the noise level at which a prox denoises.

    Examples:
        >>> Denoiser(torch.nn.Softshrink(0.5)).prox(torch.tensor([[2.0, 0.25]]), 1.0)
        tensor([[1.5000, 0.0000]])
    """

    true_prox = False
    sliceable = False

    def __init__(self, module: Callable[..., Tensor], weight: Data | None = None) -> None:
        super().__init__()
        if not callable(module):
            raise TypeError(f"Denoiser needs a module or a function, but got {type(module).__name__}.")
        self.module = module
        self.conditioned = weight is not None
        if self.conditioned:
            self.register_data("weight", check_weight("weight", weight))

    def forward(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(x.shape[0])

    def prox(self, v: Tensor, step: Data) -> Tensor:
        check_step(step, v)
        more: tuple[Tensor, ...] = ()
        if self.conditioned:
            variance = clamped(self._weighted_step(step, v), least(v))
            more = (variance.sqrt().reshape(-1).expand(v.shape[0]),)
        last = (
            self._memo is not None and eager() and self.constant("layout", lambda: _prefers_last(self.module, v, more))
        )
        x = as_set(self.module, _channels_last(v) if last else v, *more)
        if not isinstance(x, Tensor) or x.shape != v.shape:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"The denoiser must return a tensor of shape {tuple(v.shape)}, but returned {got}.")
        return x.contiguous() if last else x


def _channels_last(v: Tensor) -> Tensor:
    # With one channel both layouts are the same bytes, and only the strides tell a convolution which one to give.
    return v.movedim(1, -1).reshape(-1).view(v.shape[0], *v.shape[2:], v.shape[1]).movedim(-1, 1)


@torch.no_grad()
def _prefers_last(module: Callable[..., Tensor], v: Tensor, more: tuple[Tensor, ...]) -> bool:
    """Whether to give a network its pictures with the channels last, which spares a CPU's convolutions a reordering.

    Code that calls `view` may not take them, so one sample is tried first, where that leaves no trace.
    """
    if not (isinstance(module, nn.Module) and v.is_cpu and v.dtype == torch.float32 and v.ndim == 4):
        return False
    parts = list(module.modules())
    if v.numel() < _LARGE_PICTURES or not any(isinstance(part, nn.Conv2d) for part in parts):
        return False
    if any(part.training and part._buffers for part in parts):
        return False
    try:
        with torch.random.fork_rng(devices=[]):
            as_set(module, _channels_last(v[:1].clone()), *(t[:1] for t in more))
    except Exception:
        return False
    return True
