"""Ten problems of the kind that users put into a layer, each stated with `ta.Problem` and in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torch_admm as ta
from torch_admm import functions as fn

Data = tuple[Tensor, ...]


class Draw:
    """Seeded float64 samples, with a leading batch axis."""

    def __init__(self, batch: int, seed: int) -> None:
        self.batch, self.generator = batch, torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(self.batch, *shape, dtype=torch.float64, generator=self.generator)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(self.batch, *shape, dtype=torch.float64, generator=self.generator)


@dataclass(frozen=True)
class Case:
    """One problem.

    Attributes:
        draw: Its data, each with a batch axis. The gradient is taken in all of them.
        problem: The `ta.Problem` of those data.
        model: From the module `cvxpy` and a parameter for each datum: the objective, the constraints, and the variables
            in the order of `Solution.x`.
        nonnegative: The positions of the data that CVXPY must know not to be negative.
    """

    name: str
    draw: Callable[[Draw], Data]
    problem: Callable[..., ta.Problem]
    model: Callable[..., tuple[Any, list[Any], list[Any]]]
    nonnegative: tuple[int, ...] = ()

    def data(self, batch: int, dtype: torch.dtype = torch.float64, seed: int = 0) -> Data:
        """The same numbers in any dtype, to its rounding."""
        return tuple(datum.to(dtype) for datum in self.draw(Draw(batch, seed)))

    def cvxpy(self) -> tuple[Any, list[Any], list[Any]]:
        """The DPP problem, its parameters and its variables: the arguments of a `CvxpyLayer`."""
        import cvxpy as cp

        shapes = [tuple(datum.shape[1:]) for datum in self.data(1)]
        parameters = [cp.Parameter(shape, nonneg=i in self.nonnegative) for i, shape in enumerate(shapes)]
        objective, constraints, variables = self.model(cp, *parameters)
        return cp.Problem(cp.Minimize(objective), constraints), parameters, variables

    def solved(self, data: Data, tol: float | None = None) -> tuple[Tensor, float]:
        """Clarabel's variables, one row a sample, and the seconds that it reports."""
        (problem, parameters, variables), rows, seconds = self.cvxpy(), [], 0.0
        settings = dict.fromkeys(() if tol is None else ("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        for sample in zip(*data, strict=True):
            for parameter, value in zip(parameters, sample, strict=True):
                parameter.value = value.double().cpu().numpy()
            problem.solve(solver="CLARABEL", warm_start=False, **settings)
            rows.append(torch.cat([torch.tensor(variable.value).flatten() for variable in variables]))
            seconds += problem.solver_stats.solve_time
        return torch.stack(rows), seconds

    def exact(self, data: Data) -> Tensor:
        """Clarabel's variables at a tolerance of 1e-12, or of 1e-10 where it fails at that."""
        import cvxpy as cp

        try:
            return self.solved(data, 1e-12)[0]
        except cp.SolverError:
            return self.solved(data, 1e-10)[0]

    def stated(self, *data: Tensor) -> Data:
        """The variables, by `ta.solve`."""
        x = ta.solve(self.problem(*data)).x
        return x if isinstance(x, tuple) else (x,)

    def moreau(self) -> Callable[..., Data]:
        """The layer with Moreau's interior-point method. Its other method is slower on these problems."""
        from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
        from cvxpylayers.torch import CvxpyLayer

        # With these kinds of cone, cvxpylayers 1.2.0 drops constraints.
        with mock.patch.object(MOREAU, "DIR_CONE_KINDS", frozenset(), create=True):
            return CvxpyLayer(*self.cvxpy(), solver="MOREAU", solver_args={"solver": "ipm"})


def robust_regression(A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.L1(0.5)(A @ x - b), [x >= 0])


def _robust_regression(cp: Any, A: Any, b: Any) -> Any:
    x = cp.Variable(A.shape[1])
    return cp.norm1(A @ x - b) / 2, [x >= 0], [x]


def logistic(Z: Tensor) -> ta.Problem:
    w = ta.Variable(Z.shape[-1])
    return ta.Problem(fn.Logistic(weight=1 / Z.shape[-2])(Z @ w) + fn.L1(0.02)(w) + fn.SquaredL2(0.02)(w))


def _logistic(cp: Any, Z: Any) -> Any:
    w = cp.Variable(Z.shape[1])
    return cp.sum(cp.logistic(-Z @ w)) / Z.shape[0] + 0.02 * cp.norm1(w) + 0.01 * cp.sum_squares(w), [], [w]


def svm(Z: Tensor) -> ta.Problem:
    w = ta.Variable(Z.shape[-1])
    return ta.Problem(fn.SquaredL2()(w) + fn.Hinge()(Z @ w))


def _svm(cp: Any, Z: Any) -> Any:
    w = cp.Variable(Z.shape[1])
    return cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - Z @ w)), [], [w]


