"""What the four block ADMMs share: one sweep over the blocks, and the engine's hooks."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_admm._core.checks import keep_setting
from torch_admm._core.host import anywhere
from torch_admm._core.tensors import per_sample
from torch_admm.engine.algorithm import Assessment
from torch_admm.form.scales import setting
from torch_admm.problem import Blocks, Constrained, Problem
from torch_admm.solvers.block_admm import auto, certification, parameters, residuals
from torch_admm.solvers.block_admm.metric import FullSplitting, Metric, Schedule, attached, check_fits
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, sweep, with_penalty
from torch_admm.solvers.common.centring import Centring
from torch_admm.solvers.common.domain import within_domain
from torch_admm.solvers.polishing import Polishing
from torch_admm.surrogates import Majorant
from torch_admm.theory.guarantee import Guarantee

Range = tuple[Tensor, Tensor]


class BlockADMM(Centring, Polishing):
    """A subclass gives its paper's subproblem, merit function and theorem, and fills in the parameters left open.

    Attributes:
        names: The parameters that `tune` takes.
        convex_dual_step: The dual step under which an exact convex run is fastest.
        joint_constant: Whether the theorem rests on the coupling's Lipschitz constant in all blocks together.
    """

    names: ClassVar[tuple[str, ...]]
    convex_dual_step: ClassVar[float] = 1.6
    joint_constant: ClassVar[bool] = False
    penalty: Tensor | float | str
    dual_step: Tensor | float | None
    inertia: Any

    def __init__(self, penalty: Any, dual_step: Any, proximal: Any, **options: Any) -> None:
        super().__init__(**options)
        keep_setting(self, "penalty", penalty, words=("auto", "certified"))
        advice = "ADMM takes a relaxation of up to 4 for a strongly convex problem."
        keep_setting(self, "dual_step", dual_step, words=(None,), upper=2, advice=advice)
        self.per_block = isinstance(proximal, list | tuple) and not isinstance(proximal, FullSplitting)
        self.proximal = nn.ModuleList(map(Metric, proximal if self.per_block else [proximal]))

    # What a subclass supplies, beside `merit`.

    def subproblem(self, problem: Constrained, state: SweepState, i: int, blocks: Blocks) -> Model:
        """What block `i` minimises, when the sweep has brought the variables to `blocks`."""
        raise NotImplementedError

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        """The paper's guarantee of a run with the state's parameters."""
        raise NotImplementedError

    def certified_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        """The open interval that the theorem certifies for each parameter, given the state's values of earlier ones.

        It is differentiable, and never waits for the device. The penalty comes last, and starts at ∞ if nothing is
        certified. The interval of `proximal` is that of the weight in the theorem: the last block's.
        """
        raise NotImplementedError

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        """The penalty above which the theorem holds with the state's other parameters, or ∞."""
        raise NotImplementedError

    # What it may refine.

    def given_parameters(self, problem: Constrained) -> SweepState:
        """The start, with the user's parameters. An open weight is None, and an open penalty is the problem's scale."""
        return parameters.given(self, problem)

    def paper_defaults(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with the paper's values for what the user left open."""
        return state

    def initial_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state from which `"auto"` starts: with the least proximal weights under which the iteration is stable."""
        return state

    def certified_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with certified values for what the user left open, other than the penalty."""
        return state

    def needs_matching_dual(self, state: SweepState) -> Tensor | None:
        """The samples whose certified run must start from the multiplier that makes the last block stationary."""
        return None

    def linearises(self, problem: Constrained, i: int) -> bool:
        """Whether a smooth term of block `i` is replaced by its tangent."""
        return False

    def watches(self, problem: Constrained, i: int) -> bool:
        """Whether block `i`'s proximal weight rests on an estimate, which `"auto"` then corrects."""
        return self.linearises(problem, i) and self.metric(i).open and auto.is_estimated(problem, i)

    def inertial(self, problem: Constrained) -> bool:
        """Whether the step reads `previous`."""
        return False

    def is_classical(self, problem: Constrained, state: SweepState) -> bool:
        """Whether the iteration is two-block proximal ADMM with constant metrics and its functions whole."""
        if not parameters.at_most_two(problem) or (state.inertia is not None and anywhere(state.inertia != 0)):
            return False
        return all(
            self.metric(i).schedule is None and not self.linearises(problem, i) for i in range(len(state.blocks))
        )

    def ends_certified(self, problem: Constrained) -> bool:
        """Whether a convex run under `"auto"` ends in the paper's range, which then asks only for a higher penalty."""
        return False

    def tangent(self, problem: Constrained, state: SweepState, i: int) -> Majorant:
        """A function with a prox, and a slope, that have the objective's subgradients in block `i` at the iterate."""
        return Majorant(problem.blocks[i].function, section(problem, state.blocks, i).gradient())

    def resumed(self, state: SweepState, warm: SweepState) -> SweepState:
        """The state with the counters of an earlier run."""
        if isinstance(state.extra, Schedule) and isinstance(warm.extra, Schedule):
            return state._replace(extra=state.extra._replace(iteration=warm.extra.iteration))
        return state

    def at_rest(self, state: SweepState) -> SweepState:
        """The state of an iteration with the same fixed point, and with no inertia, counter or safeguard."""
        if state.control is not None and state.control.convex and state.control.target is not None:
            state = with_penalty(state, state.control.working)
        extra = state.extra._replace(iteration=None) if isinstance(state.extra, Schedule) else state.extra
        return state._replace(previous=state.blocks, inertia=None, extra=extra, control=None)

    # The settings.

    def metric(self, i: int) -> Metric:
        """Block `i`'s entry of `proximal`."""
        return self._modules["proximal"]._modules[str(i) if self.per_block else "0"]  # type: ignore[return-value, union-attr]

    def _is(self, word: str) -> bool:
        return isinstance(self.penalty, str) and self.penalty == word

    @property
    def auto(self) -> bool:
        return self._is("auto")

    @property
    def extrapolates(self) -> bool:
        """Whether the user asked for inertia."""
        return parameters.is_on(getattr(self, "inertia", None))

    def extra_repr(self) -> str:
        own = "".join(f"{name}={getattr(self, name)!r}, " for name in self.names if name != "proximal")
        return own + super().extra_repr()

    # The engine's hooks.

    def prepare(self, problem: Problem) -> Constrained:
        if not isinstance(problem, Constrained):
            raise TypeError(
                f"{type(self).__name__} takes a Composite or a Constrained, but got {type(problem).__name__}."
            )
        if self.per_block and len(self.proximal) != len(problem.blocks):
            raise ValueError(
                f"proximal has {len(self.proximal)} entries, but the problem has {len(problem.blocks)} blocks."
            )
        for i, (block, like) in enumerate(zip(problem.blocks, problem.start()[0], strict=True)):
            metric = self.metric(i)
            if metric.operator is not None:
                block.metric = attached(problem, metric.operator, like, "proximal")
                check_fits(block.metric, like, f"proximal for block {i}")
            if metric.schedule is not None or callable(getattr(self, "inertia", None)):
                # It may close over a value for each sample.
                block.sliceable = False
        return problem

    def init(self, problem: Constrained, warm: SweepState | None = None) -> SweepState:
        if self._last_stage is not None and warm is not None:
            return warm
        return parameters.first_state(self, problem, warm)

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        return sweep(problem, state, partial(self.subproblem, problem, state))

    def carried(self, problem: Constrained) -> tuple[str, ...]:
        return ("blocks", "scaled_dual", *("previous",) * self.inertial(problem))

    def read(self, problem: Constrained, state: SweepState) -> tuple[Blocks, Tensor]:
        return tuple(state.primal_dual)  # type: ignore[return-value]

    def assess(self, problem: Constrained, state: SweepState) -> Assessment:
        tangents = [self.tangent(problem, state, i) for i in range(len(state.blocks))]
        assessment = residuals.assess(problem, auto.tested(state), tangents, self.tolerance(problem))
        assessment = assessment._replace(settled=auto.settled(state))
        return within_domain(problem, state.blocks, assessment, self.tolerance(problem))

    def _shifted(self, state: SweepState, level: Tensor) -> SweepState:
        blocks, previous = ((z, x + level) for z, x in (state.blocks, state.previous))
        return state._replace(blocks=blocks, previous=previous)

    def adapts(self, problem: Constrained) -> bool:
        return self.auto and self._last_stage is None

    def adapt(
        self, problem: Constrained, state: SweepState, assessment: Assessment, iteration: int
    ) -> tuple[SweepState, Tensor]:
        return parameters.adapted(self, problem, state, assessment, iteration)

    def learned(self, problem: Constrained) -> dict[str, Any]:
        if self._last_stage is not None:
            return self._last_stage
        given = {name: getattr(self, name) for name in self.names if name != "proximal"}
        found: dict[str, Any] = {name: value for name, value in given.items() if _trained(value)}
        weights = [self.metric(i).weight for i in range(len(problem.blocks))]
        if any(map(_trained, weights)):
            found["proximal"] = tuple(weight if _trained(weight) else None for weight in weights)
        return found

    def tunable(self, problem: Constrained, state: SweepState) -> dict[str, Any]:
        """`proximal` is a tuple with one weight for each block. What is switched off is zero."""
        values = {
            "penalty": state.penalty,
            "dual_step": state.dual_step,
            "proximal": tuple(map(state.or_zero, state.proximal)),
            "inertia": state.or_zero(state.inertia),
        }
        return {name: values[name] for name in self.names}

    def tune(self, problem: Constrained, state: SweepState, **values: Any) -> SweepState:
        """`proximal` is one weight, or one for each block with None for no change. Nothing adapts after this."""
        if unknown := [name for name in values if name not in self.names]:
            raise ValueError(f"{type(self).__name__} has no {unknown[0]}. Its parameters are {', '.join(self.names)}.")
        changes = {name: setting(problem, name, values[name]) for name in ("dual_step", "inertia") if name in values}
        state = state._replace(control=None, **changes)  # type: ignore[arg-type]
        if "proximal" in values:
            given = values["proximal"]
            given = given if isinstance(given, list | tuple) else [given] * len(state.blocks)
            pairs = zip(given, state.proximal, strict=True)
            weights = tuple(old if new is None else setting(problem, "proximal", new) for new, old in pairs)
            state = state._replace(proximal=weights)
        return with_penalty(state, setting(problem, "penalty", values["penalty"])) if "penalty" in values else state

    def differentiate(self, problem: Constrained, state: SweepState) -> tuple[Blocks, Tensor]:
        return super().differentiate(problem, self.at_rest(state))

    def certify(self, problem: Constrained, state: SweepState | None) -> Guarantee:
        return certification.certify(self, problem, parameters.planned(self, problem) if state is None else state)

    def _moved(
        self, problem: Constrained, state: SweepState, blocks: Blocks, dual: Tensor, free: bool = False
    ) -> SweepState:
        return state._replace(blocks=blocks, previous=blocks, scaled_dual=dual / per_sample(state.penalty, dual))


def above(least: Tensor) -> Range:
    """The range from `least` on."""
    return least, torch.full_like(least, float("inf"))


def up_to(most: float, like: Tensor) -> Range:
    """The range from zero to `most`."""
    return like.new_zeros(1), like.new_full((1,), most)


def _trained(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
