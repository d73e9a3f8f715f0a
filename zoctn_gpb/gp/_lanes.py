"""A number type for numba that holds `LANES` floats, and does arithmetic on all of them at once.

Loops over the lanes would do the same, but the compiler keeps their sums in memory, and tests the arrays for overlap
before each. As one value, the lanes stay in the processor's vector registers, which is several times as fast.
Where nothing is compiled, a NumPy array of `LANES` floats stands in for the type.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from zoctn_gpb.distributions._intrinsics import intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = 8  # bytes: all that NumPy promises
Lanes = Any  # for annotations


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors. A plain number goes into every lane."""
    found = []
    for kind, value in zip(signature.args, arguments):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.Constant(ir.IntType(32), 0))
            value = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        found.append(value)
    return found


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of ``array[*index, 0]``, where the array and the index are the first two arguments."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1])
    positions = [context.cast(builder, own, kind, types.intp) for own, kind in zip(index, index_type)]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [*positions, cgutils.intp_t(0)])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic(in_python=lambda array, index: array[index].copy())  # `-=` on a view would change the array
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[*index, :]``, of a contiguous array whose last axis has `LANES` entries."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_ALIGNMENT)

    return _LANES(array, index), emit


@intrinsic(in_python=operator.setitem)
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[*index, :] = value``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.void(array, index, value), emit


@intrinsic(in_python=lambda number: np.full(LANES, number, float))
def filled(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), lambda *call: _operands(*call)[0]


@intrinsic(in_python=np.sqrt)
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), arguments)

    return _LANES(value), emit


@intrinsic(in_python=lambda left, right, then, otherwise: np.where(left < right, then, otherwise))
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then if left < right else otherwise``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, other, *choices = _operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", one, other), *choices)

    return _LANES(left, right, then, otherwise), emit


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic(in_python=operators[0])
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = _operands(context, builder, signature, arguments)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _LANES(left, right), emit

    def where_lanes(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _LANES in (left, right) else None

    for own in operators:
        overload(own)(where_lanes)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
