"""Many steps of `Termwise` with no graph: in place, and with x kept in the Fourier basis between them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.structure import library_only
from torch_admm._core.tensors import flat, norm, padded, per_sample
from torch_admm.functions.base import Shrinkage
from torch_admm.functions.separable import least
from torch_admm.operators import Convolution, Gradient, Identity, Operator
from torch_admm.operators.algebra import Product
from torch_admm.operators.gram import FourierGram
from torch_admm.problem import Blocks, Composite
from torch_admm.solvers.termwise.metric import Metric, metric
from torch_admm.solvers.termwise.terms import Term, hessian_of, shaped, terms

# From a term's reflected point r, which it may overwrite, to r − prox(r).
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


def counted(y: Tensor, norms: Shrinkage | None) -> Tensor:
    """A copy with zeros for the differences that the norms leave free."""
    y, free = y.clone(), 0 if norms is None else norms.free
    for axis in range(free):
        y.select(-free - 1, axis).select(axis - free, -1).zero_()
    return y


def slope_of(term: Term, norms: Shrinkage | None, step: Tensor, like: Tensor) -> Slope:
    """That of a term from `as_norms`. For a sum of norms it is the projection on balls."""
    out = reuse()
    if norms is None:
        return lambda r: torch.sub(r, term.function.prox(r, step), out=out(r))
    radius = per_sample(step, like) * norms.weight.relu()
    floor = radius.clamp(min=least(like))

    def project(r: Tensor) -> Tensor:
        size = lengths(r, norms.axes)
        size = torch.maximum(size, floor, out=out(size))
        return torch.mul(r, torch.div(radius, size, out=out(size)), out=out(r))

    return project


def lengths(v: Tensor, axes: tuple[int, ...]) -> Tensor:
    return along(v, v, axes).sqrt_()


def along(u: Tensor, v: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The real inner product of each pair of groups, or with no axes, of entries."""
    product = u * v if not u.is_complex() else torch.addcmul(u.real * v.real, u.imag, v.imag)
    return product.sum(axes, keepdim=True) if axes else product


