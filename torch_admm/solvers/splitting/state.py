"""The state of Douglas-Rachford splitting and of relaxed ADMM."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.buffers import difference
from torch_admm._core.rules import add_scaled, spare
from torch_admm._core.tensors import per_sample
from torch_admm.engine.starts import PrimalDual
from torch_admm.problem import Blocks


class SplitState(NamedTuple):
    """The paper's (s, u, v), with the blocks that gave them.

    Attributes:
        s: Where the next step starts.
        origin: Where the last one started.
        u: The last block's image, prox of φ₁ at `origin`.
        v: The first block's image, prox of φ₂ at 2u − origin.
        x: The last block, or None where it is `u`.
        z: The first block, or None where it is `v`.
        step: γ.
        penalty: 1/γ.
        relaxation: λ.
        drift: How far the linearised blocks are from solving their subproblems, or None if there are none.
        control: What the rule that changes the step remembers.
        totals: In a run on several processes, the norms that they have summed.
    """

    s: Tensor
    origin: Tensor
    u: Tensor
    v: Tensor
    x: Tensor | None
    z: Tensor | None
    step: Tensor
    penalty: Tensor
    relaxation: Tensor
    drift: Tensor | None = None
    control: Any = None
    totals: Any = None

    @property
    def primal_dual(self) -> PrimalDual:
        return PrimalDual(blocks_of(self), multiplier(self))


class Norms(NamedTuple):
    """What a convergence test measures of each sample, with A the last block's operator.

    Attributes:
        size: ‖u‖.
        gap: ‖u − v‖.
        pull: ‖u − origin‖, which is the multiplier over the penalty.
        missed: ‖Aᴴ(u − v)‖/‖A‖.
        force: ‖Aᴴ(u − origin)‖/‖A‖.
    """

    size: Tensor
    gap: Tensor
    pull: Tensor
    missed: Tensor
    force: Tensor


def blocks_of(state: SplitState) -> Blocks:
    return state.v if state.z is None else state.z, state.u if state.x is None else state.x


def multiplier(state: SplitState) -> Tensor:
    """y = β(u − origin)."""
    pull, penalty = difference(state.u, state.origin), per_sample(state.penalty, state.u)
    return torch.mul(pull, penalty, out=spare(pull, penalty) if pull.shape[0] >= penalty.shape[0] else None)


def relaxed(state: SplitState) -> Tensor:
    """s⁺ = s + λ(v − u)."""
    move, relaxation = difference(state.v, state.u), per_sample(state.relaxation, state.u)
    out = spare(move, state.origin, relaxation)
    return (
        add_scaled(state.origin, relaxation, move)
        if out is None
        else torch.addcmul(state.origin, relaxation, move, out=out)
    )


def with_step(state: SplitState, step: Tensor, penalty: Tensor) -> SplitState:
    """The state with another step. It keeps u and the multiplier, so a solution stays one."""
    pull, share = difference(state.u, state.origin), per_sample(1 - step / state.step, state.u)
    reused = spare(pull, state.s, state.origin, share)
    s, origin = add_scaled(state.s, share, pull), torch.addcmul(state.origin, share, pull, out=reused)
    return state._replace(s=s, origin=origin, step=step, penalty=penalty)
