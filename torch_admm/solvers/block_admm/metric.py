"""The `proximal` argument: the metric of a block's proximal term."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_admm._core.binding import slot
from torch_admm._core.checks import keep_setting
from torch_admm._core.holding import resolved
from torch_admm._core.tensors import per_sample, placed
from torch_admm._core.term import Datum, Term
from torch_admm.form.scales import setting
from torch_admm.functions import Function
from torch_admm.operators import Operator, as_operator
from torch_admm.problem import Block, Blocks, Constrained
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, smooth_last
from torch_admm.solvers.common.subproblem import Curve, augmented, extremes, isotropic, squared_norm
from torch_admm.theory.blocks import Bounds, is_operator, semidefinite

Attached = TypeVar("Attached", bound=Term)
# Before a run, a function of the iteration is judged by this many of its first values.
PREVIEW = 50


class Schedule(NamedTuple):
    """The next iteration, or None for a constant that lies above all values so far, and the bounds of those."""

    iteration: int | None
    seen: tuple[Bounds, ...]

    def advanced(self, met: Iterable[Bounds]) -> "Schedule":
        """One iteration on, which met these values."""
        return self if self.iteration is None else Schedule(self.iteration + 1, tuple(map(_hull, self.seen, met)))


def _hull(first: Bounds, second: Bounds) -> Bounds:
    low, high = torch.minimum(first.low, second.low), torch.maximum(first.high, second.high)
    return Bounds(low, high, first.estimated or second.estimated)


class FullSplitting(NamedTuple):
    """The metric tI − βAᴴA, as a value of `proximal`. A block's update is then one prox, with the step 1/t.

    Args:
        t: A number or tensor that is at least β‖A‖², or for `VariableMetricADMM` a function of the iteration.
        extra: In place of `t`, what it adds to β‖A‖². With neither, that is what the solver would choose as `proximal`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn, operators as op
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[0.0, 4.0]])), fn.L1(1.0), op.Gradient((2,)))
        >>> ta.VariableMetricADMM(proximal=(0, ta.FullSplitting()))(problem).x.round(decimals=2)
        tensor([[1., 3.]])
    """

    t: Any = None
    extra: Any = None


class Metric(nn.Module):
    """One value of `proximal`, checked.

    Attributes:
        weight: The multiple of the identity, or the t or `extra` of a full splitting; None if it is left open.
        operator: The metric, if it was given as an operator or a matrix.
        schedule: The function of the iteration that gives either, if there is one.
        split: Whether it is a full splitting.
        fixed: Whether that is given by its t.
    """

    weight: Tensor | float | None

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.split = isinstance(value, FullSplitting)
        self.fixed = self.split and value.t is not None
        if self.fixed and value.extra is not None:
            raise ValueError("FullSplitting takes t or extra, but not both.")
        if self.split:
            value = value.t if self.fixed else value.extra
        self.operator = semidefinite("proximal", value) if is_operator(value) and not self.split else None
        self.schedule: Callable[[int], Any] | None = value if callable(value) and self.operator is None else None
        number = self.operator is None and self.schedule is None
        keep_setting(self, "weight", value if number else None, name="proximal", words=(None,), zero=True)

    @property
    def open(self) -> bool:
        """Whether the solver chooses its weight."""
        return self.weight is None and self.operator is None and self.schedule is None

    def extra_repr(self) -> str:
        return f"weight={self.weight!r}" + ", split=True" * self.split


def attached(problem: Constrained, term: Attached, like: Tensor, name: str) -> Attached:
    """A private copy of a solver's term, to put in a bound problem, where it is sliced and differentiated with it."""

    def cast(datum: Datum) -> Tensor:
        tensor = datum.tensor
        if datum.batched and tensor.shape[0] != problem.batch:
            raise ValueError(f"{name} has {tensor.shape[0]} samples, but the problem has {problem.batch}.")
        return placed(tensor, problem.device, slot(datum, problem.dtype).dtype)

    return resolved(term).mapped(like.ndim, cast)


def check_fits(operator: Operator, like: Tensor, name: str) -> None:
    """Raise unless the operator maps a block to its own shape."""
    shape = tuple(like.shape[1:])
    try:
        found = tuple(operator.output_shape(shape))
    except ValueError as error:
        raise ValueError(f"{name} does not fit its block, of shape {shape} per sample: {error}") from None
    if found != shape:
        raise ValueError(f"{name} must map its block to its own shape {shape}, but gives {found}.")


