"""Sixteen integers at a time, for compiled code.

The lists of a sparse network are short and of all lengths, so the end of nearly every loop over one is
mispredicted. These take most lists in one go. LLVM turns them into whatever vectors the processor has.

Each reads all the lanes from its start on, so the memory must go on for that long past any list. A *mask* is
an integer with a bit for each lane, from the lowest.
"""

from typing import Any

from llvmlite import ir
from numba import types

from torchdyad.dependence.compiler import helper, intrinsic

LANES = 16

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_INT, LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_MASK = ir.IntType(LANES)


@helper
def first_lanes(count: int) -> int:
    """The mask of the first ``count`` lanes, or of all if there are fewer."""
    return (1 << min(count, LANES)) - 1


def _address(builder: Any, memory: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(memory, [start]), _VECTOR.as_pointer())


def _load(builder: Any, memory: Any, start: Any) -> Any:
    return builder.load(_address(builder, memory, start), align=4)


def _repeated(builder: Any, vector: Any, lane: int) -> Any:
    return builder.shuffle_vector(vector, vector, _VECTOR([lane] * LANES))


def _flags_of(builder: Any, mask: Any) -> Any:
    return builder.bitcast(builder.trunc(mask, _MASK), _FLAGS)


def _mask_of(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, _MASK), ir.IntType(64))


@intrinsic
def lanes_below(typing: Any, memory: Any, start: Any, value: Any) -> Any:
    """The mask of the lanes from ``start`` that are less than ``value``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory, start, value = arguments
        values = builder.insert_element(_VECTOR(None), builder.trunc(value, _INT), _INT(0))
        below = builder.icmp_signed("<", _load(builder, memory, start), _repeated(builder, values, 0))
        return _mask_of(builder, below)

    return types.int64(memory, types.int64, types.int64), generate


@intrinsic
def lanes_among(typing: Any, memory: Any, start: Any, other: Any, mask: Any) -> Any:
    """The mask of the lanes from ``start`` that equal any lane from ``other`` that is in the ``mask``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory, start, other, mask = arguments
        values = _load(builder, memory, start)
        others = builder.select(_flags_of(builder, mask), _load(builder, memory, other), _VECTOR(-1))
        equal = _FLAGS(None)
        for lane in range(LANES):
            equal = builder.or_(equal, builder.icmp_signed("==", values, _repeated(builder, others, lane)))
        return _mask_of(builder, equal)

    return types.int64(memory, types.int64, types.int64, types.int64), generate


@intrinsic
def copy_lanes(typing: Any, memory: Any, source: Any, target: Any, mask: Any) -> Any:
    """Copy the lanes in the ``mask`` from ``source`` to ``target``, which may overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory, source, target, mask = arguments
        new = _load(builder, memory, source)
        old = _load(builder, memory, target)
        builder.store(
            builder.select(_flags_of(builder, mask), new, old), _address(builder, memory, target), 4
        )

    return types.void(memory, types.int64, types.int64, types.int64), generate
