"""Compiles a step, its test and its derivative with `torch.compile`, and falls back to eager ones where that fails."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torch_admm._core.autodiff import Pullback, Tensors, pullback
from torch_admm._core.host import eager
from torch_admm._core.internals import compiler_settings
from torch_admm._core.versions import OLD_TORCH, TOO_OLD
from torch_admm.engine.algorithm import Algorithm, State, unknowns, with_unknowns
from torch_admm.problem import Problem

Value = TypeVar("Value")

_SETTINGS = {
    # Every kind of problem is a variant of one compiled function, so the default limit of 8 is soon reached.
    "recompile_limit": 256,
    # A problem's data are buffers, whose batch shrinks as samples finish.
    "force_nn_module_property_static_shapes": False,
    "force_parameter_static_shapes": False,
}
_PARTS = {"step": "the step", "assess": "the convergence test"}
_uncompilable: set[tuple[Any, ...]] = set()


@functools.cache
def _compiled(function: Callable[..., Value]) -> Callable[..., Value]:
    return torch.compile(function, fullgraph=True)


def _kind(part: str, owner: Any, problem: Problem) -> tuple[Any, ...]:
    return (owner, *(type(module) for module in problem.modules()), part)


def _attempt(kind: tuple[Any, ...], compiled: Callable[[], Value], plain: Callable[[], Value]) -> Value:
    """The compiled call, or else the plain one, with one warning for each kind of problem."""
    # A problem whose step does not compile has had its warning.
    if kind in _uncompilable or (*kind[:-1], _PARTS["step"]) in _uncompilable:
        return plain()
    try:
        if OLD_TORCH:
            raise RuntimeError(TOO_OLD)
        with compiler_settings("dynamo", **_SETTINGS):
            return compiled()
    except Exception as error:
        # If the plain call fails too, the fault is the problem's and not the compiler's.
        result = plain()
        _uncompilable.add(kind)
        reason = next(iter(str(error).strip().splitlines()), type(error).__name__)
        warnings.warn(f"fused=True could not compile {kind[-1]}, so it runs eagerly: {reason}", stacklevel=3)
        return result


def fuse(algorithm: Algorithm, problem: Problem, name: str = "step") -> Callable[[Any, State], Any]:
    """The algorithm's `step` or `assess`, compiled."""
    kind, method = _kind(_PARTS[name], type(algorithm), problem), getattr(type(algorithm), name)
    warmed: list[Any] = [None]

    def call(problem: Problem, state: State) -> Any:
        arguments = (algorithm, problem, state)
        # The first call on each copy of the problem fills its caches, which a trace must only read.
        if problem is not warmed[0]:
            warmed[0] = problem
            return method(*arguments)
        return _attempt(kind, lambda: _compiled(method)(*arguments), lambda: method(*arguments))

    return call


def fused_call(part: str, problem: Problem, function: Callable[..., Value], *arguments: Any) -> Value:
    """`function(*arguments)`, compiled. It is the `part` of a solve of this problem that a warning would name."""
    kind = _kind(part, function, problem)
    return _attempt(kind, lambda: _compiled(function)(*arguments), lambda: function(*arguments))


def _image(algorithm: Algorithm, problem: Problem, state: State, names: tuple[str, ...], *point: Any) -> Tensors:
    return unknowns(algorithm.step(problem, with_unknowns(state, names, point)), names)


def fused_pullback(algorithm: Algorithm, problem: Problem, state: State, plain: Pullback) -> Pullback:
    """`plain`, the transposed Jacobian of a step on its unknowns, compiled. An eager step has filled the caches."""
    names = algorithm.carried(problem)
    point = unknowns(state, names)

    def compiled() -> Pullback:
        # The graph is run many times, so its backward pass must not overwrite what the forward one saved.
        with compiler_settings("functorch", donated_buffer=False):
            pull = pullback(functools.partial(_compiled(_image), algorithm, problem, state, names), point)
            # That pass is compiled when it first runs.
            with torch.no_grad():
                pull(point)
        return lambda cotangents: (pull if eager() and not torch.is_grad_enabled() else plain)(cotangents)

    return _attempt(_kind("the backward pass", type(algorithm), problem), compiled, lambda: plain)
