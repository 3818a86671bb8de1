"""A numba value that holds one number for every particle of a tile.

It is an LLVM vector, which the compiler splits into the widest registers of the CPU. A kernel written with it reads
like scalar code, and is vectorised by construction rather than at the optimiser's discretion. Scalars broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

TILE = 64
PARTS = 4  # a tile in parts is for formulas too long to keep a whole tile in sixteen registers


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int = TILE) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"vector({element}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


_SINGLE, _DOUBLE, _BITS = _Vector(types.float32), _Vector(types.float64), _Vector(types.uint32)
_I32 = ir.IntType(32)
_intrinsic: Any = intrinsic  # its stubs do not know that callers leave out the first argument


def _shape(element: Any) -> Any:
    return ir.VectorType(element, TILE)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.element), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, wanted.lanes), None))


def _define(emit: Callable[..., Any], result: Any = None, function: Any = None) -> Any:
    """Teach numba a function of vectors and scalars. `emit(builder, *vectors)` writes its instructions."""

    def compiled_only(*args: Any) -> Any:
        raise NotImplementedError("tile vectors exist only inside compiled functions")

    def vector_of(args: Any) -> Any:
        return next((arg for arg in args if isinstance(arg, _Vector)), None)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector = vector_of(sig.args)
        return emit(builder, *(_broadcast(context, builder, *arg, vector) for arg in zip(args, sig.args, strict=True)))

    target = function or compiled_only

    class Typing(AbstractTemplate):
        key = staticmethod(target)

        def generic(self, args: Any, keywords: Any) -> Any:
            vector = vector_of(args)
            fits = vector is not None and all(arg == vector or isinstance(arg, types.Number) for arg in args)
            return signature(result or vector, *args) if fits else None

    infer_global(target, types.Function(Typing))
    if function:
        lower_builtin(target, _Vector, types.Any)(lower)
        lower_builtin(target, types.Number, _Vector)(lower)
    else:
        lower_builtin(target, types.VarArg(types.Any))(lower)
    return target


def _arithmetic(on_floats: str, on_bits: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, on_bits if a.type.element == _I32 else on_floats)(a, b)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
        suffix = f"v{args[0].type.count}{args[0].type.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), args)

    return emit


def _reduce(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Fold the lanes by halves: a fixed order, so the result has the same bits on every register width."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            picks = [ir.Constant(ir.VectorType(_I32, half), list(range(at, at + half))) for at in (0, half)]
            value = combine(builder, *(builder.shuffle_vector(value, value, pick) for pick in picks))
        scalar = builder.extract_element(value, _I32(0))
        return scalar if scalar.type == ir.DoubleType() else builder.fpext(scalar, ir.DoubleType())

    return emit


def _where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, a, b, a, b)


def _most(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, b, a, a, b)


for _operator, _names in {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", "udiv"),
    operator.xor: ("xor", "xor"),
    operator.and_: ("and_", "and_"),
    operator.lshift: ("shl", "shl"),
    operator.rshift: ("lshr", "lshr"),
}.items():
    _define(_arithmetic(*_names), function=_operator)

least = _define(_least)  # a NaN in the first argument gives the second
most = _define(_most)
where_less = _define(_where_less)  # where_less(a, b, then, otherwise)
multiply_add = _define(_llvm("fmuladd"))
sqrt = _define(_llvm("sqrt"))
absolute = _define(_llvm("fabs"))
lane_sum = _define(_reduce(_arithmetic("fadd", "add")), types.float64)
lane_min = _define(_reduce(_least), types.float64)
lane_max = _define(_reduce(_most), types.float64)
widen = _define(lambda builder, a: builder.fpext(a, _shape(ir.DoubleType())), _DOUBLE)
narrow = _define(lambda builder, a: builder.fptrunc(a, _shape(ir.FloatType())), _SINGLE)
to_float = _define(lambda builder, a: builder.sitofp(a, _shape(ir.FloatType())), _SINGLE)
to_integer = _define(lambda builder, a: builder.fptosi(a, _shape(_I32)), _BITS)
bits_of = _define(lambda builder, a: builder.bitcast(a, _shape(_I32)), _BITS)
from_bits = _define(lambda builder, a: builder.bitcast(a, _shape(ir.FloatType())), _SINGLE)


def _memory_access(lanes: int) -> tuple[Any, Any]:
    """`load(array, row)` and `store(array, row, value)` on a C-ordered array seen as `[rows, lanes]`, unchecked."""

    def pointer(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(sig.args[0])(context, builder, args[0]).data
        row = context.cast(builder, args[1], sig.args[1], types.intp)
        vector = context.get_value_type(_Vector(sig.args[0].dtype, lanes))
        return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(lanes))]), vector.as_pointer())

    def load_row(typing: Any, array: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            return builder.load(pointer(context, builder, sig, args), align=4)

        return (_Vector(array.dtype, lanes)(array, row), emit) if array.layout == "C" else None

    def store_row(typing: Any, array: Any, row: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            vector = _broadcast(context, builder, args[2], value, _Vector(array.dtype, lanes))
            builder.store(vector, pointer(context, builder, sig, args), align=4)
            return context.get_dummy_value()

        return (types.none(array, row, value), emit) if array.layout == "C" else None

    return intrinsic(load_row), intrinsic(store_row)


load, store = _memory_access(TILE)
load_part, store_part = _memory_access(TILE // PARTS)


@_intrinsic
def filled(typing: Any, value: Any) -> Any:
    """A float32 vector with `value` in every lane."""
    return _SINGLE(value), lambda context, builder, sig, args: _broadcast(context, builder, args[0], value, _SINGLE)


@_intrinsic
def lane_numbers(typing: Any) -> Any:
    """The uint32 vector 0, 1, ..., TILE - 1."""
    return _BITS(), lambda context, builder, sig, args: ir.Constant(_shape(_I32), list(range(TILE)))
