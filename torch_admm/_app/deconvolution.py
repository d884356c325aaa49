"""Deblurring of a photograph, whose edges do not wrap around and were blurred with a scene beyond them."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from torch_admm._core.tensors import Shape
from torch_admm.functions import GroupL2, LeastSquares
from torch_admm.linalg.fourier import fast_length, fourier_filter, transfer
from torch_admm.linalg.krylov import cg
from torch_admm.operators import Convolution, Gradient, Mask
from torch_admm.problem import Composite
from torch_admm.solvers.termwise.slopes import slope_of
from torch_admm.solvers.termwise.sweep import Sweep
from torch_admm.solvers.termwise.terms import terms

# Unobserved pixels that part opposite edges, beyond the kernel's reach.
_GAP = 6
_RELAXATION = 1.8
# Steps of ADMM in a round, and of conjugate gradients before the first and before each later one.
_ROUND, _FIRST_GUESS, _LATER_GUESS = 8, 5, 2
# At edges the penalty is stiffer than total variation, so a guess falls short. Each repeats this share of the last.
_MOMENTUM = 0.5
# A round that moves x by this share of the one before has stalled.
_STALLED = 0.8
# The penalty on the blurred picture once that is a term of its own, against its weight of 1.
_FIT_PENALTY = 0.1


def deconvolve(
    y: Tensor, seen: Tensor, kernel: Tensor, weight: float, slope: float, tol: float, max_iter: int
) -> tuple[Tensor, bool]:
    """Minimise ½‖k ∗ x − y‖² over the `seen` pixels of the `(H, W)` plane y, plus weight·TV(x).

    x has a margin that no pixel of y is compared with, so nothing is assumed of the scene beyond the edges (Almeida and
    Figueiredo, 2013). Given a guess for the unseen pixels of y, a step of ADMM takes one FFT each way. Between rounds
    of such steps, conjugate gradients improve the guess. If that stalls, ADMM on the problem itself ends the run, with
    two FFTs each way. `slope`, the picture's typical one, only sets the penalty.

    Returns:
        x, and whether its last round moved it by at most `tol` in the root mean square.
    """
    height, width = y.shape
    shape = tuple(fast_length(n + k + _GAP) for n, k in zip(y.shape, kernel.shape, strict=True))
    # In the middle, the picture's opposite edges do not pull on one another.
    top, left = (shape[0] - height) // 2, (shape[1] - width) // 2
    unseen = 1 - nn.functional.pad(seen.to(y.dtype), (left, shape[1] - width - left, top, shape[0] - height - top))
    # The guesses would magnify the rounding of a flat picture's level.
    level = y[::8, ::8].median()
    y = _bridged(y - level, shape).roll((top, left), (0, 1))[None]
    # The weight of the quadratic penalty on slopes that best stands for total variation.
    penalty = y.new_tensor([min(max(weight / max(2 * slope, 1e-4), 1e-6), 1e3)])
    variation, blur = (GroupL2(weight, dim=-3), Gradient(shape)), Convolution(kernel, shape)

    def moved(x: Tensor, last: Tensor) -> float:
        return float(((x - last) * (1 - unseen)).norm() / seen.sum().clamp(min=1).sqrt())

    problem = Composite(LeastSquares(blur, y), *variation).bound()
    fit, margin = cast(LeastSquares, problem.f), _Margin(kernel, unseen, penalty)
    x = change = torch.zeros_like(y)
    sweep = _started(problem, x, (y.new_zeros(1, 2, *shape),), penalty)
    guess, distance, rounds = y + margin.change(-margin.misfit(y), _FIRST_GUESS), math.inf, max_iter // _ROUND
    while True:
        sweep.tilt = -fit.A.adjoint(guess)
        last, x = x, _round(sweep)
        before, distance, rounds = distance, moved(x, last), rounds - 1
        if distance <= tol or distance > _STALLED * before or rounds <= 0:
            break
        change = margin.change(fit.A(x) - guess, _LATER_GUESS).add_(change, alpha=_MOMENTUM)
        guess = guess + change
    if distance > tol:
        problem = Composite(LeastSquares(Mask(1 - unseen) @ blur, y * (1 - unseen)), *variation).bound()
        pulls = sweep.pulls[0], (fit.A(x) - y) * (1 - unseen) / _FIT_PENALTY
        sweep = _started(problem, x, pulls, torch.cat((penalty, y.new_tensor([_FIT_PENALTY]))))
        while distance > tol / 2 and rounds > 0:
            last, x = x, _round(sweep)
            distance, rounds = moved(x, last), rounds - 1
    return x[0, top : top + height, left : left + width] + level, distance <= tol


def _started(problem: Composite, x: Tensor, pulls: tuple[Tensor, ...], penalties: Tensor) -> Sweep:
    own = terms(problem).all
    sweep, parts = Sweep(problem, own, None, x, pulls, fused=False), zip(own, 1 / penalties, pulls, strict=True)
    sweep.under(penalties[None], [slope_of(t.function, t.function._shrinkage(), step, like) for t, step, like in parts])
    return sweep


def _round(sweep: Sweep) -> Tensor:
    for step in range(_ROUND):
        # Over-relaxation would make the jump before a round ring.
        sweep.advance(_RELAXATION if step else 1.0, kept=step == _ROUND - 1)
    return sweep.solution(_RELAXATION)


class _Margin:
    """The unseen pixels of y, as the unknowns of a step in x from which x has been eliminated.

    Attributes:
        misfit: The map from y to y − k ∗ x, for the x of such a step.
    """

    def __init__(self, kernel: Tensor, unseen: Tensor, penalty: Tensor) -> None:
        shape, self.unseen = tuple(unseen.shape), unseen
        smoothing = penalty * Gradient(shape, periodic=True).gram(unseen[None]).source()
        total = transfer(kernel, shape).abs().square() + smoothing
        self.misfit = fourier_filter((smoothing / total)[None], shape, real=True)
        # Waves that are longer than the margin is wide do not fit in it, so the inverse levels off there.
        self.inverse = fourier_filter((total / (smoothing + penalty / 2))[None], shape, real=True)

    def change(self, residual: Tensor, count: int) -> Tensor:
        """After this change, a step that left the residual k ∗ x − y would leave none in the unseen pixels."""
        apply, precondition = ((lambda y, f=f: f(y).mul_(self.unseen)) for f in (self.misfit, self.inverse))
        return cg(apply, residual * self.unseen, precondition=precondition, max_iter=count)


def _bridged(y: Tensor, shape: Shape) -> Tensor:
    """`y` enlarged to `shape` by straight ramps from each edge to the opposite one."""
    for length in shape:
        ramp = torch.linspace(0, 1, length - len(y) + 2, device=y.device)[1:-1, None]
        y = torch.cat((y, torch.lerp(y[-1:], y[:1], ramp))).T
    return y
