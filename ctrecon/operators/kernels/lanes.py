"""LLVM's vectors as a type of Numba's, which does not vectorise short loops by itself.

LLVM splits or joins them to suit the processor. An array is addressed as if it were flat, and no
index is checked.
"""

import operator
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

INT = ir.IntType(32)
FUSED = ("contract",)
# Each is called without its first parameter, which is for Numba.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


class _Code:
    """Writes the instructions of one call."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.ir, self.kinds = context, builder, signature.args
        self.result = signature.return_type

    def shuffle(self, order: Iterable[int], a: Any, b: Any = None) -> Any:
        order = list(order)
        mask = ir.VectorType(INT, len(order))(order)
        return self.ir.shuffle_vector(a, a if b is None else b, mask)

    def joined(self, a: Any, b: Any) -> Any:
        return self.shuffle(range(2 * a.type.count), a, b)

    def repeated(self, value: Any, count: int) -> Any:
        one = self.ir.insert_element(ir.VectorType(value.type, 1)(None), value, INT(0))
        return self.shuffle([0] * count, one)

    def as_lanes(self, value: Any, kind: Any, wanted: Vector) -> Any:
        if isinstance(kind, Vector):
            return value
        return self.repeated(self.context.cast(self.ir, value, kind, wanted.dtype), wanted.count)

    def address(self, array: Any, index: Any, count: int) -> Any:
        """In the call's first argument."""
        data = self.context.make_array(self.kinds[0])(self.context, self.ir, array).data
        vector = ir.VectorType(self.context.get_value_type(self.kinds[0].dtype), count)
        return self.ir.bitcast(self.ir.gep(data, [index]), vector.as_pointer())

    def quads(self, addresses: Iterable[Any]) -> list[Any]:
        """Four numbers at each of eight addresses, as four vectors, by the cheapest shuffles."""
        loaded = [self.ir.load(address, align=4) for address in addresses]
        a, b, c, d = map(self.joined, loaded[:4], loaded[4:])
        parts = []
        for low in 0, 2:
            zipped = [low + i for i in (0, 8, 1, 9, 4, 12, 5, 13)]
            halves = self.shuffle(zipped, a, b), self.shuffle(zipped, c, d)
            for at in 0, 2:
                parts.append(self.shuffle((at + i for i in (0, 1, 8, 9, 4, 5, 12, 13)), *halves))
        return parts

    def call(self, name: str, *values: Any) -> Any:
        kind = values[0].type
        element = "f32" if kind.element == ir.FloatType() else "f64"
        signature = ir.FunctionType(kind, [kind] * len(values))
        name = f"llvm.{name}.v{kind.count}{element}"
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), values)


def _written(signature: Any, write: Callable[..., Any]) -> tuple[Any, Any]:
    return signature, lambda *call: write(_Code(*call[:3]), *call[3])


def _arithmetic(functions: list[Any], write: Callable[[Any, Any, Any], Any]) -> None:
    """Between vectors, or a vector and a number, which takes the vector's type."""

    def result(a: Any, b: Any) -> Vector | None:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature)
        given = zip(values, code.kinds, strict=True)
        return write(builder, *(code.as_lanes(*each, code.result) for each in given))

    for function in functions:
        type_callable(function)(lambda _: result)
        for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(function, *kinds)(lower)


def _add(code: Any, a: Any, b: Any) -> Any:
    return code.add(a, b) if a.type.element == INT else code.fadd(a, b, flags=FUSED)


def at_least(a: Any, b: Any) -> Any:
    """The greater, or `b` where `a` is NaN."""


def at_most(a: Any, b: Any) -> Any:
    """The lesser, or `b` where `a` is NaN."""


_arithmetic([operator.add, operator.iadd], _add)
_arithmetic([operator.sub], lambda code, a, b: code.fsub(a, b, flags=FUSED))
_arithmetic([operator.mul], lambda code, a, b: code.fmul(a, b, flags=FUSED))
_arithmetic([operator.truediv], lambda code, a, b: code.fdiv(a, b))
_arithmetic([at_least], lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b))
_arithmetic([at_most], lambda code, a, b: code.select(code.fcmp_ordered("<", a, b), a, b))


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    """Of the array's type. `lanes` is any tuple of that length, which is how Numba can know it."""
    kind = Vector(array.dtype, lanes.count)
    return _written(kind(array, lanes), lambda code, *_: code.context.get_value_type(kind)(None))


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    def write(code: _Code, array: Any, index: Any, _: Any) -> Any:
        return code.ir.load(code.address(array, index, like.count), align=4)

    return _written(Vector(array.dtype, like.count)(array, types.intp, like), write)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def write(code: _Code, array: Any, index: Any, values: Any) -> None:
        code.ir.store(values, code.address(array, index, vector.count), align=4)

    return _written(types.void(array, types.intp, vector), write)


