"""Appendix 4 of Hien, Phan and Gillis (2022): regularised nonnegative matrix factorisation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Literal

import torch
from torch import Tensor

import torch_admm as ta
from experiments.common import InputError, Settings, figure, progress
from experiments.common.data import load_images
from experiments.common.stepping import clock

Factors = tuple[Tensor, Tensor]
Method = Literal["iADMM", "ADMM", "TITAN", "default"]


@dataclass
class Config(Settings):
    """Minimises ½‖X − WH‖² + c₁‖W‖² + c₂‖H‖² over W, H ≥ 0, with every method from the same uniform random starts.

    Args:
        data: Images, which become the columns of X. By default X is a product of uniform random factors.
        shapes: The sizes of the synthetic matrices.
        rank: The rank of the factors.
        ridge: c₁ and c₂.
        methods: iADMM; ADMM, which has no inertia; TITAN, an inertial block-gradient method with no splitting; and
            default, the `NMF` layer's own solver.
        starts: How many starts.
        iterations: The most iterations of a run.
        seconds: The most time for a run, or none.
        interval: The iterations from one record of the objective and the time to the next.
    """

    data: str | None = None
    shapes: list[tuple[int, int]] = field(default_factory=lambda: [(500, 200), (500, 500)])
    rank: int = 20
    ridge: tuple[float, float] = (0.001, 0.01)
    methods: list[Method] = field(default_factory=lambda: ["iADMM", "ADMM", "TITAN", "default"])
    starts: int = 3
    iterations: int = 2000
    seconds: float | None = None
    interval: int = 250

    def __post_init__(self) -> None:
        self.require_positive("shapes", "rank", "ridge", "starts", "iterations", "interval")
        self.require_positive(*["seconds"] * (self.seconds is not None))


def titan(X: Tensor, start: Factors, ridge: tuple[float, float], interval: int) -> Iterator[Factors]:
    """Projected gradient steps on each factor in turn, from points extrapolated by the same rule as in iADMM."""
    data, factors, eye = (X.T, X), [start[0].T, start[1]], torch.eye(len(start[1])).to(X)
    previous, constants, momentum = list(factors), [0.0, 0.0], 1.0
    for iteration in count(1):
        momentum, before = (1 + math.sqrt(1 + 4 * momentum**2)) / 2, momentum
        for i in (0, 1):
            gram = factors[1 - i] @ factors[1 - i].T + 2 * ridge[i] * eye
            constant = float(torch.linalg.eigvalsh(gram)[-1])
            inertia = min((before - 1) / momentum, 0.9999 * math.sqrt(constants[i] / constant))
            ahead = torch.lerp(previous[i], factors[i], 1 + inertia)
            previous[i], constants[i] = factors[i], constant
            factors[i] = (ahead - (gram @ ahead - factors[1 - i] @ data[i]) / constant).relu()
        if iteration % interval == 0:
            yield factors[0].T, factors[1]


def layer_run(method: Method, X: Tensor, start: Factors, config: Config, interval: int) -> Iterator[Factors]:
    c_y, state = 1 - 1e-6, None
    paper = {"penalty": 4 * config.ridge[1] * (6 + 3 * c_y) / c_y, "inertia": "nesterov" if method == "iADMM" else 0.0}
    options: dict[str, Any] = {} if method == "default" else paper
    layer = ta.layers.NMF(config.rank, config.ridge, tol=0, max_iter=interval, **options)
    while True:
        solution = layer.solve(X, start, init=state)
        state = solution.state
        yield solution.x


def trace(method: Method, X: Tensor, start: Factors, config: Config) -> list[tuple[int, float, float]]:
    """The iteration, the seconds and the objective at each record within the limits, or at the first."""
    interval, (c1, c2) = min(config.interval, config.iterations), config.ridge
    steps = (
        titan(X, start, config.ridge, interval) if method == "TITAN" else layer_run(method, X, start, config, interval)
    )
    records: list[tuple[int, float, float]] = []
    began = clock()
    for iteration, (W, H) in zip(range(interval, config.iterations + 1, interval), steps, strict=False):
        seconds = clock() - began
        if records and seconds > (config.seconds or math.inf):
            break
        value = (X - W @ H).square().sum() / 2 + c1 * W.square().sum() + c2 * H.square().sum()
        records.append((iteration, seconds, float(value)))
    return records


def uniform(shape: tuple[int, ...], config: Config, generator: torch.Generator) -> Factors:
    W, H = (torch.rand(size, config.rank, generator=generator, dtype=torch.float64).to(config.device) for size in shape)
    return W, H.T.contiguous()


def run(config: Config) -> dict[str, Any]:
    generator, table = config.generator(), []
    if config.data is None:
        matrices = [torch.matmul(*uniform(shape, config, generator)) for shape in config.shapes]
    else:
        matrices = [load_images(config.data).columns().to(config.device)]
    if config.rank > (most := min(min(X.shape) for X in matrices)):
        raise InputError(f"rank must be at most {most} for this data, but is {config.rank}.")
    with figure(config, "objective", columns=len(matrices)) as panels:
        for X, axes in zip(matrices, panels if len(matrices) > 1 else [panels], strict=True):
            starts, size = (
                [uniform(X.shape, config, generator) for _ in range(config.starts)],
                "{}×{}".format(*X.shape),
            )
            for method in config.methods:
                traces = [trace(method, X, start, config) for start in progress(starts, config, f"{size} {method}")]
                iterations, seconds, values = torch.tensor([records[-1] for records in traces], dtype=torch.float64).T
                row = {"size": size, "method": method, "iterations": iterations.mean(), "seconds": seconds.mean()}
                table.append(row | {"objective": values.mean(), "objective_std": values.std(correction=0)})
                curve = torch.tensor([records[: min(map(len, traces))] for records in traces]).mean(0)
                axes.semilogy(curve[:, 1], curve[:, 2], ".-", label=method)
            axes.set(xlabel="seconds", ylabel="mean objective", title=size)
            axes.legend()
    return {"table": table}
