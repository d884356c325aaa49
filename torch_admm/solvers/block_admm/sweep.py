"""The state of the four block ADMMs, and their one pass over the blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import choose, norm, per_sample, ratio
from torch_admm.engine.starts import PrimalDual
from torch_admm.functions import Function
from torch_admm.problem import Block, Blocks, Constrained
from torch_admm.solvers.common.subproblem import Curve, Method, curved, method, minimise, prox_steps
from torch_admm.surrogates import Section
from torch_admm.theory.couplings import coupled

Weights = tuple[Tensor | None, ...]


class SweepState(NamedTuple):
    """The iterate of a block ADMM, and its parameters, each of shape `(1,)` or `(B,)`.

    Attributes:
        blocks: The variables.
        previous: The variables one iteration earlier.
        scaled_dual: The multiplier over the penalty, which has the units of the constraint.
        stiffness: For each block that a prox updates, the inverse of its last step.
        penalty: β.
        dual_step: The factor of the multiplier's step.
        proximal: For each block, the weight of its proximal term, or None if it has none.
        inertia: The extrapolation's factor, or None if there is none.
        extra: What only one of the solvers keeps.
        control: What `"auto"` remembers.
    """

    blocks: Blocks
    previous: Blocks
    scaled_dual: Tensor
    stiffness: tuple[Tensor, ...]
    penalty: Tensor
    dual_step: Tensor
    proximal: Weights
    inertia: Tensor | None
    extra: Any = None
    control: Any = None

    @property
    def primal_dual(self) -> PrimalDual:
        return PrimalDual(self.blocks, per_sample(self.penalty, self.scaled_dual) * self.scaled_dual)

    def or_zero(self, parameter: Tensor | None) -> Tensor:
        """One of its parameters, as zero if it is switched off."""
        return self.penalty.new_zeros(1) if parameter is None else parameter


def smooth_last(problem: Constrained) -> bool:
    """Whether the last block's own function can be part of a paper's smooth term."""
    return problem.blocks[-1].function.smooth


def section(problem: Constrained, blocks: Blocks, i: int, whole: bool = False) -> Section:
    """The section of a bound problem through `blocks`, along block `i`."""
    coupling = problem.coupling if coupled(problem)[i] else None
    return Section(problem.blocks[i].function, coupling, blocks, i, whole)


class Model(NamedTuple):
    """A block's subproblem: minimise function(x) + ⟨slope + s, x⟩ + Σ curves(x − anchor).

    s is the gradient at `anchor` of the augmented Lagrangian's terms in the constraint.

    Attributes:
        function: None is zero.
        anchor: Where the constraint's terms are expanded.
        curves: The first stands for the constraint's terms, and the others are proximal terms.
        slope: None is zero.
        exact: Whether the first curve is the constraint's own, so that nothing is lost by expanding them.
        lasting: Whether the function and the curves' grams are the same at every iteration.
        linearised: If `state.proximal` is to bound the curvature of a linearised term: its section and gradient.
    """

    function: Function | None
    anchor: Tensor
    curves: tuple[Curve, ...]
    slope: Tensor | None = None
    exact: bool = True
    lasting: bool = True
    linearised: tuple[Section, Tensor] | None = None

    @property
    def method(self) -> Method:
        """How it is solved."""
        return method(self.function, [curve.gram for curve in self.curves], self.anchor)


def image(block: Block, x: Tensor) -> Tensor:
    """Aᵢx. The last one is kept, since the next sweep starts from it."""
    return block.cached("image", lambda: block.operator(x), x)


def sweep(problem: Constrained, state: SweepState, model_of: Callable[[int, Blocks], Model]) -> SweepState:
    """Update each block in turn from `model_of(i, blocks)`, and then the multiplier."""
    members, xs, stiffness = problem.blocks, list(state.blocks), list(state.stiffness)
    dual = state.scaled_dual
    # For each block, the terms of the constraint that are still to be updated after it.
    later = [None if problem.homogeneous else problem.cached("offset", problem.b.neg)]
    for block, x in zip(members[:0:-1], xs[:0:-1], strict=True):
        later.append(_plus(later[-1], image(block, x)) if block.constrained else later[-1])
    done = None
    for i, block in enumerate(members):
        model, rest = model_of(i, tuple(xs)), later.pop()
        pull = _plus(_plus(dual, done), rest) if block.constrained else None
        x, weight = _update(block, model, pull, state.penalty, xs[i])
        stiffness[i] = stiffness[i] if weight is None else weight
        if model.linearised is not None and state.control is not None and state.control.watched[i]:
            state, x = _checked(state, model, x, weight)
        xs[i] = x
        if block.constrained:
            done = _plus(done, image(block, x))
    step = problem.cached("dual step", lambda: per_sample(state.dual_step, dual), state.dual_step)
    dual = torch.addcmul(dual, step, _plus(done, rest))
    return state._replace(blocks=tuple(xs), previous=state.blocks, scaled_dual=dual, stiffness=tuple(stiffness))


def dual_jump(problem: Constrained, state: SweepState) -> Tensor:
    """‖BᴴΔy‖² of the last step, with B the last block's operator. Three of the merit functions hold it."""
    pulled = problem.blocks[-1].operator.adjoint(problem.violation(state.blocks))
    return (state.dual_step * state.penalty * norm(pulled)).square()


