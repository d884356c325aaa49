"""What all sums of one scalar function share: the derivative of the prox follows from those of the function."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.buffers import room
from torch_admm._core.host import launch_bound
from torch_admm._core.rules import Gradients, rule, spare
from torch_admm._core.tensors import ratio, total
from torch_admm.functions._arguments import Data, check_weight, require_real
from torch_admm.functions.base import Function


def least(like: Tensor) -> float:
    """The magnitude below which a square underflows. A ratio prox(r)/r taken there is the prox's slope at zero."""
    return torch.finfo(like.dtype if like.dtype in (torch.float64, torch.complex128) else torch.float32).tiny ** 0.5


# On a CPU, `torch.where` and a `torch.clamp` to tensors cost as much as 5 to 30 arithmetic passes. These avoid them.


def between(v: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`v` clamped to tensor bounds."""
    if launch_bound(v) and plain(v, lower, upper):
        return v.clamp(lower, upper)
    v, lower, upper = torch.broadcast_tensors(v, lower, upper)
    raised = torch.maximum(v, lower, out=room(v, lower))
    return torch.minimum(raised, upper, out=spare(raised, upper))


def exceeds(r: Tensor, threshold: Tensor) -> Tensor:
    """1 where `r` is above the threshold, and 0 elsewhere."""
    return (r - threshold).relu_().sign_()


def moving(nonzero: Tensor, t: Tensor) -> Tensor:
    """1 where a prox that sticks at zero follows its input, from a temporary that is 1 where it gave no zero.

    With no weight the prox is the identity, at zero too.
    """
    return torch.maximum(nonzero, (t == 0).to(nonzero.dtype), out=spare(nonzero))


class Separable(Function):
    """weight · Σ φ(x; θ), for a scalar function φ.

    A subclass gives θ, φ, the prox of t·φ, and φ's derivatives. Its prox is then one autograd function, which saves
    only its output, t and θ.
    """

    separable = True
    weight: Tensor
    _rule: ClassVar[Callable[..., Tensor]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._rule = staticmethod(rule(f"{cls.__name__}Prox", cls._solve, cls._backward, unsaved=(1,)))

    def __init__(self, weight: Data = 1.0) -> None:
        super().__init__()
        self.register_data("weight", check_weight("weight", weight))

    def _theta(self, like: Tensor) -> tuple[Tensor, ...]:
        """The parameters of φ, ready to broadcast against `like`."""
        return ()

    # φ(x, *θ).
    _value: ClassVar[Callable[..., Tensor]]
    # The prox of t·φ at v, from (v, t, *θ). It must allow t = 0.
    _prox: ClassVar[Callable[..., Tensor]]
    # φ′, φ″, and the derivative of φ′ in each θ, from (x, *θ). Each is a tensor or a number.
    _derivatives: ClassVar[Callable[..., tuple[Any, ...]]]

    def _settings(self) -> dict[str, Any]:
        """Parameters of φ that are not tensors. They reach each method above as keywords."""
        return {}

    @classmethod
    def _solve(cls, v: Tensor, t: Tensor, *theta: Tensor, **settings: Any) -> Tensor:
        return cls._prox(v, t, *theta, **settings)

    @classmethod
    def _backward(cls, needs: Sequence[bool], grad: Tensor, x: Tensor, *inputs: Any, **settings: Any) -> Gradients:
        return cls._implicit(needs, grad, x, *inputs[1:], **settings)

    @classmethod
    def _implicit(
        cls, needs: Sequence[bool], grad: Tensor, x: Tensor, t: Tensor, *theta: Tensor, **settings: Any
    ) -> Gradients:
        """The gradients from differentiating x + t·φ′(x; θ) = v."""
        slope, bend, *mixed = cls._derivatives(x, *theta, **settings)
        stiffness = 1 + t * bend
        # It vanishes only where the prox has an infinite slope, and any finite choice will do.
        grad = grad / (stiffness + (1 - stiffness.detach().relu().sign()))
        others = [-grad * t * change if need else None for need, change in zip(needs[2:], mixed, strict=False)]
        return grad, -grad * slope if needs[1] else None, *others

    def forward(self, x: Tensor) -> Tensor:
        return total(self.terms(x))

    def terms(self, x: Tensor) -> Tensor:
        require_real(self, x)
        return self._weight(x) * type(self)._value(x, *self._theta(x), **self._settings())

    def prox(self, v: Tensor, step: Data) -> Tensor:
        require_real(self, v)
        return type(self)._rule(v, self._weighted_step(step, v), *self._theta(v), **self._settings())

    def _slope(self, v: Tensor, step: Data) -> Tensor:
        inputs, settings = (self._weighted_step(step, v), *self._theta(v)), self._settings()
        x = self._solve(v, *inputs, **settings)
        slope = self._backward([False] * (1 + len(inputs)), torch.ones_like(x), x, None, *inputs, **settings)[0]
        assert slope is not None
        return slope


def _phase(v: Tensor, size: Tensor) -> Tensor:
    """v/|v|, and 1 at zero."""
    return torch.where(size == 0, 1, v / torch.where(size == 0, 1, size))


class Even(Separable):
    """weight · Σ φ(|x|; θ). A subclass sees only magnitudes, so complex input needs nothing more."""

    keeps_zeros = bounded_below = True
    _polar_rule: ClassVar[Callable[..., Tensor]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._polar_rule = staticmethod(rule(f"{cls.__name__}Prox", cls._solve_polar, cls._backward_polar, unsaved=(0,)))

    @staticmethod
    def _sticks(**settings: Any) -> bool:
        """Whether the prox has a slope of zero wherever it gives zero."""
        return True

    @classmethod
    def _solve(cls, v: Tensor, t: Tensor, *theta: Tensor, **settings: Any) -> Tensor:
        return cls._prox(v.abs(), t, *theta, **settings).copysign(v)

    @classmethod
    def _backward(cls, needs: Sequence[bool], grad: Tensor, x: Tensor, *inputs: Any, **settings: Any) -> Gradients:
        size = x.abs()
        if cls._sticks(**settings):
            nonzero = size.detach().sign()
            size = size + (1 - nonzero)
            grad = grad * moving(nonzero, inputs[1])
        along, *others = cls._implicit(needs, grad, size, *inputs[1:], **settings)
        return along, *[None if other is None else other * x.sign() for other in others]

    @classmethod
    def _solve_polar(cls, v: Tensor, *inputs: Tensor, **settings: Any) -> Tensor:
        size = v.abs()
        return _phase(v, size) * cls._solve(size, *inputs, **settings)

    @classmethod
    def _backward_polar(
        cls, needs: Sequence[bool], grad: Tensor, x: None, v: Tensor, *inputs: Tensor, **settings: Any
    ) -> Gradients:
        old = v.abs()
        new = cls._rule(old, *inputs, **settings)
        phase = _phase(v, old)
        along = (phase.conj() * grad).real
        radial, *others = cls._backward(needs, along, new, None, *inputs, **settings)
        slope = cls._backward([False] * len(needs), torch.ones_like(new), new, None, *inputs, **settings)[0]
        assert radial is not None and slope is not None
        return phase * radial + torch.where(old == 0, slope, ratio(new, old)) * (grad - phase * along), *others

    def terms(self, x: Tensor) -> Tensor:
        return self._weight(x) * type(self)._value(x.abs(), *self._theta(x), **self._settings())

    def prox(self, v: Tensor, step: Data) -> Tensor:
        solve = type(self)._polar_rule if v.is_complex() else type(self)._rule
        return solve(v, self._weighted_step(step, v), *self._theta(v), **self._settings())


def weighted(weight: Tensor, value: Tensor) -> Tensor:
    """weight · value, where a value of ∞ stays so at a weight of zero: a weight does not change a domain."""
    outside = value == torch.inf
    return torch.where(outside, torch.inf, weight * torch.where(outside, 0, value))
