"""The catalogue: every function, with learnable data, and what it is checked against. List a new one to test it."""
# ruff: noqa: E501

import math
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch

from torch_admm import functions as fn

BATCH = 2


def learned(value):
    return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone())


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


@dataclass
class Entry:
    """`formula` is the function as the literature gives it, and `model` as (objective, constraints) in CVXPY."""

    name: str
    make: Callable[[], fn.Function]
    shape: tuple[int, ...] = (5,)
    complex: bool | None = True  # False: it must refuse complex input. None: its data decide.
    formula: Callable | None = None
    model: Callable | None = None
    twice: bool = True
    steps: tuple[float, ...] = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3)

    def draw(self, dtype=torch.float64):
        return 2 * torch.randn(BATCH, *self.shape, dtype=dtype)


def within(condition):
    return torch.where(condition, 0.0, math.inf).double()


def mcp(x, weight, concavity):
    r = x.abs()
    return torch.where(r <= concavity * weight, weight * r - r**2 / (2 * concavity), concavity * weight**2 / 2)


def scad(x, weight, a):
    r = x.abs()
    middle = (2 * a * weight * r - r**2 - weight**2) / (2 * (a - 1))
    return torch.where(r <= weight, weight * r, torch.where(r <= a * weight, middle, weight**2 * (a + 1) / 2))


def huber(x, delta):
    return torch.nn.functional.huber_loss(x, torch.zeros_like(x), reduction="none", delta=delta)


def scalar(name, make, formula, complex=True):
    return Entry(name, make, formula=formula, complex=complex)


def spectral(name, make, shape, **options):
    return Entry(name, make, shape, twice=False, **options)


W, A, B, C = 0.7, noise(3, 5), noise(3), noise(5)
P, ROTATION = noise(5, 5) @ noise(5, 5).T, torch.linalg.qr(noise(5, 5)).Q
SLOPES, EDGES, GROUPS = [0.1, 0.0, 1.7, 0.4, 2.1, 0.8], noise(4).abs(), [0, 1, 0, 2, 1]
ORDERED = [1.5, 1.0, 0.6, 0.3, 0.1]


def w():
    return learned(W)


