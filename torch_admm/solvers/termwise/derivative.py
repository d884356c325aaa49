"""The implicit derivative of a large convex problem on a grid, found by the iteration that solves such problems.

With each function replaced by its second derivative Wᵢ at the solution, which is infinite across a kink, both a tangent
and a cotangent solve

    minimise ½⟨x, Hx⟩ − ⟨a, x⟩ + Σ ½⟨zᵢ, Wᵢzᵢ⟩ − ⟨eᵢ, zᵢ⟩  subject to  Aᵢx − zᵢ = bᵢ.

The map from (a, e, b) to x, z and the multipliers is self-adjoint, and a prox of Wᵢ is the Jacobian of that of gᵢ. This
problem is far smoother than the original one, so it gets penalties of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import pullback, untracked_derivatives
from torch_admm._core.extras import retrying
from torch_admm._core.host import anywhere, on_host, queued, readable
from torch_admm._core.implicit import attach_all
from torch_admm._core.tensors import add_all, choose, norm, per_sample, ratio, tree_map
from torch_admm.functions import Function, SquaredL2
from torch_admm.functions.base import Shrinkage
from torch_admm.linalg.krylov import peak
from torch_admm.problem import Blocks, Composite
from torch_admm.solvers.termwise import penalties
from torch_admm.solvers.termwise.slopes import Balls, Slope, as_norms, counted
from torch_admm.solvers.termwise.sweep import Sweep
from torch_admm.solvers.termwise.terms import Term, terms

_RELAXATION, _PLAIN_STEPS = 1.7, 2
_EPOCHS = frozenset({4, 8, 16, 24, 40, 64, 104, 168})
_INTERVAL = 8
# Where one launch takes many steps, a test or a change of penalties takes as long as twenty of them.
_LEAPING_EPOCHS, _LEAPING_INTERVAL = frozenset({6, 24, 128, 256}), 64
# The Jacobians are those of a point only near the solution, and the slower the iteration, the further from it. So once
# the later half of a run gains less than a factor, the tolerance grows by `tol` in some iterations, up to a limit.
_FAST, _PATIENCE, _LOOSEST = 8, 4, 50
_STALL = 200


class Optimum(NamedTuple):
    """x, and for each term the output of its prox and the subgradient there, with penalties to start at."""

    x: Tensor
    z: Blocks
    duals: Blocks
    penalties: Tensor

    @staticmethod
    def of(problem: Any, x: Tensor, z: Tensor, dual: Tensor, penalty: Tensor) -> "Optimum":
        """That of a run with one penalty, on a problem whose terms are all g's."""
        found = terms(problem)
        each = penalty[:, None].expand(problem.batch, len(found.all))
        return Optimum(x, tuple(found.split(z)), tuple(found.split(dual)), each)


def applies(problem: Any) -> bool:
    """The functions are called again in the backward pass, when a user's code may see other tensors."""
    return problem.is_closed() and not untracked_derivatives() and readable(problem.finite)


def differentiate(
    problem: Any, optimum: Optimum, tol: float, max_iter: int, report: Callable[[Tensor], None] | None, fused: bool
) -> tuple[Blocks, Tensor]:
    """The problem's blocks and multiplier at the optimum, with their derivative in its tensors.

    With no `report` of its residuals it takes `max_iter` iterations, and never waits for the device.
    """
    found, x, frozen = terms(problem), optimum.x, problem.detached()
    with torch.no_grad():
        # Under a transform of the backward pass they might be split otherwise.
        terms(frozen)
    outputs, duals = [], []
    for term, z, dual, beta in zip(found.all, optimum.z, optimum.duals, optimum.penalties.unbind(1), strict=True):
        reflected = z + dual / per_sample(beta, z)
        outputs.append(term.function.prox(reflected, 1 / beta))
        duals.append((reflected - outputs[-1]) * per_sample(beta, z))
    forces = [term.pulled(dual, x) for term, dual in zip(found.all, duals, strict=True)]
    gaps = [z - term.image(x) for term, z in zip(found.all, outputs, strict=True)]
    residuals = (-add_all([*forces, *found.forces(x)]), *map(torch.zeros_like, outputs), *gaps)

    def solve(*sources: Tensor | None) -> Blocks:
        results, error = retrying(_solved, frozen, optimum, sources, tol, max_iter, report is not None, fused)
        if report is not None:
            report(error)
        return results

    count = len(outputs)
    values = (x, *optimum.z, *optimum.duals)
    if any(residual.requires_grad for residual in residuals):
        x, *rest = attach_all(values, residuals, solve, solve)
        values = (x, *(value + (t - t.detach()) for value, t in zip(rest, (*outputs, *duals), strict=True)))
    shape = problem.structure.shapes[0]
    return (found.joined(values[1:], shape), x), found.joined(values[1 + count :], shape)


def _of_any(f: Function, v: Tensor, step: Tensor) -> Slope:
    """The identity less the Jacobian of the prox."""
    if type(f) is SquaredL2:
        t = per_sample(step, v) * f._weight(v)
        lost = t / (1 + t)
    elif f.separable and not v.is_complex():
        lost = 1 - f._slope(v, step)
    else:
        pull = pullback(lambda point: (f.prox(point, step),), (v,))
        return lambda r: r - pull((r,))[0]
    return lambda r: r.mul_(lost)


