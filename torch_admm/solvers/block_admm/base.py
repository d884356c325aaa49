"""What the four block ADMMs share: their parameters, how those are chosen, and how an iterate is judged."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torch_admm._core.checks import keep_setting
from torch_admm._core.host import anywhere, readable, transformed
from torch_admm._core.tensors import per_sample, tree_map
from torch_admm.engine.algorithm import Assessment, check_warm_start
from torch_admm.functions import Function
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.block_admm import auto, residuals
from torch_admm.solvers.block_admm.metric import (
    Current,
    FullSplitting,
    Metric,
    attached,
    check_fits,
    current,
    proximal_model,
)
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, with_penalty
from torch_admm.solvers.common import adaptation
from torch_admm.solvers.common.scales import setting
from torch_admm.solvers.common.subproblem import Method, lipschitz, method
from torch_admm.solvers.polish.select import Polishing
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, curvature
from torch_admm.theory.facts import inner_iterations, is_convex, unmet
from torch_admm.theory.guarantee import Condition, Guarantee

Range = tuple[Tensor, Tensor]


class _Point(NamedTuple):
    """What a warm start takes over from any block ADMM."""

    blocks: Blocks
    previous: Blocks
    scaled_dual: Tensor
    stiffness: tuple[Tensor, ...]
    penalty: Tensor


class BlockADMM(Polishing):
    """A subclass gives its paper's step, merit function and theorem, and three ways to fill in open parameters."""

    # The parameters that `tune` takes, and the dual step under which an exact convex run is fastest.
    names: ClassVar[tuple[str, ...]]
    convex_dual_step: ClassVar[float] = 1.6
    joint_constant: ClassVar[bool] = False
    penalty: Tensor | float | str
    dual_step: Tensor | float | None
    inertia: Tensor | float | str | None

    def __init__(self, penalty: Any, dual_step: Any, proximal: Any, **options: Any) -> None:
        super().__init__(**options)
        keep_setting(self, "penalty", penalty, words=("auto", "certified"))
        advice = "ADMM takes a relaxation of up to 4 for a strongly convex problem."
        keep_setting(self, "dual_step", dual_step, words=(None,), upper=2, advice=advice)
        self.per_block = isinstance(proximal, list | tuple) and not isinstance(proximal, FullSplitting)
        self.proximal = nn.ModuleList(map(Metric, proximal if self.per_block else [proximal]))

    # What a subclass supplies.

    def plain(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with the paper's defaults for what the user left open."""
        return state

    def safe(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with certified values for what the user left open, other than the penalty."""
        return state

    def bold(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with the least proximal weights under which the iteration is stable."""
        return state

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        """The penalty above which the theorem holds with the state's other parameters, or ∞."""
        raise NotImplementedError

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        """The paper's guarantee of a run with the state's parameters."""
        raise NotImplementedError

    def linearises(self, problem: Constrained, i: int) -> bool:
        """Whether a smooth term of block `i` is replaced by its tangent."""
        return False

    def inertial(self, problem: Constrained) -> bool:
        """Whether the step reads `previous`."""
        return False

    def resumed(self, state: SweepState, warm: SweepState) -> SweepState:
        """The state with the counters of an earlier run."""
        return state

    def tangents(self, problem: Constrained, state: SweepState) -> Sequence[Function]:
        """For each block, a function with a prox and with its own function's subgradients at the iterate."""
        return [block.function for block in problem.blocks]

    # The problem.

    def prepare(self, problem: Any) -> Constrained:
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
            if metric.schedule is not None:
                # It may close over a value for each sample.
                block.sliceable = False
        return problem

    def require_two_blocks(self, problem: Any) -> None:
        """Raise unless the problem is of the kind that the two-block papers treat."""
        if not isinstance(problem, Constrained):
            return
        if not problem.two_blocks:
            raise ValueError(
                f"{type(self).__name__} takes two blocks that are both in the constraint, and no coupling. "
                "Use SequentialADMM or InertialADMM."
            )

    def metric(self, i: int) -> Metric:
        """Block `i`'s entry of `proximal`."""
        return self.proximal[i if self.per_block else 0]  # type: ignore[return-value]

    def current(self, problem: Constrained, state: SweepState, i: int) -> Current:
        """Block `i`'s metric at this iteration."""
        return current(problem, i, self.metric(i), state.proximal[i])

    def model(self, problem: Constrained, state: SweepState, i: int) -> Model:
        """Block `i`'s subproblem at the iterate, with no inertia."""
        linearize = self.linearises(problem, i)
        part = section(problem, state.blocks, i, linearize and i == len(state.blocks) - 1 and smooth_last(problem))
        metric = self.current(problem, state, i)
        return proximal_model(problem.blocks[i], part, state.penalty, metric, linearize=linearize)

    def methods(self, problem: Constrained, state: SweepState) -> list[Method]:
        """How each block's subproblem is solved."""
        models = (self.model(problem, state, i) for i in range(len(state.blocks)))
        found = [(m, method(m.function, [curve.gram for curve in m.curves], m.anchor)) for m in models]
        return [Method.INNER if m.function is not None and m.function.iterative else how for m, how in found]

    def assumed(self, problem: Constrained, state: SweepState) -> tuple[str, ...]:
        """What the run assumes of its subproblems."""
        return inner_iterations(problem, Method.INNER in self.methods(problem, state))

    @property
    def auto(self) -> bool:
        return self._is("auto")

    def _moved(
        self, problem: Constrained, state: SweepState, blocks: Blocks, dual: Tensor, free: bool = False
    ) -> SweepState:
        return state._replace(blocks=blocks, previous=blocks, scaled_dual=dual / per_sample(state.penalty, dual))

    def _is(self, word: str) -> bool:
        return isinstance(self.penalty, str) and self.penalty == word

    def balances(self, problem: Constrained) -> bool:
        """Whether `"auto"` may take any penalty, and so picks the fastest."""
        beyond = isinstance(self.dual_step, float) and self.dual_step >= theory.GOLDEN_RATIO
        return self._is("auto") and is_convex(problem) and not self.extrapolates and not beyond

    @property
    def extrapolates(self) -> bool:
        """Whether the user asked for inertia."""
        return _moves(getattr(self, "inertia", None))

    # Parameters.

    def _given(self, problem: Constrained) -> SweepState:
        """The start, with the user's parameters. An open weight is None, and an open penalty is the natural one."""
        xs, y = problem.start()
        if isinstance(self.penalty, str):
            penalty = residuals.sizes(problem).penalty
        else:
            penalty = setting(problem, "penalty", self.penalty)
        dual_step = setting(problem, "dual_step", 1.0 if self.dual_step is None else self.dual_step)
        weights = []
        for metric in map(self.metric, range(len(xs))):
            weight = 1.0 if metric.weight is None else metric.weight
            absent = metric.open or (isinstance(weight, float) and weight == 0 and not metric.fixed)
            weights.append(None if absent else setting(problem, "proximal", weight))
        inertia: Any = getattr(self, "inertia", None)
        inertia = setting(problem, "inertia", inertia) if _moves(inertia) and not isinstance(inertia, str) else None
        stiffness = (y.real.new_ones(problem.batch),) * len(xs)
        return SweepState(xs, xs, y / per_sample(penalty, y), stiffness, penalty, dual_step, tuple(weights), inertia)

    def filled(self, state: SweepState, weights: Sequence[Tensor | None]) -> SweepState:
        """The state with these proximal weights where the user left them open."""
        pairs = enumerate(zip(weights, state.proximal, strict=True))
        return state._replace(proximal=tuple(new if self.metric(i).open else old for i, (new, old) in pairs))

    def _target(self, problem: Constrained, state: SweepState) -> tuple[SweepState, Tensor]:
        """The certified parameters, and the penalty that goes with them: ∞ where there is none."""
        state = self.safe(problem, state)
        least = self.least_penalty(problem, state)
        return state, torch.where(least == 0, residuals.sizes(problem).penalty, theory.MARGIN * least)

    def _certified(self, problem: Constrained) -> SweepState:
        state, penalty = self._target(problem, self._given(problem))
        return with_penalty(state, torch.where(penalty.isfinite(), penalty, state.penalty))

    def _automatic(self, problem: Constrained) -> SweepState:
        state = self._given(problem)
        if self.balances(problem):
            state = self.bold(problem, state)
            if self.dual_step is None and _classical(problem) and not self._approximates(problem, state):
                state = state._replace(dual_step=setting(problem, "dual_step", self.convex_dual_step))
            return auto.start(problem, state, self._watched(problem), None)
        safe, penalty = self._target(problem, state)
        state = self.bold(problem, safe)
        state = with_penalty(
            state, auto.bold_penalty(problem, self.linearises(problem, len(state.blocks) - 1), penalty)
        )
        return auto.start(
            problem, state, self._watched(problem), auto.Target(penalty, safe.proximal), self.joint_constant
        )

    def _approximates(self, problem: Constrained, state: SweepState) -> bool:
        return any(self.linearises(problem, i) for i in range(len(state.blocks)))

    def _watched(self, problem: Constrained) -> tuple[bool, ...]:
        """For each block, whether its proximal weight rests on an estimate, which the run then corrects."""
        last = len(problem.blocks) - 1
        return tuple(
            self.linearises(problem, i)
            and self.metric(i).open
            and (couplings.coupled(problem)[i] or (i == last and theory.last_block(problem)[0].estimated))
            for i in range(last + 1)
        )

    def init(self, problem: Constrained, warm: SweepState | None = None) -> SweepState:
        if self._is("auto"):
            state = self._automatic(problem)
        elif self._is("certified"):
            state = self._certified(problem)
            self._require_range(problem, state)
            if warm is None and problem.default_dual and smooth_last(problem):
                state = self.certified_start(problem, state)
        else:
            state = self.plain(problem, self._given(problem))
            self._require_semidefinite(problem, state)
        return state if warm is None else self._warm(state, warm)

    def certified_start(self, problem: Constrained, state: SweepState) -> SweepState:
        """The state with the first multiplier that the theorem needs."""
        return state

    def _require_range(self, problem: Constrained, state: SweepState) -> None:
        if transformed() or not readable(state.penalty):
            return
        with torch.no_grad():
            guarantee = self.certify(problem, state)
        if anywhere(~guarantee.mask.to(problem.device) & problem.finite):  # type: ignore[operator]
            raise ValueError(
                f'penalty="certified" has no range here for {type(self).__name__}, because of '
                f'{unmet(guarantee.conditions)}. Use penalty="auto" or a number, or let ta.solve pick a solver.'
            )

    def _require_semidefinite(self, problem: Constrained, state: SweepState) -> None:
        for i, (block, t) in enumerate(zip(problem.blocks, state.proximal, strict=True)):
            if self.metric(i).fixed and self.metric(i).schedule is None and t is not None:
                least = state.penalty * block.operator.spectrum(state.blocks[i]).largest
                if anywhere(t < least * (1 - torch.finfo(t.dtype).eps ** 0.5)):
                    raise ValueError(
                        f"FullSplitting's t must be at least penalty·‖A‖² = {float(least.max()):.6g}, but is "
                        f"{float(t.min()):.6g}. Leave it out to get that value."
                    )

    def _warm(self, state: SweepState, warm: SweepState) -> SweepState:
        if not isinstance(warm, SweepState):
            raise TypeError(f"init must be the Solution.state of this kind of solver, but got {type(warm).__name__}.")
        point = check_warm_start(
            *(_Point(s.blocks, s.previous, s.scaled_dual, s.stiffness, s.penalty) for s in (warm, state))
        )
        resumed = self.resumed(state._replace(**point._asdict()), warm)
        return with_penalty(resumed, state.penalty) if state.control is None else auto.resume(resumed, warm)

    def learned(self, problem: Constrained) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in self.names if name in ("penalty", "dual_step", "inertia")}
        found: dict[str, Any] = {name: value for name, value in given.items() if _trained(value)}
        weights = [self.metric(i).weight for i in range(len(problem.blocks))]
        if any(map(_trained, weights)):
            found["proximal"] = tuple(weight if _trained(weight) else None for weight in weights)
        return found

    def tunable(self, problem: Constrained, state: SweepState) -> dict[str, Any]:
        """`proximal` is a tuple with one weight for each block. What is switched off is zero."""
        zero = state.penalty.new_zeros(1)
        values = {
            "penalty": state.penalty,
            "dual_step": state.dual_step,
            "proximal": tuple(zero if weight is None else weight for weight in state.proximal),
            "inertia": zero if state.inertia is None else state.inertia,
        }
        return {name: values[name] for name in self.names}

    def tune(self, problem: Constrained, state: SweepState, **parameters: Any) -> SweepState:
        """`proximal` is one weight, or one for each block with None for no change. Nothing adapts after this."""
        if unknown := [name for name in parameters if name not in self.names]:
            raise ValueError(f"{type(self).__name__} has no {unknown[0]}. Its parameters are {', '.join(self.names)}.")
        changes = {
            name: setting(problem, name, parameters[name]) for name in ("dual_step", "inertia") if name in parameters
        }
        state = state._replace(control=None, **changes)  # type: ignore[arg-type]
        if "proximal" in parameters:
            given = parameters["proximal"]
            pairs = zip(
                given if isinstance(given, list | tuple) else [given] * len(state.blocks), state.proximal, strict=True
            )
            weights = tuple(old if new is None else setting(problem, "proximal", new) for new, old in pairs)
            state = state._replace(proximal=weights)
        if "penalty" in parameters:
            state = with_penalty(state, setting(problem, "penalty", parameters["penalty"]))
        return state

    def certified_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        """The open interval that the theorem certifies for each parameter, given the state's values of earlier ones.

        It is differentiable, and never waits for the device. The penalty comes last, and starts at ∞ if nothing is
        certified. The interval of `proximal` is that of the weight in the theorem: the last block's.
        """
        least = self.least_penalty(problem, state)
        zero, ranges = least.new_zeros(1), self.own_ranges(problem, state)
        first = {"dual_step": (zero, zero + 2)} if "dual_step" in self.names else {}
        return {**first, **ranges, "penalty": (least, zero + float("inf"))}

    def own_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        """The part of `certified_ranges` for `inertia` and `proximal`."""
        raise NotImplementedError

    # The engine's hooks.

    def carried(self, problem: Constrained) -> tuple[str, ...]:
        return ("blocks", "scaled_dual", *("previous",) * self.inertial(problem))

    def read(self, problem: Constrained, state: SweepState) -> tuple[Blocks, Tensor]:
        return state.blocks, per_sample(state.penalty, state.scaled_dual) * state.scaled_dual

    def assess(self, problem: Constrained, state: SweepState) -> Assessment:
        assessment = residuals.assess(problem, auto.tested(state), self.tangents(problem, state))
        return assessment._replace(settled=auto.settled(state))

    def adapts(self, problem: Constrained) -> bool:
        return self._is("auto")

    def adapt(
        self, problem: Constrained, state: SweepState, assessment: Assessment, iteration: int
    ) -> tuple[SweepState, Tensor]:
        control = state.control
        if control is None or (control.target is None and iteration not in adaptation.EPOCHS):
            return state, torch.zeros_like(assessment.residual, dtype=torch.bool)
        with torch.no_grad():
            if control.target is None:
                damps = self.dual_step is None and not _classical(problem)
                penalty, paced = auto.balance(problem, state, assessment, iteration, damps)
            else:
                if control.met is not None:
                    control = control._replace(
                        met=curvature.followed(problem, control.met, state.previous, state.blocks)
                    )
                if any(control.watched) or control.met is not None:
                    safe, penalty = self._target(curvature.revised(problem, control.met), state)
                    control = control._replace(
                        target=tree_map(torch.maximum, control.target, auto.Target(penalty, safe.proximal))
                    )
                tol = self.tolerance(problem)
                penalty, paced = auto.anneal(problem, state._replace(control=control), assessment, tol, iteration)
        # A weight that the user gave keeps its graph.
        weights = self.filled(state, paced.proximal).proximal
        changed = (penalty != state.penalty) | (paced.dual_step != state.dual_step)
        return with_penalty(paced._replace(proximal=weights), penalty), changed

    def at_rest(self, state: SweepState) -> SweepState:
        """The state of an iteration with the same fixed point, and with no inertia, counter or safeguard."""
        return state._replace(previous=state.blocks, inertia=None, control=None)

    def differentiate(self, problem: Any, state: SweepState) -> tuple[Blocks, Tensor]:
        return super().differentiate(problem, self.at_rest(state))

    def certify(self, problem: Constrained, state: SweepState | None) -> Guarantee:
        if state is None and isinstance(self.penalty, str):
            state = self._automatic(problem) if self.balances(problem) else self._certified(problem)
        elif state is None:
            state = self.plain(problem, self._given(problem))
        state = tree_map(Tensor.detach, state)
        problem = problem if state.control is None else curvature.revised(problem, state.control.met)
        norms = theory.estimated_norms(problem, self.linearised_constraints(problem, state))
        guarantee = self.theorem(problem, state).requiring(*norms)
        if guarantee.holds or not (is_convex(problem) and self.is_classical(problem, state)):
            return guarantee
        convex = theory.convex_guarantee(problem, state.dual_step, self.assumed(problem, state))
        convex = convex.requiring(*self.metric_conditions(problem, state), *norms)
        return convex if convex.holds else guarantee

    def linearised_constraints(self, problem: Constrained, state: SweepState) -> list[int]:
        """The blocks whose steps rest on the norms of their operators."""
        models = [self.model(problem, state, i) for i in range(len(state.blocks))]
        pairs = enumerate(zip(models, self.methods(problem, state), strict=True))
        return [i for i, (model, how) in pairs if how is Method.LINEARISED or not model.exact]

    def is_classical(self, problem: Constrained, state: SweepState) -> bool:
        """Whether the iteration is two-block proximal ADMM with constant metrics and its functions whole."""
        still = state.inertia is None or not anywhere(state.inertia != 0)
        constant = all(self.metric(i).schedule is None for i in range(len(state.blocks)))
        return _classical(problem) and still and constant and not self._approximates(problem, state)

    def metric_conditions(self, problem: Constrained, state: SweepState) -> list[Condition]:
        """That each metric is semidefinite, where that is not plain to see."""
        conditions = []
        for i, x in enumerate(state.blocks):
            if self.metric(i).operator is not None:
                low, high, estimated = self.current(problem, state, i).bounds(x)
                mask = low >= -(torch.finfo(low.dtype).eps ** 0.5) * high
                conditions.append(Condition(f"block {i}'s metric is semidefinite", mask, {"λmin": low}, estimated))
        return conditions

    def extra_repr(self) -> str:
        own = "".join(f"{name}={getattr(self, name)!r}, " for name in self.names if name != "proximal")
        return own + super().extra_repr()


def smooth_last(problem: Constrained) -> bool:
    """Whether the last block's own function can be part of a paper's smooth term."""
    return problem.blocks[-1].function.smooth


def own_lipschitz(problem: Constrained) -> Tensor:
    """The last block's own Lipschitz constant. Where it has none, its typical curvature stands in."""
    value, known = lipschitz(problem.blocks[-1].function, problem.start()[0][-1]), theory.last_block(problem)[0]
    return value.maximum(known.lipschitz) if known.estimated and curvature.is_revised(problem) else value


def _classical(problem: Constrained) -> bool:
    return len(problem.blocks) <= 2 and problem.coupling is None


def _moves(inertia: Any) -> bool:
    return isinstance(inertia, Tensor | str) or bool(inertia)


def _trained(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
