"""The one decorator that compiles kernels: one set of flags, and a cache that cannot go stale."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import compiler, compiler_machinery, event, lowering, targetconfig, typed_passes
from numba.extending import register_jitable

from fastchan.kernels.target import CHECK_BOUNDS, VECTOR_BYTES

F = TypeVar("F", bound=Callable[..., Any])


class _AlignedFrame(lowering.Lower):
    """LLVM leaves a stack frame at 16 bytes, where each vector that it spills straddles two cache lines."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.alignstack = VECTOR_BYTES
        self.function.attributes.add("noredzone")  # harmless: llvmlite writes no alignment that stands alone


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "fastchan_lowering"
    lowering_class = _AlignedFrame


class _Compiler(compiler.CompilerBase):
    """Numba's usual passes, with the lowering above, and each step compiled once for all its callers."""

    def define_pipelines(self) -> list[Any]:
        # Numba compiles a step anew for each set of its callers' flags. These two don't matter to it.
        inherited = targetconfig.ConfigStack().top()
        inherited.forceinline, inherited.no_cpython_wrapper = False, True
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# Full fastmath would delete checks for NaN. Kernels are serial because Numba's thread pools do not
# survive a fork or two callers at once; `nogil` lets ordinary threads share the work instead.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "pipeline_class": _Compiler,
}

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(rb"^from fastchan\.kernels\.([\w.]+) import", re.MULTILINE)


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(*, inner: bool, inline: bool = False) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, *, inner: bool = False, inline: bool = False) -> Any:
    """Compile a function at its first call, once per precision, and keep the result on disk.

    `inner=True` marks a step that only other kernels call. It may take pointers and vectors, and is
    cached as part of its callers. `inline=True` also forces it into them.
    """
    if function is None:
        return register_jitable(**_FLAGS, forceinline=inline, no_cfunc_wrapper=True) if inner else kernel
    compiled = numba.njit(**_FLAGS, no_cfunc_wrapper=True)(function)
    # No source to hash, or nowhere to write: compile in every process.
    with suppress(OSError, RuntimeError):
        # Numba names the cache after __qualname__, and by itself watches this function's file only.
        function.__qualname__ += "_" + _fingerprint(function.__module__.removeprefix("fastchan.kernels."))
        compiled.enable_caching()
    return cast(Any, compiled)


@functools.cache
def _source(module: str) -> bytes:
    path = _FOLDER.joinpath(*module.split("."))
    return (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of the target, of a kernel module, and of all that it imports, the flags above included."""
    digest = hashlib.sha256(repr((VECTOR_BYTES, CHECK_BOUNDS)).encode() + _source(module))
    for imported in _IMPORT.findall(_source(module)):
        digest.update(_fingerprint(imported.decode()).encode())
    return digest.hexdigest()[:12]


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `callback` before anything is compiled. Loading the cache doesn't count."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
