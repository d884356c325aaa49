"""Regularised least squares, with the regulariser's numbers tuned on other pictures."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_admm as ta
from experiments.common.restoration import psnr
from torch_admm import functions as fn
from torch_admm import operators as op


class Measured(NamedTuple):
    """`(B, H, W)` pictures, and b = A(pictures) + noise."""

    pictures: Tensor
    A: op.Operator
    b: Tensor

    def psnr(self, estimate: Tensor) -> Tensor:
        """Complex pictures are compared by their magnitudes."""
        return psnr(estimate.abs(), self.pictures.abs()) if estimate.is_complex() else psnr(estimate, self.pictures)


def total_variation(x: Any, weight: float) -> Any:
    return fn.GroupL2(weight, dim=-3)(op.Gradient(x.shape)(x))


def wavelets(x: Any, weight: float) -> Any:
    return fn.L1(weight)(op.Wavelet(x.shape, "db4")(x))


def learned_prior(x: Any, weight: float, noise: float) -> Any:
    """`weight` is the noise level times the prior's factor. That has the units of the other weights, so the best one
    hardly depends on `noise`."""
    return weight / noise * fn.LearnedPrior.pretrained(noise)(x)


@torch.no_grad()
def reconstruct(case: Measured, term: Callable[..., Any], numbers: Sequence[float], tol: float) -> ta.Solution:
    x = ta.Variable(*case.pictures.shape[1:], complex=case.pictures.is_complex())
    return ta.solve(ta.Problem(fn.SquaredL2()(case.A(x) - case.b) + term(x, *numbers)), tol=tol)


def climb(
    score: Callable[[list[float]], float], start: Sequence[float], factors: Sequence[float], moves: int
) -> list[float]:
    """Numbers whose score no single one improves, if it is multiplied or divided by its factor, within `moves`."""

    def numbers(place: tuple[int, ...]) -> list[float]:
        return [value * factor**power for value, factor, power in zip(start, factors, place, strict=False)]

    height = functools.cache(lambda place: score(numbers(place)))
    place = (0,) * len(start)
    for _ in range(moves):
        around = [(*place[:i], place[i] + side, *place[i + 1 :]) for i in range(len(place)) for side in (1, -1)]
        better = next((other for other in around if height(other) > height(place)), None)
        if better is None:
            break
        place = better
    return numbers(place)


def tuned(
    term: Callable[..., Any], start: Sequence[float], validation: Measured, test: Measured, tol: float, moves: int
) -> tuple[Tensor, dict[str, Any]]:
    """The test reconstructions with the weight, and any noise level, that validate best, and their record."""
    numbers = climb(
        lambda v: float(validation.psnr(reconstruct(validation, term, v, tol).x).mean()), start, (2**0.5, 2), moves
    )
    solution = reconstruct(test, term, numbers, tol)
    return solution.x, {
        "psnr": test.psnr(solution.x).mean(),
        **dict(zip(("weight", "noise"), numbers, strict=False)),
        "iterations": solution.iterations.float().mean(),
        "converged": bool(solution.converged.all()),
        "guarantee": solution.guarantee.holds,
    }
