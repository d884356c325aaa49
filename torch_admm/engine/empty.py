"""Samples in which a set has no point, as after an optimiser has taken a radius below zero. They are `INFEASIBLE`."""

import math

import torch
from torch import Tensor

from torch_admm._core.host import on_host
from torch_admm._core.status import Status
from torch_admm._core.structure import structural
from torch_admm._core.tensors import choose, tree_map
from torch_admm._core.term import all_modules
from torch_admm.engine.solution import Solution
from torch_admm.functions.base import either
from torch_admm.functions.sets import Indicator
from torch_admm.problem import Constrained, Problem


@structural
def _has_sets(problem: Problem) -> bool:
    sets = (part for part in all_modules(problem) if isinstance(part, Indicator))
    return any(type(part)._empty is not Indicator._empty for part in sets)


def empty_samples(problem: Problem, tol: float) -> Tensor | None:
    """Which samples of a bound problem have an empty set, or None if none is seen to."""
    if not (isinstance(problem, Constrained) and _has_sets(problem)):
        return None
    with torch.no_grad():
        pairs = zip(problem.blocks, Constrained.start(problem)[0], strict=True)
        found = either([block.function._empty(x, tol) for block, x in pairs])
    return None if found is None or (on_host(found) and not found.any()) else found


def as_infeasible(solution: Solution, empty: Tensor) -> Solution:
    """The solution of a run that has skipped the `empty` samples, as it does those whose data are not finite."""
    solution.x, solution.dual = tree_map(lambda t: choose(~empty, t, 0), (solution.x, solution.dual))
    solution.status = solution.status.masked_fill(empty, int(Status.INFEASIBLE))
    solution.residual = solution.residual.masked_fill(empty, math.inf)
    own, graph = solution._objective, torch.is_grad_enabled()

    def objective() -> Tensor:
        with torch.set_grad_enabled(graph):
            return (own if isinstance(own, Tensor) else own()).masked_fill(empty, math.inf)

    solution._objective = objective
    return solution
