"""The decorators that compile kernels, and calls that skip numba's type dispatch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mec_env.kernels.cache import KernelCache
from mec_env.kernels.pipeline import HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function, **options: Any) -> Function:
    # Kernels are serial and release the GIL: parallel=True kills forked workers under GNU OpenMP.
    # They never allocate, so reference counting (_nrt) is off, and with it its atomic operations.
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return cast("Function", numba.njit(**options)(function))


def helper(function: Function) -> Function:
    """Compile a function that only other kernels call.

    Args:
        function: A function in the part of Python that numba compiles. It may not allocate arrays.

    Returns:
        The function, for use inside kernels. Python cannot call it.
    """
    return _compiled(function, no_cpython_wrapper=True, pipeline_class=HelperCompiler)


def small(function: Function) -> Function:
    """Compile a helper so short that calling it would cost more than its body.

    Args:
        function: A function in the part of Python that numba compiles. It may not allocate arrays.

    Returns:
        A helper that is inlined wherever it is called.
    """
    return _compiled(
        function, no_cpython_wrapper=True, pipeline_class=HelperCompiler, forceinline=True
    )


def pasted(function: Function) -> Function:
    """Compile a helper into its callers, which is how numba lets it return records."""
    return _compiled(function, inline="always")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk where possible.

    Args:
        function: A function in the part of Python that numba compiles. It may not allocate arrays.

    Returns:
        The kernel. It is compiled, or loaded, at its first call.
    """
    compiled: Any = _compiled(function, pipeline_class=KernelCompiler)
    if compiled is not function:  # it is under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(compiled.py_func)
    return cast("Function", compiled)


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for the types of some arguments, to be called without numba's type dispatch.

    Working out the type of a bundle of arrays takes longer than a step does. Calls must pass
    arrays of the same dtype, rank and layout.
    """
    if numba.extending.is_jitted(function):
        function = function.compile(tuple(map(numba.typeof, arguments)))
    return cast("Callable[..., Any]", function)


def direct(function: Any) -> Callable[..., Any]:
    """Call a kernel through its `entry_point` for the arguments of the first call."""
    entry: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = entry_point(function, *arguments)
        return entry(*arguments)

    return call
