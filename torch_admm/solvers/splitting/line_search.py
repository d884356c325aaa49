"""Two searches on the Douglas-Rachford envelope: for the step, and along a quasi-Newton direction."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import choose, inner, norm, per_sample, ratio
from torch_admm.engine.acceleration import Accelerator
from torch_admm.engine.algorithm import where_state
from torch_admm.form.scales import scale
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.splitting.state import SplitState, blocks_of
from torch_admm.theory import themelis

# The step can't fall below the floating-point range, even if the function is not smooth after all.
_MOST_HALVINGS = 60


def _rounding(problem: Constrained, merit: Tensor) -> Tensor:
    """How far rounding may move the envelope. Without this allowance a search fails near every solution."""
    sizes = scale(problem)
    return 8 * torch.finfo(merit.dtype).eps * (merit.abs() + sizes.primal * sizes.dual)


class Backtracking(Accelerator[Constrained]):
    """Algorithms 4.1 and 5.1 of Themelis and Patrinos (2020). Each iteration waits for the device."""

    algorithm: Any

    def advance(self, problem: Constrained, state: SplitState, memory: Any) -> tuple[SplitState, Any]:
        before: Any
        merit: Any
        before, merit = (None, None) if memory is None else memory
        for _ in range(_MOST_HALVINGS):
            new = self.step(problem, state)
            with torch.no_grad():
                new_merit = self.algorithm.merit(problem, new)
                if before is None or not anywhere(broken := self._broken(problem, state, new, merit, new_merit)):
                    break
            # Envelopes of different steps can't be compared, so the previous iterate is made again.
            before = self.algorithm.shortened(before, torch.where(broken, before.step / 2, before.step))
            state = self.step(problem, before)
            with torch.no_grad():
                merit = self.algorithm.merit(problem, state)
        return new, (state, new_merit)

    def _broken(
        self, problem: Constrained, old: SplitState, new: SplitState, merit: Tensor, new_merit: Tensor
    ) -> Tensor:
        """Step 3, or 3' where there is a lower bound, with the L for which Remark 4.2 just certifies this step."""
        convex = problem.blocks[-1].function.convex
        L = themelis.INSIDE / old.step * (1 if convex else 1 - old.relaxation / 2)
        decrease = themelis.decrease_per_residual(L, 0 * L if convex else -L, old.step, old.relaxation)
        slack, bound = _rounding(problem, merit), self.algorithm.lower_bound
        if bound is not None:
            floor = bound
        elif isinstance(problem, Composite) and problem.A is None:
            floor = problem.cost((new.v, new.v))
        else:
            # A negative objective shows that 0 is no bound.
            floor = torch.where(problem.cost(blocks_of(new)) >= 0, 0, new_merit)
        rose = new_merit > merit - decrease * norm(old.u - old.v).square() + slack
        return problem.finite & (rose | (new_merit < floor - slack))


class _Memory(NamedTuple):
    merit: Tensor
    share: Tensor  # Of the quasi-Newton direction in the next trial.
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]  # Changes of s and of u − v, and 1/their product, or 0.


class LBFGS(Accelerator[Constrained]):
    """Blends an L-BFGS direction with the plain step, and cuts its share until the envelope falls enough.

    Every trial counts as an iteration, so samples search independently and nothing waits for the device. Outside the
    certified range the envelope proves nothing, and a trial must shrink the residual instead.
    """

    algorithm: Any
    depth = 10

    def advance(self, problem: Constrained, state: SplitState, memory: Any) -> tuple[SplitState, Any]:
        if memory is None:
            state = self.step(problem, state)
            merit = self.algorithm.merit(problem, state).detach()
            return state, _Memory(merit, torch.zeros_like(merit), ())
        r = state.u - state.v
        point = state.origin - inverse_jacobian(memory.pairs, r, state.relaxation)
        point = choose(memory.share > 0, state.s + per_sample(memory.share, r) * (point - state.s), state.s)
        trial = self.step(problem, state._replace(s=point))
        with torch.no_grad():
            merit, trial_r = self.algorithm.merit(problem, trial), trial.u - trial.v
            accepted = (memory.share == 0) | self._good(problem, state, memory.merit, merit, norm(r), norm(trial_r))
            p, q = (t.nan_to_num(0.0, 0.0, 0.0) for t in (point - state.origin, trial_r - r))
            product = inner(p, q)
            weight = torch.where(product > 1e-8 * norm(p) * norm(q), 1 / product, 0).nan_to_num(0.0, 0.0, 0.0)
            share = torch.where(accepted, 1, torch.where(memory.share > 0.1, memory.share / 4, 0))
        pairs = (*memory.pairs[1 - self.depth :], (p, q, weight))
        return where_state(trial, state, accepted), _Memory(torch.where(accepted, merit, memory.merit), share, pairs)

    def _good(
        self, problem: Constrained, state: SplitState, old: Tensor, new: Tensor, gap: Tensor, new_gap: Tensor
    ) -> Tensor:
        lower, L = themelis.image_curvature(problem)[:2]
        low, high = themelis.step_range(L, lower, state.relaxation)
        decrease = themelis.decrease_per_residual(L, lower, state.step, state.relaxation) / 2 * gap.square()
        rounding, shrinks = _rounding(problem, old), new_gap <= 0.99 * gap
        falls = (new <= old - decrease) | (shrinks & (new <= old - decrease + rounding))
        return torch.where((low < state.step) & (state.step < high), falls, shrinks)

    def forget(self, problem: Constrained, state: SplitState, memory: Any, samples: Tensor) -> Any:
        pairs = tuple((p, q, torch.where(samples, 0, weight)) for p, q, weight in memory.pairs)
        return memory._replace(share=torch.where(samples, 0, memory.share), pairs=pairs)


def inverse_jacobian(pairs: tuple[tuple[Tensor, Tensor, Tensor], ...], r: Tensor, relaxation: Tensor) -> Tensor:
    """The two-loop recursion."""
    gain, alphas = relaxation, []
    for p, q, weight in reversed(pairs):
        alphas.append(per_sample(weight * inner(p, r), r))
        r = r - alphas[-1] * q
    if pairs:
        _, q, weight = pairs[-1]
        gain = torch.where(weight > 0, ratio(torch.ones_like(weight), weight * inner(q, q)), relaxation)
    r = per_sample(gain, r) * r
    for (p, q, weight), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - per_sample(weight * inner(q, r), r)) * p
    return r
