"""Numba, as this package uses it: cached on disk, free of the interpreter's lock, and with plain pointers."""

import contextlib
import hashlib
import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import caching, ccallback, registry

from torchdyad.messages import InputError

if numba.config.DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, and terms that depend on other ties run only as compiled code. Unset it."
    )

Ties: TypeAlias = Any
"""In compiled code, a pointer to the memory that ``no_ties`` has laid out."""
Inputs: TypeAlias = Any
"""In compiled code, a pointer to a term's inputs. It can only be indexed."""

intrinsic: Any = extending.intrinsic
_CHANGE = types.float64(types.CPointer(types.int32), types.CPointer(types.float64), types.int64, types.int64)


@cache
def _fingerprint() -> str:
    """A hash of every file whose code may be compiled into another's."""
    package = Path(__file__).parent.parent
    files = [*sorted(package.glob("dependence/*.py")), *sorted(package.glob("engine/mcmc/kernel/*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(caching.FunctionCache):
    """Numba's cache on disk, which is stale once any of our compiled files changes, and never ends a fit.

    Numba itself looks only at the file that defines a function, so an upgrade could leave old code running.
    """

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _fingerprint()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file raises many kinds of error
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):  # such as a full disk
            super().save_overload(signature, result)


def _cache_of(function: Callable) -> Any:
    try:
        return _Cache(function)
    except (RuntimeError, OSError):  # no folder can be written to, or the sources cannot be read
        return caching.NullCache()


def compiled(function: Callable) -> Any:
    """A function that Python calls, as machine code that is kept on disk."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    dispatcher._cache = _cache_of(function)
    return dispatcher


def is_compiled(dispatcher: Any) -> bool:
    """Whether a ``compiled`` function is ready, in this process or on disk."""
    with contextlib.suppress(Exception):  # there is no cache, or it is damaged
        return bool(dispatcher.signatures or dispatcher._cache._cache_file._load_index())
    return False


class _Helper(registry.CPUDispatcher):
    """Numba would compile a function again for each constant, and each width of integer, that it is given."""

    def get_call_template(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        plain = map(types.unliteral, arguments)
        widened = [types.int64 if isinstance(kind, types.Integer) else kind for kind in plain]
        return super().get_call_template(widened, keywords)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.__name__} can be called only from compiled code, such as a term's change.")


def helper(function: Callable, counted: bool = False, inlined: bool = True) -> Any:
    """A function that only compiled code calls. It has no wrapper for Python, which is slow to compile.

    Args:
        counted: Whether arrays have reference counts, which mostly cost more than the work on them.
        inlined: Whether each caller gets a copy. A long function compiles much faster without.
    """
    options = {"nopython": True, "error_model": "numpy", "_nrt": counted, "forceinline": inlined}
    return _Helper(function, targetoptions=options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True})


class CompiledChange:
    """A term's ``change`` behind an address, so that its callers are compiled once for all terms.

    Attributes:
        code: The same object for as long as the function means the same.
        address, inputs: What ``change_at`` takes. Both are valid as long as this object lives.
    """

    def __init__(self, name: str, function: Callable, inputs: np.ndarray) -> None:
        self._name = name
        if function.__module__.startswith("torchdyad."):
            self.code = _built_in(function)
        else:
            self.code = _guarded(function, _frozen_values(function))
        self.address = self.code.address
        # Compiled code cannot raise through an address, so it marks a fault in the place before its inputs.
        self._memory = np.r_[0.0, np.ravel(inputs)].astype(np.float64)
        self.inputs = self._memory[1:]

    def raise_fault(self) -> None:
        """Raise an ``InputError`` if any call has failed."""
        if self._memory[0]:
            raise InputError(
                f"{self._name}.change raised an exception, or was NaN or infinite, for some pair. It must "
                "give a finite number for every pair in every network."
            )


@cache
def _built_in(function: Callable) -> Any:
    callback = ccallback.CFunc(function, (_CHANGE.args, _CHANGE.return_type), {}, {"error_model": "numpy"})
    callback._cache = _cache_of(function)
    callback.compile()
    return callback


@lru_cache(64)
def _guarded(function: Callable, frozen_values: tuple) -> Any:
    """A user's function, compiled again whenever the values that compiling freezes have changed."""
    change = numba.njit(_CHANGE, error_model="numpy")(function)

    def guarded(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        try:
            value = change(ties, inputs, i, j)
        except Exception:
            value = math.nan
        if math.isfinite(value):
            return value
        inputs[-1] = 1.0
        return 0.0

    return numba.cfunc(_CHANGE, error_model="numpy")(guarded)


def _frozen_values(function: Callable) -> tuple:
    """The global and enclosed values that a function reads, in a form that can be compared."""
    variables = inspect.getclosurevars(function)
    values = {**variables.globals, **variables.nonlocals}.values()
    return tuple(
        (each.shape, each.tobytes()) if isinstance(each, np.ndarray) else repr(each) for each in values
    )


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
def prefetch(typing: Any, memory: Any, place: Any) -> Any:
    """Start to load ``memory[place]`` into the cache, and go on. The place need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(builder.gep(arguments[0], arguments[1:]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # To be read, to be kept, and data.
        builder.call(function, [address, flag(0), flag(3), flag(1)])

    return types.void(memory, types.int64), generate


@intrinsic
def as_words(typing: Any, memory: Any) -> Any:
    """The same pointer, to words of 64 bits."""
    words = types.CPointer(types.int64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(words))

    return words(memory), generate


@intrinsic
def bits_set(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The place of the lowest bit that is set, in a word that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, True))

    return types.int64(types.int64), generate
