"""The Maros-Mészáros set of convex quadratic programs, through `layers.QP` at its default settings in float64.

A problem is solved if its objective is within 1e-4·(1 + |optimum|) of the published one, and no row is out of bounds by
more than 1e-5·(1 + ‖Ax‖∞). A status is false if it is `INFEASIBLE`, `UNBOUNDED` or `INVALID`, or `CONVERGED` on a
problem that is not solved.
"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.harness import Table, data_folder, timed

_SMALL = 1000


class Case(NamedTuple):
    name: str
    variables: int
    general_rows: int
    optimum: float

    @property
    def small(self) -> bool:
        return max(self.variables, self.general_rows) <= _SMALL


class Result(NamedTuple):
    status: ta.Status
    iterations: int
    error: float
    violation: float
    seconds: float

    @property
    def solved(self) -> bool:
        return self.error <= 1e-4 and self.violation <= 1e-5

    @property
    def truthful(self) -> bool:
        return self.status is ta.Status.MAX_ITER or (self.status is ta.Status.CONVERGED and self.solved)


def cases(folder: Path) -> list[Case]:
    with (folder / "optimal_values.csv").open() as file:
        rows = csv.DictReader(file)
        return [Case(row["name"], int(row["n"]), int(row["m_general"]), float(row["optimal_value"])) for row in rows]


def load(path: Path, device: torch.device | str = "cpu", sparse: bool = False) -> tuple[list[Tensor], float]:
    """P, q, A, l and u, and the objective's constant."""
    data = scipy.io.loadmat(path)
    q, l, u = (data[name].astype(np.float64).ravel() for name in "qlu")
    # The files store infinity as about 1e20.
    l, u = np.where(l <= -1e19, -np.inf, l), np.where(u >= 1e19, np.inf, u)
    arrays = (data["P"].toarray(order="C"), q, data["A"].toarray(order="C"), l, u)
    tensors = [torch.tensor(array, dtype=torch.float64, device=device) for array in arrays]
    return [t.to_sparse() if sparse and t.ndim == 2 else t for t in tensors], float(data["r"].item())


def solve(folder: Path, case: Case, device: torch.device | str = "cpu", sparse: bool = False, **options: Any) -> Result:
    (P, q, A, l, u), constant = load(folder / f"{case.name}.mat", device, sparse)
    seconds, solution = timed(lambda: ta.layers.QP(on_failure="ignore", **options).solve(P, q, A, l, u))
    x, Ax = solution.x, A @ solution.x
    error = abs(float(x @ (P @ x) / 2 + q @ x) + constant - case.optimum) / (1 + abs(case.optimum))
    violation = float((Ax - Ax.clamp(l, u)).abs().max() / (1 + Ax.abs().max()))
    return Result(ta.Status(int(solution.status)), int(solution.iterations), error, violation, seconds)


def run(device: torch.device) -> Iterator[Table]:
    folder = data_folder() / "maros_meszaros"
    results = {case: solve(folder, case, device) for case in cases(folder)}
    header = ["problem", "variables", "general rows", "status", "solved", "objective error", "violation", "seconds"]
    yield Table(
        "Maros-Mészáros problems",
        header,
        [(*case[:3], r.status.name, r.solved, r.error, r.violation, r.seconds) for case, r in results.items()],
    )
    summary = Table("Maros-Mészáros totals", ["problems", "count", "solved", "CONVERGED", "false statuses"])
    small = [result for case, result in results.items() if case.small]
    for label, group in ((f"at most {_SMALL:,} variables and general rows", small), ("all", list(results.values()))):
        converged = sum(r.status is ta.Status.CONVERGED for r in group)
        summary.rows.append(
            (label, len(group), sum(r.solved for r in group), converged, sum(not r.truthful for r in group))
        )
    yield summary
