"""Says whether data have a batch axis, where their shape alone would leave it open or tell otherwise."""

import operator
from collections.abc import Callable, Sequence
from numbers import Complex, Real
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_admm._core.symbolic import Symbolic
from torch_admm._core.tensors import Shape
from torch_admm._core.term import Marked, as_tensor
from torch_admm.functions import Function, Scaled


def is_sparse(data: object) -> bool:
    return hasattr(data, "tocoo") or (isinstance(data, Tensor) and data.layout != torch.strided)


def as_data(value: Any) -> Tensor | float | complex:
    """A number as a plain one, and other data as a dense tensor. A mark is dropped."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, MarkedData):
        return as_data(value.data.toarray() if hasattr(value.data, "tocoo") else value.data)
    return complex(value) if isinstance(value, Complex) else as_tensor("Data in an expression", value)


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    """A number leaves a mark as it is, so that `2 * shared(a) * t` can be written from left to right."""

    def method(self: "MarkedData", other: object) -> Any:
        if isinstance(other, Function) and operation is operator.mul:
            return (lambda *arguments: self * other(*arguments)) if self.per_sample else Scaled(other, self.data)
        if hasattr(other, "_text") and not isinstance(other, MarkedData):
            return NotImplemented
        if not (isinstance(other, Complex) or (isinstance(other, Tensor) and not other.ndim)):
            raise TypeError(f"{self._text} meets other data. {Marked.WHERE}")
        operands = (other, as_data(self)) if reflected else (as_data(self), other)
        return MarkedData(operation(*operands), self.per_sample)

    return method


class MarkedData(Marked):
    """Data, and whether their first axis is the batch's. It holds them as they were given."""

    # NumPy then leaves `array * marked` to us.
    __array_ufunc__ = None
    # A tensor, or a SciPy matrix.
    data: Any

    def __init__(self, data: Any, per_sample: bool) -> None:
        self.per_sample = per_sample
        if isinstance(data, MarkedData):
            if data.per_sample != per_sample:
                raise ValueError(f"{data._text} has its mark already, and can't also be {self._name}.")
            data = data.data
        self.data = data if is_sparse(data) else as_tensor(f"The data of {self._name}", data)
        if per_sample and not self.data.ndim:
            raise ValueError("ta.per_sample needs data whose first axis is the batch's, but got a single number.")

    @property
    def _name(self) -> str:
        return "ta.per_sample" if self.per_sample else "ta.shared"

    @property
    def _text(self) -> str:
        return f"{self._name[3:]}(data{list(self.data.shape)})"

    @property
    def sample_shape(self) -> Shape:
        return tuple(self.data.shape[self.per_sample :])

    def __repr__(self) -> str:
        return f"<{self._text}>"

    def __neg__(self) -> "MarkedData":
        return MarkedData(-self.data, self.per_sample)

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, reflected=True)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Sequence[type], arguments: Any = (), options: Any = None
    ) -> Any:
        # Having this method lets it into `torch.cat`, where an expression beside it takes the call.
        if any(issubclass(kind, Symbolic) for kind in types):
            return NotImplemented
        raise TypeError(f"torch's {getattr(function, '__name__', function)} can't take marked data. {Marked.WHERE}")


def shared(data: Tensor | ArrayLike) -> MarkedData:
    """Says that data have no batch axis: all samples share them, and they broadcast against an expression as in NumPy.

    Args:
        data: A tensor, a `Parameter`, an array, a list or a sparse matrix.

    Examples:
        >>> import torch_admm as ta
        >>> t = ta.Variable()
        >>> ta.solve(ta.Problem(t, [t >= ta.shared([2.0, 3.0, 7.0])])).x.round()
        tensor([7.])
    """
    return MarkedData(data, per_sample=False)


def per_sample(data: Tensor | ArrayLike) -> MarkedData:
    """Says that the first axis of data is the batch's. The others broadcast against an expression as in NumPy.

    Args:
        data: A tensor, a `Parameter`, an array or a list, with at least one axis.

    Examples:
        >>> import torch_admm as ta
        >>> t = ta.Variable()
        >>> ta.solve(ta.Problem(t, [t >= ta.per_sample([2.0, 3.0, 7.0])])).x.round()
        tensor([2., 3., 7.])
    """
    return MarkedData(data, per_sample=True)
