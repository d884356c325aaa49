"""Records what code does with some tensors, as a recipe that does the same with others.

What does not depend on those tensors becomes a constant. Each value that Python reads from them becomes a guard, and a
recipe gives nothing unless all its guards read the same again. Any other use of them spoils the tape.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_admm._core.host import eager
from torch_admm.modelling.description import is_plain

# These follow from the layout of the inputs, which a recipe's caller must keep.
_LAYOUT = frozenset(
    {"shape", "ndim", "dtype", "device", "layout", "requires_grad", "is_cpu", "is_cuda", "is_meta"}
    | {"size", "dim", "numel", "__len__", "is_complex", "is_floating_point"}
)
# The shapes of these results depend on values.
_RAGGED = frozenset({"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "repeat_interleave"})
_IN_PLACE = frozenset(f"__{name}__" for name in ("setitem", "set", "iadd", "isub", "imul", "itruediv", "iand", "ior"))

Call = Callable[..., object]


class _Spoiled(Exception):
    """The code did what no recipe can repeat."""


class _Step(NamedTuple):
    """`call` on what some slots hold. Its result goes into the slot `result`. A guard's must equal what is there."""

    call: Call
    arguments: tuple[int, ...]
    result: int
    guards: bool = False


class Recipe(NamedTuple):
    """Steps from inputs, which take the first slots, to outputs. It holds no input and nothing computed from one."""

    slots: Sequence[object]
    steps: Sequence[_Step]
    outputs: Sequence[int]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """The outputs, or None if a guard fails."""
        slots = [*inputs, *self.slots[len(inputs) :]]
        for call, arguments, result, guards in self.steps:
            value = call(*[slots[i] for i in arguments])
            if not guards:
                slots[result] = value
            elif value != slots[result]:
                return None
        return [slots[i] for i in self.outputs]  # type: ignore[misc]

    @property
    def size(self) -> int:
        """About the bytes that it holds."""
        held = (slot.untyped_storage().nbytes() for slot in self.slots if isinstance(slot, Tensor))
        return sum(held) + 256 * len(self.steps) + 16 * len(self.slots)


class Tape(TorchFunctionMode):
    """Within this, all work on the `inputs` is recorded, and is done as it would be otherwise."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._spoiled, self._grad = False, torch.is_grad_enabled()
        self._slots: list[object] = [None] * len(inputs)
        self._steps: list[_Step] = []
        # For each tensor that depends on an input, its slot and the node that autograd gave it.
        self._known: dict[Tensor, tuple[int, object]] = {}
        self._memory: set[int] = set()
        self._reads: set[object] = set()
        for slot, tensor in enumerate(inputs):
            self._note(tensor, slot)

    def __torch_function__(
        self, call: Call, types: object, arguments: Sequence[object] = (), options: Mapping[str, object] | None = None
    ) -> object:
        result = call(*arguments, **(options or {}))
        if not self._spoiled:
            try:
                self._record(call, arguments, options or {}, result)
            except _Spoiled:
                self._spoiled = True
        return result

    def recipe(self, outputs: Sequence[Tensor], guarded: bool = True) -> Recipe | None:
        """The steps that the outputs and the guards need, or None if the tape is spoiled."""
        try:
            last = [self._slot(tensor) for tensor in outputs]
        except _Spoiled:
            return None
        needed, steps = set(last), []
        for step in reversed(self._steps):
            if guarded if step.guards else step.result in needed:
                needed.update(step.arguments, (step.result,))
                steps.append(step)
        slots = [value if i in needed else None for i, value in enumerate(self._slots)]
        return None if self._spoiled else Recipe(slots, steps[::-1], last)

    def is_constant(self, tensor: Tensor) -> bool:
        """Whether a tensor has nothing of an input's: no value, no memory and no graph."""
        if tensor in self._known or tensor.requires_grad or tensor.layout != torch.strided:
            return False
        return tensor.untyped_storage().data_ptr() not in self._memory

    def _record(self, call: Call, arguments: Sequence[object], options: Mapping[str, object], result: object) -> None:
        name, given = _name(call), [*arguments, *options.values()]
        if name in _LAYOUT:
            return
        if not eager() or name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")) or "out" in options:
            raise _Spoiled
        varying = [tensor for tensor in _tensors(given) if not self.is_constant(tensor)]
        if not varying:
            return
        masks = name == "__getitem__" and not all(map(self.is_constant, _tensors(given[1:])))
        if name in _RAGGED or masks or (name == "where" and len(given) == 1):
            raise _Spoiled
        slots = tuple(map(self._slot, given))
        call = partial(_with_options, call, tuple(options)) if options else call
        call = call if torch.is_grad_enabled() == self._grad else partial(_with_grad, not self._grad, call)
        if isinstance(result, Tensor):
            if result not in self._known:
                self._note(result, self._add(call, slots))
        elif isinstance(result, tuple | list) and result and all(isinstance(part, Tensor) for part in result):
            whole = self._add(call, slots)
            for i, part in enumerate(result):
                if part not in self._known:
                    self._note(part, self._add(itemgetter(i), (whole,)))
        elif type(result) not in (bool, int, float, complex, type(None)):
            raise _Spoiled
        elif (call, slots) not in self._reads:
            self._reads.add((call, slots))
            self._steps.append(_Step(call, slots, self._new(result), guards=True))

    def _note(self, tensor: Tensor, slot: int) -> None:
        if tensor.layout != torch.strided:
            raise _Spoiled
        self._known[tensor] = slot, tensor.grad_fn
        if tensor.numel():
            self._memory.add(tensor.untyped_storage().data_ptr())

    def _slot(self, value: object) -> int:
        if isinstance(value, Tensor) and value in self._known:
            slot, node = self._known[value]
            # An autograd.Function passes unseen, and shows only by the node that it leaves on its result.
            if value.grad_fn is not node:
                raise _Spoiled
            return slot
        if isinstance(value, tuple | list) and not is_plain(value):
            return self._add(_as_tuple if isinstance(value, tuple) else _as_list, tuple(map(self._slot, value)))
        parts = (value.start, value.stop, value.step) if isinstance(value, slice) else value
        if not (self.is_constant(value) if isinstance(value, Tensor) else value is Ellipsis or is_plain(parts)):
            raise _Spoiled
        return self._new(value)

    def _new(self, value: object) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _add(self, call: Call, arguments: tuple[int, ...]) -> int:
        self._steps.append(_Step(call, arguments, self._new(None)))
        return self._steps[-1].result


def _name(call: Call) -> str:
    """That of a function, or of the attribute that it gets."""
    name = getattr(call, "__name__", "")
    return getattr(getattr(call, "__self__", None), "__name__", "") if name == "__get__" else name


def _tensors(values: Iterable[object]) -> Iterable[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from _tensors(value)
        elif isinstance(value, slice):
            yield from _tensors((value.start, value.stop, value.step))


def _as_tuple(*values: object) -> tuple[object, ...]:
    return values


def _as_list(*values: object) -> list[object]:
    return list(values)


def _with_options(call: Call, names: Sequence[str], *values: object) -> object:
    return call(*values[: -len(names)], **dict(zip(names, values[-len(names) :], strict=True)))


def _with_grad(enabled: bool, call: Call, *values: object) -> object:
    with torch.set_grad_enabled(enabled):
        return call(*values)
