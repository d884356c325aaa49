"""The map from a term's reflected point r to its slope r − prox(r), made once for a step and then called often.

Each may overwrite r.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.structure import library_only
from torch_admm._core.tensors import per_sample
from torch_admm.functions import Box, Function, Poisson, SquaredL2, Translated
from torch_admm.functions.base import Shrinkage
from torch_admm.functions.separable import least
from torch_admm.operators import Gradient
from torch_admm.solvers.termwise.terms import Term

Slope = Callable[[Tensor], Tensor]


def reuse() -> Callable[[Tensor], Tensor | None]:
    """`rules.spare` for a loop with no graph, decided once."""
    return (lambda temporary: temporary) if plain() else (lambda temporary: None)


def as_norms(term: Term) -> tuple[Term, Shrinkage | None]:
    """The term as a sum of norms, if it is one. Differences that it leaves free are taken out of its operator."""
    norms = term.function._shrinkage() if library_only(term.function) else None
    if norms is None or not norms.free:
        return term, norms
    A = term.operator
    if type(A) is not Gradient or len(A.shape) != norms.free:
        return term, None
    return term._replace(operator=A.cached("unwrapped", lambda: Gradient(A.shape))), norms


def group_size(axes: tuple[int, ...], like: Tensor) -> int | None:
    """How many of the differences of planes share a norm along these axes: 1, a pixel's 2, or all of its channels'."""
    groups = {tuple(range(1 - like.ndim, -2)): like.shape[1:-2].numel(), (-3,): 2, (): 1}
    return groups.get(tuple(sorted(axes)))


def counted(y: Tensor, norms: Shrinkage | None) -> Tensor:
    """A copy with zeros for the differences that the norms leave free."""
    y, free = y.clone(memory_format=torch.contiguous_format), 0 if norms is None else norms.free
    for axis in range(free):
        y.select(-free - 1, axis).select(axis - free, -1).zero_()
    return y


def _along(u: Tensor, v: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The real inner product of each pair of groups, or with no axes, of entries."""
    if len(axes) == 1 and u.shape[axes[0]] == 2 and not u.is_complex():
        (a, b), (c, d) = u.split(1, axes[0]), v.split(1, axes[0])
        return torch.addcmul(product := a * c, b, d, out=reuse()(product))
    product = torch.addcmul(u.real * v.real, u.imag, v.imag) if u.is_complex() else u * v
    return product.sum(axes, keepdim=True) if axes else product


class Balls:
    """The slope of a sum of norms, which projects each group on a ball. With `at`, its Jacobian there."""

    def __init__(self, norms: Shrinkage, step: Tensor, like: Tensor, at: Tensor | None = None) -> None:
        self.radius, self.axes, self.at = per_sample(step, like) * norms.weight.relu(), norms.axes, at
        self.out = reuse()
        self.known: tuple[Tensor, Tensor] | None = None

    def __call__(self, r: Tensor) -> Tensor:
        out = self.out
        if self.at is not None:
            share, normal = self.known = self.known or self._jacobian(self.at)
            radial = _along(normal, r, self.axes)
            r = torch.mul(r, share, out=out(r))
            return torch.addcmul(r, normal, radial, value=-1, out=out(r))
        if not (self.axes or r.is_complex()):
            return _clamped(r, -self.radius, self.radius, out)
        return torch.mul(r, self._share(r)[0], out=out(r))

    def _share(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The share of each group that its ball holds, and its length."""
        size = _along(v, v, self.axes).sqrt_().clamp_min_(least(v))
        return (self.radius / size).clamp_max_(1), size

    def _jacobian(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """It is the identity inside a ball. Outside it shrinks the tangent and drops the normal."""
        share, size = self._share(v)
        return share, v * ((1 - share).sign() * share.sqrt() / size)


def _clamped(r: Tensor, lower: Tensor, upper: Tensor, out: Callable[[Tensor], Tensor | None]) -> Tensor:
    r = torch.maximum(r, lower, out=out(r))
    return torch.minimum(r, upper, out=out(r))


@dataclass
class Ramp:
    """The slope `apply`, which is linear·s + clamped·clamp(s, lower, upper) for s = r − center."""

    apply: Slope
    linear: Tensor | float
    clamped: float
    lower: Tensor | float = 0.0
    upper: Tensor | float = 0.0
    center: Tensor | None = None

    def __call__(self, r: Tensor) -> Tensor:
        return self.apply(r)


def slope_of(f: Function, norms: Shrinkage | None, step: Tensor, like: Tensor) -> Slope:
    """That of a function with these `norms`. The commonest take fewer passes over memory than through their prox."""
    out = reuse()
    if norms is not None:
        return Balls(norms, step, like)
    if type(f) is Translated and library_only(f) and ((inner := f.f._shrinkage()) is None or not inner.free):
        slope, center = slope_of(f.f, inner, step, like), f._datum("center", like)

        def moved(r: Tensor) -> Tensor:
            return slope(torch.sub(r, center, out=out(r)))

        if isinstance(slope, Balls) and not slope.axes:
            return Ramp(moved, 0, 1, -slope.radius, slope.radius, center)
        return moved
    if type(f) is SquaredL2:
        t, center = per_sample(step, like) * f._weight(like), f._datum("center", like)
        share = t / (1 + t)
        return Ramp(lambda r: torch.mul(torch.sub(r, center, out=out(r)), share, out=out(r)), share, 0, center=center)
    if type(f) is Box:
        lower, upper = f._datum("lower", like), f._datum("upper", like)
        return Ramp(lambda r: torch.sub(r, _clamped(r.clone(), lower, upper, out), out=out(r)), 1, -1, lower, upper)
    if type(f) is Poisson:
        return _of_counts(f._datum("counts", like), per_sample(step, like) * f._weight(like))
    return lambda r: torch.sub(r, f.prox(r, step), out=out(r))


def _of_counts(counts: Tensor, t: Tensor) -> Slope:
    """The lesser root of s² − (r + t)s + t(r − counts), as (r + t − √((r − t)² + 4t·counts))/2."""
    out, spread = reuse(), 4 * t * counts.relu()

    def slope(r: Tensor) -> Tensor:
        gap = torch.sub(r, t, out=out(r))
        root = torch.addcmul(spread, gap, gap).sqrt_()
        return torch.add(t, torch.sub(gap, root, out=out(root)), alpha=0.5, out=out(root))

    return slope
