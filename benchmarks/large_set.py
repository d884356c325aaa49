"""Sparse problems with thousands of unknowns, each stated with `ta.Problem` and in CVXPY."""

from typing import Any

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.problem_set import Case, Data, Draw
from torch_admm import functions as fn

_draw = Draw(1, 100)
_FACTORS, _TURN, _PUSH = _draw.normal(8, 1500)[0] / 10, torch.linalg.qr(_draw.normal(4, 4)[0]).Q, _draw.normal(4, 2)[0]
_TAILS = torch.arange(3000) % 1500
_HEADS = (_TAILS + 1 + torch.arange(3000) % 7) % 1500


def doubly_stochastic(M: Tensor) -> ta.Problem:
    X = ta.Variable(*M.shape[1:])
    return ta.Problem(fn.SquaredL2()(X - M), [X >= 0, X.sum(0) == 1, X.sum(1) == 1])


def _doubly_stochastic(cp: Any, M: Any) -> Any:
    X = cp.Variable(M.shape)
    return cp.sum_squares(X - M) / 2, [X >= 0, cp.sum(X, 0) == 1, cp.sum(X, 1) == 1], [X]


def gross_exposure(mean: Tensor) -> ta.Problem:
    w = ta.Variable(mean.shape[1])
    return ta.Problem(-(mean * w).sum(), [w.sum() == 1, fn.L1()(w) <= 1.6, fn.L2()(_FACTORS.to(mean) @ w) <= 0.03])


def _gross_exposure(cp: Any, mean: Any) -> Any:
    w = cp.Variable(mean.shape)
    return -mean @ w, [cp.sum(w) == 1, cp.norm1(w) <= 1.6, cp.norm(_FACTORS.numpy() @ w) <= 0.03], [w]


def factor_model(mean: Tensor) -> ta.Problem:
    w = ta.Variable(mean.shape[1])
    risk = fn.SquaredL2(100.0)(_FACTORS.to(mean) @ w) + fn.SquaredL2(2.0)(w)
    return ta.Problem(risk - (mean * w).sum(), [w.sum() == 1, w >= 0])


def _factor_model(cp: Any, mean: Any) -> Any:
    w = cp.Variable(mean.shape)
    return 50 * cp.sum_squares(_FACTORS.numpy() @ w) + cp.sum_squares(w) - mean @ w, [cp.sum(w) == 1, w >= 0], [w]


def control(start: Tensor) -> ta.Problem:
    x, u = ta.Variable(401, 4), ta.Variable(400, 2)
    steps = x[1:] == x[:-1] @ _TURN.T.to(start) + u @ _PUSH.T.to(start)
    return ta.Problem(fn.SquaredL2()(x) + fn.SquaredL2()(u), [x[0] == start, steps, fn.L2Ball(0.02, dim=-1)(u)])


def _control(cp: Any, start: Any) -> Any:
    x, u = cp.Variable((401, 4)), cp.Variable((400, 2))
    steps = x[1:] == x[:-1] @ _TURN.numpy().T + u @ _PUSH.numpy().T
    return (cp.sum_squares(x) + cp.sum_squares(u)) / 2, [x[0] == start, steps, cp.norm(u, axis=1) <= 0.02], [x, u]


def robust_smoothing(y: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[1])
    return ta.Problem(fn.L1()(x - y) + fn.SquaredL2(100.0)(x.diff(2)), [x >= -0.2])


def _robust_smoothing(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape)
    return cp.norm1(x - y) + 50 * cp.sum_squares(cp.diff(x, 2)), [x >= -0.2], [x]


def storage(price: Tensor) -> ta.Problem:
    u = ta.Variable(price.shape[1])
    level = u.cumsum(-1) + 1
    return ta.Problem((price * u).sum() + fn.SquaredL2()(u), [level >= 0, level <= 3])


def _storage(cp: Any, price: Any) -> Any:
    u = cp.Variable(price.shape)
    level = cp.cumsum(u) + 1
    return price @ u + cp.sum_squares(u) / 2, [level >= 0, level <= 3], [u]


def graph(y: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[1])
    return ta.Problem(fn.SquaredL2()(x - y) + fn.L1(0.1)(x[_HEADS] - x[_TAILS]), [x.sum() == 0])


def _graph(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape)
    return cp.sum_squares(x - y) / 2 + 0.1 * cp.norm1(x[_HEADS.numpy()] - x[_TAILS.numpy()]), [cp.sum(x) == 0], [x]


def logistic(y: Tensor) -> ta.Problem:
    """It has no cone form, so Newton's method solves it, with the long rows apart."""
    x = ta.Variable(y.shape[1])
    return ta.Problem(fn.Logistic()(_FACTORS.to(y) @ x) + fn.SquaredL2()(x - y), [x.sum() == 300, x >= 0])


def _logistic(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape)
    return cp.sum(cp.logistic(-_FACTORS.numpy() @ x)) + cp.sum_squares(x - y) / 2, [cp.sum(x) == 300, x >= 0], [x]


def _projected_gradient(y: Tensor) -> Tensor:
    """The logistic problem's condition number is 5, so 300 steps reach rounding."""
    step, x = 1 / (1 + torch.linalg.matrix_norm(_FACTORS, 2) ** 2 / 4), y
    for _ in range(300):
        x = x - step * (x - y - _FACTORS.T @ torch.sigmoid(-_FACTORS @ x))
        shifts = (x.sort(descending=True).values.cumsum(0) - 300) / torch.arange(1, len(x) + 1)
        x = (x - shifts.max()).relu()
    return x


def exact(case: Case, data: Data) -> Tensor:
    """The first sample's solution, by Clarabel except on the logistic loss, where that stalls at an error near 1e-4."""
    if case.problem is logistic:
        return _projected_gradient(data[0][0])
    return case.solved(tuple(datum[:1] for datum in data), 1e-12)[0][0]


CASES = {
    case.name: case
    for case in (
        Case("doubly stochastic, 40 × 40", lambda d: (d.normal(40, 40),), doubly_stochastic, _doubly_stochastic),
        Case("1,500 assets, risk and gross exposure", lambda d: (d.normal(1500),), gross_exposure, _gross_exposure),
        Case("1,500 assets, factor model", lambda d: (d.normal(1500),), factor_model, _factor_model),
        Case("control, 400 steps", lambda d: (d.normal(4),), control, _control),
        Case("robust smoothing, 3,000", lambda d: (d.normal(3000),), robust_smoothing, _robust_smoothing),
        Case("storage, 1,200 steps", lambda d: (d.normal(1200),), storage, _storage),
        Case("TV on a graph, 3,000 edges", lambda d: (d.normal(1500),), graph, _graph),
        Case("logistic on a simplex, 1,500", lambda d: (d.normal(1500),), logistic, _logistic),
    )
}