def _plus(a: Tensor | None, b: Tensor | None) -> Any:
    return b if a is None else a if b is None else a + b


def _update(block: Block, model: Model, pull: Tensor | None, penalty: Tensor, old: Tensor) -> tuple[Tensor, Any]:
    """The model's minimiser, and its stiffness if a prox found it. `pull` is y/β plus the rest of the constraint."""
    f, anchor, curves, slope, exact, lasting, _ = model
    how = model.method
    solved = how is Method.LINEAR or how is Method.INNER
    if pull is not None:
        if solved and exact:
            curves = curves[1:]
        else:
            pull = pull + (image(block, old) if anchor is old else block.operator(anchor))
        beta = block.cached("penalty", lambda: per_sample(penalty, anchor), penalty)
        force = block.operator.adjoint(pull)
        slope = beta * force if slope is None else torch.addcmul(slope, beta, force)
    elif slope is None:
        slope = torch.zeros_like(anchor)
    owner = block if lasting else None
    if solved:
        return minimise(owner, f, model.curves, curved(curves, anchor) - slope if curves else -slope, anchor), None
    steps = prox_steps(block, how, curves, anchor)
    v = torch.addcmul(anchor, steps.wide, slope, value=-1)
    return v if f is None else f.prox(v, steps.step), steps.stiffness


def _checked(state: SweepState, model: Model, x: Tensor, stiffness: Tensor | None) -> tuple[SweepState, Tensor]:
    """Raise an estimated constant that the step has shown to be too low, and undo a step that it made far too long."""
    part, before = model.linearised  # type: ignore[misc]
    i, weight = part.position, state.proximal[part.position]
    assert weight is not None
    with torch.no_grad():
        after = part.gradient(x)
        assert after is not None
        move, used = norm(x - part.point), weight if stiffness is None else stiffness
        secant = ratio(norm(after - before), move).nan_to_num(float("inf"), float("inf"))
        # Over a short move the secant is mostly rounding.
        secant = torch.where(move <= torch.finfo(move.dtype).eps ** 0.5 * norm(part.point), 0, secant)
        seen = torch.minimum(secant, 10 * used)
        needed = _with(state.control.needed, i, torch.maximum(state.control.needed[i], seen))
    state = state._replace(
        proximal=_with(state.proximal, i, torch.maximum(weight, seen)), control=state.control._replace(needed=needed)
    )
    return state, choose(secant > 2 * used, state.blocks[i], x)


def _with(values: tuple[Any, ...], i: int, value: Any) -> tuple[Any, ...]:
    return (*values[:i], value, *values[i + 1 :])


def with_penalty(state: SweepState, penalty: Tensor) -> SweepState:
    """The same point and multiplier under another penalty."""
    dual = state.scaled_dual
    return state._replace(penalty=penalty, scaled_dual=dual * per_sample(state.penalty / penalty, dual))
