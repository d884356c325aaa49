"""Polishes a nonconvex regression with many more columns than rows on the few columns that matter.

On those the Lipschitz constant is far smaller, so the certified step, which crawls on the whole problem, is long.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, gather
from torch_admm._core.tensors import choose, norm, per_sample
from torch_admm.engine.solution import Solution
from torch_admm.functions import LeastSquares
from torch_admm.problem import Composite
from torch_admm.solvers.polish.lasso import is_regression, system

_FIRST = 300
_ROUNDS = 8
_SPARE = 16


def is_wide(problem: Composite) -> bool:
    """Whether it is a regression with far more columns than a solution has nonzeros."""
    return is_regression(problem) and system(problem)[0].shape[-1] > 2 * (system(problem)[0].shape[-2] + _SPARE)


def is_due(problem: Composite, iteration: int | None) -> bool:
    """Ever more rarely, and only where one penalty serves all entries and leaves most of them zero."""
    if iteration is None or iteration % _FIRST or (iteration // _FIRST).bit_count() != 1 or not is_wide(problem):
        return False
    g = problem.g
    uniform = g.can_slice() and all(datum.tensor.shape[-1:].numel() == 1 for datum in g.data(2))
    return uniform and g.separable and g.keeps_zeros


def finish(
    problem: Composite, x: Tensor, step: Tensor, tol: float, solve: Callable[[Composite], Solution]
) -> tuple[Tensor, Tensor]:
    """Descend from `x` to a point that is stationary for `step`. Returns it, and which samples reached one."""
    f, g, (A, b) = problem.f, problem.g, system(problem)
    A = A.expand(len(x), *A.shape[-2:])
    found = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    live, slope = x.count_nonzero(1) <= A.shape[1], f.grad(x)
    for _ in range(_ROUNDS):
        if not anywhere(live):
            break
        size = min(int(gather((x.count_nonzero(1) * live).max()).max()) + _SPARE, x.shape[1])
        index = slope.abs().masked_fill(x != 0, float("inf")).topk(size).indices
        columns = A.gather(2, index[:, None].expand(-1, A.shape[1], -1))
        part = solve(Composite(LeastSquares(columns, b), g, x0=x.gather(1, index), dual0=-slope.gather(1, index)))
        x = choose(live, torch.zeros_like(x).scatter(1, index, part.x), x)
        slope = f.grad(x)
        entering = g.prox(-per_sample(step, x) * slope, step).masked_fill(x != 0, 0)
        found = found | (live & part.converged & (norm(entering) <= tol * step * norm(slope)))
        live = live & ~found
    return x, found
