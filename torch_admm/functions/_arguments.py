"""Checks of what a function is given: values once, at construction, and shapes and dtypes at each call."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_admm._core.host import anywhere, eager, gather, readable
from torch_admm._core.internals import version_of
from torch_admm._core.precision import within_solve
from torch_admm._core.tensors import per_sample, placed
from torch_admm._core.term import as_tensor

Data = Tensor | float
# The Parameters that were once in range. A fused optimiser moves them without counting a version.
_accepted = WeakIdKeyDictionary()


class _Trusted(NamedTuple):
    value: Any


def trusted(value: Any) -> Any:
    """Mark a weight as checked already, so that a constructor does not read it: `L1(trusted(self.weight))`."""
    return _Trusted(value)


def is_trained(value: Tensor) -> bool:
    """Whether this is a Parameter that an optimiser may have moved. A user's layer passes it again at every call."""
    if not isinstance(value, nn.Parameter):
        return False
    return within_solve() or bool(version_of(value)) or (eager() and value in _accepted)


def accept(*values: Tensor | float) -> None:
    """Note that values have passed their check."""
    for value in values:
        if isinstance(value, nn.Parameter) and eager():
            _accepted[value] = True


def is_exempt(value: Any) -> bool:
    """Whether a constructor takes this weight without a look at its values."""
    return isinstance(value, _Trusted) or (isinstance(value, Tensor) and is_trained(value))


def check_range(name: str, value: Any, lower: float = 0, upper: float = math.inf, *, strict: bool = False) -> Any:
    """`value`, ready to register, after checking that it is real, finite and in range. `strict` excludes `lower`."""
    if isinstance(value, _Trusted):
        return value.value
    if isinstance(value, Real | float):
        number = float(value)
        if (number > lower if strict else number >= lower) and number <= upper and number < math.inf:
            return value
    else:
        value = as_tensor(name, value)
        if value.is_complex():
            raise TypeError(f"{name} must be real, but got {value.dtype}.")
        if not readable(value) or is_trained(value):
            return value
        valid = (value > lower if strict else value >= lower) & (value <= upper) & value.isfinite()
        if not anywhere(~valid):
            accept(value)
            return value
        number = gather(value.masked_fill(valid, 0))[~gather(valid)][0].item()
    expected = f"above {lower:g}" if strict else "non-negative" if lower == 0 else f"at least {lower:g}"
    limit = "finite" if upper == math.inf else f"at most {upper:g}"
    raise ValueError(f"{name} must be {expected} and {limit}, but got {number:g}.")


def check_weight(name: str, value: Any) -> Any:
    """`value`, ready to register, after checking that it is real, finite and not negative."""
    return check_range(name, value)


def check_observed(name: str, value: Any, wrong: Callable[[Any], Any], expected: str) -> Any:
    """Real data, after checking that no entry is `wrong`. A NaN passes: it fails its own sample and no other."""
    if isinstance(value, _Trusted):
        return value.value
    if isinstance(value, Real | float):
        broken = wrong(value)
    else:
        value = as_tensor(name, value)
        if value.is_complex():
            raise TypeError(f"{name} must be real, but got {value.dtype}.")
        broken = readable(value) and not is_trained(value) and anywhere(wrong(value.detach().float()))
    if broken:
        raise ValueError(f"{name} must be {expected}.")
    accept(value)
    return value


def check_cardinality(name: str, value: Any) -> int:
    """`value` as an int, after checking that it is a whole number and not negative."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if value < 0:
        raise ValueError(f"{name} must be non-negative, but got {value}: the set would be empty.")
    return int(value)


def check_axes(dim: int | Sequence[int]) -> tuple[int, ...]:
    """`dim` as a tuple, after checking that its axes are distinct and count from the end."""
    axes = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
    if not axes or not all(isinstance(axis, int) and axis < 0 for axis in axes) or len(set(axes)) < len(axes):
        raise ValueError(f"dim must be one or more distinct negative axes, counted from the end, but got {dim!r}.")
    return axes


def require_axes(owner: object, x: Tensor, count: int) -> None:
    """Check that a sample has at least `count` axes."""
    if x.ndim <= count:
        raise ValueError(
            f"{type(owner).__name__} needs a batch axis and at least {count} more, but got shape {tuple(x.shape)}."
        )


def require_real(owner: object, x: Tensor) -> None:
    """Check that the variable is real, for a function that rests on the order of numbers."""
    if x.is_complex():
        raise TypeError(f"{type(owner).__name__} has no meaning for complex input, but got {x.dtype}.")


def require_inexact(x: Tensor) -> None:
    """Check that weights can take the variable's dtype without being rounded to whole numbers."""
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"A function's input must be floating point or complex, but got {x.dtype}.")


def check_broadcast(owner: object, name: str, value: Tensor, shape: Sequence[int]) -> None:
    """Check that a datum broadcasts against a variable of `shape`, whose batch axis alone it may widen."""
    fits = value.ndim <= len(shape) and all(
        value.shape[-axis] in (1, shape[-axis]) or (axis == len(shape) and shape[0] == 1)
        for axis in range(1, value.ndim + 1)
    )
    if not fits:
        raise ValueError(
            f"{type(owner).__name__}'s {name} has shape {tuple(value.shape)}, which does not broadcast against "
            f"samples of shape {tuple(shape[1:])}"
            + (f" in a batch of {shape[0]}" if shape[0] != 1 else "")
            + f". One value per sample has shape (B{', 1' * (len(shape) - 1)})."
        )


def conform(owner: object, name: str, value: Tensor, like: Tensor) -> Tensor:
    """A datum in the precision and on the device of `like`, after checking that it broadcasts against it."""
    if value.ndim:
        check_broadcast(owner, name, value, like.shape)
    return cast(owner, name, value, like)


def cast(owner: object, name: str, value: Tensor, like: Tensor) -> Tensor:
    """A datum in the precision and on the device of `like`. A real one stays real."""
    require_inexact(like)
    if value.is_complex() and not like.is_complex():
        raise TypeError(f"{type(owner).__name__}'s {name} is complex, so its input must be, but got {like.dtype}.")
    dtype = like.dtype if value.is_complex() or not like.is_complex() else like.real.dtype
    return placed(value, like.device, dtype)


def check_step(step: Data, v: Tensor) -> None:
    """Check a prox's arguments. The values of a tensor are never read."""
    require_inexact(v)
    if not isinstance(step, Tensor):
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, but got {step}.")
    elif step.ndim not in (0, 1, v.ndim) or (step.ndim and 1 != step.shape[0] != v.shape[0] != 1):
        raise ValueError(f"step must be a number or have shape ({v.shape[0]},), but got shape {tuple(step.shape)}.")


def as_step(step: Data, v: Tensor) -> Tensor:
    """A prox's step, checked, and shaped to broadcast against `v`."""
    check_step(step, v)
    return per_sample(step, v)
