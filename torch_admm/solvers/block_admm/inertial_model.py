"""What `InertialADMM` knows of each block, and the subproblem that follows from it."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_admm._core.tensors import per_sample
from torch_admm.form.standard import quadratic_form
from torch_admm.functions import Function
from torch_admm.operators import Operator
from torch_admm.problem import Block, Blocks, Constrained
from torch_admm.solvers.block_admm.sweep import Model, SweepState, Weights, smooth_last
from torch_admm.solvers.common.subproblem import Curve, augmented, extremes, isotropic, lipschitz, squared_norm
from torch_admm.surrogates import LipschitzGradient, Proximal, Quadratic, Reweighted, Section, Surrogate
from torch_admm.theory import couplings


class Extra(NamedTuple):
    """The solver's own part of the state. `SweepState.proximal` holds the surrogates' default constants.

    Attributes:
        kappa: For each block κᵢ, or None where the constraint's quadratic is kept whole or is absent.
        momentum: Nesterov's aₖ₋₁, or None for a constant inertia. With it, `SweepState.inertia` is the cap √C_x.
        ceilings: For each block, a lower cap that the theorem needs, or None.
        heights: For each block with an extrapolated surrogate, the weight of its last quadratic.
        delta: The smooth block's inertia, or None.
        older: With `delta`, the smooth block two iterations ago.
        exact: Under `"auto"`, 1 while a quadratic smooth block is solved exactly (Remark 1), and 0 once certified.
        merit: Under `"auto"`, the Lagrangian at the last test. The momentum restarts when it rises.
    """

    kappa: Weights
    momentum: Tensor | None
    ceilings: Weights
    heights: Weights
    delta: Tensor | None
    older: Tensor | None
    exact: Tensor | None = None
    merit: Tensor | None = None


class Role(NamedTuple):
    """How a block is updated, looked up once, since on short vectors that costs as much as the arithmetic.

    Attributes:
        surrogate: None keeps the block's function.
        whole: Whether its own function is part of the smooth term.
        smooth_block: Whether it is the paper's y.
        coupling: None if the coupling does not read it.
    """

    block: Block
    function: Function
    coupling: Function | None
    surrogate: Surrogate | None
    whole: bool
    smooth_block: bool

    @property
    def linearises(self) -> bool:
        """Whether a smooth term is replaced by its tangent."""
        if isinstance(self.surrogate, Proximal):
            return self.coupling is not None and not self.function.smooth
        return self.surrogate is not None and (self.whole or self.coupling is not None)

    @property
    def rough(self) -> bool:
        """Whether the coupling is not smooth, so that only the surrogate knows its subgradients."""
        if self.coupling is None or self.coupling.smooth:
            return False
        return couplings.has_prox(self.coupling) or not is_ours(self.surrogate)

    @property
    def needs_constant(self) -> bool:
        """Whether the solver must supply that term's Lipschitz constant, or part of it."""
        wanted = self.surrogate is not None and self.surrogate._needs_constant and self.linearises
        return wanted and (self.whole or not hasattr(self.coupling, "partial_lipschitz"))

    def section(self, state: SweepState, blocks: Blocks, i: int) -> Section:
        part = Section(self.function, self.coupling, blocks, i, self.whole, state.proximal[i])
        bound = None if self.surrogate is None else self.surrogate.bound(part)
        return part if bound is part.lipschitz else part._replace(lipschitz=bound)


def roles(problem: Constrained) -> tuple[Role, ...]:
    """The roles in a problem that the solver has prepared."""

    def role(i: int, block: Block) -> Role:
        smooth_block, coupling = (
            is_smooth_block(problem, i),
            problem.coupling if couplings.coupled(problem)[i] else None,
        )
        surrogate: Any = block.surrogate
        alone = surrogate is not None and surrogate.linearises and coupling is None
        whole = (smooth_block and not isinstance(surrogate, Reweighted)) or (alone and block.function.smooth)
        return Role(block, block.function, coupling, surrogate, whole, smooth_block)

    return problem.cached("roles", lambda: tuple(role(i, block) for i, block in enumerate(problem.blocks)))


def height_of(state: SweepState, part: Section) -> Tensor:
    """The weight of the quadratic of a block whose surrogate is extrapolated with it."""
    kappa = state.extra.kappa[part.position]
    height = state.penalty * (0 if kappa is None else kappa)
    return (height if part.lipschitz is None else height + part.lipschitz).expand(part.point.shape[0])


def model_of(role: Role, state: SweepState, part: Section, bar: Tensor) -> Model:
    """(8), or (9) for the smooth block, with `bar` the extrapolated point."""
    i, beta = part.position, state.penalty
    block, surrogate, smooth_block, kappa = role.block, role.surrogate, role.smooth_block, state.extra.kappa[i]
    if kappa is None:
        curve = augmented(block, beta, bar)
    else:
        curve = isotropic(block.cached("kappa", lambda: kappa * beta, kappa, beta))
    if surrogate is None:
        return Model(part.function, bar, (curve,), None, kappa is None)
    if bar is not part.point and (surrogate.extrapolate or smooth_block):
        part = part._replace(blocks=part.at(bar))
    function, gradient, metric = surrogate.forward(part)
    curves: tuple[Curve, ...] = (curve,)
    slope = gradient
    if smooth_block and state.extra.exact is not None:
        exact, L, (hessian, _) = state.extra.exact, part.lipschitz, quadratic_form(block.function, bar)  # type: ignore[misc]
        rest = block.cached("inexact", lambda: L * (1 - exact), L, exact)
        curves = (curve, Curve(hessian, exact, lambda: lipschitz(role.function, bar)), isotropic(rest))
    elif metric is not None:
        own = _curve(metric, surrogate, bar)
        curves = (curve, own)
        if bar is not part.point:
            shift = per_sample(own.coefficient, bar) * own.gram.apply(bar - part.point)
            slope = shift if slope is None else slope + shift
    lasting = surrogate._lasting and (function is None or function is role.function)
    return Model(function, bar, curves, slope, kappa is None, lasting, None if gradient is None else (part, gradient))


def is_smooth_block(problem: Constrained, i: int) -> bool:
    last = i == len(problem.blocks) - 1 and smooth_last(problem) and problem.blocks[i].constrained
    return last and not (couplings.has_prox(problem.coupling) and couplings.coupled(problem)[i])


def is_ours(surrogate: Surrogate | None) -> bool:
    if isinstance(surrogate, Reweighted):
        return is_ours(surrogate.coupling)
    return type(surrogate) in (Proximal, LipschitzGradient, Quadratic)


def multiconvex(problem: Constrained) -> bool:
    return problem.coupling is not None and (problem.coupling.convex or getattr(problem.coupling, "multiconvex", False))


def squared_norm_of(problem: Constrained, i: int) -> Tensor:
    return squared_norm(problem.blocks[i].operator, problem.start()[0][i])


def _curve(metric: Tensor | Operator, surrogate: Surrogate, like: Tensor) -> Curve:
    """A majorant's quadratic. Only an operator has not met its surrogate's factor yet."""
    if isinstance(metric, Tensor):
        return isotropic(metric)
    gram = metric.as_gram(like)
    return Curve(
        gram, getattr(surrogate, "factor", 1.0), lambda: metric.constant("extremes", lambda: extremes(gram, like)).high
    )
