"""The barrier problem of a quadratic program, whose derivative stands in for that of the program itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.tensors import choose
from torch_admm.engine.solution import Solution
from torch_admm.functions import Box, LogBarrier, Quadratic, SeparableSum, Translated
from torch_admm.functions._arguments import trusted
from torch_admm.linalg.dense import finite_part
from torch_admm.problem import Composite
from torch_admm.solvers.quadratic.program import QuadraticProgram


def barrier_solution(
    program: QuadraticProgram, weight: float, wanted: Tensor, solve: Callable[[Composite], Solution]
) -> tuple[Tensor, Tensor, Tensor]:
    """x, the rows' multipliers and the convergence of the `wanted` samples, with −weight·log(slack) for each bound."""
    P, q, A = program.P, program.q, program.A
    assert isinstance(P, Tensor)
    A = A if isinstance(A, Tensor) else torch.eye(q.shape[1], dtype=q.dtype, device=q.device)[None]
    l, u = torch.broadcast_tensors(program.l, program.u)
    equal = l == u
    present = torch.cat([l.isfinite() & ~equal, u.isfinite() & ~equal], 1)
    # A side with no bound gets the constant slack 1, and a row that is no equality the bounds ±∞.
    edges = torch.where(present, finite_part(torch.cat([l, -u], 1)), -1)
    sides = torch.cat([A, -A], 1) * present[..., None]
    level = torch.lerp(finite_part(l), finite_part(u), 0.5)
    equalities = Box._unchecked(level.where(equal, -torch.inf), level.where(equal, torch.inf))
    g = SeparableSum([equalities, Translated(LogBarrier(trusted(weight)), edges)], [l.shape[1], 2 * l.shape[1]])
    f = Quadratic(P, choose(wanted, q, torch.nan), convex=True)
    solution = solve(Composite(f, g, torch.cat([A.expand(len(sides), -1, -1), sides], 1)))
    own, sides = solution.dual.split([l.shape[1], 2 * l.shape[1]], 1)
    return solution.x, own + torch.sub(*(sides * present).chunk(2, 1)), solution.converged
