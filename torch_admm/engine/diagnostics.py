"""Names the rate at which a run converged, and plots its history."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.checks import check_choice
from torch_admm.engine.solution import Solution

# A fall by this factor in one iteration, down to rounding, is finite convergence.
_CLIFF = 1e4
_LEAST_POINTS = 6


class Rate(NamedTuple):
    """How a sequence went to zero, in the terms of Boţ and Nguyen (2020), Theorems 18 and 20.

    Attributes:
        kind: `"finite"`, `"linear"` or `"sublinear"`; or `"none"` if it did not fall, or was too short to tell.
        factor: If linear, the q in qᵏ. Otherwise NaN.
        order: If sublinear, the p in k⁻ᵖ. Otherwise NaN.
        exponent: The Łojasiewicz exponent that gives this rate: 0, ½ (which stands for any in (0, ½]), or above.
    """

    kind: str
    factor: float = math.nan
    order: float = math.nan
    exponent: float = math.nan

    def __str__(self) -> str:
        return {
            "finite": "finite convergence",
            "linear": f"linear, by a factor of {self.factor:.4g} an iteration",
            "sublinear": f"sublinear, as k^-{self.order:.3g}",
        }.get(self.kind, "no rate")


def observed_rate(run: Solution | Tensor, sample: int = 0, *, of: str | None = None) -> Rate:
    """The rate that best fits the later part of a run. It describes that run, and proves nothing.

    Args:
        run: A `Solution` with a history, whose residuals are read; or errors, `(iterations,)` or `(iterations, B)`.
        sample: Which sample.
        of: What the errors are, which decides the exponent of a sublinear rate: `"distance"` to the limit (the
            default for a tensor), `"merit"` less its limit, or `"residual"`.

    Examples:
        >>> k = torch.arange(1.0, 200, dtype=torch.float64)
        >>> print(observed_rate(0.9**k), "/", observed_rate(k**-0.5))
        linear, by a factor of 0.9 an iteration / sublinear, as k^-0.5
    """
    if isinstance(run, Solution):
        errors, of = _curves(run, sample)["residual"], of or "residual"
    else:
        errors = torch.as_tensor(run).detach().cpu()
        if errors.ndim not in (1, 2):
            raise ValueError(f"run must have shape (iterations,) or (iterations, B), but has {tuple(errors.shape)}.")
        errors = errors if errors.ndim == 1 else errors[:, sample]
    of = check_choice("of", of or "distance", ("distance", "merit", "residual"))
    if not len(errors) or not errors.isfinite().all():
        return Rate("none")
    eps = torch.finfo(errors.dtype if errors.is_floating_point() else torch.float64).eps
    # The theorems bound the errors from above, so an oscillation counts by its peaks.
    peaks = errors.double().abs().flip(0).cummax(0).values.flip(0)
    above = peaks[peaks > 1000 * eps * peaks[0]] if peaks[-1] > 0 else peaks[peaks > 0]
    if isinstance(run, Solution):
        above = above[above > 10 * eps]
    if len(above) < len(peaks) and _ends_abruptly(above, peaks[len(above)].item()):
        return Rate("finite", exponent=0.0)
    if len(above) < _LEAST_POINTS:
        return Rate("none")
    # The start is a transient, and the very end may miss an oscillation's next peak.
    window = slice(len(above) // 4, len(above) - len(above) // 10)
    k, logs = torch.arange(1, len(above) + 1, dtype=torch.float64)[window], above[window].log()
    if logs[0] - logs[-1] < 0.05:
        return Rate("none")
    (slope, straight), (power, bent) = _fit(k, logs), _fit(k.log(), logs)
    if straight <= bent:
        return Rate("linear", factor=math.exp(slope), exponent=0.5)
    p = -power
    exponent = {"distance": (1 + p) / (1 + 2 * p), "merit": (1 + p) / (2 * p), "residual": p / max(2 * p - 1, 1e-9)}[of]
    return Rate("sublinear", order=p, exponent=exponent if exponent < 1 else math.nan)


def _ends_abruptly(above: Tensor, after: float) -> bool:
    """Whether the fall to rounding is far steeper than the one before it."""
    if not len(above):
        return True
    before = (above[-2] / above[-1]).item() if len(above) > 1 else 1.0
    last, first = above[-1].item(), above[0].item()
    # A steady fall also ends in an exact zero, but only from the level of rounding.
    return last > _CLIFF * before * after and last > first * 1e-10


def _fit(x: Tensor, y: Tensor) -> tuple[float, float]:
    """The least-squares slope, and the sum of the squared errors."""
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return slope.item(), (y - slope * x).square().sum().item()


def _curves(solution: Solution, sample: int) -> dict[str, Tensor]:
    """One sample's history, up to its last iteration."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, but got {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("The solution has no history. Solve with history=True.")
    counts = solution.iterations.flatten()
    if not -len(counts) <= sample < len(counts):
        raise IndexError(f"sample is {sample}, but the solution has {len(counts)} samples.")
    count = max(int(counts[sample]), 1)
    return {name: rows.reshape(len(rows), -1)[:count, sample].detach().cpu() for name, rows in solution.history.items()}


def plot_history(solution: Solution, sample: int = 0) -> Any:
    """A matplotlib `Figure` of one sample's residual with its observed rate, objective, merit function and penalty.

    It is not tied to pyplot: save it with `savefig`, or let a notebook show it.

    Args:
        solution: The result of a solve with `history=True`.
        sample: The index of the sample to draw.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.L1(1.0))
        >>> ta.plot_history(ta.ADMM(penalty=5.0, history=True)(problem)).axes[0].get_title()[:16]
        'Residual: linear'
    """
    from matplotlib.figure import Figure

    curves = _curves(solution, sample)
    k = torch.arange(1, len(curves["residual"]) + 1)
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    residual, values, parameter = figure.subplots(1, 3)
    rate = observed_rate(solution, sample)
    residual.plot(k, curves["residual"])
    residual.set(title=f"Residual: {rate}", xscale="log" if rate.kind == "sublinear" else "linear")
    if (curves["residual"] > 0).any():
        residual.set_yscale("log")
    for name in ("objective", "merit"):
        values.plot(k, curves[name], label=name)
    values.set_title("Objective and merit function")
    values.legend()
    name = "step" if "step" in curves else "penalty"
    if name in curves:
        parameter.semilogy(k, curves[name], drawstyle="steps-post")
    parameter.set_title(name.capitalize())
    for axes in figure.axes:
        axes.set_xlabel("iteration")
    return figure
