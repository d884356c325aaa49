"""Gonçalves, Melo and Monteiro: proximal ADMM with a dual step in (0, 2).

The paper's g and B are our last block's function and operator, and its λ is −y. β is the penalty, θ the dual step and
τ the last block's proximal weight. ∇g is L-Lipschitz and g + m/2·‖·‖² is convex. σ and σ⁺ are the least and the least
positive eigenvalue of BᴴB.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import norm, ratio
from torch_admm.linalg.gram import ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators import Identity
from torch_admm.problem import Constrained
from torch_admm.theory import blocks
from torch_admm.theory.facts import functions, negative_part, true_proxes
from torch_admm.theory.guarantee import Bound, Condition, Guarantee, Promise

PAPER = "Gonçalves, Melo and Monteiro"


class Residuals(NamedTuple):
    """The three quantities of Theorem 2.2, or bounds on them.

    Attributes:
        move: ‖xₖ − xₖ₋₁‖ in the metric G, which bounds how far the first block is from stationary.
        stationarity: ‖∇g(yₖ) − Bᴴλ̂ₖ‖.
        violation: ‖Axₖ + Byₖ − b‖.
    """

    move: Tensor
    stationarity: Tensor
    violation: Tensor


class Constants(NamedTuple):
    """The paper's δ₁ (2.3), c₁ (2.8) and δ₂ (2.12), and the factor q of ‖Δy‖² in η (3.10)."""

    delta1: Tensor
    c1: Tensor
    delta2: Tensor
    q: Tensor


def _curvature(problem: Constrained) -> tuple[Tensor, Tensor]:
    """L and m."""
    f = blocks.last_block(problem)[0]
    return f.lipschitz, torch.minimum(negative_part(f.lower), f.lipschitz)


def _gamma(dual_step: Tensor) -> Tensor:
    return dual_step / (1 - (dual_step - 1).abs()) ** 2


def constants(problem: Constrained, penalty: Tensor, dual_step: Tensor, tau: Tensor) -> Constants:
    """The constants of a bound problem under these parameters."""
    (L, m), B, distance = _curvature(problem), blocks.last_block(problem)[1], (dual_step - 1).abs()
    q, loss = (penalty * B.injective + 2 * tau - m) / 4, 3 * _gamma(dual_step) * (L**2 + tau**2) / B.positive
    delta1 = q - loss / penalty
    c1 = ratio(2 * distance / (penalty * dual_step * (1 - distance)), B.positive)
    return Constants(delta1, c1, 1 / (dual_step * (penalty + 2 * loss / delta1)), q)


def least_weight(problem: Constrained) -> Tensor:
    """The τ that (2.3) needs to be exceeded."""
    return torch.where(blocks.last_block(problem)[1].injective > 0, 0, _curvature(problem)[1] / 2)


def best_weight(problem: Constrained) -> Tensor:
    """0 for an injective B, and otherwise the τ under which (2.3) allows the least penalty."""
    L, m = _curvature(problem)
    best = (m / 2 + torch.hypot(m / 2, L)).nan_to_num(0.0, 0.0)
    return torch.where(blocks.last_block(problem)[1].injective > 0, 0, best)


def least_penalty(problem: Constrained, dual_step: Tensor, tau: Tensor) -> Tensor:
    """The penalty above which (2.3) holds, or ∞ if it never does."""
    (L, m), B = _curvature(problem), blocks.last_block(problem)[1]
    known = L.isfinite() & blocks.covers(problem)
    L, m = torch.where(known, L, 0), torch.where(known, m, 0)
    root = blocks.positive_root(B.injective, 2 * tau - m, ratio(12 * _gamma(dual_step) * (L**2 + tau**2), B.positive))
    return torch.where(known, root, math.inf)