# fmt: off
CATALOGUE = [
    scalar("Zero", fn.Zero, lambda x: 0 * x),
    scalar("SquaredL2", lambda: fn.SquaredL2(w(), learned(0.4)), lambda x: W / 2 * (x - 0.4) ** 2),
    scalar("Linear", lambda: fn.Linear(w()), lambda x: W * x),
    scalar("L1", lambda: fn.L1(w()), lambda x: W * x.abs()),
    scalar("L0", lambda: fn.L0(w()), lambda x: W * (x != 0).double()),
    scalar("LHalf", lambda: fn.LHalf(w()), lambda x: W * x.abs().sqrt()),
    scalar("LTwoThirds", lambda: fn.LTwoThirds(w()), lambda x: W * x.abs() ** (2 / 3)),
    *(scalar(f"Lp-{p}", lambda p=p: fn.Lp(w(), p), lambda x, p=p: W * x.abs() ** p) for p in (0.1, 0.95, 1, 1.4, 2, 5)),
    scalar("ElasticNet", lambda: fn.ElasticNet(w(), learned(0.3)), lambda x: W * x.abs() + 0.15 * x**2),
    scalar("MCP", lambda: fn.MCP(w(), learned(2.5)), lambda x: mcp(x, W, 2.5)),
    scalar("SCAD", lambda: fn.SCAD(w(), learned(3.7)), lambda x: scad(x, W, 3.7)),
    scalar("LogSum", lambda: fn.LogSum(w(), learned(0.5)), lambda x: W * (1 + x.abs() / 0.5).log()),
    scalar("CappedL1", lambda: fn.CappedL1(w(), learned(1.5)), lambda x: W * x.abs().clamp(max=1.5)),
    scalar("Exponential", lambda: fn.Exponential(w(), learned(2.0)), lambda x: W * (1 - (-2 * x.abs()).exp())),
    scalar("Huber", lambda: fn.Huber(w(), learned(1.2)), lambda x: W * huber(x, 1.2)),
    scalar("Hinge", lambda: fn.Hinge(-1.0, w()), lambda x: W * (1 + x).clamp(min=0), False),
    scalar("Quantile", lambda: fn.Quantile(learned(0.8), learned(0.3), w()),
           lambda x: W * torch.maximum(0.8 * (0.3 - x), -0.2 * (0.3 - x)), False),
    scalar("Logistic", lambda: fn.Logistic(-1.0, w()), lambda x: W * torch.logaddexp(0 * x, x), False),
    scalar("Poisson", lambda: fn.Poisson(learned(2.0), w()),
           lambda x: torch.where(x > 0, W * (x - 2 + 2 * (2 / x).log()), math.inf), False),
    scalar("Poisson-zero", lambda: fn.Poisson(0.0, w()), lambda x: W * x + within(x >= 0), False),
    scalar("LogBarrier", lambda: fn.LogBarrier(w()), lambda x: torch.where(x > 0, -W * x.log(), math.inf), False),
    scalar("Entropy", lambda: fn.Entropy(w()), lambda x: torch.where(x >= 0, W * x.xlogy(x), math.inf), False),
    scalar("Amplitude", lambda: fn.Amplitude(learned(1.3), w()), lambda x: W / 2 * (x.abs() - 1.3) ** 2),
    scalar("Box", lambda: fn.Box(learned(-0.5), learned(1.0)), lambda x: within((x >= -0.5) & (x <= 1)), False),
    scalar("Box-open", lambda: fn.Box(None, 0.5), lambda x: within(x <= 0.5), False),
    scalar("NonNegative", fn.NonNegative, lambda x: within(x >= 0), False),
    scalar("Binary", fn.Binary, lambda x: within((x == 0) | (x == 1))),
    scalar("FiniteSet", lambda: fn.FiniteSet(learned([2, -1, 0])), lambda x: within((x == 2) | (x == -1) | (x == 0))),
    # The firm threshold is the prox of MCP, at step 1 and so at every step.
    scalar("Spline-firm", lambda: fn.Spline(torch.tensor([0.0, 2, 1]), learned(0.8), w()), lambda x: W * mcp(x, 0.8, 2)),
    Entry("Spline", lambda: fn.Spline(learned([s + 0.05 for s in SLOPES]), learned(0.6), w())),
    Entry("Spline-convex", lambda: fn.Spline(learned(noise(3, 1, 4).sigmoid()), 0.6, w(), convex=True), (3, 2)),
    scalar("Scaled", lambda: w() * fn.MCP(0.9, 2.0), lambda x: W * mcp(x, 0.9, 2.0)),
    scalar("Translated", lambda: fn.Translated(fn.L1(w()), learned(1.0)), lambda x: W * (x - 1).abs()),
    scalar("Tilted", lambda: fn.Tilted(fn.L0(w()), learned(0.4), learned(0.2)),
           lambda x: W * (x != 0).double() + 0.4 * x + 0.1 * x**2),
    scalar("MoreauEnvelope", lambda: fn.MoreauEnvelope(fn.L1(w()), learned(2.0)), lambda x: huber(x, 2 * W) / 2),
    scalar("MoreauEnvelope-L0", lambda: fn.MoreauEnvelope(fn.L0(w()), learned(2.0)), lambda x: (x**2 / 4).clamp(max=W)),
    scalar("SquaredDistance", lambda: fn.SquaredDistance(fn.Binary(), w()),
           lambda x: W / 2 * torch.minimum(x**2, (x - 1) ** 2)),

    Entry("LeastSquares", lambda: fn.LeastSquares(learned(A), learned(B)), complex=None, twice=False,
          model=lambda cp, x: (cp.sum_squares(A.numpy() @ x - B.numpy()) / 2, [])),
    Entry("LeastSquares-tall", lambda: fn.LeastSquares(learned(noise(BATCH, 7, 5)), learned(noise(BATCH, 7))),
          complex=None, twice=False),
    Entry("Quadratic", lambda: fn.Quadratic(learned(P), learned(C), convex=True), complex=None, twice=False,
          model=lambda cp, x: (cp.quad_form(x, P.numpy()) / 2 + C.numpy() @ x, [])),
    Entry("Quadratic-indefinite", lambda: fn.Quadratic(learned(P - torch.eye(5)), learned(C)), complex=None,
          twice=False, steps=(1e-3, 0.1, 0.9)),
    Entry("Smooth", lambda: fn.Smooth(lambda x: (1 + x.abs() ** 2).sqrt().sum(1) + x.real.logsumexp(1), convex=True),
          twice=False, steps=(1e-3, 0.5, 1.0),
          model=lambda cp, x: (cp.sum(cp.norm(cp.vstack([x, 0 * x + 1]), axis=0)) + cp.log_sum_exp(x), [])),
    Entry("LogSumExp", lambda: fn.LogSumExp(w()), complex=False, model=lambda cp, x: (W * cp.log_sum_exp(x), [])),
    Entry("LogSumExp-dim", lambda: fn.LogSumExp(learned(B.abs()), dim=-2), (4, 3), complex=False,
          model=lambda cp, x: (B.abs().numpy() @ cp.log_sum_exp(x, axis=0), [])),
    Entry("L2", lambda: fn.L2(w()), (2, 3), model=lambda cp, x: (W * cp.norm(x, "fro"), [])),
    Entry("LInf", lambda: fn.LInf(w()), model=lambda cp, x: (W * cp.norm_inf(x), [])),
    Entry("LInf-dim", lambda: fn.LInf(learned(B.abs()), dim=-2), (4, 3),
          model=lambda cp, x: (B.abs().numpy() @ cp.max(cp.abs(x), axis=0), [])),
    Entry("GroupL2", lambda: fn.GroupL2(learned(B.abs()), dim=-2), (2, 3),
          model=lambda cp, x: (B.abs().numpy() @ cp.norm(x, axis=0), [])),
    Entry("GroupL2-axes", lambda: fn.GroupL2(w(), dim=(-1, -3)), (2, 3, 2)),
    Entry("Group", lambda: fn.Group(fn.Huber(w(), learned(1.2))), (3, 2),
          model=lambda cp, x: (W / 2 * cp.sum(cp.huber(cp.norm(x, axis=1), 1.2)), [])),
    Entry("Group-index", lambda: fn.Group(fn.L1(learned(B.abs())), index=torch.tensor(GROUPS)),
          model=lambda cp, x: (sum(abs(float(B[k])) * cp.norm(x[i]) for k, i in enumerate([[0, 2], [1, 4], [3]])), [])),
    Entry("Group-SCAD", lambda: fn.Group(fn.SCAD(w(), learned(3.7))), (3, 2)),
    Entry("Group-shell", lambda: fn.Group(fn.Box(learned(1.0), learned(2.0))), (3, 2)),
    Entry("SortedL1", lambda: fn.SortedL1(learned(ORDERED)),
          model=lambda cp, x: (cp.dotsort(cp.abs(x), ORDERED), [])),
    Entry("TV1D", lambda: fn.TV1D(learned(EDGES)), complex=False,
          model=lambda cp, x: (EDGES.numpy() @ cp.abs(cp.diff(x)), [])),
    Entry("TV1D-dim", lambda: fn.TV1D(w(), dim=-2), (9, 2), complex=False,
          model=lambda cp, x: (W * cp.sum(cp.abs(cp.diff(x, axis=0))), [])),

    spectral("Nuclear", lambda: fn.Nuclear(w()), (3, 4), model=lambda cp, x: (W * cp.normNuc(x), [])),
    spectral("Nuclear-tall", lambda: fn.Nuclear(learned(4.0)), (9, 3), model=lambda cp, x: (4 * cp.normNuc(x), [])),
    spectral("Nuclear-weighted", lambda: fn.Nuclear(learned([0.2, 0.5, 1.0])), (3, 3)),
    spectral("Spectral", lambda: fn.Spectral(fn.MCP(learned(2.0), learned(3.0))), (2, 4, 3)),
    spectral("Spectral-wide", lambda: fn.Spectral(fn.Huber(w(), learned(5.0))), (2, 7)),
    spectral("Spectral-ball", lambda: fn.Spectral(fn.Box(None, learned(2.0))), (3, 3),
             model=lambda cp, x: (0, [cp.sigma_max(x) <= 2])),
    spectral("Eigen", lambda: fn.Eigen(fn.L1(w())), (3, 3), model=lambda cp, x: (W * cp.normNuc(x), [x == x.T])),
    spectral("NegLogDet", lambda: fn.NegLogDet(w()), (3, 3), model=lambda cp, x: (-W * cp.log_det(x), [x == x.T])),
    spectral("PSD", fn.PSD, (3, 3), model=lambda cp, x: (0, [x == x.T, x >> 0])),
    spectral("Rank", lambda: fn.Rank(2), (4, 3)),
    spectral("Rank-tall", lambda: fn.Rank(1), (10, 3)),
    spectral("Orthogonal", fn.Orthogonal, (4, 3)),

    Entry("L1Ball", lambda: fn.L1Ball(learned(3.0)), model=lambda cp, x: (0, [cp.norm1(x) <= 3])),
    Entry("L2Ball", lambda: fn.L2Ball(learned(2.0), dim=-1), (4, 2), model=lambda cp, x: (0, [cp.norm(x, axis=1) <= 2])),
    Entry("Sphere", lambda: fn.Sphere(learned(2.0))),
    Entry("Simplex", lambda: fn.Simplex(learned(2.0)), (2, 3), False, model=lambda cp, x: (0, [x >= 0, cp.sum(x) == 2])),
    Entry("CappedSimplex", lambda: fn.CappedSimplex(learned(2.0), learned(C.abs() + 0.5)), complex=False,
          model=lambda cp, x: (0, [x >= 0, x <= C.abs().numpy() + 0.5, cp.sum(x) == 2])),
    Entry("HalfSpace", lambda: fn.HalfSpace(learned(C), learned(-1.0)), model=lambda cp, x: (0, [C.numpy() @ x <= -1])),
    Entry("Affine", lambda: fn.Affine(learned(A), learned(B)), complex=None, twice=False,
          model=lambda cp, x: (0, [A.numpy() @ x == B.numpy()])),
    Entry("SecondOrderCone", lambda: fn.SecondOrderCone(dim=-1), (6, 3), False,
          model=lambda cp, x: (0, [cp.norm(x[:, 1:], axis=1) <= x[:, 0]])),
    Entry("ExponentialCone", lambda: fn.ExponentialCone(dim=-1), (6, 3), False, twice=False,
          model=lambda cp, x: (0, [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])])),
    Entry("PowerCone", lambda: fn.PowerCone(learned(C.sigmoid()), dim=-2), (3, 5), False, twice=False,
          model=lambda cp, x: (0, [cp.PowCone3D(x[0], x[1], x[2], C.sigmoid().numpy())])),
    Entry("Sparse", lambda: fn.Sparse(2), (2, 3)),
    Entry("Monotone", fn.Monotone, (9,), False, model=lambda cp, x: (0, [cp.diff(x) >= 0])),
    Entry("Monotone-down", lambda: fn.Monotone(decreasing=True), (9,), False, model=lambda cp, x: (0, [cp.diff(x) <= 0])),

    Entry("Scaled-groups", lambda: fn.Scaled(fn.GroupL2(), learned(B.abs()[:, None])), (3, 2),
          model=lambda cp, x: (B.abs().numpy() @ cp.norm(x, axis=1), [])),
    Entry("Scaled-samples", lambda: fn.Scaled(fn.LeastSquares(A, B), learned([[0.5], [2.0]])), complex=None, twice=False),
    Entry("Composed", lambda: fn.Composed(fn.L1(w()), 2 * ROTATION[:3]), complex=None,
          model=lambda cp, x: (W * cp.norm1(2 * ROTATION[:3].numpy() @ x), [])),
    Entry("SeparableSum", lambda: fn.SeparableSum([fn.L2(w()), fn.NonNegative()], [3, 2]), complex=False,
          model=lambda cp, x: (W * cp.norm(x[:3]), [x[3:] >= 0])),
    Entry("Conjugate", lambda: fn.Conjugate(fn.Simplex(learned(2.0))), complex=False, steps=(1e-3, 1.0, 1e3),
          model=lambda cp, x: (2 * cp.max(x), [])),
    Entry("Conjugate-Huber", lambda: fn.Conjugate(fn.Huber(1.0, learned(1.2))), steps=(1e-3, 1.0, 1e3),
          model=lambda cp, x: (cp.sum_squares(x) / 2, [cp.abs(x) <= 1.2])),
    Entry("SquaredDistance-ball", lambda: fn.SquaredDistance(fn.L2Ball(learned(1.0)), w()),
          model=lambda cp, x: (W / 2 * cp.square(cp.pos(cp.norm(x) - 1)), [])),
    Entry("Denoiser", lambda: fn.Denoiser(lambda v, sigma: v / (1 + sigma[:, None]), w())),
]
# fmt: on


def pytest_generate_tests(metafunc):
    tables = {
        "entry": CATALOGUE,
        "scalar_entry": [entry for entry in CATALOGUE if entry.formula],
        "convex_entry": [entry for entry in CATALOGUE if entry.model],
    }
    for name, entries in tables.items():
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, entries, ids=lambda entry: entry.name)


@pytest.fixture
def catalogue():
    return CATALOGUE
