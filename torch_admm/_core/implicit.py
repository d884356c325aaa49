"""Gives a value that was found without a graph its derivative, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated, forward_mode, levels
from torch_admm._core.buffers import Buffers
from torch_admm._core.host import eager, hidden_axes, transformed
from torch_admm._core.internals import is_legacy_batched, keeps_graph
from torch_admm._core.precision import exact_products, without_autocast
from torch_admm._core.tensors import add_all, detached
from torch_admm._core.term import Term, all_tensors
from torch_admm._core.versions import OLD_TORCH, uncompiled

Solve = Callable[..., tuple[Any, ...]]

_SECOND_DERIVATIVE = (
    "torch_admm has no second derivative through this implicit solve: only a polished one has, under plain autograd. "
    'Use backward="unrolled", with functions and operators that need no inner iteration.'
)
_OTHER_TRANSFORMS = (
    "The backward pass of an implicit solve under vmap must run under as many torch.func transforms as the solve did. "
    "Give the layer the mapped axis as a leading axis, without vmap, or take the derivative inside the vmap."
)
_OLDER_VMAP = (
    "An implicit solve can't take is_grads_batched=True or vectorize=True, which use an older vmap. "
    'Use torch.func.jacrev, or backward="unrolled".'
)


class Equations(NamedTuple):
    """`residuals(term, *values)` is zero at the solution, and reads no tensor with a gradient but those of `term`."""

    term: Term
    residuals: Callable[..., tuple[Tensor, ...]]


class _Rules:
    """Holds the two solves, so that they can be released after the last backward pass.

    They close over tensors that know a `torch.func` transform only by its level, so they must not meet other levels.
    """

    # For second derivatives: the equations, their solution, and those of their tensors that need a gradient.
    equations: Equations | None = None
    values: tuple[Tensor, ...] = ()
    sources: tuple[Tensor, ...] = ()

    def __init__(self, solve: Solve, solve_adjoint: Solve, outputs: int, residuals: tuple[Tensor, ...]) -> None:
        self.solve, self.solve_adjoint, self.outputs = solve, solve_adjoint, outputs
        self.depth = self.forward_depth = 0
        self.axes: set[int] = set()
        if transformed():
            self.depth, self.forward_depth, self.axes = levels("Grad", "Jvp"), levels("Jvp"), hidden_axes(*residuals)

    def release(self) -> None:
        def freed(*_: Any) -> Any:
            raise RuntimeError("Trying to backward through a solve a second time. Pass retain_graph=True.")

        self.solve = self.solve_adjoint = freed
        self.equations, self.values = None, ()


class _Refusal(torch.autograd.Function):
    """Zero, which raises if it is differentiated in what its arguments depend on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*sources: Tensor) -> Tensor:
        return sources[0].real.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError(_SECOND_DERIVATIVE)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise RuntimeError(_SECOND_DERIVATIVE)


def _linear(solve: Solve, transpose: Solve, given: tuple[Any, ...], residuals: tuple[Tensor, ...]) -> tuple[Any, ...]:
    """`solve(*given)`. Its derivative in `given` is known, which forward mode needs. That in the problem raises."""
    tracked = torch.is_grad_enabled() or forward_mode()
    if not tracked and eager() and all(t.dtype == torch.float64 for t in residuals):
        # Neither autocast nor TF32 rounds double precision.
        return solve(*[g.detach() if g is not None and g.requires_grad else g for g in given])
    with torch.no_grad(), exact_products(), without_autocast(residuals[0].device):
        results = solve(*(None if g is None else g.detach() for g in given))
    if not tracked:
        return results
    results, refusal = _filled(results, residuals), _Refusal.apply(*residuals)
    present = tuple(g for g in given if g is not None)
    if differentiated(*present):

        def push(*tangents: Tensor) -> tuple[Tensor, ...]:
            rest = iter(tangents)
            return _filled(solve(*(None if g is None else next(rest) for g in given)), results)

        def pull(*grads: Tensor | None) -> tuple[Tensor | None, ...]:
            return tuple(t for t, g in zip(transpose(*_filled(grads, results)), given, strict=True) if g is not None)

        return tuple(r + refusal for r in attach_all(results, present, push, pull))
    return tuple(r + refusal for r in results)


