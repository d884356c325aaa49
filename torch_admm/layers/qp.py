"""Convex quadratic programs."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_admm._core.binding import working_dtype
from torch_admm._core.tensors import choose
from torch_admm.engine.entry import solving
from torch_admm.engine.report import report_solve
from torch_admm.engine.solution import Solution, Status
from torch_admm.functions import Box, Quadratic
from torch_admm.layers._leading import unflattened
from torch_admm.layers._qp_arguments import Arguments, checked
from torch_admm.layers.base import Layer
from torch_admm.operators import Matrix, Operator
from torch_admm.problem import Composite
from torch_admm.solvers.quadratic.dispatch import QuadraticSolver
from torch_admm.solvers.quadratic.matrix_free import MatrixFreeProgram
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.screening import convexity_of, crossed
from torch_admm.solvers.quadratic.solver import QP_EXPLANATIONS

Bound = Tensor | float | None


class QP(Layer):
    """Minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u, as `layer(P, q, A, l, u)`.

    `P` is `(..., n, n)`, `q` `(..., n)`, `A` `(..., m, n)`, and `l` and `u` `(..., m)`. Leading axes broadcast, so any
    argument is shared or per sample. Only P's symmetric part counts, and it may be singular or zero. `A=None` is the
    identity. A bound may be a number, infinite or None, and l = u makes a row an equality. `P` and `A` may be sparse
    tensors or operators, which are never made dense.

    `Solution.dual` is the y of Px + q + Aᵀy = 0: positive at an upper bound and negative at a lower one. It and x are
    differentiable in all five arguments. A sample may fail as `INFEASIBLE`, `UNBOUNDED`, `NON_FINITE`, or `INVALID` if
    its P is not positive semidefinite, and the others are solved all the same.

    Args:
        solver: Any solver or `Unrolled` network, which gets `Composite(Quadratic(P, q), Box(l, u), A)`. The default is
            an ADMM for quadratic programs with certificates and an exact polish.
        **options: For the default solver: the options of every `Solver`, `smoothing` and `kernel`. With `smoothing=μ`
            the result stays exact, and the gradients are those of the problem with a log barrier of weight μ on each
            bound. That gives a linear program gradients that are not zero. With the `fast` extra, compiled code solves
            sparse programs and strictly convex dense ones on a CPU in place of ADMM, unless `kernel=False`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> q = torch.tensor([[-2.0, -1.0], [-5.0, 0.0]], requires_grad=True)
        >>> A = torch.tensor([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
        >>> x = ta.layers.QP()(torch.eye(2), q, A, torch.tensor([2.0, 0.0, 0.0]), 2)
        >>> x.detach().round(decimals=4).abs()
        tensor([[1.5000, 0.5000],
                [2.0000, 0.0000]])
        >>> torch.autograd.grad(x[0, 0], q)[0][0]
        tensor([-0.5000,  0.5000])
    """

    event_ndim = (2, 1, 2, 1, 1)
    infinite_inputs = (3, 4)
    shared_inputs = (0, 2, 3, 4)

    def default_solver(self, **options: Any) -> nn.Module:
        return QuadraticSolver(**options)

    def problem(self, P: Tensor, q: Tensor, A: Any = None, l: Bound = None, u: Bound = None) -> Composite:
        """The problem as a general solver takes it."""
        return Composite(Quadratic(P, q, convex=True), Box(l, u), A)

    def forward(  # type: ignore[override]
        self, P: Any, q: Tensor, A: Any = None, l: Bound = None, u: Bound = None, *, init: Any = None
    ) -> Tensor:
        """The minimiser x, `(..., n)`."""
        return self.solve(P, q, A, l, u, init=init).x

    @solving
    def solve(  # type: ignore[override]
        self, P: Any, q: Tensor, A: Any = None, l: Bound = None, u: Bound = None, *, init: Any = None
    ) -> Solution:
        """The same solve as `forward`, with its status, duals and state. `init` is an earlier `Solution.state`."""
        given = checked(P, q, A, l, u)
        rowless = not given.l.shape[1]
        if rowless:
            l, u = pad(given.l, (0, 1), value=-math.inf), pad(given.u, (0, 1), value=math.inf)
            given = given._replace(A=given.q.new_zeros(1, 1, given.q.shape[1]), l=l, u=u, rows=(1,))
        if isinstance(self.solver, QuadraticSolver):
            solution = self.solver(_program(given), init)
        else:
            solution = self._solve_generally(given, init)
        if rowless:
            solution.dual = solution.dual[:, :0]
        return unflattened(solution, given.leading)

    def _solve_generally(self, given: Arguments, init: Any) -> Solution:
        """A general solver knows nothing of crossed bounds or an indefinite P, so those samples are set aside."""
        P, q, A, l, u, rows, _ = given
        if not isinstance(P, Tensor) or len(rows) != 1:
            raise TypeError(
                "Only the default solver takes a P that is not dense, or an A whose output is not a vector."
            )
        matrix = P.detach().to(working_dtype(P.dtype)).nan_to_num(0.0, 0.0, 0.0)
        valid = convexity_of(torch.lerp(matrix, matrix.mT, 0.5), may_wait=False).valid
        empty = (crossed(l, u) & ~(l.isnan() | u.isnan())).any(1)
        # They get a problem that x = 0 solves. NaN stays, to be reported as such.
        P, q = choose(valid, P, P.detach() * 0), choose(valid & ~empty, q, q.detach() * 0)
        l, u = choose(~empty, l, l.detach().clamp(-1, -1)), choose(~empty, u, u.detach().clamp(1, 1))
        solution = super().solve(P, q, A, l, u, init=init)
        fault = torch.where(valid, empty * int(Status.INFEASIBLE), int(Status.INVALID)).expand(q.shape[0])
        sound = (fault == 0) | (solution.status == int(Status.NON_FINITE))
        solution.status = solution.status.where(sound, fault)
        solution.x, solution.dual = (t.where(sound[:, None], t.detach()) for t in (solution.x, solution.dual))
        if getattr(self.solver, "tol", 0) != 0:
            on_failure = getattr(self.solver, "on_failure", "warn")
            report_solve(fault * ~sound, solution.residual, 0.0, 0, on_failure, QP_EXPLANATIONS)
        return solution


def _program(given: Arguments) -> QuadraticProgram:
    P, q, A, l, u, rows, _ = given
    if not (isinstance(P, Operator) or isinstance(A, Operator)):
        return QuadraticProgram(P, q, A, l, u)

    def operator(matrix: Any) -> Any:
        return Matrix(matrix.squeeze(0)) if isinstance(matrix, Tensor) else matrix

    return MatrixFreeProgram(operator(P), q, operator(A), l, u, rows)
