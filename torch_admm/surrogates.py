"""Surrogates for `InertialADMM`: simpler functions of one block that lie above the objective and touch it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torch_admm._core.checks import keep_setting
from torch_admm._core.tensors import per_sample
from torch_admm._core.term import Term
from torch_admm.functions import Function, Smooth
from torch_admm.operators import Operator, as_operator
from torch_admm.problem import Blocks
from torch_admm.theory.blocks import semidefinite
from torch_admm.theory.couplings import has_prox, partial_grad, uncached

__all__ = ["LipschitzGradient", "Majorant", "Proximal", "Quadratic", "Reweighted", "Section", "Surrogate"]


class Section(NamedTuple):
    """The objective as a function of one block, with the others fixed.

    Attributes:
        function: The block's own term.
        coupling: The coupling, or None if there is none or it does not read this block.
        blocks: All variables, with this block at the point where its model is built.
        position: The block's index.
        whole: Whether the block's own term counts as part of the smooth term, which `gradient` differentiates.
        lipschitz: A Lipschitz constant of that gradient, `(1,)` or `(B,)`, if there is a smooth term.
    """

    function: Function
    coupling: Any
    blocks: Blocks
    position: int
    whole: bool = False
    lipschitz: Tensor | None = None

    @property
    def point(self) -> Tensor:
        """The block's value."""
        return self.blocks[self.position]

    @property
    def rest(self) -> Function | None:
        """What is left of the section without its smooth term."""
        return None if self.whole else self.function

    def at(self, x: Tensor) -> Blocks:
        """All variables, with `x` for this block."""
        return (*self.blocks[: self.position], x, *self.blocks[self.position + 1 :])

    def gradient(self, x: Tensor | None = None) -> Tensor | None:
        """The smooth term's gradient at `x`, by default at `point`. None if there is no smooth term."""
        own = self.function.grad(self.point if x is None else x) if self.whole else None
        if self.coupling is None:
            return own
        shared = partial_grad(self.coupling, self.position, self.blocks if x is None else self.at(x))
        return shared if own is None else own + shared

    def exact(self) -> Function:
        """A smooth section as one function. Where it holds the coupling, its prox is an inner iteration."""
        if self.coupling is None:
            return self.function
        function, coupling = uncached(self.function), uncached(self.coupling)
        return Smooth(lambda x: function(x) + coupling(*self.at(x)))


class _Restriction(Function):
    """A coupling that has `partial_prox`, as a function of one block."""

    def __init__(self, section: Section) -> None:
        super().__init__()
        self.section, self.convex = section, section.coupling.convex or getattr(section.coupling, "multiconvex", False)

    def forward(self, x: Tensor) -> Tensor:
        return self.section.coupling(*self.section.at(x))

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return self.section.coupling.partial_prox(self.section.position, v, step, *self.section.blocks)


class Majorant(NamedTuple):
    """function(x) + ⟨slope, x⟩ + ½⟨x − z, metric (x − z)⟩, with z the section's point. None stands for zero.

    Attributes:
        function: The part that the block's update takes a prox of.
        slope: A tensor of the block's shape.
        metric: A semidefinite operator, or a tensor of shape `(1,)` or `(B,)`, which is that multiple of the identity.
    """

    function: Function | None
    slope: Tensor | None = None
    metric: Tensor | Operator | None = None


