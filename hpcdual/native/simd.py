"""Vectors as a Numba type.

LLVM's own vectoriser leaves half of an AVX-512 register idle and cannot vectorise a table look-up.
Explicit vectors fix both, and LLVM splits them to fit any other processor. They support `+ - * /`, also
with scalars, and products fuse with sums. Indices count elements of a C-contiguous array, unchecked.

A vector has the type of the array that it was loaded from, and in single precision twice the lanes. So
one loop serves both precisions, if it steps by `lanes_of` its array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8  # Doubles, like the next two.
WIDE = 32  # Four registers at once hide the latency of a long chain of operations.
_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
# One register of the processor that is compiled for, for loops that need all the registers.
REGISTER = 8 if _HAS_AVX512 else 4

_DOUBLE, _SINGLE, _INT32, _INT64 = ir.DoubleType(), ir.FloatType(), ir.IntType(32), ir.IntType(64)
_ELEMENTS = {types.float64: _DOUBLE, types.float32: _SINGLE, types.int64: _INT64}


class _Vector(types.Type):
    def __init__(self, lanes: int, dtype: Any = types.float64) -> None:
        self.lanes, self.dtype = lanes, dtype
        super().__init__(f"hpcdual.{dtype}x{lanes}")

    @classmethod
    def as_long_as(cls, doubles: int, dtype: Any) -> "_Vector":
        return cls(doubles * 64 // dtype.bitwidth, dtype)

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.dtype], self.lanes)

    @property
    def suffix(self) -> str:
        """Of LLVM's intrinsics for it."""
        return f"v{self.lanes}f{self.dtype.bitwidth}"


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(builder: Any, value: Any, vector: _Vector) -> Any:
    """A vector or a scalar as such a vector, rounded or widened if need be."""
    if not isinstance(value.type, ir.VectorType):
        one = builder.insert_element(
            ir.Constant(ir.VectorType(value.type, vector.lanes), None), value, _INT32(0)
        )
        value = _shuffle(builder, one, one, [0] * vector.lanes)
    if value.type == vector.llvm:
        return value
    return (builder.fptrunc if vector.dtype == types.float32 else builder.fpext)(value, vector.llvm)


def _by_register(builder: Any, function: Callable[..., Any], x: Any, lanes: int = LANES) -> Any:
    """Apply `function` to each group of so many lanes, and join the results."""
    parts = [
        function(_shuffle(builder, x, x, range(start, start + lanes)))
        for start in range(0, x.type.count, lanes)
    ]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: _Vector) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


def _arithmetic(operations: tuple[Any, ...], instruction: str) -> None:
    def typer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            vectors = {kind for kind in (left, right) if isinstance(kind, _Vector)}
            return vectors.pop() if len(vectors) == 1 else None

        return result

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_broadcast(builder, value, signature.return_type) for value in arguments)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector)):
            lower_builtin(operation, *kinds)(lower)


_arithmetic((operator.add, operator.iadd), "fadd")
_arithmetic((operator.sub, operator.isub), "fsub")
_arithmetic((operator.mul, operator.imul), "fmul")
_arithmetic((operator.truediv,), "fdiv")


def _loader(length: int, kind: Callable[[int, Any], _Vector] = _Vector.as_long_as) -> Any:
    @intrinsic
    def load_lanes(typing: Any, array: Any, index: Any) -> Any:
        vector = kind(length, array.dtype)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(
                _address(context, builder, array, arguments[0], arguments[1], vector), align=4
            )

        return vector(array, types.intp), build

    return load_lanes


load, load_wide, load_register = _loader(LANES), _loader(WIDE), _loader(REGISTER)
load_eight = _loader(LANES, _Vector)  # In either precision.


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """In the array's precision."""
    stored = _Vector(vector.lanes, array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], stored)
        builder.store(_broadcast(builder, arguments[2], stored), address, align=4)

    return types.none(array, types.intp, vector), build


@intrinsic
def lanes_of(typing: Any, holder: Any, doubles: Any) -> Any:
    """How many entries of an array or a vector take the room of so many doubles."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.mul(arguments[1], _INT64(64 // holder.dtype.bitwidth))

    return types.intp(holder, types.intp), build


@intrinsic
def is_single(typing: Any, holder: Any) -> Any:
    """Of an array or a vector. It is a constant, so a branch on it costs nothing."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.IntType(1)(holder.dtype == types.float32)

    return types.boolean(holder), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Eight copies of a double."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0], _Vector(LANES))

    return _Vector(LANES)(types.float64), build


@intrinsic
def zeros_for(typing: Any, array: Any) -> Any:
    """A vector like those that `load` gives."""
    vector = _Vector.as_long_as(LANES, array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(vector.llvm, None)

    return vector(array), build


@intrinsic
def as_doubles(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0], signature.return_type)

    return _Vector(vector.lanes)(vector), build


