"""An exact count of the arrays that a block of code allocates, those that it frees again included.

    from tests.allocations import count_allocations

    with count_allocations() as allocations:
        stream(chunk, out=out)
    assert allocations == []  # or else each one's size and line

NumPy's arrays are seen by a memory handler (NEP 49), in the calling thread. Numba takes a kernel's arrays
from Python's raw allocator, as it does the small record that wraps each argument. It makes the records
while it holds the GIL and runs the kernel without, so a hook on that allocator tells them apart. A ufunc's
buffers for broadcasting or casting large operands are taken in the same way, and count as a kernel's.
"""

import ctypes
import functools
import os
import sys
from contextlib import contextmanager
from ctypes import POINTER, PYFUNCTYPE, c_char_p, c_size_t, c_void_p, py_object

import numpy as np
from llvmlite import binding

SCALAR_BYTES = 16  # NumPy wraps the scalar operand of a ufunc in an array; that doesn't count

_SET_HANDLER, _GET_HANDLER = 304, 305  # places in NumPy's C API, which its ABI fixes
_RAW_DOMAIN = 0

_HOOK = """
define i8* @counting_malloc(i8* %context, i64 %size) {{
    %has_gil = call i32 inttoptr (i64 {gil_check} to i32 ()*)()
    %in_kernel = icmp eq i32 %has_gil, 0
    %step = zext i1 %in_kernel to i64
    %old = atomicrmw add i64* inttoptr (i64 {counter} to i64*), i64 %step monotonic
    %memory = call i8* inttoptr (i64 {malloc} to i8* (i8*, i64)*)(i8* %context, i64 %size)
    ret i8* %memory
}}
"""


class _Allocator(ctypes.Structure):
    """Both PyMemAllocatorEx and PyDataMemAllocator."""

    _fields_ = [(name, c_void_p) for name in ("context", "malloc", "calloc", "realloc", "free")]


class _Handler(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char * 127), ("version", ctypes.c_uint8), ("allocator", _Allocator)]


def _python(name, result, *arguments):
    return PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _forever(value):
    """Arrays and threads may outlive the block, and the interpreter's own end, with pointers to this."""
    _python("Py_IncRef", None, py_object)(value)
    return value


def _address(function):
    return ctypes.cast(function, c_void_p).value


_found = []


@functools.cache
def _numpy_handler():
    """PyDataMem_SetHandler, and a handler that notes each request before it passes it on."""
    contents = _python("PyCapsule_GetPointer", c_void_p, py_object, c_char_p)
    api = ctypes.cast(contents(np._core._multiarray_umath._ARRAY_API, None), POINTER(c_void_p))
    usual = _Handler.from_address(contents(PYFUNCTYPE(py_object)(api[_GET_HANDLER])(), b"mem_handler"))
    handler = _forever(_Handler(b"counting", 1, usual.allocator))

    def intercept(name, size_of, *arguments):
        prototype = PYFUNCTYPE(c_void_p, c_void_p, *arguments)
        original = prototype(getattr(usual.allocator, name))

        def noting(context, *values):
            if (size := size_of(*values)) > SCALAR_BYTES:
                frame = sys._getframe(1)
                while frame.f_back and f"{os.sep}numpy{os.sep}" in frame.f_code.co_filename:
                    frame = frame.f_back
                _found.append(f"{size} bytes at {frame.f_code.co_filename}:{frame.f_lineno}")
            return original(context, *values)

        setattr(handler.allocator, name, _address(_forever(prototype(noting))))

    intercept("malloc", lambda size: size, c_size_t)
    intercept("calloc", lambda count, size: count * size, c_size_t, c_size_t)
    intercept("realloc", lambda _, size: size, c_void_p, c_size_t)
    new_capsule = _python("PyCapsule_New", py_object, c_void_p, c_char_p, c_void_p)
    capsule = new_capsule(ctypes.addressof(handler), _forever(b"mem_handler"), None)
    return PYFUNCTYPE(py_object, py_object)(api[_SET_HANDLER]), capsule


@functools.cache
def _raw_hook(malloc):
    """A malloc that counts the calls made without the GIL, and its counter. Python code can't run there."""
    counter = _forever(ctypes.c_int64())
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    source = _HOOK.format(
        gil_check=_address(ctypes.pythonapi.PyGILState_Check),
        counter=ctypes.addressof(counter),
        malloc=malloc,
    )
    machine = binding.Target.from_default_triple().create_target_machine()
    engine = _forever(binding.create_mcjit_compiler(binding.parse_assembly(source), machine))
    engine.finalize_object()
    return engine.get_function_address("counting_malloc"), counter


@contextmanager
def count_allocations():
    """Give a list that, after the block, has a line for each array allocated in it. Compile first."""
    set_handler, handler = _numpy_handler()
    set_allocator = _python("PyMem_SetAllocator", None, ctypes.c_int, POINTER(_Allocator))
    usual = _Allocator()
    _python("PyMem_GetAllocator", None, ctypes.c_int, POINTER(_Allocator))(_RAW_DOMAIN, usual)
    hooked = _Allocator.from_buffer_copy(usual)
    hooked.malloc, counter = _raw_hook(usual.malloc)
    allocations, first, before = [], len(_found), counter.value
    previous = set_handler(handler)
    set_allocator(_RAW_DOMAIN, hooked)
    try:
        yield allocations
    finally:
        set_allocator(_RAW_DOMAIN, usual)
        set_handler(previous)
        allocations += _found[first:] + ["an array in a kernel"] * (counter.value - before)
        del _found[first:]
