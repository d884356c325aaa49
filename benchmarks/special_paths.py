"""Each special path against the general solver on the same problem: a forward and a backward pass, in float64.

A special path is kept only while it is at least 1.5 times as fast. The last column shows that both find the same x.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.harness import Table, seconds, without_kernels
from benchmarks.problem_set import CASES
from benchmarks.qp_problems import Job, control_job, random_job
from torch_admm import functions as fn
from torch_admm.solvers.direct.factoring import Direct
from torch_admm.solvers.polish import newton, select

_BATCH = 64
Solve = Callable[[Tensor], Tensor]


def _stated(job: Job, q: Tensor) -> Tensor:
    A, l, u = job.stacked()
    return ta.solve(ta.Composite(fn.Quadratic(job.P, q, convex=True), fn.Box(l, u), A)).x


def _layer(job: Job, q: Tensor) -> Tensor:
    return ta.layers.QP()(job.P, q, *job.stacked())


def _within(context: Callable[[], AbstractContextManager[Any]], solve: Solve) -> Solve:
    def run(data: Tensor) -> Tensor:
        with context():
            return solve(data)

    return run


def _pairs(device: torch.device) -> Iterator[tuple[str, str, Solve, Solve, Tensor]]:
    """The special path's name, the job's, the solve by that path and by the general one, and the data."""
    jobs = {
        "n = m = 50, shared": random_job(50, _BATCH, shared=True),
        "n = m = 50, per sample": random_job(50, _BATCH, shared=False),
        "control, n = m = 120": control_job(_BATCH),
    }
    for path, context in (("QP's active-set kernel", nullcontext), ("QP's torch path", without_kernels)):
        for name, job in jobs.items():
            special, general = (_within(context, partial(solve, job.to(device))) for solve in (_layer, _stated))
            yield path, name, special, general, job.q
    generator = torch.Generator().manual_seed(0)
    A, b = (
        torch.randn(shape, generator=generator, dtype=torch.float64).to(device) for shape in ((40, 80), (_BATCH, 40))
    )
    lasso, only_newton = ta.layers.Lasso(A, 2.0), partial(mock.patch.object, select, "POLISHES", (newton.Newton,))
    yield "the lasso's pivoting", "40 × 80", lasso, _within(only_newton, lasso), b
    cold = partial(mock.patch.object, Direct, "interior", lambda *arguments: None)
    for name in ("SVM", "max-cut"):

        def solve(data: Tensor, name: str = name) -> Tensor:
            return ta.solve(CASES[name].problem(data)).x

        yield "the compiled start", name, solve, _within(cold, solve), CASES[name].data(_BATCH)[0]


def _both_passes(solve: Solve, data: Tensor) -> Tensor:
    x = solve(data := data.clone().requires_grad_())
    torch.autograd.grad(x.square().sum(), data)
    return x.detach()


def run(device: torch.device) -> Iterator[Table]:
    header = ["path", "problem", "ms", "general solver, ms", "times faster", "difference in x"]
    table = Table(f"Special paths, batch of {_BATCH}", header)
    for path, name, special, general, data in _pairs(device):
        jobs = [partial(_both_passes, solve, data.to(device)) for solve in (special, general)]
        difference = float((jobs[0]() - jobs[1]()).abs().max())
        fast, slow = (1e3 * seconds(job, budget=0.5) for job in jobs)
        table.rows.append([path, name, fast, slow, slow / fast, f"{difference:.0e}"])
    yield table
