"""Every convex function and set of the catalogue, with random data, beside the same in CVXPY.

A maker gets a generator, the argument's length n and a unit. The function that it makes takes `unit` times what the
CVXPY twin takes, and has the same value.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator

from torch_admm import functions as fn


class Twin(NamedTuple):
    """One function in both languages.

    Attributes:
        cost: CVXPY's value, which is finite on the domain.
        domain: CVXPY's constraints.
        inside: A point well inside the domain.
        kink: A point of the domain at which it is not smooth, if it has one.
        unit: What its argument is measured in.
    """

    function: fn.Function
    cost: Callable[[cp.Expression], cp.Expression | float]
    domain: Callable[[cp.Expression], list[cp.Constraint]]
    inside: ndarray
    kink: ndarray | None
    unit: float


Maker = Callable[[Generator, int, float], Twin]
MAKERS: dict[str, Maker] = {}
# The functions whose argument is a matrix, and the length of those that take only one.
MATRICES = {"Nuclear", "Spectral", "Eigen", "NegLogDet", "PSD", "GroupL2", "Group"}
LENGTHS = {"ExponentialCone": 3, "PowerCone": 3}


def _maker(make: Maker) -> Maker:
    MAKERS[make.__name__.removeprefix("_")] = make
    return make


def _term(f: fn.Function, cost: Callable[..., cp.Expression], at: ndarray, unit: float, kinked: bool = False) -> Twin:
    return Twin(f, cost, lambda z: [], at, 0 * at if kinked else None, unit)


def _set(f: fn.Function, domain: Callable[..., list], inside: ndarray, edge: ndarray | None, unit: float) -> Twin:
    return Twin(f, lambda z: 0.0, domain, inside, edge, unit)


def _definite(random: Generator, n: int) -> ndarray:
    root = random.normal(size=(n, n))
    return root @ root.T / n + 0.5 * np.eye(n)


def _symmetric(z: cp.Expression) -> list[cp.Constraint]:
    return [cp.upper_tri(z - z.T) == 0]


def _signs(random: Generator, n: int) -> ndarray:
    return random.choice([-1.0, 1.0], n)


@_maker
def _Zero(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.Zero(), lambda z: 0 * cp.sum(z), random.normal(size=n), unit)


@_maker
def _Linear(random: Generator, n: int, unit: float) -> Twin:
    c = random.normal(size=n)
    return _term(fn.Linear(torch.tensor(c / unit)), lambda z: c @ z, random.normal(size=n), unit)


@_maker
def _SquaredL2(random: Generator, n: int, unit: float) -> Twin:
    center = random.normal(size=n)
    f = fn.SquaredL2(unit**-2, torch.tensor(unit * center))
    return _term(f, lambda z: cp.sum_squares(z - center) / 2, random.normal(size=n), unit)


@_maker
def _L1(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.L1(1 / unit), cp.norm1, random.normal(size=n), unit, True)


@_maker
def _Lp(random: Generator, n: int, unit: float) -> Twin:
    p = float(random.choice([1.5, 3.0]))
    return _term(fn.Lp(unit**-p, p), lambda z: cp.sum(cp.power(cp.abs(z), p)), random.normal(size=n), unit)


@_maker
def _ElasticNet(random: Generator, n: int, unit: float) -> Twin:
    f = fn.ElasticNet(1 / unit, 0.5 / unit**2)
    return _term(f, lambda z: cp.norm1(z) + cp.sum_squares(z) / 4, random.normal(size=n), unit, True)


@_maker
def _Huber(random: Generator, n: int, unit: float) -> Twin:
    delta = random.uniform(0.2, 1)
    f = fn.Huber(unit**-2, delta * unit)
    return _term(f, lambda z: cp.sum(cp.huber(z, delta)) / 2, random.normal(size=n), unit)


@_maker
def _Hinge(random: Generator, n: int, unit: float) -> Twin:
    y = _signs(random, n)
    twin = _term(fn.Hinge(torch.tensor(y)), lambda z: cp.sum(cp.pos(1 - cp.multiply(y, z))), random.normal(size=n), 1)
    return twin._replace(kink=y)


@_maker
def _Logistic(random: Generator, n: int, unit: float) -> Twin:
    y = _signs(random, n)
    f = fn.Logistic(torch.tensor(y))
    return _term(f, lambda z: cp.sum(cp.logistic(-cp.multiply(y, z))), random.normal(size=n), 1)


@_maker
def _Quantile(random: Generator, n: int, unit: float) -> Twin:
    level = random.uniform(0.1, 0.9)
    f = fn.Quantile(level, weight=1 / unit)
    return _term(f, lambda z: cp.sum(cp.maximum(-level * z, (1 - level) * z)), random.normal(size=n), unit, True)


@_maker
def _Poisson(random: Generator, n: int, unit: float) -> Twin:
    counts = random.integers(1, 5, n).astype(float)
    f = fn.Poisson(torch.tensor(unit * counts), 1 / unit)
    return _term(f, lambda z: cp.sum(cp.kl_div(counts, z)), random.uniform(0.5, 2, n), unit)


@_maker
def _LogBarrier(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.LogBarrier(), lambda z: -cp.sum(cp.log(z)) - n * np.log(unit), random.uniform(0.5, 2, n), unit)


@_maker
def _Entropy(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.Entropy(), lambda z: -cp.sum(cp.entr(z)), random.uniform(0.5, 2, n), 1)


@_maker
def _LeastSquares(random: Generator, n: int, unit: float) -> Twin:
    A = random.normal(size=(random.integers(1, n + 3), n))
    b = random.normal(size=len(A))
    f = fn.LeastSquares(torch.tensor(A / unit), torch.tensor(b))
    return _term(f, lambda z: cp.sum_squares(A @ z - b) / 2, random.normal(size=n), unit)


@_maker
def _Quadratic(random: Generator, n: int, unit: float) -> Twin:
    P, q = _definite(random, n), random.normal(size=n)
    f = fn.Quadratic(torch.tensor(P / unit**2), torch.tensor(q / unit))
    return _term(f, lambda z: cp.sum_squares(np.linalg.cholesky(P).T @ z) / 2 + q @ z, random.normal(size=n), unit)


@_maker
def _Smooth(random: Generator, n: int, unit: float) -> Twin:
    if random.random() < 0.5:
        f = fn.Smooth(lambda z: (z / unit).exp().sum(1), convex=True)
        return _term(f, lambda z: cp.sum(cp.exp(z)), random.normal(size=n), unit)
    f = fn.Smooth(lambda z: -(z / unit).log().sum(1), convex=True)
    return _term(f, lambda z: -cp.sum(cp.log(z)), random.uniform(0.5, 2, n), unit)


@_maker
def _L2(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.L2(1 / unit), cp.norm2, random.normal(size=n), unit, True)


@_maker
def _LInf(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.LInf(1 / unit), cp.norm_inf, random.normal(size=n), unit, True)


@_maker
def _LogSumExp(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.LogSumExp(), cp.log_sum_exp, random.normal(size=n), 1)


@_maker
def _GroupL2(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.GroupL2(1 / unit), lambda z: cp.sum(cp.norm(z, 2, 1)), random.normal(size=(n, n)), unit, True)


@_maker
def _Group(random: Generator, n: int, unit: float) -> Twin:
    f = fn.Group(fn.ElasticNet(1 / unit, unit**-2))
    return _term(f, lambda z: cp.sum(cp.norm(z, 2, 1)) + cp.sum_squares(z) / 2, random.normal(size=(n, n)), unit, True)


@_maker
def _SortedL1(random: Generator, n: int, unit: float) -> Twin:
    weights = np.sort(random.uniform(0.1, 1, n))[::-1].copy()
    f = fn.SortedL1(torch.tensor(weights / unit))
    return _term(f, lambda z: cp.dotsort(cp.abs(z), weights), random.normal(size=n), unit, True)


@_maker
def _TV1D(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.TV1D(1 / unit), cp.tv, random.normal(size=n), unit, True)


@_maker
def _Nuclear(random: Generator, n: int, unit: float) -> Twin:
    return _term(fn.Nuclear(1 / unit), cp.normNuc, random.normal(size=(n, n)), unit, True)


@_maker
def _Spectral(random: Generator, n: int, unit: float) -> Twin:
    f = fn.Spectral(fn.ElasticNet(1 / unit, unit**-2))
    return _term(f, lambda z: cp.normNuc(z) + cp.sum_squares(z) / 2, random.normal(size=(n, n)), unit, True)


@_maker
def _Eigen(random: Generator, n: int, unit: float) -> Twin:
    def domain(z: cp.Expression) -> list[cp.Constraint]:
        return [*_symmetric(z), z >> -np.eye(n), z << np.eye(n)]

    inside = _definite(random, n)
    return _set(fn.Eigen(fn.Box(-unit, unit)), domain, inside / (2 * np.trace(inside)), np.eye(n), unit)


@_maker
def _NegLogDet(random: Generator, n: int, unit: float) -> Twin:
    return Twin(
        fn.NegLogDet(), lambda z: -cp.log_det(z) - n * np.log(unit), _symmetric, _definite(random, n), None, unit
    )


@_maker
def _PSD(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.PSD(), lambda z: [*_symmetric(z), z >> 0], _definite(random, n), np.zeros((n, n)), unit)


@_maker
def _Box(random: Generator, n: int, unit: float) -> Twin:
    lower, upper = -random.uniform(0.2, 2, n), random.uniform(0.2, 2, n)
    f = fn.Box(torch.tensor(unit * lower), torch.tensor(unit * upper))
    return _set(f, lambda z: [z >= lower, z <= upper], np.zeros(n), lower, unit)


@_maker
def _NonNegative(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.NonNegative(), lambda z: [z >= 0], random.uniform(0.2, 1, n), np.zeros(n), unit)


@_maker
def _L1Ball(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.L1Ball(unit), lambda z: [cp.norm1(z) <= 1], random.uniform(-0.5, 0.5, n) / n, np.eye(n)[0], unit)


@_maker
def _L2Ball(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.L2Ball(unit), lambda z: [cp.norm2(z) <= 1], random.uniform(-0.5, 0.5, n) / n, None, unit)


@_maker
def _Simplex(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.Simplex(unit), lambda z: [z >= 0, cp.sum(z) == 1], np.full(n, 1 / n), np.eye(n)[0], unit)


@_maker
def _CappedSimplex(random: Generator, n: int, unit: float) -> Twin:
    f, cap = fn.CappedSimplex(unit, 1.4 * unit / n), 1.4 / n
    return _set(f, lambda z: [z >= 0, z <= cap, cp.sum(z) == 1], np.full(n, 1 / n), None, unit)


@_maker
def _HalfSpace(random: Generator, n: int, unit: float) -> Twin:
    normal = random.normal(size=n)
    return _set(fn.HalfSpace(torch.tensor(normal), unit), lambda z: [normal @ z <= 1], np.zeros(n), None, unit)


@_maker
def _Affine(random: Generator, n: int, unit: float) -> Twin:
    A, inside = random.normal(size=(1, n)), random.normal(size=n)
    f = fn.Affine(torch.tensor(A), torch.tensor(unit * A @ inside))
    return _set(f, lambda z: [A @ z == A @ inside], inside, None, unit)


@_maker
def _SecondOrderCone(random: Generator, n: int, unit: float) -> Twin:
    inside = np.concatenate([[1.0], random.uniform(-0.5, 0.5, n - 1) / n])
    return _set(fn.SecondOrderCone(), lambda z: [cp.norm2(z[1:]) <= z[0]], inside, np.zeros(n), unit)


@_maker
def _ExponentialCone(random: Generator, n: int, unit: float) -> Twin:
    inside = np.array([random.uniform(-1, 0), 1, 2])
    return _set(fn.ExponentialCone(), lambda z: [cp.ExpCone(z[0], z[1], z[2])], inside, np.zeros(3), unit)


@_maker
def _PowerCone(random: Generator, n: int, unit: float) -> Twin:
    alpha, inside = random.uniform(0.2, 0.8), np.array([1, 1, random.uniform(-0.5, 0.5)])
    return _set(fn.PowerCone(alpha), lambda z: [cp.PowCone3D(z[0], z[1], z[2], alpha)], inside, np.zeros(3), unit)


@_maker
def _Monotone(random: Generator, n: int, unit: float) -> Twin:
    return _set(fn.Monotone(), lambda z: [cp.diff(z) >= 0], random.uniform(0.1, 1, n).cumsum() - 1, np.zeros(n), unit)


@_maker
def _Scaled(random: Generator, n: int, unit: float) -> Twin:
    weights = random.uniform(0.2, 2, n)
    f = fn.Scaled(fn.Quantile(0.5, weight=2 / unit), torch.tensor(weights))
    return _term(f, lambda z: weights @ cp.abs(z), random.normal(size=n), unit, True)


@_maker
def _Translated(random: Generator, n: int, unit: float) -> Twin:
    center = random.normal(size=n)
    f = fn.Translated(fn.L2(1 / unit), torch.tensor(unit * center))
    return _term(f, lambda z: cp.norm2(z - center), random.normal(size=n), unit)._replace(kink=center)


@_maker
def _Tilted(random: Generator, n: int, unit: float) -> Twin:
    c = random.normal(size=n)
    f = fn.Tilted(fn.LInf(1 / unit), torch.tensor(c / unit), 0.5 / unit**2)
    return _term(f, lambda z: cp.norm_inf(z) + c @ z + cp.sum_squares(z) / 4, random.normal(size=n), unit, True)


@_maker
def _Composed(random: Generator, n: int, unit: float) -> Twin:
    Q = np.linalg.qr(random.normal(size=(n, n)))[0]
    return _term(fn.Composed(fn.L1(1 / unit), torch.tensor(Q)), lambda z: cp.norm1(Q @ z), Q[0], unit, True)


@_maker
def _SeparableSum(random: Generator, n: int, unit: float) -> Twin:
    f = fn.SeparableSum([fn.NonNegative(), fn.L2(1 / unit)], [1, n - 1])
    return Twin(f, lambda z: cp.norm2(z[1:]), lambda z: [z[0] >= 0], random.uniform(0.2, 1, n), np.zeros(n), unit)


@_maker
def _Conjugate(random: Generator, n: int, unit: float) -> Twin:
    f = fn.Conjugate(fn.Box(-1 / unit, 2 / unit))
    return _term(f, lambda z: cp.sum(cp.maximum(-z, 2 * z)), random.normal(size=n), unit, True)


@_maker
def _MoreauEnvelope(random: Generator, n: int, unit: float) -> Twin:
    f = fn.MoreauEnvelope(fn.L2(1 / unit), 0.5 * unit**2)
    return _term(f, lambda z: cp.huber(cp.norm2(z), 0.5), random.normal(size=n), unit)


@_maker
def _SquaredDistance(random: Generator, n: int, unit: float) -> Twin:
    f = fn.SquaredDistance(fn.L2Ball(unit), unit**-2)
    return _term(f, lambda z: cp.square(cp.pos(cp.norm2(z) - 1)) / 2, random.normal(size=n), unit)


@_maker
def _Spline(random: Generator, n: int, unit: float) -> Twin:
    # A shrinkage that is flat up to 1, and then has the slope ½, is the prox of |z| + z²/2.
    f = fn.Spline(torch.tensor([0.0, 0.5], dtype=torch.float64), convex=True)
    return _term(f, lambda z: cp.norm1(z) + cp.sum_squares(z) / 2, random.normal(size=n), 1, True)
