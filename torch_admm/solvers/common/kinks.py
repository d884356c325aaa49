"""Settles which groups of a sum of norms are zero, before the solution is differentiated.

Isotropic total variation has many groups that are zero only just, or only just not. One penalty takes thousands of
iterations to tell which, and each that it gets wrong joins or splits a flat region in the gradient. A cycle of higher
penalties, like the shifts of an alternating-direction method, reaches every scale in turn.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.structure import structural
from torch_admm._core.tensors import WIDER, total, tree_map
from torch_admm._core.term import all_modules
from torch_admm.engine.algorithm import State, where_state
from torch_admm.form.widening import widened
from torch_admm.functions import Function
from torch_admm.problem import Constrained

# A cycle ends at the run's own penalty, under which the groups that a high one has stirred up fall back to zero.
# Changes of penalty magnify some errors, less so if they are gradual, and further cycles would soon diverge.
_FACTORS, STEPS = (8, 8, 8, 1 / 8, 1 / 8, 1 / 8), 25
# More than this rings for dozens of steps after each change.
RELAXATION = 1.5
# A sample takes a second cycle if the first moved more than this share of its entries on to a kink or off one.
_SETTLED = 1e-3
_ROUNDINGS = 64


def sums_norms(f: Function) -> bool:
    """Whether a part of it is a sum of the norms of groups."""
    parts = (part._shrinkage() for part in all_modules(f) if isinstance(part, Function))
    return any(norms is not None and norms.axes for norms in parts)


@structural
def has_groups(problem: Constrained) -> bool:
    return problem.is_closed() and sums_norms(problem.blocks[0].function)


def inside(z: Tensor, y: Tensor) -> Tensor:
    """A subgradient at z that rounding can't take for one of the next piece, where z lies on a kink."""
    return torch.where(z == 0, (1 - _ROUNDINGS * torch.finfo(y.dtype).eps) * y, y)


@torch.no_grad()
def settled(
    problem: Constrained,
    state: State,
    stiffer: Callable[[Constrained, State, float], State],
    output: Callable[[State], Tensor],
) -> State:
    """The state after the cycles. They run in float64 where they can, since the groups in doubt are below rounding.

    Args:
        stiffer: Takes `STEPS` steps under a multiple of the state's penalty.
        output: Gives that of the norms' prox.
    """
    problem = widened(problem.detached())
    state = tree_map(lambda t: t.to(WIDER.get(t.dtype, t.dtype)) if problem.dtype not in WIDER else t, state)

    def cycle(now: State) -> State:
        for factor in _FACTORS:
            now = stiffer(problem, now, factor)
        return now

    zero, first = output(state) == 0, cycle(state)
    moved = total((output(first) == 0) != zero) > _SETTLED * zero.shape[1:].numel()
    return where_state(cycle(first), first, moved) if anywhere(moved) else first
