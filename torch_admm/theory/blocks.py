"""What the theorems ask of a problem's blocks: the last one's smoothness and range, and bounds from below."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable
from torch_admm._core.tensors import norm, probe, ratio
from torch_admm.functions import Function
from torch_admm.functions.base import Curvature
from torch_admm.linalg import dense as linalg
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators.base import Operator, Spectrum, as_operator
from torch_admm.problem import Composite, Constrained
from torch_admm.theory.couplings import coupled, partial_grad
from torch_admm.theory.curvature import own_curvature
from torch_admm.theory.facts import both_convex, functions, is_declared, true_proxes
from torch_admm.theory.guarantee import Condition, Guarantee, Promise

# The ranges are open, so a certified value stays this factor inside.
MARGIN = 1.05
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
BOUNDED = "the iterates stay bounded"


class Bounds(NamedTuple):
    """A proximal metric's eigenvalues lie in [low, high], at every iteration."""

    low: Tensor
    high: Tensor
    estimated: bool = False


def is_operator(value: Any) -> bool:
    """Whether a metric is a map, and not one weight or one per sample."""
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 1 and value.shape[-1] > 1
    return isinstance(value, Operator)


def semidefinite(name: str, value: Any) -> Operator:
    """An operator as it is, and a matrix as one after checking that it is Hermitian and positive semidefinite."""
    matrix = torch.as_tensor(value) if isinstance(value, np.ndarray) else value
    if isinstance(matrix, Tensor) and matrix.layout == torch.strided:
        if matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"{name} must be a square matrix, but has shape {tuple(matrix.shape)}.")
        if readable(matrix) and (matrix.is_floating_point() or matrix.is_complex()):
            known = matrix.detach().nan_to_num(0.0, 0.0, 0.0)
            known = known.to(torch.promote_types(known.dtype, torch.float32))
            values = linalg.eigvalsh(known)
            slack = torch.finfo(known.dtype).eps ** 0.5 * values.abs().amax(-1)
            if anywhere((values[..., 0] < -slack) | ((known - known.mH).abs().amax((-2, -1)) > slack)):
                raise ValueError(f"{name} must be symmetric and positive semidefinite, but the matrix given is not.")
    return as_operator(matrix, name)


def last_block(problem: Constrained) -> tuple[Curvature, Spectrum]:
    """The curvature of the last block's own function, and the spectrum of its operator."""
    spectrum = problem.constant("last spectrum", lambda: problem.blocks[-1].operator.spectrum(problem.start()[0][-1]))
    return own_curvature(problem, -1), spectrum


def last_names(problem: Constrained) -> tuple[str, str]:
    """What a user calls the last block's function and operator."""
    return ("f", "A") if isinstance(problem, Composite) else ("the last block's function", "the last block's operator")


def lipschitz(name: str, f: Function, curvature: Curvature, label: str = "", smooth: bool = True) -> Condition:
    """That a term has a Lipschitz gradient. `label` is the paper's name for that."""
    mask = curvature.lipschitz.isfinite() & smooth
    source = "probed" if curvature.estimated else "declared" if is_declared(f) else None
    assumes = (f"{name} has a Lipschitz gradient everywhere, with the {source} constant",) * bool(source and mask.any())
    statement = f"{label}{name} is smooth, with a Lipschitz gradient"
    return Condition(statement, mask, {"L": curvature.lipschitz}, curvature.estimated, assumes)


def lipschitz_last(problem: Constrained) -> Condition:
    """Every theorem's demand on the last block's function."""
    f = problem.blocks[-1].function
    return lipschitz(last_names(problem)[0], f, last_block(problem)[0], smooth=f.smooth)


def estimated_norms(problem: Constrained, linearised: Iterable[int]) -> list[Condition]:
    """That the steps of these blocks bound ‖Aᵢ‖², where that norm comes from an iteration."""
    conditions = []
    for i in linearised:
        if (A := problem.blocks[i].operator.spectrum(problem.start()[0][i])).estimated:
            assumes = (f"the norm of block {i}'s operator is no more than its estimate",)
            statement = f"block {i} is linearised with the norm of its operator"
            conditions.append(Condition(statement, True, {"‖Aᵢ‖²": A.largest}, True, assumes))
    return conditions


def surjective_last(problem: Constrained) -> Condition:
    """Boţ and Nguyen's and Hien et al.'s demand on the last block's operator."""
    B = last_block(problem)[1]
    statement = f"{last_names(problem)[1]} is surjective"
    return Condition(statement, B.surjective > 0, {"λmin(BBᴴ)": B.surjective}, B.estimated)


