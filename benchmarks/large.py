"""The problems of `large_set` as `ta.Problem`s, forward and backward, beside Clarabel's forward solves."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from cvxpy import SolverError
from torch import Tensor

from benchmarks.harness import Table, seconds
from benchmarks.large_set import CASES, exact
from benchmarks.problems import step

_BATCH = 8


def _error(x: Tensor, first: Tensor) -> str:
    return f"{(x[0].cpu() - first).abs().max():.0e}"


def run(device: torch.device) -> Iterator[Table]:
    header = ["problem", "ours, ms", "error", "Clarabel, ms", "its error", "ratio"]
    table = Table(f"Large sparse problems in float64, batch of {_BATCH}", header)
    for name, case in CASES.items():
        data = case.data(_BATCH)
        job = partial(step, case.stated, tuple(datum.to(device) for datum in data))
        with warnings.catch_warnings(action="ignore"):
            first = exact(case, data)
            error, own = _error(job(), first), seconds(job)
            try:
                rough, peer = case.solved(data)
                table.rows.append([name, 1e3 * own, error, 1e3 * peer, _error(rough, first), peer / own])
            except SolverError:
                table.rows.append([name, 1e3 * own, error, "fails", "", ""])
    yield table
