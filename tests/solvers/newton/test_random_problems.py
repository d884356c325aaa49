"""Seeded random convex problems in bad units. Clarabel solves each in good ones, and no status may be false."""

import warnings

import numpy as np
import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm.solvers.direct import compiled
from torch_admm.solvers.direct.factoring import Factoring

cp = pytest.importorskip("cvxpy")

# Each term as we state it and as CVXPY does.
TERMS = [
    (fn.L1(), cp.norm1),
    (fn.L2(), cp.norm2),
    (fn.LInf(), cp.norm_inf),
    (fn.SquaredL2(), lambda z: cp.sum_squares(z) / 2),
    (fn.Huber(), lambda z: cp.sum(cp.huber(z)) / 2),
    (fn.Hinge(), lambda z: cp.sum(cp.pos(1 - z))),
    (fn.Logistic(), lambda z: cp.sum(cp.logistic(-z))),
    (fn.LogSumExp(), cp.log_sum_exp),
]
KINDS = ["plain", "degenerate", "infeasible", "unbounded", "nearly linear"]


class Twins:
    """One problem, stated in CVXPY for u and by us for x = units·u, with each constraint and the cost rescaled."""

    def __init__(self, seed, kind):
        self.random = random = np.random.default_rng(seed)
        self.n = n = int(random.integers(2, 12))
        self.units, self.u, self.x = 10 ** random.uniform(-2, 2, n) * self.scale(), cp.Variable(n), ta.Variable(n)
        self.inside, self.ray = random.normal(size=n), random.normal(size=n) if kind == "unbounded" else None
        self.ours, self.theirs = [], []
        slope = random.normal(size=n) if self.ray is None else -self.ray
        ours, theirs = (torch.tensor(slope / self.units) * self.x).sum(-1), slope @ self.u
        for i in random.integers(len(TERMS), size=random.integers(3)):
            A, weight = self.matrix(), 1e-5 if kind == "nearly linear" else random.uniform(0.1, 1)
            b = random.normal(size=len(A))
            ours = ours + weight * TERMS[i][0](self.image(A, b))
            theirs = theirs + weight * TERMS[i][1](A @ self.u - b)
        for _ in range(random.integers(1, 4)):
            self.constrain(random.choice(["≤", "≤", "=", "ball", "diamond"]), self.matrix(), kind == "degenerate")
        if self.ray is None:
            self.constrain("box", np.eye(n), False)
        if kind == "infeasible":
            self.contradict()
        self.problem = ta.Problem(self.scale() * ours, self.ours)
        self.reference = cp.Problem(cp.Minimize(theirs), self.theirs)

    def scale(self):
        return float(10 ** self.random.uniform(-3, 3))

    def matrix(self):
        A = self.random.normal(size=(self.random.integers(1, self.n), self.n))
        return A if self.ray is None else A - np.outer(A @ self.ray, self.ray) / (self.ray @ self.ray)

    def image(self, A, b, scale=1.0):
        return torch.tensor(scale * A / self.units) @ self.x - torch.tensor(scale * b)

    def constrain(self, kind, A, degenerate):
        """A constraint that holds at `inside`. A degenerate one repeats its rows, and has no slack."""
        A = np.concatenate([A, A]) if degenerate else A
        b, scale, room = (
            A @ self.inside,
            self.scale(),
            0.0 if degenerate and kind == "≤" else self.random.uniform(0.1, 1),
        )
        ours, theirs = self.image(A, b, scale), A @ self.u - b
        pair = {
            "≤": lambda: ([ours <= scale * room], [theirs <= room]),
            "=": lambda: ([ours == 0], [theirs == 0]),
            "ball": lambda: ([fn.L2()(ours) <= scale * room], [cp.norm2(theirs) <= room]),
            "diamond": lambda: ([fn.L1()(ours) <= scale * room], [cp.norm1(theirs) <= room]),
            "box": lambda: ([ours <= 3 * scale, ours >= -3 * scale], [cp.abs(theirs) <= 3]),
        }[kind]()
        self.ours += pair[0]
        self.theirs += pair[1]

    def contradict(self):
        """A ball, and a half-space that misses it by between a thousandth of its radius and all of it."""
        normal, scale = self.random.normal(size=(1, self.n)), self.scale()
        offset = normal @ self.inside + np.linalg.norm(normal) * (1 + 10 ** self.random.uniform(-3, 0))
        self.ours += [fn.L2()(self.image(np.eye(self.n), self.inside)) <= 1, self.image(normal, offset, scale) >= 0]
        self.theirs += [cp.norm2(self.u - self.inside) <= 1, normal @ self.u >= offset]


@pytest.mark.parametrize("method", ["compiled", "torch", "Newton"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_status_and_the_optimal_value_are_right(seed, kind, method, monkeypatch):
    if method == "torch":
        monkeypatch.setattr(compiled, "kernel", lambda: None)
    if method == "Newton":
        monkeypatch.setattr(Factoring, "interior", lambda *arguments, **options: None)
    twins = Twins(100 * seed + KINDS.index(kind), kind)
    solution = ta.solve(twins.problem, on_failure="ignore", max_iter=500)
    expected = {"infeasible": ta.Status.INFEASIBLE, "unbounded": ta.Status.UNBOUNDED}.get(kind, ta.Status.CONVERGED)
    assert ta.Status(solution.status.item()) == expected
    if expected == ta.Status.CONVERGED:
        with warnings.catch_warnings(action="ignore"):
            best = twins.reference.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        twins.u.value = solution.x[0].numpy() / twins.units
        assert max(np.max(constraint.violation()) for constraint in twins.theirs) < 1e-6
        assert twins.reference.objective.value == pytest.approx(best, abs=1e-6, rel=1e-6)
