"""Compiles a step with `torch.compile`, and falls back to the eager one where that fails."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torch_admm.engine.acceleration import Step
from torch_admm.engine.algorithm import Algorithm, State
from torch_admm.problem import Problem

_SETTINGS = {
    # Every kind of problem is a variant of one compiled function, so the default limit of 8 is soon reached.
    "recompile_limit" if torch.__version__ >= "2.7" else "cache_size_limit": 256,
    # A problem's data are buffers, whose batch shrinks as samples finish.
    "force_nn_module_property_static_shapes": False,
    "force_parameter_static_shapes": False,
}
_uncompilable: set[tuple[type, ...]] = set()


@functools.cache
def _compiled(step: Callable[..., State]) -> Callable[..., State]:
    return torch.compile(step, fullgraph=True)


def fuse(algorithm: Algorithm, problem: Problem) -> Step:
    """The algorithm's step, compiled. It warns once for each kind of problem on which that fails."""
    kind = (type(algorithm), *(type(module) for module in problem.modules()))
    warmed: list[Any] = [None]

    def step(problem: Problem, state: State) -> State:
        # The first step on each copy of the problem fills its caches, which a trace must only read.
        if kind in _uncompilable or problem is not warmed[0]:
            warmed[0] = problem
            return algorithm.step(problem, state)
        try:
            compiled = _compiled(type(algorithm).step)
            with torch._dynamo.config.patch(_SETTINGS):
                return compiled(algorithm, problem, state)
        except Exception as error:
            # If the eager step fails too, the fault is the problem's and not the compiler's.
            state = algorithm.step(problem, state)
            _uncompilable.add(kind)
            reason = next(iter(str(error).strip().splitlines()), type(error).__name__)
            warnings.warn(f"fused=True could not compile the step, so it runs eagerly: {reason}", stacklevel=2)
            return state

    return step
