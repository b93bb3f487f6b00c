"""The one way that functions are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from hpcdual.native.cache import keep_compiled
from hpcdual.native.pipelines import Entry, Helper

# Without Numba's runtime, compiled code counts no references, which would cost more than many of the
# loops. It cannot allocate either: callers pass in the scratch space.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False, "no_rewrites": True}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(nogil=True, pipeline_class=Entry, **_OPTIONS, **options)(function)
    keep_compiled(dispatcher)
    return dispatcher


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, with IEEE arithmetic. The function releases the GIL."""
    return _compile(function)


def jit_sums(function: Callable[..., Any]) -> Any:
    """As `jit`, but sums may be reordered and fused, so that reductions vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline(function: Callable[..., Any]) -> Any:
    """A helper that only compiled code calls, and that is pasted into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, pipeline_class=Helper, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """As `inline`, for a long helper that is called from several places and should stay one."""
    return numba.njit(no_cpython_wrapper=True, pipeline_class=Helper, **_OPTIONS)(function)
