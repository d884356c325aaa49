"""Pickles an object as a format number, a tag for its class, and its fields, so that no pickle depends on our modules.

A public class's tag is its public name. `_migration` has the others. A user's subclass stands for itself.
"""

import copyreg
import pickle
import sys
from enum import Enum
from typing import Any

from torch_admm import _migration
from torch_admm._migration import FORMAT, HOMES, found

_PUBLIC = ("", "distributed.", "functions.", "layers.", "operators.", "surrogates.", "theory.")
_NEW = vars(copyreg)["__newobj__"]

_paths = {tag: path for tag, (path, *_) in HOMES.items()}
_tags: dict[type, str] = {}


def restore(number: int, tag: str | type, *arguments: Any) -> object:
    """The object that a pickle describes. A mutable one gets its fields afterwards, since they may lead back to it."""
    if number > FORMAT:
        raise pickle.UnpicklingError(
            f"This pickle has format {number}, and this torch_admm reads formats up to {FORMAT}. Upgrade torch_admm."
        )
    if not isinstance(tag, str):
        return tag.__new__(tag, *arguments)
    if tag not in _paths:
        raise pickle.UnpicklingError(f"This pickle holds a {tag!r}, which only a later torch_admm has. Upgrade it.")
    kind = found(_paths[tag])
    if issubclass(kind, Enum):
        return kind[arguments[0]]
    return kind(**arguments[0]) if issubclass(kind, tuple) else kind.__new__(kind, *arguments)


# Every pickle calls it by this name, for good.
restore.__module__, restore.__qualname__ = "torch_admm", "_restore"


def _reduce(self: Any, protocol: int) -> str | tuple[Any, ...]:
    tag = _tags.get(type(self))
    # Members and fields go by name, so that they can be reworded and reordered.
    if tag and isinstance(self, Enum | tuple):
        return restore, (FORMAT, tag, self.name if isinstance(self, Enum) else self._asdict())  # type: ignore[attr-defined]
    usual = object.__reduce_ex__(self, max(protocol, 2))
    if tag and isinstance(self, Exception):
        return restore, (FORMAT, tag, *self.args), *usual[2:]
    if usual[0] is _NEW:
        return restore, (FORMAT, tag or type(self), *usual[1][1:]), *usual[2:]
    # The class has a `__reduce__` of its own.
    return usual


def tag_classes() -> None:
    """Make the classes that have been imported pickle in this way. A module that is imported later calls this again."""
    for package in _PUBLIC:
        names = sys.modules[f"torch_admm.{package}".rstrip(".")].__all__
        _paths.update({package + name: package + name for name in names if isinstance(found(package + name), type)})
    for tag, path in _paths.items():
        module, _, name = f"torch_admm.{path}".rpartition(".")
        kind = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if isinstance(kind, type) and kind not in _tags:
            _tags[kind] = tag
            kind.__reduce_ex__ = _reduce  # type: ignore[assignment]
    _migration.answer_to_former_names()