def _least_norm(problem: Constrained, rhs: Tensor) -> Tensor:
    """(BᴴB)⁺·rhs for the last block's operator B."""
    B = problem.blocks[-1].operator
    return solve_normal(None, [B.gram(rhs)], [1.0], rhs)


def covers(problem: Constrained) -> Tensor:
    """For each sample, whether the last operator's range holds b and the others' ranges, tried on generic points."""

    @torch.no_grad()
    def test() -> Tensor:
        (starts, dual), B, spectrum = problem.start(), problem.blocks[-1].operator, last_block(problem)[1]
        inside = spectrum.positive > 0
        if spectrum.estimated:
            return inside
        pairs = zip(problem.blocks[:-1], starts, strict=False)
        images = [block.operator(probe(x).expand_as(x)) for block, x in pairs if block.constrained]
        for image in (*images, problem.b.to(dual.dtype).expand_as(dual)):
            missed = norm(B(_least_norm(problem, B.adjoint(image))) - image)
            inside = inside & (missed <= torch.finfo(missed.dtype).eps ** 0.6 * norm(image))
        return inside | (spectrum.surjective > 0)

    return problem.constant("covers", test)


def covering_last(problem: Constrained) -> Condition:
    """Gonçalves et al.'s and Xue et al.'s demand on the last block's operator."""
    B, name = last_block(problem)[1], last_names(problem)[1]
    statement = f"{name} is surjective" + (
        "" if isinstance(problem, Composite) else ", or at least its range holds b and the other operators' ranges"
    )
    probed = bool((covers(problem) & (B.surjective == 0)).any())
    assumes = (f"the range of {name} holds the others everywhere, as it does at a generic point",) * probed
    return Condition(statement, covers(problem), {"λ⁺min(BᴴB)": B.positive}, B.estimated or probed, assumes)


def matching_dual(problem: Constrained) -> Tensor:
    """The least multiplier that makes the last block stationary at the start."""
    starts, last = problem.start()[0], problem.blocks[-1]
    slope = last.function.grad(starts[-1])
    if coupled(problem)[-1]:
        slope = slope + partial_grad(problem.coupling, len(starts) - 1, starts)
    return -last.operator(_least_norm(problem, slope))


def bounded_below(terms: list[Function]) -> tuple[list[Condition], tuple[str, ...]]:
    """That every term has a lower bound: a condition for the library's own, and an assumption for a user's code."""
    doubtful = [f for f in terms if not f.bounded_below]
    known = [f for f in doubtful if not is_declared(f)]
    names = "".join(f", which {type(f).__name__} is not known to be" for f in known[:1])
    assumed = ("each function given as code is bounded below",) * (len(known) < len(doubtful))
    checked = not any(map(is_declared, terms))
    return [Condition(f"every term is bounded below{names}", not known)] if known or checked else [], assumed


def coercive(problem: Constrained, i: int) -> bool:
    """Whether a block's own function is known to have bounded level sets."""
    return problem.blocks[i].function.coercive or bool((own_curvature(problem, i).lower > 0).all())


def level_bounded(problem: Constrained) -> bool:
    """Whether the objective is known to have bounded level sets where the constraint holds."""
    loose = [i for i in range(len(problem.blocks)) if not coercive(problem, i)]
    if len(loose) > 1 or not all(f.bounded_below for f in functions(problem)):
        return False
    return all(bool((problem.blocks[i].operator.spectrum(problem.start()[0][i]).injective > 0).all()) for i in loose)


def has_kl_property(problem: Constrained) -> bool:
    """Whether the objective plus any polynomial is known to have the Kurdyka-Łojasiewicz property."""
    return all(f.definable for f in functions(problem))


def positive_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The least r ≥ 0 beyond which a·r² + b·r exceeds c ≥ 0, or ∞ if it never does."""
    discriminant = b * b + 4 * a * c
    root = torch.where(discriminant > 0, discriminant, 1).sqrt() * (discriminant > 0)
    # Each form is free of cancellation on its own side.
    value = torch.where(b > 0, ratio(2 * c, b + root), ratio(root - b, 2 * a))
    return torch.where((a > 0) | ((b > 0) & (discriminant > 0)), value, math.inf)


def convex_guarantee(problem: Constrained, dual_step: Tensor) -> Guarantee:
    """The classical result for two convex blocks, with constant semidefinite proximal terms."""
    conditions = (
        true_proxes(problem),
        both_convex(problem, "penalty"),
        Condition("dual step < (1 + √5)/2", dual_step < GOLDEN_RATIO, {"dual step": dual_step}),
    )
    assumed = ("the problem has a solution and a multiplier, and each subproblem one solution",)
    theorem = "The classical theorem of convex proximal ADMM"
    return Guarantee(theorem, Promise.OPTIMAL_VALUE, conditions, assumed, problem.batch)
