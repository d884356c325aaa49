"""Forward-backward splitting with an L-BFGS line search on its envelope, for smooth terms whose prox is costly."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import add_all, choose, inner, norm, per_sample, ratio
from torch_admm._core.term import all_modules
from torch_admm.engine.acceleration import Accelerator
from torch_admm.engine.algorithm import Assessment, check_warm_start, where_state
from torch_admm.engine.solver import Solver, default_tolerance
from torch_admm.engine.starts import PrimalDual
from torch_admm.form.scales import relative
from torch_admm.functions import Function, Smooth
from torch_admm.operators.base import Spectrum
from torch_admm.problem import Blocks, Composite, Constrained
from torch_admm.solvers.splitting.line_search import inverse_jacobian
from torch_admm.theory.blocks import last_block
from torch_admm.theory.curvature import own_curvature
from torch_admm.theory.facts import true_proxes
from torch_admm.theory.guarantee import Condition, Guarantee, Promise
from torch_admm.theory.themelis import INSIDE

_ROUNDINGS, _PAIRS = 2, 8
# The first trial is this many plain steps long.
_FIRST_REACH = 16
# Where no curvature shows, as at a solution, the gain doubles. This keeps it finite.
_MOST_GAIN = 1e12


class GradientState(NamedTuple):
    """The iterate.

    Attributes:
        s: Where the next step starts.
        origin: Where the last one started.
        v: Its result,
        z: the image of that under A,
        dual: and the subgradient of g there.
        step: γ.
        envelope: The forward-backward envelope at `origin`,
        magnitude: and the size of its terms, which sets its rounding.
        force: The largest norm of a term's gradient.
    """

    s: Tensor
    origin: Tensor
    v: Tensor
    z: Tensor
    dual: Tensor
    step: Tensor
    envelope: Tensor
    magnitude: Tensor
    force: Tensor

    @property
    def penalty(self) -> Tensor:
        return 1 / self.step

    @property
    def primal_dual(self) -> PrimalDual:
        return PrimalDual((self.z, self.v), self.dual)


def holds_costly_prox(functions: Iterable[Function]) -> bool:
    """Whether a part of one of these smooth functions is best reached by its gradient, and all suit a fixed step."""
    parts = [part for f in functions for part in all_modules(f)]
    # The step is never revised, so it can't rest on a curvature that was probed near the start.
    probed = any(isinstance(part, Smooth) and part.lipschitz is None for part in parts)
    return not probed and any(getattr(part, "_by_gradient", False) for part in parts)


def may_suit(problem: Constrained) -> bool:
    """Whether the problem's classes call for this solver."""
    if not (isinstance(problem, Composite) and problem.f.smooth):
        return False
    return holds_costly_prox(f for f in (problem.f, problem.g) if f.smooth)


def suits(problem: Composite) -> bool:
    """Whether the values of such a problem, which is bound, allow it too."""
    if anywhere(_smoothness(problem)[0].isinf()):
        return False
    if problem.A is None or problem.g.smooth:
        return True
    A = _spectrum(problem)
    return not (A.estimated or anywhere((A.surjective < A.largest) | (A.largest == 0)))


def _spectrum(problem: Composite) -> Spectrum:
    return last_block(problem)[1]


def _smoothness(problem: Composite) -> tuple[Tensor, bool]:
    """The Lipschitz constant of the smooth terms' gradient, and whether it is estimated."""
    f = own_curvature(problem, 1)
    if not problem.g.smooth:
        return f.lipschitz, f.estimated
    g, A = own_curvature(problem, 0), _spectrum(problem)
    return f.lipschitz + g.lipschitz * A.largest, f.estimated or g.estimated or A.estimated


