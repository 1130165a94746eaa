"""Calling a kernel by its address.

The two are then compiled and cached apart. So one driver serves every model, and an algorithm is
compiled only when a run first needs it. Nothing checks that the arguments fit the callee.
"""

import functools
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.jit import compiled


def entry_point(function: Kernel, *arguments: object) -> int:
    """Compile a kernel for arguments like these, and return its address for `call`."""
    return _entry_point(function, tuple(map(_type_of, arguments)))


def _type_of(value: object) -> Any:
    return getattr(value, "_numba_type_", None) or numba.typeof(value)


@functools.cache
def _entry_point(function: Kernel, signature: tuple[Any, ...]) -> int:
    dispatcher: Any = compiled(function)
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, returns: Any, address: Any, arguments: Any) -> Any:
    """Call an entry point with a tuple of arguments, and pass on what it raises.

    `returns` is None or a numpy type. A struct's address will do in place of the struct.
    """
    result = returns if returns == types.none else returns.instance_type
    kinds = [types.unliteral(one) for one in arguments]

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(args[1], convention.get_function_type(result, kinds).as_pointer())
        given = [builder.extract_value(args[2], k) for k in range(len(kinds))]
        status, value = convention.call_function(builder, callee, result, kinds, given)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    return result(returns, types.int64, arguments), emit
