"""Themelis and Patrinos (2020): the tight step range of Douglas-Rachford splitting and relaxed ADMM.

The paper's smooth function φ₁ is our last block, or for ADMM its image function. L and σ are its Lipschitz and
hypoconvexity constants, γ is the step (1/penalty for ADMM) and λ the relaxation.
"""

import math

import torch
from torch import Tensor

from torch_admm._core.tensors import inner, norm, per_sample, ratio
from torch_admm.functions.base import Curvature
from torch_admm.operators.base import Spectrum
from torch_admm.problem import Composite, Constrained
from torch_admm.theory.blocks import coercive, last_block, last_names, lipschitz_last
from torch_admm.theory.curvature import is_revised
from torch_admm.theory.facts import (
    both_convex,
    declarations,
    functions,
    inner_iterations,
    is_convex,
    is_declared,
    negative_part,
    true_proxes,
)
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

PAPER = "Themelis and Patrinos (2020)"
# The ranges are open, so a certified value stays this share inside.
INSIDE = 0.95
_LINE_SEARCH = Condition(
    "the L-BFGS line search, which is not in the paper, leaves the plain step only for one that lowers the envelope by "
    "half as much, or outside the step's range shrinks the residual",
    True,
)


def envelope(problem: Composite, s: Tensor, step: Tensor | float) -> Tensor:
    """The Douglas-Rachford envelope (3.3) of f + g at `s`, for each sample. It is differentiable in everything.

    For a step below 1/L it has the minimum of f + g, and DRS in the certified range lowers it at every iteration.

    Args:
        problem: A `Composite` with no operator.
        s: The point, `(B, …)`.
        step: γ: a number, or one for each sample.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0]])), fn.L1(1.0))
        >>> envelope(problem, torch.tensor([[1.5]]), 0.5)
        tensor([2.5000])
    """
    if not isinstance(problem, Composite) or problem.A is not None:
        raise ValueError("The envelope is that of f(x) + g(x): problem must be a Composite with no A.")
    u = problem.f.prox(s, step)
    v = problem.g.prox(2 * u - s, step)
    return problem.f(u) + problem.g(v) + coupling_terms(s, u, v, step)


def coupling_terms(s: Tensor, u: Tensor, v: Tensor, step: Tensor | float) -> Tensor:
    """What the envelope adds to φ₁(u) + φ₂(v), by (3.5)."""
    r = u - v
    return inner(u - s + r / 2, r) / per_sample(step, norm(r))


def step_range(lipschitz: Tensor, lower: Tensor, relaxation: Tensor | float) -> tuple[Tensor, Tensor]:
    """The open interval of steps that Theorem 4.1 certifies. It is empty where the first is not below the second.

    Examples:
        >>> step_range(torch.tensor(2.0), torch.tensor(-2.0), 1.0)
        (tensor(0.), tensor(0.2500))
    """
    relaxation = relaxation + torch.zeros_like(lipschitz)
    inverse = torch.maximum(lipschitz, ratio(2 * negative_part(lower), (2 - relaxation).clamp(min=0)))
    p = ratio(lower.clamp(min=0), lipschitz)
    discriminant = (p * relaxation) ** 2 - 8 * p * (relaxation - 2)
    delta = torch.where(discriminant > 0, discriminant, 1).sqrt()
    # (4.4). Its proof also needs γL < 1.
    low, high = (ratio(p * relaxation + sign * delta, 4 * lower.clamp(min=0)) for sign in (-1, 1))
    high = torch.where((discriminant > 0) & (relaxation < 4), torch.minimum(high, 1 / lipschitz), 0)
    return torch.where(relaxation <= 2, 0, low), torch.where(relaxation < 2, 1 / inverse, high)


def certified_step(lipschitz: Tensor, lower: Tensor, relaxation: Tensor | float) -> Tensor:
    """A long step inside the range: 0 where the range is empty, and ∞ where it has no end."""
    low, high = step_range(lipschitz, lower, relaxation)
    return torch.where(low < high, torch.where(low > 0, (low + high) / 2, INSIDE * high), 0)


def decrease_constant(lipschitz: Tensor, lower: Tensor, step: Tensor | float, relaxation: Tensor | float) -> Tensor:
    """The c of (4.2): a step lowers the envelope by at least c·‖s − s⁺‖²/(1 + γL)².

    It is (4.3) for λ < 2. For λ ≥ 2 it is (4.10) of the proof, since (4.5) as printed turns negative in its own range.
    """
    relaxation = relaxation + torch.zeros_like(lipschitz)
    concavity = ratio(negative_part(lower), lipschitz)
    mild = lipschitz * torch.maximum(ratio(concavity, 2 * (1 - concavity)), step * lipschitz / relaxation - 0.5)
    loss = torch.where(concavity <= 1 - relaxation / 2, mild, negative_part(lower) / relaxation)
    loss = torch.where(relaxation < 2, loss, lower * (step * lipschitz / relaxation - 0.5))
    return (2 - relaxation) / (2 * relaxation * step) - loss


