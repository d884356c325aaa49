"""Hien, Phan and Gillis (2022): inertial ADMM with block surrogates.

The paper's h and B are our last block's function and operator, and L is the Lipschitz constant of ∇h. β is the penalty,
α the dual step, ζ the inertia of the other blocks and δ that of the last. Every free ν of the paper is ½ here.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import ratio
from torch_admm.problem import Constrained
from torch_admm.theory import blocks
from torch_admm.theory.couplings import coupled
from torch_admm.theory.curvature import reads_last
from torch_admm.theory.facts import functions, true_proxes
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

PAPER = "Hien, Phan and Gillis (2022)"


class Descent(NamedTuple):
    """A block's update lowers the Lagrangian by η‖Δxᵏ⁺¹‖² − γ‖Δxᵏ‖², with γ = η·(ζ/most_inertia)²."""

    eta: Tensor
    most_inertia: Tensor


def convex_descent(stiffness: Tensor) -> Descent:
    """Propositions 1(ii) and 8: the block's model is convex, with a quadratic of this weight."""
    return Descent(stiffness / 2, torch.ones_like(stiffness))


def nonconvex_descent(penalty: Tensor, kappa: Tensor, largest: Tensor, excess: Tensor, inertial: Tensor) -> Descent:
    """Proposition 1(i). `largest` is ‖Aᵢ‖², and the surrogate lies above the coupling by excess/2·‖x − z‖²."""
    room, reach = (kappa - largest) * penalty + excess, (kappa + largest) * penalty
    return Descent(room / torch.where(inertial, 4, 2), torch.where(reach > 0, ratio(room, 2 * reach), 1))


def least_kappa(largest: Tensor, inertia: Tensor) -> Tensor:
    """The κ above which (18) holds for a block that is not convex, or ∞ if there is none."""
    return torch.where(inertia < 0.5, ratio(largest * (1 + 2 * inertia), 1 - 2 * inertia), math.inf)


class LastStep(NamedTuple):
    """How the last block is updated: by (9) with this constant and inertia δ, or exactly, as in Remark 1.

    The paper omits the analysis of the exact step. There the subproblem is strongly convex, with the modulus
    βλmin(BᴴB) + σ for an h of curvature at least σ, so η_y is half that. And Bᴴω⁺ = (1 − α)Bᴴω − α∇h(y⁺) has one
    change of gradient where (9) has three, so (17) holds with α₂/3 and with no term in an earlier Δy.
    """

    lipschitz: Tensor
    dual_step: Tensor
    delta: Tensor
    exact: bool


class Constants(NamedTuple):
    """The last block's side of Proposition 4.

    Attributes:
        alpha1: α₁/β, the factor of ‖BᴴΔω‖².
        mu: μ.
        recent: The factor of ‖Δyᵏ‖² on the right of (17).
        older: The factor of ‖Δyᵏ⁻¹‖² there.
        needed: What μ must exceed for (18) and (19) to hold with some C₁ + C₂ < 1.
    """

    alpha1: Tensor
    mu: Tensor
    recent: Tensor
    older: Tensor
    needed: Tensor


