"""Fixed-width vectors of integers for kernels, as LLVM vector types.

Hot loops are written on lanes because the auto-vectoriser gives up on them, or widens them to
64 bits. LLVM maps lanes to whatever the processor has, with the same results everywhere.

Operators work as on numpy's arrays, and wrap at the lanes' own width. A scalar on the right of an
operator is repeated in every lane. A comparison gives all ones where it holds and zero elsewhere,
so `x - (a == b)` counts and `x & (a == b)` masks.
"""

import functools
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

_I32 = ir.IntType(32)


class Lanes(types.Type):
    """The numba type of `width` integers of one `dtype`."""

    def __init__(self, dtype: Any, width: int) -> None:
        if not isinstance(dtype, types.Integer):
            raise TypingError(f"lanes hold integers, and no {dtype}")
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype} x {width})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.IntType(self.dtype.bitwidth), self.width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(ir.Constant(lanes.vector, None), scalar, _I32(0))
    zeros = ir.Constant(ir.VectorType(_I32, lanes.width), None)
    return builder.shuffle_vector(first, first, zeros)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _define(function: Any, emit: Any) -> None:
    @type_callable(function)
    def typing(_: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            if isinstance(a, Lanes) and (b == a or isinstance(b, types.Integer)):
                return a
            return None

        return typer

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Integer)
    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, other = signature.args
        return emit(builder, lanes, args[0], _as_lanes(context, builder, args[1], other, lanes))


def _instruction(name: str) -> Any:
    return lambda builder, _, a, b: getattr(builder, name)(a, b)


def _shift_right(builder: Any, lanes: Lanes, a: Any, b: Any) -> Any:
    return (builder.ashr if lanes.dtype.signed else builder.lshr)(a, b)


def _compare(builder: Any, symbol: str, lanes: Lanes, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if lanes.dtype.signed else builder.icmp_unsigned)(symbol, a, b)


def _mask(symbol: str) -> Any:
    return lambda builder, lanes, a, b: builder.sext(_compare(builder, symbol, lanes, a, b), a.type)


def _extreme(symbol: str) -> Any:
    return lambda builder, lanes, a, b: builder.select(_compare(builder, symbol, lanes, a, b), a, b)


_ARITHMETIC = {name: _instruction(name) for name in ("add", "sub", "mul", "xor")}
_ARITHMETIC |= {"and": _instruction("and_"), "or": _instruction("or_")}
_ARITHMETIC |= {"lshift": _instruction("shl"), "rshift": _shift_right}
for _name, _emit in _ARITHMETIC.items():
    _define(getattr(operator, f"__{_name}__"), _emit)
    _define(getattr(operator, f"__i{_name}__"), _emit)
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
for _name, _symbol in _COMPARISONS.items():
    _define(getattr(operator, _name), _mask(_symbol))


def _extreme_of(symbol: str) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        if b != a and not isinstance(b, types.Integer):
            return None

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return _extreme(symbol)(builder, a, args[0], _as_lanes(context, builder, args[1], b, a))

        return a(a, b), emit

    return intrinsic(typed)


minimum, maximum = _extreme_of("<"), _extreme_of(">")


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: Lanes) -> Any:
    """Address of the lanes that start at `array[index]`; checked under NUMBA_BOUNDSCHECK."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in index, builder.add(index, index.type(lanes.width - 1)):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), lanes.vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """`array[index : index + width]` of a contiguous array; `width` is a constant."""
    if array.layout != "C" or not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], lanes)
        return builder.load(pointer, align=1, typ=lanes.vector)

    return lanes(array, types.intp, width), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index : index + width] = lanes`."""
    if lanes.dtype != array.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1], lanes), align=1)

    return types.none(array, types.intp, lanes), emit


