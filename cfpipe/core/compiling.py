"""Compiling kernels with Numba, once, into a cache that cannot go stale."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from cfpipe.core.digests import digest_text
from cfpipe.core.system import private_folder

#: Numba checks the types of a call, and tells a literal from a whole number as Python does not.
Kernel = Callable[..., Any]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK_TIMEOUT_S = 600


def inner(**options: Any) -> Callable[[Kernel], Kernel]:
    """A decorator for what only kernels call. It needs no cache, and no wrapper for Python."""
    options["no_cpython_wrapper"] = True
    return numba.njit(**_OPTIONS, **options)


def cached_kernel(*sources: str, **options: Any) -> Callable[[Kernel], Kernel]:
    """A decorator. `sources` are the other files whose code the kernel calls, beside simd.py.

    Numba watches only a function's own file, but names its cache after the function.
    """

    def decorate(function: Kernel) -> Kernel:
        function.__qualname__ += f"_{digest_text('core/simd.py', *sources)[:8]}"
        kernel: Any = numba.njit(**_OPTIONS, **options)(function)
        if _enable_caching(kernel):
            _compile_in_turn(kernel, Path(kernel.stats.cache_path) / f"{function.__name__}.lock")
        return kernel

    return decorate


def _enable_caching(kernel: Any) -> bool:
    """Numba tries the package's folder and the user's home. After those comes a temporary one."""
    with suppress(RuntimeError, OSError):
        kernel.enable_caching()
        return True
    settings: Any = numba.config
    before = settings.CACHE_DIR
    try:
        settings.CACHE_DIR = str(private_folder("kernels"))
        kernel.enable_caching()
        return True
    except (RuntimeError, OSError):
        return False
    finally:
        settings.CACHE_DIR = before


def _compile_in_turn(kernel: Any, lock: Path) -> None:
    """Two writers could file different code under one name. In turn, the second only loads."""
    compile_or_load = kernel.compile

    def locked(signature: Any) -> Any:
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):  # a timeout, or no locks on this disk
                held.enter_context(FileLock(lock, timeout=_LOCK_TIMEOUT_S))
            try:
                return compile_or_load(signature)
            except OSError:  # the cache cannot be read or written after all
                kernel._cache.disable()
                return compile_or_load(signature)

    kernel.compile = locked
