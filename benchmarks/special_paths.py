"""Each special path, on and off, on the family of problems that it is for.

A special path should make that family at least 1.5 times as fast. The last column shows that both find the same x.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks import images, imaging_set
from benchmarks.harness import Table, seconds, without_kernels
from benchmarks.problem_set import CASES
from benchmarks.qp_problems import Job, control_job, random_job
from torch_admm import functions as fn
from torch_admm import layers

_BATCH, _TURNS = 64, 2
Solve = Callable[[], Tensor]
Switch = Callable[[], AbstractContextManager[object]]


class Pair(NamedTuple):
    """One problem, solved with a special path and without it."""

    path: str
    problem: str
    on: Solve
    off: Solve


def _within(switch: Switch, solve: Solve) -> Tensor:
    with switch():
        return solve()


def _switched(path: str, problem: str, solve: Solve, switch: Switch) -> Pair:
    return Pair(path, problem, solve, partial(_within, switch, solve))


def _patched(name: str, value: object) -> Switch:
    """For a path that no option turns off."""
    return partial(mock.patch, f"torch_admm.{name}", value)


def _both_passes(solve: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    x = solve(data := data.clone().requires_grad_())
    torch.autograd.grad(x.square().sum(), data)
    return x.detach()


def _by_active_set(job: Job, q: Tensor) -> Tensor:
    return layers.QP()(job.P, q, *job.stacked())


def _by_interior_point(job: Job, q: Tensor) -> Tensor:
    A, l, u = job.stacked()
    return ta.InteriorPoint()(ta.Composite(fn.Quadratic(job.P, q, convex=True), fn.Box(l, u), A)).x


def _stated(name: str, data: Tensor) -> Tensor:
    return ta.InteriorPoint()(CASES[name].problem(data)).x


def _direct_methods(device: torch.device) -> Iterator[Pair]:
    jobs = {
        "n = m = 50, shared": random_job(50, _BATCH, shared=True).to(device),
        "n = m = 50, per sample": random_job(50, _BATCH, shared=False).to(device),
        "control, n = m = 120": control_job(_BATCH).to(device),
    }
    for path, switch in (("the QP's active set", nullcontext), ("the same, with no kernels", without_kernels)):
        for name, job in jobs.items():
            on, off = (partial(_both_passes, partial(how, job), job.q) for how in (_by_active_set, _by_interior_point))
            yield Pair(path, name, partial(_within, switch, on), partial(_within, switch, off))
    A, b = (torch.randn(shape, dtype=torch.float64, device=device) for shape in ((40, 80), (_BATCH, 40)))
    on, off = (partial(_both_passes, layers.Lasso(A, 2.0, solver=s).to(device), b) for s in (None, ta.InteriorPoint()))
    yield Pair("the lasso's pivoting", "40 × 80", on, off)
    for name in ("isotonic", "max-cut"):
        solve = partial(_both_passes, partial(_stated, name), CASES[name].data(_BATCH)[0].to(device))
        yield _switched("the compiled interior point", name, solve, without_kernels)


def _for_small_data() -> Iterator[Pair]:
    switch = _patched("solvers.splitting.small.Small.available", lambda problem: False)
    for name, shape, ndim in (("TV denoising, 8 × 8", (8, 8), 2), ("TV of 8 signals of 64", (8, 64), 1)):
        solve = partial(layers.TVDenoise(0.3, ndim=ndim), torch.randn(shape))
        yield _switched("the splitting step in NumPy", name, solve, switch)
    switch = _patched("solvers.polish.lasso_small.suits", lambda A, batch: False)
    for m, n in ((8, 12), (40, 80)):
        solve = partial(layers.Lasso(torch.randn(m, n), 1.0), torch.randn(m))
        yield _switched("the lasso's pivoting in NumPy", f"one lasso, {m} × {n}", solve, switch)
    switch = _patched("solvers.block_admm.factorisation_kernel.applies", lambda problem: False)
    nmf = layers.NMF(20, penalty=1.0, inertia="nesterov", tol=0, max_iter=100)
    X = torch.rand(500, 200, dtype=torch.float64)
    yield _switched("iADMM's factorisation step", "500 × 200, 100 iterations", lambda: torch.matmul(*nmf(X)), switch)


def _for_large_data() -> Iterator[Pair]:
    y = images.noisy(images.picture(9), 0.1)
    solves = {
        "denoising, 512², 30 iterations": partial(layers.TVDenoise(0.1, tol=0, max_iter=30), y),
        "deblurring, 512², 30 iterations": partial(layers.Deblur(images.camera_shake(2), 0.01, tol=0, max_iter=30), y),
    }
    for name, solve in solves.items():
        yield _switched("the TV kernel", name, solve, partial(without_kernels, "variation"))
    name = "denoising, 512², 30 iterations"
    yield _switched("the Laplacian's kernel", name, solves[name], partial(without_kernels, "laplacian"))
    for name in ("inpainting, TV, 0 ≤ x ≤ 1", "total generalised variation"):
        solve = partial(_iterated, imaging_set.CASES[name](128, y.device).state)
        yield _switched("the termwise kernel", f"{name}, 128²", solve, partial(without_kernels, "sweep"))
    lasso = partial(layers.Lasso(images.cosine_dictionary(), 0.05, tol=0, max_iter=10), torch.rand(40_960, 64))
    yield _switched("reused buffers", "40,960 lassos, 10 iterations", lasso, _patched("_core.buffers._LARGE", 2**62))


def _iterated(state: Callable[[], ta.Problem]) -> Tensor:
    x = ta.solve(state(), tol=0, max_iter=40).x
    return x if isinstance(x, Tensor) else x[0]


def _table(title: str, pairs: Iterator[Pair]) -> Table:
    torch.manual_seed(0)
    table = Table(title, ["path", "problem", "on, ms", "off, ms", "times faster", "difference in x"])
    for path, problem, on, off in pairs:
        difference = float((on() - off()).abs().max())
        # They take turns, so that a busy moment hits both.
        turns = [[1e3 * seconds(solve, budget=0.2) for solve in (on, off)] for _ in range(_TURNS)]
        fast, slow = map(min, zip(*turns, strict=True))
        table.rows.append([path, problem, fast, slow, slow / fast, f"{difference:.0e}"])
    return table


def run(device: torch.device) -> Iterator[Table]:
    yield _table(f"Direct methods: forward and backward at batch {_BATCH}, in float64", _direct_methods(device))
    if device.type == "cpu":
        yield _table("Paths for small data on a CPU", _for_small_data())
        yield _table("Paths for large data on a CPU", _for_large_data())