@intrinsic(prefer_literal=True)
def repeat(_: Any, value: Any, width: Any) -> Any:
    """The value in each of `width` lanes of its own type."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(types.unliteral(value), width.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _as_lanes(context, builder, args[0], lanes.dtype, lanes)

    return lanes(lanes.dtype, width), emit


@intrinsic
def convert(_: Any, lanes: Any, like: Any) -> Any:
    """Each lane as another integer type: that of an array, or one such as `np.uint32`."""
    result = Lanes(like.dtype, lanes.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if result.dtype.bitwidth < lanes.dtype.bitwidth:
            return builder.trunc(args[0], result.vector)
        if result.dtype.bitwidth == lanes.dtype.bitwidth:
            return args[0]
        return (builder.sext if lanes.dtype.signed else builder.zext)(args[0], result.vector)

    return result(lanes, like), emit


@intrinsic
def view(_: Any, lanes: Any, like: Any) -> Any:
    """The same bits, cut into lanes of another type."""
    result = Lanes(like.dtype, lanes.width * lanes.dtype.bitwidth // like.dtype.bitwidth)
    return result(lanes, like), lambda c, builder, s, args: builder.bitcast(args[0], result.vector)


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A comparison's result as a uint64, with the first lane in the lowest bit."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        flags = builder.icmp_signed("<", args[0], ir.Constant(mask.vector, None))
        packed = builder.bitcast(flags, ir.IntType(mask.width))
        return packed if mask.width == 64 else builder.zext(packed, ir.IntType(64))

    return types.uint64(mask), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum over unsigned lanes, as an int64."""
    if lanes.dtype.signed:
        return None
    size = 32 if lanes.dtype.bitwidth <= 16 else 64

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(size), lanes.width)
        add = f"llvm.vector.reduce.add.v{lanes.width}i{size}"
        result = _call(builder, add, wide.element, builder.zext(args[0], wide))
        return builder.zext(result, ir.IntType(64))

    return types.int64(lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`. A hint: any index is safe."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.none(array, types.intp), emit


@intrinsic
def high_product(_: Any, a: Any, b: Any) -> Any:
    """The upper halves of the full products of unsigned lanes."""
    if a.dtype.signed or b != a:
        return None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if a == Lanes(types.uint16, 16) and _has_avx2(context):
            return _call(builder, "llvm.x86.avx2.pmulhu.w", a.vector, *args)
        wide = ir.VectorType(ir.IntType(2 * a.dtype.bitwidth), a.width)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        shift = ir.Constant(wide, [a.dtype.bitwidth] * a.width)
        return builder.trunc(builder.lshr(product, shift), a.vector)

    return a(a, b), emit


@intrinsic
def saturating_sum(_: Any, a: Any, b: Any) -> Any:
    """Add unsigned lanes. A sum that would wrap is the largest number instead."""
    if a.dtype.signed or b != a:
        return None
    name = f"llvm.uadd.sat.v{a.width}i{a.dtype.bitwidth}"
    return a(a, b), lambda c, builder, s, args: _call(builder, name, a.vector, *args)


def _has_avx2(context: Any) -> bool:
    """It has instructions for a few of these functions, which LLVM does not find by itself."""
    return "+avx2" in context.codegen().magic_tuple()[2]


@intrinsic
def byte_products(_: Any, small: Any, large: Any) -> Any:
    """Products of 32 bytes, each four added into a uint32 lane. `small` must be below 64."""
    halves, result = Lanes(types.int16, 16), Lanes(types.uint32, 8)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if _has_avx2(context):
            twos = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", halves.vector, args[1], args[0])
            ones = halves.vector([1] * 16)
            return _call(builder, "llvm.x86.avx2.pmadd.wd", result.vector, twos, ones)
        products = builder.mul(*(builder.zext(arg, ir.VectorType(_I32, 32)) for arg in args))
        picks = (result.vector(list(range(k, 32, 4))) for k in range(4))
        fourths = (builder.shuffle_vector(products, products, pick) for pick in picks)
        return functools.reduce(builder.add, fourths)

    return result(small, large), emit


def _pick_each(builder: Any, table: Any, places: Any) -> Any:
    found = table.type(None)
    for k in map(_I32, range(table.type.count)):
        entry = builder.extract_element(table, builder.extract_element(places, k))
        found = builder.insert_element(found, entry, k)
    return found


@intrinsic
def permute(_: Any, table: Any, places: Any) -> Any:
    """Return `table[place % 8]` for eight uint32 lanes."""
    if not table == places == Lanes(types.uint32, 8):
        return None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if _has_avx2(context):
            return _call(builder, "llvm.x86.avx2.permd", table.vector, *args)
        return _pick_each(builder, args[0], builder.and_(args[1], table.vector([7] * 8)))

    return table(table, places), emit


@intrinsic
def look_up(_: Any, table: Any, places: Any) -> Any:
    """`table[place]` for 32 bytes below 16. The table is 16 bytes, twice over."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if _has_avx2(context):
            return _call(builder, "llvm.x86.avx2.pshuf.b", table.vector, *args)
        return _pick_each(builder, *args)

    return table(table, places), emit


@intrinsic
def rarely(_: Any, condition: Any) -> Any:
    """Return the condition, and have the compiler favour the code for when it is false."""
    flag = ir.IntType(1)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _call(builder, "llvm.expect.i1", flag, args[0], flag(0))

    return types.boolean(types.boolean), emit


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda c, builder, s, args: builder.ctpop(args[0])


@intrinsic
def lowest_one(_: Any, word: Any) -> Any:
    """Position of the lowest set bit; 64 for zero."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda c, builder, s, args: builder.cttz(args[0], defined)


@intrinsic
def either(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no` without a branch, for conditions that are random."""
    kind = types.unliteral(no if isinstance(yes, types.Literal) else yes)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        choice = builder.select(*args)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return kind(types.boolean, kind, kind), emit


@intrinsic
def in_order(_: Any, number: Any) -> Any:
    """The bits of a float from 0 up. They compare as the floats do, and sooner."""
    word = ir.IntType(64)
    return types.uint64(types.float64), lambda c, builder, s, args: builder.bitcast(args[0], word)


def aligned_zeros(length: int, dtype: Any) -> NDArray[Any]:
    """An array that starts on a cache line, so that no aligned lanes straddle two."""
    size = length * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


@intrinsic
def full_product(_: Any, a: Any, b: Any) -> Any:
    """The upper and the lower word of the 128-bit product of two uint64."""
    result = types.UniTuple(types.uint64, 2)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        halves = builder.lshr(product, wide(64)), product
        return context.make_tuple(builder, result, [builder.trunc(half, word) for half in halves])

    return result(types.uint64, types.uint64), emit


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    """Two equally wide sets of lanes as one."""
    result = Lanes(low.dtype, 2 * low.width)
    order = ir.Constant(ir.VectorType(_I32, result.width), list(range(result.width)))
    return result(low, high), lambda c, builder, s, args: builder.shuffle_vector(*args, order)
