"""Checks of options."""

import math
import operator
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeVar

from torch import Tensor, nn

from torch_admm._core.host import anywhere
from torch_admm._core.term import register

Choice = TypeVar("Choice")


def check_choice(name: str, value: Choice, choices: Sequence[Any]) -> Choice:
    """`value`, after checking that it is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")
    return value


def check_count(name: str, value: Any) -> int:
    """`value`, after checking that it is a positive integer."""
    try:
        count = 0 if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = 0
    if count < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")
    return count


def keep_setting(
    module: nn.Module,
    attribute: str,
    value: Any,
    *,
    name: str | None = None,
    words: Sequence[str | None] = (),
    upper: float = math.inf,
    zero: bool = False,
    advice: str = "",
) -> None:
    """Check a solver's parameter, and keep it on the module.

    It is one of `words`, or a number or a tensor with one entry or one per sample, in (0, upper) or with `zero` in
    [0, upper). A number stays a float. A Parameter is learned, and another tensor moves and saves with the module.
    """
    name = name or attribute
    domain = f"{'[' if zero else '('}0, {upper:g})".replace("inf", "∞")
    expected = ", or ".join([f"a number or a tensor in {domain}", *(repr(word) for word in words if word)])
    if value is None or isinstance(value, str):
        if value not in words:
            raise ValueError(f"{name} must be {expected}, but got {value!r}.")
    elif isinstance(value, Tensor):
        if value.numel() != 1 and value.shape[1:].numel() != 1:
            raise ValueError(f"{name} must have one entry, or one per sample, but has shape {tuple(value.shape)}.")
        if value.is_complex() or anywhere(~((value >= 0 if zero else value > 0) & (value < upper))):
            raise ValueError(f"{name} must be {expected}, but got {value.detach()}. {advice}".strip())
        register(module, attribute, value)
        return
    elif isinstance(value, Real) and not isinstance(value, bool):
        value = float(value)
        if not ((value >= 0 if zero else value > 0) and value < upper):
            raise ValueError(f"{name} must be {expected}, but got {value:g}. {advice}".strip())
    else:
        raise TypeError(f"{name} must be {expected}, but got {type(value).__name__}.")
    setattr(module, attribute, value)
