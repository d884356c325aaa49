"""The KKT residuals of a problem in blocks. They read the iterate alone, and so hold however it was reached."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.tensors import norm, per_sample, ratio
from torch_admm.engine.algorithm import Assessment
from torch_admm.engine.solver import default_tolerance
from torch_admm.form.scales import Scale, divergence, offset_units, relative, scale
from torch_admm.functions import Function
from torch_admm.problem import Constrained
from torch_admm.solvers.block_admm.sweep import SweepState, image, section
from torch_admm.solvers.common.offsets import extent, spread
from torch_admm.surrogates import Majorant
from torch_admm.theory.couplings import coupled
from torch_admm.theory.curvature import partial_curvature

# The share of the coupling's pull on a block at zero below which its gradient is not measured against itself.
_FLOOR = 0.1
# A nonsmooth block is tested by the prox-gradient step that a gradient of the problem's scale would move by this share.
_TEST_STEP = 0.1


def sizes(problem: Constrained) -> Scale:
    """The scales of a bound problem, with what its coupling says of them."""
    return scale(problem) if problem.coupling is None else problem.constant("coupled scale", lambda: _sizes(problem))


@torch.no_grad()
def _sizes(problem: Constrained) -> Scale:
    own, starts = scale(problem), tuple(x.detach() for x in problem.start()[0])
    penalty, primal = torch.zeros_like(own.penalty), own.primal
    for i, (block, x) in enumerate(zip(problem.blocks, starts, strict=True)):
        if block.constrained and coupled(problem)[i]:
            curvature, spectrum = partial_curvature(problem, i), block.operator.spectrum(x)
            penalty = torch.maximum(penalty, ratio(curvature.mean, spectrum.mean).nan_to_num(0.0, 0.0))
            reach = ratio(_pull_at_zero(problem, starts, i), curvature.lipschitz) * spectrum.mean.sqrt()
            primal = torch.maximum(primal, reach.nan_to_num(0.0, 0.0))
    penalty = torch.where(own.curved | (penalty == 0), own.penalty, penalty)
    return Scale(penalty, primal, torch.where(own.curved & (own.dual > 0), own.dual, penalty * primal), own.curved)


def _pull_at_zero(problem: Constrained, blocks: tuple[Tensor, ...], i: int) -> Tensor:
    gradient = section(problem, blocks, i).gradient(torch.zeros_like(blocks[i]))
    assert gradient is not None
    return norm(gradient).nan_to_num(0.0, 0.0)


def assess(problem: Constrained, state: SweepState, tangents: Sequence[Majorant], tol: float = 0) -> Assessment:
    """The relative residuals. `tangents` have the objective's subgradients in each block at the iterate."""
    natural, xs = sizes(problem), state.blocks
    images = [image(block, x) for block, x in zip(problem.blocks, xs, strict=True) if block.constrained]
    violation = sum(images[1:], images[0] if problem.homogeneous else images[0] - problem.b)
    size = functools.reduce(torch.maximum, map(norm, images))
    y = per_sample(state.penalty, state.scaled_dual) * state.scaled_dual
    pull, zero = norm(state.scaled_dual), torch.zeros_like(size)
    length = torch.maximum(spread(problem, xs), pull)
    whole = functools.reduce(torch.maximum, map(extent, problem.blocks, xs), size)
    units = offset_units(
        natural, size, state.penalty * pull, length, whole, state.penalty, tol or default_tolerance(problem.dtype)
    )
    primal, dual = relative(norm(violation), units.primal), zero
    for i, (block, (f, force, _), x) in enumerate(zip(problem.blocks, tangents, xs, strict=True)):
        unit = zero
        if force is not None:
            unit = torch.maximum(norm(force), _FLOOR * units.share * _pull_at_zero(problem, xs, i))
        if block.constrained:
            force = block.operator.adjoint(y) if force is None else force + block.operator.adjoint(y)
            unit = torch.maximum(unit, block.operator.spectrum(x).largest.sqrt() * units.dual)
        if force is not None:
            missed = _missed(f, x, force, unit / units.share, state.stiffness[i])
            dual = torch.maximum(dual, relative(missed, unit.clamp(min=torch.finfo(unit.dtype).tiny)))
    return Assessment(torch.maximum(primal, dual), divergence(natural, size), None, (primal, dual))


def _missed(f: Function | None, x: Tensor, force: Tensor, unit: Tensor, stiffness: Tensor) -> Tensor:
    """How far −force is from a subgradient of f at x."""
    if f is None:
        return norm(force)
    if f.smooth:
        return norm(f.grad(x) + force)
    size, used = norm(x), 1 / stiffness
    natural = _TEST_STEP * size / unit
    step = natural = torch.where((natural > 0) & natural.isfinite(), natural, used)
    if not (f.convex and f.true_prox):
        # A longer step than the solver's could leave a stationary point, and a denoiser has only the one.
        step = torch.minimum(natural, used) if f.true_prox else used
    moved = norm(x - f.prox(torch.addcmul(x, per_sample(step, x), force, value=-1), step))
    # A step so short that rounding hides it must not look stationary.
    return (moved + torch.finfo(size.dtype).eps / 4 * size * (step < natural)) / step
