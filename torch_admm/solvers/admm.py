"""Relaxed ADMM."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.buffers import room
from torch_admm._core.rules import spare
from torch_admm._core.tensors import norm, per_sample, ratio
from torch_admm.operators import Identity
from torch_admm.problem import Block, Composite, Constrained, Problem
from torch_admm.solvers import costs
from torch_admm.solvers.common.subproblem import Method, augmented, minimise, require_two_blocks, updates
from torch_admm.solvers.splitting.base import Splitting
from torch_admm.solvers.splitting.state import SplitState, relaxed, with_step
from torch_admm.theory import themelis
from torch_admm.theory.facts import is_convex
from torch_admm.theory.guarantee import Condition, Guarantee

# Under "auto", conjugate gradients cut the last x's residual only by this factor, so its error falls with the steps.
_GAIN = 0.02


class ADMM(Splitting):
    """Relaxed ADMM for two blocks (Themelis and Patrinos, 2020), with r = Ax + Bz − b and the last block x smooth:

    y ← y − β(1 − λ)r;  x ← argmin L(·, z, y);  y ← y + βr;  z ← argmin L(x, ·, y).

    By their Theorem 5.5 this is Douglas-Rachford splitting of the two image functions, and it runs as such. A
    subproblem is solved by a prox or a structured linear solve where it can be, by an inner iteration if its function
    is smooth, and otherwise linearised.

    Args:
        penalty: β: a number, a tensor with one entry or one per sample, `"certified"` or `"auto"`.
        relaxation: λ, in (0, 4). By default 1, or 1.8 for a convex problem under `"auto"`.
        adaptive: Run Algorithm 5.1, which doubles `penalty` until the Lagrangian falls, and needs no constant.
        lower_bound: With `adaptive`, a lower bound on the objective. It is 0 by default, which suits sums of norms,
            squares and indicators.
        polish: Polish a lasso exactly on its active set. By default only `"auto"` does, which then also polishes a
            wide nonconvex regression by weighted lassos.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn, operators as op
        >>> y = torch.tensor([[0.0, 0.0, 4.0, 4.0]])
        >>> ta.ADMM()(ta.Composite(fn.SquaredL2(center=y), fn.L1(1.0), op.Gradient((4,)))).x.round(decimals=2)
        tensor([[0.5000, 0.5000, 3.5000, 3.5000]])
    """

    parameter = "penalty"
    _takes_kernels = True

    def __init__(
        self,
        *,
        penalty: Tensor | float | str = "auto",
        relaxation: Tensor | float | None = None,
        adaptive: bool = False,
        lower_bound: float | None = None,
        polish: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(penalty, relaxation, adaptive, lower_bound, polish, **options)

    def prepare(self, problem: Problem) -> Constrained:
        if not isinstance(problem, Constrained):
            raise TypeError(f"ADMM takes a Composite or a Constrained, but got {type(problem).__name__}.")
        require_two_blocks(self, problem)
        return problem

    def carried(self, problem: Constrained) -> tuple[str, ...]:
        pairs = zip(("z", "x"), updates(problem), strict=True)
        return ("s", *(name for name, how in pairs if how is Method.LINEARISED))

    def cold_start(self, problem: Constrained, step: Tensor, penalty: Tensor, relaxation: Tensor) -> SplitState:
        (z, x), y = problem.start()
        first, last = problem.blocks
        # An operator maps zero to zero.
        u = z if last.default_start and isinstance(problem, Composite) else last.operator(x)
        v = z if isinstance(problem, Composite) else problem.b - first.operator(z)
        origin = u if problem.default_dual else u - per_sample(step, y) * y
        drift = torch.zeros_like(norm(u)) if Method.LINEARISED in updates(problem) else None
        state = SplitState(origin, origin, u, v, x, z, step, penalty, relaxation, drift)
        if isinstance(problem, Composite):
            return state._replace(z=None, x=None if problem.A is None else x)
        return state._replace(s=relaxed(state))

    def evaluate(self, problem: Constrained, state: SplitState, s: Tensor) -> SplitState:
        first, last = problem.blocks
        x, u = _closest(last, s, state, state.x, self._gain(problem))
        reflected = torch.lerp(s, u, 2.0, out=room(u, s))
        if state.z is None:
            z, v = None, first.function.prox(reflected, state.step)
        else:
            target = torch.sub(problem.b, reflected, out=spare(reflected, problem.b))
            z, image = _closest(first, target, state, state.z)
            v = torch.sub(problem.b, image, out=room(image, problem.b))
        drift = None
        if state.drift is not None:
            moves = zip(problem.blocks, updates(problem), (z, x), (state.z, state.x), strict=True)
            parts = [_drift(block, new, old) for block, how, new, old in moves if how is Method.LINEARISED]
            drift = sum(parts[1:], parts[0])
        return state._replace(origin=s, u=u, v=v, x=None if state.x is None else x, z=z, drift=drift)

    def _gain(self, problem: Constrained) -> float:
        if torch.compiler.is_compiling() or not costs.iterates_on_sparse_matrices(problem):
            return 0
        return _GAIN if self._polish(problem) is not None and is_convex(problem) else 0

    def shortened(self, before: SplitState, step: Tensor) -> SplitState:
        """Algorithm 5.1 keeps y and z."""
        return with_step(before, step, 1 / step)

    def theorem(self, problem: Constrained, step: Tensor, relaxation: Tensor) -> Guarantee:
        guarantee = themelis.certify(
            problem,
            step,
            relaxation,
            admm=True,
            adaptive=self.adaptive,
            line_search=self.acceleration == "lbfgs",
            bounded=not self.adaptive,
            inner=Method.INNER in updates(problem),
        )
        if self.adaptive:
            guarantee = guarantee.assuming(f"the objective is at least {self.lower_bound or 0:g}")
        return guarantee.requiring(*self.departures(problem))

    def departures(self, problem: Constrained) -> list[Condition]:
        statement = "no subproblem is linearised (ProximalADMM's theorem allows it for the first block)"
        return [Condition(statement, False)] if Method.LINEARISED in updates(problem) else []


def _closest(
    block: Block, target: Tensor, state: SplitState, previous: Tensor | None, gain: float = 0
) -> tuple[Tensor, Tensor]:
    """The minimiser x of f(x) + β/2·‖Ax − target‖², and Ax."""
    A = block.operator
    if previous is None or type(A) is Identity:
        x = block.function.prox(target, state.step)
        return x, x
    linear = A.adjoint(target) * per_sample(state.penalty, previous)
    x = minimise(block, block.function, [augmented(block, state.penalty, previous)], linear, previous, gain)
    return x, A(x)


@torch.no_grad()
def _drift(block: Block, new: Any, old: Any) -> Tensor:
    """The error (‖A‖² − AᴴA)(new − old) that linearising leaves in the block's gradient, in the constraint's units."""
    A, move = block.operator, new - old
    largest = A.spectrum(new).largest
    return ratio(norm(per_sample(largest, move) * move - A.adjoint(A(move))), largest.sqrt())
