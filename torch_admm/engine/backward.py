"""The derivative of a run that kept no graph: that of its fixed point, or of a few further steps."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import Tensors, pullback, untracked_derivatives
from torch_admm._core.implicit import attach_all
from torch_admm._core.tensors import pack, unpack, with_derivative_of
from torch_admm.engine.algorithm import Algorithm, P, State, unknowns, with_unknowns
from torch_admm.engine.fusion import fused_pullback
from torch_admm.linalg.krylov import gmres, whole_norm
from torch_admm.problem import Blocks, Problem


def may_need_derivative(solver: Any, problem: Problem) -> bool:
    """Whether a derivative of the solution may be asked for. A user's code may read any tensor."""
    if untracked_derivatives():
        return True
    if not torch.is_grad_enabled():
        return False
    if solver.backward != "implicit" or not problem.is_closed() or solver.learned(problem):
        return True
    return any([tensor.requires_grad for tensor in problem.tensors()])  # noqa: C419


def without_nan(problem: P) -> P:
    """The problem with zeros for NaN in the tensors of a user's own modules, whose layout `bound` does not know."""

    def clean(t: Tensor) -> Tensor:
        dense = t.is_floating_point() and t.layout == torch.strided
        return t.nan_to_num(0.0, float("inf"), float("-inf")) if dense else t

    return problem.with_tensors([datum.tensor if datum.declared else clean(datum.tensor) for datum in problem.data(0)])


def further_steps(algorithm: Algorithm, problem: Problem, state: State, count: int) -> tuple[Blocks, Tensor]:
    """The blocks and multiplier of a detached state, with the derivative of `count` steps from it."""
    values, learned = algorithm.read(problem.detached(), state), algorithm.learned(problem)
    state = algorithm.tune(problem, state, **learned) if learned else state
    for _ in range(count):
        state = algorithm.step(problem, state)
    return with_derivative_of(values, algorithm.read(problem, state))


def fixed_point(
    algorithm: Algorithm,
    problem: Problem,
    state: State,
    learned: dict[str, Any],
    tol: float,
    max_iter: int,
    report: Callable[[Tensor], None] | None,
    fused: bool = False,
) -> tuple[Blocks, Tensor]:
    """The state's blocks and multiplier, with the derivative that the equation z = step(z) gives them.

    One step with a graph reaches every tensor that the problem touches, and the parameters in `learned`. The backward
    pass solves (I − Jᵀ)w = Rᵀg, for the step's Jacobian J and the Jacobian R of what is read from it, and hands its
    relative residuals to `report`. With none it takes `max_iter` iterations, and never waits for the device.
    """
    names = algorithm.carried(problem)
    point = unknowns(state, names)
    count = len(point)

    def step_and_read(problem: Problem, state: State, point: Tensors) -> Tensors:
        state = algorithm.step(problem, with_unknowns(state, names, point))
        blocks, dual = algorithm.read(problem, state)
        return (*unknowns(state, names), *blocks, dual)

    frozen = problem.detached()
    blocks, dual = algorithm.read(frozen, state)
    images = step_and_read(problem, algorithm.tune(problem, state, **learned) if learned else state, point)
    if not (untracked_derivatives() or any(image.requires_grad for image in images)):
        return blocks, dual
    # Built now, because a closure in the problem may see other tensors by the time of the backward pass.
    pull = pullback(lambda *z: step_and_read(frozen, state, z), point)
    unread = (None,) * (len(images) - count)

    def transposed(cotangents: Sequence[Tensor | None]) -> Tensors:
        return pull((*cotangents, *unread))

    product = fused_pullback(algorithm, frozen, state, transposed) if fused else transposed

    def invert(jacobian: Callable[[Tensors], Tensors], rhs: Tensors, source: Tensors, adjoint: bool = False) -> Tensors:
        b, summed = pack(rhs), algorithm.summed
        waits = report is not None
        guess = algorithm._adjoint_guess(frozen, state, b, tol) if adjoint and waits else None
        solution, error = gmres(
            lambda w: w - pack(jacobian(unpack(w, point))), b, tol, max_iter, 10 * tol, summed, waits, guess
        )
        if report is not None:
            # Where the step absorbs all of `source`, the right side is mere rounding, and may have no solution.
            noise = 1e3 * torch.finfo(error.dtype).eps * whole_norm(pack(source), summed)
            report(torch.where(whole_norm(b, summed) > noise, error, 0))
        return unpack(solution, point)

    def solve_adjoint(*grads: Tensor | None) -> tuple[Tensor | None, ...]:
        rhs, source = pull((*(None,) * count, *grads)), tuple(g for g in grads[:-1] if g is not None)
        return (*invert(product, rhs, source or rhs, adjoint=True), *grads)

    def solve(*tangents: Tensor) -> Tensors:
        # The pullback is linear, so its own pullback is the Jacobian.
        push = pullback(lambda *cotangents: pull(cotangents), tuple(torch.zeros_like(t) for t in tangents))
        moved = push(invert(lambda z: push(z)[:count], tangents[:count], tangents[:count]))
        return tuple(direct + indirect for direct, indirect in zip(tangents[count:], moved[count:], strict=True))

    *attached, dual = attach_all((*blocks, dual), images, solve, solve_adjoint)
    return tuple(attached), dual