@intrinsic
def at_most(typing: Any, vector: Any, limit: Any) -> Any:
    """Bit j tells whether lane j is at most the limit."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.icmp_signed if vector.dtype == types.int64 else builder.fcmp_ordered
        truths = compare("<=", arguments[0], _broadcast(builder, arguments[1], vector))
        return builder.zext(builder.bitcast(truths, ir.IntType(vector.lanes)), _INT64)

    return types.int64(vector, vector.dtype), build


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), build


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Its number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            low, high = (_shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), build


@intrinsic
def clamp(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    """Each lane moved into [low, high]. NaN becomes `low`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = (_broadcast(builder, argument, vector) for argument in arguments)
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return vector(vector, types.float64, types.float64), build


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    """The square root of positive, normal numbers.

    With AVX-512, Newton steps from the reciprocal estimate are faster than the divider. It has 14 bits.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, single = arguments[0], vector.dtype == types.float32
        if not _HAS_AVX512:
            return _call(builder, f"llvm.sqrt.{vector.suffix}", x)

        def fma(*operands: Any) -> Any:
            return _call(builder, f"llvm.fma.{vector.suffix}", *operands)

        lanes, name = 2 * LANES if single else LANES, f"llvm.x86.avx512.rsqrt14.p{'s' if single else 'd'}.512"
        every_lane = ir.IntType(lanes)(-1)
        estimate = _by_register(builder, lambda part: _call(builder, name, part, part, every_lane), x, lanes)
        half = _broadcast(builder, _DOUBLE(0.5), vector)
        value, slope = builder.fmul(x, estimate), builder.fmul(half, estimate)
        if not single:
            defect = fma(builder.fneg(value), slope, half)
            value, slope = fma(value, defect, value), fma(slope, defect, slope)
        return fma(fma(builder.fneg(value), value, x), slope, value)

    return vector(vector), build


def _bits(builder: Any, value: Any, vector: _Vector) -> Any:
    """Of a vector, or of a scalar in each lane."""
    integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)
    return builder.bitcast(_broadcast(builder, value, vector), integers)


def _fraction_bits(vector: _Vector) -> int:
    return 23 if vector.dtype == types.float32 else 52


@intrinsic
def rounder_for(typing: Any, vector: Any) -> Any:
    """1.5 · 2ᵖ, for p bits of fraction. A sum with it is a whole number, which its lowest bits hold."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _DOUBLE(1.5 * 2.0 ** _fraction_bits(vector))

    return types.float64(vector), build


@intrinsic
def shift_exponent(typing: Any, vector: Any, rounded: Any) -> Any:
    """vector · 2ⁿ, where `rounded` is n plus the rounder."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, power = (_bits(builder, argument, vector) for argument in arguments)
        shifted = builder.shl(power, ir.Constant(power.type, _fraction_bits(vector)))
        return builder.bitcast(builder.add(value, shifted), vector.llvm)

    return vector(vector, vector), build


@intrinsic
def nearest_exponent(typing: Any, vector: Any) -> Any:
    """n plus the rounder, for the n with √½ ≤ vector / 2ⁿ < √2. The lanes must be positive and normal."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.sub(_bits(builder, arguments[0], vector), _bits(builder, _DOUBLE(0.5**0.5), vector))
        exponent = builder.ashr(above, ir.Constant(above.type, _fraction_bits(vector)))
        rounder = _bits(builder, _DOUBLE(1.5 * 2.0 ** _fraction_bits(vector)), vector)
        return builder.bitcast(builder.add(exponent, rounder), vector.llvm)

    return vector(vector), build


def _four_columns(builder: Any, rows: list[Any], first: int) -> list[Any]:
    """Entries `first` to `first + 3` of eight rows, transposed to four vectors."""
    quad = ir.VectorType(_DOUBLE, 4).as_pointer()
    loaded = [builder.load(builder.bitcast(builder.gep(r, [_INT64(first)]), quad), align=8) for r in rows]
    a, b, c, d = (_shuffle(builder, loaded[i], loaded[i + 4], range(8)) for i in range(4))
    even, odd = [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]
    low, high = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]
    pairs = [(_shuffle(builder, a, b, lanes), _shuffle(builder, c, d, lanes)) for lanes in (even, odd)]
    return [_shuffle(builder, *pair, lanes) for lanes in (low, high) for pair in pairs]


@intrinsic
def transposed_eight(typing: Any, array: Any, index: Any, pitch: Any) -> Any:
    """The columns of the 8 × 8 doubles from `index` on, whose rows lie `pitch` apart."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        rows = [builder.gep(first, [builder.mul(arguments[2], _INT64(row))]) for row in range(LANES)]
        columns = _four_columns(builder, rows, 0) + _four_columns(builder, rows, 4)
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_Vector(LANES), LANES)(array, types.intp, types.intp), build


@intrinsic
def piecewise(typing: Any, table: Any, first_piece: Any, vector: Any) -> Any:
    """Of doubles: a polynomial of degree 7 on each sixteenth of an octave.

    The leading 16 bits of x number its piece; row `piece - first_piece` of `table` holds the
    coefficients, lowest first, in powers of x minus the start of the piece.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offset = builder.mul(arguments[1], _INT64(-8))
        data = builder.gep(context.make_array(table)(context, builder, arguments[0]).data, [offset])

        def evaluate(x: Any) -> Any:
            bits = builder.bitcast(x, ir.VectorType(_INT64, LANES))
            start = builder.and_(bits, ir.Constant(bits.type, -1 << 48))
            index = builder.lshr(start, ir.Constant(bits.type, 45))
            spill = cgutils.alloca_once(builder, index.type)  # Scalar loads leave the shuffle port free.
            builder.store(index, spill)
            lanes = builder.bitcast(spill, _INT64.as_pointer())
            addresses = [builder.gep(lanes, [_INT64(lane)]) for lane in range(LANES)]
            rows = [builder.gep(data, [builder.load_atomic(a, "monotonic", 8)]) for a in addresses]
            *lower, value = _four_columns(builder, rows, 0) + _four_columns(builder, rows, 4)
            t = builder.fsub(x, builder.bitcast(start, x.type))
            for coefficient in reversed(lower):
                value = _call(builder, "llvm.fmuladd.v8f64", value, t, coefficient)
            return value

        return _by_register(builder, evaluate, arguments[2])

    return vector(table, types.intp, vector), build
