"""Compiling quickly, with a cache that cannot go stale.

numba keeps compiled code until the function's own file changes, though the code also holds whatever
it calls or reads in other files. So a digest of all those files joins each function's name in the
cache. The cost is that an edit to any of them compiles everything again.

Each NumPy routine that compiled code uses is compiled too, and so is the text of its errors. One
assignment of an array to a slice costs seconds. So what a stream needs is written as plain loops.
"""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code may use these packages and its own, and no other of ours.
SHARED = ("calibration.formats", "calibration.terms", "calibration.engine")
# Division by zero gives infinity, as in NumPy.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _digest(package: str) -> str:
    digest = hashlib.sha256()
    for name in dict.fromkeys((*SHARED, package)):
        for file in sorted(files(name).iterdir(), key=lambda file: file.name):
            if file.name.endswith(".py"):
                digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _keyed(function: F) -> F:
    function.__qualname__ += "_" + _digest(function.__module__.rpartition(".")[0])
    return function


def compiled(**options: Any) -> Callable[[F], F]:
    """numba's `njit` with these options, for a function that Python calls."""

    def compile_(function: F) -> F:
        jit, function = partial(njit, nogil=True, **_OPTIONS, **options), _keyed(function)
        try:
            return cast(F, jit(cache=True)(function))
        except RuntimeError:  # numba found no directory that it can write
            return cast(F, jit()(function))

    return compile_


def inner(forceinline: bool = False) -> Callable[[F], F]:
    """For a function that is compiled only as a part of others. To Python it stays plain Python.

    Only LLVM may inline it. After its own `inline`, numba drops stores to a record's lists as dead code.
    """

    def register(function: F) -> F:
        return register_jitable(forceinline=forceinline, **_OPTIONS)(_keyed(function))

    return register


def _viewed(_: Any, buffer: Any, kind: Any) -> Any:
    if not (buffer.dtype == types.uint8 and buffer.ndim == 1 and buffer.layout == "C"):
        return None
    result = types.Array(kind.dtype, 1, "C", readonly=not buffer.mutable)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given = context.make_array(buffer)(context, builder, arguments[0])
        made, item = context.make_array(result)(context, builder), context.get_data_type(kind.dtype)
        size = context.get_constant(types.intp, context.get_abi_sizeof(item))
        context.populate_array(
            made,
            data=builder.bitcast(given.data, item.as_pointer()),
            shape=[builder.sdiv(given.nitems, size)],
            strides=[size],
            itemsize=size,
            meminfo=given.meminfo,
        )
        if context.enable_nrt:
            context.nrt.incref(builder, buffer, arguments[0])
        return made._getvalue()

    return result(buffer, kind), build


# In compiled code: as many records of a dtype as a buffer holds whole, in its own memory. This is NumPy's
# `view`, which takes numba a third of a second to compile for each dtype.
viewed = cast(Callable[[Any, Any], Any], intrinsic(_viewed))