def _filled(tensors: tuple[Tensor | None, ...], like: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(torch.zeros_like(like[i]) if t is None else t for i, t in enumerate(tensors))


def _with_graph(rules: _Rules, grads: tuple[Tensor | None, ...], residuals: tuple[Tensor, ...]) -> tuple[Any, ...]:
    """The gradients in the sources, ready to be differentiated once more.

    They are λᵀ·∂F/∂θ at the solution x, where the adjoint λ solves g + λᵀ·∂F/∂x = 0. Both x and λ are implicit in θ.
    """
    assert rules.equations is not None
    term, residuals_of = rules.equations
    # This node may have released its solves by the time that the new ones run.
    forward, backward = rules.solve, rules.solve_adjoint
    solution = attach_all(rules.values, residuals, forward, backward)

    def pulled(adjoint: tuple[Tensor, ...], in_sources: bool) -> tuple[Tensor, ...]:
        # Views make partial derivatives of what would otherwise be total ones.
        xs, tensors = (
            [x.view_as(x) for x in solution],
            [t.view_as(t) if t.requires_grad else t for t in all_tensors(term)],
        )
        inputs = [t for t in tensors if t.requires_grad] if in_sources else xs
        found = residuals_of(term.with_tensors(tensors), *xs)
        pairing = add_all(
            (weight.conj() * residual).real.sum() for weight, residual in zip(adjoint, found, strict=True)
        )
        return torch.autograd.grad(
            pairing, inputs, create_graph=True, allow_unused=True, materialize_grads=not in_sources
        )

    with torch.no_grad():
        adjoint = _filled(backward(*(None if g is None else g.detach() for g in grads)), residuals)
    balance = tuple(part if g is None else g + part for g, part in zip(grads, pulled(adjoint, False), strict=True))

    def solve(*given: Tensor | None) -> tuple[Tensor, ...]:
        return forward(*_filled(given, residuals))

    return pulled(attach_all(adjoint, balance, backward, solve), True)


class _Attach(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rules: _Rules, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple([value.clone() for value in tensors[: rules.outputs]])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rules = inputs[0]
        residuals = inputs[1 + ctx.rules.outputs : len(inputs) - len(ctx.rules.sources)]
        ctx.save_for_backward(*residuals)
        ctx.save_for_forward(*residuals)
        # The `vmap` rule of older versions of PyTorch can't take a gradient of None.
        ctx.set_materialize_grads(OLD_TORCH and not isinstance(ctx, _AttachEagerly._backward_cls))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        residuals, rules = ctx.saved_tensors, ctx.rules
        if all(g is None for g in grads):
            return (None,) * (1 + rules.outputs + len(residuals) + len(rules.sources))
        if rules.equations is not None and torch.is_grad_enabled() and eager() and not forward_mode():
            with exact_products(), without_autocast(residuals[0].device):
                return (None,) * (1 + rules.outputs + len(residuals)) + _with_graph(rules, grads, residuals)
        if rules.forward_depth and levels("Jvp") < rules.forward_depth:
            raise RuntimeError(_SECOND_DERIVATIVE)
        if rules.axes and rules.axes != hidden_axes(*residuals):
            raise RuntimeError(_OTHER_TRANSFORMS)
        with Buffers():
            try:
                results = _linear(rules.solve_adjoint, rules.solve, grads, residuals)
            except RuntimeError as error:
                if any(g is not None and is_legacy_batched(g) for g in grads):
                    raise RuntimeError(_OLDER_VMAP) from error
                raise
        if not (transformed() or keeps_graph()):
            rules.release()
        return (None,) * (1 + rules.outputs) + results + (None,) * len(rules.sources)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        residuals, rules = ctx.saved_tensors, ctx.rules
        # This tangent belongs to a transform outside another derivative.
        if levels("Grad", "Jvp") < rules.depth:
            raise RuntimeError(_SECOND_DERIVATIVE)
        return _linear(rules.solve, rules.solve_adjoint, _filled(tangents[1 + rules.outputs :], residuals), residuals)


class _AttachEagerly(torch.autograd.Function):
    """The same without `setup_context`, for which `apply` inspects its arguments at every call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        _Attach.setup_context(ctx, inputs, None)
        return _Attach.forward(*inputs)

    backward, jvp = staticmethod(_Attach.backward), staticmethod(_Attach.jvp)


def attach_all(
    values: tuple[Tensor, ...],
    residuals: tuple[Tensor, ...],
    solve: Solve,
    solve_adjoint: Solve,
    equations: Equations | None = None,
) -> tuple[Tensor, ...]:
    """`attach` for several values and residuals. `solve_adjoint` gets None for a value that has no gradient.

    With the `equations` that gave the residuals, plain autograd gets second derivatives too.
    """
    rules, values = _Rules(solve, solve_adjoint, len(values), residuals), detached(tuple(values))
    if not eager():
        return _Attach.apply(rules, *values, *residuals)
    if equations is not None and not forward_mode() and equations.term.can_slice():
        sources = tuple([t for t in all_tensors(equations.term) if t.requires_grad])
        rules.equations, rules.values, rules.sources = equations if sources else None, values, sources
    return _AttachEagerly.apply(rules, *values, *residuals, *rules.sources)


def attach(
    value: Tensor, residual: Tensor, solve: Callable[[Tensor], Tensor], solve_adjoint: Callable[[Tensor], Tensor]
) -> Tensor:
    """`value`, with the derivative d value = solve(d residual).

    For a root x of F(x, θ) = 0, `residual` is F(x, θ) with x detached and a graph to θ, `solve` applies −(∂F/∂x)⁻¹,
    and `solve_adjoint` its adjoint. Both run without a graph. A second derivative raises.
    """
    return attach_all((value,), (residual,), lambda t: (solve(t),), lambda g: (solve_adjoint(g),))[0]
