"""What functions, operators and problems have in common: data that a solve can cast, slice and cache on."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Number
from operator import attrgetter
from typing import Any, Self, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from torch_admm._core.host import anywhere
from torch_admm._core.internals import current_level
from torch_admm._core.precision import exact_convolutions, has_float64
from torch_admm._core.saving import separate
from torch_admm._core.sources import following, track
from torch_admm._core.tensors import take
from torch_admm._core.versions import hidden_from_old_compilers, is_exporting

Module = TypeVar("Module", bound=nn.Module)
Value = TypeVar("Value")

_SETTINGS = (bool, int, float, str, tuple, type(None))
_HELD = (nn.Module, Tensor)
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


class Marked:
    """Data that `shared` or `per_sample` has marked, which only an expression or a term can take."""

    WHERE = (
        "ta.shared and ta.per_sample mark data where they meet an expression or a term, so compute first and mark the "
        "result. The data of a function or an operator take no mark: one more axis than its argument is the batch's."
    )


def is_several_outputs(value: object) -> bool:
    """Whether these are the measurements of a stacked physics of deepinv."""
    return type(value).__name__ == "TensorList"


def joined_outputs(outputs: Iterable[Tensor]) -> Tensor:
    """Several batches of outputs, as one vector for each sample."""
    return torch.cat([part.flatten(1) if isinstance(part, Tensor) else joined_outputs(part) for part in outputs], 1)


def as_tensor(name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor as it is; a number as a 0-d tensor of full precision, which never decides a result's dtype.

    A list or an array becomes a tensor, of `dtype` if that is given, which remembers what it was `given_as`.
    """
    if isinstance(value, Tensor):
        return value
    if type(value) is float or isinstance(value, Number):
        try:
            wide = torch.complex128 if isinstance(value, complex) else torch.float64
            number = torch.scalar_tensor(value, dtype=wide)  # type: ignore[arg-type]
        except TypeError:
            # The default device has no float64.
            return torch.tensor(value + 0.0)  # type: ignore[operator]
        if type(number) is not Tensor and not torch.compiler.is_dynamo_compiling():
            # An export's tensors have no values, and a problem's splitting depends on its numbers.
            number.__dict__["_number"] = value
        return number
    if isinstance(value, Marked):
        raise TypeError(f"{name} must be a tensor or a number, but got {value}. {Marked.WHERE}")
    if is_several_outputs(value):
        return joined_outputs(value)
    is_array = isinstance(value, np.ndarray)
    try:
        tensor = torch.as_tensor(value.copy() if is_array else value, dtype=dtype)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or a number, but got {type(value).__name__}.") from None
    if not torch.compiler.is_compiling():
        tensor = following(tensor, value) if is_array and dtype is None else tensor
        tensor.__dict__["_given_as"] = "array" if is_array else "list"
    return tensor


def given_as(tensor: Tensor) -> str | None:
    """`"array"` for a tensor that follows the other data's device, `"list"` if it follows their dtype too, or None."""
    return getattr(tensor, "_given_as", None)


def register(module: nn.Module, name: str, value: Any) -> None:
    """Keep `value` on the module: a Parameter is learned, and anything else moves and saves with it."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
        return
    tensor = as_tensor(name, value)
    if name in module._parameters or name in module._modules or name in module.__dict__ or hasattr(type(module), name):
        module.register_buffer(name, tensor)
    else:
        # `register_buffer` would find the name to be free by raising an error, which is slow.
        module._buffers[name] = tensor
    if type(value) is not float:
        track(module, name, tensor)


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The module's own parameters and buffers."""
    if not (module._parameters or module._buffers):
        return {}
    return {name: t for name, t in (*module._parameters.items(), *module._buffers.items()) if t is not None}


