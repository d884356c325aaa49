"""The linear solves of a program that has no factors."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable
from torch_admm._core.implicit import attach
from torch_admm._core.krylov import cg
from torch_admm._core.linalg import dot, finite_part
from torch_admm.solvers.quadratic.equilibration import units
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.screening import convexity
from torch_admm.solvers.quadratic.update import weights

# An ADMM step shrinks the residual of its system by this much, from where the last step left it.
_SHRINK = 0.05
_STEPS = 200
_CHECK_INTERVAL = 8
_TRACED_STEPS = 30


class IterativeUpdate(NamedTuple):
    """Solves (P + σ + AᵀρA)·x = rhs by conjugate gradients. With `graph` it does so exactly, and has a derivative."""

    sigma: Tensor
    rho: Tensor
    inverse_diagonal: Tensor
    graph: bool

    def solve(self, program: QuadraticProgram, rhs: Tensor, guess: Tensor) -> Tensor:
        def apply(x: Tensor) -> Tensor:
            return torch.addcmul(program.apply_P(x) + program.apply_At(self.rho * program.apply_A(x)), self.sigma, x)

        def inverse(r: Tensor, tol: float | None = None, steps: int | None = None) -> Tensor:
            return cg(apply, r, None, self.inverse_diagonal.mul, tol, steps).nan_to_num(0.0, 0.0, 0.0)

        if not self.graph:
            return guess + inverse(rhs - apply(guess), _SHRINK, _STEPS if readable(rhs) else None)
        with torch.no_grad():
            x = inverse(rhs.detach()).detach()
        return attach(x, rhs - apply(x), inverse, inverse)


def iterative_update(program: QuadraticProgram, penalty: Tensor, graph: bool) -> IterativeUpdate:
    sigma, rho = (penalty.unsqueeze(1) * weight for weight in weights(program))
    shift = convexity(program).shift
    sigma, squares = sigma if shift is None else sigma + shift, program.squares()
    diagonal = program.diagonal().relu() + sigma + (rho if squares is None else squares.transposed_times(rho))
    return IterativeUpdate(sigma, rho, diagonal.reciprocal(), graph)


class Krylov(NamedTuple):
    """Solves Px + Aᵀy = a and Ax = b on the rows whose `stiffness` is ∞, with y = 0 on the others, by MINRES."""

    stiffness: Tensor
    tol: float
    steps: int

    def solve(self, program: QuadraticProgram, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        column, row, _ = units(program)
        row, split = row * (self.stiffness > 0), [a.shape[1], b.shape[1]]

        def apply(pair: Tensor) -> Tensor:
            x, y = pair.split(split, 1)
            x = x / column
            return torch.cat([(program.apply_P(x) + program.apply_At(y * row)) / column, program.apply_A(x) * row], 1)

        x, y = minres(apply, torch.cat([a / column, b * row], 1), self.tol, self.steps).split(split, 1)
        return x / column, y * row


def minres(apply: Callable[[Tensor], Tensor], rhs: Tensor, tol: float, steps: int) -> Tensor:
    """Solve a symmetric system of norm about 1 (Paige and Saunders, 1975), by the pseudo-inverse if it is singular."""
    size = dot(rhs, rhs).sqrt()
    v, last_v = finite_part(rhs / size), torch.zeros_like(rhs)
    x = w = last_w = last_v
    zero, flat = torch.zeros_like(size), torch.finfo(rhs.dtype).eps ** 0.45
    beta, sin, cos, delta, epsilon, rest = zero, zero, zero - 1, zero, zero, zero + 1
    live, singular = size > 0, size < 0
    for k in range(steps if readable(rhs) else _TRACED_STEPS):
        image = torch.addcmul(apply(v), beta, last_v, value=-1)
        alpha = dot(v, image)
        image = torch.addcmul(image, alpha, v, value=-1)
        beta = dot(image, image).sqrt()
        # The last rotation, applied to the new column of the Lanczos matrix.
        above, gamma = cos * delta + sin * alpha, sin * delta - cos * alpha
        far_above, epsilon, delta = epsilon, sin * beta, -cos * beta
        # This is ‖Kr‖/‖r‖, which vanishes once only the null space is left.
        singular = singular | (live & (torch.hypot(gamma, delta) <= flat))
        live = live & ~singular
        pivot = torch.hypot(gamma, beta).where(live, 1)
        cos, sin = gamma / pivot, beta / pivot
        new_w = torch.addcmul(torch.addcmul(v, above, w, value=-1), far_above, last_w, value=-1)
        w, last_w = new_w * (live / pivot), w
        x, rest = torch.addcmul(x, cos * rest, w), sin * rest
        live = live & (rest > tol)
        v, last_v = image * (1 / beta).where(live, 0), v
        if k % _CHECK_INTERVAL == 0 and readable(rhs) and not anywhere(live):
            break
    x = x * size
    # What x has gathered in the null space lies along the residual.
    residual = rhs - apply(x)
    return x - residual * (dot(residual, x) / dot(residual, residual)).where(singular, 0)