@intrinsic
def twice(_: Any, vector: Any) -> Any:
    kind = Vector(vector.dtype, 2 * vector.count)
    return _written(kind(vector), lambda code, values: code.joined(values, values))


@intrinsic
def stretched(_: Any, left: Any, right: Any, pair: Any) -> Any:
    """A number for each half of `pair`."""

    def write(code: _Code, *values: Any) -> Any:
        return code.joined(*(code.repeated(value, pair.count // 2) for value in values[:2]))

    return _written(pair(pair.dtype, pair.dtype, pair), write)


@intrinsic
def folded(_: Any, vector: Any) -> Any:
    """The sum of its two halves."""
    half = vector.count // 2

    def write(code: _Code, values: Any) -> Any:
        return code.ir.fadd(*(code.shuffle(range(at, at + half), values) for at in (0, half)))

    return _written(Vector(vector.dtype, half)(vector), write)


@intrinsic
def phases(_: Any, left: Any, right: Any, pair: Any) -> Any:
    """The low 32 bits of two integers, for each half of `pair`. Their sums wrap around."""
    half = min(pair.count // 2, 8)  # wider halves share a register

    def write(code: _Code, *values: Any) -> Any:
        return code.joined(*(code.repeated(code.ir.trunc(v, INT), half) for v in values[:2]))

    return _written(Vector(types.int32, 2 * half)(types.int64, types.int64, pair), write)


@intrinsic
def weights(_: Any, phase: Any, pair: Any) -> Any:
    """`phases` as numbers from 0 to 2**31."""
    half, narrow = pair.count // 2, phase.count // 2

    def write(code: _Code, bits: Any, like: Any) -> Any:
        halved = code.ir.lshr(bits, bits.type([1] * phase.count))
        numbers = code.ir.sitofp(halved, ir.VectorType(like.type.element, phase.count))
        return code.shuffle((i // half * narrow + i % narrow for i in range(pair.count)), numbers)

    return _written(pair(phase, pair), write)


@intrinsic
def transpose(_: Any, array: Any, index: Any, rows: Any, columns: Any) -> Any:
    """The matrix at `index`, in place. Its sides are the lengths of `rows` and `columns`."""
    height, width = rows.count, columns.count
    size = height * width

    def write(code: _Code, array: Any, index: Any, *_: Any) -> None:
        def at(offset: int, count: int) -> Any:
            return code.address(array, code.ir.add(index, index.type(offset)), count)

        if height % 8 or width % 4:
            order = (i % height * width + i // height for i in range(size))
            parts = {0: code.shuffle(order, code.ir.load(at(0, size), align=4))}
        else:  # LLVM would take three times as many instructions
            parts = {}
            for top, left in product(range(0, height, 8), range(0, width, 4)):
                block = code.quads(at(row * width + left, 4) for row in range(top, top + 8))
                parts |= {(left + n) * height + top: part for n, part in enumerate(block)}
        for offset, part in parts.items():
            code.ir.store(part, at(offset, part.type.count), align=4)

    return _written(types.void(array, types.intp, rows, columns), write)


@intrinsic
def root(_: Any, vector: Any) -> Any:
    return _written(vector(vector), lambda code, values: code.call("sqrt", values))


@intrinsic
def split(_: Any, vector: Any) -> Any:
    """The whole and the fractional parts of numbers that are not negative."""
    kind = types.Tuple([Vector(types.int32, vector.count), vector])

    def write(code: _Code, values: Any) -> Any:
        whole = code.ir.fptosi(values, ir.VectorType(INT, vector.count))
        rest = code.ir.fsub(values, code.ir.sitofp(whole, values.type))
        return code.context.make_tuple(code.ir, kind, [whole, rest])

    return _written(kind(vector), write)


@intrinsic
def times(_: Any, whole: Any, factor: Any) -> Any:
    def write(code: _Code, values: Any, factor: Any) -> Any:
        return code.ir.mul(values, code.repeated(factor, whole.count))

    return _written(whole(whole, types.int32), write)


@intrinsic
def quads(_: Any, array: Any, start: Any, pairs: Any) -> Any:
    """Four vectors of eight: the numbers at `start + 2 * pairs`, and the three that follow each.

    Eight short loads and a transposition cost much less than four of a processor's gathers.
    """
    kind = types.UniTuple(Vector(array.dtype, 8), 4)

    def write(code: _Code, array: Any, start: Any, pairs: Any) -> Any:
        first = code.address(array, start, 2)
        quad = ir.VectorType(first.type.pointee.element, 4).as_pointer()
        each = (code.ir.zext(code.ir.extract_element(pairs, INT(n)), start.type) for n in range(8))
        parts = code.quads(code.ir.bitcast(code.ir.gep(first, [pair]), quad) for pair in each)
        return code.context.make_tuple(code.ir, kind, parts)

    return _written(kind(array, types.intp, pairs), write)
