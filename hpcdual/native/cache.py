"""Machine code on disk: one file for each function, signature and kind of processor.

Numba's own cache writes a file for each function at import, updates a shared index without a lock, and
misses an edit to a callee in another file. Here a start that finds its code only reads, and a file's name
covers the function's own source, that of the `_TOOLS` that compile it, and that of `_CALLEES`: the only
modules that compiled code may call into.
"""

import contextlib
import fcntl
import functools
import glob
import hashlib
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from hpcdual import __version__

_PACKAGE = Path(__file__).parent.parent
_CALLEES = (
    "native/simd.py",
    "native/lapack.py",
    "native/strips.py",
    "kernels/loops.py",
    "geometry/nearest.py",
)
_TOOLS = "native/cache.py", "native/jit.py", "native/pipelines.py"

compile_listeners: list[Callable[[], None]] = []


def cache_root() -> Path:
    """`HPCDUAL_CACHE`, else in the user's cache folder. It need not exist."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("HPCDUAL_CACHE") or Path(home, "hpcdual"))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _source_digest(path: Path) -> str:
    return _digest(str(path), path.read_bytes())


@contextlib.contextmanager
def _first_come(path: Path) -> Iterator[None]:
    """One process compiles for `path`. The others sleep in the kernel until it is done, and wake together."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Without a folder or locks, every process compiles.
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(path.with_suffix(".lock"), "a+b"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                fcntl.flock(lock, fcntl.LOCK_SH)
            os.listdir(path.parent)  # Makes NFS forget that the file was missing.
        yield


class _Files(NullCache):
    """The cache of one function, as Numba's dispatcher uses it."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        # Read at import: a later edit must not lend its name to the old code.
        sources = (
            Path(dispatcher.py_func.__code__.co_filename),
            *(_PACKAGE / name for name in _CALLEES + _TOOLS),
        )
        self._sources = [_source_digest(source) for source in sources]

    def folder(self) -> Path:
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        name = _digest(self._sources, numba.__version__, sys.implementation.cache_tag, processor)
        return cache_root() / __version__ / name

    def path(self, signature: Any) -> Path:
        function = self._dispatcher.py_func
        variant = _digest(
            function.__code__.co_firstlineno,
            serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()]),
            bool(self._dispatcher.targetoptions.get("fastmath")),
            [str(kind) for kind in sigutils.normalize_signature(signature)[0]],
        )
        return self.folder() / f"{function.__name__}-{variant}.pickle"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if the file is missing or cut short.

        Code without Numba's runtime needs none of the tables that `context.refresh` takes 0.2 s to load.
        """
        try:
            (name, machine_code, bitcode, symbols), *parts = pickle.loads(self.path(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        # Only compiling a caller needs the bitcode, and parsing it would be most of the time to load.
        context.codegen()._engine._defined_symbols |= symbols
        nothing = llvm.parse_assembly("").as_bitcode()
        compiled = CompileResult._rebuild(context, (name, "object", (machine_code, nothing)), *parts)
        compiled.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            warnings.warn(
                f"{self._dispatcher.__name__} holds an address, so it cannot be cached", stacklevel=1
            )
            return
        path = self.path(signature)
        temporary = path.with_suffix(f".{uuid.uuid4().hex}")
        (name, _, code), *parts = compiled._reduce()
        module = compiled.library._get_module_for_linking()
        symbols = {
            item.name for item in (*module.functions, *module.global_variables) if not item.is_declaration
        }
        try:
            temporary.write_bytes(serialize.dumps(((name, *code, symbols), *parts)))
            temporary.replace(path)
        except OSError:  # A full or read-only cache costs only time.
            with contextlib.suppress(OSError):
                temporary.unlink()


def is_new(dispatcher: Any) -> bool:
    """Whether the cache has no code of this function for this kind of processor."""
    return not glob.glob(f"{dispatcher.__name__}-*.pickle", root_dir=dispatcher._cache.folder())


def keep_compiled(dispatcher: Any) -> None:
    """Make a function of Numba's load its code from the cache, and store there what it compiles."""
    files = dispatcher._cache = _Files(dispatcher)
    load_or_compile = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        path = files.path(signature)
        if os.path.exists(path):
            return load_or_compile(signature)
        for listener in compile_listeners:
            listener()
        with global_compiler_lock, _first_come(path):
            return load_or_compile(signature)

    dispatcher.compile = compile_once
