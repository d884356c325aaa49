"""The table that `make bench DEVICE=cuda` prints counts no wrong answer, and outlasts a failure."""

import pytest
import torch

from benchmarks import short
from benchmarks.problem_set import Draw
from benchmarks.short_set import Entrant, Task


def _out_of_memory(x):
    raise torch.OutOfMemoryError


@pytest.mark.parametrize(
    ("solve", "verdict"),
    [
        (torch.sin, None),
        (lambda x: x.sin() + 0.01, "wrong"),
        (lambda x: x.sin().detach() + x - x.detach(), "wrong"),
        (lambda x: torch.cat([x[:-1].sin(), x[-1:] * torch.nan]), "wrong"),
        (_out_of_memory, "out of memory"),
        (lambda x: x @ x, "fails"),
    ],
)
@pytest.mark.parametrize("column", [2, 7])
def test_a_time_counts_only_if_it_is_right(monkeypatch, solve, verdict, column):
    solves = (solve, torch.sin) if column == 2 else (torch.sin, solve)
    entrants = {name: lambda own=own: Entrant(own) for name, own in zip(("ours", "peer"), solves, strict=True)}

    def task(batch, device):
        return Task((Draw(batch, 0).normal(20),), entrants, lambda _, data: data[0].sin(), "sine")

    monkeypatch.setattr(short, "JOBS", {"sine": (task, (8,))})
    monkeypatch.delenv("JOBS", raising=False)
    (table,) = short.run(torch.device("cpu"))
    (row,) = table.rows
    assert torch.__version__ in table.title and float(row[9 - column]) > 0
    assert float(row[-1]) > 0 if verdict is None else row[column].startswith(verdict) and not row[-1]


def test_the_smallest_programs_pass_their_check(monkeypatch):
    name = "QP, n = m = 10, per sample"
    monkeypatch.setattr(short, "JOBS", {name: (short.JOBS[name][0], (8,))})
    monkeypatch.delenv("JOBS", raising=False)
    (table,) = short.run(torch.device("cpu"))
    assert max(map(float, table.rows[0][4].split(","))) < 1e-6
