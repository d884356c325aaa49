"""What is known of a problem without its values, and is therefore kept from one call to the next."""

import enum
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_admm._core.host import eager
from torch_admm._core.tensors import Shape

Value = TypeVar("Value")
Key = tuple[Hashable, ...]

# What every module has, and what binding adds.
NO_SETTING = frozenset(vars(nn.Module())) | {"_memo", "_constants", "_lease", "_functorch_level", "_screened"}
NO_SETTING |= {"structure", "finite", "_tensors", "own_event_ndim", "_sources"}
_PLAIN = (type(None), bool, int, float, complex, str, type, torch.dtype, torch.device, torch.layout, enum.Enum)
_ORDINARY = (Tensor, nn.Parameter)
_MOST_CACHED = 512

_cache: dict[Key, "Structure"] = {}


class Slot(NamedTuple):
    """How one of a problem's tensors is bound.

    Attributes:
        dtype: What it is cast to.
        screened: Whether its bad entries are replaced, and fail their sample.
        batched: Whether it differs by sample.
        infinite: Whether ±∞ is valid in it.
    """

    dtype: torch.dtype
    screened: bool
    batched: bool
    infinite: bool


class Structure(NamedTuple):
    """All that follows from a problem's classes, settings, shapes, dtypes and devices. It holds no value.

    Attributes:
        batch: The number of samples that the data tell.
        dtype: The variables' dtype.
        result_dtype: The dtype of the data, which may be narrower.
        device: The data's device.
        shapes: One sample's shape for each variable, the multiplier last.
        sliceable: Whether every tensor has a known layout, so that samples can be dropped.
        closed: Whether all its code is the library's, and so reads no other tensor.
        slots: One for each tensor, in the order of `Term.data`.
        facts: What the functions marked `structural` have found.
    """

    batch: int
    dtype: torch.dtype
    result_dtype: torch.dtype
    device: torch.device
    shapes: tuple[Shape, ...]
    sliceable: bool
    closed: bool
    slots: tuple[Slot, ...]
    facts: dict[str, Any]


def structural(find: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Marks a function of a bound problem that reads no value, returns no tensor, and so runs once per structure."""
    name = f"{find.__module__}.{find.__qualname__}"

    def known(problem: Any) -> Value:
        facts = problem.structure.facts
        if name not in facts:
            facts[name] = find(problem)
        return facts[name]

    known.__doc__ = find.__doc__
    return known


def is_ours(module: nn.Module) -> bool:
    """Whether the module's own code is the library's, and reads no tensor but those that it lists."""
    cls = type(module)
    return cls is nn.ModuleList or (cls.__module__.startswith("torch_admm.") and getattr(module, "sliceable", False))


def library_only(module: nn.Module) -> bool:
    """Whether that holds of the module and of all below it."""
    return is_ours(module) and all([child is None or library_only(child) for child in module._modules.values()])  # noqa: C419


def _describe(module: nn.Module, parts: list[Any], tensors: list[Tensor]) -> bool:
    """Add all but the values of a module and its children to `parts`. False if that does not describe it."""
    if not is_ours(module):
        return False
    fields = module.__dict__
    parts.append(type(module))
    for name in fields.keys() - NO_SETTING:
        value = fields[name]
        # The key is made anew at each call, so it may hold what a list holds now.
        parts += (name, (list, *value) if type(value) is list else value)
    for name, t in (*fields["_parameters"].items(), *fields["_buffers"].items()):
        if t is not None:
            if type(t) not in _ORDINARY:
                return False
            parts += (name, t.shape, t.dtype, t.is_cpu or t.device, t.layout, getattr(t, "_given_as", None))
            tensors.append(t)
    for name, child in module._modules.items():
        parts.append(name)
        if child is not None and not _describe(child, parts, tensors):
            return False
    parts.append(None)
    return True


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, _PLAIN)


def structure_key(module: nn.Module, tensors: list[Tensor]) -> Key | None:
    """What all modules share that differ from this one only in their values. `tensors` receives those.

    It is None under a trace or a transform, and for a module with a user's code.
    """
    parts: list[Any] = []
    return (torch.get_default_dtype(), *parts) if eager() and _describe(module, parts, tensors) else None


def cached_structure(key: Key | None) -> Structure | None:
    try:
        return None if key is None else _cache.get(key)
    except TypeError:
        # A setting can't be hashed.
        return None


def cache_structure(key: Key | None, structure: Structure) -> None:
    """Keep it for later calls, unless a setting may change unseen, as an object of another class can."""
    if key is not None and _is_plain(key):
        if len(_cache) >= _MOST_CACHED:
            _cache.clear()
        _cache[key] = structure