def decrease_per_residual(lipschitz: Tensor, lower: Tensor, step: Tensor, relaxation: Tensor) -> Tensor:
    """The factor of ‖u − v‖² by which a step lowers the envelope."""
    return decrease_constant(lipschitz, lower, step, relaxation) * (relaxation / (1 + step * lipschitz)) ** 2


def stationarity_bound(lower: Tensor, step: Tensor, u: Tensor, v: Tensor, lipschitz: Tensor | float = 0.0) -> Tensor:
    """Theorem 4.3(ii): 0 is within this distance of the subdifferential of f + g at v.

    The paper's factor is 1/γ − σ. For a step beyond its range, the same argument gives L − 1/γ where that is more.
    """
    factor = torch.maximum(1 / step - lower, lipschitz - 1 / step)
    return torch.where(factor.isfinite(), factor * norm(u - v), math.inf)


def residual_bound(f: Curvature, step: Tensor, relaxation: Tensor, gap: Tensor, count: Tensor) -> Tensor:
    """Theorem 4.3(i): one of the first `count` iterates has ‖u − v‖ within this. It is ∞ outside the range.

    `gap` is the first envelope less a lower bound on the objective, which the decreases of (4.2) can't add up beyond.
    """
    low, high = step_range(f.lipschitz, f.lower, relaxation)
    bound = (gap.relu() / (count * decrease_per_residual(f.lipschitz, f.lower, step, relaxation))).sqrt()
    return torch.where((low < step) & (step < high), bound, math.inf)


def image_curvature(problem: Constrained) -> Curvature:
    """The constants of the image function s ↦ inf {f(x) : Ax = s} of a bound problem's last block, by Theorem 5.13.

    They are known where A is surjective and f convex (iii), or A invertible (ii). Elsewhere they are infinite.
    """
    if is_revised(problem):
        return _of_image(*last_block(problem))
    return problem.constant("image curvature", lambda: _of_image(*last_block(problem)))


def _of_image(f: Curvature, A: Spectrum) -> Curvature:
    known = (A.surjective > 0) & ((f.lower >= 0) | (A.injective > 0))
    lipschitz = torch.where(known, ratio(f.lipschitz, A.surjective), math.inf)
    lower = torch.where(f.lower >= 0, ratio(f.lower, A.largest), torch.where(known, f.lower / A.surjective, -math.inf))
    return Curvature(torch.maximum(lower, -lipschitz), lipschitz, ratio(f.mean, A.mean), f.estimated or A.estimated)


def assumptions(problem: Constrained, constants_needed: bool = True) -> list[Condition]:
    """Assumptions I and II, as far as they can be checked."""
    (f, A), (name, operator) = last_block(problem), last_names(problem)
    smooth = Condition(f"{name} is smooth", problem.blocks[-1].function.smooth)
    conditions = [true_proxes(problem), lipschitz_last(problem) if constants_needed else smooth]
    if not isinstance(problem, Composite) or problem.A is not None:
        statement = f"{name} is convex or {operator} is injective (Theorem 5.13)"
        trusted = is_declared(problem.blocks[-1].function) and not (A.injective > 0).all()
        conditions += [
            Condition(f"{operator} is surjective", A.surjective > 0, {"λmin(AAᴴ)": A.surjective}, A.estimated),
            Condition(statement, (f.lower >= 0) | (A.injective > 0), assumes=declarations(problem, "convex") * trusted),
        ]
    return conditions


