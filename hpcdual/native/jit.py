"""The one way that functions are compiled, and where the machine code is kept.

Numba does not notice an edit to a callee in another file. The cache folder of a module is therefore
named after its own source and that of `_CALLEES`, the only modules that compiled code may call into.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from hpcdual import __version__

_PACKAGE = Path(__file__).parent.parent
_CALLEES = ("native/jit.py", "native/simd.py", "native/lapack.py", "kernels/loops.py")
# Without Numba's runtime, compiled code counts no references, which would cost more than many of the
# loops. It cannot allocate either: callers pass in the scratch space.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

compile_listeners: list[Callable[[], None]] = []


@functools.cache
def cache_root() -> Path:
    """`HPCDUAL_CACHE`, else the user's cache folder, else a temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("HPCDUAL_CACHE") or Path(home, "hpcdual"))
    with contextlib.suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    return root if os.access(root, os.W_OK) else Path(tempfile.mkdtemp(prefix="hpcdual-"))


@functools.cache
def _cache_folder(source: str) -> Path:
    digest = hashlib.sha256(f"{source} {numba.__version__}".encode())
    for path in (Path(source), *(_PACKAGE / name for name in _CALLEES)):
        digest.update(path.read_bytes())
    return cache_root() / __version__ / digest.hexdigest()[:16]


@contextlib.contextmanager
def _first_come(marker: Path) -> Iterator[None]:
    """Let one process compile while the others wait, and then load its result."""
    if marker.exists():
        yield
        return
    for listener in compile_listeners:
        listener()
    marker.parent.mkdir(parents=True, exist_ok=True)
    with global_compiler_lock, open(marker.with_suffix(".lock"), "w") as lock:
        with contextlib.suppress(OSError, ImportError):  # Without locks, every process compiles.
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
        marker.touch()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    folder = _cache_folder(function.__code__.co_filename)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    compile_signature = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        with _first_come(folder / f"{function.__name__}.done"):
            return compile_signature(signature)

    dispatcher.compile = compile_once
    return dispatcher


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, with IEEE arithmetic. The function releases the GIL."""
    return _compile(function)


def jit_sums(function: Callable[..., Any]) -> Any:
    """As `jit`, but sums may be reordered and fused, so that reductions vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline(function: Callable[..., Any]) -> Any:
    """A helper that only compiled code calls, and that is pasted into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
