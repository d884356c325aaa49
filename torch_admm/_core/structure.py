"""What is known of a problem without its values, and is therefore kept from one call to the next."""

import enum
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_admm._core.host import eager, on_host
from torch_admm._core.tensors import Shape

Value = TypeVar("Value")

# What every module has, and what binding adds.
_NO_SETTING = frozenset(vars(nn.Module())) | {"_memo", "_constants", "_lease", "_functorch_level", "_screened"}
_NO_SETTING |= {"structure", "finite", "_tensors", "own_event_ndim", "_sources"}
_PLAIN = (type(None), bool, int, float, complex, str, type, torch.dtype, torch.device, torch.layout, enum.Enum)
_ORDINARY = (Tensor, nn.Parameter)
_MOST_SHELVES = 512
# `recalled` keeps results for samples and data up to this many entries, beyond which the work dwarfs its overhead.
_SMALL = 2**10

_shelves: dict[Hashable, dict[Any, Any]] = {}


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
    if not (is_ours(module) and _describe_own(module, (), parts, tensors)):
        return False
    for name, child in module._modules.items():
        parts.append(name)
        if child is not None and not _describe(child, parts, tensors):
            return False
    parts.append(None)
    return True


def _describe_own(module: nn.Module, inputs: Iterable[Any], parts: list[Any], tensors: list[Tensor]) -> bool:
    fields = module.__dict__
    parts.append(type(module))
    for name in fields.keys() - _NO_SETTING:
        parts += (name, fields[name])
    for name, t in (*fields["_parameters"].items(), *fields["_buffers"].items(), *inputs):
        if t is not None:
            if type(t) not in _ORDINARY:
                return False
            parts += (name, t.shape, t.dtype, t.is_cpu or t.device, t.layout, getattr(t, "_given_as", None))
            tensors.append(t)
    return True


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, _PLAIN)


def shelf(module: nn.Module, tensors: list[Tensor]) -> dict[Any, Any] | None:
    """The store that all modules share which differ from this one only in their values. `tensors` receives those.

    It is None under a trace or a transform, and for a module with a user's code or with settings that may change
    unseen, such as an object of another class.
    """
    parts: list[Any] = []
    return _shelf(parts) if eager() and _describe(module, parts, tensors) else None


def layer_shelf(layer: nn.Module, inputs: Sequence[Tensor], tensors: list[Tensor]) -> dict[Any, Any] | None:
    """`shelf` for a layer on these inputs. Its solver does not count, and it may have no other child."""
    parts: list[Any] = []
    known = eager() and len(layer._modules) == 1 and _describe_own(layer, enumerate(inputs), parts, tensors)
    return _shelf(parts) if known else None


def _shelf(parts: list[Any]) -> dict[Any, Any] | None:
    key = (torch.get_default_dtype(), *parts)
    try:
        found = _shelves.get(key)
    except TypeError:
        # The key is made anew at each call, so it may hold what a list holds now.
        frozen = [(list, *part) if type(part) is list else part for part in parts]
        return _shelf(frozen) if any(type(part) is list for part in parts) else None
    if found is None and _is_plain(key):
        if len(_shelves) >= _MOST_SHELVES:
            _shelves.clear()
        found = _shelves[key] = {}
    return found


def _contents(module: nn.Module) -> tuple[dict[Any, Any], list[bytes]] | None:
    """The module's shelf and the bytes of its tensors, if they are few and on the CPU."""
    tensors: list[Tensor] = []
    store = shelf(module, tensors)
    if store is None or not all(t.is_cpu and t.layout == torch.strided and t.numel() <= _SMALL for t in tensors):
        return None
    return store, [t.numpy(force=True).tobytes() for t in tensors]


def recalled(term: Any, name: str, like: Tensor, build: Callable[[], Value], compact: bool = False) -> Value:
    """`build()`, or its last result if the bound term is small and holds the very same bytes as it did then.

    The result must have no graph, and depend only on the term and on the shape and dtype of `like`. That must be small
    too, unless the result is `compact` whatever its size.
    """
    small = on_host(like) and (compact or like.numel() <= _SMALL)
    found = term.cached("contents", lambda: _contents(term)) if small else None
    if found is None:
        return build()
    # Autograd can't save a tensor that was made in inference mode.
    call = (found[1], like.shape, like.dtype, torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu"))
    entry = found[0].get(name)
    if entry is None or entry[0] != call:
        entry = found[0][name] = (call, build())
    return entry[1]
