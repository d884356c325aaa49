"""Keeps a sample that overflows out of the gradients of what it shares with the others.

Its own gradient is zero, but zero times its infinities is NaN, which a sum over the batch would spread. So the graph
comes from a second run, in which a sound sample takes its place.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, on_host, transformed
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose, leaves, tree_map
from torch_admm._core.term import all_tensors
from torch_admm.engine.results import none_failed
from torch_admm.engine.solution import Solution
from torch_admm.problem import Problem


def spared(
    solution: Solution, problem: Problem, may_wait: bool, own: Iterable[Tensor], again: Callable[[Tensor], Solution]
) -> Solution:
    """The solution, with a graph that no overflow is part of.

    Args:
        solution: That of the bound `problem`.
        problem: Only the samples whose data are finite count, since binding has cleaned the others.
        may_wait: Whether the statuses may be read from any device, and not just from the CPU.
        own: The solver's learned tensors.
        again: Solves the problem whose samples are those at an index.
    """
    if torch.compiler.is_compiling() or not any(t.requires_grad for t in leaves(solution.x)):
        return solution
    status = solution.status
    if none_failed(status) or not (may_wait or on_host(status) or (transformed() and status.is_cpu)):
        return solution
    sound = (status != int(Status.DIVERGED)) & (status != int(Status.NON_FINITE))
    failed = ~sound & problem.finite
    if not anywhere(failed):
        return solution
    first = (solution.x, solution.dual, solution.stages, solution.objective)
    if anywhere(sound):
        rows = torch.arange(len(sound), device=sound.device)
        second = again(torch.where(failed, sound.long().argmax(), rows))
        others = (second.x, second.dual, second.stages, second.objective)
        merged = tree_map(lambda old, new: choose(failed, old.detach(), new), first, others)
    elif ties := [_zero_of(t) for t in (*all_tensors(problem), *own) if t.requires_grad and t.layout == torch.strided]:
        merged = tree_map(lambda old: old.detach() + sum(ties), first)
    else:
        return solution
    solution.x, solution.dual, solution.stages, solution._objective = merged
    return solution


def _zero_of(tensor: Tensor) -> Any:
    """Zero, with a gradient of zero in the tensor whatever that holds."""
    return tensor.flatten()[:0].sum().real
