"""Plain data that Python and kernels share, and that a kernel gets as one pointer.

numba passes a tuple as all the words of all its arrays, which makes each call slow to run and very
slow to compile. A `Struct` lies in memory of its own instead, in words of 8 bytes: a number takes
one, an array its address and shape, and another struct or a record its address.
"""

import ctypes
import enum
import hashlib
import struct
from collections.abc import Hashable, Iterable
from typing import Annotated, Any, ClassVar, Self, TypeVar, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

_T = TypeVar("_T")

# A field that kernels may set. The compiler takes all others for constant while a kernel runs, so a
# store to a lattice does not make it load them again.
Variable = Annotated[_T, "variable"]

_WORD = ir.IntType(64)
_PLAIN = {int, float, bool}  # by far the most values, which are asked for first
_FORMATS = {
    types.boolean: "?7x",
    types.float32: "f4x",
    types.float64: "d",
    types.complex64: "ff",
    types.complex128: "dd",
}


class StructType(types.Type):
    """The numba type of a pointer to a struct. Its name tells all that code can depend on."""

    def __init__(self, name: str, fields: dict[str, Any], variables: frozenset[str]) -> None:
        self.field_types, self.variables, self.places, self.words = fields, variables, {}, 0
        for field, kind in fields.items():
            self.places[field], self.words = self.words, self.words + _words(kind)
        self.formats = {name: "=" + _format(kind) for name, kind in fields.items()}
        self.format = "=" + "".join(map(_format, fields.values()))
        # The variables that are numbers, whose values Python must read from the memory.
        self.shared = {n for n in variables if isinstance(fields[n], types.Number | types.Boolean)}
        text = repr((fields, sorted(variables))).encode()
        super().__init__(f"{name}_{hashlib.blake2b(text, digest_size=6).hexdigest()}")

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def key(self) -> Hashable:
        """Tell apart the named tuples of two classes that have one name."""
        return self.name, *self.field_types.values()


@dataclass_transform(kw_only_default=True)
class Struct:
    """Fields are declared as in a dataclass. Python may set any to another value of its type."""

    _defaults: ClassVar[dict[str, object]]
    _variables: ClassVar[frozenset[str]]
    _types: ClassVar[dict[Hashable, StructType]]

    def __init_subclass__(cls) -> None:
        declared = cls.__annotations__
        cls._defaults = {name: vars(cls).get(name) for name in declared}
        cls._variables = frozenset(n for n, one in declared.items() if hasattr(one, "__metadata__"))
        cls._types = {}
        for name in declared.keys() & vars(cls).keys():
            delattr(cls, name)

    def __init__(self, **given: object) -> None:
        fields, own = self._defaults | given, vars(self)
        if (key := tuple(map(type_key, fields.values()))) not in self._types:
            kinds = {name: numba.typeof(value) for name, value in fields.items()}
            self._types[key] = StructType(type(self).__name__, kinds, self._variables)
        kind = own["_numba_type_"] = self._types[key]
        data = struct.pack(kind.format, *_numbers(fields.values()))
        own["_memory"] = (ctypes.c_uint64 * kind.words).from_buffer_copy(data)
        own["_address"] = ctypes.addressof(own["_memory"])
        own |= {name: value for name, value in fields.items() if name not in kind.shared}

    def __getattr__(self, name: str) -> Any:
        if name not in self._variables:
            raise AttributeError(f"{type(self).__name__} has no field '{name}'")
        kind = self._numba_type_
        return struct.unpack_from(kind.formats[name], self._memory, 8 * kind.places[name])[0]

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self._numba_type_
        if name not in kind.shared:
            if type_key(value) != type_key(vars(self)[name]):
                raise TypeError(f"{name} must remain a {kind.field_types[name]}")
            vars(self)[name] = value
        struct.pack_into(
            kind.formats[name], self._memory, 8 * kind.places[name], *_numbers([value])
        )

    def __reduce__(self) -> str:
        raise TypeError("a struct holds addresses, and cannot be copied or sent")

    def replaced(self, **changes: object) -> Self:
        """Return a struct that shares its arrays with this one, but for these fields."""
        return type(self)(**{name: getattr(self, name) for name in self._defaults} | changes)


class Box(Struct):
    """Any value that kernels take, behind a pointer."""

    value: Any


def address_of(value: Struct) -> int:
    """Return a struct's address, which is good for as long as Python holds the struct."""
    return int(value._address)


def type_key(value: Any) -> Any:
    """Return what decides a value's numba type. That is far quicker than finding the type."""
    if type(value) in _PLAIN:
        return type(value)
    if isinstance(value, np.ndarray | np.void):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype, value.ndim, layout, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(type_key, value)
    if isinstance(value, Struct):
        return value._numba_type_.name
    return value if callable(value) else type(value)


