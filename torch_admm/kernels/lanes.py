"""Lets a Numba kernel written for one sample run four, one in each lane of a vector register.

A batch of vectors is stored as a `(groups, n, LANES)` array. In a kernel, `group` gives one group's vector, whose
entries act like numbers. They can't be branched on: a comparison gives a mask for `where` and `some`. No operation
mixes lanes, so a bad sample spoils no other. Importing this needs Numba, from the `fast` extra.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy import ndarray

from torch_admm.kernels.jit import compiled

LANES = 4
_WORTH_ALIGNING = 1024


class _Type(types.Type):
    pass


_PACK, _MASK, VECTOR, SHARED = (_Type(f"torch_admm.{name}") for name in ("pack", "mask", "vector", "shared"))
# What a kernel sees: one number for each lane, one truth value for each lane, and a vector of packs.
Pack: TypeAlias = Annotated[Any, _PACK]
Mask: TypeAlias = Any
Vector: TypeAlias = Annotated[Any, VECTOR]
# A vector whose lanes are all alike, so that it stores only the first.
Shared: TypeAlias = Annotated[Any, SHARED]


def empty(groups: int, n: int, make: Callable[..., ndarray] = np.empty) -> ndarray:
    """A batch of vectors, aligned so that no pack straddles two cache lines."""
    if groups * n < _WORTH_ALIGNING:
        return make((groups, n, LANES))
    memory = make((groups * n + 1) * LANES)
    start = -memory.__array_interface__["data"][0] // 8 % LANES
    return memory[start : start + groups * n * LANES].reshape(groups, n, LANES)


def zeros(groups: int, n: int) -> ndarray:
    return empty(groups, n, np.zeros)


def pack(rows: ndarray) -> ndarray:
    """`(B, n)` as `(groups, n, LANES)`. The last sample fills the spare lanes."""
    (batch, n), whole = rows.shape, len(rows) // LANES
    packed = empty(-(-batch // LANES), n)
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


_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_BITS, _HALVES, _WORDS = (ir.VectorType(ir.IntType(width), LANES) for width in (1, 32, 64))
_FIRST = ir.IntType(32)(0)


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        forms = {_PACK: _DOUBLES, _MASK: _BITS, VECTOR: _DOUBLES.as_pointer(), SHARED: ir.DoubleType().as_pointer()}
        super().__init__(manager, kind, forms[kind])


def _broadcast(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_DOUBLES(None), number, _FIRST)
    return builder.shuffle_vector(first, first, ir.VectorType(_FIRST.type, LANES)(None))


def _widened(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    number = isinstance(kind, types.Number)
    return _broadcast(builder, context.cast(builder, value, kind, types.float64)) if number else value


def _define(function: Any, forms: list[tuple[Any, ...]], result: Any, emit: Callable[..., Any]) -> None:
    """Gives `function` a meaning for these types of arguments. Numbers, other than an index, are put in every lane."""

    def matches(given: Any, wanted: Any) -> bool:
        return given == wanted if isinstance(wanted, _Type) else isinstance(given, wanted)

    def infer(*given: Any) -> Any:
        return result if any(all(map(matches, given, form)) for form in forms) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indexed = signature.args[0] in (VECTOR, SHARED)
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


def _load(builder: Any, vector: Any, index: Any) -> Any:
    value = builder.load(_entry(builder, vector, index), align=8)
    return value if value.type == _DOUBLES else _broadcast(builder, value)


def _store(builder: Any, vector: Any, index: Any, value: Any) -> Any:
    value = value if vector.type.pointee == _DOUBLES else builder.extract_element(value, _FIRST)
    builder.store(value, _entry(builder, vector, index), align=8)
    return cgutils.voidptr_t(None)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.trunc(builder.lshr(builder.bitcast(x, _WORDS), _WORDS(52)), _HALVES)
    return builder.sitofp(builder.sub(biased, _HALVES(1023)), _DOUBLES)


def _power_of_two(builder: Any, k: Any) -> Any:
    # The sum has the biased exponent in its last bits.
    biased = builder.bitcast(builder.fadd(k, _DOUBLES(2.0**52 + 1023), flags=("contract",)), _WORDS)
    return builder.bitcast(builder.shl(biased, _WORDS(52)), _DOUBLES)


def _in_kernels_only(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} works in compiled code only.")

    function.__name__ = function.__qualname__ = name
    return function


# `splat(number)` puts a number in every lane, and `some(mask)` tells whether any lane is true.
splat, where, some, sqrt, rint = map(_in_kernels_only, ("splat", "where", "some", "sqrt", "rint"))
# ⌊log₂ x⌋ and 2ᵏ, within the range of normal numbers.
exponent, power_of_two = map(_in_kernels_only, ("exponent", "power_of_two"))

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
for _function, _code in {abs: "fabs", sqrt: "sqrt", rint: "rint"}.items():
    _define(_function, _ONE, _PACK, _llvm(_code))
_define(exponent, _ONE, _PACK, _exponent)
_define(power_of_two, _ONE, _PACK, _power_of_two)
_define(operator.and_, [(_MASK, _MASK)], _MASK, lambda b, x, y: b.and_(x, y))
_define(operator.or_, [(_MASK, _MASK)], _MASK, lambda b, x, y: b.or_(x, y))
_define(operator.invert, [(_MASK,)], _MASK, lambda b, x: b.xor(x, _BITS([1] * LANES)))
_define(splat, [(types.Number,)], _PACK, lambda b, x: x)
_CHOICES = [(_MASK, *pair) for pair in (*_TWO, (types.Number, types.Number))]
_define(where, _CHOICES, _PACK, lambda b, mask, x, y: b.select(mask, x, y))
_NONE = ir.IntType(LANES)(0)
_define(some, [(_MASK,)], types.boolean, lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, _NONE.type), _NONE))
# `vector + k` is the vector from its entry k on. No index counts from the end, and none is checked.
for _kind in (VECTOR, SHARED):
    _define(operator.add, [(_kind, types.Integer)], _kind, _entry)
    _define(operator.getitem, [(_kind, types.Integer)], _PACK, _load)
    _define(operator.setitem, [(_kind, types.Integer, value) for value in (_PACK, types.Number)], types.none, _store)


def _group(context: Any, batch: Any, index: Any) -> Any:
    """One group's vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(batch)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(array.strides, 0))
        start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(start, _DOUBLES.as_pointer())

    return VECTOR(batch, types.int64), generate


