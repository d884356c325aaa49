"""Holds a theorem's promise against the run. All of it waits until a guarantee is read, so it costs a solve nothing."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.errors import ConvergenceWarning
from torch_admm._core.status import Status
from torch_admm._core.tensors import norm, tree_map
from torch_admm.engine.algorithm import Algorithm, State
from torch_admm.problem import Constrained, Problem
from torch_admm.theory import curvature
from torch_admm.theory.facts import declarations, functions, is_declared
from torch_admm.theory.guarantee import Condition, Guarantee

# A false constant shows in the long moves of the first iterations, or in the cycle at which a run ends.
_FIRST_STEPS = 30
_FURTHER_STEPS = 10


@torch.no_grad()
def audited(
    algorithm: Algorithm,
    problem: Problem,
    state: State | None = None,
    status: Tensor | None = None,
    history: dict[str, Tensor] | None = None,
    *,
    repeatable: bool = False,
) -> Guarantee:
    """The guarantee of a run that ended in `state`, or (None) of one yet to be made.

    It is withdrawn for the samples that failed, or whose merit function rose. That is read from the history, and where
    the theorem rests on anything declared or probed, from a few further steps. If the run is `repeatable` from
    `algorithm.init`, its first steps are taken again too. Constants are revised by the curvature that these steps meet.
    """
    guarantee = algorithm.certify(problem, state)
    if isinstance(problem, Constrained) and state is not None and guarantee.monotone and guarantee.mask.any():
        guarantee = _against_the_run(algorithm, problem, state, history, repeatable, guarantee)
    if isinstance(problem, Constrained):
        guarantee = guarantee.assuming(*declarations(problem))
    checks = [Condition("the data are finite", problem.finite)]
    if status is not None:
        failed = (status > int(Status.MAX_ITER)) & problem.finite
        checks.append(Condition("the run did not diverge, nor fail in another way", ~failed))
    return guarantee.requiring(*(check for check in checks if not check.holds))


def _against_the_run(
    algorithm: Algorithm,
    problem: Constrained,
    state: State,
    history: dict[str, Tensor] | None,
    repeatable: bool,
    guarantee: Guarantee,
) -> Guarantee:
    merits = [] if history is None else [_under_last_parameters(history, algorithm.tunable(problem, state))]
    if algorithm.steps_alone and (guarantee.estimated or any(map(is_declared, functions(problem)))):
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                paths = [_path(algorithm, problem, state, _FURTHER_STEPS)]
                paths += [_path(algorithm, problem, algorithm.init(problem), _FIRST_STEPS)] if repeatable else []
        except (RuntimeError, ValueError, LookupError):
            # A closure may see other tensors by now, and a schedule may end with the run.
            paths = []
        if paths:
            merits += [merit for merit, _ in paths]
            met = tree_map(torch.maximum, paths[0][1], paths[-1][1])
            guarantee = algorithm.certify(curvature.revised(problem, met), state)
    if not (merits and guarantee.monotone):
        return guarantee
    size = _size(algorithm, problem, state)
    rose = (
        functools.reduce(torch.logical_or, (_rises(merit, size) for merit in merits)) & guarantee.mask & problem.finite
    )
    return guarantee.requiring(Condition("the merit function was not seen to rise", ~rose))


def _path(algorithm: Algorithm, problem: Constrained, state: State, count: int) -> tuple[Tensor, curvature.Secants]:
    """The merit function after each of `count` steps, and the largest secants between their points."""
    merits, old, met = [], algorithm.read(problem, state)[0], None
    for _ in range(count):
        state = algorithm.step(problem, state)
        merits.append(algorithm.merit(problem, state))
        new = algorithm.read(problem, state)[0]
        found = curvature.secants(problem, old, new)
        old, met = new, found if met is None else tree_map(torch.maximum, met, found)
    assert met is not None
    return torch.stack(merits), met


def _under_last_parameters(history: dict[str, Tensor], parameters: dict[str, Any]) -> Tensor:
    """The recorded merit function, with NaN where other parameters were in force."""
    same = [history[name] == value for name, value in parameters.items() if name in history]
    return torch.where(functools.reduce(torch.logical_and, same), history["merit"], torch.nan)


def _size(algorithm: Algorithm, problem: Constrained, state: State) -> Tensor:
    """The size of the terms that cancel in an augmented Lagrangian, which sets its rounding."""
    blocks, y = algorithm.read(problem, state)
    images = (norm(block.operator(x)) for block, x in zip(problem.blocks, blocks, strict=True) if block.constrained)
    reach = functools.reduce(torch.maximum, images)
    return (reach * (norm(y) + state.penalty * reach)).nan_to_num(0.0, 0.0)


def _rises(merit: Tensor, size: Tensor) -> Tensor:
    """For each sample, whether a row exceeds the one before it by more than rounding."""
    known = torch.where(merit.isfinite(), merit, torch.nan)
    slack = torch.finfo(merit.dtype).eps ** 0.75 * (size + known.nan_to_num(0.0).abs().amax(0))
    return (known.diff(dim=0) > slack).any(0)
