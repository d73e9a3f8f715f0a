"""A SIMD vector type for numba, which holds `SIMD_WIDTH` floats and does arithmetic on all of them at once.

Each of its positions is a *lane*. Loops over the lanes would do the same, but the compiler keeps their sums in memory,
and tests the arrays for overlap before each. As one value, the lanes stay in the processor's vector registers, which
is several times as fast. Where nothing is compiled, a NumPy array of `SIMD_WIDTH` floats stands in for the type.

The docstring of each intrinsic says what a call does in compiled code. Its body returns the signature, and a function
that emits the LLVM instructions.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from zoctn_gpb.distributions._intrinsics import intrinsic

SIMD_WIDTH = 16
SimdVector = Any  # For annotations.

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)
# NumPy promises no more than this.
_ALIGNMENT_BYTES = 8


class _SimdVectorType(types.Type):
    """The vector's type in numba's type inference."""

    def __init__(self) -> None:
        super().__init__("SimdVector")


_SIMD_VECTOR = _SimdVectorType()


@register_model(_SimdVectorType)
class _SimdVectorModel(models.PrimitiveModel):
    """The data model that tells numba to hold the type as one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _emit_broadcast(context: Any, builder: Any, number: Any, number_type: Any) -> Any:
    """Emit the code that copies a plain number into every lane, and return that vector."""
    as_float = context.cast(builder, number, number_type, types.float64)
    in_first_lane = builder.insert_element(ir.Constant(_LLVM_VECTOR, None), as_float, ir.Constant(ir.IntType(32), 0))
    all_zeros = ir.Constant(ir.VectorType(ir.IntType(32), SIMD_WIDTH), None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_zeros)


def _emit_operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return an intrinsic's arguments as LLVM vectors. A plain number goes into every lane."""
    return [
        argument if argument_type == _SIMD_VECTOR else _emit_broadcast(context, builder, argument, argument_type)
        for argument_type, argument in zip(signature.args, arguments)
    ]


def _emit_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to the vector ``array[*index, :]``, for an intrinsic whose first arguments are those two."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1])
    positions = [context.cast(builder, entry, entry_type, types.intp) for entry, entry_type in zip(index, index_type)]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [*positions, cgutils.intp_t(0)])
    return builder.bitcast(pointer, _LLVM_VECTOR.as_pointer())


@intrinsic(in_python=lambda array, index: array[index].copy())  # `-=` on a view would change the array.
def load(_: Any, array: Any, index: Any) -> Any:
    """Return ``array[*index, :]`` as a vector. The array is contiguous, and its last axis has `SIMD_WIDTH` entries."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_emit_address(context, builder, signature, arguments), align=_ALIGNMENT_BYTES)

    return _SIMD_VECTOR(array, index), emit


@intrinsic(in_python=operator.setitem)
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set ``array[*index, :] = vector``, in an array of the kind that `load` takes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _emit_address(context, builder, signature, arguments), align=_ALIGNMENT_BYTES)
        return context.get_dummy_value()

    return types.void(array, index, vector), emit


@intrinsic(in_python=lambda number: np.full(SIMD_WIDTH, number, float))
def broadcast(_: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_operands(context, builder, signature, arguments)[0]

    return _SIMD_VECTOR(number), emit


@intrinsic(in_python=np.sqrt)
def sqrt(_: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR])
        llvm_sqrt = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.sqrt.v{SIMD_WIDTH}f64")
        return builder.call(llvm_sqrt, arguments)

    return _SIMD_VECTOR(vector), emit


@intrinsic(in_python=lambda left, right, then, otherwise: np.where(left < right, then, otherwise))
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then if left < right else otherwise`` in each lane. Any argument may be a plain number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left_vector, right_vector, *choices = _emit_operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", left_vector, right_vector), *choices)

    return _SIMD_VECTOR(left, right, then, otherwise), emit


def _overload_operators(instruction: str, *operators: Any) -> None:
    """Make numba compile these Python `operators` to one LLVM `instruction` wherever an operand is a vector."""

    @intrinsic(in_python=operators[0])
    def apply_instruction(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = _emit_operands(context, builder, signature, arguments)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _SIMD_VECTOR(left, right), emit

    def choose_implementation(left: Any, right: Any) -> Any:
        """Return the implementation for operands of these types, or None to leave them to numba's other overloads."""

        def implementation(left: Any, right: Any) -> Any:
            return apply_instruction(left, right)

        return implementation if _SIMD_VECTOR in (left, right) else None

    for python_operator in operators:
        overload(python_operator)(choose_implementation)


_overload_operators("fadd", operator.add, operator.iadd)
_overload_operators("fsub", operator.sub, operator.isub)
_overload_operators("fmul", operator.mul, operator.imul)
_overload_operators("fdiv", operator.truediv)