def _factors(problem: Constrained, dual_step: Tensor, delta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """α₂, δ̄, the factor of α₂L²/β that (18) and (19) keep free for Δyᵏ⁻¹, and the first bound of (19) over L."""
    sigma, slack = blocks.last_block(problem)[1].surjective, 1 - (1 - dual_step).abs()
    bar = torch.where(delta > 0, 4 * (1 + delta) ** 2, 2)
    first = torch.where(delta > 0, ratio(4 * dual_step / slack, sigma), 0)
    return ratio(3 * dual_step / slack**2, sigma), bar, delta**2 * (24 * slack).clamp(min=4), first


def _lower(problem: Constrained) -> Tensor:
    """σ."""
    h = blocks.last_block(problem)[0]
    return torch.maximum(h.lower, -h.lipschitz).nan_to_num(0.0, 0.0, 0.0)


def constants(problem: Constrained, last: LastStep, penalty: Tensor) -> Constants:
    """Propositions 2 to 4, for a bound problem."""
    L, dual_step, delta, exact = last
    B, distance = blocks.last_block(problem)[1], (1 - dual_step).abs()
    alpha2, bar, kept, _ = _factors(problem, dual_step, delta)
    cost, zero = alpha2 * L**2 / penalty, torch.zeros_like(penalty)
    alpha1 = ratio(distance / (dual_step * (1 - distance) * penalty), B.surjective)
    if exact:
        return Constants(alpha1, (penalty * B.injective + _lower(problem)) / 2 - cost / 3, zero, zero, zero)
    if problem.blocks[-1].function.convex:
        eta, gamma = L / 2, L * delta**2 / 2
    else:
        strength = penalty * B.injective + L
        eta, gamma = strength / torch.where(delta > 0, 4, 2), ratio(4 * (L * delta) ** 2, strength)
    recent = bar * cost + gamma
    return Constants(alpha1, eta - cost, recent, 4 * cost * delta**2, recent + kept * cost)


def least_penalty(problem: Constrained, last: LastStep) -> Tensor:
    """A penalty above which (18) and (19) hold, or ∞. It is the least one unless h is nonconvex and δ > 0."""
    (L, dual_step, delta, exact), B = last, blocks.last_block(problem)[1]
    alpha2, bar, kept, first = _factors(problem, dual_step, delta)
    known = L.isfinite() & (B.surjective > 0) & ((L > 0) | exact)
    L = torch.where(known, L, 1)
    cost = (1 + bar + kept) * alpha2 * L**2
    if exact:
        root = blocks.positive_root(B.injective, _lower(problem), 2 / 3 * alpha2 * L**2)
    elif problem.blocks[-1].function.convex:
        root = blocks.positive_root(torch.zeros_like(L), L * (1 - delta**2) / 2, cost)
    else:
        root = blocks.positive_root(B.injective, L * (1 - 16 * delta**2), cost * torch.where(delta > 0, 4, 2))
    return torch.where(known, torch.maximum(root, first * L), math.inf)


def block_condition(
    i: int, descent: Descent, inertia: Tensor, kappa: Tensor, largest: Tensor, convex: bool
) -> Condition:
    """The first inequality of (18), with Proposition 1's bound on κ."""
    numbers: dict[str, Tensor | float] = {"κ": kappa, "‖Aᵢ‖²": largest, "inertia": inertia}
    numbers["bound on inertia"] = descent.most_inertia
    # A user's own ‖Aᵢ‖² differs from ours by rounding.
    mask = (kappa >= largest * (1 - 100 * torch.finfo(largest.dtype).eps)) & (descent.eta > 0)
    kind = "a convex model, with κ ≥ ‖Aᵢ‖²" if convex else "a nonconvex model, so κ > ‖Aᵢ‖²"
    return Condition(f"(18): block {i} has {kind} and γ < η", mask & (inertia < descent.most_inertia), numbers)


def certify(problem: Constrained, last: LastStep, penalty: Tensor, own: list[Condition]) -> Guarantee:
    """Assumption 1 and Proposition 4, for a bound problem. `own` are the conditions on the blocks' updates."""
    (L, dual_step, delta, exact), (f, B) = last, blocks.last_block(problem)
    conditions = [true_proxes(problem), blocks.lipschitz_last(problem), blocks.surjective_last(problem)]
    if problem.coupling is not None:
        statement = "the coupling does not depend on the last block (SequentialADMM's theorem allows it)"
        # Code may take the block and leave it without effect, which only probes can tell.
        mask, probed = ~reads_last(problem), coupled(problem)[-1]
        assumes = ("the coupling ignores the last block everywhere, as it does where it was tried",)
        conditions.append(Condition(statement, mask, {}, probed, assumes * bool(probed and mask.any())))
    conditions += own
    if (L.isfinite() & (B.surjective > 0)).any():
        found, first = constants(problem, last, penalty), _factors(problem, dual_step, delta)[3] * L
        numbers: dict[str, Tensor | float] = {"β": penalty, "least β": least_penalty(problem, last)}
        numbers |= {"α": dual_step, "μ": found.mu, "bound on μ": found.needed}
        names = "(18) and (19)" if (delta > 0).any() else "(21)" if (dual_step == 1).all() else "(18)"
        names = "Remark 1" if exact else names
        mask = (found.mu > found.needed) & (penalty >= first)
        conditions.append(
            Condition(f"{names}: penalty β is large enough for the last block", mask, numbers, f.estimated)
        )
    assumed = [] if all(term.bounded_below for term in functions(problem)) else ["the objective is bounded below"]
    # Proposition 5, whose proof is for (9).
    bounded = blocks.level_bounded(problem) and bool((B.injective > 0).all()) and not exact
    whole = bounded and blocks.has_kl_property(problem) and bool(((dual_step == 1) & (delta == 0)).all())
    assumed += [blocks.BOUNDED] * (not bounded)
    if problem.coupling is not None and not problem.coupling.smooth:
        assumed.append("the objective's subdifferential is the product of those in each block")
        assumed += ["(22) and (23) hold for the coupling"] * whole
    theorem = f"Theorem {2 if whole else 1}{' and Remark 1' * exact} of {PAPER}"
    promise = Promise.CONVERGENCE if whole else Promise.STATIONARY
    return Guarantee(theorem, promise, tuple(conditions), tuple(assumed), problem.batch, monotone=True)
