"""Many steps of `Termwise` with no graph: in place, and with x kept in the Fourier basis between them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import eager
from torch_admm._core.tensors import flat, norm, per_sample
from torch_admm.engine.fusion import fused_call
from torch_admm.linalg.gram import FourierGram, ScalarGram
from torch_admm.problem import Blocks, Composite
from torch_admm.solvers.termwise.metric import metric
from torch_admm.solvers.termwise.routes import Route, entries_kernel
from torch_admm.solvers.termwise.slopes import Slope, reuse
from torch_admm.solvers.termwise.terms import Term, hessian_of, terms


def _complex(coefficients: Tensor) -> Tensor:
    return torch.view_as_complex(coefficients.view(coefficients.shape[0], -1, 2))


class Sweep:
    """A run on ½⟨x, Hx⟩ + ⟨tilt, x⟩ + Σ gᵢ(Aᵢx), with the problem's H, and any terms that its majorants cover.

    Attributes:
        point: The coefficients of where the next step in x starts,
        pulls: and the multipliers over their penalties that it takes. It overwrites those that it was given.
        move: The coefficients of the last step in x, before relaxation, with the sign of the gradient.
    """

    move: Tensor
    gain: Tensor | None

    def __init__(
        self, problem: Composite, own: Sequence[Term], tilt: Tensor | None, point: Tensor, pulls: Blocks, fused: bool
    ) -> None:
        self.problem, self.fused = problem, fused and eager()
        self.metric, self.tilt, self.out, f = metric(problem), tilt, reuse(), terms(problem).quadratic
        self.routes = [
            problem.cached(f"route {i}", partial(Route.of, term, self.metric, point), term.operator)
            for i, term in enumerate(own)
        ]
        hessian = None if f is None else problem.cached("hessian", lambda: hessian_of(f, point))
        self.filter = self.metric.hessian if isinstance(hessian, ScalarGram | FourierGram) else None
        # A Hessian that weighs entries needs the point itself.
        self.weighs = None if hessian is None or self.filter is not None else hessian.apply
        self.entries = None if self.weighs is None else point.clone()
        self.point, self.pulls = self.metric.analysed(point).clone(), list(pulls)
        self.force = torch.empty_like(point, memory_format=torch.contiguous_format)

    def under(self, penalties: Tensor, slopes: Sequence[Slope]) -> None:
        """Take these penalties, and the terms' slopes at their inverses. The caller sees to `pulls`."""
        self.penalties, self.slopes, each = penalties, slopes, penalties.unbind(1)
        self.weights = [
            per_sample(beta, self.force) if route.response is None else route.response.conj() * beta[:, None]
            for route, beta in zip(self.routes, each, strict=True)
        ]
        self.kernels = list(map(Route.kernel, self.routes, slopes, self.pulls, each))
        self.slight = list(map(entries_kernel, slopes, self.pulls)) if any(self.kernels) else [None] * len(slopes)
        self.warm, self.leaper, self.gain = False, self._leaper(), None

    def _leaper(self) -> Any:
        """The kernel that takes many steps in one launch: that of a lone term on small planes, beside a filter."""
        (kernel, *others), planes = self.kernels, self.routes[0].planes
        if others or planes is None or not (hasattr(kernel, "leap") and kernel.stencil.runs):
            return None
        tilted = self.tilt is not None and self.tilt.shape == self.force.shape and self.tilt.is_contiguous()
        return kernel if tilted and self.filter is not None and self.metric.grids == [planes.shape] else None

    def rescale(self, penalties: Tensor) -> None:
        """Make `pulls` those of the same multipliers under other penalties."""
        changes = (self.penalties / penalties).unbind(1)
        self.pulls = [torch.mul(p, per_sample(c, p), out=self.out(p)) for p, c in zip(self.pulls, changes, strict=True)]

    def duals(self) -> Blocks:
        return tuple(p * per_sample(beta, p) for p, beta in zip(self.pulls, self.penalties.unbind(1), strict=True))

    def _gradient(self) -> Tensor:
        """The coefficients of the Lagrangian's gradient."""
        out, force = self.out, self.force.zero_() if self.tilt is None else self.tilt
        # The first pass copies the tilt, and the others work in place.
        room = out(self.force)
        if self.weighs is not None and self.entries is not None:
            force = torch.add(force, self.weighs(self.entries), out=room)
        for route, weight, pull, kernel in zip(self.routes, self.weights, self.pulls, self.kernels, strict=True):
            if kernel is not None:
                kernel.push(force := force if force is room else self.force.copy_(force))
                if route.rest is not None:
                    force.addcmul_(weight, route.rest.adjoint(pull))
            elif route.response is None:
                force = torch.addcmul(force, weight, route.adjoint(pull), out=room)
        total = self.metric.analysed(force)
        total = total if self.metric.filtered else total.clone()
        for route, weight, pull in zip(self.routes, self.weights, self.pulls, strict=True):
            if route.response is not None:
                pairs, spectrum = _complex(total), _complex(self.metric.analysed(route.adjoint(pull)))
                total = flat(torch.addcmul(pairs, weight, spectrum, out=out(pairs)))
        return total if self.filter is None else torch.addcmul(total, self.filter, self.point, out=out(total))

    def descend(self, relaxation: float, kept: bool = True) -> tuple[Tensor, Tensor]:
        """Take the step in x. Gives the point twice as far on, and its coefficients. `move` is lost unless `kept`."""
        out, gradient = self.out, self._gradient()
        if self.gain is None:
            self.gain = self.metric.of(self.penalties).reciprocal_().nan_to_num_(0.0, 0.0)
        move = torch.mul(gradient, self.gain, out=out(gradient))
        self.point = torch.sub(self.point, move, alpha=relaxation, out=out(self.point))
        spectrum = torch.sub(self.point, move, alpha=2 - relaxation, out=None if kept else out(move))
        self.move, ahead = move, self.metric.synthesised(spectrum)
        if self.entries is not None:
            self.entries = torch.lerp(self.entries, ahead, relaxation / 2, out=out(self.entries))
        return ahead, spectrum

    def solution(self, relaxation: float) -> Tensor:
        """The result of the last step in x, whose `move` was kept."""
        return self.metric.synthesised(torch.add(self.point, self.move, alpha=relaxation - 1))

    def _image(self, i: int, ahead: Tensor, spectrum: Tensor) -> Tensor:
        route = self.routes[i]
        x = ahead if route.response is None else self.metric.synthesised(flat(_complex(spectrum) * route.response))
        return route.forward(x)

    def reflected(self, i: int, ahead: Tensor, spectrum: Tensor) -> Tensor:
        """Where the prox of a term is to be taken."""
        return self._image(i, ahead, spectrum) + self.pulls[i]

    def relax(self, i: int, slope: Tensor, relaxation: float) -> None:
        self.pulls[i] = torch.lerp(self.pulls[i], slope, relaxation, out=self.out(self.pulls[i]))

    def advance(self, relaxation: float, kept: bool = False, count: int = 1) -> None:
        if self.leaper is not None and count:
            diagonals = self.filter, self.metric.responses[:, 0]
            self.move = self.leaper.leap(self.force, self.tilt, diagonals, self.point, relaxation, count)
            return
        for _ in range(count):
            # The first step under new penalties fills the caches, which a trace must only read.
            if self.fused and self.warm and not (kept or any(self.kernels)):
                fused_call("the step", self.problem, Sweep._advance, self, relaxation, kept)
            else:
                self._advance(relaxation, kept)
            self.warm = True

    def _advance(self, relaxation: float, kept: bool) -> None:
        ahead, spectrum = self.descend(relaxation, kept)
        for i, (route, kernel) in enumerate(zip(self.routes, self.kernels, strict=True)):
            if kernel is not None:
                kernel.advance(ahead, None if route.rest is None else route.rest(ahead), relaxation)
            elif (slight := self.slight[i]) is not None:
                slight.advance(self._image(i, ahead, spectrum), relaxation)
            else:
                self.relax(i, self.slopes[i](self.reflected(i, ahead, spectrum)), relaxation)

    def measured(self, relaxation: float) -> tuple[Tensor, Tensor]:
        """`advance`, which gives the norm of the gradient, and how far each term's `pull` had to go, `(B, terms)`."""
        before = [pull.clone() for pull in self.pulls]
        self.advance(relaxation, kept=True)
        gaps = [norm(torch.sub(old, new, out=self.out(old))) for old, new in zip(before, self.pulls, strict=True)]
        return self.metric.norm(self.move * self.metric.of(self.penalties)), torch.stack(gaps, 1) / relaxation