class Surrogate(Term):
    """Maps a `Section` to a `Majorant` that, plus a constant, lies above it and touches it at its point.

    Subclass it and define `forward`. The block's update is one prox of the majorant's function.

    Attributes:
        extrapolate: Whether the section is taken at the extrapolated point (Hien, Phan and Gillis, footnote 3).
        linearises: Whether the block's own function, if it is smooth and has no coupling, counts as the smooth term.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> class Cautious(Surrogate):
        ...     def forward(self, section):
        ...         return Majorant(section.function, metric=section.point.new_ones(1))
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.L1(1.0))
        >>> ta.InertialADMM(surrogates=[Cautious()])(problem).x.round(decimals=2)
        tensor([[2., 0.]])
    """

    extrapolate: bool = False
    linearises: bool = False
    # Whether the solver must work out `Section.lipschitz`, and whether the majorant is the same at every iteration.
    _needs_constant = True
    _lasting = False

    def forward(self, section: Section) -> Majorant:
        """The majorant at `section.point`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(section).")

    def bound(self, section: Section) -> Tensor | None:
        """What `forward` gets as `section.lipschitz`. It may depend on the other blocks, but not on this one."""
        if not hasattr(section.coupling, "partial_lipschitz"):
            return section.lipschitz
        shared = section.coupling.partial_lipschitz(section.position, *section.blocks).reshape(-1)
        return shared if section.lipschitz is None else shared + section.lipschitz

    def tangent(self, function: Function, x: Tensor) -> Function:
        """A function with a prox and with `function`'s subgradients at `x`, by which stationarity is tested."""
        return function


def _keep(surrogate: Surrogate, attribute: str, value: Any, name: str) -> None:
    """Keep a weight as data with one entry or one per sample."""
    keep_setting(Term(), attribute, value, name=name, zero=True)
    if isinstance(value, Tensor) and value.ndim > 1:
        raise ValueError(f"{name} must be a number or have shape (B,), but has shape {tuple(value.shape)}.")
    surrogate.register_data(attribute, value)


class Proximal(Surrogate):
    """The section itself plus weight/2·‖x − z‖².

    A coupling is kept whole, by an inner iteration, if the block's own function is smooth, and is otherwise linearised.
    One that has `partial_prox` is kept whole by that, and the block's own function is linearised.

    Args:
        weight: A number, or a tensor with one entry or one per sample.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.L0(1.0))
        >>> ta.InertialADMM(surrogates=[Proximal(0.1)])(problem).x.round(decimals=2)
        tensor([[3., 0.]])
    """

    _lasting = True
    weight: Tensor

    def __init__(self, weight: Tensor | float = 0.0) -> None:
        super().__init__()
        _keep(self, "weight", weight, "weight")

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 1

    def forward(self, section: Section) -> Majorant:
        weight = self.cached("weight", lambda: self.weight.reshape(-1))
        if has_prox(section.coupling):
            f, x = section.function, section.point
            return Majorant(
                _Restriction(section), f.grad(x), weight + f.constant("L", lambda: f.curvature(x).lipschitz)
            )
        if section.coupling is None or section.function.smooth:
            return Majorant(section.exact(), None, weight)
        assert section.lipschitz is not None
        return Majorant(section.function, section.gradient(), weight + section.lipschitz)


class LipschitzGradient(Surrogate):
    """The smooth term's tangent plus factor·constant/2·‖x − z‖². This is the default surrogate.

    The smooth term is the coupling. For the last block it includes that block's own function, and for a block with no
    coupling it is its own function, if that is smooth.

    Args:
        constant: The Lipschitz constant of the gradient in this block: a number, a tensor with one entry or one per
            sample, or a function of all blocks that gives one. By default it is the coupling's
            `partial_lipschitz(i, *blocks)` if it has that method, and otherwise its constant in all blocks together.
        factor: At least 1.
        extrapolate: Take the tangent at the extrapolated point. The theory then needs the section to be convex.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn, operators as op
        >>> one = torch.ones(1, 1)
        >>> blocks = [ta.Block(fn.Box(0, 2), op.Zero(), one), ta.Block(fn.Zero(), x0=one), ta.Block(fn.SquaredL2())]
        >>> problem = ta.Constrained(blocks, coupling=lambda w, h, _: (w * h - 5).square().sum(1) / 2)
        >>> by_h = LipschitzGradient(lambda w, h, _: h[:, 0] ** 2)
        >>> by_w = LipschitzGradient(lambda w, h, _: w[:, 0] ** 2)
        >>> torch.cat(ta.InertialADMM(surrogates=[by_h, by_w])(problem).x[:2]).round(decimals=2).T
        tensor([[2., 2.]])
    """

    linearises = _lasting = True
    lipschitz: Tensor | None

    def __init__(
        self,
        constant: Tensor | float | Callable[..., Tensor] | None = None,
        *,
        factor: float = 1.0,
        extrapolate: bool = False,
    ) -> None:
        super().__init__()
        if not (isinstance(factor, int | float) and 1 <= factor < float("inf")):
            raise ValueError(f"factor must be a number of at least 1, but got {factor!r}.")
        self.rule = constant if callable(constant) else None
        if constant is None or self.rule is not None:
            self.register_buffer("lipschitz", None)
        else:
            _keep(self, "lipschitz", constant, "constant")
        self.factor, self.extrapolate = float(factor), extrapolate
        # A rule may close over a value for each sample.
        self.sliceable, self._needs_constant = self.rule is None, constant is None

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 1

    def bound(self, section: Section) -> Tensor | None:
        if self.rule is not None:
            value = per_sample(self.rule(*section.blocks), section.point).reshape(-1)
        elif (given := self.lipschitz) is not None:
            value = self.cached("constant", lambda: given.reshape(-1))
        elif (found := super().bound(section)) is None:
            return None
        else:
            value = found
        return value if self.factor == 1 else self.cached("scaled", lambda: self.factor * value, value)

    def forward(self, section: Section) -> Majorant:
        return Majorant(section.rest, section.gradient(), section.lipschitz)