class _Model(NamedTuple):
    """A term of the quadratic problem. `norms` is given only where it has no source."""

    term: Term
    norms: Shrinkage | None
    z: Tensor
    dual: Tensor
    e: Tensor | None
    b: Tensor | None

    def slope(self, beta: Tensor) -> tuple[Slope, Tensor | None]:
        """The affine map from the reflected point to the slope, and its value at zero."""
        step = 1 / beta
        wide = per_sample(step, self.z)
        v = torch.addcmul(self.z, wide, self.dual)
        linear = _of_any(self.term.function, v, step) if self.norms is None else Balls(self.norms, step, v, v)
        if self.e is None or self.b is None:
            return linear, None
        offset = linear(self.e * wide - self.b) - self.e * wide
        return lambda r: linear(r).add_(offset), offset


def _models(problem: Composite, optimum: Optimum, sources: Sequence[Any], waits: bool) -> list[_Model]:
    models, count = [], len(optimum.z)
    for term, z, dual, e, b in zip(
        terms(problem).all, optimum.z, optimum.duals, sources[:count], sources[count:], strict=True
    ):
        if any(t is not None and (not waits or anywhere(t != 0)) for t in (e, b)):
            models.append(_Model(term, None, z, dual, *(torch.zeros_like(z) if t is None else t for t in (e, b))))
            continue
        own, norms = as_norms(term)
        models.append(_Model(own, norms, counted(z, norms), dual, None, None))
    return models


def _solved(
    problem: Composite,
    optimum: Optimum,
    sources: Sequence[Tensor | None],
    tol: float,
    max_iter: int,
    waits: bool,
    fused: bool,
) -> tuple[Blocks, Tensor]:
    """x, z and the multipliers for the sources (a, e, b), and the relative residual at which each sample stopped."""
    unit = torch.stack([peak(t) for t in sources if t is not None]).amax(0)
    # Under `vmap` this carries the mapped axis to all that is changed in place.
    zero = unit * 0
    a, *rest = (None if t is None else ratio(t, per_sample(unit, t)) for t in sources)
    models = _models(problem, optimum, rest, waits)
    x, *pulls = (
        torch.zeros_like(t, memory_format=torch.contiguous_format) + per_sample(zero, t)
        for t in (optimum.x, *optimum.z)
    )
    tilt = x if a is None else x - a
    sweep = Sweep(problem, [model.term for model in models], tilt, x, tuple(pulls), fused)
    roots, pushed = penalties.sizes(problem).sqrt(), norm(tilt)

    def take(penalty: Tensor) -> Tensor:
        """Go on under these penalties. Gives the sources' size, as a force."""
        slopes, offsets = zip(*map(_Model.slope, models, penalty.unbind(1)), strict=True)
        sweep.under(penalty, slopes)
        forces = (penalty[:, i] * roots[:, i] * norm(offset) for i, offset in enumerate(offsets) if offset is not None)
        return add_all([pushed, *forces])

    size, anchor = take(optimum.penalties + zero[:, None]), (sweep.point.clone(), sweep.duals())
    best, live, kept = torch.full_like(size, torch.inf), size > 0, None
    mark, marked, history, done = best, 0, [best], 0
    epochs, interval = (_EPOCHS, _INTERVAL) if sweep.leaper is None else (_LEAPING_EPOCHS, _LEAPING_INTERVAL)
    for iteration in range(1, max_iter + 1):
        relaxation = _RELAXATION if iteration > _PLAIN_STEPS else 1.0
        tests = iteration % interval == 0 or iteration == max_iter
        if tests or iteration == _PLAIN_STEPS or iteration in epochs:
            sweep.advance(relaxation, count=iteration - done - tests)
            done = iteration
        if tests:
            force, gaps = sweep.measured(relaxation)
            error = ratio(force.hypot(norm(gaps * sweep.penalties * roots)), size)
            better, now = error < best, (sweep.point, *sweep.duals())
            if kept is not None and not (on_host(live) and (better & live).all()):
                now = tree_map(lambda new, old: choose(better & live, new, old), now, kept)  # noqa: B023
            kept, best = (now[0].clone(), *now[1:]), error.where((better & live) | best.isinf(), best)
            history.append(best)
            loose = tol * min(iteration / _PATIENCE, _LOOSEST, tol**-0.5)
            live = (
                live
                & (best > tol)
                & ((best > loose) | (history[min(len(history) // 2, len(history) - 2)] > _FAST * best))
            )
            if iteration >= max(marked + _STALL, 1.5 * marked):
                # The multipliers of nearly dependent rows creep for thousands of iterations, with little effect on x.
                gains = best < torch.where(best > tol**0.5, 0.95, 0.8) * mark
                live, mark, marked = live & gains, best, iteration
            # A finished sample keeps its result, so a long run on a device may look at every other test.
            looks = waits and not (queued(live) and iteration > 4 * _INTERVAL and iteration % (2 * _INTERVAL))
            if looks and not anywhere(live):
                break
        if iteration in epochs:
            then, anchor = anchor, (sweep.point.clone(), sweep.duals())
            new = penalties.travelled(problem, sweep.penalties, then, anchor)
            sweep.rescale(new)
            size = take(new)
    assert kept is not None
    x, duals = sweep.metric.synthesised(kept[0]), kept[1:]
    images = [term.image(x) for term in terms(problem).all]
    outputs = []
    for model, slope, image, dual, beta in zip(
        models, sweep.slopes, images, duals, sweep.penalties.unbind(1), strict=True
    ):
        reflected = image + dual / per_sample(beta, dual)
        z = reflected - slope(counted(reflected, model.norms))
        outputs.append(z if model.b is None else z - model.b)
    return tuple(t * per_sample(unit, t) for t in (x, *outputs, *duals)), best