def range_conditions(curvature: Curvature, step: Tensor, relaxation: Tensor) -> list[Condition]:
    """Theorem 4.1's range, one bound at a time."""
    lower, L, _, estimated = curvature
    concavity, strong = negative_part(lower), relaxation >= 2
    conditions = [Condition("step γ = 1/penalty < 1/L", step * L < 1, {"γ": step, "1/L": 1 / L}, estimated)]
    if not strong.all():
        limit = (2 - relaxation) / (2 * concavity)
        numbers: dict[str, Tensor | float] = {"λ": relaxation, "σ": lower, "bound on γ": limit}
        conditions.append(Condition("relaxation λ < 2(1 − γ[σ]₋)", strong | (step < limit), numbers, estimated))
    if strong.any():
        low, high = step_range(L, lower, relaxation)
        limit = torch.where(lower > 0, 4 / (1 + (1 - ratio(lower, L)).clamp(min=0).sqrt()), 2)
        statement = "relaxation λ ≥ 2 needs a strongly convex f, and λ < 4/(1 + √(1 − σ/L))"
        inside = ~strong | ((low < step) & (step < high))
        conditions += [
            Condition(statement, relaxation < limit, {"λ": relaxation, "σ": lower, "bound": limit}, estimated),
            Condition("step γ is in the interval (4.4)", inside, {"γ": step, "from": low, "to": high}, estimated),
        ]
    return conditions


def _level_bounded(problem: Constrained) -> bool:
    """Whether the objective is known to have bounded level sets where the constraint holds."""
    likes = problem.start()[0]
    for i, other in enumerate(reversed(problem.blocks)):
        follows = other.function.coercive or (other.operator.spectrum(likes[1 - i]).injective > 0).all()
        if coercive(problem, i) and other.function.bounded_below and follows:
            return True
    return False


def certify(
    problem: Constrained,
    step: Tensor,
    relaxation: Tensor,
    *,
    admm: bool,
    adaptive: bool,
    line_search: bool,
    bounded: bool,
    inner: bool,
) -> Guarantee:
    """The guarantee of DRS or ADMM on a bound two-block problem.

    Args:
        problem: The problem.
        step: The last step γ. Earlier ones don't matter, since each theorem holds from any start.
        relaxation: λ.
        admm: Whether to cite the theorems for ADMM.
        adaptive: Whether the run is Algorithm 4.1 or 5.1.
        line_search: Whether L-BFGS directions are blended into the steps.
        bounded: Whether the theorem says that the iterates are bounded if the objective is level bounded.
        inner: Whether a subproblem is solved by an inner iteration.
    """
    assumed = inner_iterations(problem, inner)
    # A line search keeps the decrease on which Theorem 4.3 rests, but not the length of the path.
    extension, searched = (", extended to a line search", [_LINE_SEARCH]) if line_search else ("", [])
    if is_convex(problem) and bool((relaxation < 2).all()) and not adaptive:
        conditions = [
            true_proxes(problem),
            both_convex(problem, "step"),
            Condition("relaxation λ < 2", relaxation < 2, {"λ": relaxation}),
            *searched,
        ]
        assumed += ("the problem has a solution and a multiplier",)
        promise = Promise.STATIONARY if line_search else Promise.OPTIMAL_VALUE if admm else Promise.OPTIMAL
        theorem = f"The convex case in section 4.2 of {PAPER}{extension}"
        return Guarantee(theorem, promise, tuple(conditions), assumed, problem.batch)
    conditions = assumptions(problem, not adaptive)
    curvature = image_curvature(problem)
    if adaptive:
        conditions.append(Condition("relaxation λ < 2", relaxation < 2, {"λ": relaxation}))
        if curvature.estimated or not curvature.lipschitz.isfinite().all():
            assumed += ("the smooth function's gradient is Lipschitz, with whatever constant",)
    elif curvature.lipschitz.isfinite().any():
        conditions += range_conditions(curvature, step, relaxation)
    level_bounded = _level_bounded(problem)
    if not level_bounded:
        assumed += ("the problem has a minimiser",)
    first, like = problem.blocks[0], problem.start()[0][0]
    if not (first.function.coercive or (first.operator.spectrum(like).injective > 0).all()):
        assumed += ("the first block's image function is lower semicontinuous",)
    # Theorem 5.8 speaks of Aᵢxᵢ, which gives xᵢ only where Aᵢ is injective.
    pairs = zip(problem.blocks, problem.start()[0], strict=True)
    injective = all(bool((block.operator.spectrum(x).injective > 0).all()) for block, x in pairs)
    semialgebraic = all(f.semialgebraic for f in functions(problem))
    whole = bounded and level_bounded and injective and semialgebraic and not line_search
    fixed, searching = (("5.6", "5.8"), ("5.9", "5.9")) if admm else (("4.3", "4.4"), ("4.5", "4.6"))
    numbers = searching if adaptive else fixed
    promise = Promise.CONVERGENCE if whole else Promise.STATIONARY
    theorem = f"Theorem {numbers[whole]} of {PAPER}{extension}"
    # The adaptive algorithms see to the decrease themselves.
    return Guarantee(theorem, promise, (*conditions, *searched), assumed, problem.batch, monotone=not adaptive)
