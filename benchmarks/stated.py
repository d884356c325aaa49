"""Problems stated with `ta.Problem`: their time beside a ready layer's, and nonconvex ones beside their relaxations."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks import nonconvex_set as nonconvex
from benchmarks.harness import Table, data_folder, timed
from benchmarks.problem_set import Draw
from torch_admm import functions as fn
from torch_admm import operators as op


class Stated(ta.Layer):
    """A layer whose problem is stated anew at every call."""

    def __init__(self, state: Callable[..., ta.Problem], *event_ndim: int) -> None:
        super().__init__()
        self.state, self.event_ndim = state, event_ndim

    def problem(self, *inputs: Tensor) -> ta.Problem:
        return self.state(*inputs)


def lasso(A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.SquaredL2()(A @ x - b) + fn.L1(0.1)(x))


def qp(P: Tensor, q: Tensor, A: Tensor) -> ta.Problem:
    x = ta.Variable(q.shape[-1])
    return ta.Problem(fn.Quadratic(P, q, convex=True)(x), [A @ x >= -1, A @ x <= 1])


def denoising(y: Tensor) -> ta.Problem:
    x = ta.Variable(*y.shape[1:])
    return ta.Problem(fn.SquaredL2()(x - y) + fn.GroupL2(0.1, dim=-3)(op.Gradient(x.shape)(x)))


def robust_pca(M: Tensor) -> ta.Problem:
    L, S = ta.Variable(*M.shape[1:]), ta.Variable(*M.shape[1:])
    return ta.Problem(fn.Nuclear()(L) + fn.L1(max(L.shape) ** -0.5)(S), [L + S == M])


def pairs(device: torch.device, batch: int) -> Iterator[tuple[str, Any, Any, tuple[Tensor, ...]]]:
    """Each problem's name, its ready layer, the stated one, and their inputs."""
    draw = Draw(batch, 0)

    def normal(*shape: int) -> Tensor:
        return draw.normal(*shape).to(device, torch.float32)

    A = normal(64, 256)[0] / 8
    yield "lasso, 64 × 256", ta.layers.Lasso(A, 0.1), Stated(functools.partial(lasso, A), 1), (normal(64),)
    root, layer = normal(50, 100) / 10, ta.layers.QP()
    data = (root @ root.mT, 5 * normal(50), normal(50, 50) / 7)
    yield "QP, 50 × 50", lambda P, q, A: layer(P, q, A, -1, 1), Stated(qp, 2, 1, 2), data
    picture = normal(8, 8).repeat_interleave(8, 1).repeat_interleave(8, 2) / 4 + 0.1 * normal(64, 64)
    yield "TV denoising, 64 × 64", ta.layers.TVDenoise(0.1), Stated(denoising, 2), (picture,)
    M = normal(40, 2) @ normal(2, 30) + 5 * normal(40, 30) * (normal(40, 30) > 1.6)
    yield "robust PCA, 40 × 30", ta.layers.RobustPCA(), Stated(robust_pca, 2), (M,)


def forward_and_backward(layer: Any, inputs: tuple[Tensor, ...]) -> Tensor:
    inputs = tuple(t.detach().requires_grad_() for t in inputs)
    x = layer(*inputs)
    x = x[0] if isinstance(x, tuple) else x
    x.square().sum().backward()
    return x.detach()


def beside_layers(device: torch.device) -> Table:
    header = ["problem", "batch", "layer, ms", "stated, ms", "ratio", "largest difference in x"]
    table = Table("Forward and backward in float32: a stated problem and its ready layer", header)
    for batch in (1, 32):
        for name, *layers, inputs in pairs(device, batch):
            jobs = [functools.partial(forward_and_backward, layer, inputs) for layer in layers]
            ready, stated = (job() for job in jobs)
            # They take turns, so that a busy moment hits both.
            rounds: list[list[float]] = []
            while len(rounds) < 2 or sum(map(sum, rounds)) < 2:
                rounds.append([timed(job)[0] for job in jobs])
            own, other = (1e3 * min(column) for column in zip(*rounds, strict=True))
            table.rows.append([name, batch, own, other, other / own, float((ready - stated).abs().max())])
    return table


def beside_relaxations(device: torch.device) -> Table:
    header = ["problem", "measure", "convex relaxation", "nonconvex", "samples won", "guarantee", "seconds"]
    table = Table("Nonconvex problems and their convex relaxations, in float64; lower is better", header)

    def add(
        name: str, measure: str, problem: ta.Problem, score: Callable[[ta.Solution], Tensor], rival: Tensor
    ) -> None:
        seconds, solution = timed(lambda: ta.solve(problem))
        own = score(solution)
        won = f"{int((own < 0.9999 * rival).sum())} won, {int((own > 1.0001 * rival).sum())} lost of {len(own)}"
        promise = solution.guarantee.theorem if solution.guarantee.holds else "none"
        table.rows.append([name, measure, float(rival.mean()), float(own.mean()), won, promise, seconds])

    def best(errors: list[Tensor]) -> Tensor:
        return min(errors, key=lambda error: float(error.mean()))

    A, b, x = (t.to(device) for t in nonconvex.regression_data(32))
    lassos = [ta.solve(nonconvex.bounded_regression(A, b, fn.L1(0.015 * 1.5**k))) for k in range(6)]
    rival = best([nonconvex.relative_error(one.x, x) for one in lassos])
    problem = nonconvex.bounded_regression(A, b, fn.MCP(0.15))
    add("MCP regression with bounds", "relative error", problem, lambda s: nonconvex.relative_error(s.x, x), rival)

    M, mask, L = (t.to(device) for t in nonconvex.decomposition_data(4))
    weights = [(a, a * share) for a in (0.1, 0.25, 0.6) for share in (0.18, 0.24, 0.32)]
    convex = [ta.solve(nonconvex.decomposition(M, mask, fn.Nuclear(a), fn.L1(c)), tol=1e-4) for a, c in weights]
    rival = best([nonconvex.relative_error(one.x[0], L) for one in convex])
    problem = nonconvex.decomposition(M, mask, fn.Rank(2), fn.MCP(0.3))
    add(
        "low rank plus sparse, 20% missing",
        "relative error",
        problem,
        lambda s: nonconvex.relative_error(s.x[0], L),
        rival,
    )

    try:
        returns = nonconvex.industry_returns(data_folder()).to(device)
    except FileNotFoundError as error:
        print(f"Skipped the portfolios: {error}\n")
        return table
    relaxed = ta.solve(nonconvex.portfolio(returns, None)).x
    for k in (2, 3, 5):
        rival = ta.solve(nonconvex.portfolio(returns, None, nonconvex.largest(relaxed, k))).objective
        add(
            f"at most {k} of 49 industries",
            "variance, %²",
            nonconvex.portfolio(returns, k),
            lambda s: s.objective,
            rival,
        )
    return table


def run(device: torch.device) -> Iterator[Table]:
    yield beside_layers(device)
    yield beside_relaxations(device)
