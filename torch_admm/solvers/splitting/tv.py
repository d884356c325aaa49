"""Gives the ADMM step of a quadratic plus the total variation of images to the CPU kernel, where that can take it."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.extras import kernel_for
from torch_admm.functions import L1, GroupL2
from torch_admm.functions._without_wrap import WithoutWrap
from torch_admm.operators import Gradient
from torch_admm.operators.solve import solve_normal
from torch_admm.problem import Composite
from torch_admm.solvers.common.subproblem import form
from torch_admm.solvers.splitting.state import Norms, SplitState


class Variation(NamedTuple):
    """What the kernel needs to know of a bound problem."""

    kernel: Any
    weight: Tensor
    periodic: bool
    isotropic: bool
    free: bool

    def steps(self, problem: Any, state: SplitState, count: int) -> SplitState:
        """`count` steps. All but the last work in place and write neither u nor v, which keeps them in the cache."""
        block, x, threshold = problem.blocks[1], state.x, state.step * self.weight
        assert x is not None
        hessian, pull = form(block.function, x)  # type: ignore[misc]
        grams, s = (hessian, block.operator.gram(x)), state.s
        for left in range(count, 0, -1):
            rhs = self.kernel.right_side(s, state.penalty, pull, self.periodic)
            x = solve_normal(block, grams, (1.0, state.penalty), rhs, x)
            if left in (count, 1):
                origin, s = s, s.detach().clone(memory_format=torch.contiguous_format)
            images = self.kernel.advance(s, x, threshold, state.relaxation, *self[2:], left == 1)
        return state._replace(s=s, origin=origin, u=images[0], v=images[1], x=x)

    def norms(self, problem: Any, state: SplitState) -> Norms:
        norms = self.kernel.norms(state.u, state.v, state.origin, self.periodic)
        return Norms(*norms[:3], *norms[3:] / problem.A.spectrum(state.x).largest.sqrt())


def compiled(problem: Any, state: SplitState | None = None) -> Variation | None:
    """The kernel's view of the problem, unless a derivative or a trace must see the step from `state`."""
    if not plain() or (state is not None and not plain(state.s, state.step, state.penalty, state.relaxation)):
        return None
    return problem.cached("variation", lambda: _recognised(problem))


def _recognised(problem: Any) -> Variation | None:
    if not isinstance(problem, Composite) or type(problem.A) is not Gradient or not problem.can_slice():
        return None
    free = type(problem.g) is WithoutWrap
    g, x = problem.g.f if type(problem.g) is WithoutWrap else problem.g, problem.start()[0][1]
    isotropic = type(g) is GroupL2 and g.dim == (-3,)
    if not (isotropic or type(g) is L1) or x.ndim != 3 or len(problem.A.shape) != 2 or min(problem.A.shape) < 2:
        return None
    weight = cast(Tensor, g.weight)
    if weight.shape[-3:].numel() != 1 or not plain(*(datum.tensor for datum in problem.data(0))):
        return None
    kernel = None if form(problem.f, x) is None else kernel_for(x, "torch_admm.solvers.splitting.tv_kernel")
    if kernel is None:
        return None
    return Variation(kernel, weight.relu().reshape(-1), problem.A.periodic, isotropic, free)
