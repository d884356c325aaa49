"""The natural sizes of a problem, which make residuals and `"auto"` parameters independent of its units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.linalg import finite_part
from torch_admm._core.tensors import norm, per_sample, ratio, real_dtype
from torch_admm.engine.solution import Status
from torch_admm.problem import Block, Constrained

# A solution or multiplier below this share of its natural size is measured against that share, not against itself.
_FLOOR = 0.1
# The same for a constraint whose operator removes most of the data, as a gradient does of a flat picture.
_NULL_SPACE_SHARE = 0.05
# A prox with this step is a minimiser of the function itself.
_LONG_STEP = 1e12
_DIVERGED = 1e12


class Scale(NamedTuple):
    """For each sample, sizes read from the data alone.

    Attributes:
        penalty: A penalty that matches the objective's curvature, or its slope.
        primal: The norm to expect of the constraint's terms.
        dual: The norm to expect of the multiplier. It is infinite where only feasibility is asked.
        curved: Whether they come from a smooth term, and so can be trusted at the level of rounding.
    """

    penalty: Tensor
    primal: Tensor
    dual: Tensor
    curved: Tensor


def scale(problem: Constrained) -> Scale:
    """The natural sizes of a bound problem, computed once per solve."""
    return problem.constant("scale", lambda: Scale(*(t.detach() for t in _measure(problem))))


@torch.no_grad()
def _measure(problem: Constrained) -> Scale:
    starts, dual0 = problem.start()
    zero = dual0.real.new_zeros(problem.batch)
    penalty, dual, primal = zero, zero, zero
    reference = None if problem.homogeneous else problem.b.expand_as(dual0)
    rough: list[tuple[Block, Tensor]] = []
    for block, x0 in zip(problem.blocks, starts, strict=True):
        if not block.constrained:
            continue
        f, A = block.function, block.operator
        if not block.default_start:
            reference = A(x0) if reference is None else reference + A(x0)
        if f.smooth:
            curvature, spectrum = f.curvature(x0), A.spectrum(x0)
            gradient = f.grad(torch.zeros_like(x0))
            size = finite_part(norm(gradient))
            steepest = torch.where(curvature.lipschitz.isfinite(), curvature.lipschitz, curvature.mean)
            reach = torch.maximum(finite_part(norm(A(gradient))), _NULL_SPACE_SHARE * spectrum.largest.sqrt() * size)
            # Of several smooth terms, the flattest sets the multiplier.
            own = finite_part(ratio(curvature.mean.abs(), spectrum.mean))
            flatter = (own > 0) & ((penalty == 0) | (own < penalty))
            penalty = torch.where(flatter, own, penalty)
            dual = torch.where(flatter, ratio(size, spectrum.largest.sqrt()), dual)
            primal = torch.maximum(primal, finite_part(ratio(reach, steepest)))
        elif f.true_prox and not (f.keeps_zeros or f.iterative) and f.bounded_below:
            nearest = finite_part(A(f.prox(torch.zeros_like(x0), _LONG_STEP)))
            reference = nearest if reference is None else reference + nearest
        if f.true_prox and not f.indicator:
            rough.append((block, x0))
    curved = penalty > 0
    if reference is not None:
        primal = torch.maximum(primal, norm(reference))
    if reference is not None and not any(b.function.quadratic(x0) is not None for b, x0 in rough[-1:]):
        slope = torch.stack([zero, *(_slope(block, x0, reference) for block, x0 in rough)]).amax(0)
        penalty = torch.where(curved, penalty, ratio(slope, primal))
    penalty = torch.where(penalty > 0, penalty, 1)
    dual = torch.where(dual > 0, dual, penalty * primal)
    if problem.coupling is None and all(block.function.indicator for block in problem.blocks):
        dual = torch.full_like(dual, float("inf"))
    return Scale(penalty, primal, dual, curved)


def _slope(block: Block, like: Tensor, target: Tensor) -> Tensor:
    """How fast a block's function rises as the block moves towards `target` in the constraint."""
    A = block.operator
    x = ratio(A.adjoint(target), per_sample(A.spectrum(like).largest, like))
    return finite_part(ratio((block.function(x) - block.function(torch.zeros_like(x))).abs(), norm(A(x))))


def relative_residuals(
    scale: Scale, violation: Tensor, stationarity: Tensor, primal: Tensor, dual: Tensor, rounding: Tensor
) -> tuple[Tensor, Tensor]:
    """The relative primal and dual residuals, from norms in the constraint's space.

    Args:
        scale: The problem's natural sizes.
        violation: ‖Σ Aᵢxᵢ − b‖.
        stationarity: How far the multiplier is from making every block stationary.
        primal: The largest ‖Aᵢxᵢ‖.
        dual: ‖y‖.
        rounding: The part of `stationarity` that rounding can hide. Counting it keeps an iteration that has stalled at
            a tiny step from looking converged.
    """
    tiny = torch.finfo(violation.dtype).tiny
    return (
        violation / torch.maximum(primal, _FLOOR * scale.primal).clamp(min=tiny),
        (stationarity + rounding * scale.curved) / torch.maximum(dual, _FLOOR * scale.dual).clamp(min=tiny),
    )


def divergence(scale: Scale, primal: Tensor) -> Tensor:
    """`DIVERGED` for the samples whose iterates of norm `primal` have left their natural size far behind, or else 0."""
    return ((scale.primal > 0) & (primal > _DIVERGED * scale.primal)) * int(Status.DIVERGED)


def setting(problem: Constrained, name: str, value: Tensor | float) -> Tensor:
    """A solver's numeric parameter as a `(1,)` or `(B,)` tensor beside the problem's data."""
    dtype = real_dtype(problem.dtype)
    if not isinstance(value, Tensor):
        return torch.full((1,), value, dtype=dtype, device=problem.device)
    if value.numel() not in (1, problem.batch):
        raise ValueError(f"{name} has {value.numel()} entries, but the problem has {problem.batch} samples.")
    return value.reshape(-1).to(problem.device, dtype)