def _backward(problem: Composite, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The prox of g∘A where AAᴴ is a multiple of the identity, its image, and the subgradient of g there."""
    A = problem.blocks[1].operator
    image, longer = A(ahead), step if problem.A is None else step * _spectrum(problem).largest
    z = problem.g.prox(image, longer)
    dual = (image - z) / per_sample(longer, z)
    return z if problem.A is None else ahead - per_sample(step, ahead) * A.adjoint(dual), z, dual


class _Memory(NamedTuple):
    reach: Tensor  # How far the next trial may lie from the plain step.
    gain: Tensor  # The inverse curvature that L-BFGS starts from.
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]


class _Search(Accelerator[Composite]):
    """Moves from the plain step towards that of L-BFGS, as far as the envelope falls by half of what is certain.

    Every trial counts as an iteration, so samples search independently. Where the curvature is nearly zero L-BFGS
    overshoots, so the length of its step is bounded by those before it.
    """

    def advance(self, problem: Composite, state: GradientState, memory: Any) -> tuple[GradientState, Any]:
        if memory is None:
            state = self.step(problem, state)
            gap = norm(state.origin - state.v).detach()
            return state, _Memory(_FIRST_REACH * gap, torch.full_like(gap, _FIRST_REACH), ())
        r = state.origin - state.v
        detour = r - inverse_jacobian(memory.pairs, r, memory.gain)
        gap, length = norm(r.detach()), norm(detour.detach())
        searches = (memory.reach > gap / 2) & length.isfinite()
        share = ratio(memory.reach, length).clamp(max=1)
        point = choose(searches, state.v + per_sample(share, r) * detour, state.v)
        trial = self.step(problem, state._replace(s=point))
        with torch.no_grad():
            decrease = (1 - INSIDE) / (4 * state.step) * gap.square()
            rounding = 2 * _ROUNDINGS * torch.finfo(gap.dtype).eps * state.magnitude
            accepted = ~searches | (trial.envelope <= state.envelope - decrease + rounding)
            p, q = (t.nan_to_num(0.0, 0.0, 0.0) for t in (point - state.origin, trial.origin - trial.v - r))
            product, moved, bent = inner(p, q), norm(p), norm(q)
            curved = product > 1e-6 * moved * bent
            weight = torch.where(curved, 1 / product, 0).nan_to_num(0.0, 0.0, 0.0)
            gain = torch.where(weight > 0, product / bent.square(), 2 * memory.gain).clamp(max=_MOST_GAIN)
            reach = torch.where(accepted, (2 * moved).maximum(memory.reach), share * length / 2)
        pairs = (*memory.pairs[1 - _PAIRS :], (p, q, weight))
        return where_state(trial, state, accepted), _Memory(reach, gain, pairs)


class ForwardBackward(Solver[Composite]):
    """PANOC (Stella, Themelis, Sopasakis and Patrinos, 2017): v = prox_g(s − γ∇f(s)), from points that L-BFGS proposes.

    A smooth g(Ax) joins f, and any other needs AAᴴ = νI. Each trial of the search is an iteration, and one gradient.
    """

    def accelerator(self, problem: Composite) -> type[Accelerator]:
        return _Search

    def init(self, problem: Composite, warm: GradientState | None = None) -> GradientState:
        (z, x), dual = problem.start()
        lipschitz, zero = _smoothness(problem)[0], x.real.new_zeros(problem.batch)
        step = INSIDE / torch.where(lipschitz > 0, lipschitz, 1)
        cold = GradientState(x, x, x, z, dual, step, zero, zero, zero)
        return cold if warm is None else check_warm_start(warm, cold)._replace(step=step)

    def step(self, problem: Composite, state: GradientState) -> GradientState:
        s, step, g, A = state.s, per_sample(state.step, state.s), problem.g, problem.blocks[1].operator
        own = g._tangents(A(s)) if g.smooth else []
        values, slopes = zip(*problem.f._tangents(s), *((value, A.adjoint(y)) for value, y in own), strict=True)
        gradient = add_all(slopes)
        v = ahead = torch.addcmul(s, step, gradient, value=-1)
        v, z, dual = (v, A(v), add_all(y for _, y in own)) if g.smooth else _backward(problem, ahead, state.step)
        with torch.no_grad():
            move = v - s
            terms = [*values, inner(move, torch.addcdiv(gradient, move, 2 * step)), *([] if g.smooth else [g(z)])]
            envelope, magnitude = add_all(terms), add_all(term.abs() for term in terms)
            force = torch.stack([*map(norm, slopes), norm(ahead - v) / state.step]).amax(0)
        return GradientState(v, s, v, z, dual, state.step, envelope, magnitude, force)

    def carried(self, problem: Composite) -> tuple[str, ...]:
        return ("s",)

    def read(self, problem: Composite, state: GradientState) -> tuple[Blocks, Tensor]:
        return (state.z, state.v), state.dual

    def is_test(self, problem: Composite, iteration: int) -> bool:
        # A test costs far less than a gradient, unless it waits for a device.
        return problem.device.type == "cpu" or super().is_test(problem, iteration)

    def assess(self, problem: Composite, state: GradientState) -> Assessment:
        """The gradient mapping over the largest of the terms' gradients."""
        limits = torch.finfo(state.step.dtype)
        # No step is resolved beyond some roundings of the point.
        noise = min(_ROUNDINGS * limits.eps / (self.tolerance(problem) or default_tolerance(problem.dtype)), 1)
        unit = torch.maximum(state.step * state.force, noise * norm(state.v)).clamp(min=limits.tiny)
        return Assessment(relative(norm(state.origin - state.v), unit))

    def tunable(self, problem: Composite, state: GradientState) -> dict[str, Any]:
        return {"step": state.step}

    def merit(self, problem: Composite, state: GradientState) -> Tensor:
        return state.envelope

    def certify(self, problem: Composite, state: GradientState | None) -> Guarantee:
        (lipschitz, estimated), step = _smoothness(problem), (state or self.init(problem)).step
        assumes = ("the norms of the operators are no more than their estimates",) * estimated
        conditions = (
            true_proxes(problem),
            Condition("the smooth terms' gradient is Lipschitz", lipschitz.isfinite(), {"L": lipschitz}, estimated),
            Condition("step γ < 1/L", step * lipschitz < 1, {"γ": step, "1/L": 1 / lipschitz}, estimated, assumes),
        )
        inner_prox = ("each inner iteration reaches its subproblem's global minimiser",) * problem.g.iterative
        assumed = ("the problem has a minimiser", *(() if problem.g.smooth else inner_prox))
        theorem = "The convergence theorem for PANOC of Stella, Themelis, Sopasakis and Patrinos (2017)"
        return Guarantee(theorem, Promise.STATIONARY, conditions, assumed, problem.batch, monotone=True)