def first_potential(problem: Constrained, dual: Tensor, penalty: Tensor, dual_step: Tensor, tau: Tensor) -> Tensor:
    """η₀ of (2.7) for a run from the problem's blocks and `dual`. It is infinite where (2.7) is infeasible."""
    last, y0 = problem.blocks[-1], problem.start()[0][-1]
    _, c1, _, q = constants(problem, penalty, dual_step, tau)
    B, slope = last.operator, last.function.grad(y0)
    gap = B.adjoint(dual) + slope
    inside = B.adjoint(B(solve_normal(None, [B.gram(y0)], [1.0], gap)))
    # Δy₀ and BᴴΔλ₀ share the gap's part in the range of Bᴴ as parallel resistors do, and Δy₀ takes the rest.
    by_block, by_dual = ratio(tau**2, q), ratio(2 * (1 - 1 / dual_step) ** 2, c1)
    rounding = torch.finfo(q.dtype).eps ** 0.75 * norm(slope)
    parts = ((norm(inside), by_block + by_dual), (norm(gap - inside), by_block))
    noise = rounding + torch.finfo(q.dtype).eps ** 0.75 * norm(gap)
    return sum((torch.where(size <= noise, 0, size**2 / ease) for size, ease in parts), torch.zeros_like(q))


def residual_bounds(
    problem: Constrained, dual: Tensor, penalty: Tensor, dual_step: Tensor, tau: Tensor, lower_bound: Tensor, k: Tensor
) -> Residuals:
    """Theorem 2.2: one of the first k iterates has all three residuals within these. They are ∞ outside (2.3)."""
    delta1, _, delta2, _ = constants(problem, penalty, dual_step, tau)
    gap = problem.lagrangian(problem.start()[0], dual, penalty) - lower_bound
    budget = 3 * torch.maximum(first_potential(problem, dual, penalty, dual_step, tau), gap) / k
    gain = penalty * blocks.last_block(problem)[1].largest + tau
    bounds = (2 * budget).sqrt(), gain * (budget / delta1).sqrt(), (budget / delta2).sqrt() / (penalty * dual_step)
    return Residuals(*(torch.where((delta1 > 0) & blocks.covers(problem), bound, math.inf) for bound in bounds))


def _plain_last(problem: Constrained) -> bool:
    """Whether B is the identity, up to a unitary map and a factor."""
    B, like = problem.blocks[-1].operator, problem.start()[0][-1]
    return type(B) is Identity or (isinstance(B.gram(like), ScalarGram) and blocks.surjective_last(problem).holds)


def certify(problem: Constrained, penalty: Tensor, dual_step: Tensor, G: blocks.Bounds, tau: Tensor) -> Guarantee:
    """(A0) to (A4) and (2.3), for a bound two-block problem.

    η₀ is no condition: it is finite from the first iterate on, so only the count of iterations depends on it.
    """
    f, B = blocks.last_block(problem)
    conditions = [true_proxes(problem), blocks.lipschitz_last(problem), blocks.covering_last(problem)]
    if (f.lipschitz.isfinite() & blocks.covers(problem)).any():
        delta1 = constants(problem, penalty, dual_step, tau).delta1
        numbers: dict[str, Tensor | float] = {"δ₁": delta1, "β": penalty, "τ": tau, "θ": dual_step}
        numbers["least β"] = least_penalty(problem, dual_step, tau)
        statement = "(2.3): penalty β is large enough that δ₁ = (βσ + 2τ − m)/4 − 3γ(L² + τ²)/(βσ⁺) > 0"
        conditions.append(Condition(statement, delta1 > 0, numbers, f.estimated or B.estimated))
    below = all(term.bounded_below for term in functions(problem))
    assumed = () if below else ("(A4): the objective plus β/2·‖Ax + By − b‖² is bounded below",)
    # Proposition 4.3.
    bounded = below and blocks.coercive(problem, 0) and _plain_last(problem)
    promise: Promise | Bound
    # The descent (4.2), from which limit points are stationary, needs τ = 0 and a definite G.
    if not bool(((tau == 0) & (G.low > 0)).all()):
        theorem, promise = "Theorem 2.2", Bound.BEST_ITERATE
    else:
        whole = bounded and blocks.has_kl_property(problem)
        theorem, promise = "Proposition 4.2", Promise.CONVERGENCE if whole else Promise.STATIONARY
    return Guarantee(f"{theorem} of {PAPER}", promise, tuple(conditions), assumed, problem.batch, monotone=True)
