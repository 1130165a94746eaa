"""Calling a kernel by its address.

The two are then compiled and cached apart. So one driver serves every model, and an algorithm is
compiled only when a run first needs it. Nothing checks that the arguments fit the callee.
"""

from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.structs import type_key

_entry_points: dict[object, int] = {}  # by kernel and types of arguments


def entry_point(function: Kernel, *arguments: object) -> int:
    """Compile a kernel for arguments like these, and return its address for `call`."""
    if (key := (function, type_key(arguments))) not in _entry_points:
        dispatcher: Any = compiled(function)
        dispatcher.compile(signature := tuple(map(numba.typeof, arguments)))
        result = dispatcher.overloads[signature]
        _entry_points[key] = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    return _entry_points[key]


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
