"""Copies on the stack, which the compiler can keep in registers.

numba must assume that any store to a lattice may change any other array. A counter or a random
stream in an array is therefore written and read back at every use, and the processor makes those
reads wait for earlier stores. A copy whose address never leaves the function has neither cost.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def register(_: Any, value: Any) -> Any:
    """Return an array of one number.

    It must not be passed to a `subroutine`, or outlive the function.
    """
    kind = types.Array(types.unliteral(value), 1, "C")

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        one, size = (context.get_constant(types.intp, n) for n in (1, kind.dtype.bitwidth // 8))
        data = cgutils.alloca_once_value(builder, args[0])
        populate_array(array, data=data, shape=[one], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(kind.dtype), emit


@intrinsic
def local(_: Any, rules: Any) -> Any:
    """Return a copy of a record.

    Anything else is passed by value already, and is returned as it is.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if not isinstance(rules, types.Record):
            return args[0]
        copy = cgutils.alloca_once(builder, context.get_data_type(rules))
        copy.align = 8
        cgutils.raw_memcpy(builder, copy, args[0], cgutils.intp_t(rules.size), 1)
        return builder.bitcast(copy, args[0].type)

    return rules(rules), emit


@intrinsic
def stand_alone(_: Any) -> Any:
    """Keep the subroutine that calls this out of its callers, so that it has all the registers."""
    return types.none(), lambda c, builder, s, args: builder.function.attributes.add("noinline")


@intrinsic
def compact(_: Any) -> Any:
    """Keep the loops of the calling subroutine rolled. Short ones then compile and run sooner."""
    return types.none(), lambda c, builder, s, args: builder.function.attributes.add("optsize")
