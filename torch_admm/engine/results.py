"""Makes the `Solution` of a run: in the data's dtype, and with failed samples masked."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.binding import working_dtype
from torch_admm._core.buffers import release
from torch_admm._core.host import anywhere, magnitude, on_host
from torch_admm._core.precision import autocasting, exact_products, without_autocast
from torch_admm._core.status import Status
from torch_admm._core.tensors import choose, leaves, real_dtype, tree_map
from torch_admm.engine.loop import Outcome, fixed_count
from torch_admm.engine.solution import Solution
from torch_admm.problem import Blocks, Problem


def result_dtype(problem: Problem) -> torch.dtype:
    """Like PyTorch's own float32 operations, a solve under autocast does not round its result."""
    return working_dtype(problem.result_dtype) if autocasting(problem.device) else problem.result_dtype


def all_converged(solution: Solution) -> bool:
    """Whether every sample has converged. It waits for the device, once."""
    if solution._all_converged is None:
        status = solution.status
        solution._all_converged = not (any(status.tolist()) if on_host(status) else anywhere(status != 0))
    return solution._all_converged


def none_failed(status: Tensor) -> bool:
    """Whether a look that costs no wait shows that every sample has a result."""
    return on_host(status) and max(status.tolist(), default=0) <= Status.MAX_ITER


def _cast(t: Tensor, dtype: torch.dtype, copy: bool = False) -> Tensor:
    """`t` in the precision of `dtype`. A real result of a complex problem stays real."""
    if t.dtype == dtype:
        return t.clone() if copy else t
    return t.to(dtype if t.is_complex() else real_dtype(dtype), copy=copy)


def _copied(results: Any, dtype: torch.dtype) -> Any:
    # The run is over, and its idle buffers would add to the peak of memory.
    release()
    return tree_map(lambda t: _cast(t, dtype, copy=True), results)


def mask_failed(results: Any, status: Tensor, dtype: torch.dtype, sound: bool = False) -> Any:
    """Results as the user gets them: NaN where the data were not finite, and with no gradient for a failed sample.

    `sound` says that the caller knows of no such sample.
    """
    if (sound or none_failed(status)) and all(t.shape[0] == status.shape[0] for t in leaves(results)):
        return _copied(results, dtype)
    usable, finite = status <= int(Status.MAX_ITER), status != int(Status.NON_FINITE)

    def mask(t: Tensor) -> Tensor:
        shown = choose(finite, t.detach(), float("nan"))
        shown = choose(usable, t, shown) if t.requires_grad or untracked_derivatives() else shown
        return _cast(shown, dtype)

    return tree_map(mask, results)


def judged(
    solver: Any, problem: Problem, outcome: Outcome, blocks: Blocks, dual: Tensor, dtype: torch.dtype, shown: Any = None
) -> Solution:
    """The solution of a run whose samples have their statuses. `shown` is its x and y, if those are made already."""
    status, graph, working = outcome.status, torch.is_grad_enabled(), working_dtype(dtype)
    residual, sound = _cast(outcome.residual, working), outcome.all_converged or none_failed(status)

    def objective() -> Tensor:
        with torch.set_grad_enabled(graph):
            return mask_failed(problem.objective(blocks), status, working)

    x, y = shown or mask_failed((problem.point(blocks), dual), status, dtype, sound)
    solution = Solution(
        x,
        y,
        status,
        outcome.iterations,
        residual if sound else residual.where(status != int(Status.NON_FINITE), torch.nan),
        outcome.state,
        outcome.history,
        # A closure in the problem may see other tensors later.
        objective if problem.can_slice() or torch.compiler.is_compiling() else objective(),
        lambda: solver._guarantee(problem.detached(), outcome.state, status, outcome.history, whole=True),
    )
    solution.method, solution._all_converged = outcome.method or solver._name, outcome.all_converged or None
    return solution


def can_defer(problem: Problem) -> bool:
    """Whether the data are known to be finite, and the problem will act later as it does now."""
    return on_host(problem.finite) and all(problem.finite.tolist()) and problem.is_closed()


def deferred(solver: Any, problem: Problem, run: Outcome, dtype: torch.dtype) -> Solution:
    """The solution of an unjudged run with no graph. Most callers never read its status, which costs an iteration."""
    (blocks, dual), count = solver.read(problem, run.state), solver.max_iter
    found: list[Solution] = []

    def whole() -> Solution:
        if not found:
            with torch.no_grad(), exact_products(), without_autocast(problem.device):
                outcome = fixed_count(solver, problem, run.state, count, run.history)
                found.append(judged(solver, problem, outcome, blocks, dual, dtype, shown))
        return found[0]

    def late(name: str) -> Callable[[], Any]:
        return lambda: getattr(whole(), name)

    x = problem.point(blocks)
    shown = _copied((x, dual), dtype) if all(math.isfinite(magnitude(t)) for t in leaves(x)) else None
    if shown is None:
        return whole()
    iterations = torch.full((problem.batch,), count, device=problem.device)
    solution = Solution(
        shown[0],
        shown[1],
        late("status"),
        iterations,
        late("residual"),
        run.state,
        run.history,
        late("objective"),
        late("guarantee"),
    )
    solution.method = solver._name
    return solution