def _format(kind: Any) -> str:
    """Return how a value of this type lies in memory, as the module `struct` writes that."""
    if isinstance(kind, types.Array):
        return "q" * (1 + kind.ndim * (1 if kind.layout == "C" else 2))
    if isinstance(kind, types.BaseTuple):
        return "".join(map(_format, kind))
    if isinstance(kind, types.EnumMember):
        return _format(kind.dtype)
    if isinstance(kind, types.NoneType | types.Callable):
        return ""
    if isinstance(kind, types.Integer | types.Record | StructType):
        return "q" if getattr(kind, "signed", True) else "Q"
    if kind not in _FORMATS:
        raise TypeError(f"a kernel takes numbers, arrays and tuples, and no {kind}")
    return _FORMATS[kind]


def _words(kind: Any) -> int:
    return struct.calcsize("=" + _format(kind)) // 8


def _numbers(values: Iterable[Any]) -> list[Any]:
    """List the numbers that stand for some values in memory."""
    found = []
    for value in values:
        if type(value) in _PLAIN:
            found.append(value)
        elif isinstance(value, np.ndarray):
            strides = () if value.flags.c_contiguous else value.strides
            found += value.ctypes.data, *value.shape, *strides
        elif isinstance(value, tuple):
            found += _numbers(value)
        elif isinstance(value, Struct):
            found.append(value._address)
        elif isinstance(value, np.void):
            found.append(np.frombuffer(value, np.uint8).ctypes.data)
        elif isinstance(value, complex | np.complexfloating):
            found += value.real, value.imag
        elif not (value is None or callable(value)):
            found.append(value.value if isinstance(value, enum.Enum) else value)
    return found


@register_model(StructType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(StructType)
def _unbox(kind: StructType, value: Any, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(value, "_address")
    address = c.pyapi.long_as_ulonglong(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.inttoptr(address, _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.field_types.get(name)


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, kind: StructType, address: Any, name: str) -> Any:
    places = iter(range(kind.places[name], kind.words))

    def word(of_type: Any) -> Any:
        pointer = builder.gep(address, [_WORD(next(places))], inbounds=True)
        value = builder.load(builder.bitcast(pointer, of_type.as_pointer()), align=8)
        if name not in kind.variables:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    def load(member: Any) -> Any:
        model = context.data_model_manager[member]
        if isinstance(member, types.Array):
            return _array(builder, model, member, word, context.get_abi_sizeof)
        if isinstance(member, types.BaseTuple):
            return context.make_tuple(builder, member, [load(part) for part in member])
        if not _words(member):
            return context.get_dummy_value()
        if isinstance(member, types.Boolean):
            return builder.trunc(word(ir.IntType(8)), cgutils.bool_t)
        value = word(model.get_value_type())
        for _ in range(_words(member) - 1):
            next(places)
        return value

    return load(kind.field_types[name])


def _array(builder: Any, model: Any, kind: Any, word: Any, size_of: Any) -> Any:
    """Load an array's address and shape, and put together numba's description of it."""
    data = word(model.get_model(model.get_field_position("data")).get_value_type())
    shape, itemsize = [word(_WORD) for _ in range(kind.ndim)], _WORD(size_of(data.type.pointee))
    sizes = [_WORD(1)]
    for side in reversed(shape):
        sizes.insert(0, builder.mul(sizes[0], side, flags=["nsw"]))
    strides = [builder.mul(n, itemsize) if kind.layout == "C" else word(_WORD) for n in sizes[1:]]
    parts = {"nitems": sizes[0], "itemsize": itemsize, "data": data}
    parts["shape"], parts["strides"] = (
        cgutils.pack_array(builder, x, _WORD) for x in (shape, strides)
    )
    value = model.get_value_type()(None)
    for name, part in parts.items():
        value = model.set(builder, value, part, name)
    return value


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, member = signature.args[0], signature.args[0].field_types[name]
    if name not in kind.variables:
        raise TypeError(f"{name} is not declared as a Variable")
    value = context.cast(builder, args[1], signature.args[1], member)
    if isinstance(member, types.Boolean):
        value = builder.zext(value, ir.IntType(8))
    pointer = builder.gep(args[0], [_WORD(kind.places[name])], inbounds=True)
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)


@intrinsic
def struct_at(_: Any, address: Any, like: Any) -> Any:
    """Return the struct at this address, which must have the type of `like`."""
    pointer = _WORD.as_pointer()
    return like(types.int64, like), lambda c, builder, s, args: builder.inttoptr(args[0], pointer)
