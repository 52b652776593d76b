"""Compiling kernels with Numba, into a cache that cannot go stale."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from cfpipe.core.digests import digest_code

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_kernel(*sources: str, **options: Any) -> Callable[[Function], Function]:
    """A decorator. `sources` are the other files whose code the kernel calls, beside simd.py.

    Numba watches only a function's own file, but names its cache after the function.
    """

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest_code('core/simd.py', *sources)[:8]}"
        compiled = njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        return cast(Function, compiled)

    return decorate