def _market(draw: Draw) -> Data:
    returns = 0.01 * draw.normal(90, 30) + 0.002 * draw.normal(90, 1)
    centred = returns - returns.mean(1, keepdim=True)
    return 5e-4 * draw.normal(30), torch.linalg.cholesky(centred.mT @ centred / 89).mT.contiguous()


def markowitz(mean: Tensor, root: Tensor) -> ta.Problem:
    w = ta.Variable(mean.shape[-1])
    return ta.Problem(-(mean * w).sum(-1), [w.sum(-1) == 1, fn.L1(1.0)(w) <= 1.6, fn.L2(1.0)(root @ w) <= 0.004])


def _markowitz(cp: Any, mean: Any, root: Any) -> Any:
    w = cp.Variable(mean.shape[0])
    return -mean @ w, [cp.sum(w) == 1, cp.norm1(w) <= 1.6, cp.norm2(root @ w) <= 0.004], [w]


def capped_softmax(scores: Tensor) -> ta.Problem:
    y = ta.Variable(scores.shape[-1])
    return ta.Problem(fn.Entropy()(y) - (scores * y).sum(-1), [y.sum(-1) == 1, y <= 0.06])


def _capped_softmax(cp: Any, scores: Any) -> Any:
    y = cp.Variable(scores.shape[0])
    return -scores @ y - cp.sum(cp.entr(y)), [cp.sum(y) == 1, y <= 0.06], [y]


def nearest_correlation(M: Tensor) -> ta.Problem:
    X = ta.Variable(*M.shape[-2:])
    return ta.Problem(fn.SquaredL2(2.0)(X - M), [fn.PSD()(X), X.diagonal() == 1])


def _nearest_correlation(cp: Any, M: Any) -> Any:
    X = cp.Variable(M.shape, PSD=True)
    return cp.sum_squares(X - M), [cp.diag(X) == 1], [X]


def max_cut(C: Tensor) -> ta.Problem:
    X = ta.Variable(*C.shape[-2:])
    return ta.Problem((C @ X).diagonal().sum(), [fn.PSD()(X), X.diagonal() == 1])


def _max_cut(cp: Any, C: Any) -> Any:
    X = cp.Variable(C.shape, PSD=True)
    return cp.trace(C @ X), [cp.diag(X) == 1], [X]


def isotonic(y: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[-1])
    return ta.Problem(fn.SquaredL2(2.0)(x - y), [x.diff() >= 0])


def _isotonic(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape[0])
    return cp.sum_squares(x - y), [cp.diff(x) >= 0], [x]


STEPS = 20


def dynamics() -> Data:
    """The constant A and B of the control problem."""
    draw = Draw(1, 0)
    return 0.98 * torch.linalg.qr(draw.normal(6, 6)[0]).Q, draw.normal(6, 3)[0]


_DYNAMICS = dynamics()


def control(start: Tensor) -> ta.Problem:
    A, B = (matrix.to(start) for matrix in _DYNAMICS)
    x, u = ta.Variable(STEPS + 1, 6), ta.Variable(STEPS, 3)
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, fn.L2Ball(0.3, dim=-1)(u)]
    return ta.Problem(fn.SquaredL2(2.0)(x) + fn.SquaredL2(2.0)(u), constraints)


def _control(cp: Any, start: Any) -> Any:
    A, B = (matrix.numpy() for matrix in _DYNAMICS)
    x, u = cp.Variable((STEPS + 1, 6)), cp.Variable((STEPS, 3))
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.norm(u, 2, axis=1) <= 0.3]
    return cp.sum_squares(x) + cp.sum_squares(u), constraints, [x, u]


def trend_filter(y: Tensor, weight: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[-1])
    return ta.Problem(fn.SquaredL2()(x - y) + weight * fn.L1()(x.diff(2)))


def _trend_filter(cp: Any, y: Any, weight: Any) -> Any:
    x = cp.Variable(y.shape[0])
    return cp.sum_squares(x - y) / 2 + weight * cp.norm1(cp.diff(x, 2)), [], [x]


CASES = {
    case.name: case
    for case in (
        Case("robust regression", lambda d: (d.normal(40, 20), d.normal(40)), robust_regression, _robust_regression),
        Case("logistic", lambda d: (d.normal(60, 15) + 0.2,), logistic, _logistic),
        Case("SVM", lambda d: (d.normal(60, 15) + 0.2,), svm, _svm),
        Case("Markowitz", _market, markowitz, _markowitz),
        Case("capped softmax", lambda d: (d.normal(50),), capped_softmax, _capped_softmax),
        Case("nearest correlation", lambda d: (d.uniform(-1, 1, 10, 10),), nearest_correlation, _nearest_correlation),
        Case("max-cut", lambda d: (d.normal(10, 10),), max_cut, _max_cut),
        Case("isotonic", lambda d: (torch.linspace(0, 3, 100).double() + d.normal(100),), isotonic, _isotonic),
        Case("control", lambda d: (2 * d.normal(6),), control, _control),
        Case("trend filter", lambda d: (d.normal(100).cumsum(1), d.uniform(2, 20)), trend_filter, _trend_filter, (1,)),
    )
}
