"""Lets compiled code read a Python object's attributes, and call functions that were compiled apart from it.

Numba is slow to take many arrays, and compiles a callee again in each caller. A table is a single array of numbers and
addresses, so a whole method can run in one call and still be compiled piece by piece, as its pieces are needed.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model, type_callable
from numpy import ndarray

from torch_admm.kernels.lanes import LANES, SHARED, VECTOR, Vector

# Arrays, whose indices are not checked, and an `entry` that takes its table first and returns nothing.
Indices: TypeAlias = Annotated[Any, types.CPointer(types.uint32)]
Numbers: TypeAlias = Annotated[Any, types.CPointer(types.float64)]
Routine: TypeAlias = Annotated[Any, types.voidptr]

_WORD = ir.IntType(64)
# A table's words, and the memory in which its vectors lie.
_OPEN = ir.LiteralStructType([_WORD.as_pointer(), ir.VectorType(ir.DoubleType(), LANES).as_pointer()])


class _Type(types.Type):
    pass


_FIELDS: dict[types.Type, dict[str, types.Type]] = {}


class Room:
    """Hands out consecutive slices of a group's memory."""

    used = 0

    def take(self, length: int) -> slice:
        self.used += length
        return slice(self.used - length, self.used)


def _kind(hint: Any) -> types.Type | None:
    if hint in (int, float):
        return types.int64 if hint is int else types.float64
    return hint.__metadata__[0] if hasattr(hint, "__metadata__") else getattr(hint, "kind", None)


class Table:
    """Compiled code sees the attributes that are annotated as `int`, `Indices`, `Numbers`, `Routine` or a table.

    It also sees each `Vector`, which in Python is a slice of the memory that the table is opened on. An inner table is
    open on the same memory. The attributes must not change once `words` has been read.
    """

    kind: ClassVar[types.Type]

    def __init_subclass__(cls) -> None:
        cls.kind = _Type(f"{cls.__module__}.{cls.__name__}")
        hints = get_type_hints(cls, include_extras=True)
        _FIELDS[cls.kind] = {name: kind for name, hint in hints.items() if (kind := _kind(hint)) is not None}

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    def __getstate__(self) -> dict[str, object]:
        # A copy's arrays have other addresses.
        return {name: value for name, value in vars(self).items() if name != "_words"}

    @property
    def words(self) -> ndarray:
        # Of threads that race, the first must win, as an outer table may hold the address already.
        known = vars(self)
        return known["_words"] if "_words" in known else known.setdefault("_words", np.array(self._listed(), np.int64))

    def _listed(self) -> list[int]:
        return [self._word(kind, inspect.getattr_static(self, name)) for name, kind in _FIELDS[self.kind].items()]

    def _word(self, kind: types.Type, value: Any) -> int:
        if kind in (VECTOR, SHARED):
            return value.start
        if kind == types.voidptr:
            _, *others = inspect.signature(value.py_func).parameters.values()
            signature = self.kind, *(_kind(parameter.annotation) for parameter in others)
            value.compile(signature)
            return types.CompileResultWAP(value.overloads[signature]).__wrapper_address__()
        if isinstance(kind, _Type):
            return value.words.ctypes.data
        if isinstance(kind, types.CPointer):
            assert value.flags.c_contiguous and value.dtype.name == kind.dtype.name
            return value.ctypes.data
        return value


class Tables(Table):
    """Stands for several tables with the same attributes, of which compiled code takes one by its index."""

    tables: Sequence[Table]

    def _listed(self) -> list[int]:
        return [word for table in self.tables for word in table.words]


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, _OPEN)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Type

    def generic_resolve(self, kind: _Type, name: str) -> types.Type | None:  # type: ignore[override]
        return _FIELDS[kind].get(name)


@lower_getattr_generic(_Type)
def _attribute(context: Any, builder: Any, owner: _Type, table: Any, name: str) -> Any:
    kind, (words, memory) = _FIELDS[owner][name], cgutils.unpack_tuple(builder, table, 2)
    word = builder.load(builder.gep(words, [_WORD(list(_FIELDS[owner]).index(name))]))
    # So that it need not be read again after each store.
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if kind in (VECTOR, SHARED):
        return builder.bitcast(builder.gep(memory, [word]), context.get_value_type(kind))
    if isinstance(kind, _Type):
        return builder.insert_value(table, builder.inttoptr(word, words.type), 0)
    return word if kind == types.int64 else builder.inttoptr(word, context.get_value_type(kind))


@type_callable(operator.getitem)
def _type_item(context: Any) -> Any:
    return lambda tables, index: tables if isinstance(tables, _Type) and index == types.int64 else None


@lower_builtin(operator.getitem, _Type, types.int64)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (tables, index), length = arguments, _WORD(len(_FIELDS[signature.args[0]]))
    return builder.insert_value(tables, builder.gep(builder.extract_value(tables, 0), [builder.mul(index, length)]), 0)


T = TypeVar("T", bound=Table)


def opener(table: type[T]) -> Callable[[ndarray, Vector], T]:
    """Gives the function with which compiled code opens such a table's `words` on some memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.insert_value(builder.insert_value(_OPEN(None), words, 0), arguments[1], 1)

    def opened(context: Any, words: Any, memory: Any) -> Any:
        return table.kind(words, memory), generate

    return intrinsic(opened)  # type: ignore[return-value]


def _call(context: Any, routine: Any, *given: Any) -> Any:
    """Calls a `Routine`. Nothing checks that the arguments are of the types that it is annotated with."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        function = ir.FunctionType(cgutils.voidptr_t, [value.type for value in values])
        return builder.call(builder.bitcast(arguments[0], function.as_pointer()), values)

    return types.none(routine, types.StarArgTuple.from_types(given)), generate


call: Callable[..., None] = intrinsic(_call)
