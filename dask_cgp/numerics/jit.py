"""The one way kernels are compiled. Numba is loaded when the first is called, not on import."""

import functools
import hashlib
import os
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Not full fastmath: that would assume infinities away, and penalties use them.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Where a variable starts as a Python literal, Numba compiles each callee once more for that value.
ZERO, NONE = cast(int, np.int64(0)), cast(int, np.int64(-1))
TRUE = cast(bool, np.True_)
# Called whenever a kernel has to be compiled, as no cache holds it.
on_compile: list[Callable[[], None]] = []
_lock = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    return cast(Function, _Deferred(function, _cached))


def subkernel(function: Function) -> Function:
    """Mark a kernel that only kernels may call. With no way in from Python, it compiles sooner."""
    return cast(Function, _Deferred(function, functools.partial(_cached, no_cpython_wrapper=True)))


def inlined(function: Function) -> Function:
    """Mark a subkernel that calls others. Compiled apart, it would optimise them all once more."""
    settings = {"inline": "always", "no_cpython_wrapper": True}
    return cast(Function, _Deferred(function, functools.partial(_cached, **settings)))


def intrinsic(function: Callable[..., Any]) -> Any:
    """Mark a function that writes LLVM code for kernels to call."""
    return _Deferred(function, lambda function: _numba().extending.intrinsic(function))


@functools.cache
def processor_has(feature: str) -> bool:
    """Say whether kernels are compiled for a processor with this feature, such as "avx2"."""
    core = _numba().core
    given = core.config.CPU_FEATURES
    return f"+{feature}" in (core.codegen.get_host_cpu_features() if given is None else given)


class _Deferred:
    def __init__(self, function: Any, wrap: Callable[[Any], Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._wrap, self._wrapped = function, wrap, None

    def __call__(self, *arguments: Any) -> Any:
        return (self._wrapped or self.for_numba())(*arguments)

    def for_numba(self) -> Any:
        names = self._function.__globals__
        with _lock:
            if self._wrapped is None:
                # Numba must find its own objects under the names that the kernel calls.
                for name in self._function.__code__.co_names:
                    if isinstance(called := names.get(name), _Deferred):
                        names[name] = called.for_numba()
                self._wrapped = self._wrap(self._function)
        return self._wrapped


def _cached(function: Any, **settings: Any) -> Any:
    # Numba renews a cache only when the kernel's own file changes. Kernels call those of other
    # files and take their types, so the cache goes by a name that follows them all.
    function.__qualname__ = f"{function.__name__}_{_digest_of_kernels()}"
    try:
        return _numba().njit(cache=True, **_SETTINGS, **settings)(function)
    except RuntimeError:  # Nothing is writable, as in many containers.
        return _numba().njit(**_SETTINGS, **settings)(function)


@functools.cache
def _digest_of_kernels() -> str:
    sources = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    kept = [source for source in sources if b"numerics.jit import" in source]
    return hashlib.sha256(b"".join(kept)).hexdigest()[:8]


@functools.cache
def _numba() -> Any:
    import numba
    import numba.extending
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, compilation: Any) -> None:
            # Every compilation in the process comes here, and generated code has no module.
            if str(compilation.data["dispatcher"].py_func.__module__).startswith("dask_cgp."):
                for tell in on_compile:
                    tell()

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    # Numba reads no cache that it cannot write to, so an image's is copied to one that it can.
    ready, cache = os.environ.get("DASK_CGP_KERNELS"), os.environ.get("NUMBA_CACHE_DIR")
    if ready and cache and not Path(cache).exists():
        with suppress(OSError):
            shutil.copytree(ready, copy := Path(f"{cache}-{os.getpid()}"))
            copy.rename(cache)
    return numba
