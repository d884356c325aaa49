"""Iterations on nonconvex problems: `"auto"` against `"certified"`, and `"lbfgs"` against plain DRS."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.harness import Table
from torch_admm import functions as fn

BATCH = 8
MAX_ITER = 10_000
TWO_BLOCKS = (ta.ADMM, ta.ProximalADMM, ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM)
ALL = (ta.DouglasRachford, *TWO_BLOCKS)


class Draw:
    """Seeded float64 data, the same on every device."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator, self.device = torch.Generator().manual_seed(seed), device

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64).to(self.device)

    def mask(self, share: float, *shape: int) -> Tensor:
        return (torch.rand(shape, generator=self.generator) < share).to(self.device, torch.float64)

    def sparse(self, n: int, count: int) -> Tensor:
        signal = self.normal(BATCH, n)
        return (signal + signal.sign()) * (self.normal(BATCH, n).argsort(1) < count)

    def measured(self, m: int, n: int, count: int) -> fn.Function:
        A = self.normal(m, n) / math.sqrt(m)
        return fn.LeastSquares(A, self.sparse(n, count) @ A.T + 0.02 * self.normal(BATCH, m))

    def low_rank(self, n: int, rank: int) -> Tensor:
        return self.normal(BATCH, n, rank) @ self.normal(BATCH, rank, n)


def _completion(draw: Draw) -> ta.Constrained:
    mask = draw.mask(0.5, BATCH, 16, 16)
    return ta.Composite(
        fn.SquaredL2(mask, mask * (draw.low_rank(16, 2) + 0.02 * draw.normal(BATCH, 16, 16))), fn.Rank(2)
    )


def _sphere(draw: Draw) -> ta.Constrained:
    return ta.Composite(fn.LeastSquares(draw.normal(60, 40), draw.normal(BATCH, 60)), fn.Sphere(3.0))


def _binary(draw: Draw) -> ta.Constrained:
    A = draw.normal(60, 40)
    return ta.Composite(fn.LeastSquares(A, draw.mask(0.5, BATCH, 40) @ A.T + draw.normal(BATCH, 60)), fn.Binary())


def _analysis(draw: Draw) -> ta.Constrained:
    """A wide, and so surjective, operator under the penalty."""
    return ta.Composite(fn.SquaredL2(center=draw.normal(BATCH, 60)), fn.MCP(0.5, 2.0), draw.normal(20, 60) / 8)


def _decomposition(draw: Draw) -> ta.Constrained:
    M = draw.low_rank(16, 2) + 4 * draw.mask(0.05, BATCH, 16, 16) * draw.normal(BATCH, 16, 16)
    terms = (fn.Spectral(fn.LHalf(1.0)), fn.L1(0.1), fn.SquaredL2(3.0))
    return ta.Constrained([ta.Block(term) for term in terms], M)


def _coupled(draw: Draw) -> ta.Constrained:
    """Problem (4.3) of Xue et al., with a planted signal."""
    A1, A2, B1, B2 = (draw.normal(50, 20) / 7 for _ in range(4))
    blocks = [ta.Block(fn.LHalf(0.05), A1), ta.Block(fn.SquaredL2(), A2), ta.Block(fn.Zero())]
    coupling = fn.Smooth(
        lambda u, v, w: (u @ B1.T + v @ B2.T + w).square().sum(1) / 2,
        lipschitz=1 + float(torch.linalg.matrix_norm(torch.cat([B1, B2], 1), 2)) ** 2,
        bounded_below=True,
        semialgebraic=True,
    )
    return ta.Constrained(blocks, draw.sparse(20, 4) @ A1.T, coupling)


def _outliers(draw: Draw) -> ta.Constrained:
    A = draw.normal(60, 30) / 8
    b = draw.sparse(30, 5) @ A.T + draw.sparse(60, 4) + 0.02 * draw.normal(BATCH, 60)
    return ta.Constrained([ta.Block(fn.LogSum(0.05, 0.5), A), ta.Block(fn.MCP(0.2, 3.0)), ta.Block(fn.SquaredL2())], b)


class Case(NamedTuple):
    name: str
    build: Callable[[Draw], ta.Constrained]
    solvers: tuple[type[ta.Solver], ...]


