"""How the time and the memory of a solve, and of a training step, grow with the problem's size."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_admm as ta
from benchmarks.harness import Table, peak_megabytes, seconds, timed
from benchmarks.images import cosine_dictionary
from benchmarks.problem_set import Data, Draw, dynamics
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op
from torch_admm._core.tensors import leaves


class Family(NamedTuple):
    """`draw` gives the data of a size, which `problem` takes after that size. The gradient is taken in all of them."""

    draw: Callable[[Draw, int], Data]
    problem: Callable[..., ta.Problem]
    sizes: tuple[int, ...]


def _plant(draw: Draw, steps: int) -> Data:
    return (*dynamics(), 2 * draw.normal(6))


def control(steps: int, A: Tensor, B: Tensor, start: Tensor) -> ta.Problem:
    x, u = ta.Variable(steps + 1, 6), ta.Variable(steps, 3)
    cost, rules = 0, [x[0] == start]
    for t in range(steps):
        cost += fn.SquaredL2()(x[t + 1]) + 0.1 * fn.SquaredL2()(u[t])
        rules += [x[t + 1] == A @ x[t] + B @ u[t], u[t] >= -0.3, u[t] <= 0.3]
    return ta.Problem(cost, rules)


def control_by_step(steps: int, A: Tensor, B: Tensor, start: Tensor) -> ta.Problem:
    x, u = [ta.Variable(6) for _ in range(steps + 1)], [ta.Variable(3) for _ in range(steps)]
    cost, rules = 0, [x[0] == start]
    for t in range(steps):
        cost += fn.SquaredL2()(x[t + 1]) + 0.1 * fn.SquaredL2()(u[t])
        rules += [x[t + 1] == A @ x[t] + B @ u[t], fn.L2()(u[t]) <= 0.3]
    return ta.Problem(cost, rules)


def median(count: int, points: Tensor) -> ta.Problem:
    x = ta.Variable(3)
    return ta.Problem(sum(fn.L1()(x - points[i]) for i in range(count)))


def _picture(draw: Draw, side: int) -> Data:
    blocks = draw.uniform(-0.2, 1.2, 5, 5).repeat_interleave(side // 5, 1).repeat_interleave(side // 5, 2)
    return (blocks + 0.1 * draw.normal(side, side),)


def denoising(side: int, y: Tensor) -> ta.Problem:
    x = ta.Variable(side, side)
    return ta.Problem(fn.SquaredL2()(x - y) + fn.GroupL2(0.1, dim=-3)(op.Gradient(x.shape)(x)), [x >= 0, x <= 1])


def _regression(draw: Draw, n: int) -> Data:
    return draw.normal(n // 2, n)[0] / (n // 2) ** 0.5, draw.normal(n // 2)


def lasso(n: int, A: Tensor, b: Tensor) -> ta.Problem:
    x = ta.Variable(n)
    return ta.Problem(fn.SquaredL2()(A @ x - b) + fn.L1(0.1)(x), [x >= -1, x <= 1, x.sum() == 1])


FAMILIES = {
    "control loop, bounds": Family(_plant, control, (30, 300)),
    "control loop, balls, variables for each step": Family(_plant, control_by_step, (30, 300)),
    "loop of L1 terms": Family(lambda draw, count: (draw.normal(count, 3)[0],), median, (300, 1000, 3000, 10000)),
    "TV denoising with bounds": Family(_picture, denoising, (55, 175)),
    "dense lasso with bounds and a sum": Family(_regression, lasso, (100, 1000, 3000)),
}


def step(name: str, size: int, device: torch.device) -> tuple[float, float, float, bool]:
    """The seconds for stating, for solving and for the backward pass, and whether the solve converged."""
    family = FAMILIES[name]
    data = [datum.to(device).requires_grad_() for datum in family.draw(Draw(1, 0), size)]
    stating, problem = timed(lambda: family.problem(size, *data))
    solving, solution = timed(lambda: ta.solve(problem))
    loss = torch.cat([x.flatten() for x in leaves(solution.x)]).square().sum()
    return stating, solving, timed(loss.backward)[0], bool(solution.converged.all())


def training_steps(device: torch.device) -> Table:
    header = ["problem", "size", "stating, s", "first solve, s", "later solves, s", "backward, s", "MB", "converged"]
    table = Table("A training step of one sample, in float64. The memory includes the code that it loads", header)
    for name, family in FAMILIES.items():
        # This loads the compiled kernels.
        step(name, family.sizes[0] - 5, device)
        for size in family.sizes:
            steps = [step(name, size, device)]
            while len(steps) < 5 and sum(steps[0][:3]) < 10:
                steps.append(step(name, size, device))
            stating, solving, backward, converged = zip(*steps, strict=True)
            times = [min(stating), solving[0], min(solving), min(backward)]
            table.rows.append([name, size, *times, peak_megabytes(step, name, size, device), all(converged)])
    return table


def _job(name: str, size: int, device: torch.device) -> Callable[[], Tensor]:
    """A fixed number of iterations on `size` times the usual data."""
    torch.manual_seed(0)
    fixed: dict[str, Any] = {"tol": 0, "max_iter": 20}
    random = partial(torch.rand, device=device)
    layer, data = {
        "TV denoising, 512²": lambda: (layers.TVDenoise(0.1, **fixed), random(512 * size, 512)),
        "TV deblurring, 512²": lambda: (layers.Deblur(random(9, 9), 0.1, **fixed), random(512 * size, 512)),
        "lasso, 4,096 patches": lambda: (layers.Lasso(cosine_dictionary(), 0.05, **fixed), random(4096 * size, 64)),
        "robust PCA, 20,800 × 198": lambda: (layers.RobustPCA(**fixed), random(20_800 * size, 198)),
        "NMF, 361 × 2,429": lambda: (layers.NMF(20, **fixed), random(361, 2429 * size)),
    }[name]()
    return partial(layer.to(device), data)


def _seconds(job: Callable[[], Tensor]) -> float:
    job()  # Loads the kernels, and lets the allocator settle.
    return seconds(job, 0.5)


def _run_job(name: str, size: int, device: torch.device) -> None:
    _job(name, size, device)()


def iterations(device: torch.device) -> Table:
    growth = Table("Ten times the data, 20 iterations", ["job", "s", "s at 10×", "growth", "MB", "MB at 10×", "growth"])
    for name in (
        "TV denoising, 512²",
        "TV deblurring, 512²",
        "lasso, 4,096 patches",
        "robust PCA, 20,800 × 198",
        "NMF, 361 × 2,429",
    ):
        times = [_seconds(_job(name, size, device)) for size in (1, 10)]
        peaks = [peak_megabytes(_run_job, name, size, device) for size in (1, 10)]
        growth.rows.append([name, *times, times[1] / times[0], *peaks, peaks[1] / peaks[0]])
    return growth


def run(device: torch.device) -> Iterator[Table]:
    yield training_steps(device)
    yield iterations(device)
