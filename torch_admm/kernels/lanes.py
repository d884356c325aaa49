"""Lets a Numba kernel written for one sample run four, one in each lane of a vector register.

A batch of vectors is stored as a `(groups, n, LANES)` array. In a kernel, `group` gives one group's vector, whose
entries act like numbers. They can't be branched on: a comparison gives a mask for `where` and `some`. No operation
mixes lanes, so a bad sample spoils no other. Importing this needs Numba, from the `fast` extra.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy import ndarray

from torch_admm.kernels.jit import compiled

LANES = 4
_WORTH_ALIGNING = 1024
# What a kernel sees: one number for each lane, one truth value for each lane, and a vector of packs.
Pack: TypeAlias = Any
Mask: TypeAlias = Any
Vector: TypeAlias = Any


def zeros(groups: int, n: int) -> ndarray:
    """A batch of vectors, aligned so that no pack straddles two cache lines."""
    if groups * n < _WORTH_ALIGNING:
        return np.zeros((groups, n, LANES))
    memory = np.zeros((groups * n + 1) * LANES)
    start = -memory.__array_interface__["data"][0] // 8 % LANES
    return memory[start : start + groups * n * LANES].reshape(groups, n, LANES)


def pack(rows: ndarray) -> ndarray:
    """`(B, n)` as `(groups, n, LANES)`. The last sample fills the spare lanes."""
    (batch, n), whole = rows.shape, len(rows) // LANES
    packed = zeros(-(-batch // LANES), n)
    samples = packed.transpose(0, 2, 1)
    samples[:whole] = rows[: whole * LANES].reshape(whole, LANES, n)
    if batch % LANES:
        samples[whole] = rows[-1]
        samples[whole, : batch % LANES] = rows[whole * LANES :]
    return packed


def unpack(packed: ndarray, batch: int) -> ndarray:
    """The inverse of `pack`."""
    groups, n, _ = packed.shape
    return packed.transpose(0, 2, 1).reshape(groups * LANES, n)[:batch]


class _Type(types.Type):
    pass


_PACK, _MASK, _VECTOR = (_Type(f"torch_admm.{name}") for name in ("pack", "mask", "vector"))
_DOUBLES, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, {_PACK: _DOUBLES, _MASK: _BITS, _VECTOR: _DOUBLES.as_pointer()}[kind])


def _widened(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, types.Number):
        return value
    first = builder.insert_element(_DOUBLES(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Any, forms: list[tuple[Any, ...]], result: Any, emit: Callable[..., Any]) -> None:
    """Gives `function` a meaning for these types of arguments. Numbers, other than an index, are put in every lane."""

    def matches(given: Any, wanted: Any) -> bool:
        return given == wanted if isinstance(wanted, _Type) else isinstance(given, wanted)

    def infer(*given: Any) -> Any:
        return result if any(all(map(matches, given, form)) for form in forms) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indexed = signature.args[0] == _VECTOR
        pairs = enumerate(zip(signature.args, values, strict=True))
        return emit(builder, *(v if indexed and k == 1 else _widened(context, builder, t, v) for k, (t, v) in pairs))

    # Numba reads the number of arguments from the signature.
    typers: dict[int, Any] = {1: lambda a: infer(a), 2: lambda a, b: infer(a, b), 3: lambda a, b, c: infer(a, b, c)}
    type_callable(function)(lambda context: typers[len(forms[0])])
    for form in forms:
        lower_builtin(function, *form)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [x])

    return emit


def _entry(builder: Any, vector: Any, index: Any) -> Any:
    return builder.gep(vector, [index if index.type.width == 64 else builder.zext(index, ir.IntType(64))])


def _store(builder: Any, vector: Any, index: Any, value: Any) -> Any:
    builder.store(value, _entry(builder, vector, index), align=8)
    return cgutils.voidptr_t(None)


def _in_kernels_only(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} works in compiled code only.")

    function.__name__ = function.__qualname__ = name
    return function


# `splat(number)` puts a number in every lane, and `some(mask)` tells whether any lane is true.
splat, where, some, sqrt, log, exp = map(_in_kernels_only, ("splat", "where", "some", "sqrt", "log", "exp"))

_ONE, _TWO = [(_PACK,)], [(_PACK, _PACK), (_PACK, types.Number), (types.Number, _PACK)]
for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_function, _TWO, _PACK, lambda b, x, y, code=_code: getattr(b, code)(x, y, flags=("contract",)))
for _function, _code in {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">="}.items():
    _define(_function, _TWO, _MASK, lambda b, x, y, code=_code: b.fcmp_ordered(code, x, y))
# As in Python, a NaN in the second argument is passed over.
_define(max, _TWO, _PACK, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))
_define(min, _TWO, _PACK, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
_define(operator.neg, _ONE, _PACK, lambda b, x: b.fneg(x))
for _function, _code in {abs: "fabs", sqrt: "sqrt", log: "log", exp: "exp"}.items():
    _define(_function, _ONE, _PACK, _llvm(_code))
_define(operator.and_, [(_MASK, _MASK)], _MASK, lambda b, x, y: b.and_(x, y))
_define(operator.or_, [(_MASK, _MASK)], _MASK, lambda b, x, y: b.or_(x, y))
_define(operator.invert, [(_MASK,)], _MASK, lambda b, x: b.xor(x, _BITS([1] * LANES)))
_define(splat, [(types.Number,)], _PACK, lambda b, x: x)
_CHOICES = [(_MASK, *pair) for pair in (*_TWO, (types.Number, types.Number))]
_define(where, _CHOICES, _PACK, lambda b, mask, x, y: b.select(mask, x, y))
_NONE = ir.IntType(LANES)(0)
_define(some, [(_MASK,)], types.boolean, lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, _NONE.type), _NONE))
# `vector + k` is the vector from its entry k on. No index counts from the end, and none is checked.
_define(operator.add, [(_VECTOR, types.Integer)], _VECTOR, _entry)
_define(operator.getitem, [(_VECTOR, types.Integer)], _PACK, lambda b, v, i: b.load(_entry(b, v, i), align=8))
_define(operator.setitem, [(_VECTOR, types.Integer, kind) for kind in (_PACK, types.Number)], types.none, _store)


def _group(context: Any, index: Any, arrays: Any) -> Any:
    """The vectors of one group, from a tuple of batches."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[1]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            offset = builder.mul(arguments[0], builder.extract_value(array.strides, 0))
            start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
            vectors.append(builder.bitcast(start, _DOUBLES.as_pointer()))
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(_VECTOR, len(arrays))(types.int64, arrays), generate


group: Callable[[int, tuple[ndarray, ...]], tuple[Vector, ...]] = intrinsic(_group)  # type: ignore[assignment]


@compiled
def inner(a: Vector, b: Vector, n: int) -> Pack:
    """The inner product of the first n entries. It keeps two sums, as each addition waits for the one before it."""
    even = odd = splat(0.0)
    for i in range(1, n, 2):
        even, odd = even + a[i - 1] * b[i - 1], odd + a[i] * b[i]
    return even + odd + a[n - 1] * b[n - 1] if n % 2 else even + odd
