"""Explicit 16-lane vectors and raw pointers for Numba.

LLVM's vectoriser gives up on most of our loops and never uses 512-bit registers. These types map straight
to LLVM vectors, which it splits to fit any processor. A scalar beside a vector takes the vector's type, so
a Python constant never promotes float32. No fast-math flag is set: infinities keep their meaning.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
Pointer = Any
Lanes = Any
_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"torchpandora.Vector[{dtype}]")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


MASK = Vector(types.boolean)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), blank, [0] * LANES)


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, Vector))
    return [
        value if isinstance(kind, Vector) else broadcast(builder, context.cast(builder, value, kind, dtype))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _bits(vector: Any) -> int:
    return 32 if isinstance(vector.type.element, ir.FloatType) else 64


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [a.type for a in args])
    full = f"llvm.{name}.v{LANES}f{_bits(args[0])}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), args)


def constant_like(vector: Any, value: float) -> Any:
    return ir.Constant(vector.type, [value] * LANES)


def _max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _min(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _register(op: Any, emit: Callable[..., Any], result: Any = None) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            vectors = [kind for kind in args if isinstance(kind, Vector)]
            return (result or vectors[0])(*args) if vectors else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_widen(context, builder, signature.args, args))

    infer_global(op)(Typing)
    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(op, *pair)(lower)


for _ops, _name in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
    ((operator.and_,), "and_"),
    ((operator.or_,), "or_"),
):
    for _op in _ops:
        _register(_op, lambda builder, a, b, name=_name: getattr(builder, name)(a, b))
for _op, _name in (
    (operator.lt, "<"),
    (operator.le, "<="),
    (operator.gt, ">"),
    (operator.ge, ">="),
    (operator.eq, "=="),
):
    _register(_op, lambda builder, a, b, name=_name: builder.fcmp_ordered(name, a, b), MASK)


def _unary(emit: Callable[..., Any], result: Callable[[Any], Any] = lambda a: a) -> Any:
    def typed(_: Any, a: Any) -> Any:
        return result(a)(a), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(typed)


def _binary(emit: Callable[..., Any]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda c, builder, sig, args: emit(builder, *_widen(c, builder, sig.args, args))

    return intrinsic(typed)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        for half in (8, 4, 2, 1):
            low, high = list(range(half)), list(range(half, 2 * half))
            a = combine(builder, _shuffle(builder, a, a, low), _shuffle(builder, a, a, high))
        return builder.extract_element(a, _I32(0))

    return _unary(emit, lambda a: a.dtype)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = constant_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _call(builder, "fmuladd", total, x, constant_like(x, coefficient))
    return total


def _layout(x: Any) -> tuple[Any, int, int]:
    """The integer vector of the same width, the mantissa's bits and the exponent's bias."""
    return ir.VectorType(ir.IntType(_bits(x)), LANES), *((23, 127) if _bits(x) == 32 else (52, 1023))


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^m exp(r) with |r| <= ln(2)/2. The argument is clamped to the normal range."""
    integers, mantissa, bias = _layout(x)
    reach = (bias - 2) * math.log(2)
    x = _min(builder, _max(builder, x, constant_like(x, -reach)), constant_like(x, reach))
    # Adding 1.5 * 2^mantissa rounds to an integer and leaves it in the low bits.
    magic = constant_like(x, 1.5 * 2**mantissa + bias)
    shifted = _call(builder, "fmuladd", x, constant_like(x, 1 / math.log(2)), magic)
    m = builder.fsub(shifted, magic)
    for part in (0.693359375, -2.1219444005469057e-4):
        x = _call(builder, "fmuladd", m, constant_like(x, -part), x)
    power = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [mantissa] * LANES))
    series = _polynomial(builder, x, [1 / math.factorial(j) for j in range(7 if bias == 127 else 13)])
    return builder.fmul(series, builder.bitcast(power, x.type))


def _log(builder: Any, x: Any) -> Any:
    """ln(2^m f) = m ln 2 + 2 atanh((f-1)/(f+1)) with f in [1/sqrt 2, sqrt 2), for positive normal x."""
    integers, mantissa, bias = _layout(x)
    shift = ir.Constant(integers, [mantissa] * LANES)
    raw = builder.bitcast(x, integers)
    m = builder.ashr(builder.sub(raw, builder.bitcast(constant_like(x, math.sqrt(0.5)), integers)), shift)
    f = builder.bitcast(builder.sub(raw, builder.shl(m, shift)), x.type)
    s = builder.fdiv(builder.fsub(f, constant_like(x, 1.0)), builder.fadd(f, constant_like(x, 1.0)))
    terms = [2 / (2 * j + 1) for j in range(5 if bias == 127 else 11)]
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), terms))
    return _call(builder, "fmuladd", builder.sitofp(m, x.type), constant_like(x, math.log(2)), series)