CASES = (
    Case("8-sparse recovery, 50 × 150", lambda d: ta.Composite(d.measured(50, 150, 8), fn.Sparse(8)), ALL),
    Case("ℓ0 regression", lambda d: ta.Composite(d.measured(50, 150, 8), fn.L0(0.02)), ALL),
    Case("ℓ½ regression", lambda d: ta.Composite(d.measured(50, 150, 8), fn.LHalf(0.05)), ALL),
    Case("MCP regression", lambda d: ta.Composite(d.measured(50, 150, 8), fn.MCP(0.1, 3.0)), ALL),
    Case("SCAD regression", lambda d: ta.Composite(d.measured(50, 150, 8), fn.SCAD(0.1, 3.7)), ALL),
    Case("rank-2 completion, 16 × 16", _completion, ALL),
    Case("least squares on a sphere", _sphere, ALL),
    Case("binary least squares", _binary, ALL),
    Case("MCP of a wide operator", _analysis, TWO_BLOCKS),
    Case("low rank + sparse + noise", _decomposition, (ta.SequentialADMM, ta.InertialADMM)),
    Case("sparse signal and outliers", _outliers, (ta.SequentialADMM, ta.InertialADMM)),
    Case("ℓ½ with a coupling", _coupled, (ta.SequentialADMM,)),
)


def _solve(solver: type[ta.Solver], problem: ta.Constrained, value: str, **options: Any) -> ta.Solution:
    options["step" if solver is ta.DouglasRachford else "penalty"] = value
    if solver in (ta.DouglasRachford, ta.ADMM):
        # A polish would do work that the iterations do not count.
        options["polish"] = False
    if problem.coupling is not None:
        options["linearize"] = True
    with torch.no_grad():
        return solver(max_iter=MAX_ITER, on_failure="ignore", **options)(problem)


def _geometric_mean(values: Tensor | list[float]) -> float:
    return float(torch.as_tensor(values).double().log().mean().exp())


def _count(solution: ta.Solution) -> str:
    """The iterations, marked as a lower bound if some sample did not converge."""
    return f"{'' if solution.converged.all() else '≥ '}{_geometric_mean(solution.iterations):,.0f}"


def _ratios(first: ta.Solution, second: ta.Solution) -> tuple[float, float]:
    return _geometric_mean(first.iterations / second.iterations), float(
        first.objective.mean() / second.objective.mean()
    )


def run(device: torch.device) -> Iterator[Table]:
    problems = [case.build(Draw(seed, device)) for seed, case in enumerate(CASES)]
    header = ["problem", "solver", '"auto"', '"certified"', "iterations, ratio", "objective, ratio", "ends certified"]
    table = Table('"auto" against "certified"', header)
    found: dict[type[ta.Solver], list[tuple[float, float]]] = {solver: [] for solver in ALL}
    for case, problem in zip(CASES, problems, strict=True):
        for solver in case.solvers:
            auto, certified = (_solve(solver, problem, value) for value in ("auto", "certified"))
            found[solver].append(_ratios(auto, certified))
            covered = f"{int((auto.guarantee.mask & auto.converged).sum())} of {BATCH}"
            table.rows.append(
                [case.name, solver.__name__, _count(auto), _count(certified), *found[solver][-1], covered]
            )
    yield table
    summary = Table("Geometric means of those ratios", ["solver", "problems", "iterations", "objective"])
    groups = {solver.__name__: rows for solver, rows in found.items()} | {
        "all": [r for rs in found.values() for r in rs]
    }
    for name, rows in groups.items():
        summary.rows.append([name, len(rows), *(_geometric_mean(list(column)) for column in zip(*rows, strict=True))])
    yield summary
    header = ["problem", '"lbfgs"', "plain", "iterations, ratio", "objective, ratio"]
    table, rows = Table('"lbfgs" against the plain iteration, both at the certified step', header), []
    for case, problem in zip(CASES, problems, strict=True):
        if case.solvers[0] is ta.DouglasRachford:
            fast, plain = (_solve(ta.DouglasRachford, problem, "certified", acceleration=a) for a in ("lbfgs", None))
            rows.append(_ratios(fast, plain))
            table.rows.append([case.name, _count(fast), _count(plain), *rows[-1]])
    table.rows.append(
        ["geometric mean", "", "", *(_geometric_mean(list(column)) for column in zip(*rows, strict=True))]
    )
    yield table