group: Callable[[ndarray, int], Vector] = intrinsic(_group)  # type: ignore[assignment]


@compiled
def copy(v: Vector, n: int, out: Vector) -> None:
    for i in range(n):
        out[i] = v[i]


@compiled
def take(chosen: Mask, v: Vector, n: int, out: Vector) -> None:
    """Copies the chosen lanes."""
    for i in range(n if some(chosen) else 0):
        out[i] = where(chosen, v[i], out[i])


@compiled
def clear(v: Vector, n: int) -> None:
    for i in range(n):
        v[i] = 0.0


@compiled
def scale(v: Vector, n: int, factor: Pack) -> None:
    for i in range(n):
        v[i] *= factor


@compiled
def largest(v: Vector, n: int) -> Pack:
    """The largest magnitude."""
    most = splat(0.0)
    for i in range(n):
        most = max(most, abs(v[i]))
    return most


@compiled
def inner(a: Vector, b: Vector, n: int) -> Pack:
    """The inner product of the first n entries. It keeps two sums, as each addition waits for the one before it."""
    even = odd = splat(0.0)
    for i in range(1, n, 2):
        even, odd = even + a[i - 1] * b[i - 1], odd + a[i] * b[i]
    return even + odd + a[n - 1] * b[n - 1] if n % 2 else even + odd