def _packed(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


vmax, vmin = _binary(_max), _binary(_min)
vexp, vlog = _unary(_exp), _unary(_log)
vabs = _unary(lambda builder, a: _call(builder, "fabs", a))
vsqrt = _unary(lambda builder, a: _call(builder, "sqrt", a))
vceil = _unary(lambda builder, a: _call(builder, "ceil", a))
hsum = _reduction(lambda builder, a, b: builder.fadd(a, b))
hmax, hmin = _reduction(_max), _reduction(_min)
bits = _unary(_packed, lambda _: types.int64)
count = _unary(lambda builder, mask: builder.ctpop(_packed(builder, mask)), lambda _: types.int64)
lowest_bit = _unary(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_widen(context, builder, signature.args[1:], args[1:]))

    return (a if isinstance(a, Vector) else b)(mask, a, b), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", *_widen(context, builder, signature.args, args))

    return a(a, b, c), emit


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array. The caller keeps the array alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    return base(base, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def real(_: Any, base: Any, value: Any) -> Any:
    """`value` in the element type of the pointer `base`."""
    return base.dtype(base, base.dtype), lambda context, builder, signature, args: args[1]


@intrinsic
def width(_: Any, base: Any) -> Any:
    """Bits in an element of the pointer `base`."""
    return types.int64(base), lambda *_: ir.IntType(64)(base.dtype.bitwidth)


@intrinsic
def splat(_: Any, base: Any, value: Any) -> Any:
    """`value` in every lane, in the element type of the pointer `base`."""
    return Vector(base.dtype)(base, base.dtype), lambda c, builder, sig, args: broadcast(builder, args[1])


def _address(builder: Any, base: Any, offset: Any, element: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), ir.VectorType(element, LANES).as_pointer())


def load_vector(builder: Any, base: Any, offset: Any, element: Any) -> Any:
    return builder.load(_address(builder, base, offset, element), typ=ir.VectorType(element, LANES), align=4)


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return load_vector(builder, args[0], args[1], context.get_value_type(base.dtype))

    return Vector(base.dtype)(base, types.int64), emit


@intrinsic
def store(_: Any, base: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(builder, args[0], args[1], args[2].type.element), align=4)

    return types.none(base, types.int64, Vector(base.dtype)), emit


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start to bring a cache line in. Any address will do, since nothing is read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(args[0], byte), word(0), word(3), word(1)])

    return types.none(address), emit