class _Route(NamedTuple):
    """A term's operator as `outer` after a periodic convolution, with this `response`. Either may be None."""

    outer: Operator | None
    response: Tensor | None
    image: tuple[int, ...]
    shape: tuple[int, ...]

    @staticmethod
    def of(term: Term, basis: Metric, like: Tensor) -> "_Route":
        A, image = term.operator, tuple(term.operator.output_shape(basis.shape))
        outer, inner = (A.outer, A.inner) if type(A) is Product else (None, A)
        periodic = type(inner) is Convolution and inner.boundary == "periodic" and basis.grids == [inner.shape]
        if not (periodic and isinstance(inner, Convolution)) or inner.kernel.is_complex():
            return _Route(None if type(A) is Identity else A, None, image, term.shape)
        values = padded(inner._response(like, inner.shape).values, like.ndim)
        values = values[..., : inner.shape[-1] // 2 + 1] if basis.real else values
        return _Route(outer, values.expand(len(values), *basis.shape[:-1], -1).flatten(1), image, term.shape)

    def forward(self, x: Tensor) -> Tensor:
        return shaped(x if self.outer is None else self.outer(x), self.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        y = shaped(y, self.image)
        return y if self.outer is None else self.outer.adjoint(y)


def _complex(coefficients: Tensor) -> Tensor:
    return torch.view_as_complex(coefficients.view(len(coefficients), -1, 2))


class Sweep:
    """A run on ½⟨x, Hx⟩ + ⟨tilt, x⟩ + Σ gᵢ(Aᵢx), with the problem's H, and any terms that its majorants cover.

    Attributes:
        point: The coefficients of where the next step in x starts,
        pulls: and the multipliers over their penalties that it takes.
        move: The coefficients of the last step in x, before relaxation, with the sign of the gradient.
    """

    move: Tensor

    def __init__(
        self, problem: Composite, own: Sequence[Term], tilt: Tensor | None, point: Tensor, pulls: Blocks
    ) -> None:
        self.metric, self.tilt, f = metric(problem), tilt, terms(problem).quadratic
        self.out = reuse()
        self.routes = [
            problem.cached(f"route {i}", partial(_Route.of, term, self.metric, point), term.operator)
            for i, term in enumerate(own)
        ]
        hessian = None if f is None else hessian_of(f, point)
        self.filters = isinstance(hessian, FourierGram)
        # A Hessian that weighs entries needs the point itself.
        self.weighs = None if hessian is None or self.filters else hessian.apply
        self.entries = None if self.weighs is None else point.clone()
        self.point, self.pulls = self.metric.analysed(point).clone(), [pull.clone() for pull in pulls]

    def under(self, penalties: Tensor, slopes: Sequence[Slope]) -> None:
        """Take these penalties, and the terms' slopes at their inverses. The caller sees to `pulls`."""
        self.penalties, self.slopes, self.stiffness = penalties, slopes, self.metric.of(penalties)
        self.gain = self.stiffness.reciprocal().nan_to_num_(0.0, 0.0)
        wide = penalties.view(*penalties.shape, *(1,) * len(self.metric.shape))
        self.weights = [
            beta if route.response is None else route.response.conj() * beta.view(-1, 1)
            for route, beta in zip(self.routes, wide.unbind(1), strict=True)
        ]

    def rescale(self, penalties: Tensor) -> None:
        """Make `pulls` those of the same multipliers under other penalties."""
        changes = (self.penalties / penalties).unbind(1)
        self.pulls = [torch.mul(p, per_sample(c, p), out=self.out(p)) for p, c in zip(self.pulls, changes, strict=True)]

    def duals(self) -> Blocks:
        return tuple(p * per_sample(beta, p) for p, beta in zip(self.pulls, self.penalties.unbind(1), strict=True))

    def _gradient(self) -> Tensor:
        """The coefficients of the Lagrangian's gradient."""
        force, spectra, out = self.tilt, [], self.out
        if self.weighs is not None and self.entries is not None:
            force = self.weighs(self.entries) if force is None else self.weighs(self.entries) + force
        for route, weight, pull in zip(self.routes, self.weights, self.pulls, strict=True):
            pulled = route.adjoint(pull)
            if route.response is not None:
                spectra.append((weight, _complex(self.metric.analysed(pulled))))
            elif force is None:
                force = weight * pulled
            else:
                force = torch.addcmul(force, weight, pulled, out=None if force is self.tilt else out(force))
        if force is None or force is self.tilt:
            total = torch.zeros_like(self.point) + (0 if force is None else self.metric.analysed(force))
        else:
            total = self.metric.analysed(force)
        for weight, spectrum in spectra:
            total = flat(torch.addcmul(pairs := _complex(total), weight, spectrum, out=out(pairs)))
        if self.filters and self.metric.hessian is not None:
            total = torch.addcmul(total, self.metric.hessian, self.point, out=out(total))
        return total

    def reflections(self, relaxation: float) -> list[Tensor]:
        """Take the step in x, and give each term's reflected point."""
        out, gradient = self.out, self._gradient()
        self.move = torch.mul(gradient, self.gain, out=out(gradient))
        spectrum = torch.sub(self.point, self.move, alpha=2)
        self.point = torch.sub(self.point, self.move, alpha=relaxation, out=out(self.point))
        ahead = self.metric.synthesised(spectrum)
        if self.entries is not None:
            self.entries = torch.lerp(self.entries, ahead, relaxation / 2, out=out(self.entries))
        reflected = []
        for route, pull in zip(self.routes, self.pulls, strict=True):
            x = ahead if route.response is None else self.metric.synthesised(flat(_complex(spectrum) * route.response))
            reflected.append(route.forward(x) + pull)
        return reflected

    def relax(self, slopes: Iterable[Tensor], relaxation: float) -> None:
        pairs = zip(self.pulls, slopes, strict=True)
        self.pulls = [torch.lerp(pull, slope, relaxation, out=self.out(pull)) for pull, slope in pairs]

    def advance(self, relaxation: float) -> None:
        self.relax((slope(r) for slope, r in zip(self.slopes, self.reflections(relaxation), strict=True)), relaxation)

    def measured(self, relaxation: float) -> Tensor:
        """`advance`, which gives how far each term's `pull` had to go, `(B, terms)`."""
        slopes = [slope(r) for slope, r in zip(self.slopes, self.reflections(relaxation), strict=True)]
        gaps = torch.stack([norm(slope - pull) for slope, pull in zip(slopes, self.pulls, strict=True)], 1)
        self.relax(slopes, relaxation)
        return gaps
