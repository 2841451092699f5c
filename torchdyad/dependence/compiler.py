"""Numba, as this package uses it: cached on disk, free of the interpreter's lock, and with plain pointers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import extending, types

intrinsic: Any = extending.intrinsic
_CHANGE = types.float64(types.CPointer(types.int32), types.CPointer(types.float64), types.int64, types.int64)


def compiled(function: Callable, counted: bool = False) -> Any:
    """Unless ``counted``, arrays have no reference counts, which would cost more than the work on them."""
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": counted, "forceinline": True}
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**settings)(function)


@cache
def compiled_change(function: Callable) -> Any:
    """A term's ``change`` behind an address, so that its callers are compiled once for all terms."""
    ours = function.__module__.startswith("torchdyad.")
    try:
        return numba.cfunc(_CHANGE, cache=ours, error_model="numpy")(function)
    except RuntimeError:
        return numba.cfunc(_CHANGE, error_model="numpy")(function)


@intrinsic
def change_at(typing: Any, address: Any, ties: Any, inputs: Any, i: Any, j: Any) -> Any:
    """Call the change at ``address``, with the address of its ``inputs``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, ties, inputs, i, j = arguments
        kind = context.get_function_pointer_type(types.ExternalFunctionPointer(_CHANGE, int))
        inputs = builder.inttoptr(inputs, context.get_value_type(_CHANGE.args[1]))
        return builder.call(builder.inttoptr(target, kind), [ties, inputs, i, j])

    return types.float64(types.int64, _CHANGE.args[0], types.int64, types.int64, types.int64), generate


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def bits_set(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int32(types.int32), generate
