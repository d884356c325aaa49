"""The ways in which PyTorch lets a module hold a tensor, reduced to the two that the library reads.

A `DataParallel` replica holds its parameters as plain attributes, a parametrization as a property, and pruning as an
attribute that a hook renews. Averaging a model's buffers turns an infinite bound into NaN.
"""

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torch_admm._core.term import Term, shallow_copy, swap

Module = TypeVar("Module", bound=nn.Module)

_SOURCES = {BasePruningMethod: ("_orig", "_mask"), WeightNorm: ("_g", "_v"), SpectralNorm: ("_orig", "_u", "_v")}


def resolved(module: Module, names: Iterable[str] = ()) -> Module:
    """The module, or a copy in which it and all below it hold each tensor as an ordinary parameter or buffer.

    Each parametrization is evaluated once, and keeps its graph. `names` are further attributes to look for.
    """
    if isinstance(module, torch.jit.ScriptModule):
        return module
    twin = _own_resolved(module, names)
    for name, child in tuple(twin._modules.items()):
        if child is not None and (new := resolved(child)) is not child:
            twin = shallow_copy(twin) if twin is module else twin
            twin._modules[name] = new
    return twin


def substituted(module: Module, name: str, value: Tensor, original: Any) -> Module:
    """A copy with `value` for its tensor `name`. If that is computed from `original`, then from `value` instead."""
    twin = shallow_copy(_without_replication(module))
    table: Any = twin._modules.get("parametrizations", {})
    if name in table and getattr(table[name], "original", None) is original:
        twin._modules["parametrizations"] = table = shallow_copy(table)
        table._modules[name] = substituted(table[name], "original", value, None)
        return twin
    if twin._parameters.get(f"{name}_orig", twin) is original:
        name = f"{name}_orig"
    else:
        twin = _own_resolved(twin, (name,))
    swap(twin, name, value)
    return twin


def _own_resolved(module: Module, names: Iterable[str]) -> Module:
    module = _without_replication(module)
    if "parametrizations" in module._modules and type(module).__module__ == parametrize.__name__:
        module = _without_parametrizations(module)
    if module._forward_pre_hooks:
        module = _without_renewing_hooks(module)
    for name in (*module._declared, *names) if isinstance(module, Term) else names:
        listed = name in module._buffers or name in module._parameters or name in module._modules
        if not listed and isinstance(value := getattr(module, name, None), Tensor):
            module = _with_buffer(module, name, value)
    if isinstance(module, Term) and module._infinities:
        module = shallow_copy(module)
        for name in module._infinities or ():
            swap(module, name, module._held(name))
        del module.__dict__["_infinities"]
    return module


def _without_replication(module: Any) -> Any:
    if "_former_parameters" not in module.__dict__:
        return module
    twin = shallow_copy(module)
    for name in twin.__dict__.pop("_former_parameters"):
        twin._parameters[name] = twin.__dict__.pop(name)
    return twin


def _without_parametrizations(module: Any) -> Any:
    twin = shallow_copy(module)
    # `register_parametrization` puts its properties on a subclass of its own.
    twin.__class__ = type(module).__bases__[0]
    for name, parametrization in twin._modules.pop("parametrizations").items():
        twin._buffers[name] = resolved(parametrization)()
    return twin


def _without_renewing_hooks(module: Any) -> Any:
    """These hooks run only before `forward`, which neither a prox nor `Layer.solve` calls."""
    twin, others = module, {}
    for key, hook in module._forward_pre_hooks.items():
        sources = next((found for kind, found in _SOURCES.items() if isinstance(hook, kind)), None)
        if sources is None:
            others[key] = hook
            continue
        twin = shallow_copy(twin)
        hook(twin, ())
        name = hook._tensor_name if isinstance(hook, BasePruningMethod) else hook.name
        twin._buffers[name] = twin.__dict__.pop(name)
        for suffix in sources:
            (twin._parameters if name + suffix in twin._parameters else twin._buffers).pop(name + suffix, None)
    if twin is not module:
        twin.__dict__["_forward_pre_hooks"] = others
    return twin


def _with_buffer(module: Any, name: str, value: Tensor) -> Any:
    twin = shallow_copy(module)
    twin.__dict__.pop(name, None)
    if hasattr(type(module), name):
        twin.__class__ = _reading_buffer(module.__class__, name)
    twin._buffers[name] = value
    return twin


@functools.cache
def _reading_buffer(cls: type, name: str) -> type:
    """A subclass in which a buffer takes the place of a property."""
    kept = {key: getattr(cls, key) for key in ("__module__", "sliceable") if hasattr(cls, key)}
    return type(cls.__name__, (cls,), {**kept, name: property(lambda self: self._buffers[name])})