def shallow_copy(module: Module) -> Module:
    """A module that shares this one's tensors and children, and whose own can be swapped without touching it."""
    if is_exporting() and hasattr(module, "get_base"):
        # Export wraps a module that has two names in a proxy, which can't be copied.
        module = module.get_base()  # type: ignore[operator]
    twin = object.__new__(type(module))
    fields = twin.__dict__
    fields.update(module.__dict__)
    for table in ("_parameters", "_buffers", "_modules"):
        fields[table] = dict(fields[table])
    return twin


def swap(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Put `tensor` in the place of a parameter or buffer."""
    table: dict[str, Any] = module._parameters if name in module._parameters else module._buffers
    table[name] = tensor


class QuickModule(nn.Module):
    """A module that is cheap to build, as a layer's terms are at every call: `Module.__setattr__` is slow.

    No two entries of its `state_dict` share memory, which safetensors would refuse.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        fields = self.__dict__
        new = "_modules" in fields and not (name in fields["_parameters"] or name in fields["_buffers"])
        if new and (type(value) in _SETTINGS or not isinstance(value, _HELD)) and name not in fields["_modules"]:
            object.__setattr__(self, name, value)
        elif new and isinstance(value, QuickModule) and name not in fields:
            fields["_modules"][name] = value
        else:
            super().__setattr__(name, value)

    def state_dict(self, *args: Any, **options: Any) -> Any:
        entries, prefix = super().state_dict(*args, **options), options.get("prefix", "")
        if not (args or options.get("keep_vars")):
            separate(entries, prefix, {prefix + name for name in self._buffers})
        return entries


class KeepsNumbers(QuickModule):
    """A module whose numbers, the 0-d buffers in double precision, move with it but are not rounded by `half()`."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        numbers = [t for t in self._buffers.values() if t is not None and not t.ndim and t.dtype in _SINGLE]

        def convert(tensor: Tensor) -> Tensor:
            if not any(tensor is number for number in numbers):
                new = fn(tensor)
                if given_as(tensor) and new is not tensor and new.device == tensor.device:
                    new.__dict__["_given_as"] = "array"
                return new
            single = tensor.to(_SINGLE[tensor.dtype])
            device = fn(single).device
            if tensor.is_meta:
                return torch.empty_like(tensor if has_float64(device) else single, device=device)
            return (tensor if has_float64(device) else single).to(device)

        return super()._apply(convert if self._buffers else fn, recurse)


class Term(KeepsNumbers):
    """A module whose tensors a solve can cast, slice by sample and cache on.

    A solve works on a private copy (`mapped`), and only such copies cache, so no factor outlives its values.

    Attributes:
        sliceable: True if all per-sample data went through `register_data`, which lets a solve drop finished
            samples. A class outside this package has to say so itself, since its code may close over tensors.
    """

    sliceable = True
    _memo: dict[Any, tuple[tuple[Any, ...], Any]] | None = None
    _constants: dict[str, Any] | None = None
    # What is built within a `torch.func` transform that began after the solve did must not outlive it.
    _functorch_level = 0
    _declared: tuple[str, ...] = ()
    _may_be_infinite: tuple[str, ...] = ()
    # In a copy: the infinite entries of those data, with NaN in the other places.
    _infinities: dict[str, Tensor | float] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A parametrization makes a subclass that adds no code to the term.
        if not cls.__module__.startswith(("torch_admm.", "torch.nn.")) and "sliceable" not in vars(cls):
            cls.sliceable = False
        if not (cls.sliceable and cls.__module__.startswith(("torch_admm.", "torch.nn."))):
            # A user's code runs in these.
            for name in ("forward", "adjoint", "prox", "grad", "partial_grad"):
                if inspect.isfunction(method := vars(cls).get(name)):
                    setattr(cls, name, exact_convolutions(method))
        if cls.__module__.startswith("torch_admm.") and "__init__" in vars(cls):
            cls.__init__ = hidden_from_old_compilers(cls.__init__)  # type: ignore[method-assign]

    def register_data(self, name: str, value: Any, *, infinite: bool = False) -> None:
        """Keep a number, tensor or Parameter as `self.<name>`. `infinite` says that ±∞ is valid, as in a bound.

        A solve casts integer data to floating point, so an index belongs in a plain buffer.
        """
        register(self, name, value)
        self.__dict__["_declared"] = (*self._declared, name)
        if infinite:
            self.__dict__["_may_be_infinite"] = (*self._may_be_infinite, name)

    def _held(self, name: str) -> Tensor:
        """A datum, with those infinite entries restored that an average of the model has turned into NaN."""
        value = getattr(self, name)
        known = None if self._infinities is None else self._infinities.get(name)
        if known is None or (isinstance(known, Tensor) and known.shape != value.shape):
            return value
        return torch.where(value.isnan(), known.to(value) if isinstance(known, Tensor) else known, value)

    def _note_infinities(self) -> None:
        """An average starts as a copy, and ∞ − ∞ is part of its update."""
        data = {name: self._held(name).detach() for name in self._may_be_infinite}
        data = {name: t for name, t in data.items() if anywhere(t.isinf())}
        self.__dict__.pop("_infinities", None)
        if data:
            self._infinities = {name: t.where(t.isinf(), torch.nan) if t.ndim else float(t) for name, t in data.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._note_infinities()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # PyTorch's own copy of a parametrized module would skip `__setstate__`.
        twin = memo[id(self)] = object.__new__(type(self))
        original: Any = type_before_parametrizations(self)
        twin.__setstate__(copy.deepcopy(original.__getstate__(self), memo))
        return twin

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._infinities or ():
            if not keep_vars and prefix + name in destination and anywhere(destination[prefix + name].isnan()):
                destination[prefix + name] = self._held(name).detach()

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._note_infinities()

    def operand_ndim(self, name: str, ndim: int) -> int:
        """How many axes, the batch's included, the datum or child `name` meets when this term acts on `ndim`.

        A datum with that many axes is per sample, and one with fewer is shared.
        """
        return ndim

    def cached(self, name: str, build: Callable[[], Value], *keys: Any) -> Value:
        """`build()`, kept within one solve for as long as `keys` are the same objects. It may carry a graph."""
        if self._memo is None:
            return build()
        slot = (name, torch.is_grad_enabled())
        # A trace can't tell whether two tensors are the same object on a later call.
        if keys and torch.compiler.is_compiling():
            return build()
        entry = self._memo.get(slot)
        if entry is None or any(old is not new for old, new in zip(entry[0], keys, strict=True)):
            entry = (keys, build())
            if _level() <= self._functorch_level:
                self._memo[slot] = entry
        return entry[1]

    def constant(self, name: str, build: Callable[[], Value]) -> Value:
        """`build()`, once per solve. For costly detached results, such as a factorisation.

        The result is a tensor or nested tuples. Each tensor has no axis, or a first axis of 1 or B, so that it can be
        sliced when samples finish.
        """
        if self._constants is None:
            return build()
        if name not in self._constants:
            if _level() > self._functorch_level:
                return build()
            self._constants[name] = build()
        return self._constants[name]

    def data(self, ndim: int) -> Iterator["Datum"]:
        """Every tensor in this term and below it, when it acts on `ndim` axes."""
        return iter(_collect(self, ndim, []))

    def can_slice(self) -> bool:
        """Whether every tensor in this term and below it has a known layout."""
        return _transparent(self)

    def mapped(
        self, ndim: int, change: Callable[["Datum"], Tensor], index: Tensor | None = None, cache: bool = True
    ) -> Self:
        """A private copy with `change` applied to every tensor. It shares constants, sliced by `index` if given.

        A copy whose tensors are yet to be cast must not cache.
        """
        return self.with_tensors([change(datum) for datum in self.data(ndim)], index, cache)

    def with_tensors(self, tensors: list[Tensor], index: Tensor | None = None, cache: bool = True) -> Self:
        """`mapped`, given the new tensors in the order of `data`."""
        memos: list[dict[Any, Any]] | None = [] if cache else None
        twin = _copy(self, tensors[::-1], index, memos, _level())
        if memos and not torch.compiler.is_compiling():
            twin.__dict__["_lease"] = _Lease(memos)
        return twin


class _Lease:
    """Empties a copy's caches when the copy goes. They refer to their owners, so would await the collector."""

    empty: Callable[[], object] = tuple
    # Python drops what a finaliser raises. This one runs no bytecode, so no interrupt can land in it.
    __del__ = property(attrgetter("empty"))

    def __init__(self, memos: list[dict[Any, Any]]) -> None:
        self.memos, self.empty = memos, partial(list, map(dict.clear, memos))


class Datum:
    """One tensor of a term, with what is known of its layout."""

    __slots__ = ("name", "ndim", "owner", "tensor")

    def __init__(self, owner: nn.Module, name: str, tensor: Tensor, ndim: int) -> None:
        self.owner, self.name, self.tensor, self.ndim = owner, name, tensor, ndim

    @property
    def declared(self) -> bool:
        """Whether its owner says how it meets the variable."""
        return isinstance(self.owner, Term) and self.name in self.owner._declared

    @property
    def batched(self) -> bool:
        """Whether it differs by sample."""
        return self.declared and self.tensor.ndim == self.ndim and self.tensor.shape[0] != 1

    @property
    def may_be_infinite(self) -> bool:
        return isinstance(self.owner, Term) and self.name in self.owner._may_be_infinite

    def __str__(self) -> str:
        return f"{type(self.owner).__name__}'s {self.name}"


def _level() -> int:
    return 0 if torch.compiler.is_compiling() else current_level() or 0


def _transparent(module: nn.Module) -> bool:
    if not (module.sliceable if isinstance(module, Term) else type(module) is nn.ModuleList):
        return False
    for child in module._modules.values():  # noqa: SIM110
        if child is not None and not _transparent(child):
            return False
    return True


def _operand_ndim(module: nn.Module, name: str, ndim: int) -> int:
    return module.operand_ndim(name, ndim) if isinstance(module, Term) else ndim


def _is_open(child: nn.Module | None) -> TypeGuard[nn.Module]:
    # A scripted module keeps its tensors where a copy can't swap them.
    return isinstance(child, Term) or (child is not None and not isinstance(child, torch.jit.ScriptModule))


def _collect(module: nn.Module, ndim: int, found: list[Datum]) -> list[Datum]:
    for name, tensor in own_tensors(module).items():
        found.append(Datum(module, name, tensor, _operand_ndim(module, name, ndim)))
    for name, child in module._modules.items():
        if _is_open(child):
            _collect(child, _operand_ndim(module, name, ndim), found)
    return found


def all_modules(module: nn.Module) -> list[nn.Module]:
    """`modules()`, which the compiler refuses on a module that was made or changed within its trace."""
    return [module, *[part for child in module._modules.values() if child is not None for part in all_modules(child)]]


def all_tensors(module: nn.Module, found: list[Tensor] | None = None) -> list[Tensor]:
    """The tensors of `Term.data`, without their layout."""
    found = [] if found is None else found
    for table in (module._parameters, module._buffers):
        if table:
            found += [tensor for tensor in table.values() if tensor is not None]
    for child in module._modules.values():
        if _is_open(child):
            all_tensors(child, found)
    return found


def _copy(module: Module, stack: list[Tensor], index: Tensor | None, memos: list[Any] | None, level: int) -> Module:
    twin = shallow_copy(module)
    fields = twin.__dict__
    for table in (fields["_parameters"], fields["_buffers"]):
        for name in tuple(table):
            if table[name] is not None:
                table[name] = stack.pop()
    children = fields["_modules"]
    for name in tuple(children):
        if _is_open(children[name]):
            children[name] = _copy(children[name], stack, index, memos, level)
    if memos is not None and isinstance(module, Term):
        constants = module._constants
        if constants is None:
            constants, fields["_functorch_level"] = {}, level
        elif index is not None:
            constants = {name: take(value, index) for name, value in constants.items()}
        memos.append({})
        fields["_memo"], fields["_constants"] = memos[-1], constants
    return twin
