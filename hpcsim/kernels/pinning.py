"""Passing a named tuple to kernels by its address.

numba passes a tuple as all the words of all its arrays: some 300 for a subdomain of sites. That makes
each call slow to run, and very slow to compile. A *pinned* tuple is one pointer, with the same
attributes. It cannot be unpacked or indexed, so classes ask for this with `pinnable`.
"""

import hashlib
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

_Class = TypeVar("_Class", bound=type)

_pinnable: set[type] = set()


def pinnable(kind: _Class) -> _Class:
    _pinnable.add(kind)
    return kind


class Pinned(types.Type):
    def __init__(self, target: Any) -> None:
        self.target, digest = target, hashlib.blake2b(repr(target).encode(), digest_size=6)
        super().__init__(f"{target.instance_class.__name__}_at_{digest.hexdigest()}")

    @property
    def key(self) -> Any:
        return self.target


def _as_pinned(kind: Any) -> Any:
    return Pinned(kind) if getattr(kind, "instance_class", None) in _pinnable else kind


@register_model(Pinned)
class _PinnedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pinned) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@intrinsic
def pinned(_: Any, value: Any) -> Any:
    """It lasts as long as the calling function. What is not pinnable is returned as it is."""
    result = _as_pinned(value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if result is value:
            return args[0]
        address = builder.bitcast(cgutils.alloca_once_value(builder, args[0]), cgutils.voidptr_t)
        # Through this, the compiler cannot move an invariant load above the stores.
        barrier = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t])
        return builder.asm(barrier, "", "=r,0,~{memory}", [address], side_effect=True)

    return result(value), emit


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Pinned

    def generic_resolve(self, kind: Pinned, name: str) -> Any:
        fields = kind.target.fields
        return _as_pinned(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(Pinned)
def _attribute(context: Any, builder: Any, kind: Pinned, address: Any, name: str) -> Any:
    whole, index = context.get_value_type(kind.target), kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, builder.bitcast(address, whole.as_pointer()), 0, index)
    if isinstance(_as_pinned(kind.target[index]), Pinned):
        return builder.bitcast(field, cgutils.voidptr_t)
    return _invariant(builder, field, context.get_value_type(kind.target[index]))


def _invariant(builder: Any, address: Any, kind: Any) -> Any:
    """Word by word, marked as never changing, so that a store to a lattice forces no reload."""
    if not isinstance(kind, ir.Aggregate):
        word = builder.load(address, typ=kind)
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word
    value = ir.Constant(kind, ir.Undefined)
    for k, part in enumerate(kind.elements):
        word = _invariant(builder, cgutils.gep_inbounds(builder, address, 0, k), part)
        value = builder.insert_value(value, word, k)
    return value