class Quadratic(Surrogate):
    """The smooth term's tangent plus factor/2·⟨x − z, H(x − z)⟩, with H above its Hessian.

    The smooth term is as in `LipschitzGradient`. Where the block's own function then has no closed form, H is replaced
    by its norm.

    Args:
        hessian: H: a semidefinite matrix or operator, or a function of all blocks that gives one.
        factor: At least 1.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn, operators as op
        >>> f = fn.SquaredL2(torch.tensor([1.0, 100.0]), center=torch.tensor([[3.0, 0.5]]))
        >>> surrogate = Quadratic(op.Diagonal(torch.tensor([1.0, 100.0])))
        >>> ta.InertialADMM(surrogates=[None, surrogate])(ta.Composite(f, fn.L1(1.0))).x.round(decimals=2)
        tensor([[2.0000, 0.4900]])
    """

    linearises, _needs_constant = True, False

    def __init__(self, hessian: Any, *, factor: float = 1.0) -> None:
        super().__init__()
        if not (isinstance(factor, int | float) and 1 <= factor < float("inf")):
            raise ValueError(f"factor must be a number of at least 1, but got {factor!r}.")
        self.rule = hessian if callable(hessian) and not isinstance(hessian, Operator) else None
        self.hessian = semidefinite("hessian", hessian) if self.rule is None else None
        self.factor = float(factor)
        self.sliceable = self._lasting = self.rule is None

    def forward(self, section: Section) -> Majorant:
        hessian = self.hessian if self.rule is None else as_operator(self.rule(*section.blocks), "hessian")
        return Majorant(section.rest, section.gradient(), hessian)


class Reweighted(Surrogate):
    """Replaces a concave penalty by the weighted norm that touches it, which is its `reweighted`.

    Args:
        coupling: The surrogate of the coupling in this block. By default it is `LipschitzGradient()`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.MCP(1.0, 2.0))
        >>> ta.InertialADMM(surrogates=[Reweighted()])(problem).x.round(decimals=2)
        tensor([[3., 0.]])
    """

    def __init__(self, coupling: Surrogate | None = None) -> None:
        super().__init__()
        if coupling is not None and (not isinstance(coupling, Surrogate) or coupling.extrapolate):
            raise ValueError("coupling must be a Surrogate that does not extrapolate, since the weights can't.")
        self.coupling = LipschitzGradient() if coupling is None else coupling
        self._needs_constant = self.coupling._needs_constant

    def bound(self, section: Section) -> Tensor | None:
        return None if section.coupling is None else self.coupling.bound(section)

    def forward(self, section: Section) -> Majorant:
        norm = section.function.reweighted(section.point)
        if section.coupling is None and type(self.coupling) is LipschitzGradient:
            return Majorant(norm)
        return self.coupling(section._replace(function=norm))

    def tangent(self, function: Function, x: Tensor) -> Function:
        return function.reweighted(x)
