"""More problems in the manner of `problem_set`: seven with other functions, and the small layers of common examples."""

from typing import Any

from torch import Tensor

import torch_admm as ta
from benchmarks.problem_set import Case, Data, Draw
from torch_admm import functions as fn


def _covariance(draw: Draw) -> Data:
    samples = draw.normal(24, 8)
    return (samples.mT @ samples / 24,)


def precision(S: Tensor) -> ta.Problem:
    X = ta.Variable(*S.shape[-2:])
    return ta.Problem(fn.NegLogDet()(X) + (S @ X).diagonal().sum() + fn.L1(0.1)(X))


def _precision(cp: Any, S: Any) -> Any:
    X = cp.Variable(S.shape, PSD=True)
    return -cp.log_det(X) + cp.trace(S @ X) + 0.1 * cp.sum(cp.abs(X)), [], [X]


def huber(A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.Huber(weight=2.0)(A @ x - b), [x >= -0.2, x <= 0.2])


def _huber(cp: Any, A: Any, b: Any) -> Any:
    x = cp.Variable(A.shape[1])
    return cp.sum(cp.huber(A @ x - b)), [x >= -0.2, x <= 0.2], [x]


def chebyshev(A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.LInf()(A @ x - b) + fn.SquaredL2(0.2)(x))


def _chebyshev(cp: Any, A: Any, b: Any) -> Any:
    x = cp.Variable(A.shape[1])
    return cp.norm_inf(A @ x - b) + 0.1 * cp.sum_squares(x), [], [x]


def square_root_lasso(A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.L2()(A @ x - b) + fn.L1(0.8)(x))


def _square_root_lasso(cp: Any, A: Any, b: Any) -> Any:
    x = cp.Variable(A.shape[1])
    return cp.norm2(A @ x - b) + 0.8 * cp.norm1(x), [], [x]


def fair_rates(routes: Tensor, capacity: Tensor) -> ta.Problem:
    x = ta.Variable(routes.shape[-1])
    return ta.Problem(fn.LogBarrier()(x), [routes @ x <= capacity])


def _fair_rates(cp: Any, routes: Any, capacity: Any) -> Any:
    x = cp.Variable(routes.shape[1])
    return -cp.sum(cp.log(x)), [routes @ x <= capacity], [x]


def transport(cost: Tensor) -> ta.Problem:
    X = ta.Variable(*cost.shape[-2:])
    return ta.Problem(fn.Entropy(0.2)(X) + (cost * X).sum(), [X.sum(-1) == 1, X.sum(-2) == 1])


def _transport(cp: Any, cost: Any) -> Any:
    X = cp.Variable(cost.shape)
    return cp.sum(cp.multiply(cost, X)) - 0.2 * cp.sum(cp.entr(X)), [cp.sum(X, 1) == 1, cp.sum(X, 0) == 1], [X]


def path(points: Tensor) -> ta.Problem:
    X = ta.Variable(*points.shape[-2:])
    return ta.Problem(fn.SquaredL2()(X - points) + fn.GroupL2(0.7, dim=-1)(X.diff(dim=-2)), [X >= -1])


def _path(cp: Any, points: Any) -> Any:
    X = cp.Variable(points.shape)
    return cp.sum_squares(X - points) / 2 + 0.7 * cp.sum(cp.norm(cp.diff(X, axis=0), 2, axis=1)), [X >= -1], [X]


def relu(y: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[-1])
    return ta.Problem(fn.SquaredL2(2.0)(x - y), [x >= 0])


def _relu(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape[0])
    return cp.sum_squares(x - y), [x >= 0], [x]


def sparsemax(y: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[-1])
    return ta.Problem(fn.SquaredL2(2.0)(x - y), [x >= 0, x <= 0.4, x.sum() == 1])


def _sparsemax(cp: Any, y: Any) -> Any:
    x = cp.Variable(y.shape[0])
    return cp.sum_squares(x - y), [x >= 0, x <= 0.4, cp.sum(x) == 1], [x]


def denoising(y: Tensor, weight: Tensor) -> ta.Problem:
    x = ta.Variable(y.shape[-1])
    return ta.Problem(fn.SquaredL2(2.0)(x - y) + weight * fn.SquaredL2(2.0)(x.diff()))


def _denoising(cp: Any, y: Any, weight: Any) -> Any:
    x = cp.Variable(y.shape[0])
    return cp.sum_squares(x - y) + weight * cp.sum_squares(cp.diff(x)), [], [x]


def policy(root: Tensor, drift: Tensor) -> ta.Problem:
    u = ta.Variable(root.shape[-1])
    return ta.Problem(fn.SquaredL2(2.0)(root @ u + drift) + fn.SquaredL2(2.0)(u), [fn.L2()(u) <= 0.5])


def _policy(cp: Any, root: Any, drift: Any) -> Any:
    u = cp.Variable(root.shape[1])
    return cp.sum_squares(root @ u + drift) + cp.sum_squares(u), [cp.norm2(u) <= 0.5], [u]


def trading(mean: Tensor, root: Tensor, held: Tensor) -> ta.Problem:
    w = ta.Variable(mean.shape[-1])
    cost = fn.SquaredL2(2.0)(root @ w) - (mean * w).sum() + fn.L1(0.05)(w - held)
    return ta.Problem(cost, [w.sum() == 1, w >= 0])


def _trading(cp: Any, mean: Any, root: Any, held: Any) -> Any:
    w = cp.Variable(mean.shape[0])
    return cp.sum_squares(root @ w) - mean @ w + 0.05 * cp.norm1(w - held), [cp.sum(w) == 1, w >= 0], [w]


def allocation(price: Tensor) -> ta.Problem:
    x = ta.Variable(price.shape[-1])
    return ta.Problem(fn.LogBarrier()(x + 0.2) + (price * x).sum(), [x >= 0, x.sum() == 1])


def _allocation(cp: Any, price: Any) -> Any:
    x = cp.Variable(price.shape[0])
    return price @ x - cp.sum(cp.log(x + 0.2)), [x >= 0, cp.sum(x) == 1], [x]


def _regression(draw: Draw) -> Data:
    return draw.normal(40, 15), 2 * draw.normal(40)


def _market(draw: Draw) -> Data:
    return 0.3 * draw.normal(12), 0.3 * draw.normal(12, 12), draw.uniform(0, 1 / 6, 12)


OTHERS = {
    case.name: case
    for case in (
        Case("sparse precision", _covariance, precision, _precision),
        Case("Huber", _regression, huber, _huber),
        Case("Chebyshev", _regression, chebyshev, _chebyshev),
        Case("square-root lasso", _regression, square_root_lasso, _square_root_lasso),
        Case("fair rates", lambda d: (d.uniform(0, 1, 15, 25), d.uniform(1, 2, 15)), fair_rates, _fair_rates),
        Case("transport", lambda d: (d.uniform(0, 1, 8, 8),), transport, _transport),
        Case("path", lambda d: (0.5 * d.normal(30, 2).cumsum(1),), path, _path),
    )
}
SMALL = {
    case.name: case
    for case in (
        Case("ReLU", lambda d: (d.normal(20),), relu, _relu),
        Case("capped sparsemax", lambda d: (0.3 * d.normal(10),), sparsemax, _sparsemax),
        Case("denoising", lambda d: (d.normal(100), d.uniform(1, 5)), denoising, _denoising, (1,)),
        Case("policy", lambda d: (d.normal(8, 3), 3 * d.normal(8)), policy, _policy),
        Case("trading", _market, trading, _trading),
        Case("allocation", lambda d: (d.uniform(0, 4, 10),), allocation, _allocation),
    )
}
