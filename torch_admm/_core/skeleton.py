"""Tells nested arguments apart into their tensors and all the rest, and builds their twins around other tensors."""

import enum
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torch_admm._core.structure import NO_SETTING, is_ours

Value = TypeVar("Value")

_PLAIN = {type(None), bool, int, float, complex, str, torch.dtype, torch.device, torch.Size}
_CODE = {FunctionType, BuiltinFunctionType, MethodType, partial}
_OF_BINDING = NO_SETTING - {"_parameters", "_buffers", "_modules", "finite"}
_CACHES = {"_memo", "_constants", "_lease", "_tensors", "_sources"}


class Opaque(Exception):
    """An argument holds a user's own object, which may read tensors that it does not list."""


def _fields(value: object) -> Iterable[tuple[str, object]]:
    if isinstance(value, nn.Module):
        if not is_ours(value):
            raise Opaque
        return [item for item in vars(value).items() if item[0] not in _OF_BINDING]
    if not (type(value).__module__.startswith("torch_admm.") and hasattr(value, "__dict__")):
        raise Opaque
    # An object lists as `unreplayed` what it only keeps to save work.
    left_out = getattr(value, "unreplayed", ())
    return [item for item in vars(value).items() if item[0] not in left_out]


class Skeleton:
    """Arguments with equal `key`s differ only in the values of their `tensors`, and in code that they hold."""

    def __init__(self, arguments: object) -> None:
        self.key: list[object] = []
        self.tensors: list[Tensor] = []
        self._places: dict[int, int] = {}
        self._add(arguments)

    def _add(self, value: object) -> None:
        kind, key = type(value), self.key
        if kind in _PLAIN or isinstance(value, enum.Enum):
            key.append(value)
        elif isinstance(value, tuple | list):
            key += kind, len(value)
            for item in value:
                self._add(item)
        elif isinstance(value, dict):
            self._add_named(kind, value.items())
        elif kind in _CODE:
            key.append(kind)
        elif (place := self._places.get(id(value))) is not None:
            key += Skeleton, place
        elif isinstance(value, Tensor):
            if kind not in (Tensor, nn.Parameter) or value.layout != torch.strided or value.is_conj() or value.is_neg():
                raise Opaque
            self._places[id(value)] = len(key)
            self.tensors.append(value)
            key += value.shape, value.stride(), value.dtype, value.is_cpu
        else:
            self._places[id(value)] = len(key)
            self._add_named(kind, _fields(value))

    def _add_named(self, kind: type, items: Iterable[tuple[Hashable, object]]) -> None:
        self.key.append(kind)
        for name, item in items:
            self._add(name)
            self._add(item)
        self.key.append(Ellipsis)


def twin(arguments: Value, change: Callable[[Tensor], Tensor]) -> Value:
    """A copy with other tensors and no caches. Code that it holds raises if it is called, as it knows the old ones."""
    made: dict[int, object] = {}

    def copy(value: object) -> object:
        kind = type(value)
        if kind in _PLAIN or isinstance(value, enum.Enum):
            return value
        if isinstance(value, tuple | list):
            items = [copy(item) for item in value]
            return kind(*items) if hasattr(value, "_fields") else type(value)(items)
        if isinstance(value, dict):
            return {name: copy(item) for name, item in value.items()}
        if kind in _CODE:
            return _refuse
        if id(value) not in made:
            made[id(value)] = new = change(value) if isinstance(value, Tensor) else object.__new__(kind)
            if isinstance(value, nn.Module):
                vars(new).update({name: item for name, item in vars(value).items() if name not in _CACHES})
            if not isinstance(value, Tensor):
                vars(new).update({name: copy(item) for name, item in _fields(value)})
        return made[id(value)]

    return cast(Value, copy(arguments))


def _refuse(*arguments: object, **options: object) -> None:
    raise Opaque
