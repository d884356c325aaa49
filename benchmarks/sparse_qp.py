"""The Maros-Mészáros problems as sparse matrices, through `layers.QP` and Clarabel at their default settings.

Each time is that of one first call on the problem, with its analysis of the pattern. `maros_meszaros` defines what
counts as solved.
"""

import statistics
from collections.abc import Iterator
from pathlib import Path

import clarabel
import numpy as np
import scipy.sparse
import torch

from benchmarks.harness import Table, data_folder, timed
from benchmarks.maros_meszaros import Case, cases, load, solve


def _clarabel(folder: Path, case: Case) -> tuple[float, bool]:
    """Its seconds, and whether its objective is right. Putting the problem into its form is not timed."""
    tensors, constant = load(folder / f"{case.name}.mat")
    P, q, A, l, u = (t.numpy() for t in tensors)
    equal, A = l == u, scipy.sparse.csr_array(A)
    upper, lower = ~equal & (u < np.inf), ~equal & (l > -np.inf)
    rows = scipy.sparse.csc_matrix(scipy.sparse.vstack([A[equal], A[upper], -A[lower]]))
    data = scipy.sparse.csc_matrix(np.triu(P)), q, rows, np.concatenate([u[equal], u[upper], -l[lower]])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(upper.sum() + lower.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    seconds, solution = timed(lambda: clarabel.DefaultSolver(*data, cones, settings).solve())
    return seconds, abs(solution.obj_val + constant - case.optimum) <= 1e-4 * (1 + abs(case.optimum))


def run(device: torch.device) -> Iterator[Table]:
    folder = data_folder() / "maros_meszaros"
    problems = cases(folder)
    # This loads the kernels. The other problems push its pattern out of those that are kept.
    solve(folder, max(problems, key=lambda case: case.variables), device, sparse=True)
    results = [(solve(folder, case, device, sparse=True), *_clarabel(folder, case)) for case in problems]
    header = ["problem", "variables", "status", "solved", "iterations", "ms", "Clarabel solved", "Clarabel ms"]
    rows = [
        (case.name, case.variables, r.status.name, r.solved, r.iterations, 1e3 * r.seconds, solved, 1e3 * seconds)
        for case, (r, seconds, solved) in zip(problems, results, strict=True)
    ]
    yield Table("Sparse Maros-Mészáros problems", header, list(rows))
    ours, times, solved = zip(*results, strict=True)
    false = sum(not r.truthful for r in ours)
    totals = [
        ("layers.QP", sum(r.solved for r in ours), false, 1e3 * statistics.median(r.seconds for r in ours)),
        ("Clarabel", sum(solved), "", 1e3 * statistics.median(times)),
    ]
    yield Table(f"Totals of {len(problems)}", ["solver", "solved", "false statuses", "median ms"], list(totals))
