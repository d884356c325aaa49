"""Three nonconvex problems that are stated with `ta.Problem`, each beside its convex relaxation."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.problem_set import Draw
from torch_admm import functions as fn


def industry_returns(folder: Path, months: int = 120, stride: int = 24) -> Tensor:
    """Windows of the monthly returns of 49 industries since July 1969, in percent: `(windows, months, 49)`."""
    table = np.loadtxt(folder / "fama_french" / "49_Industry_Portfolios.CSV", delimiter=",", skiprows=12, max_rows=1138)
    return torch.from_numpy(table[table[:, 0] >= 196907, 1:]).unfold(0, months, stride).mT


def portfolio(returns: Tensor, k: int | None, allowed: Tensor | None = None, x0: Tensor | None = None) -> ta.Problem:
    """The least variance of a long-only portfolio of at most k assets, out of those `allowed`."""
    w = ta.Variable(returns.shape[-1], x0=x0, name="w")
    root = (returns - returns.mean(1, keepdim=True)) / (returns.shape[1] - 1) ** 0.5
    constraints = [w.sum() == 1, w >= 0]
    constraints += [] if k is None else [fn.Sparse(k)(w)]
    constraints += [] if allowed is None else [w <= allowed.to(returns.dtype)]
    return ta.Problem(fn.SquaredL2(2.0)(root @ w), constraints)


def largest(w: Tensor, k: int) -> Tensor:
    """A mask of each sample's k largest entries."""
    return torch.zeros_like(w, dtype=torch.bool).scatter(1, w.topk(k).indices, True)


def regression_data(batch: int, rows: int = 60, columns: int = 100, nonzeros: int = 8) -> tuple[Tensor, Tensor, Tensor]:
    """A, b, and the sparse truth, whose entries lie in [−1, 2]."""
    draw = Draw(batch, 0)
    A = Draw(1, 1).normal(rows, columns)[0] / rows**0.5
    sizes = torch.where(
        draw.uniform(0, 1, columns) < 0.5, -draw.uniform(0.7, 1.3, columns), draw.uniform(1, 2.5, columns)
    )
    truth = sizes.clamp(-1, 2) * largest(draw.uniform(0, 1, columns), nonzeros)
    return A, truth @ A.T + 0.05 * draw.normal(rows), truth


def bounded_regression(A: Tensor, b: Tensor, penalty: fn.Function) -> ta.Problem:
    x = ta.Variable(A.shape[-1], name="x")
    return ta.Problem(fn.SquaredL2()(A @ x - b) + penalty(x), [x >= -1, x <= 2])


def decomposition_data(batch: int, size: int = 30, rank: int = 2) -> tuple[Tensor, Tensor, Tensor]:
    """M with 10% outliers and noise of deviation 0.05, a mask of the 80% that were seen, and the part of low rank."""
    draw = Draw(batch, 0)
    low = draw.normal(size, rank) @ draw.normal(rank, size) / rank**0.5
    outliers = (draw.uniform(0, 1, size, size) < 0.1) * draw.normal(size, size).sign() * draw.uniform(2, 4, size, size)
    mask = draw.uniform(0, 1, size, size) < 0.8
    return (low + outliers + 0.05 * draw.normal(size, size)) * mask, mask, low


def decomposition(M: Tensor, mask: Tensor, low_rank: fn.Function, sparse: fn.Function) -> ta.Problem:
    L, S = ta.Variable(*M.shape[1:], name="L"), ta.Variable(*M.shape[1:], name="S")
    return ta.Problem(low_rank(L) + sparse(S) + fn.SquaredL2()(mask * (L + S - M)))


def relative_error(found: Tensor, truth: Tensor) -> Tensor:
    return (found - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)