class Current(NamedTuple):
    """A metric at one iteration: `weight` times `operator` or the identity, with `split` and `fixed` as in `Metric`."""

    weight: Tensor | None
    operator: Operator | None = None
    split: bool = False
    fixed: bool = False
    lasting: bool = True

    def bounds(self, like: Tensor) -> Bounds:
        """The extreme eigenvalues, without a full splitting's part."""
        weight = like.real.new_zeros(1) if self.weight is None else self.weight
        if self.operator is None:
            return Bounds(weight, weight)
        operator = self.operator
        low, high, estimated = operator.constant("extremes", lambda: extremes(operator.as_gram(like), like))
        return Bounds(weight * low, weight * high, estimated)

    def excess(self, block: Block, penalty: Tensor, like: Tensor) -> Tensor | None:
        """The weight, less the β‖A‖² that a full splitting's t includes."""
        if not self.fixed or self.weight is None:
            return self.weight
        return (self.weight - penalty * squared_norm(block.operator, like)).clamp(min=0)


def current(problem: Constrained, state: SweepState, i: int, metric: Metric) -> Current:
    """Block `i`'s metric at this iteration, with the weight that the state holds."""
    block, weight = problem.blocks[i], state.proximal[i]
    if metric.schedule is None:
        return Current(weight, None if metric.operator is None else block.metric, metric.split, metric.fixed)  # type: ignore[arg-type]
    k = state.extra.iteration
    form = block.cached("metric", lambda: _scheduled(problem, i, metric, weight, k or 0), k, weight)
    return Current(state.extra.seen[i].high, None, form.split, form.fixed) if k is None else form


def bounds(problem: Constrained, state: SweepState, i: int, metric: Metric, max_iter: int) -> Bounds:
    """Bounds on block `i`'s metric. For a function of the iteration, over its first values and those of the run."""
    like, weight = state.blocks[i], state.or_zero(state.proximal[i])
    if metric.schedule is None:
        return current(problem, state, i, metric).bounds(like)

    def preview() -> Bounds:
        first = (_scheduled(problem, i, metric, weight.new_ones(1), k) for k in range(min(PREVIEW, max_iter)))
        return functools.reduce(_hull, (form.bounds(like) for form in first))

    low, high, estimated = problem.constant(f"preview {i}", preview)
    return _hull(Bounds(weight * low, weight * high, estimated), state.extra.seen[i])


def _scheduled(problem: Constrained, i: int, metric: Metric, weight: Tensor | None, iteration: int) -> Current:
    assert metric.schedule is not None and weight is not None
    value = metric.schedule(iteration)
    if isinstance(value, FullSplitting):
        metric = Metric(value)
        value = 0.0 if metric.weight is None else metric.weight
    if is_operator(value):
        operator = attached(problem, as_operator(value, "proximal"), problem.start()[0][i], "proximal")
        return Current(weight, operator, lasting=False)
    if not isinstance(value, Tensor) and not value >= 0:
        raise ValueError(f"proximal must be non-negative, but is {value!r} at iteration {iteration}.")
    return Current(weight * setting(problem, "proximal", value), None, metric.split, metric.fixed)


def proximal_model(
    problem: Constrained,
    state: SweepState,
    i: int,
    blocks: Blocks,
    given: Metric,
    linearize: bool = False,
    inertia: Tensor | None = None,
) -> Model:
    """The augmented Lagrangian in block `i`, plus a proximal term.

    With `linearize` its smooth term is replaced by its tangent: the coupling, and the last block's own function. With
    `inertia` the proximal weight pulls towards the point extrapolated by that factor.
    """
    block, penalty, metric = problem.blocks[i], state.penalty, current(problem, state, i, given)
    part = section(problem, blocks, i, linearize and i == len(blocks) - 1 and smooth_last(problem))
    x, weight, operator, push = part.point, metric.weight, metric.operator, None
    if inertia is not None and (tau := metric.excess(block, penalty, x)) is not None:
        push = block.cached("push", lambda: per_sample(tau * inertia, x), tau, inertia) * (x - state.previous[i])
    curves = [augmented(block, penalty, x)]
    if metric.split:

        def total() -> Tensor:
            least, more = penalty * squared_norm(block.operator, x), metric.excess(block, penalty, x)
            return least if more is None else least + more

        curves = [isotropic(block.cached("split", total, penalty, weight))]
    elif weight is not None and operator is not None:
        curves.append(
            Curve(operator.as_gram(x), weight, lambda: metric._replace(weight=weight.new_ones(1)).bounds(x).high)
        )
    elif weight is not None:
        curves.append(isotropic(weight))
    gradient = part.gradient() if linearize else None
    function: Function | None = part.rest if linearize else part.exact()
    slope = gradient if push is None else -push if gradient is None else gradient - push
    lasting = metric.lasting and (linearize or part.coupling is None)
    linearised = None if gradient is None else (part, gradient)
    return Model(function, x, tuple(curves), slope, not metric.split, lasting, linearised)
