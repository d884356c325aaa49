"""Xue, Yang, Ma and Dang (2024): sequential inertial ADMM.

The paper's g is our coupling plus the last block's function, with an l-Lipschitz gradient, and B is the last block's
operator. β is the penalty, τ the proximal weight, θ the inertia and ρ the least positive eigenvalue of BᴴB.

Assumption A(IV) compares τ and l with pure numbers, so it depends on the objective's units, which the iterates don't.
It is taken here in the units that suit it best: with s = 3(l² + τ²)/(βρ), it is 2s < τθ and 2s < τ(1 − 2θ) − l.

The paper lets θ vary, and with it the weight τθ/2 in its merit function, which then need not fall. Here θ is the
largest of them: Lemma 3.2 holds with that weight for every lower inertia too.
"""

import math

import torch
from torch import Tensor

from torch_admm._core.tensors import ratio
from torch_admm.problem import Constrained
from torch_admm.theory import blocks
from torch_admm.theory.curvature import coupling_curvature
from torch_admm.theory.facts import functions, true_proxes
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

PAPER = "Xue, Yang, Ma and Dang (2024)"
# The θ under which A(IV) allows the least penalty.
BEST_INERTIA = 0.2


def lipschitz(problem: Constrained) -> Tensor:
    """l, for a bound problem."""
    return blocks.last_block(problem)[0].lipschitz + coupling_curvature(problem).lipschitz


def least_weight(l: Tensor, inertia: Tensor) -> Tensor:
    """The τ above which some penalty is certified."""
    return torch.where(inertia < 0.5, ratio(l, 1 - 2 * inertia), math.inf)


def best_weight(l: Tensor, inertia: Tensor) -> Tensor:
    """The τ under which A(IV) allows about the least penalty."""
    return ratio(l, torch.maximum(1 - 3 * inertia, 0.5 - inertia).clamp(min=0))


def least_penalty(problem: Constrained, l: Tensor, tau: Tensor, inertia: Tensor) -> Tensor:
    """The penalty above which A(IV) holds, or ∞ if it never does."""
    known = l.isfinite() & blocks.covers(problem)
    l = torch.where(known, l, 0)
    room = torch.minimum(tau * inertia, tau * (1 - 2 * inertia) - l) * blocks.last_block(problem)[1].positive
    return torch.where(known & (room > 0), ratio(6 * (l**2 + tau**2), room), math.inf)


def certify(
    problem: Constrained,
    l: Tensor,
    penalty: Tensor,
    tau: Tensor,
    inertia: Tensor,
    uniform: Tensor | bool,
) -> Guarantee:
    """Assumption A, for a bound problem. `uniform` says that every block has the proximal term τ·I."""
    estimated = blocks.last_block(problem)[0].estimated or coupling_curvature(problem).estimated
    conditions = [
        true_proxes(problem),
        blocks.lipschitz_last(problem),
        blocks.covering_last(problem),
        Condition("proximal is one number τ for all blocks", uniform),
        Condition("A(IV): inertia θ is in (0, ½)", (inertia > 0) & (inertia < 0.5), {"θ": inertia}),
    ]
    if problem.coupling is not None:
        conditions.append(blocks.lipschitz("the coupling", problem.coupling, coupling_curvature(problem), "A(I): "))
    if l.isfinite().any():
        bound, least = least_weight(l, inertia), least_penalty(problem, l, tau, inertia)
        statement = "A(IV): proximal weight τ > l/(1 − 2θ)"
        conditions.append(Condition(statement, tau > bound, {"τ": tau, "l": l, "bound": bound}, estimated))
        statement = "A(IV): penalty β > 6(l² + τ²)/(ρ·min(τθ, τ(1 − 2θ) − l))"
        conditions.append(Condition(statement, penalty > least, {"β": penalty, "bound": least}, estimated))
    lower, unchecked = blocks.bounded_below(functions(problem))
    whole = blocks.level_bounded(problem) and blocks.has_kl_property(problem)
    return Guarantee(
        f"Theorem {'3.2' if whole else '3.1'} of {PAPER}",
        Promise.CONVERGENCE if whole else Promise.STATIONARY,
        (*conditions, *lower),
        (*unchecked, f"{blocks.BOUNDED}, which is what A(V) is for"),
        problem.batch,
        monotone=True,
    )
