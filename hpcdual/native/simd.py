"""Vectors of doubles as a Numba type.

LLVM's own vectoriser leaves half of an AVX-512 register idle and cannot vectorise a table look-up.
Explicit vectors fix both, and LLVM splits them to fit any other processor. They support `+ - * /`, also
with scalars, and products fuse with sums. Indices count elements of a C-contiguous array, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
WIDE = 32  # Four registers at once hide the latency of a long chain of operations.
# Doubles in one register of the processor that is compiled for, for loops that need all the registers.
REGISTER = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"hpcdual.f64x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, _INT32(0))
    return _shuffle(builder, one, one, [0] * lanes)


def _by_register(builder: Any, function: Callable[..., Any], *vectors: Any) -> Any:
    """Apply `function` to each group of eight lanes, and join the results."""
    parts = [
        function(*(_shuffle(builder, v, v, range(start, start + LANES)) for v in vectors))
        for start in range(0, vectors[0].type.count, LANES)
    ]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_DOUBLE, lanes).as_pointer())


def _arithmetic(operations: tuple[Any, ...], instruction: str) -> None:
    def typer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            vectors = {kind for kind in (left, right) if isinstance(kind, _Vector)}
            return vectors.pop() if len(vectors) == 1 else None

        return result

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_broadcast(builder, value, signature.return_type.lanes) for value in arguments)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.float64), (types.float64, _Vector)):
            lower_builtin(operation, *kinds)(lower)


_arithmetic((operator.add, operator.iadd), "fadd")
_arithmetic((operator.sub, operator.isub), "fsub")
_arithmetic((operator.mul, operator.imul), "fmul")
_arithmetic((operator.truediv,), "fdiv")


def _loader(lanes: int) -> Any:
    @intrinsic
    def load_lanes(typing: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments[0], arguments[1], lanes), align=8)

        return _Vector(lanes)(array, types.intp), build

    return load_lanes


load, load_wide, load_register = _loader(LANES), _loader(WIDE), _loader(REGISTER)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], vector.lanes)
        builder.store(arguments[2], address, align=8)

    return types.none(array, types.intp, vector), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Eight copies of a scalar."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0], LANES)

    return _Vector(LANES)(types.float64), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            low, high = (_shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return types.float64(vector), build


@intrinsic
def clamp(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    """Each lane moved into [low, high]. NaN becomes `low`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = (_broadcast(builder, argument, vector.lanes) for argument in arguments)
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return vector(vector, types.float64, types.float64), build


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    """The square root of positive, normal numbers.

    With AVX-512, two Newton steps from the reciprocal estimate are faster than the divider.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        if "+avx512f" not in context.codegen().magic_tuple()[2]:
            return _call(builder, f"llvm.sqrt.v{vector.lanes}f64", x)

        def fma(*operands: Any) -> Any:
            return _call(builder, f"llvm.fma.v{vector.lanes}f64", *operands)

        name, every_lane = "llvm.x86.avx512.rsqrt14.pd.512", ir.IntType(8)(-1)
        estimate = _by_register(builder, lambda part: _call(builder, name, part, part, every_lane), x)
        half = _broadcast(builder, _DOUBLE(0.5), vector.lanes)
        value, slope = builder.fmul(x, estimate), builder.fmul(half, estimate)
        defect = fma(builder.fneg(value), slope, half)
        value, slope = fma(value, defect, value), fma(slope, defect, slope)
        return fma(fma(builder.fneg(value), value, x), slope, value)

    return vector(vector), build


@intrinsic
def shift_exponent(typing: Any, vector: Any, rounded: Any) -> Any:
    """vector · 2ⁿ, where `rounded` is n + 1.5 · 2⁵² and so holds n in its lowest bits."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, power = (builder.bitcast(a, ir.VectorType(_INT64, vector.lanes)) for a in arguments)
        shifted = builder.shl(power, _broadcast(builder, _INT64(52), vector.lanes))
        return builder.bitcast(builder.add(value, shifted), arguments[0].type)

    return vector(vector, vector), build


@intrinsic
def nearest_exponent(typing: Any, vector: Any) -> Any:
    """n + 1.5 · 2⁵², for the n with √½ ≤ vector / 2ⁿ < √2. The lanes must be positive, normal numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def bits(value: Any) -> Any:
            return builder.bitcast(
                _broadcast(builder, value, vector.lanes), ir.VectorType(_INT64, vector.lanes)
            )

        above = builder.sub(bits(arguments[0]), bits(_DOUBLE(0.5**0.5)))
        exponent = builder.ashr(above, _broadcast(builder, _INT64(52), vector.lanes))
        return builder.bitcast(builder.add(exponent, bits(_DOUBLE(1.5 * 2.0**52))), arguments[0].type)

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
def piecewise(typing: Any, table: Any, first_piece: Any, vector: Any) -> Any:
    """A polynomial of degree 7 on each sixteenth of an octave.

    The leading 16 bits of x number its piece; row `piece - first_piece` of `table` holds the
    coefficients, lowest first, in powers of x minus the start of the piece.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offset = builder.mul(arguments[1], _INT64(-8))
        data = builder.gep(context.make_array(table)(context, builder, arguments[0]).data, [offset])

        def evaluate(x: Any) -> Any:
            bits = builder.bitcast(x, ir.VectorType(_INT64, LANES))
            start = builder.and_(bits, _broadcast(builder, _INT64(-1 << 48), LANES))
            index = builder.lshr(start, _broadcast(builder, _INT64(45), LANES))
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