def _first_lanes(builder: Any, count: Any) -> Any:
    steps = ir.Constant(ir.VectorType(_I32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", steps, broadcast(builder, builder.trunc(count, _I32)))


def _masked(builder: Any, name: str, address: Any, count: Any, vector: Any) -> Any:
    """llvm.masked.load or .store on the first `count` lanes. `vector` is what to store, or the filler to load."""
    mask = _first_lanes(builder, count)
    args = [address, _I32(4), mask, vector] if name == "load" else [vector, address, _I32(4), mask]
    kind = ir.FunctionType(vector.type if name == "load" else ir.VoidType(), [a.type for a in args])
    full = f"llvm.masked.{name}.v{LANES}f{_bits(vector)}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), args)


@intrinsic
def load_within(_: Any, base: Any, offset: Any, end: Any, filler: Any) -> Any:
    """As `load`, with `filler` in the lanes from `end` on, whose memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(builder, args[0], args[1], args[3].type)
        return _masked(builder, "load", address, builder.sub(args[2], args[1]), broadcast(builder, args[3]))

    return Vector(base.dtype)(base, types.int64, types.int64, base.dtype), emit


@intrinsic
def store_within(_: Any, base: Any, offset: Any, end: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(builder, args[0], args[1], args[3].type.element)
        count = builder.sub(args[2], args[1])
        # A masked store takes AMD's processors dozens of cycles.
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, part):
            with whole:
                builder.store(args[3], address, align=4)
            with part:
                _masked(builder, "store", address, count, args[3])

    return types.none(base, types.int64, types.int64, Vector(base.dtype)), emit


@intrinsic
def gather(_: Any, base: Any, indices: Any, count: Any, filler: Any) -> Any:
    """base[indices[j]] in the first `count` lanes, and `filler` in the rest. Sixteen indices must be readable."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index, rest = load_vector(builder, args[1], _I32(0), _I32), broadcast(builder, args[3])
        wide = ir.VectorType(ir.IntType(64), LANES)
        offsets = builder.mul(builder.sext(index, wide), ir.Constant(wide, [_bits(rest) // 8] * LANES))
        places = builder.add(broadcast(builder, builder.ptrtoint(args[0], ir.IntType(64))), offsets)
        given = [
            builder.inttoptr(places, ir.VectorType(args[0].type, LANES)),
            _I32(4),
            _first_lanes(builder, args[2]),
            rest,
        ]
        kind, name = ir.FunctionType(rest.type, [a.type for a in given]), f"llvm.masked.gather.v16f{_bits(rest)}.v16p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return Vector(base.dtype)(base, indices, types.int64, base.dtype), emit


@intrinsic
def look_up(_: Any, table: Any, places: Any) -> Any:
    """In each lane, the lane of `table` that `places` names. Within a register, LLVM makes this a permutation."""

    def permuted(builder: Any, table: Any, index: Any) -> Any:
        found = table
        for lane in map(_I32, range(table.type.count)):
            entry = builder.extract_element(table, builder.extract_element(index, lane))
            found = builder.insert_element(found, entry, lane)
        return found

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.fptosi(args[1], ir.VectorType(_I32, LANES))
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            return permuted(builder, args[0], index)
        halves, found = (list(range(LANES // 2)), list(range(LANES // 2, LANES))), []
        for own in (_shuffle(builder, index, index, half) for half in halves):
            last = ir.Constant(own.type, [LANES // 2 - 1] * (LANES // 2))
            low, high = (
                permuted(builder, _shuffle(builder, args[0], args[0], half), builder.and_(own, last)) for half in halves
            )
            found.append(builder.select(builder.icmp_signed(">", own, last), high, low))
        return _shuffle(builder, found[0], found[1], list(range(LANES)))

    return table(table, places), emit


@intrinsic
def lanes_of(_: Any, word: Any) -> Any:
    """The mask whose lanes are the low 16 bits of `word`: the inverse of `bits`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.trunc(args[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))

    return MASK(types.int64), emit


def _view(kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, base: (types.CPointer(kind)(base), emit))


# The same memory, as another type.
as_whole, as_long, as_double = _view(types.int32), _view(types.int64), _view(types.float64)


def _columns(builder: Any, size: Any) -> Any:
    return cgutils.for_range_slice(builder, size.type(0), size, size.type(LANES))


def _rows(builder: Any, height: int, block: Any, size: Any, column: Any, element: Any) -> list[Any]:
    starts = (builder.add(builder.mul(size, size.type(row)), column) for row in range(height))
    return [load_vector(builder, block, start, element) for start in starts]


def _row_dots(height: int) -> Any:
    """block @ vector for a [height, length] block, in the first lanes. The sums share one tree of shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(signature.args[0].dtype)
        zero = ir.Constant(ir.VectorType(element, LANES), [0.0] * LANES)
        slots = [cgutils.alloca_once_value(builder, zero) for _ in range(height)]
        with _columns(builder, args[2]) as (column, _):
            scale = load_vector(builder, args[3], column, element)
            for slot, row in zip(slots, _rows(builder, height, args[0], args[1], column, element), strict=True):
                builder.store(_call(builder, "fmuladd", row, scale, builder.load(slot)), slot)
        sums = [builder.load(slot) for slot in slots]
        for span in (1, 2, 4, 8):
            kept = [lane + LANES * bool(lane & span) for lane in range(LANES)]
            crossed = [(lane ^ span) + LANES * bool(lane & span) for lane in range(LANES)]
            sums = [
                builder.fadd(_shuffle(builder, a, b, kept), _shuffle(builder, a, b, crossed))
                for a, b in zip(sums[::2], sums[1::2] or [zero], strict=True)
            ]
        return sums[0]

    return intrinsic(
        lambda _, block, stride, length, vector: (Vector(block.dtype)(block, types.int64, types.int64, vector), emit)
    )


def _add_rows(height: int) -> Any:
    """total += weights @ block for a [height, length] block, with the weights held in registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        element = context.get_value_type(signature.args[0].dtype)
        scalars = (builder.load(builder.gep(args[4], [_I32(row)]), typ=element) for row in range(height))
        scales = [broadcast(builder, scalar) for scalar in scalars]
        with _columns(builder, args[3]) as (column, _):
            rows = _rows(builder, height, args[1], args[2], column, element)
            chains = [load_vector(builder, args[0], column, element)]
            chains += [builder.fmul(rows[row], scales[row]) for row in (1, 2, 3)]
            for row in (0, *range(4, height)):
                chains[row % 4] = _call(builder, "fmuladd", rows[row], scales[row], chains[row % 4])
            result = builder.fadd(builder.fadd(chains[0], chains[1]), builder.fadd(chains[2], chains[3]))
            builder.store(result, _address(builder, args[0], column, element), align=4)

    return intrinsic(
        lambda _, total, block, stride, length, weights: (
            types.none(total, block, types.int64, types.int64, weights),
            emit,
        )
    )


row_dots, half_row_dots = _row_dots(LANES), _row_dots(LANES // 2)
add_rows, add_half_rows = _add_rows(LANES), _add_rows(LANES // 2)


@intrinsic
def pointer_like(_: Any, base: Any, address: Any) -> Any:
    """The integer `address` as a pointer of the same type as `base`."""
    return base(base, types.int64), lambda c, builder, sig, args: builder.inttoptr(args[1], args[0].type)
